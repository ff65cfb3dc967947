"""How much time one step takes, and so how many steps lie between two rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._logs.calendar import DAY, SATURDAY, SECONDS, SUNDAY, YEAR, Times, moments_of
from mcbrl_ppl._logs.clock import Clock
from mcbrl_ppl._logs.roles import key_of
from mcbrl_ppl._logs.table import filled_down
from mcbrl_ppl._logs.times import TIMESTAMP
from mcbrl_ppl._support.errors import MCBRLError, counted
from mcbrl_solver.base.arrays import Bools, Floats, Ints

_COUNTS = "year", "season", "quarter", "month", "week", "visit", "step"  # each of which is a step
_MONTHS = np.array([1, 2, 3, 4, 6, 12]) * SECONDS["month"]
_ROUND_LENGTHS = 60, 300, 600, 900, 1800, 3600, DAY, 7 * DAY
_JITTER = 0.25  # of a step: how far a row may lie from its place on a regular grid
_MOST_STEPS = 10**9  # so that a gap's length fits an integer


class Spacing(NamedTuple):
    """What the times of neighbouring rows say."""

    skipped: Ints  # [position], the periods without a row before this one
    is_tied: Bools  # [position], whether it has the same time as the row above
    step: str = ""  # its length in words, unless that is plain from the column
    is_clear: bool = True  # whether the times leave little doubt that a long gap is several steps
    is_even: bool = True  # whether the rows lie near a grid of whole steps
    is_within_days: bool = False  # whether a step is shorter than a day, as between events
    is_guess: bool = False  # whether the column's own unit is another likely length of a step
    numbers: Floats | None = None  # [position], if the column numbers the steps


def spacing_of(clock: Clock, rows: Ints, is_first: Bools, period: float | str | None) -> Spacing:
    """`rows` are in order, `is_first` marks each series, and `period` is as for `read_log`."""
    role, (values, is_calendar) = _axis(clock, period)
    values = values[rows]
    is_whole = not is_calendar and bool((values % 1 == 0).all()) and values.max() < TIMESTAMP
    if is_whole and values.min() >= 1800 and values.max() < 2100 and role in ("date", "time"):
        role = "year"
    is_count = role in _COUNTS and not is_calendar and values.max() < TIMESTAMP
    gaps = _gaps(values, is_first)
    is_tied = (values == np.roll(values, 1)) & ~is_first & ~clock.is_undated[rows]
    is_count |= is_whole and bool((gaps == 1).any()) and len(clock.parts) <= 1 and not is_tied.any()
    numbers = values if is_count and is_whole else None
    found = Spacing(np.zeros(len(rows), np.int64), is_tied, numbers=numbers)
    if not gaps.any():
        return found
    if period is not None:
        step = _given_step(clock, role, is_calendar, period)
    elif is_count and is_whole:
        step = 1.0
    else:
        step = _usual_step(gaps[gaps > 0], is_calendar)
        step = 1.0 if is_count and step > 1 - _JITTER else step
    if is_calendar and step == DAY:
        gaps = _gaps(_without_closed_days(values), is_first)
    ratios = gaps[gaps > 0] / step
    # A row with no time of its own took that of the row above, and so fills a period.
    place = np.arange(len(rows))
    undated = np.roll(place - filled_down(place, ~clock.is_undated[rows] | is_first), 1)
    skipped = (np.rint((gaps / step).clip(max=_MOST_STEPS)).astype(np.int64) - 1 - undated).clip(0)
    found = found._replace(skipped=skipped, step=_in_words(step, role, is_calendar))
    if period is not None or (is_count and is_whole):
        return found._replace(numbers=found.numbers if step == 1 else None)
    has_ties = 8 * is_tied.sum() >= len(rows)
    return found._replace(
        is_clear=is_count or _is_clear(ratios, step if is_calendar else None, bool(has_ties)),
        is_even=_is_even(ratios, 1),
        is_within_days=step < (1 - _JITTER) * DAY if is_calendar else values.max() >= TIMESTAMP,
        is_guess=is_whole and step != 1 and role != "date" and len(clock.parts) == 1,
    )


def _axis(clock: Clock, period: float | str | None) -> tuple[str, Times]:
    """A count of steps says more than dates do."""
    if clock.steps is not None and not (isinstance(period, str) and clock.parts):
        name = key_of(clock.table.columns[clock.used[-1]].name)
        return "time" if name == "t" else "step", clock.steps
    role = next(iter(clock.parts)) if len(clock.parts) == 1 else "date"
    name = key_of(clock.table.columns[clock.used[0]].name).removesuffix("s")
    if len(clock.parts) == 1 and name in SECONDS:  # whatever role the user gave it
        role = name
    return role, moments_of(clock.parts)


def _gaps(values: Floats, is_first: Bools) -> Floats:
    return np.where(is_first, 0, np.diff(values, prepend=values[0])).clip(0)


def _given_step(clock: Clock, role: str, is_calendar: bool, period: float | str) -> float:
    if not isinstance(period, str):
        return period * DAY if is_calendar else period
    if is_calendar or role in SECONDS:
        return SECONDS[period] / (1 if is_calendar else SECONDS[role])
    name = clock.table.columns[clock.used[-1]].name
    raise MCBRLError(
        f"{clock.table.name}: {name!r} holds plain numbers, so period cannot be {period!r}. Give "
        "the number by which that column rises in one step."
    )


def _usual_step(gaps: Floats, is_calendar: bool) -> float:
    """The shortest common gap if the others are multiples of it, and otherwise the median."""
    short = np.quantile(gaps, 0.1, method="lower")
    for own in (gaps[(gaps >= short) & (gaps < 1.5 * short)], gaps):
        step = float(np.quantile(own, 0.5, method="lower"))
        if is_calendar:
            step = _on_the_calendar(step, gaps)
        if _is_even(gaps / step):
            break
    return step


def _on_the_calendar(step: float, gaps: Floats) -> float:
    """Months and years differ in length, and days do when clocks change. A year is the longest."""
    if step < YEAR / 2 and len(gaps) > 1 and step % SECONDS["week"] == 0 and not any(gaps % step):
        return step
    lengths = np.array([DAY, SECONDS["week"], *_MONTHS])
    near = lengths[np.abs(step / lengths - 1) < 0.15]
    return YEAR if step > (1 - _JITTER) * YEAR else float(near[0]) if len(near) else step


def _is_even(ratios: Floats, share: float = 0.8) -> bool:
    return bool(np.mean(np.abs(ratios - np.rint(ratios).clip(1)) <= _JITTER) >= share)


def _is_clear(ratios: Floats, seconds: float | None, has_ties: bool) -> bool:
    """Rows that are events, such as customers, also leave long gaps, but on no grid."""
    if seconds == YEAR:
        return True
    if has_ties or not _is_even(ratios):
        return False
    singles = np.count_nonzero(np.rint(ratios) <= 1)
    if singles >= max(2, len(ratios) / 3) or (seconds or 0) >= 4 * SECONDS["week"]:
        return True
    is_exact = np.allclose(ratios, np.rint(ratios)) and ratios.max() <= 4
    return bool(is_exact and seconds in (None, *_ROUND_LENGTHS))


def _without_closed_days(seconds: Floats) -> Floats:
    """A weekend without rows is no gap, nor is another weekday that has none in three weeks."""
    days = (seconds // DAY).astype(np.int64)
    is_closed = np.bincount(days % 7, minlength=7) == 0
    if np.ptp(days) < 20 or is_closed.sum() > 2:
        is_closed = np.isin(np.arange(7), [SATURDAY, SUNDAY]) & is_closed[[SATURDAY, SUNDAY]].all()
    return seconds - DAY * (days // 7 * is_closed.sum() + is_closed.cumsum()[days % 7])


def _in_words(step: float, role: str, is_calendar: bool) -> str:
    if not is_calendar:
        return f"{step:.4g} {role}{'s' * (step != 1)}" if role in SECONDS else f"{step:.4g}"
    for name, length in reversed(SECONDS.items()):
        if name != "quarter" and step >= length and np.isclose(step / length, round(step / length)):
            return counted(round(step / length), name)
    return f"{step:.4g} seconds"
