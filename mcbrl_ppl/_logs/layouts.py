"""What each row of a log says: where its step began, its action, and what came of it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._logs.cells import BLANKS, MISSING, Spellings, loose
from mcbrl_ppl._logs.episode_ends import Marks
from mcbrl_ppl._logs.order import Order
from mcbrl_ppl._logs.roles import Roles
from mcbrl_ppl._logs.table import LogTable, filled_down
from mcbrl_ppl._model.labels import Names
from mcbrl_ppl._model.named import named
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Bools, Ints, first_members, group_numbers

_TRIED_TEXTS = 200  # of a column, to see what kind of label it holds


class RowLayout(NamedTuple):
    """The columns that hold each part of a step. A state has one, or one for each variable."""

    action: int | None  # None in a world that has just one
    before: list[int]
    after: list[int]  # the visible state; with neither this nor `full_obs`, the next row has it
    observation: int | None  # beside the visible state
    full_obs: int | None  # all that is seen after the step
    echo: int | None  # the full observation of the step before, as Gymnasium's logs repeat it
    of_variables: bool

    @property
    def uses_next_row(self) -> bool:
        return not self.after and self.full_obs is None

    @property
    def shown(self) -> dict[str, list[int]]:
        parts: dict[str, list[int | None]] = {
            "action": [self.action],
            "state": [*self.before] or [self.echo],
            "outcome": [*self.after, self.full_obs, self.observation],
        }
        return {role: [at for at in own if at is not None] for role, own in parts.items()}


class Contents(NamedTuple):
    """What each row says, in the world's numbers or `MISSING`. A state may be a subset."""

    action: Ints
    before: Ints
    after: Ints  # the visible state
    observation: Ints
    breaks: Bools  # whether its echo differs from the full observation above
    may_be_start: Bools  # whether its outcome, if any, is the state seen at an episode's start
    moved: int  # cells that went to the nearest value
    subsets: Bools  # [subset, visible state]


def has_observation(spec: ModelSpec) -> bool:
    """Besides the visible state."""
    return spec.observations not in (None, (None,))


def layout_of(table: LogTable, roles: Roles, spec: ModelSpec, is_first: Bools) -> RowLayout:
    """The table's rows are in order, and `is_first` marks where each series begins."""
    of, is_mixed = roles.of, has_observation(spec) and len(spec.visible_states) > 1
    seen, echo = of.get("observation"), None
    if "next_observation" in of:
        seen, echo = of["next_observation"], seen
    has_states = roles.variables or roles.next_variables or of.keys() & {"state", "next_state"}
    if seen is not None and has_states and not has_observation(spec):
        is_label = _holds(table, seen, spec.full_observations, spec.variables is not None)
        seen, echo = (seen, echo) if is_label else (None, None)  # "Observations" may be remarks
    is_whole = seen is not None and (not is_mixed or _holds(table, seen, spec.full_observations))
    # Where one column holds all that is seen, those of variables may be from before or after.
    of_variables = bool(roles.variables or roles.next_variables) and not is_whole
    before = roles.variables if of_variables else [of["state"]] if "state" in of else []
    after = (
        roles.next_variables if of_variables else [of["next_state"]] if "next_state" in of else []
    )
    if len(spec.visible_states) == 1 and seen is not None:
        before = after = []  # the hidden state, which the agent never had
    elif is_whole and after and echo is None and not has_observation(spec):
        before, seen, is_whole = before or [seen], None, False  # type: ignore[list-item]
    if is_whole and before and not _is_state_before(table, before[0], seen, spec):
        before = []

    action, acts = of.get("action"), np.ones(len(is_first), bool)
    if action is not None:
        acts = table.columns[action].each(
            lambda text: text not in BLANKS or text in spec.actions, bool
        )
        if len(spec.actions) == 1 and not acts.any():
            action, acts = None, ~acts
    is_last = np.roll(is_first, -1)
    if is_whole and seen is not None:
        is_by_period = not before and echo is None and not has_observation(spec)
        if is_by_period and action is not None:
            is_by_period = seen < action and bool(acts[is_first & ~is_last].all())
            is_by_period = is_by_period and bool((~acts & is_last & ~is_first).any())
        if is_by_period and len(spec.visible_states) > 1:
            return RowLayout(action, [seen], [], None, None, None, False)
        return RowLayout(action, before, [], None, seen, echo, False)
    if has_observation(spec) and seen is None:
        raise MCBRLError(
            f"{table.name}: in this world a step also gives an observation, "
            "but no column is called that. Name it with columns={'observation': …}."
        )
    if not before and not after:
        raise MCBRLError(
            f"{table.place(0)}: the observation must be a pair such as "
            f"{spec.full_observations[0]!r}, or the visible state needs columns of its own."
        )
    if not after and not acts[is_first].any() and acts[is_last & ~is_first].any():
        before, after = [], before  # each row has the state that its action led to
    return RowLayout(
        action, before, after, seen if has_observation(spec) else None, None, None, of_variables
    )


def _holds(table: LogTable, at: int, names: Names, is_measured: bool = False) -> bool:
    words = Spellings(names, is_measured)
    return any(map(words.knows, table.columns[at].texts[:_TRIED_TEXTS]))


def _is_state_before(table: LogTable, at: int, seen: int | None, spec: ModelSpec) -> bool:
    """Beside a whole observation, "state" may be Ohio, or the same observation again."""
    assert seen is not None
    keys: dict[str, int] = {}
    one, other = (
        table.columns[own].each(lambda text: keys.setdefault(text, len(keys))) for own in (at, seen)
    )
    is_measured = spec.variables is not None
    holds = any(_holds(table, at, own, is_measured) for own in (spec.visible_states, spec.states))
    return holds and not ((one == other).all() and len(keys) > 1)


def has_actions(table: LogTable, layout: RowLayout) -> bool:
    return layout.action is None or not BLANKS.issuperset(table.columns[layout.action].texts)


def is_state_after(layout: RowLayout, rows: Contents) -> bool:
    """Whether a state that stands behind the action only says again where each step led."""
    if layout.full_obs is None or not layout.before or layout.action is None:
        return False
    if layout.before[0] < layout.action:
        return False
    is_given = (rows.before >= 0) & (rows.after >= 0)
    return bool((rows.before == rows.after)[is_given].all() and len({*rows.after[is_given]}) > 1)


def contents_of(
    table: LogTable,
    layout: RowLayout,
    spec: ModelSpec,
    order: Order,
    marks: Marks,
    keeps_time: bool,
) -> Contents:
    """Read each row. If the log `keeps_time`, only a row after an ending can be a start."""
    may_start = order.is_first | np.roll(marks.is_cut, 1)
    reader, nothing = _LabelReader(table, spec), np.full(len(table.lines), MISSING)
    is_measured, everywhere = spec.variables is not None, np.ones(len(nothing), bool)
    action = nothing
    if layout.action is not None:
        action = reader.labels(layout.action, spec.actions, is_measured, everywhere)
    is_last_state, is_last_step = _last_rows(action >= 0, may_start, order, marks, spec)
    before = reader.states(layout.before, layout.of_variables, is_last_state)
    after = reader.states(layout.after, layout.of_variables, is_last_step)
    is_start = (action < 0) & (layout.action is not None)
    if keeps_time:
        is_start &= may_start & (before == MISSING)
    observation, breaks = 0 * nothing, ~everywhere
    if layout.observation is not None and spec.observations:
        observation = reader.labels(layout.observation, spec.observations, is_measured, ~is_start)
    if layout.full_obs is not None:
        full_obs = reader.labels(
            layout.full_obs, spec.full_observations, is_measured, ~is_start, is_last_step
        )
        if has_observation(spec) and spec.visible_states == (None,):  # no step made this one
            start = np.where(
                table.columns[layout.full_obs].each(BLANKS.__contains__, bool), MISSING, 0
            )
        else:
            start = reader.labels(layout.full_obs, spec.visible_states, is_measured, is_start)
        after, observation = np.divmod(full_obs, spec.num_observations)
        after = np.where(is_start, start, after)
        observation = np.where(full_obs < 0, MISSING, observation)
    if layout.echo is not None and layout.full_obs is not None:
        if not has_observation(spec) and not layout.before:
            before = reader.states([layout.echo], False)
        else:
            breaks, shown = _echoes(table, layout.echo, layout.full_obs, spec)
            before = np.where((before == MISSING) | ((before < 0) & (shown >= 0)), shown, before)
    subsets = np.array(reader.subsets, bool).reshape(-1, len(spec.visible_states))
    return Contents(action, before, after, observation, breaks, is_start, reader.moved, subsets)


def _last_rows(
    acts: Bools, may_start: Bools, order: Order, marks: Marks, spec: ModelSpec
) -> tuple[Bools, Bools]:
    """[row], whether it has only the state in which a run ended, and whether it ends a run."""
    total = np.cumsum(acts)
    taken = total - filled_down(total - acts, may_start)
    is_over = (marks.says_ended & spec.may_end) | (acts & (taken == (spec.horizon or 0)))
    return ~acts & ~order.is_first & (is_over | np.roll(is_over & acts, 1)), is_over


def _echoes(table: LogTable, echo: int, full_obs: int, spec: ModelSpec) -> tuple[Bools, Ints]:
    """An episode's first echo may be anything, such as "none", so they are compared as text."""
    keys: dict[str, int] = {}
    own, above = (
        table.columns[at].each(lambda text: keys.setdefault(loose(text), len(keys)))
        for at in (echo, full_obs)
    )
    column, shown = table.columns[echo], np.full(len(own), MISSING)
    for names, width in ((spec.visible_states, 1), (spec.full_observations, spec.num_observations)):
        words = Spellings(names)
        rows = np.flatnonzero(column.each(words.knows, bool) & (len(spec.visible_states) > 1))
        shown[rows] = (
            words.numbers(table._replace(lines=table.lines[rows]), column.take(rows))[0] // width
        )
    is_recorded = table.columns[full_obs].each(
        lambda t: t not in BLANKS or t in spec.full_observations, bool
    )
    return (own != np.roll(above, 1)) & column.each(bool, bool) & np.roll(is_recorded, 1), shown


class _LabelReader:
    """Reads columns as labels. It counts the cells that moved, and lists the subsets of states."""

    def __init__(self, table: LogTable, spec: ModelSpec) -> None:
        self.table, self.spec, self.moved = table, spec, 0
        self.subsets: list[Bools] = []

    def labels(
        self, at: int, names: Names, is_measured: bool, rows: Bools, is_last: Bools | None = None
    ) -> Ints:
        """Where `is_last`, a run has ended, and a number beyond the values is the nearest."""
        found = np.full(len(rows), MISSING)
        last = np.zeros_like(rows) if is_last is None else rows & is_last & is_measured
        for own, are_last in ((rows & ~last, False), (last, True)):
            if own.any():
                part = self.table._replace(lines=self.table.lines[own])
                words = Spellings(names, is_measured, are_last)
                found[own], moved = words.numbers(part, self.table.columns[at].take(own))
                self.moved += moved
        return found

    def states(self, columns: list[int], of_variables: bool, is_last: Bools | None = None) -> Ints:
        """The visible state of each row."""
        table, spec, rows = self.table, self.spec, np.ones(len(self.table.lines), bool)
        if not columns:
            return np.full(len(rows), MISSING)
        if of_variables:
            return self._of_variables(columns, is_last)
        is_measured = spec.variables is not None
        if not spec.is_mdp and not _holds(table, columns[0], spec.visible_states, is_measured):
            state = self.labels(columns[0], spec.states, is_measured, rows)
            return np.where(state < 0, MISSING, spec.visible_of_state[state])
        return self.labels(columns[0], spec.visible_states, is_measured, rows, is_last)

    def _of_variables(self, columns: list[int], is_last: Bools | None) -> Ints:
        variables, known = self.spec.variables, self.spec.visible_states.numbers
        assert variables is not None
        domains = [variables.values[variables.names.index(name)] for name in variables.visible]
        rows = np.ones(len(self.table.lines), bool)
        places = np.array(
            [self.labels(*own, True, rows, is_last) for own in zip(columns, domains, strict=True)]
        )
        kind = group_numbers(*(places + 1))
        first = first_members(kind)
        values = None  # [visible state, variable], the place of each value
        state = np.full(len(first), MISSING)
        for at in np.argsort(first).tolist():
            own = places[:, first[at]]
            is_given = own >= 0
            if not is_given.any():
                continue
            given = np.flatnonzero(is_given).tolist()
            label = named(
                tuple(variables.visible[i] for i in given), (domains[i][own[i]] for i in given)
            )
            if is_given.all():
                state[at] = known.get(label, MISSING)
            else:
                values = self._places(domains) if values is None else values
                state[at] = self._subset((values[:, is_given] == own[is_given]).all(axis=1))
            if state[at] == MISSING:
                raise MCBRLError(
                    f"{self.table.place(first[at])}: no run from the world's start reaches "
                    f"{label}. Mend the row, or give that state a probability in start=."
                )
        return state[kind]

    def _places(self, domains: list[Names]) -> Ints:
        labels: tuple[Any, ...] = self.spec.visible_states
        return np.array(
            [
                [domain.numbers[value] for domain, value in zip(domains, label, strict=True)]
                for label in labels
            ]
        )

    def _subset(self, fits: Bools) -> int:
        """The number of the one visible state that fits, or of a new subset, or `MISSING`."""
        if fits.sum() < 2:
            return int(fits.argmax()) if fits.any() else MISSING
        self.subsets.append(fits)
        return MISSING - len(self.subsets)
