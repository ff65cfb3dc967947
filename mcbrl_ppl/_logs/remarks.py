"""Rows that are no part of the records, such as a total or a row of units of measure."""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._logs.roles import LIKELY_TIMES, Roles
from mcbrl_ppl._logs.table import LogTable, filled_down

_TIMES = "year", "date", "step", *LIKELY_TIMES


def without_remarks(table: LogTable, roles: Roles) -> LogTable:
    """A row that records nothing is still a period if it has a time.

    Where no column tells the time, only such rows above the first record are dropped.
    """
    times = [at for role, at in roles.of.items() if role in _TIMES]
    names = {*roles.units, *(at for role, at in roles.of.items() if role == "episode")}
    recording = roles.taken - names - {*times}
    is_remark = ~np.any([table.columns[at].each(bool, bool) for at in recording], axis=0)
    if not is_remark.any() or is_remark.all():
        return table
    has_time = (table.columns[at].each(_has_digit, bool) for at in sorted(times))
    if (is_dated := next((own for own in has_time if own.mean() >= 0.5), None)) is not None:
        is_remark &= ~is_dated
    else:
        is_remark &= (~is_remark).cumsum() == 0
    # A unit's name may have a row of its own, above that unit's records.
    columns = list(table.columns)
    for at in set(range(len(columns))) - recording - {*times}:
        is_given = columns[at].each(bool, bool) | ~np.roll(is_remark, 1)
        columns[at] = columns[at]._replace(code=filled_down(columns[at].code, is_given))
    return table._replace(columns=columns).take(~is_remark)


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))
