"""A log as the array that its likelihood takes."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_solver.base.arrays import Bools, Ints, first_members, group_numbers

START, _PADDING = -1, -2  # in place of an action
# The probability of a logged start in a world that cannot produce it. Worlds that can, if there are any,
# so get all the weight. If there are none, the start was set by hand and tells nothing.
SET_BY_HAND = 1e-30
_SMALLEST_LOG = 64


def is_counted(spec: ModelSpec) -> bool:
    """Whether the likelihood counts equal steps, as it can where the state is seen."""
    return spec.is_mdp or bool(spec.variables and len(spec.visible_states) == len(spec.states))


def encode(
    steps: Sequence[tuple[int, int]] | Ints,
    spec: ModelSpec,
    ended: Sequence[int] | Ints | int = -1,
    is_evidence: Bools | bool = True,
) -> Any:
    """[5, row]: action, full observation, visible state before, count, and whether it ended.

    What is not stated is -1. Where the state is seen, equal rows are counted as one. Rows are
    padded, so that shapes seldom change.
    """
    action, full_obs = np.array(steps, np.int64).reshape(-1, 2).T
    is_start = action == START
    before = np.roll(np.where(is_start, full_obs, full_obs // spec.num_observations), 1) * ~is_start
    marks = np.broadcast_to(np.array(ended, np.int64), action.shape)
    marks = np.where(np.append(~is_start[1:], False)[: len(action)] & ~is_start, 0, marks)
    if spec.is_mdp and not spec.may_end:  # the state itself tells
        marks = np.full_like(marks, -1)
    rows, room = (
        np.stack([action, full_obs, before, np.ones_like(action) * is_evidence, marks]),
        np.inf,
    )
    if is_counted(spec):
        rows = rows[:, (~is_start | (full_obs >= 0)) & is_evidence]
        kind = group_numbers(*(rows + 1))
        rows = rows[:, first_members(kind)]
        rows[3] = np.bincount(kind)
        room = (len(spec.states) + 1) * len(spec.full_observations) * (len(spec.actions) + 1)
        room *= 6 if spec.has_joint_outcomes else 1  # marks, and endings that are not seen
    length = int(min(max(_SMALLEST_LOG, 1 << (rows.shape[1] - 1).bit_length()), room))
    padding = np.tile([[_PADDING], [0], [0], [0], [-1]], length - rows.shape[1])
    # JAX remembers an int64 constant's width, and fails if it meets it under the other precision.
    return np.concatenate([rows, padding], axis=1).astype(np.int32)


def log_total(prob: Any, counts: Any) -> Any:
    logs = jnp.log(jnp.where(prob > 0, prob, 1.0))
    return jnp.sum(jnp.where((prob > 0) | (counts == 0), logs * counts, -jnp.inf))
