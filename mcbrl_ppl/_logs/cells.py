"""From a column's texts to a world's labels."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from mcbrl_ppl._logs.numbers import column_readings, readings_of
from mcbrl_ppl._logs.table import Column, LogTable
from mcbrl_ppl._model.labels import Label, Names, label_text, other_spellings, to_twelve_digits
from mcbrl_ppl._model.named import template_of, unnamed
from mcbrl_ppl._support.errors import MCBRLError, listing, unknown
from mcbrl_solver.base.arrays import Ints

MISSING = -1
BLANKS = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "-", "."}
)
_TRUE = "true wahr vrai verdadero verdadeiro vero waar sant sand prawda истина"
_FALSE = "false falsch faux falso onwaar falskt falsk usann fałsz ложь"
_TRUTHS = dict.fromkeys(_TRUE.split(), 1) | dict.fromkeys(_FALSE.split(), 0)
_YES, _NO = "yes y x t ja oui si sí sì sim tak да", "no n f nein non não nee nej nei nie нет"
_MARKS = _TRUTHS | dict.fromkeys(_YES.split(), 1) | dict.fromkeys(_NO.split(), 0)


class Unreadable(Exception):
    """Why one text is no label."""


def _tidy(text: str) -> str:
    return "".join(text.replace("'", "").split())


def _squeezed(text: str) -> str:
    return " ".join(text.casefold().split())


def loose(text: str) -> str:
    """The text, ignoring case, Unicode form, spacing, and spreadsheets' 3.0 and TRUE."""
    parts = re.split(r"[(),=\[\]]", _tidy(unicodedata.normalize("NFKC", text).casefold()))
    numbers = ((part, [*readings_of(part), _TRUTHS.get(part)][0]) for part in parts if part)
    return ",".join(part if number is None else f"{number + 0.0:.12g}" for part, number in numbers)


def mark_of(text: str) -> int:
    """1 for yes, 0 for no, `MISSING`, or -2 for anything else."""
    if text in BLANKS:
        return MISSING
    numbers = [int(number) for number in readings_of(text) if number in (0, 1)]
    return numbers[0] if numbers else _MARKS.get(text.casefold(), -2)


class Spellings:
    """The ways to write each of some labels. Where `is_measured`, a number goes to the nearest."""

    def __init__(self, names: Names, is_measured: bool = False, is_last: bool = False) -> None:
        """Where `is_last`, the cells are from the end of a run, and may lie beyond the values."""
        self.names, self._is_last = names, is_last
        self._exact = {text: at for at, label in enumerate(names) for text in _texts(label)}
        self._tiers: dict[Callable[[str], Any], dict[Any, set[int]]] = {}
        values = [unnamed(label, True) for label in names]
        self._is_yes_or_no = all(isinstance(value, bool) for value in values)
        self._grid = None
        if is_measured and len(values) > 1 and not self._is_yes_or_no:
            self._grid = (
                np.array(values, float) if all(isinstance(v, Real) for v in values) else None
            )

    def knows(self, text: str) -> bool:
        try:
            return self._number(text, list(readings_of(text)))[0] != MISSING
        except Unreadable:
            return False

    def numbers(self, table: LogTable, column: Column) -> tuple[Ints, int]:
        """[row], each cell's label or `MISSING`; and how many were moved to the nearest."""
        found, faults = np.zeros((len(column.texts), 2), np.int64), {}
        for at, own in enumerate(zip(column.texts, column_readings(column.texts), strict=True)):
            try:
                found[at] = self._number(*own)
            except Unreadable as fault:
                faults[at] = str(fault)
                if len(faults) > 20:  # texts are in the order of the file, so an early one is here
                    break
        for row in np.flatnonzero(np.isin(column.code, list(faults)))[:1]:
            cause = faults[column.code[row]]
            raise MCBRLError(f"{table.place(row)}: {cause} The column is {column.name!r}.")
        return found[column.code, 0], int(found[column.code, 1].sum())

    def _number(self, text: str, readings: list[float]) -> tuple[int, bool]:
        if text in self._exact and text:
            return self._exact[text], False
        if not text:
            return MISSING, False
        found = {at for own in readings for at in self._among(loose, f"{own:.12g}")}
        if self._grid is not None and readings:
            inside = [own for own in readings if self._is_inside(own)]
            inside = inside or readings * self._is_last
            if len(inside) == 1:
                return int(np.abs(self._grid - inside[0]).argmin()), not found
            if not inside:
                raise Unreadable(
                    f"{text} lies beyond every {self.names.kind}, from {self._grid.min():g} to "
                    f"{self._grid.max():g}. Mend the cell, or widen the world's values."
                )
        if len(readings) > 1 and (len(found) > 1 or self._grid is not None):
            raise Unreadable(
                f"{text!r} could be {readings[0]:g} or {readings[1]:g}. Write it without a "
                "thousands separator, or with fewer decimals."
            )
        found = found or self._among(_tidy, text) or self._among(loose, text)
        found = found or self._by_other_spelling.get(_squeezed(text), set())
        if not found and self._is_yes_or_no and mark_of(text) >= 0:
            found = self._among(loose, str(mark_of(text)))
        if len(found) > 1:
            labels = listing(self.names[at] for at in sorted(found))
            raise Unreadable(f"{text!r} could be any of {labels}. Write it just as the world does.")
        if not found and text not in BLANKS:
            raise Unreadable(unknown(self.names.kind, text, self.names))
        return min(found, default=MISSING), False

    @cached_property
    def _by_other_spelling(self) -> dict[str, set[int]]:
        found: dict[str, set[int]] = {}
        for at, label in enumerate(self.names):
            for text in other_spellings(label):
                found.setdefault(_squeezed(text), set()).add(at)
        return found

    def _is_inside(self, number: float) -> bool:
        """Within half a gap of the ends."""
        assert self._grid is not None
        grid = np.sort(self._grid)
        return bool(1.5 * grid[0] - grid[1] / 2 <= number <= 1.5 * grid[-1] - grid[-2] / 2)

    def _among(self, form: Callable[[str], Any], text: str) -> set[int]:
        if form not in self._tiers:
            self._tiers[form] = {}
            for known, at in self._exact.items():
                self._tiers[form].setdefault(form(known), set()).add(at)
        return self._tiers[form].get(form(text), set())


def _texts(label: Label) -> set[str]:
    """A label with names may be written without them."""
    forms = label, unnamed(label), unnamed(label, True)
    texts = {label_text(form) for form in (*forms, *map(to_twelve_digits, forms))}
    return texts | ({repr(label)} if template_of(label) else set())
