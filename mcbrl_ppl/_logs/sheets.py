"""Workbooks and data frames, as rows that might be a header."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._logs.table import BATCH, Column, LogTable, numbering, require_room
from mcbrl_ppl._model.labels import label_text, plain
from mcbrl_ppl._support.disk import LARGEST_TEXT, file_error
from mcbrl_ppl._support.errors import MCBRLError, unknown

HEADER_ROWS = 100  # a header lies among the first so many
_WIDE_CELL, _ROW = re.compile(rb' r="([A-Z]{2,3})\d'), re.compile(rb'row [^>]*?r="(\d+)"')


class Heading(NamedTuple):
    """A row that may be the header, and a way to read what is below it."""

    sheet: str | None
    cells: list[str]
    table: Callable[[], LogTable]


def text_of(cell: Any) -> str:
    """A cell's text, as a CSV file would hold it."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float):
        return "" if cell != cell else f"{cell:.15g}"
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return label_text(cell)


def workbook_headings(name: str, data: bytes, sheet: str | None) -> list[Heading]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(b"PK"):
            _require_small(name, zipfile.ZipFile(io.BytesIO(data)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None and sheet not in book.sheet_names:
            raise file_error(name, None, unknown("sheet", sheet, book.sheet_names))
        sheets = [book.get_sheet_by_name(own) for own in ([sheet] if sheet else book.sheet_names)]
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        cause = f"is not a workbook, or is damaged or has a password ({error})."
        raise file_error(name, None, cause) from None
    found = []
    for own in sheets:
        where = f"{name}, {f'sheet {own.name!r}, ' * (len(book.sheet_names) > 1)}row"
        rows = own.to_python(skip_empty_area=False)
        for at, row in enumerate(rows[:HEADER_ROWS]):
            header = [text_of(cell) for cell in row]
            found.append(Heading(own.name, header, partial(_table, where, header, rows, at + 1)))
    return found


def _require_small(name: str, archive: zipfile.ZipFile) -> None:
    """The reader makes room for every cell up to the furthest that is used."""
    if (size := sum(member.file_size for member in archive.infolist())) > LARGEST_TEXT:
        limits = f"{size / 1e6:,.0f} MB, and the limit is {LARGEST_TEXT // 10**6} MB"
        raise file_error(name, None, f"it unpacks to {limits}.")
    for member in archive.namelist():
        if "worksheets/" in member and member.endswith(".xml"):
            xml = archive.read(member)
            last = _ROW.match(xml, max(xml.rfind(b"row r="), 0))
            widths = (
                reduce(lambda n, c: 26 * n + c - 64, w, 0) for w in {*_WIDE_CELL.findall(xml)}
            )
            require_room(
                name, int(last[1]) if last else xml.count(b"row>"), max(widths, default=26)
            )


def frame_headings(source: Any) -> list[Heading]:
    """The heading of a data frame of pandas, Polars or PyArrow, or of a dict of columns."""
    if isinstance(source, Mapping):
        columns = {str(name): list(cells) for name, cells in source.items()}
        if len({len(cells) for cells in columns.values()}) > 1:
            raise MCBRLError("The log's columns must have the same length.")
        header, values = list(columns), list(columns.values())
    else:
        header, values = _columns_of(source)
    require_room("The table", max(map(len, values), default=0), len(values))
    table = partial(LogTable, "The table, row", list(map(_column, header, values)))
    return [Heading(None, header, partial(table, np.arange(len(values[0]) if values else 0) + 1))]


def _column(name: str, cells: Any) -> Column:
    if isinstance(cells, np.ndarray):
        kinds, code = np.unique(cells, return_inverse=True)
        return Column(name, [text_of(cell) for cell in kinds.tolist()], code)
    if {*map(type, cells)} - {str, int, float, bool}:
        cells = [cell if isinstance(cell, str) else _plain_text(cell) for cell in cells]
    code = np.fromiter(map((known := numbering()).__getitem__, cells), np.int64)
    return Column(name, list(map(text_of, known)), code)


def _plain_text(cell: Any) -> str:
    return text_of(cell.astype("M8[us]").item() if isinstance(cell, np.datetime64) else plain(cell))


def _columns_of(source: Any) -> tuple[list[str], list[Any]]:
    import narwhals

    index = getattr(source, "index", None)  # pandas may keep the dates there
    if any(getattr(index, "names", ())):
        source = source.reset_index(allow_duplicates=True)
    elif type(index).__name__ in ("DatetimeIndex", "PeriodIndex"):
        source = source.rename_axis("date").reset_index(allow_duplicates=True)
    elif index is not None and hasattr(index, "dtype") and len(index) and _are_years(index):
        source = source.rename_axis("year").reset_index(allow_duplicates=True)
    try:
        frame = narwhals.from_native(source, eager_only=True)
    except TypeError:
        raise MCBRLError(
            f"A log is read from a path, an open file, a data frame or a dict of columns, not from "
            f"a {type(source).__name__}. A list of episodes can be used as it is."
        ) from None
    except ValueError as error:
        raise MCBRLError(f"The table cannot be read: {error}") from None
    columns = [
        own.to_numpy().astype("M8[us]") if own.dtype == narwhals.Datetime else own.to_list()
        for own in frame.iter_columns()
    ]
    return [str(name) for name in frame.columns], columns


def _are_years(index: Any) -> bool:
    return bool(index.dtype.kind == "i" and index.min() >= 1800 and index.max() < 2100)


def _table(where: str, header: list[str], rows: Sequence[Sequence[Any]], first: int) -> LogTable:
    batches = (
        (rows[at : at + BATCH], np.arange(at, min(at + BATCH, len(rows))) + 1)
        for at in range(first, len(rows), BATCH)
    )
    return LogTable.of_rows(where, header, batches, text_of)
