"""A policy for priors with many independent unknowns: the mean world, with a bonus for learning."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._compile.written_rewards import WrittenRewards
from mcbrl_ppl._policies.passive import live_states
from mcbrl_ppl._policies.situations import Situations
from mcbrl_solver.acting.group_posteriors import Groups
from mcbrl_solver.acting.optimistic_values import OptimisticSolver
from mcbrl_solver.base.arrays import Floats, Ints

_ENTRY_COST = 2.5  # counted nanoseconds for each world, to normalise the blocks


@dataclass(frozen=True, eq=False)
class GroupChooser:
    """Keeps a posterior for each group of unknowns, and solves its mean world at every step."""

    problem: Problem  # the groups' blocks of worlds
    groups: Groups
    solver: OptimisticSolver
    bonus: float  # 0 makes it passive adaptive management

    @staticmethod
    def of(planned: Problem, groups: Groups, bonus: float) -> GroupChooser:
        tables = groups.blocks(planned.tables)
        problem = Problem(
            replace(planned.spec, value_range=None),
            tables,
            planned.rewards._replace(written=WrittenRewards()),
            Provenance.GIVEN_WORLDS,
        )
        return GroupChooser(problem, groups, OptimisticSolver(planned.tables, groups), bonus)

    @property
    def step_cost(self) -> float:
        return _ENTRY_COST * self.problem.num_worlds + self.solver.cost(self.bonus)

    @cached_property
    def _state(self) -> Ints:
        return live_states(self.problem.tables)

    def choose(self, now: Situations, runs: Ints) -> Ints:
        tables, visible = self.problem.tables, now.visible[runs]
        q = self.solver.pair_values(self._posteriors(now, runs), self.bonus)
        pair = tables.pairs.number[self._state[visible]]  # [run, action]
        return np.where(pair < 0, -np.inf, np.take_along_axis(q, pair, axis=1)).argmax(axis=1)

    def _posteriors(self, now: Situations, runs: Ints) -> Floats:
        """[run, group, place]. A group whose worlds are all ruled out goes back to its prior."""
        filters, prior = now.filters, self.groups.weights
        if filters.log_scale.any():  # one block may have fallen out of range behind another
            logs = filters.log_scale.reshape(-1, *prior.shape)
            best = np.nan_to_num(logs.max(axis=2, keepdims=True), neginf=0.0)
            filters = filters._replace(scale=np.exp(logs - best).reshape(len(logs), -1))
            now = Situations(now.problem, filters, now.visible, now.seed)
        weights = now.marginals(runs).weights.reshape(-1, *prior.shape)
        totals = weights.sum(axis=2)
        run, group = np.nonzero(totals == 0)
        weights[run, group], totals[run, group] = prior[group], 1.0
        weights /= totals[:, :, None]
        return weights
