"""Solving a small mean world for each of many runs, by policy iteration in plain NumPy.

A pair's bonus is the standard deviation by which one more try would move its estimated value:

    Var E[u | world] / sd u,    where u = r + γ V(s') is what the try turns out to be worth.

Like a Gittins index's, it falls as 1 / tries. The covariances between outcomes are left out.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mcbrl_solver.acting.group_posteriors import Groups
from mcbrl_solver.base.arrays import Floats, Ints, owners, ranks
from mcbrl_solver.problem.tables import Tables

_MOST_ITERATIONS, _USUAL_ITERATIONS = 30, 3
_GAIN = 1e-9  # of the tables' `tolerance_scale`; a smaller one does not change the policy
_LARGEST_DISCOUNT = 1 - 1e-9  # keeps every policy's equations solvable
# Counted nanoseconds.
_SYSTEM_COST, _CELL_COST, _CUBE_COST, _MOVE_COST, _PRODUCT_COST = 250, 6.0, 0.1, 6.0, 0.3


def least_cost(tables: Tables) -> float:
    """Counted nanoseconds to solve the mean world of one run."""
    states, moves = tables.num_states, len(tables.moves.column)
    system = _SYSTEM_COST + _CELL_COST * states**2 + _CUBE_COST * states**3
    return _USUAL_ITERATIONS * (system + _MOVE_COST * (moves + tables.pairs.number.size))


class OptimisticSolver:
    """The optimal values of a product posterior's mean world. A horizon counts as a discount."""

    def __init__(self, tables: Tables, groups: Groups) -> None:
        moves, reward, arrivals = tables.moves, tables.mean_reward, tables.outcomes.arrivals
        self._number, self._state = tables.pairs.number, tables.pairs.state
        self._discount = min(tables.objective.endless().discount, _LARGEST_DISCOUNT)
        self._gain, self._solve_cost = _GAIN * tables.tolerance_scale, least_cost(tables)

        # Each group's rows of the pools, as [group, place, slot]. Slot 0 of group 0 is all ones.
        pool = np.concatenate([moves.pool, reward.pool])
        group = np.maximum(np.concatenate([groups.of_rows(moves), groups.of_rows(reward)]), 0)
        slot = ranks(group)
        rows = np.zeros((*groups.worlds.shape, slot.max() + 1))
        rows[group, :, slot] = np.take_along_axis(pool, groups.worlds[group], axis=1)
        self._rows, cell = np.concatenate([rows, rows**2], axis=2), group * rows.shape[2] + slot
        self._move_cell, self._move_scale = cell[moves.source], moves.scale[:, None]
        self._reward_cell = cell[len(moves.pool) + reward.source]
        self._reward_scale = reward.scale[:, None]

        self._pair, count = owners(moves.start), len(moves.column)
        self._next = arrivals.state[moves.column]
        self._onward = self._discount * ~arrivals.ends[moves.column, None]  # [move, 1]
        self._by_pair = sparse.csr_array((np.ones(count), np.arange(count), moves.start))
        cells = self._state[self._pair] * tables.num_states + self._next
        shape = tables.num_states**2, count
        self._by_cell = sparse.csr_array((self._onward[:, 0], (cells, np.arange(count))), shape)
        self._paid = _mean_paid(tables)[:, None]
        self._first = self._number.max(axis=1, keepdims=True)
        self._first = self._solve(*self._moments(groups.weights[None])[0], self._first)[1]

    def cost(self, bonus: float) -> float:
        """Counted nanoseconds for one run."""
        return _PRODUCT_COST * self._rows.size + (1 + (bonus > 0)) * self._solve_cost

    def pair_values(self, posteriors: Floats, bonus: float) -> Floats:
        """[run, pair], for `posteriors[run, group, place]`."""
        (prob, reward), variance = self._moments(posteriors)
        q, policy = self._solve(prob, reward, np.repeat(self._first, len(posteriors), axis=1))
        if bonus:
            worth = self._paid + self._onward * _of_policy(q, policy)[self._next]  # u
            squares = (worth - (self._by_pair @ (prob * worth))[self._pair]) ** 2
            unknown, total = (self._by_pair @ (own * squares) for own in (variance, prob))
            q, _ = self._solve(
                prob, reward + bonus * unknown / (np.sqrt(total) + self._gain), policy
            )
        return q.T

    def _moments(self, posteriors: Floats) -> tuple[tuple[Floats, Floats], Floats]:
        """The means of probabilities `[move, run]` and rewards, and the variances of the former."""
        both = (posteriors.transpose(1, 0, 2) @ self._rows).transpose(0, 2, 1)
        mean, square = (own.reshape(-1, len(posteriors)) for own in np.split(both, 2, axis=1))
        variance = self._move_scale**2 * np.maximum(square - mean**2, 0)[self._move_cell]
        prob = self._move_scale * mean[self._move_cell]
        return (prob, self._reward_scale * mean[self._reward_cell]), variance

    def _solve(self, prob: Floats, reward: Floats, policy: Ints) -> tuple[Floats, Ints]:
        """Q `[pair, run]` and the pair taken `[state, run]`, from a policy to start with."""
        q, policy, size = np.empty_like(reward), policy.copy(), len(self._number)
        runs = np.arange(reward.shape[1])
        for _ in range(_MOST_ITERATIONS):
            taken = policy[:, runs]
            is_taken = taken[self._state[self._pair]] == self._pair[:, None]
            system = np.eye(size) - (self._by_cell @ (prob * is_taken)).T.reshape(-1, size, size)
            values = np.linalg.solve(system, _of_policy(reward, taken).T[..., None])[..., 0].T
            q[:, runs] = own = reward + self._by_pair @ (prob * self._onward * values[self._next])
            by_action = np.where(self._number[..., None] < 0, -np.inf, own[self._number])
            gains = by_action.max(axis=1) > values + self._gain
            best = np.take_along_axis(self._number, by_action.argmax(axis=1), axis=1)
            policy[:, runs] = np.where(gains, best, taken)
            changed = gains.any(axis=0)
            if not changed.any():
                break
            runs, prob, reward = runs[changed], prob[:, changed], reward[:, changed]
        return q, policy


def _of_policy(values: Floats, policy: Ints) -> Floats:
    """[state, run], the taken pair's entry of `values[pair, run]`, or 0 in a terminal state."""
    return np.take_along_axis(values, policy, axis=0) * (policy >= 0)


def _mean_paid(tables: Tables) -> Floats:
    """[move], about the mean reward of its outcomes."""
    prob, reward, _ = tables.outcomes
    chance, paid = (own.scale * (own.pool @ tables.weights)[own.source] for own in (prob, reward))
    pair = tables.outcomes.pair
    move = np.cumsum(np.append(False, (np.diff(prob.column) != 0) | (np.diff(pair) != 0)))
    return np.bincount(move, chance * paid) / np.maximum(np.bincount(move, chance), 1e-300)
