"""Policies that act as if the posterior's mean world were true, from a grid of solved ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.scoring_chooser import supports_of
from mcbrl_ppl._policies.fewer_worlds import KeptWorlds
from mcbrl_ppl._policies.situations import Situations
from mcbrl_solver.acting import noise
from mcbrl_solver.acting.filtering import Filters
from mcbrl_solver.acting.mean_worlds import MeanStep, look_ahead_cost
from mcbrl_solver.acting.summaries import (
    nearest,
)
from mcbrl_solver.acting.vector_index import VectorIndex, scoring_costs
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.problem.tables import Tables

_TIE, _FLOAT32_TIE = 1e-10, 1e-7  # of the tables' `tolerance_scale`
_RUN_COST, _ENTRY_COST, _PRODUCT_COST, _ACTION_COST = 200, 1.0, 0.06, 10  # counted nanoseconds


def _best_evenly(values: Floats, tolerance: float, now: Situations, runs: Ints) -> Ints:
    """[run], one of the available actions whose value is within `tolerance` of the best."""
    available = now.problem.tables.available[now.visible[runs]]
    is_best = available & (values >= values.max(axis=1, keepdims=True) - tolerance)
    counts = np.cumsum(is_best, axis=1)
    place = noise.uniforms(now.seed[runs], now.steps[runs], noise.CHOICE) * counts[:, -1]
    return (counts > place[:, None]).argmax(axis=1)


def live_states(tables: Tables) -> Ints:
    """[visible state], its one state that is not terminal, or else a terminal one."""
    state = np.empty(tables.num_visible, np.int64)
    for own in (tables.terminal, ~tables.terminal):
        state[tables.visible[own]] = np.flatnonzero(own)
    return state


@dataclass(frozen=True, eq=False)
class BeliefGrid:
    """A few beliefs, placed by their mean worlds' tables."""

    coordinates: Floats  # [world, coordinate]
    centres: Floats  # [point, coordinate]

    def nearest(self, weights: Floats) -> Ints:
        """[run], the point whose mean world is most like that of `weights[run, world]`."""
        return nearest(weights @ self.coordinates, self.centres)

    def cost(self, places: int) -> float:
        """Counted nanoseconds to sum a belief over its states, and find its nearest point."""
        products = self.coordinates.size + self.centres.size
        entries = (places + 1) * len(self.coordinates) + len(self.centres)
        return _RUN_COST + _ENTRY_COST * entries + _PRODUCT_COST * products


@dataclass(frozen=True, eq=False)
class PassiveMDP:
    """Looks one step ahead in the posterior's mean world, to the nearest grid point's values."""

    problem: Problem
    kept: KeptWorlds | None
    grid: BeliefGrid
    values: Floats  # [stage, point, state + 1], after that stage's step; 0 in the last place

    @cached_property
    def _step(self) -> MeanStep:
        return MeanStep.of(self.problem.tables)

    @cached_property
    def _state(self) -> Ints:
        return live_states(self.problem.tables)

    @cached_property
    def step_cost(self) -> float:
        tables = self.problem.tables
        return self.grid.cost(1) + look_ahead_cost(tables) + _ACTION_COST * tables.num_actions

    def choose(self, now: Situations, runs: Ints) -> Ints:
        tables, weights = self.problem.tables, now.marginals(runs).weights
        stages, points, width = self.values.shape
        row = np.minimum(now.steps[runs], stages - 1) * points + self.grid.nearest(weights)
        values = self._step.action_values(
            weights,
            self._state[now.visible[runs]],
            self.values.reshape(-1, width),
            row,
            tables.num_actions,
        )
        return _best_evenly(values, _TIE * tables.tolerance_scale, now, runs)


@dataclass(frozen=True, eq=False)
class PassivePOMDP:
    """Takes the best vector of the nearest grid point's POMDP, at the belief about the state."""

    problem: Problem
    grid: BeliefGrid
    space: Space  # of one of those POMDPs
    index: VectorIndex
    step_cost: float

    @staticmethod
    def of(
        problem: Problem, grid: BeliefGrid, space: Space, policies: list[Vectors]
    ) -> PassivePOMDP:
        """There is a policy for each point of the grid."""
        rank = int(space.sizes.max())  # which leaves every vector whole
        scoring = max(scoring_costs(space, own, rank)[own.nodes.support].mean() for own in policies)
        cost = grid.cost(rank) + float(scoring) + _ACTION_COST * problem.tables.num_actions
        return PassivePOMDP(problem, grid, space, VectorIndex.of(space, policies, rank), cost)

    def choose(self, now: Situations, runs: Ints) -> Ints:
        tables, (weights, state, prob) = self.problem.tables, now.marginals(runs)
        support = supports_of(self.space, now, runs)
        group = self.grid.nearest(weights) * self.space.num_supports + support
        counts, ones = now.filters.counts[runs], np.ones((len(runs), 1))
        # An ended run's place has no probability, and must not hide the state of the same number.
        state = np.where(prob > 0, state, tables.num_states)
        beliefs = Filters(counts, state, prob[:, :, None], ones, ones, counts)
        placed = np.flatnonzero(support >= 0)
        values = np.full((len(runs), tables.num_actions), -np.inf)
        values[placed] = self.index.action_values(beliefs, placed, group[placed], values.shape[1])
        return _best_evenly(values, _FLOAT32_TIE * tables.tolerance_scale, now, runs)
