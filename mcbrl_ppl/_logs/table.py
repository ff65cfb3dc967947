"""A sheet of records as columns of text. Each distinct text is kept, and later read, only once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import count, zip_longest
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Bools, Ints

MOST_ROWS, MOST_CELLS = 10_000_000, 100_000_000
BATCH = 250  # rows: so few that they die young, and the garbage collector never walks the heap


class Column(NamedTuple):
    """One column of a log, as its distinct texts and the text of each row."""

    name: str  # as it was written
    texts: list[str]
    code: Ints  # [row], among the texts

    def each(self, read: Callable[[str], Any], kind: type = np.int64) -> Any:
        """[row]"""
        return np.fromiter(map(read, self.texts), kind)[self.code]

    def take(self, rows: Ints | Bools) -> Column:
        """The column of these rows, with only their texts."""
        code = self.code[rows]
        is_used = np.bincount(code, minlength=len(self.texts)) > 0
        if is_used.all():
            return self._replace(code=code)
        texts = [self.texts[at] for at in np.flatnonzero(is_used).tolist()]
        return Column(self.name, texts, (is_used.cumsum() - 1)[code])

    def text(self, row: int) -> str:
        return self.texts[self.code[row]]


class LogTable(NamedTuple):
    """The rows of a log as columns of text, with the line that each row came from."""

    where: str  # as in "log.csv, line"
    columns: list[Column]
    lines: Ints  # [row]

    @staticmethod
    def of_rows(
        where: str,
        header: Sequence[str],
        batches: Iterable[tuple[Sequence[Sequence[Any]], Ints]],
        text_of: Callable[[Any], str],
    ) -> LogTable:
        """Build a table from batches of rows, without the cells beyond the header."""
        seen = [numbering() for _ in header]
        lines: list[Ints] = [np.zeros(0, np.int64)]
        codes = [[*lines] for _ in header]
        for rows, own_lines in batches:
            lines.append(own_lines)
            cells = zip_longest([""] * len(header), *rows, fillvalue="")
            for known, parts, own in zip(seen, codes, cells, strict=False):
                parts.append(np.fromiter(map(known.__getitem__, own[1:]), np.int64))
        columns = [
            Column(name, list(map(text_of, known)), np.concatenate(parts))
            for name, known, parts in zip(header, seen, codes, strict=True)
        ]
        return LogTable(where, columns, np.concatenate(lines))

    def take(self, rows: Ints | Bools) -> LogTable:
        return LogTable(self.where, [own.take(rows) for own in self.columns], self.lines[rows])

    @property
    def name(self) -> str:
        return self.where.rpartition(",")[0]

    def place(self, row: int) -> str:
        return f"{self.where} {self.lines[row]}"

    def refuse(self, is_wrong: Bools, cause: str) -> None:
        for row in np.flatnonzero(is_wrong)[:1]:
            raise MCBRLError(f"{self.place(row)}: {cause}")


def numbering() -> dict[Any, int]:
    """Gives each new key the next number."""
    return defaultdict(count().__next__)


def require_room(name: str, rows: int, columns: int) -> None:
    if rows > MOST_ROWS or rows * columns > MOST_CELLS:
        raise MCBRLError(
            f"{name}: it spans {rows:,} rows and {columns:,} columns, and the limit for a log is "
            f"{MOST_ROWS:,} rows and {MOST_CELLS:,} cells."
        )


def filled_down(values: Any, is_given: Bools) -> Any:
    """Fill each value that is not given from the last one above it, as under a merged cell."""
    return values[np.maximum.accumulate(np.where(is_given, np.arange(len(values)), 0))]
