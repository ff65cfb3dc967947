"""Named quantities that steps give beside the reward, such as costs or failures."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.problem.objective import Objective
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables


class Metric(NamedTuple):
    """What each outcome of K worlds adds to one metric."""

    table: Table  # on the same entries as `tables.outcomes.reward`
    is_undiscounted: bool  # then the problem has a horizon
    limits: tuple[float, float]  # of one step. They hold for the whole prior if `vary` is False
    vary: bool | None  # with the draw; None if the model could not be traced, so nobody knows

    @staticmethod
    def zero(tables: Tables) -> Metric:
        """A metric that no step of these worlds gives."""
        reward = tables.outcomes.reward
        source, scale = np.zeros_like(reward.source), np.zeros_like(reward.scale)
        table = reward._replace(source=source, scale=scale, pool=reward.pool[:1])
        return Metric(table, False, (0.0, 0.0), None)

    def select(self, worlds: Ints) -> Metric:
        return self._replace(table=self.table.select(worlds))

    def objective(self, tables: Tables) -> Objective:
        """How its steps add up to a total."""
        own = tables.objective
        return Objective(1.0, own.horizon) if self.is_undiscounted else own

    def as_reward(self, tables: Tables) -> Tables:
        """The same worlds, in which a policy's value is its expected total of this metric."""
        outcomes = tables.outcomes._replace(reward=self.table)
        return replace(tables, outcomes=outcomes, objective=self.objective(tables))
