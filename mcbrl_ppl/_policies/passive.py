"""Passive adaptive management: acting as if the posterior's mean world were the true one.

That needs a solve for each belief. Instead, a pilot shows which beliefs occur, and the mean worlds
of a grid of them are solved beforehand.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.fewer_worlds import KeptWorlds, kept_problem, kept_space
from mcbrl_ppl._policies.gaps import usual_steps
from mcbrl_ppl._policies.situations import Chooser, Situations
from mcbrl_ppl._policies.vector_choosers import supports_of
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.acting import noise
from mcbrl_solver.acting.filtering import Filters, update_cost
from mcbrl_solver.acting.mean_solving import MeanPOMDPs, mdp_cost, mdp_values
from mcbrl_solver.acting.mean_worlds import MeanStep, look_ahead_cost
from mcbrl_solver.acting.stepping import sample_starts, sample_step
from mcbrl_solver.acting.summaries import (
    cluster_means,
    clusters,
    coordinates_of,
    nearest,
    world_rows,
)
from mcbrl_solver.acting.vector_index import VectorIndex, scoring_costs
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.problem.tables import Tables

_MOST_MDPS, _MOST_POMDPS = 256, 12  # in a grid
_MOST_VALUES = 1 << 23  # action values of a grid's MDPs
_PILOT_SHARE, _PILOT_RUNS, _PILOT_STEPS, _PILOT_BELIEFS = 0.15, (8, 256), 200, 3000
_RANDOM_ACTIONS = 0.1  # of the pilot's, since the grid's policy will try more than the first one
_TIE, _FLOAT32_TIE = 1e-10, 1e-7  # of the tables' `tolerance_scale`
# Counted nanoseconds.
_SETUP_COST, _MOVE_SETUP_COST, _POOL_SETUP_COST = 2e6, 100, 25
_STEP_COST = 1e4  # of one run; beyond it the belief is kept over fewer worlds
_PYTHON_COST = 2e5  # of one step of a batch
_RUN_COST, _ENTRY_COST, _PRODUCT_COST, _ACTION_COST = 200, 1.0, 0.06, 10


def passive_chooser(problem: Problem, seed: int, budget: float = 1.5e9) -> Chooser | None:
    """None if even the prior's mean world cannot be solved within `budget` counted nanoseconds."""
    tables = problem.tables
    pools = tables.outcomes.prob.pool.size + tables.outcomes.reward.pool.size
    budget -= _SETUP_COST + _MOVE_SETUP_COST * len(tables.outcomes.prob.column)
    budget -= _POOL_SETUP_COST * pools
    if budget < mdp_cost(tables, 1):
        return None
    rng = np.random.default_rng(seed)
    with all_cores() as workers:
        is_hidden = tables.class_sizes.max() > 1
        cost = update_cost(tables) + (0 if is_hidden else look_ahead_cost(tables))
        kept = KeptWorlds.within(problem, _STEP_COST / cost, rng)
        solve = _with_hidden_states if is_hidden else _with_seen_states
        return solve(problem, kept, budget, rng, workers)


def best_evenly(values: Floats, tolerance: float, now: Situations, runs: Ints) -> Ints:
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
        return best_evenly(values, _TIE * tables.tolerance_scale, now, runs)


@dataclass(frozen=True, eq=False)
class PassivePOMDP:
    """Takes the best vector of the nearest grid point's POMDP, at the belief about the state."""

    problem: Problem
    grid: BeliefGrid
    space: Space  # of one of those POMDPs
    index: VectorIndex
    step_cost: float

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
        return best_evenly(values, _FLOAT32_TIE * tables.tolerance_scale, now, runs)


Passive = TypeVar("Passive", PassiveMDP, PassivePOMDP)


def _with_seen_states(
    whole: Problem,
    kept: KeptWorlds | None,
    budget: float,
    rng: np.random.Generator,
    workers: Workers,
) -> PassiveMDP:
    problem = kept_problem(whole, kept)
    tables, coordinates = problem.tables, coordinates_of(world_rows(problem.tables))

    def solved(beliefs: Floats) -> PassiveMDP:
        grid = BeliefGrid(coordinates, beliefs @ coordinates)
        return PassiveMDP(problem, kept, grid, mdp_values(tables, beliefs, workers))

    first, once = solved(tables.weights[None]), mdp_cost(tables, 1)
    left = (1 - _PILOT_SHARE) * budget - 2 * once
    room = _MOST_VALUES / (tables.objective.num_stages * max(tables.pairs.size, 1))
    count = int(min(left / (mdp_cost(tables, 2) - once), room, _MOST_MDPS))
    return _on_a_grid(first, solved, count, _PILOT_SHARE * budget, rng)


def _with_hidden_states(
    whole: Problem,
    kept: KeptWorlds | None,
    budget: float,
    rng: np.random.Generator,
    workers: Workers,
) -> PassivePOMDP | None:
    config, problem = config_of(SolverConfig), kept_problem(whole, kept)
    is_long = whole.tables.objective.num_stages > config.long_horizon
    space = kept_space(whole.space_without_stages if is_long else whole.space, kept)
    tables, pomdps = problem.tables, MeanPOMDPs(space, rng, workers, config)
    if budget < pomdps.least_cost:
        return None
    coordinates, one_world = coordinates_of(world_rows(tables)), space.select(slice(1))
    first, spent = pomdps.solve(tables.weights, budget / 3)

    def chooser(beliefs: Floats, policies: list[Vectors]) -> PassivePOMDP:
        grid, rank = BeliefGrid(coordinates, beliefs @ coordinates), int(space.sizes.max())
        scoring = max(
            scoring_costs(one_world, own, rank)[own.nodes.support].mean() for own in policies
        )
        cost = grid.cost(rank) + float(scoring) + _ACTION_COST * tables.num_actions
        return PassivePOMDP(
            problem, grid, one_world, VectorIndex.of(one_world, policies, rank), cost
        )

    left = (1 - _PILOT_SHARE) * budget - spent

    def solved(beliefs: Floats) -> PassivePOMDP:
        each = left / len(beliefs)
        return chooser(beliefs, [pomdps.solve(own, each, first)[0] for own in beliefs])

    # They start from the first one's policy, and so need fewer rounds.
    count = int(min(left / max(spent / 2, pomdps.least_cost), _MOST_POMDPS))
    opening = chooser(tables.weights[None], [first])
    return _on_a_grid(opening, solved, count, _PILOT_SHARE * budget, rng)


def _on_a_grid(
    first: Passive,
    solved: Callable[[Floats], Passive],
    count: int,
    budget: float,
    rng: np.random.Generator,
) -> Passive:
    """The policy on at most `count` clusters of the beliefs that the `first` policy meets."""
    tables = first.problem.tables
    if count < 2 or tables.num_worlds == 1 or tables.num_states == 1:
        return first
    steps = int(min(usual_steps(tables), _PILOT_STEPS, budget / (2 * _PYTHON_COST)))
    step_cost = ChooserAgent(first).__runner__().step_cost
    runs = int(min(budget / 2 / max(steps, 1) / step_cost, _PILOT_RUNS[1]))
    if steps < min(usual_steps(tables), 2) or runs < _PILOT_RUNS[0]:
        return first
    beliefs, importance = _pilot_beliefs(first, runs, steps, rng)
    cluster = clusters(beliefs @ first.grid.coordinates, importance, count, rng)
    return solved(cluster_means(beliefs, importance, cluster))


def _pilot_beliefs(
    chooser: Chooser, count: int, steps: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Some of the posteriors `[belief, world]` in so many runs, and their discounted weights."""
    problem, tables = chooser.problem, chooser.problem.tables
    world = rng.choice(tables.num_worlds, count, p=tables.weights)
    state = sample_starts(tables, world, rng.random(count))
    now = Situations.starting(problem, tables.visible[state], rng.integers(1 << 32, size=count))
    runs = np.flatnonzero(~tables.terminal[state])
    state, beliefs, importance = state[runs], [tables.weights[None]], [np.ones(1)]
    for step in range(1, steps + 1):
        if not len(runs) or not (tables.objective.discount**step):
            break
        any_action = (rng.random((len(runs), tables.num_actions)) + 1) * tables.available[
            now.visible[runs]
        ]
        is_random = rng.random(len(runs)) < _RANDOM_ACTIONS
        action = np.where(is_random, any_action.argmax(axis=1), chooser.choose(now, runs))
        moved = sample_step(tables, world[runs], state, action, rng.random((2, len(runs))))
        runs, state = runs[~moved.ends], moved.state[~moved.ends]
        now.update(runs, action[~moved.ends], moved.full_obs[~moved.ends])
        kept = runs[rng.random(len(runs)) * count * steps < _PILOT_BELIEFS]
        beliefs.append(now.marginals(kept).weights)
        importance.append(np.full(len(kept), tables.objective.discount**step))
    return np.concatenate(beliefs), np.concatenate(importance)
