"""Lengths of time in seconds, and one moment from columns such as a year, a month and a day."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats

DAY = 86_400.0
YEAR = 365.25 * DAY
SECONDS = {
    "second": 1.0, "minute": 60.0, "hour": 3600.0, "day": DAY, "week": 7 * DAY,
    "month": YEAR / 12, "quarter": YEAR / 4, "year": YEAR,
}  # fmt: skip
SATURDAY, SUNDAY = 0, 1  # days since 1 January 2000, modulo 7
_MONDAY = 2
_SERIAL_ORIGIN = 36_526  # 1 January 2000, as spreadsheets number days
_ORIGIN = np.datetime64("2000-01")


class Times(NamedTuple):
    """Numbers that rise with time. Those of a calendar are seconds since the year 2000 began."""

    values: Floats
    is_calendar: bool = False


def first_of_month(year: Floats, month: Floats) -> Floats:
    """The moment at which each month begins. January is 1."""
    months = _ORIGIN + (12 * (year - 2000) + month - 1).astype(np.int64)
    return (months.astype("M8[D]") - _ORIGIN) / np.timedelta64(1, "s")


def from_serial_days(times: Times) -> Times:
    """A spreadsheet may save dates as days since 1900. Any other times stay as they are."""
    values = times.values
    if times.is_calendar or values.min() < 10_000 or values.max() > 80_000:
        return times
    return Times((values - _SERIAL_ORIGIN) * DAY, True)


def moments_of(parts: Mapping[str, Times]) -> Times:
    """One time from several columns, by their roles, of which the first is the coarsest."""
    (name, first), *finer = parts.items()
    if not finer:
        return first
    if not all(own.is_calendar or role not in ("time", "date") for role, own in parts.items()):
        return _by_rank(parts)
    if name != "year" and first.is_calendar and parts.keys() <= {name, "time", "hour"}:
        seconds = first.values
    else:
        seconds = _days_of(parts)
    for role in parts.keys() & {"time", "hour"} - {name}:
        values, is_calendar = parts[role]
        if is_calendar:
            return Times(seconds // DAY * DAY + values % DAY, True)
        seconds = seconds + values * SECONDS["hour"] * ("time" not in parts)
    return Times(seconds, True)


def _days_of(parts: Mapping[str, Times]) -> Floats:
    """The finest column that places a row in its year decides."""
    size = len(next(iter(parts.values())).values)
    year = parts["year"].values if "year" in parts else np.full(size, 2001.0)
    january = first_of_month(year, np.ones(size))
    days = (parts["day"].values - 1) * DAY if "day" in parts else 0.0
    for role in ("date", "day", "week", "month"):
        if role in parts and parts[role].is_calendar:  # such as "Mar", or "30 March"
            moment = _ORIGIN + parts[role].values.astype("m8[s]")
            month = moment.astype("M8[M]")
            within = (moment - month) / np.timedelta64(1, "s")
            own = first_of_month(year, month.astype(np.int64) % 12 + 1.0) + within
            return own + (days if role in ("week", "month") else 0)
    if "week" in parts and not {"month", "day"} <= parts.keys():
        fourth = january / DAY + 3  # which lies in the first week, as ISO 8601 counts
        return (fourth - (fourth - _MONDAY) % 7 + 7 * (parts["week"].values - 1)) * DAY + days
    if "month" in parts:
        return first_of_month(year, parts["month"].values) + days
    if "quarter" in parts:
        return first_of_month(year, 3 * parts["quarter"].values - 2) + days
    for role in () if "day" in parts else sorted(parts.keys() & {"season", "period"}):
        values = parts[role].values
        return january + YEAR * (values - values.min()) / (np.ptp(values) + 1)
    return january + days


def _by_rank(parts: Mapping[str, Times]) -> Times:
    """Where a column has no known unit, each of its values that occurs is one step."""
    count = np.zeros(1)
    for values, _ in parts.values():
        kinds, rank = np.unique(values, return_inverse=True)
        count = count * len(kinds) + rank
    return Times(count)
