"""Trials: runs of beliefs away from the current policy, which lead out of its local optima."""

from collections.abc import Iterator

import numpy as np

from mcbrl_solver.arrays import Floats, Ints, members, offsets, owners, sample_members
from mcbrl_solver.flow import branch_masses, follow
from mcbrl_solver.model import Beliefs, Model

_LONGEST_TRIAL = 100
_RANDOM_ACTION_RATES = (0.0, 0.1, 0.3, 0.9)


def trial_length(discount: float) -> int:
    return int(min(_LONGEST_TRIAL, 2 + 2 / (1 - discount)))


def sample_trials(
    model: Model, informed: Floats, origins: Beliefs, routes: Ints, rng: np.random.Generator
) -> Iterator[Beliefs]:
    """The beliefs met at each step, normalised.

    A trial first follows its row of `routes[trial, step]`, branches ended by -1. Then it draws a
    true state and hypothesis, and acts as if it knew them (by the flat `informed` values of
    `Revealed`), or at random. A random action is kept up for a while, as learning takes repeats.
    """
    dynamics, width = model.dynamics, model.tables.num_hypotheses
    num_actions = dynamics.num_actions
    branch_action = owners(dynamics.branch_start) % num_actions
    trial = np.arange(len(origins.context))
    rate = rng.choice(_RANDOM_ACTION_RATES, len(trial))
    habit = rng.integers(num_actions, size=len(trial))
    beliefs = truth = _normalised(origins)
    for route in routes.T:
        count, guided = len(trial), route[trial] >= 0
        cell = sample_members(truth.mass.ravel(), truth.row_start * width, rng.random(count))
        truth = model.empty_beliefs(beliefs.context)
        truth.mass.ravel()[cell] = 1
        first = model.contexts.start[beliefs.context] * num_actions - beliefs.row_start[:-1]
        strides = np.outer(model.sizes[beliefs.context] * width, np.arange(num_actions))
        action = informed[(first * width + cell)[:, None] + strides].argmax(axis=1)
        at_random = rng.random(count) < rate[trial]
        habit = np.where(
            rng.random(len(habit)) < 0.1, rng.integers(num_actions, size=len(habit)), habit
        )
        action[at_random] = habit[trial[at_random]]

        first_branch = dynamics.branch_start[beliefs.context * num_actions + action]
        last_branch = dynamics.branch_start[beliefs.context * num_actions + action + 1]
        edge_start = offsets(last_branch - first_branch)
        masses = branch_masses(model, truth, action, edge_start)
        edge = sample_members(masses, edge_start, rng.random(count))
        branch = np.where(guided, route[trial], first_branch + edge - edge_start[:-1])

        going = np.flatnonzero(guided | (edge >= 0))
        if not len(going):
            break
        trial, branch = trial[going], branch[going]
        beliefs = _normalised(follow(model, beliefs, going, branch_action[branch], branch))
        truth = follow(model, truth, going, branch_action[branch], branch)
        undrawn, _ = members(beliefs.row_start, np.flatnonzero(guided[going]))
        truth.mass[undrawn] = beliefs.mass[undrawn]
        yield beliefs


def _normalised(beliefs: Beliefs) -> Beliefs:
    """The floor keeps every belief proper, and clear of slow subnormal numbers."""
    mass = beliefs.mass / (beliefs.totals()[owners(beliefs.row_start), None] + 1e-300)
    return beliefs._replace(mass=np.maximum(mass, 1e-60))
