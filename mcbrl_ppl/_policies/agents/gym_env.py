"""A problem's worlds as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.acting.stepping import sample_starts, sample_step


class WorldEnv(gymnasium.Env[int, int]):
    """What `to_gym` returns. Each reset draws one of the problem's worlds."""

    def __init__(self, problem: Problem, max_steps: int | None) -> None:
        self.model_spec = spec = problem.spec
        self._tables = problem.tables
        self._max_steps = min(max_steps or np.inf, spec.horizon or np.inf)
        self._first_start = 0 if spec.is_mdp else len(spec.full_observations)
        self.action_space: Any = gymnasium.spaces.Discrete(len(spec.actions))
        self.observation_space: Any = gymnasium.spaces.Discrete(
            self._first_start + len(spec.visible_states)
        )
        self._infos = _Infos(spec)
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
            taken, luck = np.array([action], np.int64), self.np_random.random((2, 1))
            self.model_spec.require_available(tables.visible[self._state], taken)
            step = sample_step(tables.at_step(self._steps), self._world, self._state, taken, luck)
            self._state, full_obs, reward = step.state, int(step.full_obs[0]), float(step.reward[0])
            self._has_ended = bool(step.ends[0])
        self._steps += 1
        truncated = bool(self._steps >= self._max_steps)
        return (full_obs, reward, self._has_ended, truncated, self._infos.after_step(full_obs))


class _Int(int):
    """An int that Gymnasium does not recognise as one."""


class _Float(float):
    """A float that Gymnasium does not recognise as one."""


class _NothingSeen(dict[str, Any]):
    """An `info` that has no label to batch, but gives None to whoever asks for it."""

    def __missing__(self, key: str) -> None:
        if key != "label":
            raise KeyError(key)


_AS_OBJECT: dict[type, Any] = {int: _Int, float: _Float, bool: np.bool_}


class _Infos:
    """Makes the `info` of each reset and step, in a form that vector environments can batch.

    If the first environment's label is exactly an int, a float or a bool, they cast all the others
    to that type. Any other type makes an array of objects, which holds every label as it is.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        starts = () if spec.visible_states == (None,) else spec.visible_states
        labels = (*starts, *spec.full_observations)
        kinds = {type(label) for label in labels}
        fits = all(abs(label) < 1 << 63 for label in labels if isinstance(label, int))
        self._is_numeric = len(kinds) == 1 and kinds <= _AS_OBJECT.keys() and fits

    def at_start(self, visible: int) -> dict[str, Any]:
        label = self._spec.visible_states[visible]
        info = _NothingSeen() if label is None and self._is_numeric else self._info(label)
        return self._with_mask(info, visible)

    def after_step(self, full_obs: int) -> dict[str, Any]:
        info = self._info(self._spec.full_observations[full_obs])
        return self._with_mask(info, full_obs // self._spec.num_observations)

    def _with_mask(self, info: dict[str, Any], visible: int) -> dict[str, Any]:
        info["action_mask"] = self._spec.visible_mask[visible].astype(np.int8)
        return info

    def _info(self, label: Label) -> dict[str, Any]:
        if not self._is_numeric and type(label) in _AS_OBJECT:
            label = _AS_OBJECT[type(label)](label)
        return {"label": label}
