"""The order of a log's rows, and where one series of them ends and the next begins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._logs.clock import Clock, ranks_of
from mcbrl_ppl._logs.roles import Roles
from mcbrl_ppl._logs.spacing import Spacing, spacing_of
from mcbrl_ppl._logs.table import LogTable, filled_down
from mcbrl_ppl._logs.units import Groups
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Bools, Ints


class Order(NamedTuple):
    """The rows in time order. A position is a place in `rows`."""

    rows: Ints  # unit by unit, and episode by episode
    is_first: Bools  # [position], of a named episode, or after a count has begun again
    spacing: Spacing
    columns: list[int]
    text: str
    warnings: list[str]


class Arranged(NamedTuple):
    """A table's records in order. That is half of a reading's work, and needs no world."""

    table: LogTable
    roles: Roles
    groups: Groups
    order: Order


def order_of(
    table: LogTable,
    roles: Roles,
    groups: Groups,
    day_first: bool | None,
    period: float | str | None,
) -> Order:
    clock = Clock(table, roles, groups.episode, day_first)
    dates, time = clock.dates, clock.ranks()
    steps = None if clock.steps is None else clock.steps.values
    if period is not None and not clock.used:
        raise MCBRLError(
            f"{table.name}: period was given, but no column tells the time. Name one with "
            "columns={'time': …}."
        )

    rows = clock.in_file
    moves = np.diff(time[rows])[np.diff(groups.episode[rows]) == 0]
    is_reversed = (moves < 0).sum() > (moves > 0).sum() and not _restarts(
        time, rows, groups.episode
    )
    place = np.arange(len(rows))[:: -1 if is_reversed else 1]
    series = _series(clock, groups.episode, time, np.lexsort((place, groups.episode)))
    # Episodes come in the order in which they end, so that the last is the one that goes on.
    when = ranks_of([*dates, place])
    ends = np.zeros(series.max() + 1, np.int64)
    np.maximum.at(ends, series, when)
    rows = np.lexsort((place, time, ends[series], groups.unit))
    is_first = np.append(True, np.diff(series[rows]) != 0)
    if steps is not None and dates and "episode" not in roles.of:
        is_first[1:] |= (np.diff(steps[rows]) < 0) & (steps[rows][1:] == steps.min())
    warnings = [*groups.warnings, *clock.warnings]

    is_sorted = bool((np.diff(rows)[~is_first[1:]] > 0).all())
    by = " and ".join(table.columns[at].name for at in clock.used)
    text = (
        f"{'in order of' if is_sorted else 'sorted by'} {by}" if by else "in the order of the rows"
    )
    spacing = Spacing(np.zeros(len(rows), np.int64), np.zeros(len(rows), bool))
    if clock.used:
        spacing = spacing_of(clock, rows, is_first, period)
    return Order(rows, is_first, spacing, clock.used, text + clock.remark, warnings)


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
    if (begins := is_new & (moves <= 0) & ~is_top).any():
        pairs = episode[is_new] * (own.max() + 1) + own[is_new]
        _, first, counts = np.unique(pairs, return_index=True, return_counts=True)
        begins &= np.isin(episode, episode[is_new][first[counts > 1]])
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
