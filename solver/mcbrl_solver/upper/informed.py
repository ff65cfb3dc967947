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
from mcbrl_solver.upper.observed import ObservedWorlds, solve_observed


class InformedValues(NamedTuple):
    """Each world's optimal action values, for an agent that is told the world and the state."""

    q: Floats  # [stage, pair, world], never below the exact values
    error: float  # and no further than this above them

    def by_cell(self, space: Space) -> Floats:
        """Flat [cell, world], as the kernels read them."""
        if np.array_equal(space.cell_pair, np.arange(self.q.shape[1])):
            return self.q.ravel()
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
    kept: Ints | None = None,
) -> InformedValues:
    """Solve each world alone. `sign` -1 negates the rewards, to bound the worst policy instead.

    With `kept`, only those pairs of the first stage are returned, which takes far less memory.
    """
    objective, pairs, arrivals = tables.objective, tables.pairs, tables.outcomes.arrivals
    every = np.arange(pairs.size)
    stages, listed = (objective.num_stages, every) if kept is None else (1, kept)
    q = np.empty((stages, len(listed), tables.num_worlds))
    reward = tables.mean_reward._replace(scale=sign * tables.mean_reward.scale)
    is_hidden = bool(tables.class_sizes.max() > 1)
    # States that no run reaches keep a valid value, but are not worth sweeping.
    active = tables.reachable() if is_hidden else ~tables.terminal
    onward = np.where(arrivals.ends, tables.num_states, arrivals.state)
    moves, tolerance = tables.valued_moves, max(tolerance, tables.rounding)
    system, never = _elimination(tables, onward, config), np.zeros(1, np.int64)
    worlds = ObservedWorlds.of(tables, reward, onward, active)
    ceiling = max(sign * limit for limit in tables.value_limits)
    horizon, stop_flag = objective.horizon or 0, workers.stop_flag

    def bellman_of(block: slice) -> _Bellman:
        return _Bellman(
            moves.select(block), arrivals.observation.select(block),
            reward.select(block).values(), onward, pairs.start,
            tables.visible * tables.num_observations, active, tables.num_full_obs,
            int(pairs.counts.max()), worlds.discount, worlds.leak,
        )  # fmt: skip

    def solve_told_at_once(block: slice, into: tuple[Ints, Floats, int] | None = None) -> float:
        own = worlds.select(block)
        values = np.zeros((tables.num_states + 1, own.reward.pool.shape[1]))
        if tables.final_reward is not None and horizon:
            values[:-1] = sign * tables.final_values(np.arange(tables.num_states), block)
        if system and not workers.stopped:
            start = _iterate_policies(tables, bellman_of(block), system, tolerance, workers, config)
            values[:-1] = tables.best_of_states(start)
        limits = (np.inf, 0.0) if is_hidden else (float(ceiling), tables.rounding)
        into = into or (listed, q, block.start)
        return solve_observed(own, values, horizon, tolerance, limits, stop_flag, *into)

    def solve_told_late(block: slice) -> float:
        bellman, error = bellman_of(block), 0.0
        # Without a horizon this is only room for the values.
        local = sign * tables.final_values(pairs.state, block)
        for stage in reversed(range(horizon)):
            local = _backed_up(bellman, local, never)
            q[stage : stage + 1, :, block] = local[listed]
        if not horizon:  # the MDP's values are cheap, and a good start
            solve_told_at_once(block, (every, local[None], 0))
            error = _iterate(bellman, tables.can_end, local, tolerance, stop_flag)
            q[0, :, block] = local[listed]
        return error

    if not is_hidden:
        blocks = world_blocks(tables.num_worlds, tables.num_states + len(worlds.rows.start))
        return InformedValues(q, max(workers.map(solve_told_at_once, blocks)) + 2 * tables.rounding)
    blocks = world_blocks(tables.num_worlds, 3 * pairs.size)  # rewards, old and new
    error = max(workers.map(solve_told_late, blocks))
    q[:, ~active[pairs.state[listed]]] = ceiling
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
    """Howard's policy iteration, as a start for the sweeps, which alone vouch for the result.

    Its policies differ from world to world, so they are no `Controller` for `solve_values`. On a
    random walk of 50 states at discount 0.9999, it leaves 1 sweep in place of 6,672.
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
    bellman: _Bellman, can_end: bool, q: Floats, tolerance: float, stop_flag: Ints
) -> float:
    """Value iteration on `q` for the informed bound, ended by MacQueen's bounds:

    min(Tq − q) ≤ (q* − Tq)(1 − γ)/γ ≤ max(Tq − q)
    """
    width, pair_start = q.shape[1], bellman.pair_start
    least, most, error = np.zeros(width), np.zeros(width), np.inf
    ahead, sweeps_left = bellman.discount / bellman.leak, most_sweeps(bellman.leak)
    while error > tolerance and sweeps_left >= 0:
        sweeps_left -= 1
        fresh = _backed_up(bellman, q, stop_flag)
        if stop_flag[0]:  # `q` began above its goal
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
def _backed_up(bellman: _Bellman, q: Floats, stop_flag: Ints) -> Floats:
    """Tq, for the active states. A stop leaves it unfinished."""
    width, pair_start, active = q.shape[1], bellman.pair_start, bellman.active
    fresh, slot_of_full_obs = np.zeros_like(q), np.full(bellman.num_full_obs, -1)
    met = np.empty((bellman.num_full_obs, 2), np.int64)
    by_full_obs = np.empty((bellman.num_full_obs, bellman.most_pairs, width))
    for state in range(len(active)):
        if stop_flag[0]:
            break
        for pair in range(pair_start[state], pair_start[state + active[state]]):
            future = fresh[pair]
            _add_informed_future(bellman, pair, q, slot_of_full_obs, met, by_full_obs, future)
            for k in range(width):
                future[k] = bellman.rewards[pair, k] + bellman.discount * future[k]
    return fresh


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
