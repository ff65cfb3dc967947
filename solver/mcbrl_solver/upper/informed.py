"""Each world's optimal values if the agent were told the world, and more about its state.

Told the state at once, it has the world's MDP. Told the state one step late, it has Hauskrecht's
fast informed bound, which is lower. Both are fixed points, or with a horizon the result of so many
backups, and so functions of the world alone.
"""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints, owners
from mcbrl_solver.base.elimination import SLOW_SWEEPS, Elimination
from mcbrl_solver.base.jit import helper, kernel
from mcbrl_solver.base.workers import Workers, world_blocks
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.beliefs.steps import most_sweeps
from mcbrl_solver.config import DEFAULT, UpperConfig
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables


class InformedValues(NamedTuple):
    """Each world's optimal action values, for an agent that is told the world and the state."""

    q: Floats  # [stage, pair, world], never below the exact values
    error: float  # and no further than this above them

    def by_cell(self, space: Space) -> Floats:
        """Flat [cell, world], as the kernels read them."""
        return self.q.take(space.cell_pair, axis=1).ravel()


class _Bellman(NamedTuple):
    """The tables that a Bellman backup reads, for a block of worlds."""

    prob: Table
    observation: Table
    rewards: Floats  # [pair, world]
    onward: Ints  # [arrival], its state, or one past the last if the run ends
    pair_start: Ints  # [state + 1]
    first_full_obs: Ints  # [state]
    active: Bools  # [state]
    num_full_obs: int
    most_pairs: int  # of one state
    discount: float
    leak: float


def informed_values(
    tables: Tables,
    tolerance: float,
    workers: Workers,
    config: UpperConfig = DEFAULT,
    *,
    sign: float = 1.0,
) -> InformedValues:
    """Solve each world alone. `sign` -1 negates the rewards, to bound the worst policy instead."""
    objective, pairs, arrivals = tables.objective, tables.pairs, tables.outcomes.arrivals
    q = np.empty((objective.num_stages, pairs.size, tables.num_worlds))
    reward = tables.mean_reward._replace(scale=sign * tables.mean_reward.scale)
    is_hidden = bool(tables.class_sizes.max() > 1)
    # States that no run reaches keep a valid value, but are not worth sweeping.
    active = tables.reachable() if is_hidden else ~tables.terminal
    onward = np.where(arrivals.ends, tables.num_states, arrivals.state)
    moves, tolerance = tables.valued_moves, max(tolerance, tables.rounding)
    system, never = _elimination(tables, onward, config), np.zeros(1, np.int64)

    def solve_block(block: slice) -> float:
        bellman = _Bellman(
            moves.select(block), arrivals.observation.select(block),
            reward.select(block).values(), onward, pairs.start,
            tables.visible * tables.num_observations, active, tables.num_full_obs,
            int(pairs.counts.max()), float(objective.discount), float(objective.per_step(1.0)),
        )  # fmt: skip
        local, error = np.zeros_like(bellman.rewards), 0.0
        if objective.horizon is not None:
            for stage in reversed(range(objective.horizon)):
                q[stage, :, block] = local = _backed_up(bellman, is_hidden, local, never)
            return error
        if system and not workers.stopped:
            local = _iterate_policies(tables, bellman, system, tolerance, workers, config)
        # The MDP's values are cheap, and a good start for the informed bound.
        for hidden in (False, True)[: 1 + is_hidden]:
            error = _iterate(bellman, hidden, tables.can_end, local, tolerance, workers.stop_flag)
        q[0, :, block] = local
        return error

    blocks = world_blocks(tables.num_worlds, 3 * pairs.size)  # rewards, old and new
    error = max(workers.map(solve_block, blocks))
    ceiling = max(sign * limit for limit in tables.value_limits)
    q[:, ~active[pairs.state]] = ceiling
    np.minimum(q, ceiling, out=q)
    q += tables.rounding
    return InformedValues(q, error + 2 * tables.rounding)


def _elimination(tables: Tables, onward: Ints, config: UpperConfig) -> Elimination | None:
    """The pattern that all policies' linear systems share, or None if sweeps are quick enough."""
    steps, moves = tables.objective.total(1.0), tables.valued_moves
    if tables.objective.horizon or steps < config.slow_informed * SLOW_SWEEPS:
        return None
    row = tables.pairs.state[owners(moves.start)]
    sweeps = steps / config.policy_iterations
    return Elimination.within(sweeps, tables.num_states + 1, row, onward[moves.column])


def _iterate_policies(
    tables: Tables,
    bellman: _Bellman,
    system: Elimination,
    tolerance: float,
    workers: Workers,
    config: UpperConfig,
) -> Floats:
    """Howard's policy iteration, as a start for `_iterate`, which alone vouches for the result.

    Its policies differ from world to world, so they are no `Controller` for `solve_values`. On a
    random walk of 50 states at discount 0.9999, it leaves `_iterate` 1 sweep in place of 6,672.
    """
    state, moves, q = tables.pairs.state, bellman.prob, bellman.rewards
    pair, probs = owners(moves.start), bellman.discount * moves.values()
    for _ in range(config.policy_iterations):
        best = tables.best_of_states(q)
        number = np.where(q == best[state], np.arange(len(q))[:, None], -1)
        is_taken = np.arange(len(q))[:, None] == tables.best_of_states(number)[state]
        rewards = np.zeros((tables.num_states + 1, q.shape[1]))
        np.add.at(rewards, state, bellman.rewards * is_taken)
        values = system.solve(probs * is_taken[pair], rewards)
        ahead = probs * values[bellman.onward[moves.column]]
        q = bellman.rewards + np.add.reduceat(ahead, moves.start[:-1])
        if workers.stopped or (q - values[state]).max() < bellman.leak * tolerance:
            break
    return q


@kernel
def _iterate(
    bellman: _Bellman, hidden: bool, can_end: bool, q: Floats, tolerance: float, stop_flag: Ints
) -> float:
    """Value iteration on `q`, ended by MacQueen's bounds, which close as fast as the world mixes:

    min(Tq − q) ≤ (q* − Tq)(1 − γ)/γ ≤ max(Tq − q)
    """
    width, pair_start = q.shape[1], bellman.pair_start
    least, most, error = np.zeros(width), np.zeros(width), np.inf
    ahead, sweeps_left = bellman.discount / bellman.leak, most_sweeps(bellman.leak)
    while error > tolerance and sweeps_left >= 0:
        sweeps_left -= 1
        fresh = _backed_up(bellman, hidden, q, stop_flag)
        if stop_flag[0] and (hidden or error < np.inf):  # a hidden pass starts above its goal
            break
        for k in range(width):
            least[k], most[k] = (0.0, 0.0) if can_end else (np.inf, -np.inf)
        for state in range(len(bellman.active)):
            for pair in range(pair_start[state], pair_start[state + bellman.active[state]]):
                for k in range(width):
                    least[k] = min(least[k], fresh[pair, k] - q[pair, k])
                    most[k] = max(most[k], fresh[pair, k] - q[pair, k])
                    q[pair, k] = fresh[pair, k]
        error = 0.0
        for k in range(width):
            error = max(error, ahead * (most[k] - least[k]))
    for pair in range(len(q)):
        for k in range(width):
            q[pair, k] += ahead * most[k]
    return error


@kernel
def _backed_up(bellman: _Bellman, hidden: bool, q: Floats, stop_flag: Ints) -> Floats:
    """Tq, for the active states. If they are hidden, a stop leaves it unfinished."""
    width, pair_start, active = q.shape[1], bellman.pair_start, bellman.active
    fresh, best = np.zeros_like(q), np.zeros((0 if hidden else len(active) + 1, width))
    num_full_obs = bellman.num_full_obs if hidden else 0
    slot_of_full_obs = np.full(num_full_obs, -1)
    met = np.empty((num_full_obs, 2), np.int64)
    by_full_obs = np.empty((num_full_obs, bellman.most_pairs, width))
    for state in range(0 if hidden else len(active)):
        for pair in range(pair_start[state], pair_start[state + 1]):
            is_first = pair == pair_start[state]
            for k in range(width):
                best[state, k] = q[pair, k] if is_first else max(best[state, k], q[pair, k])
    for state in range(len(active)):
        if hidden and stop_flag[0]:
            break
        for pair in range(pair_start[state], pair_start[state + active[state]]):
            future = fresh[pair]
            if hidden:
                _add_informed_future(bellman, pair, q, slot_of_full_obs, met, by_full_obs, future)
            else:
                _add_observed_future(bellman, pair, best, future)
            for k in range(width):
                future[k] = bellman.rewards[pair, k] + bellman.discount * future[k]
    return fresh


@helper
def _add_observed_future(bellman: _Bellman, pair: int, best: Floats, future: Floats) -> None:
    """Σ_s' T(s, a, s') max_a' Q(s', a')"""
    table = bellman.prob
    for move in range(table.start[pair], table.start[pair + 1]):
        prob, value = table.pool[table.source[move]], best[bellman.onward[table.column[move]]]
        scale = table.scale[move]
        for k in range(len(future)):
            future[k] += scale * prob[k] * value[k]


@helper
def _add_informed_future(
    bellman: _Bellman,
    pair: int,
    q: Floats,
    slot_of_full_obs: Ints,
    met: Ints,
    by_full_obs: Floats,
    future: Floats,
) -> None:
    """Σ_o max_a' Σ_s' P(s', o | s, a) Q(s', a'). `met` lists each o and its number of a'."""
    table, observation, width = bellman.prob, bellman.observation, q.shape[1]
    count = 0
    for move in range(table.start[pair], table.start[pair + 1]):
        arrival = table.column[move]
        state = bellman.onward[arrival]
        if state == len(bellman.active):
            continue
        moved, first = table.pool[table.source[move]], bellman.pair_start[state]
        options = bellman.pair_start[state + 1] - first
        for obs_entry in range(observation.start[arrival], observation.start[arrival + 1]):
            full_obs = bellman.first_full_obs[state] + observation.column[obs_entry]
            seen = observation.pool[observation.source[obs_entry]]
            scale = table.scale[move] * observation.scale[obs_entry]
            is_new = slot_of_full_obs[full_obs] < 0
            if is_new:
                slot_of_full_obs[full_obs], met[count, 0], met[count, 1] = count, full_obs, options
                count += 1
            for option in range(options):
                target, value = by_full_obs[slot_of_full_obs[full_obs], option], q[first + option]
                for k in range(width):
                    term = scale * moved[k] * seen[k] * value[k]
                    target[k] = term if is_new else target[k] + term
    for slot in range(count):
        slot_of_full_obs[met[slot, 0]] = -1
        best = by_full_obs[slot, 0]
        for option in range(1, met[slot, 1]):
            value = by_full_obs[slot, option]
            for k in range(width):
                best[k] = max(best[k], value[k])
        for k in range(width):
            future[k] += best[k]
