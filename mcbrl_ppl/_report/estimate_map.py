"""The picture of rules over estimates."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mcbrl_ppl._policies.estimates.action_map import MapAxis, map_of
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.estimates.text import input_value_text
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._policies.rules.text import value_texts
from mcbrl_ppl._report.plots import _panels, label_axis, literal
from mcbrl_solver.base.arrays import Floats

_NOTE_WIDTH = 70  # characters


def estimate_map(rules: EstimateRules) -> Figure:
    """The action over the one or two inputs that matter most."""
    chooser = rules.__chooser__()
    chart, amounts = map_of(chooser), chooser.actions.amounts
    used = np.unique(chart.action[chart.action >= 0])
    used = used[np.argsort(amounts[used])] if len(amounts) else used
    place = np.full(len(chooser.problem.spec.actions) + 1, -1)
    place[used] = np.arange(len(used))
    cells = np.ma.masked_less(place[chart.action], 0)
    texts = value_texts(chooser.problem.spec.actions)
    actions = [texts[at] for at in used]
    title = literal(RuleVocabulary.of(chooser.problem).action)
    figure, (axes,) = _panels()
    if len(chart.axes) == 2:
        up, across = chart.axes
        picture = axes.pcolormesh(
            _places(across, axes.xaxis), _places(up, axes.yaxis), cells, shading="nearest",
            cmap=colormaps["viridis"].resampled(len(used)), vmin=-0.5, vmax=len(used) - 0.5,
            rasterized=True,
        )  # fmt: skip
        axes.set(**{"yscale": "log"} if up.is_logarithmic else {})
        label_axis(figure.colorbar(picture, ax=axes, label=title).ax.yaxis, actions, 11)
    else:
        if chart.axes:
            style = "-" if chart.axes[0].input.is_estimate else "o-"
            places = _places(chart.axes[0], axes.xaxis)
            axes.plot(places, cells, style, markersize=4, drawstyle="steps-mid")
        else:
            axes.plot([0], [0], "o", markersize=4)
            label_axis(axes.xaxis, ["always"], 1)
        label_axis(axes.yaxis, actions, 11)
        axes.set(ylabel=title, ylim=(-0.5, len(used) - 0.5))
    if chart.axes and chart.axes[-1].is_logarithmic:
        axes.set(xscale="log")
    held = [
        f"{own.name} = {'none' if math.isnan(value) else input_value_text(own, value)}"
        for own, value in chart.held.items()
    ]
    if held:
        lines = textwrap.wrap("Where " + ", ".join(held), _NOTE_WIDTH)
        figure.suptitle("\n".join(map(literal, lines)), fontsize="medium")
    return figure


def _places(own: MapAxis, axis: Any) -> Floats:
    """Label the axis, and say where its points lie. Listed values are spaced evenly."""
    axis.set_label_text(literal(own.input.name))
    if own.input.is_estimate:
        return own.points
    label_axis(axis, [input_value_text(own.input, value) for value in own.points], 11)
    return np.arange(1.0 * len(own.points))
