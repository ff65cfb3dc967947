"""The report's brief: what to do, what that earns, and how sure that is.

Its reader has not read the manual, so a world is called a scenario here.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mcbrl_ppl._analysis.baselines import Baseline, information
from mcbrl_ppl._analysis.results import start_lines
from mcbrl_ppl._analysis.rivals import PASSIVE
from mcbrl_ppl._bounds.certificate import HELD_OUT
from mcbrl_ppl._model.labels import Label, label_text
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.graphs.convert import start_node
from mcbrl_ppl._policies.graphs.evaluation import evaluated
from mcbrl_ppl._policies.kinds import agent_of
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._report.findings import Findings
from mcbrl_ppl._report.page import image, left_out, paragraph, table, tag
from mcbrl_ppl._report.plot import plot
from mcbrl_ppl._support.errors import counted
from mcbrl_ppl._support.rounding import percent, percent_confidence

_MOST_STARTS = 6
_WITHOUT_MEMORY = "the best rule found that keeps no memory"


def now_section(found: Findings) -> Iterator[str]:
    spec, tables = found.problem.spec, found.problem.tables
    if found.plan.certificate.warning:
        yield paragraph(
            "The policy does clearly worse in new scenarios than in those that it was planned for. "
            "Before relying on it, plan again with more of them (num_samples).",
            kind="warning",
        )
    yield tag("h2", "What to do now")
    if lines := start_lines(found.plan):
        yield paragraph("Start:", *lines)
    state = tables.start.column
    mass = tables.start.values() @ tables.weights * ~tables.terminal[state]
    probs = np.bincount(tables.visible[state], mass)  # [visible state]
    likeliest = np.argsort(-probs, kind="stable")[: min(np.count_nonzero(probs), _MOST_STARTS)]
    starts = [spec.visible_states[at] for at in likeliest]
    actions = [spec.action_text(_first_action(found, start)) for start in starts]
    if not starts:
        yield paragraph("Nothing: every run has ended at its start.")
        return
    if len(starts) == 1:
        yield paragraph(f"Choose: {actions[0]}", kind="action")
        where = f", from the state {label_text(starts[0])}" * (len(spec.visible_states) > 1)
        yield paragraph(f"This is the policy's first step{where}.")
    else:
        rest = np.count_nonzero(probs) - len(starts)
        yield paragraph(
            "The first action for each state that you may start in:"
            if not rest
            else f"The first action for the likeliest of {rest + len(starts):,} starting states:"
        )
        rows = zip(starts, map(percent, probs[likeliest]), actions, strict=True)
        yield table(["State", "Probability", "Choose"], rows, "words")
    yield paragraph(
        "For a later step, give all the records to plan.advise, or to the command mcbrl next.",
        kind="note",
    )


def _first_action(found: Findings, start: Label) -> Label:
    if (graph := found.plan.graph) is not None:  # an agent would first read all its edges
        return graph.nodes[start_node(graph, start)]["action"]
    agent = agent_of(found.plan.policy, found.problem)
    agent.reset(start)
    actions = found.problem.spec.actions
    return actions[actions.number(agent.act())]


def policy_section(found: Findings, folder: Path) -> Iterator[str]:
    plan, rules = found.plan, found.rules
    yield tag("h2", "The policy")
    if plan.graph is None and rules is None:
        yield paragraph(
            "After each step, the policy updates the probabilities of what is unknown, and it "
            "chooses the next action from those. That takes a computer, so it has no short written "
            'form. For rules that can be read, plan with policy="estimates".'
        )
    elif plan.graph is not None and plan.rulebook is None:
        yield paragraph(
            f"The policy is a flow chart of {counted(len(plan.graph), 'node')}. Each node gives an "
            "action, and what is observed next decides which node follows.",
            "The technical part draws it, or its most used nodes."
            * (found.reading_cost <= found.config.share),
        )
        if not isinstance(rules, Rulebook):
            yield paragraph('For rules that can be read, plan with policy="rulebook".', kind="note")
            return
        value = float(evaluated(rules.graph, found.problem).values @ found.problem.weights)
        yield paragraph(
            f"The rules below are an alternative that can be followed by hand. {_where(found)} "
            f"they earn {found.amounts(value)}, and the flow chart earns "
            f"{found.amounts(plan.certificate.sample_value)}. The rest of this page is about the "
            "flow chart."
        )
    if rules is not None:
        yield from rule_tables(rules)
    if isinstance(rules, EstimateRules):
        picture = image(plot(rules), "The action against what the rules read", folder / "rules.svg")
        yield picture * (len(rules.modes[0].actions) > 1)
    elif rules and rules.action_map.axes and np.ptp(rules.action_map.cells):
        picture = image(plot(rules), "The action in each mode", folder / "rules.svg")
        # Modes that each take one action would be flat lines.
        yield picture * any(
            len({at for at in own if at >= 0}) > 1 for own in rules.action_map.cells
        )


def rule_tables(rules: Rulebook | EstimateRules) -> Iterator[str]:
    yield paragraph(
        "At each step, take the action of the first line that holds"
        + " and whose action is available" * isinstance(rules, EstimateRules)
        + ".",
        "Start in mode A. After each step, follow the first switch that holds, if any."
        * (len(rules.modes) > 1),
    )
    for mode in rules.modes:
        lines = table([], (line[:2] for line in mode.actions))
        if mode.switches:
            lines += tag("em", "After the step:") + table([], (s[:2] for s in mode.switches))
        title = tag("strong", mode.title) * (len(rules.modes) > 1)
        yield f'<div class="rules">{title}{lines}</div>'


def _where(found: Findings) -> str:
    """The start of a sentence about a mean over the plan's own worlds."""
    if (count := found.problem.num_worlds) == 1 and found.problem.is_whole_prior:
        return "On average"
    if found.problem.is_whole_prior:
        return f"On average over all {count:,} scenarios,"
    return f"On average over the {counted(count, 'scenario')} used for planning,"


def earnings_section(found: Findings) -> Iterator[str]:
    problem, own, amounts = found.problem, found.plan.certificate, found.amounts
    spec = problem.spec
    span = f" over {counted(spec.horizon, 'step')}" if spec.horizon else ""
    span += f", discounted by a factor of {spec.discount:.12g} a step" * (spec.discount < 1)
    value = amounts.with_error(own.sample_value, own.sample_standard_error)
    yield tag("h2", "What it earns")
    yield paragraph(
        f"{_where(found)} the policy earns a total reward of {value}{span}.",
        ""
        if own.fresh_value is None
        else f"In {counted(own.num_fresh, 'other scenario')}, which played no part in planning, "
        f"it earns {amounts(own.fresh_value)}.",
        "A scenario is one possibility for everything that the model leaves unknown."
        * (problem.num_worlds > 1 or not problem.is_whole_prior),
    )
    rivals = [
        row._replace(name=name if name == PASSIVE else f"“{name}”")
        for name, row in sorted(found.plan.baselines.items(), key=lambda own: own[0] == PASSIVE)
    ]
    if rows := found.yardsticks:
        rivals.append(rows[2]._replace(name=_WITHOUT_MEMORY, value=rows[1].value))
    if rivals:
        yield from _comparison(found, rivals, has_errors="±" in value)
    elif "±" in value:
        yield paragraph("± gives two standard errors.", kind="note")
    was_tried = "policy" in found.plan.settings  # earlier releases made no such comparison
    if was_tried and problem.num_worlds > 1 and PASSIVE not in found.plan.baselines:
        yield left_out(f"a comparison with {PASSIVE}", 'plan.certify("passive")')


def _comparison(found: Findings, rivals: list[Baseline], has_errors: bool) -> Iterator[str]:
    amounts, first = found.amounts, rivals[0]
    lead, is_sample = first.difference or 0.0, not found.problem.is_whole_prior
    yield paragraph(
        f"{'In the scenarios used for planning, it' if is_sample else 'It'} earns "
        f"{amounts.lead(lead, first.value)} {first.name}.",
        "A difference of that size could be due to chance."
        * (amounts.shows(lead) and abs(lead) < 2 * (first.standard_error or 0.0)),
    )
    rows = [("This policy", amounts(found.plan.certificate.sample_value), "")]
    for row in rivals:
        ahead = amounts.with_error(row.difference or 0.0, row.standard_error, "+")
        rows.append((row.name[0].upper() + row.name[1:], amounts(row.value), ahead))
    yield table(["", "Earns", "This policy's lead"], rows, "words")
    notes = [
        "± gives two standard errors." * (has_errors or any("±" in row[2] for row in rows)),
        "Passive adaptive management learns from what happens, but never acts in order to learn."
        * (PASSIVE in found.plan.baselines),
        "The scenarios used for planning tend to favour a policy that was fitted to them."
        * is_sample,
    ]
    if any(notes):
        yield paragraph(*notes, kind="note")


def sureness_section(found: Findings) -> Iterator[str]:
    own, amounts = found.plan.certificate, found.amounts
    yield tag("h2", "How sure we are")
    if own.regret is None:
        shortfall = amounts.up(own.delta)
        if own.sample_standard_error is not None:
            shortfall = "about " + amounts.with_error(own.delta, own.sample_standard_error)
        yield paragraph(
            f"{_where(found)} no policy earns more than {shortfall} above this one. Nothing more "
            f"is guaranteed, because {own.reason}.",
            ""
            if own.estimate is None
            else "In new scenarios we estimate that it falls "
            f"{amounts.with_error(own.estimate, own.estimate_standard_error)} short of the best "
            "policy. That is no guarantee.",
        )
    else:
        yield paragraph(*_guarantees(found, own.regret))
    yield paragraph(
        "All this assumes that the model is right, and so are the probabilities that it gives to "
        "whatever is unknown. The figures are averages, and a single run can do much worse.",
        kind="note",
    )


def _guarantees(found: Findings, regret: float) -> Iterator[str]:
    own, amounts = found.plan.certificate, found.amounts
    sureness = "It is certain that" if own.is_certain else f"With {percent_confidence(own.tau)},"
    scope = "on average"
    if own.scope == HELD_OUT:
        scope += f" over the {counted(own.num_fresh, 'scenario')} kept back for testing"
    yield f"{sureness} no policy earns more than {amounts.up(regret)} above this one, {scope}."
    if own.num_listed > 1:
        yield f"That holds if the truth is one of the {own.num_listed:,} scenarios listed."
    is_exact = own.is_certain or (own.scope == HELD_OUT and not own.num_runs)
    if not is_exact and own.value_lower is not None and own.value_upper is not None:
        yield (
            f"Separately, with the same confidence, this policy's own average lies between "
            f"{amounts.down(own.value_lower)} and {amounts.up(own.value_upper)}."
        )
    # Noise can bring the estimate down to 0, which would promise too much.
    likely = max(own.estimate or 0.0, own.estimate_standard_error or 0.0)
    if own.estimate is not None and 0 < likely < regret:
        yield f"It is probably within {amounts.up(likely)} of the best, but that is no guarantee."
    if own.held_out_standard_error:
        yield (
            "For the distribution that the test scenarios came from, allow for a further standard "
            f"error of {amounts.up(own.held_out_standard_error)}, or more if they are not "
            "independent."
        )


def information_section(found: Findings) -> Iterator[str]:
    plan, own, amounts = found.plan, found.plan.certificate, found.amounts
    if found.problem.num_worlds == 1 and found.problem.is_whole_prior:
        return  # no parameter is unknown
    yield tag("h2", "What is worth finding out")
    if not found.yardsticks:
        yield left_out("the value of perfect information", "value_of_information")
        return
    worth = information(found.yardsticks, plan.solution, own)
    lower, upper = worth.on_prior or worth.on_worlds
    scope = _where(found)
    if worth.on_prior and not found.problem.is_whole_prior:
        tested = " and over the test scenarios" * (own.scope == HELD_OUT)
        scope = f"With {percent_confidence(own.tau)}{tested},"
    gain = f"at most {amounts.up(upper)}"
    if lower >= 10.0**-amounts.places:
        gain = f"between {amounts.down(lower)} and {amounts.up(upper)}"
    yield paragraph(
        "Suppose that you could learn which scenario is true before the first step. "
        f"{scope} what the best policy would gain from that is {gain}. This is the expected value "
        "of perfect information. No study that only narrows down the scenario is worth more."
    )
    yield paragraph("In Python, value_of_information shows which unknowns matter.", kind="note")
