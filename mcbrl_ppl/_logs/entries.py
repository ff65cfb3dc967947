"""From a log's rows to its entries: one for each start, and one for each step of the clock."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._logs.steps import START, UNKNOWN_ACTION, UNSTATED, LogSteps
from mcbrl_ppl._logs.table import MOST_ROWS, LogTable, filled_down
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Bools, Ints, offsets, owners


class Rows(NamedTuple):
    """The entries that each row gives: a start or the steps of a gap, and then its own step."""

    begins: Bools
    skipped: Ints  # the steps before it that have no row
    is_step: Bools
    before: Ints  # the visible state at its start, or after its gap
    is_before_evidence: Bools
    ended_in_gap: Ints  # as `ended`, for the last step of its gap
    is_cut_in_gap: Bools
    is_adrift: Bools  # whether its episode begins in a state that need not be the world's start
    action: Ints  # as it was written, or `UNSTATED`
    after: Ints
    observation: Ints
    ended: Ints
    is_after_evidence: Bools
    is_cut: Bools
    unit: Ints


def steps_of(
    table: LogTable, rows: Rows, spec: ModelSpec, idle: int, subsets: Bools, unit_names: list[str]
) -> LogSteps:
    """`idle` is the action of a step that has none written, or `UNKNOWN_ACTION`."""
    if rows.skipped.sum() > MOST_ROWS:
        raise MCBRLError(
            f"{table.name}: its gaps span {rows.skipped.sum():,} steps, and the limit is "
            f"{MOST_ROWS:,}. Give the length of a step with period=."
        )
    leading = rows.begins + rows.skipped
    bounds = offsets(leading + rows.is_step)
    row = owners(bounds)
    to_own = leading[row] - (np.arange(len(row)) - bounds[row])  # entries until the row's own step
    is_own, is_start = to_own == 0, rows.begins[row] & (to_own == 1)
    is_written = is_own & (rows.action[row] >= 0)
    action = np.select([is_start, is_written], [START, rows.action[row]], idle)
    visible = np.select([is_own, to_own == 1], [rows.after[row], rows.before[row]], UNSTATED)
    seen = np.where(is_own, rows.observation[row], UNSTATED)
    if spec.num_observations == 1:
        seen = np.where((visible >= 0) & ~is_start, 0, UNSTATED)
    full_obs = np.where(
        (visible >= 0) & (seen >= 0), visible * spec.num_observations + seen, UNSTATED
    )
    closes_gap = (to_own == 1) & ~is_start
    ended = np.select([is_own, closes_gap], [rows.ended[row], rows.ended_in_gap[row]], UNSTATED)
    is_evidence = np.where(
        is_own, rows.is_after_evidence[row], rows.is_before_evidence[row] | (to_own > 1)
    )
    is_lost = (action == UNKNOWN_ACTION) | (is_start & rows.is_adrift[row])
    is_known = (visible >= 0) | (len(spec.visible_states) == 1)
    is_over = _shows_ending(spec, visible, ended) & ~is_start
    has_record = is_start | (visible != UNSTATED) | (seen >= 0) | (ended >= 0)
    leads_to_ending = filled_down(is_over[::-1], has_record[::-1])[::-1]
    is_used = np.bincount(rows.unit[row]) > 0
    return LogSteps(
        action=action,
        visible=visible,
        observation=seen,
        full_obs=np.where(is_start, visible, full_obs),
        ended=ended,
        may_be_over=~is_start & ~is_written & leads_to_ending & ~np.roll(has_record, 1),
        is_evidence=is_evidence & ~_until_known(is_lost, is_known, is_start),
        is_cut=(is_own & rows.is_cut[row]) | (closes_gap & rows.is_cut_in_gap[row]),
        unit=(is_used.cumsum() - 1)[rows.unit[row]],
        subsets=subsets,
        unit_names=[unit_names[at] for at in np.flatnonzero(is_used)] if unit_names else [],
        place=partial(_place, table.where, table.lines[row]),
        is_text=True,
    )


def _place(where: str, lines: Ints, at: int) -> str:
    return f"{where} {lines[at]}"


def terminal_visible_states(spec: ModelSpec, visible: Ints) -> Bools:
    """Whether each of these, which may be unstated, shows that the run has ended."""
    is_terminal = np.bincount(spec.visible_of_state, ~spec.is_terminal) == 0
    return (visible >= 0) & is_terminal[visible.clip(0)]


def _shows_ending(spec: ModelSpec, visible: Ints, ended: Ints) -> Bools:
    return (ended == 1) | terminal_visible_states(spec, visible)


def _until_known(is_lost: Bools, is_known: Bools, is_start: Bools) -> Bools:
    """[entry], from each that loses track of the visible state to the next that records it.

    The probability of such an entry depends on an action or a start that the log does not give. An
    episode that never records the whole state is read as if the missing variables were hidden.
    """
    stays_lost = filled_down(is_lost & ~is_known, is_lost | is_known | is_start)
    episode = is_start.cumsum() - 1
    is_ever_known = (np.bincount(episode, is_known) > 0)[episode]
    return is_lost | (np.roll(stays_lost, 1) & ~is_start & is_ever_known)
