"""A policy for priors with many independent unknowns: the mean world, with a bonus for learning."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._compile.written_rewards import WrittenRewards
from mcbrl_ppl._policies.agents.scoring_chooser import repeated_actions
from mcbrl_ppl._policies.passive_choosers import live_states
from mcbrl_ppl._policies.situations import Situations
from mcbrl_solver.acting.group_posteriors import Groups
from mcbrl_solver.acting.optimistic_values import ProductWorlds, solving_cost
from mcbrl_solver.base.arrays import Ints

_RUN_COST = 200  # counted nanoseconds


@dataclass(frozen=True, eq=False)
class GroupChooser:
    """Keeps a posterior for each group of unknowns, and solves its mean world at every step."""

    problem: Problem  # the groups' blocks of worlds
    groups: Groups
    worlds: ProductWorlds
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
        return GroupChooser(problem, groups, ProductWorlds.of(planned.tables, groups), bonus)

    @property
    def step_cost(self) -> float:
        solving = (1 + (self.bonus > 0)) * solving_cost(self.problem.tables)
        return _RUN_COST + self.worlds.averaging_cost + solving

    @cached_property
    def _state(self) -> Ints:
        return live_states(self.problem.tables)

    def choose(self, now: Situations, runs: Ints) -> Ints:
        tables, state = self.problem.tables, self._state[now.visible[runs]]
        bonus = np.full(len(runs), self.bonus)
        if horizon := tables.objective.horizon:
            # What is learnt is worth less, the fewer steps are left to use it.
            ahead = np.append(0, np.cumsum(tables.objective.discount ** np.arange(horizon)))
            bonus *= np.sqrt(ahead[np.maximum(horizon - 1 - now.steps[runs], 0)] / ahead[-1])
        pair = self.worlds.best_pairs(now.filters, runs, state, bonus)
        return np.where(pair < 0, repeated_actions(now, runs), tables.pairs.action[pair])
