"""Columns that name units under a name that we do not know, such as a patient's number."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from mcbrl_ppl._logs.cells import BLANKS
from mcbrl_ppl._logs.roles import Roles
from mcbrl_ppl._logs.table import Column, LogTable
from mcbrl_ppl._logs.times import looks_like_time
from mcbrl_solver.base.arrays import Ints, group_numbers

_TRIED_TEXTS = 50
_THINGS = "bus|engine|bridge|structure|person|pat|pt|subj|animal|tree|household"
_GROUPS = (
    "segment|user|case|plant|firm|company|center|centre|clinic|hospital|country|region|station"
    "|cohort"
)
_NUMBER = " ?(id|no|nr|num|number|name|code)?"
_NAMES_A_THING = re.compile(f"({_THINGS}){_NUMBER}")
_NAMES_A_UNIT = re.compile(
    rf"({_THINGS}|{_GROUPS}){_NUMBER}|.*(\b(id|no|nr|tag|serial)|num|number)|[^aeiou]{{1,2}}id"
)


def candidates_of(table: LogTable, roles: Roles) -> list[int]:
    """The columns without a role whose values repeat."""
    others = {*range(len(table.columns))} - roles.taken - {*roles.likely_units, *roles.left_out}
    return [at for at in sorted(others) if _may_name_units(table.columns[at])]


def _may_name_units(column: Column) -> bool:
    if not 1 < len(column.texts) <= 3 * len(column.code) // 4:
        return False
    return _has_units_name(column) or not all(map(looks_like_time, column.texts[:_TRIED_TEXTS]))


def _has_units_name(column: Column, pattern: re.Pattern[str] = _NAMES_A_UNIT) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_\d]+", " ", column.name).casefold()
    return bool(pattern.fullmatch(words.strip()))


def _is_panel(code: Ints) -> bool:
    """Whether there are several values, with two rows each on average."""
    return bool(0 < code.max() < len(code) // 2)


def _stands_together(code: Ints) -> bool:
    """Whether the rows of each code are neighbours in the file. Codes count from 0, with no gap."""
    return bool(np.count_nonzero(np.diff(code)) == code.max())


class UnitSearch:
    """Looks for a column that divides the present groups of rows into units.

    `group` and `time` are `[row]`. The time is a rank, or None if no column tells it.
    """

    def __init__(self, group: Ints, time: Ints | None) -> None:
        self._group, self._time = group, time
        self._rows = np.argsort(group, kind="stable")
        self._is_inside = np.diff(group[self._rows]) == 0
        self._goes_back, self._repeats = np.zeros(len(group) - 1, bool), 0
        if time is not None:
            moves = np.sign(np.diff(time[self._rows])) * self._is_inside
            is_newest_first = moves.sum() < 0
            self._goes_back = moves > 0 if is_newest_first else moves < 0
            self._repeats = self._count_repeats(group)

    def best(self, found: dict[int, tuple[Column, Ints]]) -> tuple[int, str] | None:
        """The position of one of these numbered columns, and the reason to think so."""
        ranked = [
            (rank, not _has_units_name(column), code.max(), at, reason)
            for at, (column, code) in found.items()
            for rank, reason in self._reasons(column, code)
        ]
        return min(ranked)[3:] if ranked else None

    def _count_repeats(self, group: Ints) -> int:
        assert self._time is not None
        return len(group) - 1 - int(group_numbers(group, self._time).max())

    def _reasons(self, column: Column, code: Ints) -> Iterator[tuple[int, str]]:
        """The strongest have the lowest rank."""
        is_named, is_full = _has_units_name(column), BLANKS.isdisjoint(column.texts)
        if not (is_named or self._time is None or self._repeats or self._goes_back.any()):
            return
        changes = (np.diff(code[self._rows]) != 0) & self._is_inside
        if not changes.any():
            return
        divided = group_numbers(self._group, code)
        sizes = np.bincount(divided)
        if (sizes > 1).sum() < min(2, len(sizes) - 1) or 4 * len(sizes) > 3 * len(code):
            return
        is_in_blocks = changes.sum() + (~self._is_inside).sum() + 1 == len(sizes)
        if self._goes_back.any() and changes[self._goes_back].all():
            if self._repeats:
                is_sure = is_in_blocks or (changes == self._goes_back).all()
            else:  # a few shuffled rows of one unit may fall into blocks by chance
                is_word = all(len(text.split()) == 1 for text in column.texts[:_TRIED_TEXTS])
                is_sure = is_in_blocks and (is_named or (is_full and (is_word or len(sizes) > 3)))
            if is_sure:
                rank = 0 if is_named and is_in_blocks else 1 if is_in_blocks else 3
                yield rank, "it changes wherever the time begins again"
        has_repeats = self._repeats >= (1 if is_named else len(code) / 8)
        is_possible = has_repeats and (is_full or is_in_blocks) and (sizes > 1).sum() > 1
        if is_possible and self._count_repeats(divided) <= self._repeats / 20:
            yield 0 if is_named else 2, "it tells apart the rows that have the same time"
        if _has_units_name(column, _NAMES_A_THING) and not self._group.any():
            yield 4, "of its name"
        if not (is_full and _stands_together(code) and _stands_together(divided)):
            return
        if is_named and not self._group.any():
            yield 4, "of its name, and because its rows stand together"
        elif (is_named or self._time is None) and not _stands_together(self._group):
            yield 4, "the other names begin again wherever it changes"

    def doubtful(self, found: dict[int, tuple[Column, Ints]]) -> Column | None:
        """A column that may name units, although too little shows it."""
        for column, code in found.values():
            if _has_units_name(column) and not self._group.any() and _is_panel(code):
                return column
            is_crowded = 8 * self._repeats >= len(code) and all(column.texts)
            if is_crowded and not self._count_repeats(group_numbers(self._group, code)):
                return column
        return None
