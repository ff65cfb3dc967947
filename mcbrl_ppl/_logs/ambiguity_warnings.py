"""Warnings where a log could have meant something else."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mcbrl_ppl._logs.layouts import Contents, Layout
from mcbrl_ppl._logs.order import Order
from mcbrl_ppl._logs.roles import Roles, key_of
from mcbrl_ppl._logs.table import Table
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import counted
from mcbrl_solver.base.arrays import Bools, Ints


def doubts_of_layout(
    table: Table, roles: Roles, layout: Layout, rows: Contents, order: Order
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


def doubts_of_time(
    table: Table, spec: ModelSpec, order: Order, begins: Bools, taken: Ints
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
