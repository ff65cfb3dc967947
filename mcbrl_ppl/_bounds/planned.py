"""A policy's scores in the worlds that were planned for, from which a certificate sets its bets."""

from __future__ import annotations

from typing import NamedTuple

from mcbrl_ppl._bounds.scores import WorldScores
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.graphs.losses import Ceilings
from mcbrl_ppl._policies.kinds import ExactPolicy, SimulatedPolicy
from mcbrl_ppl._policies.values import SampledValues, exact_values, known_values, sampled_within
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.compress.graphs.measures import WorldValues

_DIGITS = 7


class PlannedScores(NamedTuple):
    """A policy, with its exact values in a problem's worlds or else a pilot of runs in them."""

    policy: ExactPolicy | SimulatedPolicy
    problem: Problem
    values: WorldValues | SampledValues

    @staticmethod
    def of(
        policy: ExactPolicy | SimulatedPolicy, problem: Problem, budget: float, seed: int
    ) -> PlannedScores:
        """`budget` is the counted work for a pilot."""
        if isinstance(policy, ExactPolicy):
            return PlannedScores(policy, problem, exact_values(policy, problem, _DIGITS))
        pilot = sampled_within(policy, known_values(problem), budget, seed)
        return PlannedScores(policy, problem, pilot)

    @property
    def exact(self) -> WorldValues | None:
        return self.values if isinstance(self.values, WorldValues) else None

    @property
    def pilot(self) -> SampledValues | None:
        return self.values if isinstance(self.values, SampledValues) else None

    @property
    def by_world(self) -> Floats:
        return self.values.values if isinstance(self.values, WorldValues) else self.values.by_world

    @property
    def mean(self) -> float:
        return self.pilot.mean if self.pilot else float(self.by_world @ self.problem.weights)

    def beside(self, ceiling: Ceilings) -> WorldScores:
        """The scores of each world, or of each run of the pilot."""
        if isinstance(values := self.values, WorldValues):
            return WorldScores(values.values, ceiling.values, max(values.error, ceiling.error))
        error = max(values.known.sum_error, ceiling.error)
        return WorldScores(values.by_run, ceiling.values[values.design.world], error)
