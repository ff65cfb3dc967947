"""Which columns tell the time. One that may mean something else has to bear that out."""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._logs.cells import BLANKS
from mcbrl_ppl._logs.roles import LIKELY_TIMES, Roles, key_of
from mcbrl_ppl._logs.table import Column, Table, filled_down
from mcbrl_ppl._logs.times import (
    has_year,
    is_whole_number,
    looks_like_time,
    times_of,
    with_centuries,
)
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Bools, Floats, Ints

_WITHIN_A_YEAR, _WITHIN_A_DAY = (*LIKELY_TIMES[:5], "date"), LIKELY_TIMES[5:]  # the coarsest first
_TRIED_TEXTS = 50
_TIMESTAMP = 1e5  # numbers this large are no hours, months or temperatures


class Clock:
    """`dates` and `steps` are arrays over rows, and the first of the dates is the coarsest."""

    def __init__(self, table: Table, roles: Roles, episode: Ints, day_first: bool | None) -> None:
        self.table, self._episode, self._day_first = table, episode, day_first
        self.in_file = np.argsort(episode, kind="stable")
        self.acts: Bools = table.columns[roles.of["action"]].each(lambda t: t not in BLANKS, bool)
        self.used: list[int] = []
        self.warnings: list[str] = []
        self.remark, self._chosen = "", roles.chosen
        self.dates = self._dates(roles.of)
        self.steps: Floats | None = None
        if "step" in roles.of:
            self._read_steps(roles.of["step"])
        if not self.used:
            self._look_elsewhere(roles)

    def _dates(self, of: dict[str, int]) -> list[Floats]:
        is_whole = "date" in of and any(map(has_year, self._some_texts(of["date"])))
        found: list[Floats] = []
        days = ("date",) if is_whole else ("year", *_WITHIN_A_YEAR)
        for name in (*days, *_WITHIN_A_DAY):
            if name not in of:
                continue
            values = self._read(of[name], name in ("date", "day"), name in ("year", "date"))
            if values is None:
                continue
            texts = self._some_texts(of[name])
            is_sure = name == "year" or (name == "date" and all(map(is_whole_number, texts)))
            is_sure |= any(map(has_year, texts)) and (name == "date" or values.max() > _TIMESTAMP)
            if is_sure or found or self._bears_out(of[name], values):
                found.append(with_centuries(values) if name == "year" else values)
                self.used.append(of[name])
        return found

    def _read_steps(self, at: int) -> None:
        if (values := self._read(at, False, True)) is None:
            return
        name, gaps = key_of(self.table.columns[at].name), np.diff(np.unique(values))
        counts = np.allclose(gaps, gaps[0] if len(gaps) > 1 else 1) or (gaps == 1).mean() > 0.5
        is_plain = name != "t" and not any(map(str.isalpha, self._some_texts(at)))
        if name == "period" and self.dates:  # of the year
            self.dates.append(values)
        elif is_plain or counts or self._bears_out(at, values):
            self.steps = values
        else:
            return
        self.used.append(at)

    def _look_elsewhere(self, roles: Roles) -> None:
        """Dates or years under a name that we do not know, such as "Jahr"."""
        for at in sorted({*range(len(self.table.columns))} - roles.taken - {*roles.likely_units}):
            texts, name = self._some_texts(at), self.table.columns[at].name
            if len(texts) < 2 or not all(map(looks_like_time, texts)) or at in roles.left_out:
                continue
            found = self._readings(at, True)
            moves = [self._moves(own) for own in found]
            if not moves or any((own >= 0).all() for own in moves):
                continue
            advice = f"columns={{'time': {name!r}}}, or else columns={{{name!r}: None}}"
            falling = [own for own, way in zip(found, moves, strict=True) if (way <= 0).all()]
            if falling:
                self.dates, self.used = falling[:1], [at]
            read = "so the rows were read newest first" if falling else "but was not used"
            self.warnings.append(
                f"{self.table.name}: {name!r} seems to tell the time, {read}. To settle it, give "
                f"{advice}."
            )
            return

    def _some_texts(self, at: int) -> list[str]:
        return [text for text in self.table.columns[at].texts[:_TRIED_TEXTS] if text not in BLANKS]

    def _readings(self, at: int, are_dates: bool) -> list[Floats]:
        is_given = ~self.table.columns[at].each(BLANKS.__contains__, bool)
        given = self.table.columns[at].take(is_given)
        found = times_of(given.texts, self._day_first, are_dates)
        return [self._spread(own[given.code], is_given) for own in found]

    def _read(self, at: int, are_dates: bool, is_expected: bool) -> Floats | None:
        column = self.table.columns[at]
        if BLANKS.issuperset(column.texts):
            return None
        found = self._readings(at, are_dates)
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
        if at in self._chosen or (moves >= 0).all() or is_falling:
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

    def _unswapped(self, column: Column, day_first: Floats, month_first: Floats) -> Floats:
        one, other = (np.lexsort((own, self._episode)) for own in (day_first, month_first))
        moves = self._moves(day_first), self._moves(month_first)
        if (one == other).all():  # then the more even spacing is the likelier
            spreads = [np.abs(own).std() if len(own) else 0 for own in moves]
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
