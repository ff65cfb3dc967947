"""From sparse entries back to the arrays that users write."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mcbrl_ppl._worlds.caveats import Caveats
from mcbrl_ppl._worlds.cells import Shape, any_over_shared, copies, narrowed, values_at, widened
from mcbrl_ppl._worlds.frame import Frame
from mcbrl_ppl._worlds.listed import Listed, Pattern, Scaled
from mcbrl_ppl._worlds.world import MDP, POMDP, Sparse, World, with_caveats
from mcbrl_ppl._worlds.written import RewardFacts, WrittenRewards
from mcbrl_solver.base.arrays import Floats, Ints, distinct, members, owners, ranks
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables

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
    facts: RewardFacts,
) -> World:
    """The world whose chances are these weighted means, and whose mean rewards are too."""
    written = facts.written
    mean_written = written.mix(weights)
    used = np.flatnonzero(weights)
    tables, weights = tables.select(used), weights[used]
    outcomes = tables.outcomes
    # A mean of several worlds is no world of the prior, and can be worth more than any.
    frame = frame if len(used) == 1 else replace(frame, value_range=None)

    def mean(table: Table) -> Floats:
        return table.scale * (table.pool @ weights)[table.source]

    chance = mean(outcomes.chance)
    reward = np.where(outcomes.reward.source > 0, mean(outcomes.reward), outcomes.reward.scale)
    varying = np.flatnonzero((outcomes.reward.source > 0) & (chance > 0))
    earned = (outcomes.chance.values(varying) * outcomes.reward.values(varying)) @ weights
    reward[varying] = earned / chance[varying] if len(used) > 1 else reward[varying]
    if frame.variables is not None:
        return _listed_world(frame, tables, chance, _in_range(frame, reward), mean)
    possible, pair = chance > 0, outcomes.pair
    places = tables.pairs.state[pair], tables.pairs.action[pair], outcomes.next_state
    every_move = np.ravel_multi_index(places, frame.move_shape)
    moves = every_move[possible]
    reward = _in_range(frame, reward[possible])
    rewards = None
    if mean_written is not None:
        rewards = _whole_rewards(frame, written, mean_written, moves, reward)
    caveats = Caveats(means_over=written.means_over)
    if rewards is None:
        rewards = table_from_keys(frame.move_shape, moves, reward)
        caveats = caveats._replace(known=moves, limits=facts.limits)
    start = np.zeros(len(frame.states))
    start[tables.start.column] = mean(tables.start)
    common: dict[str, Any] = {
        "transition": table_from_keys(frame.move_shape, every_move, chance),
        "reward": rewards,
        "discount": frame.discount,
        "horizon": frame.horizon,
        "available": frame.mask,
        "start": start,
        "terminal": frame.is_terminal,
        "states": frame.states,
        "actions": frame.actions,
        "reward_range": frame.reward_range,
        "value_range": frame.value_range,
    }
    if frame.is_mdp:
        return with_caveats(MDP(**common), caveats)
    seen, shape = outcomes.arrivals.observation, (*frame.move_shape[:2], frame.num_observations)
    observation = table_from_entries(shape, owners(seen.start), seen.column, mean(seen))
    world = POMDP(
        observation=observation, observations=frame.observations, visible=frame.visible, **common
    )
    return with_caveats(world, caveats)


def _listed_world(
    frame: Frame, tables: Tables, chance: Floats, reward: Floats, mean: Callable[[Table], Floats]
) -> Listed:
    """From the mean chance and reward of each of the tables' outcomes."""
    outcomes, pairs, start = tables.outcomes, tables.pairs, tables.start
    seen = outcomes.arrivals.observation
    sighting, outcome = members(seen.start, outcomes.chance.column)
    row = (pairs.state * tables.num_actions + pairs.action)[outcomes.pair]
    nothing = np.zeros_like(start.column)
    place = np.stack([
        np.append(row[outcome], nothing + frame.mask.size),
        np.append(outcomes.next_state[outcome], start.column),
        np.append(seen.column[sighting], nothing),
        np.append(outcomes.ends[outcome], nothing),
    ])  # fmt: skip
    limits = float(reward[chance > 0].min()), float(reward[chance > 0].max())
    chance = np.append(chance[outcome] * mean(seen)[sighting], mean(start))
    reward = np.append(reward[outcome], nothing + limits[0])
    order = np.lexsort((reward, *place[::-1]))
    order = order[chance[order] > 0]
    row, state, observation, ends = place[:, order]
    numbers = Scaled(0 * row, chance[order]), Scaled(0 * row, reward[order])
    pattern = Pattern(row, state, observation, ends > 0, ends < 0, *numbers, limits)
    return Listed(frame, pattern, {"chance": np.ones(1), "reward": np.ones(1)})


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
    ignored = ~any_over_shared(frame.is_pair, shape).ravel()[key // shape[2]]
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
