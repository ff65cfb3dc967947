"""Trials: runs of beliefs away from the current policy, which lead out of its local optima."""

from collections.abc import Iterator

import numpy as np

from mcbrl_solver.base.arrays import (
    Floats,
    Ints,
    first_largest,
    members,
    offsets,
    owners,
    sample_members,
)
from mcbrl_solver.beliefs.flow import branch_masses, follow
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.lower import tuning
from mcbrl_solver.problem import tolerances
from mcbrl_solver.problem.objective import Objective


def trial_length(objective: Objective) -> int:
    reach = 2 + tuning.TRIAL_REACH * objective.total(1.0)
    return int(min(tuning.LONGEST_TRIAL, reach, objective.horizon or np.inf))


def sample_trials(
    space: Space, informed: Floats, origins: Beliefs, routes: Ints, rng: np.random.Generator
) -> Iterator[Beliefs]:
    """The beliefs met at each step, normalised.

    A trial first follows its row of `routes[trial, step]`, branches ended by -1. Then it draws a
    true state and hypothesis, and acts as if it knew them (by the flat `informed` values of
    `Revealed`), or by a random habit.
    """
    wiring, width = space.wiring, space.tables.num_hypotheses
    num_actions = space.tables.num_actions
    trial = np.arange(len(origins.context))
    rate = rng.choice(tuning.RANDOM_ACTION_RATES, len(trial))
    habit = rng.integers(num_actions, size=len(trial))
    beliefs = truth = _normalised(origins)
    for route in routes.T:
        count, guided = len(trial), route[trial] >= 0
        entry = sample_members(truth.mass.ravel(), truth.row_start * width, rng.random(count))
        truth = space.empty_beliefs(beliefs.context)
        truth.mass.ravel()[entry] = 1
        options, owner = members(wiring.choice_start, beliefs.context)
        first_option, num_options = offsets(np.bincount(owner)), np.bincount(owner)
        own_entry = (entry - beliefs.row_start[:-1] * width)[owner]
        best = first_largest(informed[wiring.cell_start[options] * width + own_entry], first_option)
        at_random = rng.random(count) < rate[trial]
        changes = rng.random(len(habit)) < tuning.HABIT_CHANGE
        habit = np.where(changes, rng.integers(num_actions, size=len(habit)), habit)
        choice = options[np.where(at_random, first_option[:-1] + habit[trial] % num_options, best)]

        first_branch, last_branch = wiring.branch_start[choice], wiring.branch_start[choice + 1]
        edge_start = offsets(last_branch - first_branch)
        masses = branch_masses(space, truth, choice, edge_start)
        edge = sample_members(masses, edge_start, rng.random(count))
        branch = np.where(guided, route[trial], first_branch + edge - edge_start[:-1])

        going = np.flatnonzero(guided | (edge >= 0))
        if not len(going):
            break
        trial, branch = trial[going], branch[going]
        choice = np.searchsorted(wiring.branch_start, branch, side="right") - 1
        beliefs = _normalised(follow(space, beliefs, going, choice, branch))
        truth = follow(space, truth, going, choice, branch)
        undrawn, _ = members(beliefs.row_start, np.flatnonzero(guided[going]))
        truth.mass[undrawn] = beliefs.mass[undrawn]
        yield beliefs


def _normalised(beliefs: Beliefs) -> Beliefs:
    mass = beliefs.mass / (beliefs.totals()[owners(beliefs.row_start), None] + tolerances.TINY)
    return beliefs._replace(mass=np.maximum(mass, tuning.BELIEF_FLOOR))
