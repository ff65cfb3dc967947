"""`write_report`: everything about a plan, in one folder."""

from __future__ import annotations

import base64
import html
import io
import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mcbrl_ppl._bounds.tradeoff import size_tradeoff
from mcbrl_ppl._files.graphs import export_graph
from mcbrl_ppl._files.plans import save_plan
from mcbrl_ppl._graphs.analysis import annotate, settling, state_action_use
from mcbrl_ppl._graphs.convert import Graph
from mcbrl_ppl._graphs.drawing import draw
from mcbrl_ppl._graphs.losses import world_losses
from mcbrl_ppl._pictures.plot import plot
from mcbrl_ppl._plan import Plan
from mcbrl_ppl._problem.face import MOMDP, record_of
from mcbrl_ppl._problem.record import Problem
from mcbrl_ppl._problem.sites import site_columns
from mcbrl_ppl._support.disk import (
    PathLike,
    make_folder,
    replacing,
    replacing_together,
    write_lines,
)
from mcbrl_ppl._support.errors import expect
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_ppl._worlds.labels import label_text

_MOST_ROWS = 25
_MOST_CHANCES = 12  # columns for one site
_SETTLING_ROWS = 2_000_000  # nodes × states of a context × worlds; beyond it, fewer worlds are used
_LARGEST_FITTED = 200  # states; beyond it the trade-off takes minutes, so it is left to the user
_OPTIONAL_FIGURES = ("size.png", "theorem.png")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222 }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
pre { background: #f5f6f8; padding: 1rem; overflow: auto; font-size: 14px }
img { max-width: 100% } .wide { overflow: auto } .wide svg { max-width: 100%; height: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; text-align: right; white-space: nowrap }
tr { border-bottom: 1px solid #eee }
.warning { background: #fff3cd; padding: .7rem 1rem }
"""


def write_report(plan: Plan, folder: PathLike, *, title: str = "Plan") -> Path:
    """Write a self-contained `report.html`, and return its path.

    Beside it go its figures, `summary.json`, the graph as SVG, DOT, GraphML and JSON, and
    `plan.mcbrl` for `load_plan`. They replace an earlier report together, once all are written.
    """
    expect("plan", plan, Plan, "the result of plan")
    folder = make_folder(folder)
    with progress_bar("Writing the report"), replacing_together() as changes:
        save_plan(plan, folder / "plan.mcbrl")
        write_lines(folder / "summary.json", [json.dumps(plan.to_dict(), indent=2)])
        graph = annotate(plan.graph, plan.problem)
        for suffix in ("dot", "graphml", "json"):
            export_graph(graph, folder / f"graph.{suffix}")
        page = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{_tag('title', title)}<style>{_STYLE}</style>{_tag('h1', title)}",
            f"<pre>{html.escape(repr(plan))}</pre>",
            *(
                [f'<p class="warning">{html.escape(plan.certificate.warning)}</p>']
                if plan.certificate.warning
                else []
            ),
            *_sections(plan, graph, folder),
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


def _sections(plan: Plan, graph: Graph, folder: Path) -> Iterable[str]:
    problem = plan.problem
    drawing = draw(graph, max_nodes=16 if len(graph) > _MOST_ROWS else _MOST_ROWS)
    drawing.save(folder / "graph.svg")
    yield _tag("h2", "The policy graph")
    yield _tag(
        "p",
        "The agent takes its box's action, then follows the arrow of what it observes. A double "
        "border marks nodes that runs settle in.",
    )
    yield f'<div class="wide">{drawing.svg()}</div>'
    if record_of(problem).frame.is_mdp:
        yield _tag("h2", "What it does in the busiest states")
        yield _state_table(graph, problem)

    losses = world_losses(graph, problem)
    telling = losses.telling_parameters(4)
    parameters = [name for name in losses.parameters if name in telling]
    yield _tag("h2", "What the busiest nodes believe")
    yield _tag(
        "p",
        "Given that the agent is there: the chance of each choice, or a parameter's mean and "
        "standard deviation.",
    )
    yield _node_table(graph, parameters)

    if problem.horizon is None:
        yield from _settling_section(graph, record_of(problem))

    yield _tag("h2", "Where it loses")
    yield _tag(
        "p",
        "Loss is what the graph gives up in a world, against a bound on the best policy for that "
        "world alone.",
    )
    yield _figure(losses, folder / "loss.png", "Loss against parameters")
    columns = ["world", "loss", "value", "best", *parameters]
    yield _tag("p", "The worst worlds:")
    yield _table(
        columns,
        (
            [f"{row[name]:.4g}" if name != "world" else row[name] for name in columns]
            for row in losses.worst()
        ),
    )

    yield _tag("h2", "Value against size")
    if len(problem.states) > _LARGEST_FITTED:
        yield _tag("p", "Left out, as it is slow with so many states. size_tradeoff computes it.")
    else:
        tradeoff = size_tradeoff(
            plan.solution, (1, 2, 4, 8, 16), num_fresh=2000, tau=plan.certificate.tau
        )
        yield _figure(tradeoff, folder / "size.png", "Value against the number of nodes")
    if plan.theorem is not None:
        yield _tag("h2", "Theorem 1")
        yield _figure(plan.theorem, folder / "theorem.png", "The bound against samples and nodes")
    yield _tag("h2", "The solver's bounds")
    yield _figure(plan.solution, folder / "bounds.png", "Lower and upper bound over time")


def _settling_section(graph: Graph, problem: Problem) -> Iterable[str]:
    yield _tag("h2", "Where runs settle")
    count = max(1, _SETTLING_ROWS // (len(graph) * int(problem.space.sizes.sum())))
    if count < problem.num_worlds:
        problem = problem.select(np.arange(count))
        yield _tag("p", f"Over the first {count:,} of the worlds.")
    yield f"<pre>{html.escape(repr(settling(graph, MOMDP(problem))))}</pre>"


def _state_table(graph: Graph, problem: MOMDP) -> str:
    shares, rows = state_action_use(graph, record_of(problem)), []
    use, frame = shares.sum(axis=1), record_of(problem).frame
    for state in sorted(np.argsort(-use)[: min(_MOST_ROWS, np.count_nonzero(use))]):
        mix = shares[state] / use[state]
        taken = ", ".join(
            f"{frame.action_text(frame.actions[action])} {mix[action]:.0%}"
            for action in np.argsort(-mix)[:4]
            if mix[action] >= 0.005
        )
        rows.append([problem.states[state], f"{use[state]:.1%}", taken])
    return _table(["state", "use", "actions"], rows)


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
    return _table(["node", graph.graph.get("action_name", "action"), "use", "role", *columns], rows)


def _belief_cells(belief: dict[str, Any], parameters: list[str]) -> dict[str, str]:
    cells = {}
    for site, about in belief.items():
        is_named = "mean" not in about
        if 0 < len(about.get("values", ())) <= _MOST_CHANCES and (is_named or site in parameters):
            for value, chance in zip(about["values"], about["probabilities"], strict=True):
                cells[f"{site} = {label_text(value)}"] = f"{chance:.0%}"
        elif is_named:
            at = int(np.argmax(about["probabilities"]))
            likeliest = label_text(about["values"][at])
            cells["likeliest world"] = f"{likeliest}, {about['probabilities'][at]:.0%}"
        else:
            mean, sd = (site_columns({site: np.array([about[kind]])}) for kind in ("mean", "sd"))
            for name in filter(mean.__contains__, parameters):
                cells[name] = f"{mean[name][0]:.3g} ± {sd[name][0]:.2g}"
    return cells


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{html.escape(printable(label_text(text)))}</{name}>"


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = ["".join(_tag("th", cell) for cell in header)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return f'<div class="wide"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'


def _figure(result: Any, path: Path, description: str) -> str:
    figure, picture = plot(result), io.BytesIO()
    figure.savefig(picture, format="png", dpi=150)
    with replacing(path) as file:
        file.write(picture.getvalue())
    data = base64.b64encode(picture.getvalue()).decode()
    return (
        f'<img alt="{description}" width="{figure.get_figwidth() * 100:.0f}" '
        f'src="data:image/png;base64,{data}">'
    )
