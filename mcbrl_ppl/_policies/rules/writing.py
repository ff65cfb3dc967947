"""`rulebook`: the rules that a search found, in the user's labels."""

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import belief_texts
from mcbrl_ppl._policies.graphs.analysis import mark_use
from mcbrl_ppl._policies.graphs.convert import to_networkx
from mcbrl_ppl._policies.rules.rulebook import ActionMap, Rulebook
from mcbrl_ppl._policies.rules.text import mode_name, mode_texts, value_texts
from mcbrl_ppl._policies.search import DEFAULT_MODES, DEFAULT_RULES, PolicySearch, RuleCandidate
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.errors import MCBRLError, counted, expect, whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.compress.graphs.measures import Use, measure_use
from mcbrl_solver.compress.rules.language import MOST_EDGES, policy_length

_MOST_MODES = 32
_SHOWN_BELIEFS = 3


def rulebook(
    solution: Solution, *, max_modes: int = 3, max_rules: int = 20, seed: int = 0
) -> Rulebook:
    """The best policy that we can find in a few modes of short rules over the named variables.

    It is a local search on the solution's worlds, and a rule is kept only if it earns its place.

    Args:
        solution: of the problem.
        max_modes: the modes are the policy's only memory, so with 1 it has none.
        max_rules: every line that gives an action or a switch counts.
        seed: for the random starts of the search.

    Returns:
        A `Rulebook`, whose `graph` serves for evaluation, agents and both regret bounds.

    Example:
        >>> import mcbrl_ppl as mc
        >>> def step(state, order):
        ...     return mc.Step({"stock": (state.stock + 1) % 4}, -abs(3 - state.stock - order))
        >>> shop = mc.Dynamics(step, {"stock": range(4)}, {"order": range(4)}, discount=0.9)
        >>> print(mc.rulebook(mc.solve(shop)))
        Mode A (start)
          always: order = 3 − stock
    """
    expect("solution", solution, Solution, "the result of solve")
    return best_rulebook(PolicySearch(solution, seed), max_modes, max_rules)


def best_rulebook(
    search: PolicySearch, max_modes: int = DEFAULT_MODES, max_rules: int = DEFAULT_RULES
) -> Rulebook:
    problem, limits = search.problem, checked_limits(max_modes, max_rules)
    with progress_bar("Writing the rulebook"), all_cores() as workers:
        if not (found := search.rules(*limits, workers)):
            raise MCBRLError(
                f"We found no rulebook of {counted(max_rules, 'rule')} that gives an available "
                f"action in every state, within a graph of {MOST_EDGES:,} edges. Raise max_rules."
            )
        price = search.rule_config.price * problem.tables.tolerance_scale
        best = max(found, key=lambda own: own.value - price * policy_length(own.policy))
        use = measure_use(problem.space, best.automaton, workers, 1e-4, search.graph_config)
        return _labelled(best, use, problem)


def checked_limits(max_modes: int, max_rules: int) -> tuple[int, int]:
    if whole_number("max_modes", max_modes) > _MOST_MODES:
        raise MCBRLError(f"max_modes is {max_modes:,}, and the limit is {_MOST_MODES}.")
    rules = whole_number("max_rules", max_rules)
    return min(int(max_modes), (rules + 1) // 2), rules  # a further mode takes two rules


def _labelled(rules: RuleCandidate, use: Use, problem: Problem) -> Rulebook:
    (vocabulary, policy, automaton, mode, _), spec = rules, problem.spec
    graph = to_networkx(automaton, spec)
    graph.graph["start"] = int(automaton.start[problem.space.start_visible[0]])
    if len(np.unique(automaton.start)) == 1:
        graph.graph.pop("start_nodes", None)
    mark_use(graph, spec, use)
    for node, data in graph.nodes(data=True):
        data["mode"] = mode_name(int(mode[node]))
    visits = np.array([use.visits[mode == number].sum(axis=0) for number in range(len(policy))])
    believed = belief_texts(problem, visits, _SHOWN_BELIEFS) if len(policy) > 1 else [[]]
    notes = [", ".join(texts) for texts in believed]
    notes[0] = "; ".join(filter(None, ["start", notes[0]]))
    visible_use = np.bincount(use.full_obs // spec.num_observations, use.flow, minlength=1)
    action_map = _action_map(rules, problem, int(visible_use.argmax()))
    return Rulebook(mode_texts(policy, vocabulary, spec.actions, notes), action_map, graph)


def _action_map(rules: RuleCandidate, problem: Problem, busiest: int) -> ActionMap:
    """Map the action over the two features that matter most, with the others as in a busy case."""
    features, language = rules.vocabulary.for_actions, rules.vocabulary.language
    codes = language.cases.codes
    actions = np.array([language.actions(mode.actions) for mode in rules.policy])
    plain = [at for at, f in enumerate(features) if " + " not in f.name and len(f.values) > 1]

    def effect(at: int) -> int:
        """How many cases differ in action from another that differs only in this feature."""
        group = np.unique(codes[:, [f for f in plain if f != at]], axis=0, return_inverse=True)[1]
        first = np.unique(group, return_index=True)[1]
        return int((actions != actions[:, first[group.ravel()]]).sum())

    shown = sorted(sorted(filter(effect, plain), key=effect)[-2:]) or plain[:1]
    held = [at for at in plain if at not in shown and effect(at)]
    usual = codes[np.argmax((language.case_visible == busiest) + (codes >= 0).all(axis=1) / 2)]
    is_shown = (codes[:, held] == usual[held]).all(axis=1) & (codes[:, shown] >= 0).all(axis=1)
    cases = np.flatnonzero(is_shown)
    shape = [len(features[at].values) for at in shown]
    labels = rules.vocabulary.for_switches[language.num_visible_features].values
    place = np.array([labels.index(action) for action in problem.spec.actions])
    cells = np.full((len(actions), int(np.prod(shape))), -1)
    cell = np.ravel_multi_index(codes[cases][:, shown].T, shape) if shown else 0 * cases
    cells[:, cell] = place[actions[:, cases]]
    axes = [(features[at].name, value_texts(features[at].values)) for at in shown]
    note = ", ".join(
        f"{features[at].name} = {value_texts(features[at].values)[usual[at]]}" for at in held
    )
    return ActionMap(axes, rules.vocabulary.action, value_texts(labels), cells.tolist(), note)
