"""What a run is paid at the horizon: its key among a world's arrays, and its checks."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import AssumptionError, MCBRLError
from mcbrl_solver.base.arrays import Floats

FINAL_REWARD = "final_reward"  # [state]


def with_final_reward(spec: ModelSpec, given: Any) -> ModelSpec:
    if given is not None and spec.horizon is None:
        raise MCBRLError(
            "final_reward is paid at the horizon, and there is none. Give horizon=, or pay it as "
            "the reward of the step that ends the run."
        )
    return replace(spec, has_final_reward=given is not None)


def checked_final_rewards(spec: ModelSpec, given: Any, name_of: Callable[[int], str]) -> Floats:
    """[state, world], from a batch's array. A run in a terminal state has ended, and gets 0."""
    values = np.where(spec.is_terminal, 0.0, given)
    low, high = spec.reward_range or (-np.inf, np.inf)
    is_wrong = ~spec.is_terminal & ~(np.isfinite(values) & (values >= low) & (values <= high))
    for world, state in np.argwhere(is_wrong)[:1]:
        value = values[world, state]
        place = f"In {name_of(world)}, final_reward is {value:.9g} in state {spec.states[state]!r}"
        if not np.isfinite(value):
            raise MCBRLError(f"{place}, but must be a finite number.")
        raise AssumptionError(
            f"{place}, outside reward_range ({low:g}, {high:g}), which must cover it too. Widen "
            "the range, and give value_range= if the certificate is then too loose."
        )
    return values.T
