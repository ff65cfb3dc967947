"""Whether every policy ends its run, and how many steps the slowest one can expect.

Without a discount or a horizon, that number takes the place of 1 / (1 − γ) in every bound.
Policies here see the state, so the answers also cover those that do not.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu

from mcbrl_solver.base.arrays import Bools, Floats, Ints, members

MOST_STEPS = 1e9  # beyond this many, float64 rounding would swamp the values
_SWEEPS = 50, 1000  # the fewest and the most, before a linear solve is worth its cost
_POLICY_ITERATIONS = 100
_CLOSE_ENOUGH = 1e-3  # the share by which a limit may exceed the exact number of steps
_ROUNDING = 1e-13  # of one backup, as a share of the largest number of steps


@dataclass(frozen=True, eq=False)
class Transitions:
    """An MDP without rewards. Several worlds lie side by side in it, each with its own states."""

    state: Ints  # [pair]
    onward: sparse.csr_array  # [pair, next state], the probability of going on there
    may_end: Bools  # [pair]
    num_worlds: int

    @staticmethod
    def of(
        num_states: int, state: Ints, pair: Ints, next_state: Ints, ends: Bools, probability: Floats
    ) -> Transitions:
        """Build the MDP from `state[pair]`, and outcomes with `probability[outcome, world]`.

        State s of world k gets the number k · num_states + s, and pairs are numbered alike.
        """
        num_worlds = probability.shape[1]
        outcome, world = np.nonzero(probability > 0)
        row, goes_on = world * len(state) + pair[outcome], ~ends[outcome]
        column = world * num_states + next_state[outcome]
        onward = sparse.csr_array(
            (probability[outcome, world][goes_on], (row[goes_on], column[goes_on])),
            shape=(num_worlds * len(state), num_worlds * num_states),
        )
        may_end = np.bincount(row[~goes_on], minlength=onward.shape[0]) > 0
        states = (num_states * np.arange(num_worlds)[:, None] + state).ravel()
        return Transitions(states, onward, may_end, num_worlds)

    @property
    def num_states(self) -> int:
        return int(self.onward.shape[1])

    @cached_property
    def is_endless(self) -> Bools:
        """[pair], whether some policy that takes it is certain never to end the run."""
        is_endless, arriving = ~self.may_end, self.onward.tocsc()
        endless_pairs = np.bincount(self.state[is_endless], minlength=self.num_states)
        # Work back from the states where every action can lead to an ending.
        frontier = np.flatnonzero(endless_pairs == 0)
        while len(frontier):
            pair = np.unique(arriving.indices[members(arriving.indptr, frontier)[0]])
            pair = pair[is_endless[pair]]
            is_endless[pair] = False
            np.subtract.at(endless_pairs, self.state[pair], 1)
            frontier = np.unique(self.state[pair][endless_pairs[self.state[pair]] == 0])
        return is_endless

    def endless_cycle(self, starts: Ints) -> int | None:
        """A pair that a run from one of these states can take for ever, or None if all runs end."""
        if not self.is_endless.any():
            return None
        steps = dijkstra(self._graph(slice(None)), indices=starts, unweighted=True, min_only=True)
        pair = np.flatnonzero(self.is_endless & np.isfinite(steps)[self.state])
        if not len(pair):
            return None
        pair = pair[np.unique(self.state[pair], return_index=True)[1]]
        # Under the policy of these pairs, a run ends up in a class of states that it never leaves.
        graph = self._graph(pair)
        _, part = connected_components(graph, connection="strong")
        tail, head = (part[states] for states in graph.nonzero())
        return int(pair[~np.isin(part[self.state[pair]], tail[tail != head])][0])

    @cached_property
    def most_steps(self) -> Floats:
        """[state], steps that no policy can expect to exceed, if endless pairs ended the run.

        Let w be any guess, and r the largest of 1 + Pw − w over all pairs. If r < 1, then
        u = w / (1 − r) has u ≥ 1 + Pu for every action, so no policy expects more than u. Where
        no such guess is found, the result is infinite.
        """
        steps = self._guess()
        with np.errstate(invalid="ignore"):
            residual = self._residual(steps) + _ROUNDING * steps.max()
        if not residual < 1 or steps.min() < 0:
            return np.full(self.num_states, np.inf)
        return steps / (1 - residual)

    def slowest_pair(self) -> int:
        """A pair that the longest runs take again and again."""
        steps = np.nan_to_num(np.abs(self._guess()))
        pair = self._slowest_policy(steps)
        mass = 1.0 * (np.arange(self.num_states) == steps.argmax())
        chain = self._graph(pair)
        for _ in range(_SWEEPS[0]):
            mass = (mass + mass @ chain) / 2
        return int(pair[mass[self.state[pair]].argmax()])

    def _guess(self) -> Floats:
        """[state], by value iteration, and then by policy iteration if runs are long."""
        steps: Floats = np.zeros(self.num_states)
        for _ in range(np.clip(self.num_states // self.num_worlds, *_SWEEPS)):
            steps, before = self._best(self._ahead(steps)), steps
            if (steps - before).max() <= _CLOSE_ENOUGH:
                return steps
        for _ in range(_POLICY_ITERATIONS):
            pair = self._slowest_policy(steps)
            chain = self._graph(pair[~self.is_endless[pair]])
            try:
                factors = splu(sparse.csc_array(sparse.eye_array(self.num_states) - chain))
            except RuntimeError:  # an ending is so rare that it is lost in rounding
                break
            steps = factors.solve(np.bincount(self.state[pair], minlength=self.num_states) * 1.0)
            steps[np.abs(steps) < 0.5] = 0.0  # terminal states, but for rounding
            if not np.abs(steps).max() <= MOST_STEPS or self._residual(steps) <= _CLOSE_ENOUGH:
                break
        return steps

    def _slowest_policy(self, steps: Floats) -> Ints:
        """For each state that is not terminal, the pair with the most steps ahead of it."""
        ahead = self._ahead(steps)
        pair = np.flatnonzero(ahead == self._best(ahead)[self.state])
        return pair[np.unique(self.state[pair], return_index=True)[1]]

    def _ahead(self, steps: Floats) -> Floats:
        """[pair], 1 + Pw"""
        return 1 + np.where(self.is_endless, 0.0, self.onward @ steps)

    def _best(self, values: Floats) -> Floats:
        """[state], the largest of `values[pair]`, or 0 in a terminal state."""
        best = np.zeros(self.num_states)
        np.maximum.at(best, self.state, values)
        return best

    def _residual(self, steps: Floats) -> float:
        return float((self._ahead(steps) - steps[self.state]).max(initial=0.0))

    def _graph(self, pairs: Ints | slice) -> sparse.csr_array:
        """[state, next state], the sum of these pairs' probabilities."""
        moves = self.onward[pairs].tocoo()
        places = self.state[pairs][moves.row], moves.col
        return sparse.csr_array((moves.data, places), shape=(self.num_states,) * 2)
