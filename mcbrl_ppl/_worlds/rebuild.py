"""From sparse entries back to the arrays that users write."""

from typing import Any

import numpy as np

from mcbrl_ppl._worlds.labels import Frame
from mcbrl_ppl._worlds.world import MDP, POMDP, Sparse, World
from mcbrl_solver.arrays import Floats, Ints, owners, ranks
from mcbrl_solver.tables import Table, Tables

LARGEST_DENSE = 1 << 20  # cells; a larger table is `Sparse`


def table_from_entries(shape: tuple[int, int, int], row: Ints, column: Ints, value: Floats) -> Any:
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


def reward_from_entries(shape: tuple[int, int, int], row: Ints, column: Ints, value: Floats) -> Any:
    """By state and action alone, if the next state makes no difference."""
    by_row = np.zeros(shape[0] * shape[1])
    by_row[row] = value
    if (by_row[row] == value).all():
        return by_row.reshape(shape[:2])
    return table_from_entries(shape, row, column, value)


def mixed_world(frame: Frame, tables: Tables, weights: Floats) -> World:
    """The world whose chances are these weighted means, and whose mean rewards are too."""
    used = np.flatnonzero(weights)
    tables, weights = tables.select(used), weights[used]

    def mean(table: Table) -> Floats:
        return table.scale * (table.pool @ weights)[table.source]

    def rebuild(table: Table, num_columns: int, value: Floats) -> Any:
        shape = (len(frame.states), len(frame.actions), num_columns)
        return table_from_entries(shape, owners(table.start), table.column, value)

    chance, reward = mean(tables.transition), mean(tables.reward)
    varying = np.flatnonzero((tables.reward.source > 0) & (chance > 0))
    earned = (tables.transition.values(varying) * tables.reward.values(varying)) @ weights
    reward[varying] = earned / chance[varying] if len(used) > 1 else reward[varying]
    # Impossible moves get a reward too, and 0 might lie outside the stated range.
    rewards = rebuild(tables.reward, len(frame.states), reward)
    stated = frame.reward_range
    if stated is not None and isinstance(rewards, Sparse):
        stated = min(stated[0], 0.0), max(stated[1], 0.0)
    elif stated is not None:
        rewards = np.clip(rewards, *stated)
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
        "reward_range": stated,
        "value_range": frame.value_range,
    }
    if frame.is_mdp:
        return MDP(**common)
    observation = rebuild(tables.observation, frame.num_observations, mean(tables.observation))
    return POMDP(
        observation=observation, observations=frame.observations, visible=frame.visible, **common
    )
