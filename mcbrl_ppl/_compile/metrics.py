"""Named quantities that steps give beside the reward, such as costs or failures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.written_rewards import BatchRewards
from mcbrl_ppl._model.pattern import Pattern
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import unknown, warn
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
    is_final: bool = False  # only an outcome that ends the run gives it, in any draw if not `vary`

    @staticmethod
    def zero(tables: Tables) -> Metric:
        """A metric that no step of these worlds gives."""
        return Metric(zeros_like(tables.outcomes.reward), False, (0.0, 0.0), None)

    def select(self, worlds: Ints) -> Metric:
        return self._replace(table=self.table.select(worlds))

    def objective(self, tables: Tables) -> Objective:
        """How its steps add up to a total."""
        own = tables.objective
        return Objective(1.0, own.horizon) if self.is_undiscounted else own

    def as_reward(self, tables: Tables) -> Tables:
        """The same worlds, in which a policy's value is its expected total of this metric."""
        outcomes = tables.outcomes._replace(reward=self.table)
        return replace(
            tables, outcomes=outcomes, objective=self.objective(tables), final_reward=None
        )


def marked_final(
    metrics: dict[str, Metric], spec: ModelSpec, pattern: Pattern | None
) -> dict[str, Metric]:
    """`pattern` lists all that any draw's step can do, including what these worlds never do."""
    if pattern is None or not spec.has_joint_outcomes:
        return metrics
    goes_on = (pattern.row < spec.mask.size) & ~pattern.ends & ~pattern.is_faulty
    final = {name for name, own in pattern.metrics.items() if not own.scale[goes_on].any()}
    return {name: own._replace(is_final=name in final) for name, own in metrics.items()}


def zeros_like(table: Table) -> Table:
    source, scale = np.zeros_like(table.source), np.zeros_like(table.scale)
    return table._replace(source=source, scale=scale, pool=table.pool[:1])


def joined_metrics(
    spec: ModelSpec,
    tables: Tables,
    amounts: Mapping[str, Table],
    batches: Sequence[Mapping[str, BatchRewards]],
    warns: bool,
) -> dict[str, Metric]:
    """A metric is 0 in the batches that lack it."""
    metrics, absent = {}, BatchRewards(0, (0.0, 0.0), True)
    for name, table in amounts.items():
        facts, drawn = [batch.get(name, absent) for batch in batches], table.pool[1:]
        low, high = min(own.limits[0] for own in facts), max(own.limits[1] for own in facts)
        limits = float(drawn.min(initial=low)), float(drawn.max(initial=high))
        limits = limits if limits[0] <= limits[1] else (0.0, 0.0)
        vary = len(drawn) > 0 or any(own.vary for own in facts)
        metrics[name] = Metric(table, name in spec.undiscounted, limits, vary)
    for name in spec.undiscounted:
        if name not in metrics:  # a slip, unless only a rare draw gives it
            metrics[name] = Metric.zero(tables)._replace(is_undiscounted=True)
            if warns:
                fault = unknown("metric", name, amounts) if amounts else "No step has metrics."
                warn(f"undiscounted has {name!r}, which is 0 in all these worlds. {fault}")
    return metrics
