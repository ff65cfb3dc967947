"""Fan charts: a panel for each quantity of one forecast, or of several side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mcbrl_ppl._analysis.forecasts.result import Forecast, laws_of
from mcbrl_ppl._analysis.forecasts.table import ENDED, Series, series_of
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._report.plots import _panels, literal, small_panel
from mcbrl_ppl._support.errors import MCBRLError, expect
from mcbrl_ppl._support.escaping import shortened

_MOST_FORECASTS, _MOST_VALUES = 6, 7
_DASHES = "-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 4))


def fan_charts(forecasts: Mapping[Any, Forecast]) -> Figure:
    for name, forecast in forecasts.items():
        expect(f"The forecast {name!r}", forecast, Forecast, "the result of plan.forecast")
    if not 1 <= len(forecasts) <= _MOST_FORECASTS:
        raise MCBRLError(
            f"A chart can compare 1 to {_MOST_FORECASTS} forecasts, not {len(forecasts):,}."
        )
    titles = [literal(shortened(label_text(name))) for name in forecasts]
    found = [series_of(laws_of(forecast)) for forecast in forecasts.values()]
    colours = colormaps["tab10"](range(len(found)))
    by_name = {
        name: [[own for own in each if own.name == name] for each in found]
        for name in dict.fromkeys(own.name for each in found for own in each)
    }
    # What is no number has a panel of stacked bars for each forecast.
    stacked = [
        name
        for name, shown in by_name.items()
        if name != ENDED and any(own.value is not None for each in shown for own in each)
    ]
    count = len(by_name) + len(stacked) * (len(found) - 1)
    figure, panels = _panels(count, 2 if count in (2, 4) else 3)
    free = iter(panels)
    for name, shown in by_name.items():
        heading = literal(shortened(name))
        if name in stacked:
            fills = _fills(shown)
            for each, title in zip(shown, titles, strict=True):
                _bars(_titled(next(free), heading + f": {title}" * (len(found) > 1)), each, fills)
            continue
        axes = _titled(next(free), heading)
        for each, colour, dashes in zip(shown, colours, _DASHES, strict=False):
            for own in each:
                _fan(axes, own, colour, dashes, is_alone=len(found) == 1)
        if name == ENDED:
            axes.yaxis.set_major_formatter(PercentFormatter(1))
    if len(found) > 1:
        lines = [Line2D([], [], color=c, ls=ls) for c, ls in zip(colours, _DASHES, strict=False)]
        figure.legend(lines, titles, loc="outside upper center", ncols=3, frameon=False)
    bands = "the middle 50% and 90% of runs" if len(found) == 1 else "the middle 90% of runs"
    figure.supxlabel(f"Lines are means, and bands hold {bands}.", fontsize="small")
    return figure


def quantity_chart(series: list[Series]) -> Figure:
    """One quantity of one forecast, in a figure of its own."""
    figure, axes = small_panel()
    _titled(axes, literal(shortened((first := series[0]).name)))
    if first.value is not None and first.name != ENDED:
        _bars(axes, series, _fills([series]))
        axes.get_legend().set(loc="center left", bbox_to_anchor=(1, 0.5))  # off the bars
    else:
        _fan(axes, first, "C0", "-", is_alone=True)
    if first.name == ENDED:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _titled(axes: Any, title: str) -> Any:
    axes.set_title(title, loc="left", fontsize="medium")
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return axes


def _fan(axes: Any, series: Series, colour: Any, dashes: Any, is_alone: bool) -> None:
    step = np.arange(len(series.mean))
    if series.quantiles is not None:
        for inner in range(1 + is_alone):
            low, high = series.quantiles[[inner, -1 - inner]]
            axes.fill_between(step, low, high, color=colour, alpha=0.16, linewidth=0)
    axes.plot(step, series.mean, color=colour, linestyle=dashes, marker="o" * (len(step) < 3))


def _fills(shown: list[list[Series]]) -> dict[str | None, Any]:
    """A colour for each of the likeliest values, which all the forecasts share."""
    mass: dict[str | None, float] = {}
    for own in (own for each in shown for own in each if np.nansum(own.mean) > 0):
        mass[own.value] = mass.get(own.value, 0.0) + float(np.nansum(own.mean))
    likeliest = sorted(mass, key=lambda value: -mass[value])[:_MOST_VALUES]
    kept = [value for value in mass if value in likeliest]
    return dict(zip(kept, colormaps["Set2"](range(len(kept))), strict=True))


def _bars(axes: Any, values: list[Series], fills: dict[str | None, Any]) -> None:
    """The share of runs with each value. What is left blank above has ended."""
    layers: list[tuple[str, Any, Any]] = [
        (literal(shortened(str(own.value))), own.mean, fills[own.value])
        for own in values
        if own.value in fills
    ]
    if np.nansum(others := sum(own.mean for own in values if own.value not in fills)):
        layers.append(("others", others, "0.75"))
    bottom: Any = 0.0
    patches = []
    for _, share, fill in layers:
        top, edges = bottom + np.nan_to_num(share), np.arange(len(share) + 1) - 0.5
        patches.append(axes.stairs(top, edges, baseline=bottom, fill=True, color=fill))
        bottom = top
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylim(0, 1)
    names = [name for name, _, _ in layers]
    axes.legend(patches, names, fontsize="small", loc="lower left", edgecolor="none")
