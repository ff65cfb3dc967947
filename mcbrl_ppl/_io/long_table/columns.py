"""Finding the columns of a long table by their names, and reading their labels."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from mcbrl_ppl._logs.cells import BLANKS
from mcbrl_ppl._logs.numbers import readings_of
from mcbrl_ppl._logs.numeric_columns import data_rows
from mcbrl_ppl._logs.roles import key_of
from mcbrl_ppl._logs.sources import headings_of
from mcbrl_ppl._logs.table import Column, LogTable
from mcbrl_ppl._model.labels import Label, Names, label_text, natural_order
from mcbrl_ppl._support.errors import MCBRLError, listing, warn
from mcbrl_solver.base.arrays import Ints

# Each role's names, the preferred one first. Case, spaces and punctuation are dropped.
_PROBABILITY = "probability prob probabilities p"
MOVE_NAMES = {
    "state": "idstatefrom state statefrom fromstate from currentstate idstate s",
    "action": "idaction action a",
    "next_state": "idstateto nextstate stateto tostate to statenext newstate snext",
    "probability": _PROBABILITY,
    "reward": "reward rewards r cost costs",
    "world": "idoutcome world idworld worldid model idmodel modelid scenario sample draw outcome",
    "weight": "weight weights worldweight modelweight prior",
}
START_NAMES = {"state": "idstate state", "probability": f"{_PROBABILITY} initial start"}
_OPTIONAL = "world", "weight"
_ROW_NUMBERS = re.compile(r"|x|index|unnamed\d+")
_WHOLE = re.compile(r"[+-]?\d{1,100}", re.ASCII)


def read_columns(
    source: Any, names: Mapping[str, str], sheet: str | None
) -> tuple[LogTable, dict[str, Column]]:
    """The table under the first row that names every role, and the column of each role."""
    name, headings = headings_of(source, sheet)
    places = [_places(heading.cells, names) for heading in headings]
    lacking = [[role for role in names if role not in (*own, *_OPTIONAL)] for own in places]
    complete: dict[str | None, int] = {}
    for at, heading in enumerate(headings):
        # The moves have a state and a probability too, and may be in the workbook of the start.
        is_other = "action" not in names and "action" in _places(heading.cells, MOVE_NAMES)
        if not lacking[at] and not is_other:
            complete.setdefault(heading.sheet, at)
    if len(complete) > 1:
        raise MCBRLError(
            f"{name}: the sheets {listing(complete)} all hold such a table. Keep one or, for the "
            "worlds, choose one with sheet= or --sheet."
        )
    if not complete:
        text = f"{name}: found no header with {listing(r for r in names if r not in _OPTIONAL)}."
        if headings:
            best = max(range(len(headings)), key=lambda at: len(places[at]))
            text += f" It has {listing(filter(None, headings[best].cells)) or 'no names'}"
            text += f", and lacks {listing(lacking[best])}." if lacking[best] else ", as moves do."
        raise MCBRLError(text)
    [at] = complete.values()
    table = data_rows(headings[at].table())
    _check_others(table, set(places[at].values()))
    return table, {role: table.columns[place] for role, place in places[at].items()}


def _places(header: Sequence[str], names: Mapping[str, str]) -> dict[str, int]:
    # A unit of measure, as in "Reward (EUR)", is no part of a name.
    keys = [key_of(re.sub(r"(?<=.)[(\[].*[)\]]\s*$", "", cell)) for cell in header]
    found = {role: [key for key in own.split() if key in keys] for role, own in names.items()}
    return {role: keys.index(own[0]) for role, own in found.items() if own}


def _check_others(table: LogTable, used: set[int]) -> None:
    keys = [key_of(column.name) for column in table.columns]
    for at in used:
        if keys.count(keys[at]) > 1:
            raise MCBRLError(f"{table.name}: the column {table.columns[at].name!r} is named twice.")
    others = [
        column.name
        for at, column in enumerate(table.columns)
        if at not in used and not _ROW_NUMBERS.fullmatch(keys[at]) and any(column.texts)
    ]
    if others:
        warn(f"{table.name}: these columns were not used: {listing(others)}.")


def labels_in(table: LogTable, columns: Sequence[Column], kind: str) -> tuple[Names, list[Ints]]:
    """The labels of these columns, and each row's number among them.

    They are sorted, so that they do not depend on the order of the rows. They are numbers if all
    cells are, and otherwise texts.
    """
    number_of = {text: number_in(text) for column in columns for text in column.texts}
    words = {text for text, number in number_of.items() if number is None}
    # "None" may well name an action, but not among numbers.
    blanks = words if words <= BLANKS and len(words) < len(number_of) else {""}
    for column in columns:
        cause = f"the column {column.name!r} has no value here. Every row needs one."
        table.refuse(column.each(blanks.__contains__, bool), cause)
    # 1.1 and 1.10 in one column are two labels, while 1 and 1.0 in two columns are one.
    is_numeric = not words and all(
        len({number_of[text] for text in own.texts}) == len({*own.texts}) for own in columns
    )
    label_of: dict[str, Any] = (
        number_of if is_numeric else {text: _composed(text) for text in number_of}
    )
    order = None if is_numeric else lambda text: (natural_order(text), text)
    names = Names(sorted({*label_of.values()}, key=order), kind)
    return names, [own.each(lambda text: names.numbers[label_of[text]]) for own in columns]


def _composed(text: str) -> str:
    """An accented letter has two forms in Unicode, which look the same."""
    return unicodedata.normalize("NFC", text)


def number_in(text: str) -> int | float | None:
    if _WHOLE.fullmatch(text):
        return int(text)
    readings = readings_of(text)
    found = [number for number, mark in readings.items() if len(readings) == 1 or mark == "."]
    if not found:
        return None
    return int(found[0]) if found[0].is_integer() else found[0]


def find_label(names: Names, given: Label) -> int | None:
    """A table does not tell 3 from "3", so either will do."""
    if (number := names.find(_composed(given) if isinstance(given, str) else given)) is not None:
        return number
    return names.find(number_in(given) if isinstance(given, str) else label_text(given))


def label_number(names: Names, given: Label) -> int:
    number = find_label(names, given)
    return names.number(given) if number is None else number
