"""Passive adaptive management: acting as if the posterior's mean world were the true one.

That needs a solve for each belief. Instead, a pilot shows which beliefs occur, and the mean worlds
of a grid of them are solved beforehand.
"""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.fewer_worlds import KeptWorlds, kept_problem, kept_space
from mcbrl_ppl._policies.gaps import usual_steps
from mcbrl_ppl._policies.passive_choosers import BeliefGrid, PassiveMDP, PassivePOMDP
from mcbrl_ppl._policies.situations import Chooser, Situations
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.acting.filtering import update_cost
from mcbrl_solver.acting.mean_solving import MeanPOMDPs, mdp_cost, mdp_values
from mcbrl_solver.acting.mean_worlds import look_ahead_cost
from mcbrl_solver.acting.stepping import sample_starts, sample_step
from mcbrl_solver.acting.summaries import (
    cluster_means,
    clusters,
    coordinates_of,
    world_rows,
)
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.policies.vectors import Vectors

_ENOUGH_MDPS, _MOST_MDPS, _MOST_POMDPS = 32, 256, 12  # in a grid
_MOST_VALUES = 1 << 23  # action values of a grid's MDPs
_PILOT_SHARE, _PILOT_RUNS, _PILOT_STEPS, _PILOT_BELIEFS = 0.15, (8, 256), 200, 3000
_RANDOM_ACTIONS = 0.1  # of the pilot's, since the grid's policy will try more than the first one
# Counted nanoseconds.
_SETUP_COST, _MOVE_SETUP_COST, _POOL_SETUP_COST = 2e6, 100, 25
_STEP_COST = 1e4  # of one run; beyond it the belief is kept over fewer worlds
_PYTHON_COST = 2e5  # of one step of a batch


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

    fixed, prior = mdp_cost(tables, 0), tables.weights[None]
    each = mdp_cost(tables, 1) - fixed
    room = min(_MOST_VALUES / (tables.objective.num_stages * max(tables.pairs.size, 1)), _MOST_MDPS)
    count = ((1 - _PILOT_SHARE) * budget - fixed) / each
    if (after_a_solve := count - fixed / each - 1) >= _ENOUGH_MDPS or count < 2:
        first, count = solved(prior), after_a_solve
    else:  # the grid has more need of that work than the pilot, which then looks no further ahead
        nothing = np.zeros((tables.objective.num_stages, 1, tables.num_states + 1))
        first = PassiveMDP(problem, kept, BeliefGrid(coordinates, prior @ coordinates), nothing)
    beliefs = _grid_beliefs(first, int(min(count, room)), _PILOT_SHARE * budget, rng)
    if beliefs is None:
        return first if first.values.any() else solved(prior)
    return solved(beliefs)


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
        grid = BeliefGrid(coordinates, beliefs @ coordinates)
        return PassivePOMDP.of(problem, grid, one_world, policies)

    left = (1 - _PILOT_SHARE) * budget - spent

    # They start from the first one's policy, and so need fewer rounds.
    count = int(min(left / max(spent / 2, pomdps.least_cost), _MOST_POMDPS))
    opening = chooser(tables.weights[None], [first])
    if (beliefs := _grid_beliefs(opening, count, _PILOT_SHARE * budget, rng)) is None:
        return opening
    return chooser(beliefs, [pomdps.solve(own, left / len(beliefs), first)[0] for own in beliefs])


def _grid_beliefs(
    first: PassiveMDP | PassivePOMDP, count: int, budget: float, rng: np.random.Generator
) -> Floats | None:
    """[point, world], at most `count` clusters of the beliefs that the `first` policy meets.

    None if the prior alone will do, or if no more can be afforded.
    """
    tables = first.problem.tables
    if count < 2 or tables.num_worlds == 1 or tables.num_states == 1:
        return None
    steps = int(min(usual_steps(tables), _PILOT_STEPS, budget / (2 * _PYTHON_COST)))
    step_cost = ChooserAgent(first).__runner__().step_cost
    runs = int(min(budget / 2 / max(steps, 1) / step_cost, _PILOT_RUNS[1]))
    if steps < min(usual_steps(tables), 2) or runs < _PILOT_RUNS[0]:
        return None
    beliefs, importance = _pilot_beliefs(first, runs, steps, rng)
    cluster = clusters(beliefs @ first.grid.coordinates, importance, count, rng)
    return cluster_means(beliefs, importance, cluster)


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
