"""What each row of a log says: where its step began, its action, and what came of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._logs.cells import BLANKS, MISSING, Vocabulary, loose
from mcbrl_ppl._logs.roles import Roles
from mcbrl_ppl._logs.table import Table
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._worlds.frame import Frame
from mcbrl_ppl._worlds.labels import Names
from mcbrl_ppl._worlds.named import named
from mcbrl_solver.base.arrays import Bools, Ints

_TRIED_TEXTS = 200  # of a column, to see what kind of label it holds


class Layout(NamedTuple):
    """Positions of columns. A state is one column, or one for each visible variable."""

    action: int
    before: list[int]
    after: list[int]  # the visible state; with neither this nor `signal`, the next row has it
    observation: int | None  # beside the visible state
    signal: int | None  # all that is seen after the step
    echo: int | None  # the signal of the step before, as Gymnasium's logs repeat it
    of_variables: bool

    @property
    def uses_next_row(self) -> bool:
        return not self.after and self.signal is None

    @property
    def shown(self) -> dict[str, list[int]]:
        parts: dict[str, list[int | None]] = {
            "action": [self.action],
            "state": [*self.before] or [self.echo],
            "outcome": [*self.after, self.signal, self.observation],
        }
        return {role: [at for at in own if at is not None] for role, own in parts.items()}


class Contents(NamedTuple):
    """[row], in the world's numbers or `MISSING`."""

    action: Ints
    before: Ints
    after: Ints  # the visible state
    observation: Ints
    breaks: Bools  # whether its echo differs from the signal above
    moved: int  # cells that went to the nearest value


def has_observation(frame: Frame) -> bool:
    """Besides the visible state."""
    return frame.observations not in (None, (None,))


def layout_of(table: Table, roles: Roles, frame: Frame, is_first: Bools) -> Layout:
    """The table's rows are in order, and `is_first` marks where each series begins."""
    of, is_mixed = roles.of, has_observation(frame) and len(frame.visible_states) > 1
    seen, echo = of.get("observation"), None
    if "next_observation" in of:
        seen, echo = of["next_observation"], seen
    has_states = roles.variables or roles.next_variables or of.keys() & {"state", "next_state"}
    if seen is not None and has_states and not has_observation(frame):
        is_label = _holds(table, seen, frame.signals, frame.variables is not None)
        seen, echo = (seen, echo) if is_label else (None, None)  # "Observations" may be remarks
    is_whole = seen is not None and (not is_mixed or _holds(table, seen, frame.signals))
    # Where one column holds all that is seen, those of variables may be from before or after.
    of_variables = bool(roles.variables or roles.next_variables) and not is_whole
    before = roles.variables if of_variables else [of["state"]] if "state" in of else []
    after = (
        roles.next_variables if of_variables else [of["next_state"]] if "next_state" in of else []
    )
    if len(frame.visible_states) == 1 and seen is not None:
        before = after = []  # the hidden state, which the agent never had
    elif is_whole and after and echo is None and not has_observation(frame):
        before, seen, is_whole = before or [seen], None, False  # type: ignore[list-item]
    if is_whole and before and not _is_state_before(table, before[0], seen, frame):
        before = []

    acts = table.columns[of["action"]].each(
        lambda text: text not in BLANKS or text in frame.actions, bool
    )
    is_last = np.roll(is_first, -1)
    if is_whole and seen is not None:
        is_by_period = (
            not before and echo is None and seen < of["action"] and not has_observation(frame)
        )
        if is_by_period and acts[is_first & ~is_last].all() and (~acts & is_last & ~is_first).any():
            return Layout(of["action"], [seen], [], None, None, None, False)
        return Layout(of["action"], before, [], None, seen, echo, False)
    if has_observation(frame) and seen is None:
        raise MCBRLError(
            f"{table.name}: in this world a step also gives an observation, "
            "but no column is called that. Name it with columns={'observation': …}."
        )
    if not before and not after:
        raise MCBRLError(
            f"{table.place(0)}: the observation must be a pair such as {frame.signals[0]!r}, or "
            "the visible state needs columns of its own."
        )
    if not after and not acts[is_first].any() and acts[is_last & ~is_first].any():
        before, after = [], before  # each row has the state that its action led to
    return Layout(
        of["action"],
        before,
        after,
        seen if has_observation(frame) else None,
        None,
        None,
        of_variables,
    )


def _holds(table: Table, at: int, names: Names, is_measured: bool = False) -> bool:
    words = Vocabulary(names, is_measured)
    return any(map(words.knows, table.columns[at].texts[:_TRIED_TEXTS]))


def _is_state_before(table: Table, at: int, seen: int | None, frame: Frame) -> bool:
    """Beside a whole observation, "state" may be Ohio, or the same observation again."""
    assert seen is not None
    keys: dict[str, int] = {}
    one, other = (
        table.columns[own].each(lambda text: keys.setdefault(text, len(keys))) for own in (at, seen)
    )
    is_measured = frame.variables is not None
    holds = any(_holds(table, at, own, is_measured) for own in (frame.visible_states, frame.states))
    return holds and not ((one == other).all() and len(keys) > 1)


def is_state_after(layout: Layout, rows: Contents) -> bool:
    """Whether a state that stands behind the action only says again where each step led."""
    if layout.signal is None or not layout.before or layout.before[0] < layout.action:
        return False
    is_given = (rows.before >= 0) & (rows.after >= 0)
    return bool((rows.before == rows.after)[is_given].all() and len({*rows.after[is_given]}) > 1)


def contents_of(table: Table, layout: Layout, frame: Frame) -> Contents:
    reader, nothing = _Reader(table, frame), np.full(len(table.lines), MISSING)
    is_measured, everywhere = frame.variables is not None, np.ones(len(nothing), bool)
    action = reader.labels(layout.action, frame.actions, is_measured, everywhere)
    before, after = (
        reader.states(own, layout.of_variables) for own in (layout.before, layout.after)
    )
    observation, breaks = 0 * nothing, ~everywhere
    if layout.observation is not None and frame.observations:
        observation = reader.labels(
            layout.observation, frame.observations, is_measured, action >= 0
        )
    if layout.signal is not None:
        signal = reader.labels(layout.signal, frame.signals, is_measured, action >= 0)
        if has_observation(frame) and frame.visible_states == (None,):  # no step made this one
            start = np.where(
                table.columns[layout.signal].each(BLANKS.__contains__, bool), MISSING, 0
            )
        else:
            start = reader.labels(layout.signal, frame.visible_states, is_measured, action < 0)
        after, observation = np.divmod(signal, frame.num_observations)
        after = np.where(action < 0, start, after)
    if layout.echo is not None and layout.signal is not None:
        if not has_observation(frame) and not layout.before:
            before = reader.states([layout.echo], False)
        else:
            breaks, shown = _echoes(table, layout.echo, layout.signal, frame)
            before = np.where(before < 0, shown, before)
    return Contents(action, before, after, observation, breaks, reader.moved)


def _echoes(table: Table, echo: int, signal: int, frame: Frame) -> tuple[Bools, Ints]:
    """An episode's first echo may be anything, such as "none", so they are compared as text."""
    keys: dict[str, int] = {}
    own, above = (
        table.columns[at].each(lambda text: keys.setdefault(loose(text), len(keys)))
        for at in (echo, signal)
    )
    column, shown = table.columns[echo], np.full(len(own), MISSING)
    for names, width in ((frame.visible_states, 1), (frame.signals, frame.num_observations)):
        words = Vocabulary(names)
        rows = np.flatnonzero(column.each(words.knows, bool) & (len(frame.visible_states) > 1))
        shown[rows] = (
            words.numbers(table._replace(lines=table.lines[rows]), column.take(rows))[0] // width
        )
    return (own != np.roll(above, 1)) & column.each(bool, bool), shown


class _Reader:
    def __init__(self, table: Table, frame: Frame) -> None:
        self.table, self.frame, self.moved = table, frame, 0

    def labels(self, at: int, names: Names, is_measured: bool, rows: Bools) -> Ints:
        found = np.full(len(rows), MISSING)
        if rows.any():
            part = self.table._replace(lines=self.table.lines[rows])
            words = Vocabulary(names, is_measured)
            found[rows], moved = words.numbers(part, self.table.columns[at].take(rows))
            self.moved += moved
        return found

    def states(self, columns: list[int], of_variables: bool) -> Ints:
        """The visible state of each row."""
        table, frame, rows = self.table, self.frame, np.ones(len(self.table.lines), bool)
        if not columns:
            return np.full(len(rows), MISSING)
        if of_variables:
            return self._of_variables(columns)
        is_measured = frame.variables is not None
        if not frame.is_mdp and not _holds(table, columns[0], frame.visible_states, is_measured):
            state = self.labels(columns[0], frame.states, is_measured, rows)
            return np.where(state < 0, MISSING, frame.visible_of_state[state])
        return self.labels(columns[0], frame.visible_states, is_measured, rows)

    def _of_variables(self, columns: list[int]) -> Ints:
        variables, known = self.frame.variables, self.frame.visible_states.numbers
        assert variables is not None
        domains = [variables.values[variables.names.index(name)] for name in variables.visible]
        rows = np.ones(len(self.table.lines), bool)
        places = np.array(
            [self.labels(*own, True, rows) for own in zip(columns, domains, strict=True)]
        )
        is_given = (places >= 0).any(axis=0)
        for at, own in zip(columns, places, strict=True):
            self.table.refuse(is_given & (own < 0), f"{self.table.columns[at].name} is empty.")
        shape = [len(values) for values in domains]
        codes, which = np.unique(np.ravel_multi_index(places.clip(0), shape), return_inverse=True)
        labels = [
            named(variables.visible, map(tuple.__getitem__, domains, own))
            for own in np.transpose(np.unravel_index(codes, shape)).tolist()
        ]
        state = np.array([known.get(label, MISSING) for label in labels])[which]
        for row in np.flatnonzero(is_given & (state < 0))[:1]:
            raise MCBRLError(
                f"{self.table.place(row)}: no run from the world's start reaches "
                f"{labels[which[row]]}. Mend the row, or give that state a chance in start=."
            )
        return np.where(is_given, state, MISSING)
