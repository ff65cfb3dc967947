"""The policy of a saved plan, of any kind."""

from mcbrl_ppl._analysis.results import PlanPolicy, PlanResults
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._io.node_link import from_node_link, to_node_link
from mcbrl_ppl._io.plans.belief import belief_parts, read_belief_policy
from mcbrl_ppl._io.plans.checked import Arrays, Header, require, typed
from mcbrl_ppl._io.plans.rulebook import read_rulebook, rulebook_header
from mcbrl_ppl._policies.belief_policy import BeliefPolicy
from mcbrl_ppl._policies.estimates.reading import read_estimate_rules
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.graphs.convert import Graph, labelled_edges
from mcbrl_ppl._policies.solving import Solution


def policy_parts(plan: PlanResults) -> tuple[Header, Arrays]:
    header: Header = {
        "graph": None if plan.graph is None else to_node_link(plan.graph),
        "rulebook": plan.rulebook and rulebook_header(plan.rulebook),
    }
    if isinstance(plan.policy, EstimateRules):  # what is printed is the policy
        return header | {"estimate_rules": repr(plan.policy).splitlines()}, {}
    if isinstance(plan.policy, BeliefPolicy):
        own, arrays = belief_parts(plan.policy)
        return header | {"belief_policy": own}, arrays
    return header, {}


def read_policy(header: Header, arrays: Arrays, solution: Solution) -> PlanPolicy:
    if header["graph"] is not None:
        graph, rules = _graph(header["graph"], solution.problem), header.get("rulebook")
        return graph if rules is None else read_rulebook(rules, graph)
    if (lines := header.get("estimate_rules")) is not None:
        text = "\n".join(typed(line, "estimate_rules", str) for line in lines)
        return read_estimate_rules(text, record_of(solution.problem), keeps_ties=True)
    return read_belief_policy(
        typed(header["belief_policy"], "belief_policy", dict), arrays, solution
    )


def _graph(saved: Header, problem: MOMDP) -> Graph:
    graph = from_node_link(saved)
    require(
        graph.graph["start"] in graph
        and {data["action"] for _, data in graph.nodes(data=True)} <= set(problem.actions)
        and {label for _, _, label, _ in labelled_edges(graph)} <= set(problem.observations),
        "graph",
    )
    return graph
