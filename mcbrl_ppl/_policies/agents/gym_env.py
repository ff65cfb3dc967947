"""A problem's worlds as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.gym_infos import Infos
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.acting.stepping import sample_starts, sample_step


class WorldEnv(gymnasium.Env[int, int]):
    def __init__(self, problem: Problem, max_steps: int | None) -> None:
        self._mcbrl_spec = spec = problem.spec
        self._tables, self._max_steps = (
            problem.tables,
            min(max_steps or np.inf, spec.horizon or np.inf),
        )
        self._first_start = 0 if spec.is_mdp else len(spec.full_observations)
        self.action_space: Any = gymnasium.spaces.Discrete(len(spec.actions))
        self.observation_space: Any = gymnasium.spaces.Discrete(
            self._first_start + len(spec.visible_states)
        )
        self._infos = Infos(spec)
        self._state: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        tables, self._steps = self._tables, 0
        self._world = self.np_random.choice(tables.num_worlds, 1, p=tables.weights)
        self._state = sample_starts(tables, self._world, self.np_random.random(1))
        self._has_ended = bool(tables.terminal[self._state[0]])
        visible = int(tables.visible[self._state[0]])
        return self._first_start + visible, self._infos.at_start(visible)

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        tables = self._tables
        if self._state is None:
            raise MCBRLError("Call reset before step.")
        if not self.action_space.contains(action):
            raise MCBRLError(f"The action {action!r} is not in {self.action_space}.")
        full_obs, reward = int(tables.visible[self._state[0]]) * tables.num_observations, 0.0
        if not self._has_ended:
            self._mcbrl_spec.require_available(tables.visible[self._state], np.array([action]))
            step = sample_step(
                tables,
                self._world,
                self._state,
                np.array([action], np.int64),
                self.np_random.random((2, 1)),
            )
            self._state, full_obs, reward = step.state, int(step.full_obs[0]), float(step.reward[0])
            self._has_ended = bool(step.ends[0])
        self._steps += 1
        truncated = bool(self._steps >= self._max_steps)
        return (
            full_obs,
            reward,
            self._has_ended,
            truncated,
            self._infos.after_step(full_obs),
        )
