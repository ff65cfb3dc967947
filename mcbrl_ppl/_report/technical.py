"""The report's technical part: the bounds behind the brief, and the anatomy of a graph."""

from __future__ import annotations

import html
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mcbrl_ppl._analysis.baselines import TITLES
from mcbrl_ppl._compile.site_values import site_columns
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._policies.drawing import draw
from mcbrl_ppl._policies.graphs.analysis import state_action_use
from mcbrl_ppl._policies.graphs.convert import Graph
from mcbrl_ppl._policies.graphs.losses import has_hidden_states
from mcbrl_ppl._policies.kinds import agent_of
from mcbrl_ppl._report.findings import Findings
from mcbrl_ppl._report.page import Probability, image, left_out, paragraph, table, tag
from mcbrl_ppl._report.plot import plot
from mcbrl_ppl._support.disk import write_lines
from mcbrl_ppl._support.rounding import decimals, fixed, percent_confidence

_MOST_ROWS = 25
_MOST_DRAWN_STEPS = 60
_MOST_PROBS = 12  # columns for one site


def technical_part(found: Findings, folder: Path) -> Iterator[str]:
    yield '<h2 class="technical">Technical part</h2>'
    yield paragraph(
        "This part is for the analyst. As in the manual, a scenario is called a world here, and K "
        "is the number of worlds that were planned for."
    )
    yield from worth_section(found)
    yield from _bounds_section(found, folder)
    yield from _loss_section(found, folder)
    yield from _run_section(found)
    if found.plan.graph is not None:
        yield from _graph_section(found, folder)
        yield from _anatomy_section(found)
        yield from _size_section(found, folder)
    yield tag("h3", "The plan's printed summary")
    yield f"<pre>{html.escape(repr(found.plan))}</pre>"


def worth_section(found: Findings) -> Iterator[str]:
    if found.goal or not (rows := found.yardsticks):
        return
    amounts, (mean, rule, policy, bound, known) = found.amounts, (row.value for row in rows)
    baseline = max(mean, rule)
    lead, most = policy - baseline, max(min(bound, known) - baseline, 0)
    yield tag("h3", "Between simple policies and the bounds")
    yield paragraph(
        f"In the K worlds, this policy earns {amounts.lead(lead, baseline)} the better of the two "
        f"baselines below. No policy could lead that baseline by more than {amounts.up(most)}.",
        "The comparison does not show that the lead comes from learning the unknowns. It may also "
        "come from allowing for their spread, from remembering the past or from counting steps."
        * (lead > 0 and amounts.shows(lead)),
    )
    titles = dict(TITLES)
    titles["known_world"] += ", at most" * has_hidden_states(found.problem)
    steps = ["", *(amounts.with_error(r.difference or 0, r.standard_error, "+") for r in rows[1:])]
    header = ["", "value", "step up" + " ± 2 s.e." * any("±" in step for step in steps)]
    names, values = (titles[row.name] for row in rows), (amounts(row.value) for row in rows)
    yield table(header, zip(names, values, steps, strict=True), "words")


def _bounds_section(found: Findings, folder: Path) -> Iterator[str]:
    """A picture that says nothing is still saved, since programs may look for its file."""
    theorem, solution, amounts = found.plan.theorem, found.plan.solution, found.amounts
    yield tag("h3", "Theorem 1")
    if theorem is None:
        yield paragraph(f"It gives no bound here, because {found.plan.pac_reason}.")
    else:
        yield paragraph(
            f"The paper's own bound on the regret is {amounts.up(theorem.regret)}, with "
            f"{percent_confidence(theorem.tau)}.",
            "That says nothing, since no two values differ by more." * theorem.is_vacuous,
        )
        picture = image(
            plot(theorem), "The bound against samples and nodes", folder / "theorem.png"
        )
        yield picture * (not theorem.is_vacuous)
    yield tag("h3", "The solver's bounds")
    yield paragraph(
        f"The highest mean value in the K worlds lies between {amounts.down(solution.lower)} and "
        f"{amounts.up(solution.upper)}.",
        "That is without the plan's limits or objective." * bool(found.goal),
    )
    picture = image(plot(solution), "Lower and upper bound over time", folder / "bounds.png")
    gaps = [row.upper - row.lower for row in solution.history]
    yield picture * (len(gaps) > 2 and gaps[-1] < 0.8 * gaps[0] and amounts.shows(gaps[0]))


def _loss_section(found: Findings, folder: Path) -> Iterator[str]:
    if found.goal or found.problem.num_worlds == 1 or (losses := found.losses) is None:
        return
    picture = image(plot(losses), "Loss against parameters", folder / "loss.png")
    if found.amounts.shows(float(np.ptp(losses.loss))):
        yield tag("h3", "Where it loses")
        yield paragraph(
            "Loss is what the policy gives up in a world, against a bound on the best policy for "
            "that world alone."
        )
        yield picture


def _run_section(found: Findings) -> Iterator[str]:
    from mcbrl_ppl._report.runs import run_figures  # which loads Matplotlib

    problem, losses = found.problem, found.losses
    if not found.can_draw_runs:
        yield left_out("simulated runs", "simulate")
        return
    agent = agent_of(found.plan.policy, problem)
    order = np.arange(problem.num_worlds) * 1.0 if losses is None else losses.best
    steps = min(found.steps, _MOST_DRAWN_STEPS)
    if figures := list(run_figures(agent, problem, found.parameters, order, steps)):
        yield tag("h3", "Some simulated runs")
        yield paragraph(
            "Each run is in one of the K worlds, and the belief is over those worlds.",
            "The graph itself keeps no belief." * (found.plan.graph is not None),
            "A band holds at least 90% of the belief about a number, shading is the belief about a "
            "hidden state, and orange is the truth.",
        )
        yield from (image(figure, "A simulated run") for figure in figures)


def _graph_section(found: Findings, folder: Path) -> Iterator[str]:
    plan = found.plan
    graph = found.annotated or plan.graph
    assert graph is not None
    yield tag("h3", "The policy graph")
    if not found.can_export:
        yield left_out("the graph as DOT, GraphML and JSON", "export_graph")
    if found.reading_cost > found.config.share:
        yield left_out("its picture", "draw")
        return
    picture = draw(graph, max_nodes=16 if len(graph) > _MOST_ROWS else _MOST_ROWS).svg()
    write_lines(folder / "graph.svg", [picture])
    if plan.rulebook is None:
        yield paragraph(
            "The agent takes its box's action, then follows the arrow of what it observes.",
            "A double border marks nodes that runs settle in." * (found.annotated is not None),
        )
    yield f'<div class="wide">{draw(plan.rulebook).svg() if plan.rulebook else picture}</div>'


def _anatomy_section(found: Findings) -> Iterator[str]:
    if (graph := found.annotated) is None:
        yield left_out("what the nodes believe, and where runs settle", "annotate and settling")
        return
    if found.problem.spec.is_mdp and found.can_measure_use(2):
        yield tag("h3", "What it does in the busiest states")
        yield paragraph("Use is the share of all discounted steps.")
        yield _state_table(graph, found)
    yield tag("h3", "What the busiest nodes believe")
    yield paragraph(
        "Given that the agent is there: the probability of each choice, or a parameter's mean and "
        "standard deviation."
    )
    yield _node_table(graph, found.parameters)
    if found.problem.spec.horizon is not None:
        return
    if found.settled is None:
        yield left_out("where runs settle", "settling")
        return
    settled, count = found.settled
    yield tag("h3", "Where runs settle")
    if count < found.problem.num_worlds:
        yield paragraph(f"Over the first {count:,} of the worlds.")
    yield f"<pre>{html.escape(repr(settled))}</pre>"


def _size_section(found: Findings, folder: Path) -> Iterator[str]:
    if found.goal:
        return
    if (sizes := found.tradeoff) is None:
        yield left_out("the value of smaller graphs", "size_tradeoff")
        return
    picture = image(plot(sizes), "Value against the number of nodes", folder / "size.png")
    if found.amounts.shows(np.ptp([row.sample_value for row in sizes.rows])):
        yield tag("h3", "Value against size")
        yield paragraph(
            "These graphs come from a short search. size_tradeoff searches longer, and also values "
            "them in fresh worlds where it can."
        )
        yield picture


def _state_table(graph: Graph, found: Findings) -> str:
    shares, rows = state_action_use(graph, found.problem), []
    use, spec = shares.sum(axis=1), found.problem.spec
    for state in sorted(np.argsort(-use)[: min(_MOST_ROWS, np.count_nonzero(use))]):
        mix = shares[state] / use[state]
        taken = ", ".join(
            f"{spec.action_text(spec.actions[action])} {mix[action]:.0%}"
            for action in np.argsort(-mix)[:4]
            if mix[action] >= 0.005
        )
        rows.append([spec.states[state], f"{use[state]:.1%}", taken])
    return table(["state", "use", "actions"], rows)


def _node_table(graph: Graph, parameters: list[str]) -> str:
    nodes = sorted(graph, key=lambda node: -graph.nodes[node]["use"])[:_MOST_ROWS]
    cells = [_belief_cells(graph.nodes[node]["belief"], parameters) for node in nodes]
    columns = list(dict.fromkeys(column for row in cells for column in row))
    rows = []
    for node, row in zip(nodes, cells, strict=True):
        data = graph.nodes[node]
        role = "settled" if data["settled"] else "passing"
        believed = (row.get(column, "") for column in columns)
        rows.append([node, data["action"], f"{data['use']:.1%}", role, *believed])
    return table(["node", graph.graph.get("action_name", "action"), "use", "role", *columns], rows)


def _belief_cells(belief: dict[str, Any], parameters: list[str]) -> dict[str, Any]:
    cells: dict[str, Any] = {}
    for site, about in belief.items():
        is_named = "mean" not in about
        if 0 < len(about.get("values", ())) <= _MOST_PROBS and (is_named or site in parameters):
            for value, prob in zip(about["values"], about["probabilities"], strict=True):
                cells[f"{site} = {label_text(value)}"] = Probability(prob)
        elif is_named:
            at = int(np.argmax(about["probabilities"]))
            likeliest = label_text(about["values"][at])
            cells["likeliest world"] = f"{likeliest}, {about['probabilities'][at]:.0%}"
        else:
            mean, sd = (site_columns({site: np.array([about[kind]])}) for kind in ("mean", "sd"))
            for name in filter(mean.__contains__, parameters):
                cells[name] = _mean_and_deviation(mean[name][0], sd[name][0])
    return cells


def _mean_and_deviation(mean: float, deviation: float) -> str:
    """Both to the same place, which shows the deviation also beside a large mean."""
    if 0 < max(abs(mean), deviation) < 1e-4:  # a parameter may be that small, unlike a value
        return f"{mean:.3g} ± {deviation:.2g}"
    places = decimals([mean, mean + deviation], 3)
    return f"{fixed(mean, places)} ± {fixed(deviation, places)}"
