"""From a table's rows to episodes, with a line that says how they were read."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._logs.cells import BLANKS, MISSING
from mcbrl_ppl._logs.doubts import doubts_of_layout, doubts_of_time
from mcbrl_ppl._logs.layouts import Contents, Layout, contents_of, is_state_after, layout_of
from mcbrl_ppl._logs.marks import Marks, marks_of
from mcbrl_ppl._logs.order import Order, order_of
from mcbrl_ppl._logs.roles import Roles
from mcbrl_ppl._logs.steps import START, UNSTATED, Steps, may_be_unseen
from mcbrl_ppl._logs.table import Table, counted, filled_down
from mcbrl_ppl._logs.units import groups_of
from mcbrl_ppl._worlds.frame import Frame
from mcbrl_solver.base.arrays import Bools, Ints


class Reading(NamedTuple):
    steps: Steps
    description: str
    warnings: list[str]


def read_episodes(table: Table, roles: Roles, frame: Frame, day_first: bool | None) -> Reading:
    groups = groups_of(table, roles)
    order = order_of(table, roles, groups, day_first)
    table, unit = table.take(order.rows), groups.unit[order.rows]
    layout = layout_of(table, roles, frame, order.is_first)
    rows = contents_of(table, layout, frame)
    if is_state_after(layout, rows):
        layout = layout._replace(before=[])
        rows = contents_of(table, layout, frame)
    marks, mark_columns, warnings = marks_of(table, roles, frame)
    warnings += [*order.warnings, *doubts_of_layout(table, roles, layout, rows, order, marks)]

    has_action, is_last = rows.action >= 0, np.roll(order.is_first, -1)
    # Rows that are waiting to be filled in, such as next year's, say nothing.
    is_empty = ~has_action & (rows.before < 0) & (rows.after < 0)
    is_waiting = filled_down(is_empty[::-1], (is_last | ~is_empty)[::-1])[::-1] & is_empty
    is_last = (is_last | np.roll(is_waiting, -1)) & ~is_waiting
    if layout.uses_next_row:
        table.refuse((rows.before < 0) & ~is_waiting, "this row has no state.")
        precedes_gap = np.roll(order.follows_gap, -1) & (order.period is not None)
        rows, marks, goes_on = _by_next_row(rows, marks, is_last | precedes_gap)
    if not may_be_unseen(frame) and len(frame.terminal) == 1:
        place = np.arange(len(is_last))
        taken = place - filled_down(place, order.is_first | np.roll(marks.is_cut, 1)) + 1
        is_spent = marks.is_vague & (taken == (frame.horizon or 0))
        is_over = has_action & (rows.after < 0) & marks.says_ended & ~is_spent
        rows = rows._replace(after=np.where(is_over, frame.terminal[0], rows.after))
    is_seen = (rows.after >= 0) & (rows.observation >= 0)
    is_step = has_action & (is_seen | ((marks.ended == 1) & may_be_unseen(frame)))
    is_open = has_action & ~is_step  # its outcome is not known yet
    may_be_open = ~goes_on if layout.uses_next_row else is_last & (rows.before >= 0)
    table.refuse(
        (is_open & ~may_be_open) | (is_empty & ~is_waiting),
        "this step has no observation. Write what the world shows, even where nobody looked; or "
        "end the episode before this row.",
    )

    begins = _beginnings(table, roles, order, layout, rows, marks, is_step)
    if frame.is_mdp and not roles.of.keys() & {"episode", "ended"}:
        begins |= np.roll(is_step & frame.is_terminal[rows.after] & is_seen, 1) & has_action
    begins &= ~is_waiting
    is_told = ~has_action & (rows.after >= 0)  # a row that only gives the state seen at the start
    table.refuse(is_told & ~begins, "this step has no action.")
    count = np.arange(len(begins)) - filled_down(np.arange(len(begins)) + is_told, begins) + 1
    warnings += doubts_of_time(table, layout, frame, order, begins, count * is_step)
    ended = np.where(
        marks.is_vague & (count == (frame.horizon or 0)) & is_seen, UNSTATED, marks.ended
    )

    row, is_own = np.nonzero(np.stack([begins, is_step], axis=1))
    signal = np.where(is_seen, rows.after * frame.num_observations + rows.observation, UNSTATED)
    units, own_unit = np.unique(unit[row], return_inverse=True)
    steps = Steps(
        np.where(is_own, rows.action[row], START),
        np.where(is_own, signal[row], np.where(is_told, rows.after, rows.before)[row]),
        np.where(is_own, ended[row], UNSTATED),
        (is_own == 1) | is_told[row],
        (is_own == 1) & marks.is_cut[row],
        own_unit,
        [groups.unit_names[at] for at in units] if groups.unit_names else [],
        partial(_place, table.where, table.lines[row]),
        is_text=True,
    )
    used = {
        "unit": groups.unit_columns,
        "episode": [roles.of["episode"]] if "episode" in roles.of else [],
    }
    used |= layout.shown | {"ending": mark_columns}
    return Reading(
        steps, _described(table, steps, used, order, rows.moved, is_open.sum()), warnings
    )


def _place(where: str, lines: Ints, at: int) -> str:
    return f"{where} {lines[at]}"


def _by_next_row(rows: Contents, marks: Marks, is_last: Bools) -> tuple[Contents, Marks, Bools]:
    """One row a period. A last state has a row with no action, which may hold the mark."""
    closes = np.roll(rows.action < 0, -1) & ~is_last
    goes_on = (rows.action >= 0) & ~is_last & (~marks.is_cut | closes)
    takes_mark = goes_on & closes & np.roll(marks.is_cut, -1)
    marks = Marks(*(np.where(takes_mark, np.roll(own, -1), own) for own in marks))
    return rows._replace(after=np.where(goes_on, np.roll(rows.before, -1), MISSING)), marks, goes_on


def _beginnings(
    table: Table,
    roles: Roles,
    order: Order,
    layout: Layout,
    rows: Contents,
    marks: Marks,
    is_step: Bools,
) -> Bools:
    has_action, was_cut = rows.action >= 0, np.roll(marks.is_cut & is_step, 1)
    # An episode's name may come again, but only after other rows or with a new start.
    is_apart = np.abs(np.diff(order.rows, prepend=0)) > 1
    if "episode" in roles.of and "ended" in roles.of:
        was_cut &= is_apart | ~has_action | (np.roll(marks.ended, 1) != 1)
    above = np.roll(rows.after, 1)
    jumps = (rows.before >= 0) & (rows.before != above)
    if layout.uses_next_row:
        return order.is_first | jumps
    is_again = ~has_action & (rows.after >= 0) & is_apart & (not order.columns)
    stays = ~has_action & (rows.before >= 0) & ~jumps  # a last row, with only the present state
    return order.is_first | (was_cut & ~stays) | jumps | rows.breaks | is_again


def _described(
    table: Table,
    steps: Steps,
    used: dict[str, list[int]],
    order: Order,
    moved: int,
    unfinished: int,
) -> str:
    def names(columns: list[int]) -> str:
        return ", ".join(repr(table.columns[at].name) for at in columns)

    episodes = steps.is_start.sum()
    size = f"{counted(len(steps.action) - episodes, 'step')} in {counted(episodes, 'episode')}"
    size += f" of {counted(len(steps.unit_names), 'unit')}" * bool(steps.unit_names)
    parts = [f"{role} {names(columns)}" for role, columns in used.items() if columns]
    parts += ["outcome in the next row"] * (not used["outcome"])
    taken = {*order.columns, *(at for columns in used.values() for at in columns)}
    unused = [
        at for at, own in enumerate(table.columns)
        if at not in taken and (own.name or set(own.texts) - BLANKS)
    ]  # fmt: skip
    lines = [f"{size}, {order.text}", ", ".join(parts)]
    lines += [f"{counted(moved, 'cell')} moved to the nearest value"] * bool(moved)
    lines += [f"{counted(unfinished, 'action')} without an outcome"] * bool(unfinished)
    return "; ".join([*lines, *[f"not used: {names(unused)}"] * bool(unused)])
