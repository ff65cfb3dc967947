"""Which rows are of one unit, and of one episode."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._logs.clock import Clock
from mcbrl_ppl._logs.roles import Roles
from mcbrl_ppl._logs.table import Column, LogTable, filled_down
from mcbrl_ppl._logs.unnamed_units import UnitSearch, candidates_of
from mcbrl_solver.base.arrays import Ints, first_members, group_numbers


class Groups(NamedTuple):
    """The unit and the episode of each row, in the order of the file."""

    unit: Ints  # [row], in the order of first mention
    unit_names: list[str]
    episode: Ints  # [row], of a unit and an episode's name together
    unit_columns: list[int]
    warnings: list[str]


def groups_of(table: LogTable, roles: Roles, day_first: bool | None) -> Groups:
    """Several columns may name a unit together, as a site and a machine do."""
    count = len(table.lines)
    found = {at: _numbered(table.columns[at], True) for at in (*roles.units, *roles.likely_units)}
    # A column whose cells all differ only numbers the rows.
    found = {at: own for at, own in found.items() if at in roles.units or own.max() < count - 1}
    used = [at for at, own in found.items() if own.any()] or [*found][:1]
    unit = group_numbers(np.zeros(count, np.int64), *(found[at] for at in used))
    is_guessed = used and not {*used} & {*roles.units}
    named: Ints = np.zeros(count, np.int64)
    if "episode" in roles.of:
        named = _numbered(table.columns[roles.of["episode"]], False)
    warnings = []
    if is_guessed and "episode" in roles.of and _splits_an_episode(unit, named):
        name = table.columns[used[0]].name
        warnings.append(
            f"{table.name}: {name!r} was taken to name units, which splits an episode. If it does "
            f"not, give columns={{{name!r}: None}}."
        )
    for at, warning in _further_units(table, roles, group_numbers(unit, named), day_first):
        warnings.append(warning)
        if at is not None:
            used, unit = (
                sorted([*used, at]),
                group_numbers(unit, _numbered(table.columns[at], True)),
            )
    first = first_members(unit)
    unit = np.argsort(np.argsort(first))[unit]
    texts = [_filled(table.columns[at]) for at in used]
    names = [", ".join(own.text(row) for own in texts) for row in np.sort(first)] if used else []
    return Groups(unit, names, group_numbers(unit, named), used, warnings)


def _splits_an_episode(unit: Ints, named: Ints) -> bool:
    return bool(group_numbers(unit, named).max() > named.max() == np.count_nonzero(np.diff(named)))


def _further_units(
    table: LogTable, roles: Roles, group: Ints, day_first: bool | None
) -> Iterator[tuple[int | None, str]]:
    """Each other column that proves to name units, with a warning. A mere doubt has no column."""
    columns = {at: table.columns[at] for at in candidates_of(table, roles)}
    if not columns:
        return
    found = {at: (column, _numbered(column, False)) for at, column in columns.items()}
    clock = Clock(table, roles, group, day_first, is_trusting=True)
    time = clock.ranks() if clock.used else None
    found = {at: own for at, own in found.items() if at not in clock.used}
    while best := (search := UnitSearch(group, time)).best(found):
        at, reason = best
        column, code = found.pop(at)
        group = group_numbers(group, code)
        yield (
            at,
            f"{table.name}: {column.name!r} was taken to name units, because {reason}. To settle "
            f"it, list it in columns={{'unit': […]}}, or else give "
            f"columns={{{column.name!r}: None}}.",
        )
    if doubtful := search.doubtful(found):
        yield (
            None,
            f"{table.name}: its rows were read as steps of one unit. If {doubtful.name!r} names "
            f"several, list it in columns={{'unit': […]}}. If not, give "
            f"columns={{{doubtful.name!r}: None}}.",
        )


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
