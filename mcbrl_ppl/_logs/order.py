"""The order of a log's rows, and where one series of them ends and the next begins."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._logs.clock import Clock
from mcbrl_ppl._logs.roles import Roles
from mcbrl_ppl._logs.table import Table, filled_down
from mcbrl_ppl._logs.times import is_whole_number
from mcbrl_ppl._logs.units import Groups
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Bools, Floats, Ints, group_numbers

_LONG_GAP = 1.8  # times the usual one; months and years differ by less
_DAY = 86_400


class Order(NamedTuple):
    rows: Ints  # unit by unit, and episode by episode
    is_first: Bools  # [position], of a named episode, or after a count has begun again
    follows_gap: Bools  # [position], whether time has moved on by much more than usual
    period: Floats | None  # [position], if years, weeks or steps are counted, so that a gap is one
    columns: list[int]
    text: str
    warnings: list[str]


def order_of(table: Table, roles: Roles, groups: Groups, day_first: bool | None) -> Order:
    clock = Clock(table, roles, groups.episode, day_first)
    dates, steps = clock.dates, clock.steps
    keys = dates + ([] if steps is None else [steps])
    time = _ranks(keys) if keys else np.zeros(len(table.lines), np.int64)

    rows = clock.in_file
    moves = np.diff(time[rows])[np.diff(groups.episode[rows]) == 0]
    is_reversed = (moves < 0).sum() > (moves > 0).sum() and not _restarts(
        time, rows, groups.episode
    )
    place = np.arange(len(rows))[:: -1 if is_reversed else 1]
    series = _series(clock, groups.episode, time, np.lexsort((place, groups.episode)))
    # Episodes come in the order in which they end, so that the last is the one that goes on.
    when = _ranks([*dates, place])
    ends = np.zeros(series.max() + 1, np.int64)
    np.maximum.at(ends, series, when)
    rows = np.lexsort((place, time, ends[series], groups.unit))
    is_first = np.append(True, np.diff(series[rows]) != 0)
    if steps is not None and dates and "episode" not in roles.of:
        is_first[1:] |= (np.diff(steps[rows]) < 0) & (steps[rows][1:] == steps.min())
    warnings = [*groups.warnings, *clock.warnings]
    shares_time = (np.diff(time[rows]) == 0) & ~is_first[1:]
    if keys and not groups.unit_columns and 8 * shares_time.sum() >= len(rows):
        warnings += _unnamed_units(table, roles, group_numbers(groups.episode, time))

    is_sorted = bool((np.diff(rows)[~is_first[1:]] > 0).all())
    by = " and ".join(table.columns[at].name for at in clock.used)
    text = (
        f"{'in order of' if is_sorted else 'sorted by'} {by}" if by else "in the order of the rows"
    )
    axis = _on_one_axis(keys or [np.zeros(len(rows))])[rows]
    is_counted = len(keys) == 1 and is_whole_number(table.columns[clock.used[0]].text(rows[0]))
    is_counted &= not any(roles.of.get(own) in clock.used for own in ("date", "time"))
    gaps, period = _gaps(axis, is_first, is_counted), axis if is_counted else None
    return Order(rows, is_first, gaps, period, clock.used, text + clock.remark, warnings)


def _ranks(keys: Sequence[Floats | Ints]) -> Ints:
    rows = np.lexsort(keys[::-1])
    is_new = np.any([np.diff(key[rows]) != 0 for key in keys], axis=0)
    ranks = np.empty(len(rows), np.int64)
    ranks[rows] = np.append(0, is_new.cumsum())
    return ranks


def _restarts(time: Ints, rows: Ints, episode: Ints) -> bool:
    """Whether each fall is to the first time of all, as when many short episodes are counted."""
    falls = (np.diff(time[rows]) < 0) & (np.diff(episode[rows]) == 0)
    return bool(time[rows[0]] == 0 and (time[rows][1:][falls] == 0).all())


def _series(clock: Clock, episode: Ints, time: Ints, rows: Ints) -> Ints:
    """[row], a number for each episode, and another each time that its count begins again."""
    episode, own = episode[rows], time[rows]
    is_top, moves = np.append(True, np.diff(episode) != 0), np.diff(own, prepend=0)
    # Neighbours may share a date, and a start its first step's number. A time that comes back
    # later shows another series.
    is_counted = clock.steps is not None and not clock.dates
    is_new = is_top | (moves != 0) | (is_counted & np.roll(clock.acts[rows], 1))
    pairs = episode[is_new] * (own.max() + 1) + own[is_new]
    _, first, counts = np.unique(pairs, return_index=True, return_counts=True)
    repeats = np.isin(episode, episode[is_new][first[counts > 1]])
    begins = repeats & is_new & (moves <= 0) & ~is_top
    opens = (own == filled_down(own, is_top)) | (is_counted & (own == 0))
    for at in np.flatnonzero(begins & ~opens)[:1]:
        name = clock.table.columns[clock.used[-1]].name
        raise MCBRLError(
            f"{clock.table.place(rows[at])}: several rows have the same {name}, so their order is "
            "not known. If they are of several units, name that column with columns={'unit': …}. "
            f"To keep the rows' own order, give columns={{{name!r}: None}}."
        )
    series = np.empty(len(rows), np.int64)
    series[rows] = (is_top | begins).cumsum() - 1
    return series


def _on_one_axis(keys: list[Floats]) -> Floats:
    """A year and its months, say, as one count."""
    if len(keys) == 1:
        return keys[0]
    coarse, fine = _ranks(keys[:-1]), _ranks(keys[-1:])
    return (coarse * (fine.max() + 1) + fine).astype(float)


def _gaps(times: Floats, is_first: Bools, is_counted: bool) -> Bools:
    gaps = np.where(is_first, 0, np.diff(times, prepend=0))
    if not (gaps > 0).any():
        return gaps > 0
    usual = np.quantile(gaps[gaps > 0], 0.5, method="lower")
    usual = 1 if is_counted and (gaps > 0).sum() == 1 else usual
    return gaps > (3.5 if usual == _DAY else _LONG_GAP) * usual  # a weekend is no gap


def _unnamed_units(table: Table, roles: Roles, moment: Ints) -> list[str]:
    """Rows that share a time, and differ in one unused column, are likely of several units."""
    for at, column in enumerate(table.columns):
        is_name = at not in roles.taken and 2 * len(column.texts) <= len(moment) + 1
        if (
            is_name
            and all(column.texts)
            and group_numbers(moment, column.code).max() == len(moment) - 1
        ):
            return [
                f"{table.name}: rows with the same time were read as steps of one unit. If "
                f"{column.name!r} names several, give columns={{'unit': {column.name!r}}}."
            ]
    return []
