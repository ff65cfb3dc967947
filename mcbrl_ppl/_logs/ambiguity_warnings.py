"""Warnings where a log could have meant something else."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mcbrl_ppl._logs.layouts import Contents, RowLayout
from mcbrl_ppl._logs.linking import LONGEST_GAP, skipped_periods
from mcbrl_ppl._logs.order import Order
from mcbrl_ppl._logs.roles import Roles, key_of
from mcbrl_ppl._logs.table import LogTable
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import counted
from mcbrl_solver.base.arrays import Bools, Ints


def warnings_of_layout(
    table: LogTable, roles: Roles, layout: RowLayout, rows: Contents, order: Order
) -> Iterator[str]:
    if rows.moved:
        yield f"{table.name}: {counted(rows.moved, 'cell')} moved to the world's nearest value."
    if layout.action is None:
        return
    if layout.uses_next_row and layout.before[0] > layout.action and (rows.action >= 0).all():
        name = table.columns[layout.before[0]].name
        yield (
            f"{table.name}: {name!r} was read as what came before each row's action. If it "
            f"came after, give columns={{{'next_' + key_of(name)!r}: {name!r}}}."
        )
    is_named_after = "next_state" in roles.of or roles.next_variables
    if (
        layout.after
        and not is_named_after
        and not order.columns
        and layout.after[0] < layout.action
    ):
        yield (
            f"{table.name}: the first row has no action, so each state was read as what its row's "
            "action led to. If the newest row is first, name a column with columns={'time': …}."
        )
    is_plain = layout.full_obs is not None and layout.echo is None and not layout.before
    if is_plain and (roles.has_reward or order.columns) and (rows.action >= 0).all():
        for at in (own for own in layout.shown["outcome"] if own < layout.action):
            name = table.columns[at].name
            yield (
                f"{table.name}: {name!r} was read as what came after each row's action. If it came "
                f"before, give columns={{'state': {name!r}}}."
            )


def warnings_of_time(
    table: LogTable, spec: ModelSpec, order: Order, begins: Bools, taken: Ints
) -> Iterator[str]:
    """Where the steps that are left may have been counted wrongly."""
    horizon = counted(spec.horizon or 0, "step")
    for row in np.flatnonzero(taken > (spec.horizon or np.inf))[:1]:
        yield (
            f"{table.place(row)}: this episode runs past the horizon of {horizon}. "
            "If another begins here, give the log a column 'episode'."
        )
    if (count := order.spacing.numbers) is None or len(order.columns) > 1:
        return
    column = table.columns[order.columns[0]]
    is_late = begins & (count > 1) & (count <= (spec.horizon or 0))
    for row in np.flatnonzero(is_late)[:1]:
        yield (
            f"{table.place(row)}: an episode begins at {column.name} {column.text(row)}, and its "
            f"{horizon} are counted from there. Give the earlier rows too."
        )


def warnings_of_spacing(
    table: LogTable, order: Order, layout: RowLayout, spec: ModelSpec
) -> Iterator[str]:
    """Where the length of a step is a guess that changes the result."""
    spacing, skipped = order.spacing, skipped_periods(order, layout)
    has_hidden = len(spec.visible_states) < len(spec.states)
    does_time_tell = bool(spec.horizon or has_hidden or layout.uses_next_row)
    if not order.columns or not (does_time_tell or not layout.shown["state"]):
        return
    name = table.columns[order.columns[-1]].name
    advice = "give its length, as in period=2 or period='month'."
    # Where most rows share their time, it is only coarser than a step.
    if layout.uses_next_row and 0 < 2 * spacing.is_tied.sum() <= (~order.is_first).sum():
        yield (
            f"{table.place(int(spacing.is_tied.argmax()))}: this row has the same {name} as its "
            "neighbour, and was read as one step later. If it is of another unit, name that "
            "column with columns={'unit': …}."
        )
    if spacing.skipped.any() and not skipped.any():
        if does_time_tell or (not spacing.is_within_days and (~order.is_first).sum() > 2):
            yield (
                f"{table.place(int(spacing.skipped.argmax()))}: more time than usual lies before "
                "this row. The times are irregular, so each row was still read as one step. If a "
                f"step takes a fixed time, {advice} If not, give columns={{{name!r}: None}}."
            )
    elif spacing.is_guess or (not spacing.is_even and (skipped.any() or layout.uses_next_row)):
        cause = "" if spacing.is_even else f"the intervals of {name!r} are irregular, and "
        yield (
            f"{table.name}: {cause}a step was taken to be {spacing.step}. Each interval was "
            f"rounded to a whole number of steps, at least one. For another step, {advice}"
        )
    elif skipped.any() and skipped[~order.is_first].all():
        yield (
            f"{table.name}: no two rows are one step apart, where a step is {spacing.step}. For "
            f"another step, {advice}"
        )


def warnings_of_gaps(
    table: LogTable,
    layout: RowLayout,
    spec: ModelSpec,
    unknown: Ints,
    is_blank: Bools,
    is_apart: Bools,
) -> Iterator[str]:
    """`unknown` counts the steps before each row that have neither a row nor a known action."""
    for row in np.flatnonzero(is_apart)[:1]:
        limit = "the horizon" if spec.horizon else f"{LONGEST_GAP:,} steps"
        yield (
            f"{table.place(row)}: the gap before this row runs past {limit}, so a new episode "
            "begins here."
        )
    if len(spec.visible_states) < len(spec.states):
        effect = "What is hidden was carried on as if each action were equally likely."
    elif layout.uses_next_row or not layout.shown["state"]:
        effect = "The next state that was recorded is taken as given, and is no evidence."
    else:
        effect, unknown = "Its outcome is no evidence.", 0 * unknown
    advice = f"{effect} If nothing was done, name that action with idle=."
    for row in np.flatnonzero(unknown)[:1]:
        yield (
            f"{table.place(row)}: a gap of {counted(unknown[row], 'missing period')} lies before "
            f"this row, in which the actions are not known. {advice}"
        )
    for row in np.flatnonzero(is_blank)[:1]:
        yield f"{table.place(row)}: this period has no action. {advice}"
