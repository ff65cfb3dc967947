"""What a step does: for each pair, one list of outcomes.

An outcome has a probability, a reward and an *arrival*: the next state, what is observed, and
whether the run ends. So the observation and the reward may both depend on the outcome. An arrival's
observation is a distribution, so that a noisy sensor does not multiply the length of the list.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_solver.base.arrays import Bools, Ints, owners
from mcbrl_solver.problem.pairs import Pairs
from mcbrl_solver.problem.table import Table


class Arrivals(NamedTuple):
    """Where outcomes lead, and what is observed there, in the order of the next states."""

    state: Ints  # [arrival]
    action: Ints  # [arrival], which it follows
    ends: Bools  # [arrival]
    observation: Table  # row arrival, column observation


class Outcomes(NamedTuple):
    """The probability, the reward and the arrival of every outcome of every pair."""

    prob: Table  # row pair, column arrival; an entry is an outcome. Its reward may split one
    reward: Table  # the same entries
    arrivals: Arrivals

    @staticmethod
    def of_moves(pairs: Pairs, transition: Table, reward: Table, observation: Table) -> Outcomes:
        """Build outcomes from tables with rows for all of [state, action], and columns for states.

        The rows of `observation` are [next state, action]. Rows that are not pairs must be empty.
        """
        state, action = np.indices(pairs.number.shape).reshape(2, -1)
        start = np.append(transition.start[:-1][pairs.number.ravel() >= 0], transition.start[-1])
        taken = pairs.action[owners(start)]
        arrival = np.ravel_multi_index((transition.column, taken), pairs.number.shape)
        return Outcomes(
            transition._replace(start=start, column=arrival),
            reward._replace(start=start, column=arrival),
            Arrivals(state, action, pairs.counts[state] == 0, observation),
        )

    @property
    def pair(self) -> Ints:
        """[outcome]"""
        return owners(self.prob.start)

    @property
    def next_state(self) -> Ints:
        """[outcome]"""
        return self.arrivals.state[self.prob.column]

    @property
    def ends(self) -> Bools:
        """[outcome]"""
        return self.arrivals.ends[self.prob.column]

    def mean_reward(self) -> Table:
        """One entry for each pair: R(s, a) = Σ probability · reward."""
        prob, reward, count = self.prob, self.reward, len(self.prob.start) - 1
        kinds, kind = np.unique(prob.source * len(reward.pool) + reward.source, return_inverse=True)
        products = prob.pool[kinds // len(reward.pool)] * reward.pool[kinds % len(reward.pool)]
        coefficients = sparse.csr_array(
            (prob.scale * reward.scale, (self.pair, kind)), shape=(count, len(kinds))
        )
        # Many pairs have the same sum, which is then worked out once for all the worlds.
        start, kind = coefficients.indptr.astype(np.int64), coefficients.indices
        sums, which = Table(
            start, kind, 0 * kind, coefficients.data, products[:1]
        ).without_repeats()
        rows = np.arange(len(sums.start) - 1)
        distinct = sparse.csr_array((sums.scale, sums.column, sums.start), (len(rows), len(kinds)))
        _, _, source, scale, pool = Table.from_entries(
            len(rows), rows, 0 * rows, distinct @ products
        )
        return Table(
            np.arange(count + 1), np.zeros(count, np.int64), source[which], scale[which], pool
        )

    def select(self, worlds: Ints | slice) -> Outcomes:
        observation = self.arrivals.observation.select(worlds)
        return Outcomes(
            self.prob.select(worlds),
            self.reward.select(worlds),
            self.arrivals._replace(observation=observation),
        )
