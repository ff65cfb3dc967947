"""The agent that tracks its situation, and lets a `Chooser` act on it."""

from __future__ import annotations

from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np

from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._policies.agents.base import Agent, Runner, Setting
from mcbrl_ppl._policies.agents.tracking import (
    ONLY_RUN,
    known_numbers,
    require_steps_left,
    step_numbers,
    visible_start,
)
from mcbrl_ppl._policies.situations import Chooser, Situations
from mcbrl_solver.acting.filtering import support_size, update_cost
from mcbrl_solver.base.arrays import Floats, Ints

_BATCH_ENTRIES = 1 << 21  # numbers in a batch's beliefs
_FEWEST_RUNS = 64  # in a batch; with fewer, its time goes to Python


class ChooserAgent(Agent):
    """Follows a policy that reads the posterior over the worlds that it was planned for."""

    def __init__(self, chooser: Chooser) -> None:
        self.chooser = chooser
        self._now: Situations | None = None

    def reset(self, start: Label = None, *, seed: int = 0) -> None:
        self._now = Situations.starting(
            self.chooser.problem, self._visible(start), np.array([seed])
        )

    def next_episode(self, start: Label = None) -> None:
        if self._now is None:
            self.reset(start)
        else:
            self._now.begin(self._visible(start))

    def act(self) -> Label:
        spec, now = self.chooser.problem.spec, self._running
        require_steps_left(spec, now.steps)
        return spec.actions.given(self.chooser.choose(now, ONLY_RUN)[0])

    def observe(
        self, action: Label, observation: Label, reward: float = 0.0, *, done: bool | None = None
    ) -> None:
        problem, now = self.chooser.problem, self._running
        taken, seen = step_numbers(
            problem.spec, action, observation, done, int(now.visible[0]), int(now.steps[0])
        )
        problem.spec.require_available(now.visible, np.array([taken]))
        now.update(ONLY_RUN, np.array([taken]), np.array([seen]))
        if done is not None and problem.spec.can_end:
            now.filters.see_ending(problem.tables, 0, bool(done))

    @property
    def _running(self) -> Situations:
        if self._now is None:
            self.reset()
        assert self._now is not None
        return self._now

    def _visible(self, start: Label) -> Ints:
        return visible_start(self.chooser.problem.spec, self.chooser.problem.tables, start)

    def __deepcopy__(self, memo: dict[int, Any]) -> ChooserAgent:
        memo[id(self.chooser.problem)] = self.chooser.problem  # it never changes
        other = ChooserAgent(self.chooser)
        vars(other).update(_now=deepcopy(self._now, memo))
        return other

    def __runner__(self) -> Runner:
        tables = self.chooser.problem.tables
        places, cost = support_size(tables), update_cost(tables)
        size = max(_BATCH_ENTRIES // ((places + 2) * tables.num_worlds), _FEWEST_RUNS)
        return Runner(partial(_ChosenRuns, self.chooser), size, cost + self.chooser.step_cost)


class _ChosenRuns:
    """A chooser's runs, in worlds that may number what is seen in their own way."""

    def __init__(self, chooser: Chooser, setting: Setting) -> None:
        self._chooser, self._spec = chooser, setting.worlds.spec
        visible, self._full_obs = chooser.problem.spec.numbers_of(self._spec, "The world")
        start = known_numbers(visible, setting.start, self._spec.visible_states)
        self.now = Situations.starting(chooser.problem, start, setting.seed)

    def act(self, runs: Ints) -> Ints:
        require_steps_left(self._chooser.problem.spec, self.now.steps[runs])
        return self._chooser.choose(self.now, runs)

    def update(self, runs: Ints, action: Ints, full_obs: Ints, reward: Floats) -> None:
        seen = known_numbers(self._full_obs, full_obs, self._spec.full_observations)
        self.now.update(runs, action, seen)
