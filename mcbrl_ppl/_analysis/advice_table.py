"""Advice as a table, with a row for each unit."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from mcbrl_ppl._compile.site_values import site_columns
from mcbrl_ppl._model.labels import label_text


def site_cells(posterior: Mapping[str, Mapping[str, Any]], sites: Iterable[str]) -> dict[str, Any]:
    """The mean and the deviation of each number of these sites, or each named world's share."""
    cells: dict[str, Any] = {}
    for site in sites:
        if "mean" not in (about := posterior[site]):
            shares = zip(about["values"], about["probabilities"], strict=True)
            cells |= {f"P({site}={label_text(value)})": float(prob) for value, prob in shares}
            continue
        means, sds = (site_columns({site: about[kind][None]}) for kind in ("mean", "sd"))
        for name, mean in means.items():
            cells |= {f"{name} mean": float(mean[0]), f"{name} sd": float(sds[name][0])}
    return cells


def columns_of(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """Numbers stay numbers, and other labels become text. A column of only None is left out."""
    names = dict.fromkeys(name for row in rows for name, cell in row.items() if cell is not None)
    first = [name for name in rows[-1] if name in names or name == "action"]
    return {
        name: [_cell(row.get(name)) for row in rows] for name in dict.fromkeys([*first, *names])
    }


def _cell(value: Any) -> Any:
    return value if value is None or isinstance(value, Real) else label_text(value)


def csv_text(columns: dict[str, list[Any]]) -> str:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for row in (columns, *zip(*columns.values(), strict=True)):
        writer.writerow(map(_inert, row))
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """A spreadsheet would run a text that begins with a sign."""
    return f" {cell}" if isinstance(cell, str) and cell.startswith((*"=+-@\t\r",)) else cell
