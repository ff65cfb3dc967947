"""`read_log` and its result."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._logs.calendar import SECONDS
from mcbrl_ppl._logs.cells import BLANKS, loose
from mcbrl_ppl._logs.episodes import LogReading, ReadOptions, arranged, read_episodes
from mcbrl_ppl._logs.numbers import readings_of
from mcbrl_ppl._logs.order import Arranged
from mcbrl_ppl._logs.roles import (
    LIKELY_TIMES,
    Renaming,
    Roles,
    key_of,
    require_known_roles,
    roles_of,
    unmatched,
)
from mcbrl_ppl._logs.sheets import Heading
from mcbrl_ppl._logs.sources import headings_of
from mcbrl_ppl._logs.steps import Episodes, LogSteps, checked
from mcbrl_ppl._logs.table import LogTable
from mcbrl_ppl._model.labels import Label, Names
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import MCBRLError, expect, listing, warn

_MOST_GUESSED = 5000  # labels, for a first reading without a world


class Log:
    """Records of experience, as `read_log` returns them.

    It prints one line that says how it was read. Its labels, and any columns that are named after
    a world's variables, are matched with a world only when it is used.

    Example:
        >>> import mcbrl_ppl as mc
        >>> mc.read_log({"action": ["a", "b"], "obs": [1, 0]})
        <Log: 2 steps in 1 episode, in the order of the rows; action 'action', outcome 'obs'>
    """

    def __init__(self, _records: Records) -> None:
        self._records = _records

    def describe(self, problem: MOMDP | World) -> str:
        """How it is read for one problem.

        Args:
            problem: a compiled problem or a world, whose variables and labels it is matched with.

        Returns:
            One line: the columns, the units and episodes, their order, and what was not used.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> log = mc.read_log({"state": [0, 1], "action": ["a", None]})
            >>> log.describe(mcbrl_models.chain_world()).split(";")[1]
            " action 'action', state 'state', outcome in the next row"
        """
        return self._records.reading(record_of(problem).spec).description

    def __repr__(self) -> str:
        return f"<Log: {self._records.description}>"


AnyLog: TypeAlias = Log | Iterable[Iterable[Sequence[Label]]]


def read_log(
    path: Any,
    *,
    columns: Mapping[str, str | Sequence[str] | None] | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    period: float | str | None = None,
    idle: Label = None,
) -> Log:
    """Read records of what was done and what came of it.

    A row may hold `action, observation`; `state, action, next_state`; Gymnasium's `observation,
    action, next_observation`; or one period's `state, action`. A state may be a column for each
    variable, and the action may have its own name. Columns such as `unit`, `episode`, `date`,
    `year`, `step` and `done` separate the rows and put them in order. What was not recorded is
    summed over, and a gap in time is as many steps as it spans. docs/logs.md has the rules.

    Args:
        path: a CSV file, gzipped or not, or a workbook; or an open file, a data frame, or a dict
            of columns.
        columns: other names, as in `{"unit": "Lake", "stock": "Biomass"}`. `{"Day": None}` leaves
            a column out. A list of columns may name the unit together.
        sheet: which one, if several sheets of a workbook hold records.
        day_first: whether 01/02/2024 is in February. Needed only if the order depends on it.
        period: how long a step takes: "hour", "day", "week", "month", "quarter" or "year", or a
            number in the time column's own unit, which for dates is days. By default it is found
            from the column.
        idle: the action that was taken in a period that has no row, or whose action is empty.

    Returns:
        A `Log`, for `condition_on`, `log_likelihood` and `advise`.

    Example:
        >>> import pathlib, mcbrl_ppl as mc
        >>> _ = pathlib.Path("log.csv").write_text("Year;State;Action\\n2021;used;\\n2020;new;run")
        >>> print(mc.read_log("log.csv"))  # doctest: +ELLIPSIS
        <Log: 1 step in 1 episode, sorted by Year; action 'Action', state 'State', outcome in ...>
    """
    expect("columns", columns, (Mapping, type(None)), "a dict such as {'action': 'Treatment'}")
    expect("day_first", day_first, (bool, type(None)), "True, False or None")
    is_length = isinstance(period, Real) and not isinstance(period, bool) and 0 < period < math.inf
    if not (period is None or is_length or (isinstance(period, str) and period in SECONDS)):
        raise MCBRLError(
            f"period must be a positive number or one of {listing(SECONDS)}, not {period!r}."
        )
    options = ReadOptions(day_first, period, idle)
    return Log(Records(*headings_of(path, sheet), _renaming(columns or {}), options))


def _renaming(columns: Mapping[str, Any]) -> Renaming:
    pairs: list[tuple[str, str | None]] = []
    for role, given in columns.items():
        names = list(given) if isinstance(given, list | tuple) else [given]
        if len(names) != 1 and key_of(str(role)) != "unit":
            raise MCBRLError(
                f"columns gives a list for {role!r}, but only 'unit' may have several columns. "
                "Give each its own role, as in columns={'year': 'Jahr', 'month': 'Monat'}."
            )
        pairs += [(str(role), name if name is None else str(name)) for name in names]
    return pairs


def records_of(log: AnyLog) -> Records | Episodes:
    if isinstance(log, Log):
        return log._records  # noqa: SLF001
    return Episodes(log)


class Records:
    """A source's rows, which are read anew for each world that has other labels."""

    def __init__(
        self, name: str, headings: list[Heading], columns: Renaming, options: ReadOptions
    ) -> None:
        self._name, self._columns, self._options = name, columns, options
        self._headings = [own for own in headings if _may_be_header(own.cells)]
        self._tables: dict[int, LogTable] = {}
        self._arranged: tuple[LogTable, Arranged] | None = None
        self._latest: tuple[ModelSpec, LogReading] | None = None
        self._said: set[str] = set()
        self.description = self._first_reading()

    def steps(self, spec: ModelSpec) -> LogSteps:
        return self.reading(spec).steps

    def reading(self, spec: ModelSpec) -> LogReading:
        if self._latest is None or self._latest[0] != spec:
            require_known_roles(self._columns, spec)
            if (found := self._table(spec)) is None:
                raise self._no_header(spec)
            reading = self._read(*found, spec, self._options.idle)
            checked(reading.steps, spec)
            for text in reading.warnings:
                if text not in self._said:
                    self._said.add(text)
                    warn(text)
            self._latest, self.description = (spec, reading), reading.description
        return self._latest[1]

    def _read(self, table: LogTable, roles: Roles, spec: ModelSpec, idle: Label) -> LogReading:
        last = self._arranged
        if last is None or last[0] is not table or last[1].roles != roles:
            self._arranged = last = table, arranged(table, roles, self._options)
        return read_episodes(last[1], spec, idle)

    def _first_reading(self) -> str:
        """Reads the log with its own texts for labels, so that most faults show at once."""
        if not self._headings or all(unmatched(own.cells, self._columns) for own in self._headings):
            raise self._no_header(None)
        found = self._table(None)
        spec = None if found is None else _own_spec(*found)
        if found is not None and spec is not None:
            idle = None if self._options.idle is None else spec.actions[-1]
            try:
                return self._read(*found, spec, idle).description
            except MCBRLError:
                if not any({*own.texts} & BLANKS - {""} for own in found[0].columns):
                    raise  # otherwise "NA" or "None" may yet prove to be a label
        names = listing(filter(None, self._likeliest().cells))
        return f"the columns {names}, which will be matched with a world's own names"

    def _table(self, spec: ModelSpec | None) -> tuple[LogTable, Roles] | None:
        found: dict[str | None, tuple[int, Roles]] = {}
        for at, (sheet, cells, _) in enumerate(self._headings):
            if sheet not in found and not unmatched(cells, self._columns):
                roles = roles_of(cells, self._columns, spec)
                found |= {sheet: (at, roles)} if roles.is_complete(spec) else {}
        if len(found) > 1:
            raise MCBRLError(
                f"{self._name}: the sheets {listing(found)} all hold records. Choose one with "
                "sheet= or --sheet, or put them on one sheet, with a column 'unit'."
            )
        for at, roles in found.values():
            if at not in self._tables:
                self._tables[at] = _without_fillers(self._headings[at].table(), self._name)
            keys = [key_of(cell) for cell in self._headings[at].cells]
            for used in roles.taken - {roles.of.get(own) for own in ("date", *LIKELY_TIMES)}:
                if keys.count(keys[used]) > 1:
                    name = self._headings[at].cells[used]
                    raise MCBRLError(f"{self._name}: the column {name!r} is named twice.")
            return self._tables[at], roles
        return None

    def _likeliest(self) -> Heading:
        return max(self._headings, key=lambda own: sum(map(_is_word, own.cells)))

    def _no_header(self, spec: ModelSpec | None) -> MCBRLError:
        wanted = "an 'action' and an 'observation' or a 'state'"
        if spec and spec.visible_names:
            names = listing([*spec.visible_names, spec.action_name or "action"])
            wanted = f"{names}, or with {wanted}"
        text = f"{self._name}, line 1: found no header with {wanted}."
        if self._headings:
            cells = self._likeliest().cells
            if missing := unmatched(cells, self._columns):
                text = f"{self._name}: columns names {listing(missing)}, which the header lacks."
            has_action = "action" in roles_of(cells, self._columns, spec).of
            text += f" It has {listing(filter(None, cells))}. Give other names, as in "
            text += f"columns={{'{'observation' if has_action else 'action'}': …}}."
        return MCBRLError(text)


def _is_word(cell: str) -> bool:
    return bool(cell) and not cell[0].isdigit() and not readings_of(cell)


def _may_be_header(cells: list[str]) -> bool:
    return sum(map(_is_word, cells)) >= min(2, len(cells)) > 0


def _without_fillers(table: LogTable, name: str) -> LogTable:
    """Drops empty rows and repeats of the header, as where files were joined."""
    is_empty, is_header = np.ones((2, len(table.lines)), bool)
    for column in table.columns:
        is_empty &= ~column.each(bool, bool)
        if is_header.any():
            is_header &= column.each(partial(_is_name, column.name.casefold()), bool)
    if (is_empty | is_header).all():
        raise MCBRLError(f"{name}, line 1: there is no step below the header.")
    if len(table.columns) == 1:  # where an empty row is a period that was not recorded
        is_empty &= (~is_empty).cumsum() == 0
    return table.take(~(is_empty | is_header))


def _is_name(name: str, text: str) -> bool:
    return text.lstrip("\ufeff").casefold() == name


def _own_spec(table: LogTable, roles: Roles) -> ModelSpec | None:
    def labels(*names: str) -> dict[str, str]:
        columns = [table.columns[roles.of[own]] for own in names if own in roles.of]
        texts = [text for own in columns for text in own.texts[: _MOST_GUESSED + 1]]
        return {loose(text): text for text in texts if text not in BLANKS}

    outcomes = labels("observation", "next_observation", "next_state")
    states, actions = labels("state"), labels("action")
    if states.keys() & outcomes.keys() or "next_state" in roles.of or not outcomes:
        outcomes |= states
    elif states:
        return None  # only the world can tell observations from remarks
    sizes = [
        len(table.columns[at].texts)
        for own, at in roles.of.items()
        if own.endswith(("tion", "state"))
    ]
    if max(sizes) > _MOST_GUESSED or not actions:
        return None
    kinds = (
        Names([*outcomes.values(), "\0", "\1"], "state"),
        Names([*actions.values(), "\0"], "action"),
    )
    return ModelSpec(*kinds, None, None, (), 0.0, None, None, may_end=True)
