"""A log as text with separators, as spreadsheets really save it."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np

from mcbrl_ppl._logs.sheets import HEADER_ROWS, Heading
from mcbrl_ppl._logs.table import BATCH, LogTable, require_room
from mcbrl_ppl._support.disk import file_error
from mcbrl_solver.base.arrays import Ints

_SEPARATORS = ",;\t|"
_END = "\x1e"  # a last line of our own, which only a quote that is never closed swallows
_QUOTE = 'Remove the quote ("), or close it on the same line.'


def text_headings(name: str, text: str) -> list[Heading]:
    require_room(name, text.count("\n"), 1)
    found, begin = [], 0
    for number in range(1, HEADER_ROWS + 1):
        end = text.find("\n", begin)
        line = text[begin : len(text) if end < 0 else end]
        # A file may have a single column, if its header is on the first line.
        for separator in [own for own in _SEPARATORS if own in line] or ";" * (number == 1):
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                header = [cell.strip().lstrip("# ").strip('"') for cell in cells]
                body = partial(_table, name, text, begin + len(line) + 1, number, separator, header)
                found.append(Heading(None, header, body))
        if end < 0:
            break
        begin = end + 1
    return found


def _table(
    name: str, text: str, begin: int, above: int, separator: str, header: list[str]
) -> LogTable:
    require_room(name, text.count("\n"), len(header))
    batches = _batches(name, f"{text[begin:]}\n{_END}", above, separator, len(header))
    return LogTable.of_rows(f"{name}, line", header, batches, str.strip)


def _batches(
    name: str, text: str, above: int, separator: str, width: int
) -> Iterator[tuple[list[list[str]], Ints]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    while True:
        rows: list[list[str]] = []
        done, fault = reader.line_num, None
        try:
            rows.extend(islice(reader, BATCH))
        except csv.Error as error:
            fault = f"this is not CSV ({error}). Is a quote never closed?"
        heights = np.ones(len(rows), np.int64)
        if fault or reader.line_num - done > len(rows):
            heights += np.array([sum(cell.count("\n") for cell in row) for row in rows], np.int64)
        lines = above + done + 1 + heights.cumsum() - heights
        for at in np.flatnonzero(heights > 1):
            _require_one_row(name, rows[at], lines[at], separator, width)
        if fault:
            raise file_error(name, above + done + 1 + int(heights.sum()), fault)
        for at in np.flatnonzero(np.fromiter(map(len, rows), np.int64) > width):
            if any(cell.strip() for cell in rows[at][width:]):
                advice = f"Put quotes round a label or a number with {separator!r} in it."
                raise file_error(
                    name, lines[at], f"this row has more cells than the header. {advice}"
                )
        if not rows or rows[-1] == [_END]:
            yield rows[:-1], lines[:-1]
            return
        yield rows, lines


def _require_one_row(name: str, row: list[str], line: int, separator: str, width: int) -> None:
    """A note may have several lines. Two stray quotes look just the same, and hide rows."""
    for at, cell in enumerate(row):
        if cell.endswith(_END):
            raise file_error(name, line, f"a quote opens here, and is never closed. {_QUOTE}")
        later = [part.count(separator) for part in cell.split("\n")[1:]]
        if later and (max(later) >= max(at, 1) or (not at and cell.count(separator) >= width - 1)):
            cause = f"a quote opens here and runs to line {line + len(later)}, over what look like"
            raise file_error(name, line, f"{cause} rows. {_QUOTE}")
