"""The report's opening: the rule, what it earns, and how sure that is."""

from collections.abc import Iterator

from mcbrl_ppl._analysis.baselines import (
    baseline_cells,
    baseline_rows,
    information,
    information_text,
    value_places,
)
from mcbrl_ppl._analysis.results import PlanResults, start_lines
from mcbrl_ppl._analysis.rivals import rival_cells
from mcbrl_ppl._bounds.certificate import HELD_OUT, claim_lines, shortfall_text
from mcbrl_ppl._bounds.certify import with_ceiling
from mcbrl_ppl._bounds.objectives.certificate import GoalCertificate
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.graphs.evaluation import evaluated
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.search import PolicySearch
from mcbrl_ppl._report.goal import goal_section
from mcbrl_ppl._report.page import table, tag
from mcbrl_ppl._support.errors import counted
from mcbrl_ppl._support.rounding import fixed, round_down, round_up


def rule_section(plan: PlanResults, rules: Rulebook | EstimateRules | None) -> Iterator[str]:
    yield tag("h2", "What to do")
    if start := start_lines(plan):
        yield tag("p", " ".join(["Start:", *start]))
    if rules is None and plan.graph is None:
        yield tag("p", f"{plan.policy!r} Ask for each period's action with advise, or mcbrl next.")
    elif rules is None and isinstance(plan.certificate, GoalCertificate):
        yield tag("p", "The policy is the graph further down. For rules, plan with max_modes.")
    elif rules is None:
        yield tag("p", "No short list of rules was found. The policy is the graph further down.")
    else:
        how = "At each step, take the action of the first line that holds."
        if len(rules.modes) > 1:
            how += " Start in mode A. After each step, follow the first switch that holds, if any."
        yield tag("p", how)
        for mode in rules.modes:
            lines = table([], (line[:2] for line in mode.actions))
            if mode.switches:
                lines += tag("em", "After the step:") + table([], (s[:2] for s in mode.switches))
            title = tag("strong", mode.title) * (len(rules.modes) > 1)
            yield f'<div class="rules">{title}{lines}</div>'
    if isinstance(plan.certificate, GoalCertificate):
        yield from goal_section(plan.certificate)
        return
    yield tag("p", " ".join(_earnings(plan, rules)))
    yield tag("p", _sureness(plan))


def _earnings(plan: PlanResults, rules: Rulebook | EstimateRules | None) -> Iterator[str]:
    problem, certificate = record_of(plan.problem), plan.certificate
    spec, count = problem.spec, problem.num_worlds
    span = f"over {counted(spec.horizon, 'step')}" if spec.horizon else "in all"
    span += f", discounted by {spec.discount:.12g} a step" * (spec.discount < 1)
    worlds = "" if count == 1 else f" on average over {count:,} {problem.provenance.noun}"
    is_own = rules is None or rules is plan.policy
    shown = [certificate.sample_value, *(row.value for row in plan.yardsticks)]
    places = value_places(shown, problem)
    own = fixed(certificate.sample_value, places)
    if isinstance(rules, Rulebook) and plan.graph is not None and not is_own:
        value = fixed(float(evaluated(rules.graph, problem).values @ problem.weights), places)
        yield f"These rules earn {value} {span},{worlds}".rstrip(",") + "."
        yield (
            f"The plan's own policy, a graph of {counted(len(plan.graph), 'node')}, earns {own}, "
            "and the rest of this page is about that graph."
        )
    if certificate.fresh_value is not None:
        yield (
            f"{'This' if is_own else 'It'} earns {fixed(certificate.fresh_value, places)} "
            f"{span}, on average over {counted(certificate.num_fresh, 'new world')}, which it "
            "was not planned for."
        )
        if is_own:
            yield f"In the {count:,} that it was planned for, it earns {own}."
    elif is_own:
        yield f"This earns {own} {span},{worlds}".rstrip(",") + "."
    if not is_own:
        yield "To get the guarantees for the rules instead, plan with max_modes."


def _sureness(plan: PlanResults) -> str:
    own = plan.certificate
    if own.regret is None or own.value_lower is None or own.value_upper is None:
        estimate = " ".join(claim_lines(own)[1:])
        return (
            "On average over the worlds that it was planned for, no policy beats the plan's by "
            "more than "
            f"{shortfall_text(own)}. Nothing is guaranteed beyond them, because {own.reason}. "
            f"{estimate}"
        ).rstrip()
    claim = f"If the prior is right, the plan's policy is on average {claim_lines(own)[0]}."
    if own.is_certain or own.scope == HELD_OUT:
        return " ".join([claim, *claim_lines(own)[1:]])
    return (
        f"{claim} With the same confidence its mean value over the prior lies between "
        f"{round_down(own.value_lower)} and {round_up(own.value_upper)}."
    )


def worth_section(plan: PlanResults, search: PolicySearch) -> Iterator[str]:
    problem, certificate = record_of(plan.problem), plan.certificate
    if isinstance(certificate, GoalCertificate):
        return
    if not (rows := plan.yardsticks):  # a plan of format version 1
        values = evaluated(plan.graph, problem).values
        own = values, certificate.sample_value, 0.0
        rows = baseline_rows(*own, *with_ceiling(plan.solution), search)
    mean, rule, policy, bound, known = (row.value for row in rows)
    baseline, places = max(mean, rule), value_places([row.value for row in rows], problem)
    lead, most = round(policy - baseline, places), max(min(bound, known) - baseline, 0)
    ratio = abs(lead / baseline) if baseline * policy > 0 else 0.0
    share = f" ({ratio:.1%})" if 0.0005 < ratio < 10 else ""
    verdict = f"{fixed(abs(lead), places)}{share} {'more' if lead > 0 else 'less'} than"
    verdict = verdict if lead else "the same as"
    yield tag("h2", "Is the policy worth it?")
    text = (
        f"In the worlds that it was planned for, this policy earns {verdict} the better of the "
        "two baselines below. No policy could lead that baseline by more than "
        f"{round_up(most, 3)}."
    )
    if lead > 0:
        text += (
            " The comparison does not show that the lead comes from learning the unknowns. It may "
            "also come from allowing for their spread, from remembering the past or from counting "
            "steps."
        )
    yield tag("p", text)
    header = ["", "value", "step up" + " ± 2 s.e." * any(row.standard_error for row in rows)]
    yield table(header, baseline_cells(rows, problem), "words")
    if plan.baselines:
        header = ["", "value", "this policy's lead ± 2 s.e."]
        yield table(header, rival_cells(plan.baselines, problem), "words")
    worth = information_text(information(rows, plan.solution, certificate), certificate)
    yield tag(
        "p",
        "The expected value of perfect information, which is what the best policy would gain from "
        f"being told the true world at the start, is {' '.join(worth.splitlines())}.",
    )
