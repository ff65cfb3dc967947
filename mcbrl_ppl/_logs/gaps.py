"""Which long intervals between rows are several steps, and the warnings about them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mcbrl_ppl._logs.layouts import Layout
from mcbrl_ppl._logs.order import Order
from mcbrl_ppl._logs.table import Table, filled_down
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import counted
from mcbrl_solver.base.arrays import Bools, Ints

LONGEST_GAP = 1000  # steps that are summed over. After more, a new episode begins


def has_hidden(spec: ModelSpec) -> bool:
    return len(spec.visible_states) < len(spec.states)


def skipped_periods(order: Order, layout: Layout) -> Ints:
    """[row], the steps before it that have no row. Rows that seem to be events have none."""
    spacing = order.spacing
    is_by_period = layout.uses_next_row and not spacing.is_within_days
    return spacing.skipped * (spacing.is_clear or is_by_period)


def outlasting_gaps(skipped: Ints, begins: Bools, takes_step: Bools, spec: ModelSpec) -> Bools:
    """[row], whether the gap before it is too long, or runs past the horizon, to be bridged."""
    is_apart = (skipped > LONGEST_GAP) & ~begins
    if spec.horizon is None:
        return is_apart
    begins = begins | is_apart
    total = np.cumsum(skipped * ~begins + takes_step)
    origin = filled_down(total - takes_step, begins)
    rows = np.flatnonzero((skipped > 0) & ~begins & (total - origin > spec.horizon))
    # Each new episode restarts the clock for the gaps after it, so these go one by one.
    latest = 0
    for row in rows.tolist():
        if total[row] - max(origin[row], latest) > spec.horizon:
            is_apart[row], latest = True, total[row] - takes_step[row]
    return is_apart


def doubts_of_spacing(table: Table, order: Order, layout: Layout, spec: ModelSpec) -> Iterator[str]:
    """Where the length of a step is a guess that changes the result."""
    spacing, skipped = order.spacing, skipped_periods(order, layout)
    does_time_tell = bool(spec.horizon or has_hidden(spec) or layout.uses_next_row)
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


def doubts_of_gaps(
    table: Table, layout: Layout, spec: ModelSpec, unknown: Ints, is_blank: Bools, is_apart: Bools
) -> Iterator[str]:
    """`unknown` counts the steps before each row that have neither a row nor a known action."""
    for row in np.flatnonzero(is_apart)[:1]:
        limit = "the horizon" if spec.horizon else f"{LONGEST_GAP:,} steps"
        yield (
            f"{table.place(row)}: the gap before this row runs past {limit}, so a new episode "
            "begins here."
        )
    if has_hidden(spec):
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
