"""A log as the arrays that the forward filter takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._logs.segments import Segments
from mcbrl_ppl._logs.steps import START, UNSTATED, LogSteps
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_solver.base.arrays import Bools, Ints, first_members, group_numbers

_SMALLEST_LOG = 64


class LogRow(NamedTuple):
    """What a log says of one start or step, with the names and the numbers of `LogSteps`."""

    action: Any
    before: Any
    visible: Any
    observation: Any
    full_obs: Any
    ended: Any
    may_be_over: Any
    times: Any  # how often it is evidence in the log

    def stacked(self) -> Any:
        # JAX remembers an int64 constant's width, and fails if it meets it in the other precision.
        return np.stack(np.broadcast_arrays(*self)).astype(np.int32)


def parts_of(steps: LogSteps, spec: ModelSpec) -> list[tuple[Any, Bools | None]]:
    """The (rows, subsets) of the complete segments, which are quicker, and of any others."""
    segments = Segments(steps, not _is_counted(spec))
    is_summed = segments.holding(~steps.is_complete)
    # A step that is summed over still says where the next began.
    known = steps.visible * spec.num_observations + steps.observation.clip(0)
    pairs = np.stack([steps.action, np.where(steps.is_start, steps.visible, known)], axis=1)
    kept, is_evidence = ~is_summed | _is_counted(spec), steps.is_evidence & ~is_summed
    complete = complete_rows(pairs[kept], spec, steps.ended[kept], is_evidence[kept]), None
    if not (is_wanted := is_summed & steps.is_evidence).any():
        return [complete]
    own, copy = segments.distinct(is_wanted)
    times = np.bincount(copy[is_wanted], minlength=len(own.action))
    seen = own.before, own.visible, own.observation, own.full_obs
    rows = LogRow(own.action, *seen, own.endings, own.may_be_over, times).stacked()
    return [complete, (rows, own.subsets if len(own.subsets) else np.ones((1, 1), bool))]


def _is_counted(spec: ModelSpec) -> bool:
    """Whether the likelihood counts equal steps, as it can where the state is seen."""
    return spec.is_mdp or bool(spec.variables and len(spec.visible_states) == len(spec.states))


def complete_rows(
    steps: Sequence[tuple[int, int]] | Ints,
    spec: ModelSpec,
    ended: Sequence[int] | Ints,
    is_evidence: Bools | bool = True,
) -> Any:
    """[field of a LogRow, row], from (action, full observation) and (`START`, visible state) pairs.

    Where the state is seen, equal rows are counted as one. Rows are padded, so that shapes seldom
    change.
    """
    action, full_obs = np.array(steps, np.int64).reshape(-1, 2).T
    is_start = action == START
    before = np.roll(np.where(is_start, full_obs, full_obs // spec.num_observations), 1) * ~is_start
    marks = np.where(np.append(~is_start[1:], False)[: len(action)] & ~is_start, 0, ended)
    if spec.is_mdp and not spec.may_end:  # the state itself tells
        marks = np.full_like(marks, UNSTATED)
    rows = np.stack([action, full_obs, before, np.ones_like(action) * is_evidence, marks])
    room = np.inf
    if _is_counted(spec):
        rows = rows[:, (~is_start | (full_obs >= 0)) & is_evidence]
        kind = group_numbers(*(rows + 1))
        rows = rows[:, first_members(kind)]
        rows[3] = np.bincount(kind)
        room = (len(spec.states) + 1) * len(spec.full_observations) * (len(spec.actions) + 1)
        room *= 6 if spec.has_joint_outcomes else 1  # marks, and endings that are not seen
    length = int(min(max(_SMALLEST_LOG, 1 << (rows.shape[1] - 1).bit_length()), room))
    padding = np.tile([[START], [UNSTATED], [0], [0], [UNSTATED]], length - rows.shape[1])
    action, full_obs, before, times, marks = np.concatenate([rows, padding], axis=1).astype(int)
    visible, observation = np.divmod(full_obs, np.where(action == START, 1, spec.num_observations))
    return LogRow(action, before, visible, observation, full_obs, marks, False, times).stacked()
