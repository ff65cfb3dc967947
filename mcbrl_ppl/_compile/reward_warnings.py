"""Rewards that are valid, but seldom mean what their writer thought. Each check gives a warning."""

from typing import Any

import numpy as np

from mcbrl_ppl._compile.entries import Reader, with_axes
from mcbrl_ppl._model.cells import Shape
from mcbrl_solver.base.arrays import Floats, Ints


def unpaid_terminal_reward(reader: Reader) -> str | None:
    """A terminal state's row holds a reward that no other row does, and arriving pays nothing."""
    spec = reader.spec
    if not spec.terminal:
        return None
    shape, state, arrival, value = _stated_rewards(reader)
    ended = spec.is_terminal[state] & (shape[0] > 1)
    if not ended.any():
        return None
    # One number for each cell, equal for cells that are equal in every world.
    with np.errstate(invalid="ignore", over="ignore"):
        mark = (value * (2 + np.cos(np.arange(value.shape[1])))).sum(axis=1)
    ending = ~ended & np.isin(arrival, spec.terminal) & (shape[2] > 1)
    paid_on_arrival = arrival[ending & ~np.isin(mark, mark[~ended & ~ending])]
    unpaid = ended & np.isfinite(mark) & ~np.isin(mark, mark[~ended])
    for label in (spec.states[at] for at in state[unpaid & ~np.isin(state, paid_on_arrival)]):
        return (
            f"The reward of the terminal state {label!r} is never paid, since a run ends on "
            "arriving there. To pay on arrival, give reward the axes [state, action, next state], "
            "as reward[None, None] does for a reward of each state. Otherwise set that row to 0."
        )
    return None


def repeated_sparse_reward(reader: Reader) -> str | None:
    """Outcomes with one next state have their probabilities added, but their rewards should not be."""
    spec = reader.spec
    if "reward index" not in reader.batch.arrays:
        return None
    index, value = _sparse_reward(reader)
    padding = -1 - np.arange(max(index.shape[-1], value.shape[-1]))
    arrival = np.sort(np.where(value != 0, index.astype(np.int64), padding), axis=-1)
    repeats = (arrival[..., 1:] == arrival[..., :-1]) & spec.is_pair[..., None]
    if not repeats.any():
        return None
    place = np.unravel_index(repeats.argmax(), repeats.shape)
    twice = np.broadcast_to(arrival[..., 1:], repeats.shape)[place]
    return (
        f"The Sparse reward at state {spec.states[place[1]]!r} and action "
        f"{spec.actions[place[2]]!r} lists the next state {spec.states[twice]!r} more than once, "
        "so that move pays the sum of those values. If each is one outcome's reward, give their "
        "mean once and 0 for the repeats, or give the mean reward by [state, action]."
    )


def _sparse_reward(reader: Reader) -> tuple[Any, Any]:
    """Its index and value, [world, state, action, place], where any axis may be shared."""
    arrays = reader.batch.arrays
    return with_axes(np.asarray(arrays["reward index"]), 4), with_axes(arrays["reward"], 4)


def _stated_rewards(reader: Reader) -> tuple[Shape, Ints, Ints, Floats]:
    """The state, next state and `value[cell, world]` of each, before any repeats add up."""
    if "reward index" not in reader.batch.arrays:
        shape, (key, value) = reader.written_rewards
        state, _, arrival = np.unravel_index(key, shape)
        return shape, state, arrival, value
    index, values = np.broadcast_arrays(*_sparse_reward(reader))
    cells = np.nonzero((values != 0).any(axis=0))
    shape = values.shape[1], values.shape[2], len(reader.spec.states)
    return shape, cells[0], index[0][cells], np.moveaxis(values, 0, -1)[cells]


TRAPS = (unpaid_terminal_reward, repeated_sparse_reward)
