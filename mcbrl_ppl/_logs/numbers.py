"""Numbers as each locale writes them."""

import math
import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,\s'’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")


def readings_of(text: str) -> dict[float, str]:
    """Each number that this could be, with the decimal mark that it implies, if any."""
    text, found = text.replace("−", "-"), {}
    if _PLAIN.fullmatch(text):
        found[float(text.replace(",", "."))] = "," * ("," in text) + "." * ("." in text)
    if grouped := _GROUPED.fullmatch(text):
        mark = grouped[2] or {",": ".", ".": ","}.get(grouped[1], "")
        found[float(text.replace(grouped[1], "").replace(",", "."))] = mark
    return {number: mark for number, mark in found.items() if math.isfinite(number)}


def column_readings(texts: Iterable[str]) -> list[list[float]]:
    """For each text, what it could be. A cell such as 2,5 settles what 1,000 means beside it."""
    readings = [readings_of(text) for text in texts]
    marks = {mark for own in readings if len(own) == 1 for mark in own.values() if mark}
    return [
        [
            number
            for number, mark in own.items()
            if len(own) == 1 or marks in ({mark}, set(), {*".,"})
        ]
        for own in readings
    ]
