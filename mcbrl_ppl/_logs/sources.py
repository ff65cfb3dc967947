"""What kind of thing a log comes in. A file is known by its content, whatever its name."""

import gzip
import io
import os
import zlib
from typing import Any

from mcbrl_ppl._logs.delimited import text_headings
from mcbrl_ppl._logs.sheets import Heading, frame_headings, workbook_headings
from mcbrl_ppl._support.disk import LARGEST_TEXT, decoded, file_error, read_bytes, too_large
from mcbrl_ppl._support.errors import MCBRLError

_GZIP, _WORKBOOKS = b"\x1f\x8b", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def headings_of(source: Any, sheet: str | None) -> tuple[str, list[Heading]]:
    """The source's name in errors, and each row that may be its header."""
    if isinstance(source, str | os.PathLike):
        name, data = os.fspath(source), read_bytes(source)
    elif hasattr(source, "read") and not hasattr(source, "columns"):
        name = own if isinstance(own := getattr(source, "name", None), str) and own else "The file"
        data = _read(name, source)
    else:
        name, data = "The table", None
    if data is not None and data.startswith(_GZIP):
        data = _read(name, gzip.GzipFile(fileobj=io.BytesIO(data)))
    if data is not None and data.startswith(_WORKBOOKS):
        return name, workbook_headings(name, data, sheet)
    if sheet is not None:
        raise MCBRLError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
    return name, frame_headings(source) if data is None else text_headings(name, decoded(data))


def _read(name: str, file: Any) -> bytes:
    try:
        data = file.read(LARGEST_TEXT + 1)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise file_error(name, None, f"cannot be read ({error}).") from None
    if len(data) > LARGEST_TEXT:
        raise too_large(name)
    return data.encode(errors="replace") if isinstance(data, str) else bytes(data)
