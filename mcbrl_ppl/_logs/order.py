"""Which rows belong together, and in what order."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._logs.cells import BLANKS
from mcbrl_ppl._logs.roles import LIKELY_TIMES, Roles
from mcbrl_ppl._logs.table import Column, Table, filled_down
from mcbrl_ppl._logs.times import times_of
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Bools, Floats, Ints, first_members, group_numbers

_CALENDAR = ("year", *LIKELY_TIMES[:5], "date", *LIKELY_TIMES[5:])  # the coarsest first
_REGULAR = 0.75  # where this share of the gaps in time are equal, a longer one is a break


class Groups(NamedTuple):
    unit: Ints  # [row], in the order of first mention
    unit_names: list[str]
    episode: Ints  # [row], of a unit and an episode's name together
    unit_columns: list[int]


class Order(NamedTuple):
    rows: Ints  # unit by unit, and episode by episode
    is_first: Bools  # [position], of a named episode, or after a count has begun again
    follows_gap: Bools  # [position]
    columns: list[int]
    text: str
    warnings: list[str]


def groups_of(table: Table, roles: Roles) -> Groups:
    def names(at: int, folds: bool) -> tuple[Ints, list[str]]:
        column, keys = table.columns[at], dict[str, int]()
        texts = (re.sub(r"(?<=^\d)[.,]0+$|(?<=\d\d)[.,]0{1,2}$", "", own) for own in column.texts)
        codes = [keys.setdefault(_folded(own) if folds else own, len(keys)) for own in texts]
        rows = filled_down(np.arange(len(table.lines)), column.each(bool, bool))
        number = group_numbers(np.array(codes)[column.code[rows]])
        first = first_members(number)
        return np.argsort(np.argsort(first))[number], [column.text(rows[r]) for r in np.sort(first)]

    unit: Ints = np.zeros(len(table.lines), np.int64)
    unit_names, used = list[str](), list[int]()
    for at in [roles.of["unit"]] if "unit" in roles.of else roles.likely_units:
        own, own_names = names(at, True)
        if "unit" in roles.of or len(own_names) < len(own):  # or else it only numbers the rows
            unit, unit_names, used = own, own_names, [at]
            break
    episode = (
        group_numbers(unit, names(roles.of["episode"], False)[0]) if "episode" in roles.of else unit
    )
    return Groups(unit, unit_names, episode, used)


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split())


def order_of(table: Table, roles: Roles, groups: Groups, day_first: bool | None) -> Order:
    clock = _Clock(table, groups.episode, day_first)
    is_dated = bool(roles.of.keys() & {"year", "date"})
    calendar = [
        clock.read(roles.of[own], own in LIKELY_TIMES, is_dated)
        for own in _CALENDAR
        if own in roles.of
    ]
    dates = [values for values in calendar if values is not None]
    steps = clock.read(roles.of["step"], False, False) if "step" in roles.of else None
    keys = dates + ([] if steps is None else [steps])
    time = _ranks(keys) if keys else np.zeros(len(table.lines), np.int64)

    rows = clock.in_file
    moves = np.diff(time[rows])[np.diff(groups.episode[rows]) == 0]
    is_reversed = (moves < 0).sum() > (moves > 0).sum() and not _restarts(
        time, rows, groups.episode
    )
    place = np.arange(len(rows))[:: -1 if is_reversed else 1]
    rows = np.lexsort((place, groups.episode))
    series = clock.series(time, rows, steps, bool(dates))
    # Episodes come in the order in which they end, so that the last is the one that goes on.
    when = _ranks([*dates, place])
    ends = np.zeros(series.max() + 1, np.int64)
    np.maximum.at(ends, series, when)
    rows = np.lexsort((place, time, ends[series], groups.unit))
    is_first = np.append(True, np.diff(series[rows]) != 0)
    if steps is not None and dates and "episode" not in roles.of:
        is_first[1:] |= (np.diff(steps[rows]) < 0) & (steps[rows][1:] == steps.min())
    clock.look_for_units(time, rows, is_first, roles, groups)

    is_sorted = bool((np.diff(rows)[~is_first[1:]] > 0).all())
    by = " and ".join(table.columns[at].name for at in clock.used)
    text = (
        f"{'in order of' if is_sorted else 'sorted by'} {by}" if by else "in the order of the rows"
    )
    is_counted = len(keys) == 1 and (steps is not None or roles.of.get("year") in clock.used)
    gaps = _gaps(keys[0][rows], is_first) if is_counted else np.zeros(len(rows), bool)
    return Order(rows, is_first, gaps, clock.used, text + clock.remark, clock.warnings)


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


def _gaps(times: Floats, is_first: Bools) -> Bools:
    gaps = np.where(is_first, 0, np.diff(times, prepend=0))
    least = gaps[gaps > 0].min(initial=np.inf)
    return (gaps > least) & ((gaps == least).sum() >= _REGULAR * (gaps > 0).sum())


class _Clock:
    """Reads the columns that tell the time, and keeps what there is to say about them."""

    def __init__(self, table: Table, episode: Ints, day_first: bool | None) -> None:
        self.table, self.episode, self.day_first = table, episode, day_first
        self.in_file = np.argsort(episode, kind="stable")
        self.used: list[int] = []
        self.warnings: list[str] = []
        self.remark = ""

    def read(self, at: int, is_doubtful: bool, is_dated: bool) -> Floats | None:
        """[row]. A doubtful column, such as "month", counts beside a date, or if it is in order."""
        column = self.table.columns[at]
        is_given = column.each(lambda text: text not in BLANKS, bool)
        given = column.take(is_given)
        if not given.texts:
            return None
        found = [
            self._spread(own[given.code], is_given) for own in times_of(given.texts, self.day_first)
        ]
        name = f"{self.table.where.rpartition(',')[0]}: the column {column.name!r}"
        if not found:
            if not is_doubtful:
                self.warnings.append(
                    f"{name} holds cells that are no times, so it was not used. The rows must be "
                    "in order, oldest first. Write dates like 2024-03-31."
                )
            return None
        values = found[0] if len(found) == 1 else self._unswapped(column, *found)
        if is_doubtful and not is_dated and not self._is_in_order(values) and values.max() < 1e5:
            self.warnings.append(
                f"{name} is not in order, and may not tell the time, so it was not used. To sort "
                f"by it, give columns={{'time': {column.name!r}}}."
            )
            return None
        self.used.append(at)
        return values

    def _spread(self, given: Floats, is_given: Bools) -> Floats:
        """An empty cell takes the time above it in its episode or, at the top, the first one."""
        values = np.full(len(is_given), np.nan)
        values[is_given] = given
        for rows in (self.in_file, self.in_file[::-1]):
            is_top = np.append(True, np.diff(self.episode[rows]) != 0)
            values[rows] = filled_down(values[rows], is_top | ~np.isnan(values[rows]))
        return np.nan_to_num(values)

    def _is_in_order(self, values: Floats) -> bool:
        moves = np.diff(values[self.in_file])[np.diff(self.episode[self.in_file]) == 0]
        return bool((moves >= 0).all() or (moves <= 0).all())

    def _unswapped(self, column: Column, day_first: Floats, month_first: Floats) -> Floats:
        one, other = (np.lexsort((own, self.episode)) for own in (day_first, month_first))
        if (one == other).all():
            return day_first
        row = one[np.flatnonzero(one != other)[0]]
        doubt = (
            f"{self.table.place(row)}: {column.text(row)!r} could have the day or the month first, "
            "and the order of the rows depends on it."
        )
        advice = "Give day_first=True or False (--day-first or --month-first), or write 2024-03-31."
        fits = [self._is_in_order(own) for own in (day_first, month_first)]
        if fits[0] == fits[1]:
            raise MCBRLError(f"{doubt} {advice}")
        self.remark = f" ({'day' if fits[0] else 'month'} first)"
        self.warnings.append(
            f"{doubt} It was read so that they are in order{self.remark}. {advice}"
        )
        return day_first if fits[0] else month_first

    def series(self, time: Ints, rows: Ints, steps: Floats | None, is_dated: bool) -> Ints:
        """[row], a number for each episode, and another each time that its count begins again."""
        episode, own = self.episode[rows], time[rows]
        is_top, moves = np.append(True, np.diff(episode) != 0), np.diff(own, prepend=0)
        # Neighbours may share a date. A time that comes back later shows another series.
        is_new = is_top | (moves != 0) | (steps is not None and not is_dated)
        pairs = episode[is_new] * (own.max() + 1) + own[is_new]
        _, first, counts = np.unique(pairs, return_index=True, return_counts=True)
        repeats = np.isin(episode, episode[is_new][first[counts > 1]])
        begins = repeats & is_new & (moves <= 0) & ~is_top
        opening = filled_down(own, is_top) if steps is None or is_dated else 0
        for at in np.flatnonzero(begins & (own != opening) & (own != filled_down(own, is_top)))[:1]:
            name = self.table.columns[self.used[-1]].name
            raise MCBRLError(
                f"{self.table.place(rows[at])}: several rows have the same {name}, so their order "
                "is not known. If they are of several units, name that column with "
                "columns={'unit': …}. To keep the rows' own order, give "
                f"columns={{{name!r}: None}}."
            )
        series = np.empty(len(rows), np.int64)
        series[rows] = (is_top | begins).cumsum() - 1
        return series

    def look_for_units(
        self, time: Ints, rows: Ints, is_first: Bools, roles: Roles, groups: Groups
    ) -> None:
        """Rows that share a time, and differ in one unused column, are likely of several units."""
        shares_time = (np.diff(time[rows]) == 0) & ~is_first[1:]
        if not self.used or groups.unit_columns or 4 * shares_time.sum() < len(rows):
            return
        taken = {*roles.of.values(), *roles.variables, *roles.next_variables}
        for at, column in enumerate(self.table.columns):
            is_name = at not in taken and 2 * len(column.texts) <= len(rows) + 1
            if is_name and group_numbers(groups.episode, time, column.code).max() == len(rows) - 1:
                self.warnings.append(
                    f"{self.table.where.rpartition(',')[0]}: rows with the same time were read as "
                    f"steps of one unit. If {column.name!r} names several, give "
                    f"columns={{'unit': {column.name!r}}}."
                )
                return
