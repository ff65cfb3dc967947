"""A forecast as rows of numbers, and as a short table of text."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._analysis.forecasts.laws import Laws
from mcbrl_ppl._analysis.forecasts.quantities import Amount, Labelled, lowest_reaching
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._support.errors import counted
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.rounding import decimals, figure, fixed, percent
from mcbrl_solver.base.arrays import Floats

ENDED = "has ended"
LEVELS = {"5%": 0.05, "25%": 0.25, "50%": 0.5, "75%": 0.75, "95%": 0.95}
_SHOWN_STEPS, _SHOWN_LABELS = 5, 6


class Series(NamedTuple):
    """One quantity over the steps or, for one that is no number, the share of one of its values."""

    name: str
    value: str | None
    mean: Floats  # [step]
    quantiles: Floats | None = None  # [level, step]


def series_of(laws: Laws, has_quantiles: bool = True) -> list[Series]:
    """The values that are no numbers share what the runs that have ended leave.

    What belongs to a step, and not to a state, is NaN at the horizon.
    """
    found, levels = [], np.array(list(LEVELS.values()))
    at_horizon = np.where(np.arange(laws.steps + 1) == laws.outset.steps_left, np.nan, 0.0)
    for name, quantity in laws.quantities.items():
        blank = 0.0 if isinstance(quantity, Labelled) and quantity.of == "state" else at_horizon
        if isinstance(quantity, Labelled) and not quantity.is_number:
            shares = zip(quantity.labels, laws.shares(quantity, True).T, strict=True)
            found += [Series(name, label_text(label), own + blank) for label, own in shares]
        else:
            quantiles = laws.quantiles(name, levels, False) + blank if has_quantiles else None
            found.append(Series(name, None, laws.means(name, False) + blank, quantiles))
    if laws.outset.problem.tables.can_end:
        found.append(Series(ENDED, "True", laws.best.states[:, 1].sum(axis=1)))
    return found


def standard_errors(estimates: Any) -> Any:
    """Of a figure from all runs, given `estimates[part, ...]` from equal parts of them."""
    values = np.ma.masked_invalid(np.asarray(estimates, float))
    errors = (values.std(axis=0, ddof=1) / np.ma.sqrt(values.count(axis=0)))[()]
    return np.ma.filled(errors, np.nan)[()]


def mean_errors(laws: Laws) -> Floats:
    """[series, step]"""
    if laws.exact:
        return np.zeros((len(series_of(laws, False)), laws.steps + 1))
    return standard_errors([[own.mean for own in series_of(part, False)] for part in laws.parts])


def forecast_columns(laws: Laws) -> dict[str, list[Any]]:
    """A row for each step of each series."""
    found, count = series_of(laws), laws.steps + 1
    blank = np.full((len(LEVELS), count), np.nan)
    quantiles = np.hstack([blank if own.quantiles is None else own.quantiles for own in found])
    return {
        "name": [own.name for own in found for _ in range(count)],
        "value": [own.value for own in found for _ in range(count)],
        "step": list(range(count)) * len(found),
        "mean": np.concatenate([own.mean for own in found]).tolist(),
        "standard_error": mean_errors(laws).ravel().tolist(),
        **dict(zip(LEVELS, quantiles.tolist(), strict=True)),
    }


def run_totals(laws: Laws, amount: Amount) -> Floats:
    """[run], over the forecast's steps."""
    amounts = np.array([*laws.by_step(laws.sampled.amounts, amount)])
    return amount.discount ** np.arange(laws.steps) @ amounts[:-1]


def total_quantiles(laws: Laws, amount: Amount, levels: Floats) -> Floats:
    totals = np.sort(run_totals(laws, amount))
    return lowest_reaching(totals, np.ones(len(totals)), levels)


def expected_totals(laws: Laws, amount: Amount) -> Floats:
    """[step], of the steps before it."""
    means = np.array([*laws.by_step(laws.best.means, amount)])[:-1]
    return np.append(0.0, np.cumsum(amount.discount ** np.arange(laws.steps) * means))


def forecast_text(laws: Laws) -> str:
    outset = laws.outset
    worlds = counted(int(outset.mass.any(axis=0).sum()), "world")
    how = "exact" if laws.exact else f"from {counted(laws.runs, 'run')}, ± two standard errors"
    lines = [f"Forecast for {counted(laws.steps, 'step')} in {worlds}: {how}"]
    lines += _aligned(_step_rows(laws))
    lines += ["", f"Totals over {'this step' if laws.steps == 1 else 'these steps'}"]
    lines += _aligned(_total_rows(laws))
    if laws.steps == outset.steps_left and outset.problem.tables.can_end:
        ended = float(laws.best.states[-1, 1].sum())
        lines += ["", f"{percent(ended)} of runs end, and {percent(1 - ended)} reach the horizon."]
    return "\n".join(lines)


def _step_rows(laws: Laws) -> list[list[str]]:
    steps = np.unique(np.linspace(0, laws.steps, _SHOWN_STEPS + 1).round().astype(int))
    rows, found = [["step", *map(str, steps)]], series_of(laws)
    shown = _likeliest(found)
    for own, errors in zip(found, 2 * mean_errors(laws)[:, steps], strict=True):
        name, cells = printable(own.name), list(zip(own.mean[steps], errors, strict=True))
        if own.quantiles is not None:
            places = decimals(own.mean[steps], 3)
            rows.append([name, *(_mean_text(*cell, places) for cell in cells)])
            low, high = own.quantiles[[0, -1]][:, steps]
            if (low < high).any():
                rows.append(["  5% to 95%", *map(_span, low, high)])
        elif own.name == ENDED:
            rows.append([name, *(_share_text(*cell) for cell in cells)])
        elif own.value in shown[own.name]:
            rows.append([f"{name}={printable(own.value)}", *(_share_text(*cell) for cell in cells)])
    return rows


def _likeliest(found: list[Series]) -> dict[str, list[str]]:
    """For each quantity that is no number, the few values that reach the highest shares."""
    shown: dict[str, list[str]] = {own.name: [] for own in found}
    for own in sorted(found, key=lambda own: -np.nansum(own.mean)):
        if own.value is not None and np.nansum(own.mean) and len(shown[own.name]) < _SHOWN_LABELS:
            shown[own.name].append(own.value)
    return shown


def _total_rows(laws: Laws) -> list[list[str]]:
    rows = [["", "mean", f"5% to 95% of {counted(laws.runs, 'run')}"]]
    for name, amount in laws.quantities.items():
        if isinstance(amount, Amount):
            mean, error = expected_totals(laws, amount)[-1], 0.0
            if not laws.exact:
                error = 2 * standard_errors([expected_totals(p, amount)[-1] for p in laws.parts])
            places = decimals([mean], 4)
            span = _span(*total_quantiles(laws, amount, np.array([0.05, 0.95])))
            title = printable(name) + ", discounted" * (amount.discount < 1)
            rows.append([title, _mean_text(mean, error, places), span])
    return rows


def _mean_text(mean: float, error: float, places: int) -> str:
    return "" if np.isnan(mean) else fixed(mean, places) + _margin(error, places)


def _share_text(share: float, error: float) -> str:
    if np.isnan(share):
        return ""
    text = percent(share)
    return text + _margin(100 * error, len(text.partition(".")[2][:-1]))


def _span(low: float, high: float) -> str:
    if np.isnan(low):
        return ""
    return figure(low, 3) if low == high else f"{figure(low, 3)} to {figure(high, 3)}"


def _margin(error: float, places: int) -> str:
    return f" ± {fixed(error, places)}" if np.isfinite(error) and round(error, places) else ""


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
