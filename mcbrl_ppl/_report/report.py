"""`write_report`: everything about a plan, in one folder."""

from __future__ import annotations

import base64
import html
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mcbrl_ppl._analysis.results import PlanResults, search_of
from mcbrl_ppl._analysis.tradeoff import tradeoff_of
from mcbrl_ppl._bounds.objectives.certificate import GoalCertificate
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import site_columns
from mcbrl_ppl._io.graphs import export_graph
from mcbrl_ppl._io.plans import save_plan
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._policies.drawing import draw
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.graphs.analysis import annotate, settling, state_action_use
from mcbrl_ppl._policies.graphs.convert import Graph
from mcbrl_ppl._policies.graphs.losses import (
    WorldLosses,
    ceilings,
    has_hidden_states,
    parameter_text,
    world_losses,
)
from mcbrl_ppl._policies.kinds import agent_of
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.rules.writing import best_rulebook
from mcbrl_ppl._policies.search import PolicySearch
from mcbrl_ppl._report.decision import rule_section, worth_section
from mcbrl_ppl._report.page import STYLE, Probability, image, table, tag
from mcbrl_ppl._report.plot import plot
from mcbrl_ppl._support.disk import (
    PathLike,
    make_folder,
    replacing_together,
    write_lines,
)
from mcbrl_ppl._support.errors import MCBRLError, expect
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_ppl._support.rounding import decimals, fixed

_MOST_ROWS = 25
_MOST_PROBS = 12  # columns for one site
_SETTLING_ROWS = (
    2_000_000  # nodes × states of a belief support × worlds; beyond it, fewer worlds are used
)
_LARGEST_FITTED = 200  # states; beyond it the trade-off takes minutes, so it is left to the user
_OPTIONAL_FIGURES = ("size.png", "theorem.png", "loss.png", "rules.svg")


def write_report(plan: PlanResults, folder: PathLike, *, title: str = "Plan") -> Path:
    """Write a self-contained `report.html`.

    Beside it go its figures, `summary.json`, `rules.md`, the graph as SVG, DOT, GraphML and JSON,
    and `plan.mcbrl` for `load_plan`. They replace an earlier report together, once all are written.

    Args:
        plan: the result of `plan` or of `load_plan`.
        folder: it is made if need be.
        title: the page's heading.

    Returns:
        The page's path.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.write_report(mc.plan(mcbrl_models.chain_world()), "results", title="Chain").name
        'report.html'
    """
    expect("plan", plan, PlanResults, "the result of plan")
    folder = make_folder(folder)
    with progress_bar("Writing the report"), replacing_together() as changes:
        save_plan(plan, folder / "plan.mcbrl")
        write_lines(folder / "summary.json", [json.dumps(plan.to_dict(), indent=2)])
        graph = None if plan.graph is None else annotate(plan.graph, plan.problem)
        search = search_of(plan)
        for suffix in ("dot", "graphml", "json") if graph else ():
            export_graph(graph, folder / f"graph.{suffix}")
        page = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{tag('title', title)}<style>{STYLE}</style>{tag('h1', title)}",
            *(
                [f'<p class="warning">{html.escape(plan.certificate.warning)}</p>']
                if plan.certificate.warning
                else []
            ),
            *_for_deciding(plan, graph, search, folder),
            *_in_detail(plan, graph, search, folder),
            "</html>",
        ]
        write_lines(folder / "report.html", page)
        changes.obsolete += [
            path for path in _earlier_figures(folder) if path not in changes.drafts
        ]
    return folder / "report.html"


def _earlier_figures(folder: Path) -> Iterable[Path]:
    """A file counts only if the earlier page shows it: otherwise it is the user's own."""
    for name in _OPTIONAL_FIGURES:
        with suppress(OSError):
            shown = b'base64,%b"' % base64.b64encode((folder / name).read_bytes())
            if shown in (folder / "report.html").read_bytes():
                yield folder / name


def _for_deciding(
    plan: PlanResults, graph: Graph | None, search: PolicySearch, folder: Path
) -> Iterable[str]:
    from mcbrl_ppl._report.runs import run_figures  # which loads Matplotlib

    problem, rules = plan.problem, None
    if isinstance(plan.policy, Rulebook | EstimateRules):
        rules = plan.policy
    elif graph and not isinstance(plan.certificate, GoalCertificate):  # rules are for the mean
        with suppress(MCBRLError):
            rules = best_rulebook(search)
    write_lines(folder / "rules.md", [rules.to_markdown() if rules else "No rules were found."])
    yield from rule_section(plan, rules)
    if isinstance(rules, EstimateRules):
        yield image(plot(rules), "The action against what the rules read", folder / "rules.svg")
    elif rules and rules.action_map.axes and np.ptp(rules.action_map.cells):
        yield image(plot(rules), "The action in each mode", folder / "rules.svg")
    yield from worth_section(plan, search)

    record = record_of(problem)
    losses = world_losses(graph, problem) if graph else None
    telling = losses.telling_parameters(4) if losses else list(site_columns(record.draws))[:4]
    yield tag("h2", "Three simulated runs")
    yield tag(
        "p",
        "Each run is in one of the worlds that were planned for, and the belief is over those "
        f"worlds.{' The graph itself keeps no belief.' * bool(graph)} A band holds at least 90% "
        "of the belief about a number, shading is the belief about a hidden state, and orange is "
        "the truth.",
    )
    best = losses.best if losses else ceilings(record).values
    for picture in run_figures(agent_of(plan.policy, record), record, telling, best):
        yield image(picture, "A simulated run")
    if losses is None or problem.num_samples == 1:
        return
    yield tag("h2", "Where it loses")
    yield tag(
        "p",
        "Loss is what the policy gives up in a world, against a bound on the best policy for that "
        "world alone.",
    )
    yield image(plot(losses), "Loss against parameters", folder / "loss.png")
    yield tag("p", "The worst worlds:")
    yield _worst_table(losses, telling, has_hidden_states(record_of(problem)))


def _worst_table(losses: WorldLosses, parameters: list[str], is_hidden: bool) -> str:
    names = [name for name in losses.parameters if name in parameters]
    worst, amounts = losses.worst(), ("loss", "value", "best")
    places = max(decimals([row[name] for row in worst], 4) for name in ("value", "best"))
    places = max(places, decimals([row["loss"] for row in worst]))
    rows = (
        [
            row["world"],
            *(fixed(row[name], places) for name in amounts),
            *(parameter_text(losses, name, row[name]) for name in names),
        ]
        for row in worst
    )
    bounded = ", at most" * is_hidden
    return table(["world", f"loss{bounded}", "value", f"best{bounded}", *names], rows)


def _in_detail(
    plan: PlanResults, graph: Graph | None, search: PolicySearch, folder: Path
) -> Iterable[str]:
    is_for_goal = isinstance(plan.certificate, GoalCertificate)
    if plan.theorem is not None:
        yield tag("h2", "Theorem 1")
        yield tag("p", f"The paper's own bound: {plan.theorem!r}".replace("\n", ". "))
        yield image(
            plot(plan.theorem), "The bound against samples and nodes", folder / "theorem.png"
        )
    yield tag("h2", "The solver's bounds" + " on the plain mean" * is_for_goal)
    yield image(plot(plan.solution), "Lower and upper bound over time", folder / "bounds.png")
    if graph:
        yield from _about_the_graph(plan, graph, search, folder)
    yield tag("h2", "All the figures")
    yield f"<pre>{html.escape(repr(plan))}</pre>"


def _about_the_graph(
    plan: PlanResults, graph: Graph, search: PolicySearch, folder: Path
) -> Iterable[str]:
    problem = plan.problem
    drawing = draw(graph, max_nodes=16 if len(graph) > _MOST_ROWS else _MOST_ROWS)
    drawing.save(folder / "graph.svg")
    yield tag("h2", "The policy graph")
    if plan.rulebook is None:
        yield tag(
            "p",
            "The agent takes its box's action, then follows the arrow of what it observes. A "
            "double border marks nodes that runs settle in.",
        )
    yield f'<div class="wide">{(draw(plan.rulebook) if plan.rulebook else drawing).svg()}</div>'
    if record_of(problem).spec.is_mdp:
        yield tag("h2", "What it does in the busiest states")
        yield tag("p", "Use is the share of all discounted steps.")
        yield _state_table(graph, problem)
    yield tag("h2", "What the busiest nodes believe")
    yield tag(
        "p",
        "Given that the agent is there: the probability of each choice, or a parameter's mean and "
        "standard deviation.",
    )
    telling = world_losses(graph, problem).telling_parameters(4)
    yield _node_table(graph, telling)
    if problem.horizon is None:
        yield from _settling_section(graph, record_of(problem))

    if isinstance(plan.certificate, GoalCertificate):
        return
    yield tag("h2", "Value against size")
    if len(problem.states) > _LARGEST_FITTED or plan.rulebook:
        yield tag("p", "Left out. size_tradeoff computes it.")
    else:
        sizes = tradeoff_of(search.with_seed(0), (1, 2, 4, 8), 2000, plan.certificate.tau)
        yield image(plot(sizes), "Value against the number of nodes", folder / "size.png")


def _settling_section(graph: Graph, problem: Problem) -> Iterable[str]:
    yield tag("h2", "Where runs settle")
    count = max(1, _SETTLING_ROWS // (len(graph) * int(problem.space.sizes.sum())))
    if count < problem.num_worlds:
        problem = problem.select(np.arange(count))
        yield tag("p", f"Over the first {count:,} of the worlds.")
    yield f"<pre>{html.escape(repr(settling(graph, MOMDP(problem))))}</pre>"


def _state_table(graph: Graph, problem: MOMDP) -> str:
    shares, rows = state_action_use(graph, record_of(problem)), []
    use, spec = shares.sum(axis=1), record_of(problem).spec
    for state in sorted(np.argsort(-use)[: min(_MOST_ROWS, np.count_nonzero(use))]):
        mix = shares[state] / use[state]
        taken = ", ".join(
            f"{spec.action_text(spec.actions[action])} {mix[action]:.0%}"
            for action in np.argsort(-mix)[:4]
            if mix[action] >= 0.005
        )
        rows.append([problem.states[state], f"{use[state]:.1%}", taken])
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
