"""The picture of a `Frontier`."""

from itertools import pairwise

from matplotlib.figure import Figure

from mcbrl_ppl._analysis.frontier_result import Frontier
from mcbrl_ppl._report.plots import _panels, literal
from mcbrl_ppl._support.escaping import shortened
from mcbrl_ppl._support.rounding import figure


def frontier_plot(frontier: Frontier) -> Figure:
    """Value against the metric, with each edge's price beside it."""
    picture, (axes,) = _panels()
    rows, value = frontier.rows, frontier.value or "value"
    paid, gained = (value, frontier.metric) if frontier.maximise else (frontier.metric, value)
    label = literal(f"efficient, with the price in {paid} per unit of {gained}")
    axes.plot([row.metric for row in rows], [row.value for row in rows], "o-", label=label)
    if rest := frontier.dominated:
        places = [row.metric for row in rest], [row.value for row in rest]
        axes.plot(*places, "x", color="0.4", label="dominated")
    side = -1 if frontier.maximise else 1  # the curve bulges away from this side
    style = {"textcoords": "offset points", "fontsize": 8}
    for row in (*rows, *rest):
        name, place = literal(shortened(row.name)), (row.metric, row.value)
        axes.annotate(name, place, (0, 6), ha="center", **style)
    for before, row in pairwise(rows):
        middle = (before.metric + row.metric) / 2, (before.value + row.value) / 2
        axes.annotate(
            figure(row.price or 0.0, 3), middle, (4 * side, -4), color="C0", va="top",
            ha="left" if side > 0 else "right", **style,
        )  # fmt: skip
    axes.margins(0.1)
    axes.set(xlabel=literal(frontier.metric), ylabel=literal(value))
    picture.legend(loc="outside upper center", frameon=False, fontsize=8, ncols=2)
    return picture
