"""Tables that hold numbers, such as draws or probabilities, in whichever locale they were saved."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from mcbrl_ppl._logs.numbers import readings_of
from mcbrl_ppl._logs.table import Column, LogTable
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Floats

_WITH_POINTS = re.compile(r"[0-9eE+.-]*")
_FRACTION = re.compile(r"(\d+)\s*/\s*([1-9]\d*)", re.ASCII)


def data_rows(table: LogTable) -> LogTable:
    """The table without empty rows, and without repeats of the header where files were joined."""
    is_filler = np.ones(len(table.lines), bool)
    for column in table.columns:
        if is_filler.any():
            is_filler &= column.each(partial(_is_filler, column.name.casefold()), bool)
    if is_filler.all():
        raise MCBRLError(f"{table.name}: there are no rows below the header.")
    return table.take(~is_filler)


def _is_filler(name: str, text: str) -> bool:
    return text.lstrip("\ufeff# ").strip('"').casefold() in ("", name)


def numbers_in(table: LogTable, columns: Sequence[Column]) -> list[Floats]:
    """[row] for each column. A cell such as 0,5 in any of them settles what 1.234 means in all."""
    if all(_WITH_POINTS.fullmatch("".join(column.texts)) for column in columns):
        try:
            quick = [column.each(float, float) for column in columns]
        except ValueError:
            pass  # the cell is found below
        else:
            if np.isfinite(quick).all():
                return quick
    readings = [list(map(_readings, column.texts)) for column in columns]
    marks = {mark for own in readings for cell in own if len(cell) == 1 for mark in cell.values()}
    marks -= {""}
    if not marks and not any("," in text for column in columns for text in column.texts):
        marks = {"."}
    found = []
    for column, own in zip(columns, readings, strict=True):
        values = np.array([_chosen(cell, marks) for cell in own])[column.code]
        for row in np.flatnonzero(np.isnan(values))[:1]:
            cause = _fault(column.text(row), list(own[column.code[row]]))
            raise MCBRLError(f"{table.place(row)}: in the column {column.name!r}, {cause}")
        found.append(values)
    return found


def _readings(text: str) -> dict[float, str]:
    if fraction := _FRACTION.fullmatch(text[:100]):
        return {int(fraction[1]) / int(fraction[2]): ""}
    if text.endswith("%"):
        return {number / 100: mark for number, mark in readings_of(text[:-1].strip()).items()}
    return readings_of(text)


def _chosen(readings: dict[float, str], marks: set[str]) -> float:
    fitting = [number for number, mark in readings.items() if len(readings) == 1 or marks == {mark}]
    return fitting[0] if fitting else np.nan


def _fault(text: str, readings: list[float]) -> str:
    if readings:
        return (
            f"{text!r} could be {readings[0]:g} or {readings[1]:g}. Write it without a thousands "
            "separator, or with another number of decimals."
        )
    return f"{text[:40]!r} is not a number." if text else "the cell is empty, but needs a number."
