"""Drawing a policy graph with Graphviz."""

import html
import math
import re
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count, groupby
from typing import Any

from mcbrl_ppl._model.labels import Label, label_text, natural_order
from mcbrl_ppl._model.named import names_of, template_of
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.graphs.convert import Graph, check_structure, labelled_edges
from mcbrl_ppl._policies.rules.drawing import modes_dot
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._support.disk import PathLike, replacing, suffix_of
from mcbrl_ppl._support.errors import MCBRLError, counted, whole_number
from mcbrl_ppl._support.escaping import dot_string, shortened
from mcbrl_ppl._support.fontconfig import without_fontconfig_warnings

_FILLS = ("#cfe3f5", "#fbdcb8", "#cdebc9", "#f6cfd3", "#e0d5ee", "#f3eeb5", "#c9ecec", "#e4d6cb")
_MOST_LABELS = 4  # on one arrow
_ARROWS_PER_NODE = 4  # on average; beyond that the least used are left out
_MOST_PROBS = 6  # in one box
_ELSEWHERE = object()


@dataclass(frozen=True)
class Drawing:
    """A picture of a graph. A notebook shows it.

    Attributes:
        dot: its source, in Graphviz's language.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> "digraph" in mc.draw(mcbrl_models.pavlov()).dot
        True
    """

    dot: str

    def svg(self) -> str:
        """Lay the picture out.

        Returns:
            The text of an SVG file.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> "<svg" in mc.draw(mcbrl_models.pavlov()).svg()
            True
        """
        text = self._render("svg").decode()
        return text[text.index("<svg") :]

    def save(self, path: PathLike) -> None:
        """Write the picture.

        Args:
            path: ending in `.svg`, `.png` or `.pdf`.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> mc.draw(mcbrl_models.pavlov()).save("pavlov.png")
        """
        picture = self._render(suffix_of(path, (".svg", ".png", ".pdf"))[1:])
        with replacing(path) as file:
            file.write(picture)

    def _repr_svg_(self) -> str:
        return self.svg()

    def _render(self, kind: str) -> bytes:
        import pygraphviz

        with without_fontconfig_warnings():
            return bytes(pygraphviz.AGraph(string=self.dot).draw(format=kind, prog="dot"))


def draw(graph: Graph | Rulebook | EstimateRules, *, max_nodes: int = 25) -> Drawing:
    """Draw a graph, or the most used part of a large one, with a caption for what is left out.

    Where nodes and edges have a `use` (from `policy_graph` or `annotate`), it sets their weight,
    and edges that are never used are hidden. Nodes marked `settled` get a double border, unless
    all are. An arrow to "end" leaves each node where at least one step in a hundred ends the run.
    If the only unknown is one of up to six choices, a box with a `belief` shows the probability of
    each. A `Rulebook` is drawn as its modes, with the conditions for a switch on the arrows.

    Args:
        graph: a policy graph, a `Rulebook` or `EstimateRules`.
        max_nodes: the most to show.

    Returns:
        A `Drawing`, to save or to show in a notebook.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.draw(mcbrl_models.tit_for_tat()).save("tit-for-tat.svg")
    """
    if isinstance(graph, Rulebook | EstimateRules):
        return Drawing(modes_dot(graph.modes, _FILLS))
    if hasattr(graph, "__chooser__"):
        raise MCBRLError(
            'A belief policy has no graph or rules to draw. Plan with policy="estimates" for rules '
            "that can be read."
        )
    check_structure(graph)
    shown = _busiest_part(graph, whole_number("max_nodes", max_nodes))
    names = {node: f"n{at}" for at, node in enumerate(shown)} | {_ELSEWHERE: "elsewhere"}
    actions = sorted({label_text(action) for _, action in graph.nodes(data="action")})
    marks_settled = not all(settled for _, settled in graph.nodes(data="settled"))
    prefix = f"{graph.graph['action_name']}=" if "action_name" in graph.graph else ""
    arrows, hidden = _arrows(graph, shown)
    lines = [
        "digraph policy {",
        "graph [rankdir=LR, nodesep=0.25, ranksep=0.35, bgcolor=white, fontname=Helvetica, "
        f"fontsize=11, label={dot_string(*_caption(graph, shown, hidden))}];",
        'node [shape=box, style="rounded,filled", fontname=Helvetica, fontsize=13, '
        'color="#444444"];',
        'edge [fontname=Helvetica, fontsize=11, color="#666666", arrowsize=0.7];',
    ]
    for node in shown:
        data, action = graph.nodes[node], label_text(graph.nodes[node]["action"])
        note = label_text(node) + (f" · {_percent(data['use'])}" if "use" in data else "")
        probs = [" ".join(f"{p:.0%}" for p in choice[2])] if (choice := _choice(data)) else []
        lines.append(
            f"{names[node]} [label={_label(prefix + action, note, *probs)}, "
            f"penwidth={_width(data.get('use', 0.0))}, "
            f'fillcolor="{_FILLS[actions.index(action) % len(_FILLS)]}", '
            f"peripheries={1 + (marks_settled and bool(data.get('settled')))}];"
        )
        if (ending := data.get("ending", 0)) > 0.01 * data.get("use", 0):
            lines.append(f'end_{names[node]} [shape=plain, style="", label="end"];')
            lines.append(f"{names[node]} -> end_{names[node]} [penwidth={_width(ending)}];")
    starts = defaultdict(list)
    for part, node in graph.graph.get("start_nodes", {}).items():
        starts[node].append(part)
    for node, parts in (starts or {graph.graph["start"]: []}).items():
        if node in shown:
            text = _label(f"start in {_joined(parts)}" if parts else "start")
            lines.append(f'start_{names[node]} [shape=plain, style="", label={text}];')
            lines.append(f"start_{names[node]} -> {names[node]};")
    for (tail, head), (labels, use) in arrows.items():
        target = names[head]
        if head is _ELSEWHERE:  # a stub for each node, since a shared one would tangle the picture
            target = f"elsewhere_{names[tail]}"
            lines.append(f'{target} [shape=plain, style="", label="…"];')
        style = "dashed" if head is _ELSEWHERE else "solid"
        lines.append(
            f"{names[tail]} -> {target} [label={_label(f' {_joined(labels)} ')}, "
            f"penwidth={_width(use)}, style={style}];"
        )
    return Drawing("\n".join([*lines, "}"]))


def notebook_html(summary: str, graph: Graph | Rulebook | None) -> str:
    picture = "" if graph is None else draw(graph, max_nodes=12).svg()
    return f'<pre>{html.escape(summary)}</pre><div style="overflow:auto">{picture}</div>'


def _busiest_part(graph: Graph, most: int) -> list[Hashable]:
    """The most used nodes, grown from the start so that they are connected."""
    if len(graph) <= most:
        return list(graph)
    order = count()
    chosen: dict[Hashable, bool] = {}
    starts = [graph.graph["start"], *graph.graph.get("start_nodes", {}).values()]
    waiting = [
        (-math.inf if at == 0 else -graph.nodes[node].get("use", 0), next(order), node)
        for at, node in enumerate(starts)
    ]
    waiting.sort()
    while waiting and len(chosen) < most:
        *_, node = heappop(waiting)
        if node not in chosen:
            chosen[node] = True
            for _, head, use in graph.out_edges(node, data="use"):
                if use != 0:
                    heappush(waiting, (-graph.nodes[head].get("use", 0), next(order), head))
    return list(chosen)


def _arrows(
    graph: Graph, shown: list[Hashable]
) -> tuple[dict[tuple[Hashable, Hashable], tuple[list[Label], float]], int]:
    """Edges with the same ends become one arrow. Also returns how many arrows are left out."""
    arrows: dict[tuple[Hashable, Hashable], tuple[list[Label], float]] = {}
    inside = set(shown)
    edges = [
        edge for edge in labelled_edges(graph) if edge[0] in inside and edge[3].get("use") != 0
    ]
    for tail, head, label, data in sorted(edges, key=lambda edge: -edge[3].get("use", 0)):
        ends = tail, head if head in inside else _ELSEWHERE
        labels, use = arrows.get(ends, ([], 0.0))
        arrows[ends] = [*labels, label], use + data.get("use", 0.0)
    kept = sorted(arrows, key=lambda ends: -arrows[ends][1])[: _ARROWS_PER_NODE * len(shown) + 10]
    return {ends: arrows[ends] for ends in kept}, len(arrows) - len(kept)


def _caption(graph: Graph, shown: list[Hashable], hidden_arrows: int) -> list[str]:
    has_use = "use" in graph.nodes[shown[0]]
    notes = [
        " ",
        "Box: action, then node" + " · share of discounted steps" * has_use + ".",
        "Arrow: what is observed next.",
    ]
    if choice := next(filter(None, (_choice(graph.nodes[node]) for node in shown)), None):
        values = ", ".join(shortened(label_text(value)) for value in choice[1])
        notes.insert(2, f"Last line: the belief about {shortened(choice[0])} ({values}).")
    if len(shown) < len(graph):
        share = sum(graph.nodes[node].get("use", 0.0) for node in shown)
        used = f", with {_percent(share)} of the discounted steps" if share else ""
        notes.append(f"{len(shown)} of {len(graph):,} nodes{used}. Dashed arrows lead to the rest.")
    if hidden_arrows:
        notes.append(f"Left out: the {counted(hidden_arrows, 'arrow')} of least use.")
    return notes


def _choice(data: dict[str, Any]) -> tuple[str, list[Hashable], list[float]] | None:
    """The site, its values and their probabilities, if the belief is about one small choice."""
    match data.get("belief"):
        case dict(belief) if len(belief) == 1:
            ((site, about),) = belief.items()
            if isinstance(about, dict) and 1 < len(about.get("probabilities", ())) <= _MOST_PROBS:
                return site, about["values"], about["probabilities"]
    return None


def _joined(labels: list[Label]) -> str:
    """All of them if they are few, or else the first, which are the most used."""
    names = {names_of(label) for label in labels}
    if len(names) == 1 and len(only := names.pop() or ()) == 1:
        return f"{only[0]}={_joined([label[0] for label in labels])}"  # type: ignore[index]
    between = "; " if any(map(template_of, labels)) else ", "
    texts = list(map(label_text, labels))
    short = _as_ranges(sorted(texts, key=natural_order))
    if len(short) <= _MOST_LABELS + 1 and sum(map(len, short)) <= 40:
        return between.join(short)
    kept = texts[: _MOST_LABELS if len(texts[0]) <= 8 else 1]
    more = len(texts) - len(kept)
    return between.join(kept) + (f" and {more} more" if more else "")


def _as_ranges(labels: list[str]) -> list[str]:
    """0, 1, 2, 5 becomes 0–2, 5."""
    if not all(re.fullmatch(r"0|[1-9][0-9]{0,17}", label) for label in labels):
        return labels
    ranges = []
    for _, group in groupby(enumerate(labels), lambda pair: int(pair[1]) - pair[0]):
        run = [label for _, label in group]
        ranges += [f"{run[0]}–{run[-1]}"] if len(run) > 2 else run
    return ranges


def _label(*lines: str) -> str:
    return dot_string(*map(shortened, lines))


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.0095 else f"{share:.1%}" if share >= 0.0005 else "<0.1%"


def _width(use: float) -> str:
    return f"{0.7 + 5 * math.sqrt(use):.2f}"
