"""Fan charts: a panel for each quantity of one forecast, or of several side by side."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mcbrl_ppl._analysis.forecasts.result import Forecast, laws_of
from mcbrl_ppl._analysis.forecasts.table import ENDED, Series, series_of
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._report.plots import _panels, literal
from mcbrl_ppl._support.errors import MCBRLError, expect
from mcbrl_ppl._support.escaping import shortened

_MOST_FORECASTS, _MOST_VALUES = 6, 8
_DASHES = "-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 4))


def fan_charts(forecasts: Mapping[Any, Forecast]) -> Figure:
    for name, forecast in forecasts.items():
        expect(f"The forecast {name!r}", forecast, Forecast, "the result of plan.forecast")
    if not 1 <= len(forecasts) <= _MOST_FORECASTS:
        raise MCBRLError(
            f"A chart can compare 1 to {_MOST_FORECASTS} forecasts, not {len(forecasts):,}."
        )
    found = [series_of(laws_of(forecast)) for forecast in forecasts.values()]
    names = list(dict.fromkeys(own.name for each in found for own in each))
    figure, panels = _panels(len(names), 2 if len(names) in (2, 4) else 3)
    colours = colormaps["tab10"](range(len(found)))
    for name, axes in zip(names, panels, strict=False):
        shown = [[own for own in each if own.name == name] for each in found]
        if name == ENDED or all(own.value is None for each in shown for own in each):
            for each, colour, dashes in zip(shown, colours, _DASHES, strict=False):
                for own in each:
                    _fan(axes, own, colour, dashes, is_alone=len(found) == 1)
        else:
            _shares(axes, shown)
        if any(own.value is not None for each in shown for own in each):
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            axes.set_ylim(bottom=0)
        axes.set_title(literal(shortened(name)), loc="left", fontsize="medium")
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if len(found) > 1:
        lines = [Line2D([], [], color=c, ls=ls) for c, ls in zip(colours, _DASHES, strict=False)]
        titles = [literal(shortened(label_text(name))) for name in forecasts]
        figure.legend(lines, titles, loc="outside upper center", ncols=3, frameon=False)
    bands = "the middle 50% and 90% of runs" if len(found) == 1 else "the middle 90% of runs"
    figure.supxlabel(f"Lines are means, and bands hold {bands}.", fontsize="small")
    return figure


def _fan(axes: Any, series: Series, colour: Any, dashes: Any, is_alone: bool) -> None:
    step = np.arange(len(series.mean))
    if series.quantiles is not None:
        for inner in range(1 + is_alone):
            low, high = series.quantiles[[inner, -1 - inner]]
            axes.fill_between(step, low, high, color=colour, alpha=0.16, linewidth=0)
    axes.plot(step, series.mean, color=colour, linestyle=dashes, marker="o" * (len(step) < 3))


def _shares(axes: Any, shown: list[list[Series]]) -> None:
    """A colour for each of the likeliest values, and the forecast's own dashes."""
    peaks: dict[str | None, float] = {}
    for own in (own for each in shown for own in each if np.nanmax(own.mean) > 0):
        peaks[own.value] = max(peaks.get(own.value, 0.0), np.nanmax(own.mean))
    likeliest = sorted(peaks, key=lambda value: -peaks[value])[:_MOST_VALUES]
    colours = dict(zip((v for v in peaks if v in likeliest), cycle(colormaps["Dark2"].colors)))  # type: ignore[attr-defined]
    for each, dashes in zip(shown, _DASHES, strict=False):
        for own in each:
            if own.value in colours:
                axes.plot(own.mean, color=colours[own.value], linestyle=dashes)
    lines = [Line2D([], [], color=colour) for colour in colours.values()]
    titles = [literal(shortened(str(value))) for value in colours]
    axes.legend(lines, titles, fontsize="small", framealpha=0.6, edgecolor="none")
