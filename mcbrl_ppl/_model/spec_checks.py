"""From the arguments that no draw may affect to a checked `ModelSpec`."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mcbrl_ppl._model.labels import Label, Names, label_list, plain
from mcbrl_ppl._model.metric_names import checked_undiscounted
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError, discount_factor, horizon_steps
from mcbrl_solver.base.arrays import Bools


def is_traced(value: Any) -> bool:
    """Whether JAX is following this value because it depends on a draw. Does not load JAX."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return any(kind.__name__ == "Tracer" for kind in type(value).__mro__)


def make_spec(
    states: Names,
    actions: Names,
    observations: Names | None,
    visible: tuple[Label, ...] | None,
    **fixed: Any,
) -> ModelSpec:
    """`fixed` has terminal, discount, horizon, available, undiscounted and both ranges."""
    fixed = {"terminal": None, "available": None, "undiscounted": (), **fixed}
    for name, value in fixed.items():
        if is_traced(value):
            raise MCBRLError(f"{name} depends on a draw, but must be the same in every world.")
    horizon = horizon_steps(plain(fixed["horizon"]))
    spec = ModelSpec(
        states,
        actions,
        observations,
        visible,
        _terminal(fixed["terminal"], states),
        discount_factor(plain(fixed["discount"]), horizon),
        _range("reward_range", fixed["reward_range"]),
        _range("value_range", fixed["value_range"]),
        horizon,
        undiscounted=checked_undiscounted(fixed["undiscounted"], horizon),
    )
    return spec if fixed["available"] is None else _with_available(spec, fixed["available"])


def _with_available(spec: ModelSpec, available: Any) -> ModelSpec:
    shape = len(spec.states), len(spec.actions)
    try:
        mask = np.asarray(available)
    except ValueError:
        mask = np.array(None)
    if mask.dtype.kind not in "biuf" or not ((mask == 0) | (mask == 1)).all():
        raise MCBRLError("available must be a mask of True and False, with axes [state, action].")
    if mask.shape not in (shape, (1, shape[1])):
        hint = " Transposing it would fit." if mask.shape == shape[::-1] else ""
        raise MCBRLError(
            f"available has shape {mask.shape}, but its axes must be [state, action] = "
            f"{shape}.{hint}"
        )
    return with_mask(spec, np.broadcast_to(mask, shape).astype(bool))


def with_mask(spec: ModelSpec, mask: Bools) -> ModelSpec:
    if mask.all():
        return spec
    spec = replace(spec, available=mask.tobytes())
    live = np.flatnonzero(~spec.is_terminal)
    for state in live[~spec.mask[live].any(axis=1)][:1]:
        raise MCBRLError(
            f"No action is available in state {spec.states[state]!r}. Allow one, or list the "
            "state in terminal=."
        )
    part = spec.visible_of_state
    for state in live[(spec.mask != spec.visible_mask[part]).any(axis=1)[live]][:1]:
        other = live[part[live] == part[state]][-1]
        advice = (
            "The function available may not depend on a hidden variable"
            if spec.variables
            else "Give them the same actions, or different parts in visible="
        )
        raise MCBRLError(
            f"The states {spec.states[state]!r} and {spec.states[other]!r} have different "
            f"actions available, but the agent cannot tell them apart. {advice}."
        )
    return spec


def _terminal(terminal: Any, states: Names) -> tuple[int, ...]:
    if terminal is None:
        return ()
    if not isinstance(terminal, Iterable) or isinstance(terminal, str):
        return (states.number(terminal),)
    listed = label_list("terminal", list(terminal) if isinstance(terminal, set) else terminal)
    # Zeros and ones, one for each state, are labels only where they could be distinct ones.
    is_binary = len(listed) == len(states) and set(listed) <= {0, 1}
    could_be_labels = len(listed) <= 2 and set(listed) <= set(states)
    if is_binary and (isinstance(listed[0], bool) or not could_be_labels):
        return tuple(np.flatnonzero(np.array(listed)).tolist())
    if isinstance(terminal, tuple) and listed in states.numbers:
        return (states.number(listed),)
    return tuple(sorted({states.number(label) for label in listed}))


def _range(name: str, limits: Any) -> tuple[float, float] | None:
    if limits is None:
        return None
    try:
        low, high = map(float, limits)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low <= high < math.inf:
        raise MCBRLError(f"{name} must be two finite numbers, (least, most), not {limits!r}.")
    return low, high
