"""From a table's rows to episodes, with a line that says how they were read."""

from __future__ import annotations

from typing import NamedTuple

from mcbrl_ppl._logs.ambiguity_warnings import (
    warnings_of_gaps,
    warnings_of_layout,
    warnings_of_spacing,
    warnings_of_time,
)
from mcbrl_ppl._logs.cells import BLANKS
from mcbrl_ppl._logs.entries import steps_of
from mcbrl_ppl._logs.episode_ends import marks_of
from mcbrl_ppl._logs.layouts import contents_of, has_actions, is_state_after, layout_of
from mcbrl_ppl._logs.linking import Linking, steps_taken
from mcbrl_ppl._logs.order import Arranged, Order, order_of
from mcbrl_ppl._logs.remarks import without_remarks
from mcbrl_ppl._logs.roles import Roles
from mcbrl_ppl._logs.steps import UNKNOWN_ACTION, UNSTATED, LogSteps
from mcbrl_ppl._logs.table import LogTable
from mcbrl_ppl._logs.units import groups_of
from mcbrl_ppl._model.labels import Label, label_text
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError, counted
from mcbrl_solver.base.arrays import Bools


class ReadOptions(NamedTuple):
    """The arguments of `read_log` that say how to read the rows."""

    day_first: bool | None
    period: float | str | None
    idle: Label


class LogReading(NamedTuple):
    """A log's steps for one world, a line on how they were read, and any warnings."""

    steps: LogSteps
    description: str
    warnings: list[str]


def arranged(table: LogTable, roles: Roles, options: ReadOptions) -> Arranged:
    table = without_remarks(table, roles)
    groups = groups_of(table, roles, options.day_first)
    order = order_of(table, roles, groups, options.day_first, options.period)
    return Arranged(table.take(order.rows), roles, groups, order)


def read_episodes(records: Arranged, spec: ModelSpec, idle_label: Label) -> LogReading:
    table, roles, groups, order = records
    layout = layout_of(table, roles, spec, order.is_first)
    marks, mark_columns, warnings = marks_of(table, roles, spec)
    # Otherwise an empty action is what separates episodes.
    keeps_time = bool(order.columns) or idle_label is not None or not has_actions(table, layout)
    contents = contents_of(table, layout, spec, order, marks, keeps_time)
    if is_state_after(layout, contents):
        layout = layout._replace(before=[])
        contents = contents_of(table, layout, spec, order, marks, keeps_time)
    warnings += [*order.warnings, *warnings_of_layout(table, roles, layout, contents, order)]
    warnings += warnings_of_spacing(table, order, layout, spec)

    linking = Linking(records, layout, spec, contents, marks, keeps_time)
    rows, idle = linking.rows(), _idle_action(spec, idle_label)
    steps = steps_of(table, rows, spec, idle, contents.subsets, groups.unit_names)
    is_unknown = idle == UNKNOWN_ACTION
    is_blank = rows.is_step & (rows.action < 0) & is_unknown
    warnings += warnings_of_gaps(
        table, layout, spec, rows.skipped * is_unknown, is_blank, linking.is_apart
    )
    warnings += warnings_of_time(table, spec, order, rows.begins, steps_taken(rows) * rows.is_step)
    if not _is_informative(steps).any() and (~order.is_first).any():
        warnings.append(
            f"{table.name}: no row gives a step with both its action and its outcome, so nothing "
            "was learnt from this log."
        )
    used = {
        "unit": groups.unit_columns,
        "episode": [roles.of["episode"]] if "episode" in roles.of else [],
    }
    used |= layout.shown | {"ending": mark_columns}
    unfinished = int(((rows.action >= 0) & ~rows.is_step).sum())
    description = _described(table, steps, used, order, contents.moved, unfinished)
    return LogReading(steps, description, warnings)


def _idle_action(spec: ModelSpec, idle: Label) -> int:
    if idle is None:
        return 0 if len(spec.actions) == 1 else UNKNOWN_ACTION
    try:
        # The command line gives every label as text.
        texts = {label_text(action): action for action in spec.actions}
        is_text = isinstance(idle, str) and idle not in spec.actions
        return spec.actions.number(texts.get(str(idle), idle) if is_text else idle)
    except MCBRLError as error:
        raise MCBRLError(f"idle must be one of the world's actions. {error}") from None


def _is_informative(steps: LogSteps) -> Bools:
    """[entry], whether it is a step whose outcome was recorded, at least in part, and counts."""
    has_outcome = (steps.visible != UNSTATED) | (steps.observation >= 0) | (steps.ended == 1)
    return (steps.action >= 0) & has_outcome & steps.is_evidence


def _described(
    table: LogTable,
    steps: LogSteps,
    used: dict[str, list[int]],
    order: Order,
    moved: int,
    unfinished: int,
) -> str:
    def names(columns: list[int]) -> str:
        return ", ".join(repr(table.columns[at].name) for at in columns)

    episodes = steps.is_start.sum()
    known = _is_informative(steps).sum()
    others = len(steps.action) - episodes - known
    size = f"{counted(known, 'step')} in {counted(episodes, 'episode')}"
    size += f" of {counted(len(steps.unit_names), 'unit')}" * bool(steps.unit_names)
    parts = [f"{role} {names(columns)}" for role, columns in used.items() if columns]
    parts += ["outcome in the next row"] * (not used["outcome"])
    taken = {*order.columns, *(at for columns in used.values() for at in columns)}
    unused = [
        at for at, own in enumerate(table.columns)
        if at not in taken and (own.name or set(own.texts) - BLANKS)
    ]  # fmt: skip
    lines = [f"{size}, {order.text}", ", ".join(parts)]
    if others:
        length = f", where a step is {order.spacing.step}" * (order.spacing.step not in ("", "1"))
        lines.append(f"{counted(others, 'more step')} not recorded, or no evidence{length}")
    lines += [f"{counted(moved, 'cell')} moved to the nearest value"] * bool(moved)
    lines += [f"{counted(unfinished, 'action')} without an outcome"] * bool(unfinished)
    return "; ".join([*lines, *[f"not used: {names(unused)}"] * bool(unused)])
