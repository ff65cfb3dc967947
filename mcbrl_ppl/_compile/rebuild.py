"""From sparse entries back to the arrays that users write."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mcbrl_ppl._compile.config import CompileConfig
from mcbrl_ppl._compile.metrics import Metric
from mcbrl_ppl._compile.written_rewards import RewardFacts, WrittenRewards
from mcbrl_ppl._model.caveats import Caveats
from mcbrl_ppl._model.cells import Shape, any_over_shared, copies, narrowed, values_at, widened
from mcbrl_ppl._model.final_reward import FINAL_REWARD
from mcbrl_ppl._model.listed import Listed
from mcbrl_ppl._model.pattern import Pattern, Scaled
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.table_worlds import Sparse, rebuilt_world
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.config import config_of
from mcbrl_solver.base.arrays import Floats, Ints, distinct, members, owners, ranks
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables

MOST_CELLS = 1 << 22  # that are listed one by one to keep the rewards of impossible moves
_SETTINGS = "states", "actions", "discount", "horizon", "reward_range", "value_range"


def is_small(shape: Shape) -> bool:
    """Whether a table of this shape is worth keeping dense, however few entries it has."""
    return math.prod(shape) <= config_of(CompileConfig).largest_dense


def table_from_entries(shape: Shape, row: Ints, column: Ints, value: Floats) -> Any:
    """An array or `Sparse`, from distinct entries. A row is a place on the first two axes."""
    num_rows, counts = shape[0] * shape[1], np.bincount(row, minlength=shape[0] * shape[1])
    if is_small(shape) or 2 * counts.max() > shape[2]:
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
    spec: ModelSpec,
    tables: Tables,
    weights: Floats,
    facts: RewardFacts,
    metrics: Mapping[str, Metric],
) -> World:
    """The world whose probabilities are these weighted means, and whose mean rewards are too."""
    written = facts.written
    mean_written = written.mix(weights)
    used = np.flatnonzero(weights)
    tables, weights = tables.select(used), weights[used]
    outcomes = tables.outcomes
    # A mean of several worlds is no world of the prior, and can be worth more than any.
    spec = spec if len(used) == 1 else replace(spec, value_range=None)

    def mean(table: Table) -> Floats:
        return table.scale * (table.pool @ weights)[table.source]

    def mean_amount(table: Table) -> Floats:
        """[outcome], given that it happens."""
        amount = np.where(table.source > 0, mean(table), table.scale)
        varying = np.flatnonzero((table.source > 0) & (prob > 0))
        earned = (outcomes.prob.values(varying) * table.values(varying)) @ weights
        amount[varying] = earned / prob[varying] if len(used) > 1 else amount[varying]
        return amount

    prob = mean(outcomes.prob)
    reward = mean_amount(outcomes.reward)
    amounts = {name: mean_amount(own.table.select(used)) for name, own in metrics.items()}
    if spec.has_joint_outcomes:
        return _listed_world(spec, tables, prob, _in_range(spec, reward), amounts, mean)
    possible, pair = prob > 0, outcomes.pair
    places = tables.pairs.state[pair], tables.pairs.action[pair], outcomes.next_state
    every_move = np.ravel_multi_index(places, spec.move_shape)
    moves = every_move[possible]
    reward = _in_range(spec, reward[possible])
    rewards = None
    if mean_written is not None:
        rewards = _whole_rewards(spec, written, mean_written, moves, reward)
    caveats = Caveats(means_over=written.means_over, has_partial_metrics=bool(metrics))
    if rewards is None:
        rewards = table_from_keys(spec.move_shape, moves, reward)
        caveats = caveats._replace(known=moves, limits=facts.limits)
    start = np.zeros(len(spec.states))
    start[tables.start.column] = mean(tables.start)
    sensing: dict[str, Any] = {}
    if not spec.is_mdp:
        seen, shape = outcomes.arrivals.observation, (*spec.move_shape[:2], spec.num_observations)
        table = table_from_entries(shape, owners(seen.start), seen.column, mean(seen))
        sensing = {"observation": table, "observations": spec.observations, "visible": spec.visible}
    return rebuilt_world(
        caveats,
        transition=table_from_keys(spec.move_shape, every_move, prob),
        reward=rewards,
        start=start,
        available=spec.mask,
        terminal=spec.is_terminal,
        metrics={
            name: table_from_keys(spec.move_shape, moves, own[possible])
            for name, own in amounts.items()
        },
        undiscounted=spec.undiscounted,
        final_reward=tables.final_reward and _in_range(spec, mean(tables.final_reward)),
        **{name: getattr(spec, name) for name in _SETTINGS},
        **sensing,
    )


def _listed_world(
    spec: ModelSpec,
    tables: Tables,
    prob: Floats,
    reward: Floats,
    metrics: Mapping[str, Floats],
    mean: Callable[[Table], Floats],
) -> Listed:
    """The world in which the tables' outcomes have these probabilities, rewards and metrics."""
    outcomes, pairs, start = tables.outcomes, tables.pairs, tables.start
    seen = outcomes.arrivals.observation
    obs_entry, outcome = members(seen.start, outcomes.prob.column)
    row = (pairs.state * tables.num_actions + pairs.action)[outcomes.pair]
    nothing = np.zeros_like(start.column)
    place = np.stack([
        np.append(row[outcome], nothing + spec.mask.size),
        np.append(outcomes.next_state[outcome], start.column),
        np.append(seen.column[obs_entry], nothing),
        np.append(outcomes.ends[outcome], nothing),
    ])  # fmt: skip
    limits = float(reward[prob > 0].min()), float(reward[prob > 0].max())
    prob = np.append(prob[outcome] * mean(seen)[obs_entry], mean(start))
    reward = np.append(reward[outcome], nothing + limits[0])
    order = np.lexsort((reward, *place[::-1]))
    order = order[prob[order] > 0]
    row, state, observation, ends = place[:, order]
    numbers = Scaled(0 * row, prob[order]), Scaled(0 * row, reward[order])
    amounts = {
        name: Scaled(0 * row, np.append(own[outcome], np.zeros(len(nothing)))[order])
        for name, own in metrics.items()
    }
    places = row, state, observation, ends > 0, ends < 0
    pattern = Pattern(*places, *numbers, limits, metrics=amounts)
    arrays: dict[str, Any] = {"prob": np.ones(1), "reward": np.ones(1)}
    if tables.final_reward is not None:
        arrays[FINAL_REWARD] = _in_range(spec, mean(tables.final_reward))
    return Listed(spec, pattern, arrays)


def _in_range(spec: ModelSpec, means: Floats) -> Floats:
    """Rounding can take a mean just outside the range of what was averaged."""
    return means if spec.reward_range is None else np.clip(means, *spec.reward_range)


def _whole_rewards(
    spec: ModelSpec, written: WrittenRewards, value: Floats, moves: Ints, reward: Floats
) -> Any:
    """`reward` on the possible moves and the written `value` elsewhere, or None if too large.

    The two differ in a mean world, where a move's reward leans to the worlds that make it most.
    """
    key, shape, full = written.key, written.shape, spec.move_shape
    ignored = ~any_over_shared(spec.is_pair, shape).ravel()[key // shape[2]]
    value = np.where(ignored, value, _in_range(spec, value))
    if not is_small(full):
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
