"""A Matplotlib figure for each kind of result. No global state of pyplot is touched."""

from __future__ import annotations

import io
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from mcbrl_ppl._analysis.comparison import Comparison
from mcbrl_ppl._analysis.tradeoff import Tradeoff
from mcbrl_ppl._bounds.theorem import PacBound, widest_regret
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._policies.graphs.losses import WorldLosses, world_shares
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.escaping import printable, shortened
from mcbrl_ppl._support.rounding import round_up

_MOST_NAMED_TICKS = 20
_MOST_BARS = 12
_LONGEST_TICK = 16


class _Figure(Figure):
    """A figure that shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only once pyplot is in use."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def _panels(count: int = 1, columns: int = 2, **shared: Any) -> tuple[Figure, Any]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = _Figure(
        figsize=(6 if count == 1 else 4 * columns, 0.4 + 3 * rows), layout="constrained"
    )
    FigureCanvasAgg(figure)
    panels = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for axes in panels[count:]:
        axes.remove()
    for axes in panels[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def literal(text: str) -> str:
    return printable(text).replace("$", r"\$")


def stacked_panels(count: int) -> tuple[Figure, Any]:
    """Narrow enough for a phone, over one axis of time."""
    figure = _Figure(figsize=(3.6, 0.6 + 1.05 * count), layout="constrained")
    FigureCanvasAgg(figure)
    panels = figure.subplots(count, sharex=True, squeeze=False).ravel()
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize="small")
    return figure, panels


def small_panel() -> tuple[Figure, Any]:
    """One panel that is narrow enough for a phone."""
    figure, (axes,) = stacked_panels(1)
    figure.set_size_inches(3.9, 2.5)
    return figure, axes


def label_axis(axis: Any, labels: list[str], most: int) -> None:
    places = range(0, len(labels), -(-len(labels) // most))
    shown = [labels[at] for at in places]
    half = _LONGEST_TICK // 2
    # Long labels lose their end, or else their middle, as long as they can still be told apart.
    choices = (
        [
            text if len(text) <= _LONGEST_TICK else f"{text[:kept]}…{text[len(text) - rest :]}"
            for text in shown
        ]
        for kept, rest in ((_LONGEST_TICK - 1, 0), (half, half - 1))
    )
    is_clear = (own for own in choices if len(set(own)) == len(set(shown)))
    texts = next(is_clear, list(map(shortened, shown)))
    axis.set_ticks(places, list(map(literal, texts)))


def actions_of_modes(rules: Rulebook) -> Figure:
    chart, names = rules.action_map, [f"Mode {mode.name}" for mode in rules.modes]
    cells = np.ma.masked_less(chart.cells, 0)
    used = np.unique(cells.compressed())
    actions, cells = (
        [chart.actions[at] for at in used],
        np.ma.array(np.searchsorted(used, cells.data), mask=cells.mask),
    )
    if len(chart.axes) < 2:
        figure, (axes,) = _panels()
        name, values = chart.axes[0] if chart.axes else ("", ["always"])
        for at, (label, row) in enumerate(zip(names, cells, strict=True)):
            apart = (at - (len(names) - 1) / 2) * min(
                0.012 * len(actions), 0.3 / len(names)
            )  # so that none hides another
            axes.plot(row + apart, "o-", markersize=4, drawstyle="steps-mid", label=label)
        label_axis(axes.xaxis, values, 11)
        label_axis(axes.yaxis, actions, 11)
        axes.set(
            xlabel=literal(name), ylabel=literal(chart.action), ylim=(-0.5, len(actions) - 0.5)
        )
        axes.legend()
    else:
        figure, panels = _panels(len(names), 3)
        (down, rows), (across, columns) = chart.axes
        for axes, label, row in zip(panels, names, cells, strict=False):
            colours = colormaps["viridis"].resampled(len(actions))
            picture = axes.imshow(
                row.reshape(len(rows), -1),
                colours,
                vmin=-0.5,
                vmax=len(actions) - 0.5,
                aspect="auto",
                origin="lower",
            )
            label_axis(axes.xaxis, columns, 10)
            label_axis(axes.yaxis, rows, 10)
            axes.set(xlabel=literal(across), ylabel=literal(down), title=label)
        bar = figure.colorbar(picture, ax=list(panels[: len(names)]), label=literal(chart.action))
        label_axis(bar.ax.yaxis, actions, 11)
    if chart.note:
        figure.suptitle(literal(f"Where {chart.note}"), fontsize="medium")
    return figure


def bounds_over_time(solution: Solution) -> Figure:
    figure, (axes,) = _panels()
    _, seconds, lower, upper, *_ = np.array(solution.history).T
    axes.step(seconds, upper, ".-", where="post", color="C1", label="upper bound")
    axes.step(seconds, lower, ".-", where="post", color="C0", label="lower bound")
    axes.set(
        xlabel="seconds",
        ylabel="optimal value on the K worlds",
        title=f"Final gap {round_up(upper[-1] - lower[-1], 3)}",
    )
    axes.legend(loc="lower right")
    return figure


def value_against_size(tradeoff: Tradeoff) -> Figure:
    rows = tradeoff.rows
    figure, panels = _panels(1 if rows[0].pac_bound is None else 2)
    sizes = [row.size for row in rows]
    panels[0].plot(sizes, [row.sample_value for row in rows], "o-", label="on the K worlds")
    if rows[0].fresh_value is not None:
        panels[0].plot(sizes, [row.fresh_value for row in rows], "s--", label="on fresh worlds")
    panels[0].set(ylabel="value")
    panels[0].legend(loc="lower right")
    for axes in panels[1:]:
        axes.plot(sizes, [row.pac_bound for row in rows], "o-", color="C2")
        axes.set(
            ylabel="Theorem 1's bound",
            yscale="log" if all(row.pac_bound for row in rows) else "linear",
        )
    for axes in panels:
        axes.set(xlabel="nodes", xscale="log")
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    return figure


def loss_against_parameters(losses: WorldLosses) -> Figure:
    names = losses.telling_parameters(6)
    figure, panels = _panels(max(len(names), 1), 2 if len(names) == 4 else 3, sharey=True)
    shown = np.flatnonzero(world_shares(losses))
    loss, area = (
        losses.loss[shown],
        world_shares(losses)[shown] / world_shares(losses)[shown].mean(),
    )
    area = np.clip(area, 0.1, 20)  # a point's area shows its world's weight
    if not names:
        if len(shown) <= _MOST_NAMED_TICKS:
            panels[0].bar(shown, loss)
        else:
            panels[0].scatter(shown, loss, s=36 * area)
        panels[0].set(xlabel="world")
        if losses.names is not None and len(shown) <= _MOST_NAMED_TICKS:
            ticks = [shortened(printable(label_text(losses.names[k]))) for k in shown]
            panels[0].set_xticks(shown, ticks, rotation=30, ha="right", parse_math=False)
    for axes, name in zip(
        panels, (name for name in losses.parameters if name in names), strict=False
    ):
        axes.set(xlabel=literal(name))
        values, which = np.unique(losses.parameters[name][shown], return_inverse=True)
        if len(values) <= _MOST_BARS and (values % 1 == 0).all():
            shares = np.bincount(which, weights := world_shares(losses)[shown])
            ticks = [
                f"{v + 0.0:.16g}\n{share / shares.sum():.0%}"
                for v, share in zip(values, shares, strict=True)
            ]
            axes.bar(ticks, np.bincount(which, weights * loss) / shares, label="mean")
            axes.set(xlabel=f"{literal(name)}, and its probability")
            continue
        axes.scatter(
            losses.parameters[name][shown],
            loss,
            s=6 * area,
            alpha=0.35,
            linewidths=0,
            rasterized=True,
        )
        axes.locator_params(axis="x", nbins=4)  # more would overlap, if their numbers are long
        bins = losses.by(name, 10)
        middles = [(row["from"] + row["to"]) / 2 for row in bins]
        axes.plot(
            middles, [row["loss"] for row in bins], "o-", color="C1", markersize=4, label="mean"
        )
    if names:
        panels[0].legend()
    figure.supylabel("loss against the world's own bound", fontsize="medium")
    return figure


def theorem_against_sizes(bound: PacBound) -> Figure:
    figure, panels = _panels(2, sharey=True)
    ranges = {
        "num_samples": ("samples, K", np.geomspace(1, 1e4 * bound.num_samples, 60)),
        "policy_size": ("nodes, |π̂|", np.geomspace(1, 10 * bound.policy_size, 60)),
    }
    for axes, (field, (label, grid)) in zip(panels, ranges.items(), strict=True):
        counts = sorted({int(number) for number in grid})
        changes: list[dict[str, Any]] = [{field: number} for number in counts]
        axes.plot(
            counts,
            [replace(bound, **change).regret for change in changes],
            label="Theorem 1, at this δ",
        )
        axes.plot(getattr(bound, field), bound.regret, "o", color="C0")
        axes.axhline(widest_regret(bound), color="grey", linestyle=":", label="vacuous above")
        axes.set(xlabel=label, xscale="log", yscale="log" if bound.regret else "linear")
    panels[0].set(ylabel="bound on regret")
    panels[0].legend()
    return figure


def learning_curves(comparison: Comparison) -> Figure:
    figure, (axes,) = _panels()
    lines = []
    for name in comparison.names:
        mean, error = comparison.curve(name, window=max(1, comparison.steps // 50))
        steps = np.linspace(0, comparison.steps, 2 * len(mean) + 1)[1::2]
        lines += axes.plot(steps, mean)
        axes.fill_between(steps, mean - 2 * error, mean + 2 * error, alpha=0.2, linewidth=0)
    axes.set(xlabel="step", ylabel="reward for a step, ± two standard errors")
    labels = [f" {literal(name)}\n {comparison.mean(name)}" for name in comparison.names]
    figure.legend(lines, labels, loc="outside right upper", title="total")
    return figure
