"""From sparse entries back to the arrays that users write."""

import math
from typing import Any

import numpy as np

from mcbrl_ppl._worlds.caveats import Caveats
from mcbrl_ppl._worlds.cells import Shape, copies, narrowed, values_at, widened
from mcbrl_ppl._worlds.labels import Frame
from mcbrl_ppl._worlds.world import MDP, POMDP, Sparse, World
from mcbrl_ppl._worlds.written import WrittenRewards
from mcbrl_solver.arrays import Floats, Ints, distinct, owners, ranks
from mcbrl_solver.tables import Table, Tables

LARGEST_DENSE = 1 << 20  # cells; a larger table is `Sparse`
MOST_CELLS = 1 << 22  # that are listed one by one to keep the rewards of impossible moves


def table_from_entries(shape: Shape, row: Ints, column: Ints, value: Floats) -> Any:
    """An array or `Sparse`, from distinct entries. A row is a place on the first two axes."""
    num_rows, counts = shape[0] * shape[1], np.bincount(row, minlength=shape[0] * shape[1])
    if num_rows * shape[2] <= LARGEST_DENSE or 2 * counts.max() > shape[2]:
        dense = np.zeros((num_rows, shape[2]))
        dense[row, column] = value
        return dense.reshape(shape)
    padded = (num_rows, max(counts.max(), 1))
    index, values = np.zeros(padded, np.int64), np.zeros(padded)
    place = ranks(row)
    index[row, place], values[row, place] = column, value
    return Sparse(index.reshape(*shape[:2], -1), values.reshape(*shape[:2], -1))


def table_from_keys(shape: Shape, key: Ints, value: Floats) -> Any:
    return table_from_entries(shape, key // shape[2], key % shape[2], value)


def mixed_world(
    frame: Frame,
    tables: Tables,
    weights: Floats,
    written: WrittenRewards,
    reward_limits: tuple[float, float],
) -> World:
    """The world whose chances are these weighted means, and whose mean rewards are too."""
    mean_written = written.mix(weights)
    used = np.flatnonzero(weights)
    tables, weights = tables.select(used), weights[used]

    def mean(table: Table) -> Floats:
        return table.scale * (table.pool @ weights)[table.source]

    def rebuild(table: Table, num_columns: int, value: Floats) -> Any:
        shape = (len(frame.states), len(frame.actions), num_columns)
        return table_from_entries(shape, owners(table.start), table.column, value)

    chance = mean(tables.transition)
    reward = np.where(tables.reward.source > 0, mean(tables.reward), tables.reward.scale)
    varying = np.flatnonzero((tables.reward.source > 0) & (chance > 0))
    earned = (tables.transition.values(varying) * tables.reward.values(varying)) @ weights
    reward[varying] = earned / chance[varying] if len(used) > 1 else reward[varying]
    possible = chance > 0
    row, arrival = owners(tables.transition.start), tables.transition.column
    moves = row[possible] * len(frame.states) + arrival[possible]
    reward = _in_range(frame, reward[possible])
    rewards = None
    if mean_written is not None:
        rewards = _whole_rewards(frame, written, mean_written, moves, reward)
    caveats = Caveats(means_over=written.means_over)
    if rewards is None:
        rewards = table_from_keys(frame.move_shape, moves, reward)
        caveats = caveats._replace(known=moves, limits=reward_limits)
    start = np.zeros(len(frame.states))
    start[tables.start.column] = mean(tables.start)
    common: dict[str, Any] = {
        "transition": rebuild(tables.transition, len(frame.states), chance),
        "reward": rewards,
        "discount": frame.discount,
        "start": start,
        "terminal": frame.is_terminal,
        "states": frame.states,
        "actions": frame.actions,
        "reward_range": frame.reward_range,
        # A mean of several worlds is no world of the prior, and can be worth more than any.
        "value_range": frame.value_range if len(used) == 1 else None,
    }
    if frame.is_mdp:
        return MDP(**common)._with_caveats(caveats)
    observation = rebuild(tables.observation, frame.num_observations, mean(tables.observation))
    return POMDP(
        observation=observation, observations=frame.observations, visible=frame.visible, **common
    )._with_caveats(caveats)


def _in_range(frame: Frame, means: Floats) -> Floats:
    """Rounding can take a mean just outside the range of what was averaged."""
    return means if frame.reward_range is None else np.clip(means, *frame.reward_range)


def _whole_rewards(
    frame: Frame, written: WrittenRewards, value: Floats, moves: Ints, reward: Floats
) -> Any:
    """`reward` on the possible moves and the written `value` elsewhere, or None if too large.

    The two differ in a mean world, where a move's reward leans to the worlds that make it most.
    """
    key, shape, full = written.key, written.shape, frame.move_shape
    ignored = frame.is_terminal[key // (shape[1] * shape[2])] & (shape[0] > 1)
    value = np.where(ignored, value, _in_range(frame, value))
    if math.prod(full) > LARGEST_DENSE:
        gaps = np.abs(values_at(narrowed(moves, full, shape), key, value) - reward)
        if (gaps <= 1e-13 * np.abs(reward).max(initial=0)).all():
            return table_from_keys(shape, key, value)
        if len(key) * copies(shape, full) > MOST_CELLS:
            return None
    key, entry = widened(key, shape, full)
    every = distinct(np.concatenate([key, moves]))
    values = values_at(every, key, value[entry])
    values[np.searchsorted(every, moves)] = reward
    return table_from_keys(full, every, values)
