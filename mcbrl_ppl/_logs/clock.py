"""Which columns tell the time. One that may mean something else has to bear that out."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from mcbrl_ppl._logs.calendar import Times, from_serial_days
from mcbrl_ppl._logs.cells import BLANKS
from mcbrl_ppl._logs.numbers import readings_of
from mcbrl_ppl._logs.roles import LIKELY_TIMES, Roles, key_of
from mcbrl_ppl._logs.table import Column, LogTable, filled_down
from mcbrl_ppl._logs.times import (
    TIMESTAMP,
    has_year,
    is_whole_number,
    looks_like_time,
    times_of,
    with_centuries,
)
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Bools, Floats, Ints

_WITHIN_A_YEAR, _WITHIN_A_DAY = (*LIKELY_TIMES[:5], "date"), ("time", "hour")  # the coarsest first
_TRIED_TEXTS = 50
_OF_ORIGIN = re.compile("built|birth|born|dob|install|construct|manufact|baujahr", re.IGNORECASE)
_RISING, _FALLING, _MIXED = range(3)


class Clock:
    """The time of each row. `parts` has the calendar's columns by role, the coarsest first.

    A clock that `is_trusting` takes every such column for the time, in whatever order the rows are.
    That serves to find the units, within which the order is then checked.
    """

    def __init__(
        self,
        table: LogTable,
        roles: Roles,
        episode: Ints,
        day_first: bool | None,
        is_trusting: bool = False,
    ) -> None:
        self.table, self._episode, self._day_first = table, episode, day_first
        self.in_file = np.argsort(episode, kind="stable")
        self.acts = np.ones(len(episode), bool)
        if "action" in roles.of:
            self.acts = table.columns[roles.of["action"]].each(lambda t: t not in BLANKS, bool)
        self.used: list[int] = []
        self.warnings: list[str] = []
        self.remark, self._chosen, self._is_trusting = "", roles.chosen, is_trusting
        self.parts = self._dates(roles.of)
        self.steps: Times | None = None
        if "step" in roles.of:
            self._read_steps(roles.of["step"])
        if not self.used:
            self._look_elsewhere(roles)
        if not self.used and (at := roles.of.get("visit")) is not None:
            times = self._read(at, False, False)
            if times is not None and self._bears_out(at, times.values):
                self.parts, self.used = {"visit": times}, [at]

    @property
    def dates(self) -> list[Floats]:
        return [own.values for own in self.parts.values()]

    @property
    def is_undated(self) -> Bools:
        """[row], whether the cell of the finest column is empty."""
        return self.table.columns[self.used[-1]].each(BLANKS.__contains__, bool)

    def ranks(self) -> Ints:
        """[row], the place of its time among all that occur."""
        keys = self.dates + ([] if self.steps is None else [self.steps.values])
        return ranks_of(keys) if keys else np.zeros(len(self._episode), np.int64)

    def _dates(self, of: dict[str, int]) -> dict[str, Times]:
        is_whole = "date" in of and any(map(has_year, self._some_texts(of["date"])))
        found: dict[str, Times] = {}
        days = ("date",) if is_whole else ("year", *_WITHIN_A_YEAR)
        for name in (*days, *_WITHIN_A_DAY):
            if name not in of:
                continue
            times = self._read(of[name], name in ("date", "day"), name in ("year", "date"))
            if times is None:
                continue
            texts, values = self._some_texts(of[name]), times.values
            is_sure = name == "year" or (name == "date" and all(map(is_whole_number, texts)))
            is_sure |= any(map(has_year, texts)) and (name == "date" or values.max() > TIMESTAMP)
            if is_sure or found or self._bears_out(of[name], values):
                is_elapsed = key_of(self.table.columns[of[name]].name).endswith("s")
                if name == "year" and not is_elapsed and not times.is_calendar:
                    times = Times(_with_turn_of_century(values))
                found[name] = from_serial_days(times) if name == "date" else times
                self.used.append(of[name])
        return found

    def _read_steps(self, at: int) -> None:
        if (times := self._read(at, False, True)) is None:
            return
        name, gaps = key_of(self.table.columns[at].name), np.diff(np.unique(times.values))
        counts = np.allclose(gaps, gaps[0] if len(gaps) > 1 else 1) or (gaps == 1).mean() > 0.5
        is_plain = name != "t" and not any(map(str.isalpha, self._some_texts(at)))
        if name == "period" and self.parts:  # of the year
            self.parts["period"] = times
        elif is_plain or counts or self._bears_out(at, times.values):
            self.steps = times
        else:
            return
        self.used.append(at)

    def _look_elsewhere(self, roles: Roles) -> None:
        """Dates or years under a name that we do not know, such as "Jahr"."""
        others = {*range(len(self.table.columns))} - roles.taken - {*roles.likely_units}
        found = []
        for at in sorted(others - {*roles.left_out}):
            texts, name = self._some_texts(at), self.table.columns[at].name
            if len(texts) < 2 or not all(map(looks_like_time, texts)) or _OF_ORIGIN.search(name):
                continue
            for times in self._readings(at, True):
                moves = self._moves(times.values)
                # The date of the last repair, say, seldom changes from row to row.
                is_still = 2 * np.count_nonzero(moves) <= len(moves)
                order = (
                    _RISING if (moves >= 0).all() else _FALLING if (moves <= 0).all() else _MIXED
                )
                if self._is_trusting or not is_still:
                    found.append(((order, is_still, at, _unevenness(moves)), times))
        if not found:
            return
        (order, _, at, _), times = min(found, key=lambda own: own[0])
        if order != _MIXED or self._is_trusting:
            self.parts, self.used = {"date": times}, [at]
        if order != _RISING:
            name = self.table.columns[at].name
            read = "so the rows were read newest first" if self.used else "but was not used"
            self.warnings.append(
                f"{self.table.name}: {name!r} seems to tell the time, {read}. To settle it, give "
                f"columns={{'time': {name!r}}}, or else columns={{{name!r}: None}}."
            )

    def _some_texts(self, at: int) -> list[str]:
        return [text for text in self.table.columns[at].texts[:_TRIED_TEXTS] if text not in BLANKS]

    def _readings(self, at: int, are_dates: bool) -> list[Times]:
        is_given = ~self.table.columns[at].each(BLANKS.__contains__, bool)
        given = self.table.columns[at].take(is_given)
        found = times_of(given.texts, self._day_first, are_dates)
        return [
            own._replace(values=self._spread(own.values[given.code], is_given)) for own in found
        ]

    def _read(self, at: int, are_dates: bool, is_expected: bool) -> Times | None:
        column = self.table.columns[at]
        if BLANKS.issuperset(column.texts):
            return None
        found = self._readings(at, are_dates)
        texts = self._some_texts(at)
        is_expected |= 2 * sum(bool(readings_of(text)) for text in texts) >= len(texts) > 0
        if not found and is_expected:
            self.warnings.append(
                f"{self.table.name}: the column {column.name!r} holds cells that are no times, so "
                "it was not used. The rows must be in order, oldest first. Write dates like "
                "2024-03-31."
            )
        if len(found) > 1:
            return self._unswapped(column, *found)
        return found[0] if found else None

    def _bears_out(self, at: int, values: Floats) -> bool:
        """One fall shows nothing: January comes after December."""
        moves, name = self._moves(values), self.table.columns[at].name
        is_falling = (moves <= 0).all() and (moves < 0).sum() > 1
        if self._is_trusting or at in self._chosen or (moves >= 0).all() or is_falling:
            return True
        self.warnings.append(
            f"{self.table.name}: the column {name!r} is not in order, and may not tell the whole "
            "time, so the rows kept their own. If they are of several units, name that column "
            f"with columns={{'unit': …}}. To sort by it, give columns={{'time': {name!r}}}."
        )
        return False

    def _spread(self, given: Floats, is_given: Bools) -> Floats:
        """An empty cell takes the time above it in its episode; a start's, that below it."""
        values = np.full(len(is_given), np.nan)
        values[is_given] = given
        down, up = self.in_file, self.in_file[::-1]
        passes = (up, self.acts[up]), (down, False), (up, False)
        for rows, is_kept in () if is_given.all() else passes:
            is_top = np.append(True, np.diff(self._episode[rows]) != 0)
            values[rows] = filled_down(values[rows], is_top | is_kept | ~np.isnan(values[rows]))
        return np.nan_to_num(values)

    def _moves(self, values: Floats) -> Floats:
        return np.diff(values[self.in_file])[np.diff(self._episode[self.in_file]) == 0]

    def _unswapped(self, column: Column, day_first: Times, month_first: Times) -> Times:
        both = day_first.values, month_first.values
        one, other = (np.lexsort((own, self._episode)) for own in both)
        moves = [self._moves(own) for own in both]
        if self._is_trusting:
            turns = [min((own < 0).sum(), (own > 0).sum()) for own in moves]
            return month_first if turns[1] < turns[0] else day_first
        if (one == other).all():  # then the more even spacing is the likelier
            spreads = [_unevenness(own) for own in moves]
            return month_first if spreads[1] < spreads[0] else day_first
        row = one[np.flatnonzero(one != other)[0]]
        doubt = (
            f"{self.table.place(row)}: {column.text(row)!r} could have the day or the month first, "
            "and the order of the rows depends on it."
        )
        advice = "Give day_first=True or False (--day-first or --month-first), or write 2024-03-31."
        fits = [(own >= 0).all() or (own <= 0).all() for own in moves]
        if fits[0] == fits[1]:
            raise MCBRLError(f"{doubt} {advice}")
        self.remark = f" ({'day' if fits[0] else 'month'} first)"
        self.warnings.append(
            f"{doubt} It was read so that they are in order{self.remark}. {advice}"
        )
        return day_first if fits[0] else month_first


def ranks_of(keys: Sequence[Floats | Ints]) -> Ints:
    """The place of each row among the distinct ones, where the first key is the coarsest."""
    rows = np.lexsort(keys[::-1])
    is_new = np.any([np.diff(key[rows]) != 0 for key in keys], axis=0)
    ranks = np.empty(len(rows), np.int64)
    ranks[rows] = np.append(0, is_new.cumsum())
    return ranks


def _unevenness(moves: Floats) -> float:
    return float(np.abs(moves).std() / np.abs(moves).mean()) if moves.any() else 0.0


def _with_turn_of_century(years: Floats) -> Floats:
    """Small numbers that are already in the right order may count years from any origin."""
    full = with_centuries(years).astype(float)
    return years if np.ptp(full - years) == 0 or (years.min() < 100 <= years.max() < 1000) else full
