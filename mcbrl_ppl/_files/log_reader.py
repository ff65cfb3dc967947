"""`read_log`: a CSV of experience, as spreadsheets really save it."""

import csv
import io
import os
import re
from collections.abc import Iterator

from mcbrl_ppl._files.parsing import Malformed, reading
from mcbrl_ppl._priors.logs import Log, Records, Row
from mcbrl_ppl._support.disk import PathLike

_SEPARATORS = ",;\t|"
_COLUMNS = ("episode", "action", "observation", "ended")
_YES, _NO = ("1", "1.0", "true", "yes", "y", "x"), ("0", "0.0", "false", "no", "n")


def read_log(path: PathLike) -> Log:
    """Read a CSV with the columns `action`, `observation` and, if there are several, `episode`.

    Rows are steps, in order within each episode. An episode's first row may have no action: its
    observation is then the state that it was seen to start in. An empty `episode` cell continues
    the episode above. A column `ended` may say, by yes or no, whether a step reached a terminal
    state. Other columns, empty rows and a title above the header are ignored.
    """
    with reading(path) as text:
        episodes: dict[str, list[Row]] = {}
        name = ""
        for line, (episode, action, observation, mark) in _records(text):
            name = episode or name
            rows, place = episodes.setdefault(name, []), f"{os.fspath(path)}, line {line}"
            if mark and mark.casefold() not in _YES + _NO:
                raise Malformed(line, f"'ended' must be yes, no or empty, not {mark!r}.")
            ended = mark.casefold() in _YES if mark else None
            if not (observation or (ended and action)):
                raise Malformed(line, "this step has no observation.")
            begins = not rows or (rows[-1].ended and not name)
            if not (action or begins):
                raise Malformed(line, "this step has no action.")
            if begins and action:
                rows.append(Row(None, None, place))
            rows.append(Row(action or None, observation or None, place, ended))
        if not episodes:
            raise Malformed(1, "there is no step below the header.")
    return Log(Records(tuple(row for rows in episodes.values() for row in rows), is_text=True))


def _records(text: str) -> Iterator[tuple[int, list[str]]]:
    lines = text.split("\n")
    for number, line in enumerate(lines[:100], 1):
        for separator in _SEPARATORS:
            header = [
                re.sub(r'^[\s"#]+|[\s"]+$', "", cell).casefold() for cell in line.split(separator)
            ]
            if "action" in header and "observation" in header:
                yield from _rows("\n".join(lines[number - 1 :]), separator, number)
                return
    raise Malformed(1, "found no header with the columns 'action' and 'observation'.")


def _rows(text: str, separator: str, header_line: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        header = [cell.strip().lstrip("# ").casefold() for cell in next(reader)]
        if any(header.count(column) > 1 for column in _COLUMNS):
            raise Malformed(header_line, "a column is named twice.")
        for row in reader:
            line, cells = header_line + reader.line_num - 1, [cell.strip() for cell in row]
            if any(cells[len(header) :]):
                raise Malformed(
                    line,
                    "this row has more cells than the header. Put quotes round a label with "
                    f"{separator!r} in it.",
                )
            named = dict(zip(header, cells, strict=False))
            if any(cells) and [cell.casefold() for cell in cells] != header:
                yield line, [named.get(column, "") for column in _COLUMNS]
    except csv.Error as error:
        raise Malformed(header_line + reader.line_num - 1, f"this is not CSV ({error}).") from None
