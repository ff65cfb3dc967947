"""The exact law of a graph's runs, in the problem's own worlds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mcbrl_ppl._analysis.forecasts.config import ForecastConfig
from mcbrl_ppl._analysis.forecasts.outset import Outset
from mcbrl_ppl._policies.kinds import ExactPolicy
from mcbrl_solver.acting.graph_chain import GraphChain
from mcbrl_solver.base.arrays import Bools, Floats, Ints, first_members, group_numbers
from mcbrl_solver.compress.graphs.automaton import TooLarge
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables


@dataclass(frozen=True, eq=False)
class ExactLaw:
    """Answers each question by following the graph's Markov chain. `SampledLaw` has its methods."""

    chain: GraphChain
    tables: Tables  # of the worlds that have any probability
    worlds: Ints  # their numbers in the problem
    mass: Floats  # [start, world]
    steps: int
    kept: list[tuple[Ints, Floats]] | None = None  # what following it gives, if that is small

    @staticmethod
    def within(outset: Outset, steps: int, config: ForecastConfig) -> ExactLaw | None:
        """None if the policy is no graph, or following it would cost too much."""
        if not isinstance(outset.policy, ExactPolicy):
            return None
        worlds = np.flatnonzero(outset.mass.any(axis=0))
        tables = outset.tables.select(worlds)
        most = min(config.most_links, config.most_products / len(worlds))
        try:
            with outset.policy.naming_faults(outset.problem.spec):
                chain = GraphChain.of(tables, outset.policy.automaton, outset.state, steps, most)
        except TooLarge:
            return None
        law = ExactLaw(chain, tables, worlds, np.ascontiguousarray(outset.mass[:, worlds]), steps)
        rows, width = len(chain.state), len(worlds)
        products = steps * (len(chain.target) + rows) * (width + 2)  # if every step meets every row
        if products <= config.most_products and rows * width * steps <= config.most_masses:
            return replace(law, kept=list(chain.follow(tables, law.mass, steps)))
        # With no world at all, a pass only lists the rows of each step.
        links, products = np.diff(chain.link_start), 0
        for row, _ in chain.follow(tables, np.zeros((len(outset.state), 0)), steps):
            products += (int(links[row].sum()) + len(row)) * (width + 2)
            if products > config.most_products or len(row) * width > config.most_masses:
                return None
        return law

    def _steps(self, stops: Bools | None = None) -> Iterator[tuple[Ints, Floats]]:
        if self.kept is not None and stops is None:
            return iter(self.kept)
        return self.chain.follow(self.tables, self.mass, self.steps, stops)

    def _acting(self) -> Iterator[tuple[Ints, Floats]]:
        """For each step, the pairs that are taken and their `mass[place, world]`."""
        for step, (row, mass) in enumerate(self._steps()):
            acts = (self.chain.pair[row] >= 0) & (step != self.tables.objective.horizon)
            yield self.chain.pair[row[acts]], mass[acts]

    @cached_property
    def states(self) -> Floats:
        """[step, has ended, state]. A run that has ended stays in its last state."""
        chain, size = self.chain, self.tables.num_states
        found = np.zeros((self.steps + 1, 2, size))
        for own, (row, mass) in zip(found, self._steps(), strict=True):
            np.add.at(own, (1 * chain.has_ended[row], chain.state[row]), mass.sum(axis=1))
        found[:, 1] = found[:, 1].cumsum(axis=0)
        return found

    @cached_property
    def actions(self) -> Floats:
        """[step, action]"""
        action, count = self.tables.pairs.action, self.tables.num_actions
        taken = (np.bincount(action[p], mass.sum(axis=1), count) for p, mass in self._acting())
        return np.array(list(taken), float)

    def ever(self, is_event: Bools) -> Floats:
        """[step], the probability of having been in a state where `is_event[state]`."""
        stops = is_event[self.chain.state]
        return np.cumsum([mass[stops[row]].sum() for row, mass in self._steps(stops)])

    def means(self, amounts: Table) -> Floats:
        """[step], of a table on the outcomes' entries. A run that takes no step adds 0."""
        mean = self.tables.outcomes._replace(reward=amounts.select(self.worlds)).mean_reward()
        return np.array([np.vdot(mass, mean.values(pair)) for pair, mass in self._acting()])

    def distributions(self, amounts: Table) -> Iterator[tuple[Floats, Floats]]:
        """For each step, the rising values of such a table and the mass that meets each."""
        outcomes, amounts = self.tables.outcomes, amounts.select(self.worlds)
        # A level is an amount in every world. A group is a pair's outcomes of one level.
        level = group_numbers(amounts.source, np.unique(amounts.scale, return_inverse=True)[1])
        group = group_numbers(outcomes.pair, level)
        first, prob = first_members(group), outcomes.prob
        shares = sparse.csr_array((prob.scale, (group, prob.source)), (len(first), len(prob.pool)))
        group_prob, group_pair = shares @ prob.pool, outcomes.pair[first]
        values, value = np.unique(amounts.values(first_members(level)), return_inverse=True)
        value = value.reshape(-1, len(self.worlds))[level[first]].ravel()  # [group × world]
        for pair, mass in self._acting():
            places = pair, np.arange(len(pair))
            by_pair = sparse.csr_array((np.ones(len(pair)), places), (len(prob.start), len(pair)))
            joint = (by_pair @ mass)[group_pair] * group_prob
            yield values, np.bincount(value, joint.ravel(), len(values)).astype(float)
