"""Which rows are of one unit, and of one episode."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._logs.roles import Roles
from mcbrl_ppl._logs.table import Column, Table, filled_down
from mcbrl_solver.base.arrays import Ints, first_members, group_numbers


class Groups(NamedTuple):
    unit: Ints  # [row], in the order of first mention
    unit_names: list[str]
    episode: Ints  # [row], of a unit and an episode's name together
    unit_columns: list[int]
    warnings: list[str]


def groups_of(table: Table, roles: Roles) -> Groups:
    """Several columns may name a unit together, as a site and a machine do."""
    stated, count = roles.of.get("unit"), len(table.lines)
    found = {
        at: _numbered(table.columns[at], True)
        for at in (stated, *roles.likely_units)
        if at is not None
    }
    # A column whose cells all differ only numbers the rows.
    found = {at: own for at, own in found.items() if at == stated or own.max() < count - 1}
    used = [at for at, own in found.items() if own.any()] or [*found][:1]
    unit = group_numbers(np.zeros(count, np.int64), *(found[at] for at in used))
    first = first_members(unit)
    unit, warnings = np.argsort(np.argsort(first))[unit], list[str]()
    texts = [_filled(table.columns[at]) for at in used]
    names = [", ".join(own.text(row) for own in texts) for row in np.sort(first)] if used else []
    if "episode" not in roles.of:
        return Groups(unit, names, unit, used, warnings)
    named = _numbered(table.columns[roles.of["episode"]], False)
    episode = group_numbers(unit, named)
    if stated not in used and episode.max() > named.max() == np.count_nonzero(np.diff(named)):
        name = table.columns[used[0]].name
        warnings.append(
            f"{table.name}: {name!r} was taken to name units, which splits an episode. If it does "
            f"not, give columns={{{name!r}: None}}."
        )
    return Groups(unit, names, episode, used, warnings)


def _filled(column: Column) -> Column:
    return column._replace(code=filled_down(column.code, column.each(bool, bool)))


def _numbered(column: Column, folds: bool) -> Ints:
    keys: dict[str, int] = {}

    def number(text: str) -> int:
        text = re.sub(r"(?<=^\d)[.,]0+$|(?<=\d\d)[.,]0{1,2}$", "", text)  # 7 became 7.0
        if folds:
            text = " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())
        return keys.setdefault(text, len(keys))

    return group_numbers(_filled(column).each(number))
