"""Solving the mean world of each run's product posterior, with a bonus for what a step teaches.

A pair's bonus is a multiple of the standard deviation by which one more try would move its value:

    Var E[u | world] / sd u,    where u = r + γ V(s') is what the try turns out to be worth.

Like the bonus of a Gittins index, it falls as 1 / tries.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_solver.acting.filtering import Filters
from mcbrl_solver.acting.group_posteriors import Groups
from mcbrl_solver.acting.mean_worlds import MeanStep
from mcbrl_solver.base.arrays import Floats, Ints, by_group, offsets
from mcbrl_solver.base.jit import helper, kernel
from mcbrl_solver.beliefs.steps import fill
from mcbrl_solver.problem import tolerances
from mcbrl_solver.problem.tables import Tables

_MOST_ITERATIONS, _USUAL_ITERATIONS = 30, 3
_GAIN = 1e-9  # of the tables' `tolerance_scale`; a smaller one does not change the policy
_LARGEST_DISCOUNT = 1 - 1e-9  # keeps every policy's equations solvable
_FAINT = 1e-100  # a block's total weight, below which its scales may have been cut to 0
# Counted nanoseconds.
_STATE_COST, _CELL_COST, _CUBE_COST, _MOVE_COST = 15, 1.5, 0.03, 2.5
_ROW_COST, _PRODUCT_COST = 15, 0.2


def solving_cost(tables: Tables) -> float:
    """Counted nanoseconds to solve the mean world of one run."""
    states, moves = tables.num_states, len(tables.moves.column)
    system = _STATE_COST * states + _CELL_COST * states**2 + _CUBE_COST * states**3
    return _USUAL_ITERATIONS * (system + _MOVE_COST * (moves + tables.pairs.size))


class ProductWorlds(NamedTuple):
    """What the mean world of any product posterior is made from. A horizon counts as a discount."""

    step: MeanStep  # its pools are [row, place in the block of the row's group]
    prior: Floats  # [group, place]
    row_start: Ints  # [group + 1]
    row: Ints  # each group's rows of the moves' pool, and after those of the rewards'
    paid: Floats  # [move], its reward in the prior's mean world
    first_policy: Ints  # [state], the pair that policy iteration starts from, or -1
    least_gain: float

    @staticmethod
    def of(tables: Tables, groups: Groups) -> ProductWorlds:
        step = MeanStep.of(tables)
        owners = [np.maximum(groups.of_rows(table), 0) for table in (step.moves, step.reward)]
        moves, reward = (
            table._replace(pool=np.take_along_axis(table.pool, groups.worlds[owner], axis=1))
            for table, owner in zip((step.moves, step.reward), owners, strict=True)
        )
        discount = min(tables.objective.endless().discount, _LARGEST_DISCOUNT)
        step = step._replace(moves=moves, reward=reward, discount=float(discount))
        rows = by_group(np.concatenate(owners), len(groups.weights))
        worlds = ProductWorlds(
            step, groups.weights, offsets(np.array([len(own) for own in rows])),
            np.concatenate(rows), _mean_paid(tables), tables.pairs.number.max(axis=1),
            _GAIN * tables.tolerance_scale,
        )  # fmt: skip
        # Most posteriors leave much of the prior's best policy as it is.
        shape, states = (1, groups.weights.size), np.arange(tables.num_states)
        at_prior = Filters(
            np.ones(1, np.int64), np.zeros((1, 1), np.int64), groups.weights.reshape(1, *shape),
            np.zeros(shape), np.ones(shape), np.zeros(1, np.int64),
        )  # fmt: skip
        first = worlds.best_pairs(at_prior, 0 * states, states, np.zeros(len(states)))
        return worlds._replace(first_policy=first)

    @property
    def averaging_cost(self) -> float:
        """Counted nanoseconds to work out the mean world of one run."""
        groups, size = self.prior.shape
        return float((len(self.row) + 2 * groups) * (_ROW_COST + _PRODUCT_COST * size))

    def best_pairs(self, filters: Filters, runs: Ints, state: Ints, bonus: Floats) -> Ints:
        """[run], the best pair in each one's state, or -1 if that is terminal."""
        return _best_pairs(self, filters, runs, state, bonus)


def _mean_paid(tables: Tables) -> Floats:
    prob, reward, _ = tables.outcomes
    mean, paid = (own.scale * (own.pool @ tables.weights)[own.source] for own in (prob, reward))
    is_first = (np.diff(prob.column) != 0) | (np.diff(tables.outcomes.pair) != 0)
    move = np.cumsum(np.append(False, is_first))  # [outcome]
    return np.bincount(move, mean * paid) / np.maximum(np.bincount(move, mean), tolerances.TINY)


@kernel
def _best_pairs(
    worlds: ProductWorlds, filters: Filters, runs: Ints, state: Ints, bonus: Floats
) -> Ints:
    step, size = worlds.step, len(worlds.first_policy)
    moves, rewards = step.moves, step.reward
    mean, variance = np.empty(len(worlds.row)), np.empty(len(worlds.row))
    weights, system = np.empty(worlds.prior.shape[1]), np.empty((size, size + 1))
    prob, reward = np.empty(len(moves.scale)), np.empty(len(rewards.scale))
    values, policy, best = np.zeros(size + 1), np.empty(size, np.int64), np.empty_like(runs)
    for at, run in enumerate(runs):
        place = 0  # the others are endings, which an agent that is asked to act has not met
        for other in range(filters.counts[run]):
            place = other if filters.state[run, other] == state[at] else place
        for group in range(len(worlds.prior)):
            _block_weights(filters, run, place, group, worlds.prior[group], weights)
            for row in worlds.row[worlds.row_start[group] : worlds.row_start[group + 1]]:
                is_move = row < len(moves.pool)
                own = moves.pool[row] if is_move else rewards.pool[row - len(moves.pool)]
                mean[row], variance[row] = _moments(weights, own)
        for move in range(len(prob)):
            prob[move] = moves.scale[move] * mean[moves.source[move]]
        for pair in range(len(reward)):
            reward[pair] = rewards.scale[pair] * mean[len(moves.pool) + rewards.source[pair]]
        for own_state in range(size):
            policy[own_state] = worlds.first_policy[own_state]
        _iterate_policies(worlds, prob, reward, system, values, policy)
        if bonus[at] > 0:
            for pair in range(len(reward)):
                reward[pair] += bonus[at] * _learning(worlds, pair, prob, variance, values)
            _iterate_policies(worlds, prob, reward, system, values, policy)
        best[at] = policy[state[at]]
    return best


@helper
def _block_weights(
    filters: Filters, run: int, place: int, group: int, prior: Floats, weights: Floats
) -> None:
    """One group's posterior. If all its worlds are ruled out, it goes back to its prior."""
    first, total = group * len(prior), 0.0
    mass, scale = filters.mass[run, place, first:], filters.scale[run, first:]
    for k in range(len(prior)):
        weights[k] = mass[k] * scale[k]
        total += weights[k]
    if total < _FAINT:  # the whole block has fallen far behind another
        log_scale, best, total = filters.log_scale[run, first:], -np.inf, 0.0
        for k in range(len(prior)):
            weights[k] = np.log(mass[k]) + log_scale[k]
            best = max(best, weights[k])
        for k in range(len(prior)):
            weights[k] = np.exp(weights[k] - best) if best > -np.inf else prior[k]
            total += weights[k]
    factor = 1 / total
    for k in range(len(prior)):
        weights[k] *= factor


@helper
def _moments(weights: Floats, values: Floats) -> tuple[float, float]:
    mean, square = 0.0, 0.0
    for k in range(len(weights)):
        mean += weights[k] * values[k]
        square += weights[k] * values[k] * values[k]
    return mean, max(square - mean * mean, 0.0)


@helper
def _learning(
    worlds: ProductWorlds, pair: int, prob: Floats, variance: Floats, values: Floats
) -> float:
    """Var E[u | world] / sd u, with Var E[u | world] = Σ (u − ū)² Var p / (1 − p̄) over the moves.

    That sum is exact for two moves, or for a Dirichlet posterior.
    """
    step, mean, unknown, total = worlds.step, 0.0, 0.0, 0.0
    own = range(step.moves.start[pair], step.moves.start[pair + 1])
    for move in own:
        mean += prob[move] * (worlds.paid[move] + step.discount * values[step.onward[move]])
    for move in own:
        square = (worlds.paid[move] + step.discount * values[step.onward[move]] - mean) ** 2
        spread = step.moves.scale[move] ** 2 * variance[step.moves.source[move]]
        unknown += square * min(spread / max(1 - prob[move], tolerances.TINY), prob[move])
        total += square * prob[move]
    return float(unknown / (np.sqrt(total) + tolerances.TINY))


@helper
def _iterate_policies(
    worlds: ProductWorlds,
    prob: Floats,
    reward: Floats,
    system: Floats,
    values: Floats,
    policy: Ints,
) -> None:
    """Howard's policy iteration, which leaves the optimal `policy` and its `values`."""
    step, start = worlds.step, worlds.step.moves.start
    for _ in range(_MOST_ITERATIONS):
        for state, pair in enumerate(policy):
            row = system[state]
            fill(row, 0.0)
            row[state] = 1.0
            if pair >= 0:
                for move in range(start[pair], start[pair + 1]):
                    row[step.onward[move]] -= step.discount * prob[move]
            row[len(policy)] = reward[pair] if pair >= 0 else 0.0  # in place of the endings
        _solve(system, values)
        is_stable = True
        for state in range(len(policy)):
            best = values[state]
            for pair in range(step.pair_start[state], step.pair_start[state + 1]):
                future = 0.0
                for move in range(start[pair], start[pair + 1]):
                    future += prob[move] * values[step.onward[move]]
                value = reward[pair] + step.discount * future
                if value > best + worlds.least_gain and pair != policy[state]:
                    best, policy[state], is_stable = value, pair, False
        if is_stable:
            return


@helper
def _solve(system: Floats, values: Floats) -> None:
    """Gaussian elimination on `[I − γP | r]`, whose diagonal dominates, so it needs no pivots."""
    size = len(system)
    for pivot in range(size):
        source = system[pivot, pivot:]
        for row in range(pivot + 1, size):
            if system[row, pivot] != 0:
                target, factor = system[row, pivot:], system[row, pivot] / source[0]
                for column in range(len(source)):
                    target[column] -= factor * source[column]
    for row in range(size - 1, -1, -1):
        rest = system[row, size]
        for column in range(row + 1, size):
            rest -= system[row, column] * values[column]
        values[row] = rest / system[row, row]
