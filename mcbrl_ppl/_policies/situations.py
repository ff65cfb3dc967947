"""What an agent knows in each of many runs, and the policies that act on nothing else."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_solver.acting.filtering import Filters, advance
from mcbrl_solver.base.arrays import Floats, Ints


class Marginals(NamedTuple):
    """The posterior of some runs, given that they have not ended."""

    weights: Floats  # [run, world]
    state: Ints  # [run, place]
    prob: Floats  # [run, place], 0 at a place that is not in use


class Situations:
    """The posterior over a problem's worlds and states, and the latest history, in many runs."""

    def __init__(self, problem: Problem, filters: Filters, visible: Ints, seed: Ints) -> None:
        self.problem, self.filters, self.seed = problem, filters, seed
        self._restart(visible)

    @staticmethod
    def starting(problem: Problem, visible: Ints, seed: Ints) -> Situations:
        """New runs under the prior, which have seen `visible[run]` of their first state."""
        now = Situations(problem, Filters.of_prior(problem.tables, len(visible)), visible, seed)
        now.begin(visible)
        return now

    def _restart(self, visible: Ints) -> None:
        count = len(visible)
        self.visible = visible.copy()  # [run]
        self.steps = np.zeros(count, np.int64)  # taken in this episode
        self.observation = np.full(count, -1)  # the latest, or -1 before the first step
        self.last_action = np.full(count, -1)
        # [run, action]: 1 just after it was taken. Before that, the steps since the start.
        self.steps_since = np.zeros((count, self.problem.tables.num_actions), np.int64)

    def begin(self, visible: Ints) -> None:
        """Begin an episode in every run. What was learnt about the world is kept."""
        tables, runs = self.problem.tables, np.arange(len(visible))
        advance(
            tables, self.filters, runs, np.full(len(runs), -1), visible * tables.num_observations
        )
        self._restart(visible)

    def update(self, runs: Ints, action: Ints, full_obs: Ints) -> None:
        advance(self.problem.tables, self.filters, runs, action, full_obs)
        self.record(runs, action, full_obs)

    def record(self, runs: Ints, action: Ints, full_obs: Ints) -> None:
        """Note a step in the history, but not in the posterior."""
        seen = np.divmod(full_obs, self.problem.tables.num_observations)
        self.visible[runs], self.observation[runs] = seen
        self.last_action[runs] = action
        self.steps[runs] += 1
        self.steps_since[runs, action] = 0
        self.steps_since[runs] += 1

    def marginals(self, runs: Ints) -> Marginals:
        """An agent that is asked to act knows that its run has not ended, which is evidence."""
        tables, filters = self.problem.tables, self.filters
        own = slice(None) if len(runs) == len(self.visible) else runs  # a slice copies nothing
        state, mass, scale = filters.state[own], filters.mass[own], filters.scale[own]
        in_use = np.arange(state.shape[1]) < filters.counts[own, None]
        if state.shape[1] == 1:
            weights, prob = mass[:, 0] * scale, np.ones(state.shape)
        else:
            prob = (mass @ scale[:, :, None])[..., 0] * in_use
            is_live = ~np.append(tables.terminal, True)[np.minimum(state, tables.num_states)]
            # If the run should have ended in every world, the posterior stays as it was.
            in_use &= is_live | ~(prob * is_live).any(axis=1, keepdims=True)
            weights, prob = (1.0 * in_use[:, None] @ mass)[:, 0] * scale, prob * in_use
        weights /= weights.sum(axis=1, keepdims=True)
        return Marginals(weights, state % tables.num_states, prob / prob.sum(axis=1, keepdims=True))


class Chooser(Protocol):
    """A policy whose action in a run depends on that run's situation alone.

    It keeps nothing between calls, so threads may share it, and it must be picklable. A public
    policy of this kind returns its chooser from `__chooser__()`.
    """

    @property
    def problem(self) -> Problem:
        """The worlds that its belief is about, without their source."""

    @property
    def step_cost(self) -> float:
        """Counted nanoseconds for one choice in one run, without the update of the belief."""

    def choose(self, now: Situations, runs: Ints) -> Ints:
        """[run], an available action for each of these runs, which are listed in rising order."""
