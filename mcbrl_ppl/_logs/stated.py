"""A present state that the user states by hand. It is set, and is no evidence about the world."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcbrl_ppl._logs.forward import Belief
from mcbrl_ppl._model.labels import Label, Names, label_text
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.variables import Variables
from mcbrl_ppl._support.errors import MCBRLError, listing, unknown
from mcbrl_solver.base.arrays import Bools, Ints


def stated_places(variables: Variables, state: Any, argument: str) -> dict[str, int]:
    """The position of the value of each variable that `state` gives."""
    state = state._asdict() if hasattr(state, "_asdict") else state
    if not isinstance(state, Mapping) and len(names := variables.visible or variables.names) == 1:
        state = {names[0]: state}
    if not isinstance(state, Mapping) or not state:
        raise MCBRLError(
            f"{argument} must be a dict that gives some of the variables "
            f"{listing(variables.names)}, not {state!r}."
        )
    places = {}
    for name, value in state.items():
        if name not in variables.names:
            raise MCBRLError(f"{argument}: {unknown('variable', name, variables.names)}")
        places[name] = _number(variables.values[variables.names.index(name)], value, argument)
    return places


def _find(labels: Names, label: Label) -> int | None:
    """A command's text does not tell 3 from "3", so either will do."""
    if (number := labels.find(label)) is not None:
        return number
    alike = [at for at, own in enumerate(labels) if label_text(own) == label_text(label)]
    return alike[0] if len(alike) == 1 else None


def _number(labels: Names, label: Label, argument: str) -> int:
    try:
        return labels.number(label) if (number := _find(labels, label)) is None else number
    except MCBRLError as error:
        raise MCBRLError(f"{argument}: {error}") from None


class StatedState:
    """Some variables of a step function; or, for tables, a state or its visible part."""

    def __init__(self, spec: ModelSpec, state: Any, argument: str) -> None:
        self._target: Ints | None = None  # [state], the same with those variables set, or -1
        if spec.variables:
            self._fits, self._target = _by_variables(spec, spec.variables, state, argument)
        elif spec.visible is not None and (part := _find(spec.visible_states, state)) is not None:
            self._fits = spec.visible_of_state == part
        else:
            self._fits = np.arange(len(spec.states)) == _number(spec.states, state, argument)
        if not self._fits.any():
            raise MCBRLError(
                f"{argument} is {state!r}, but no run from the model's own start reaches that."
            )
        self._fits &= ~spec.is_terminal
        if not self._fits.any():
            raise MCBRLError(f"{argument} is {state!r}, but there the run has ended.")

    def set_in(self, belief: Belief) -> Belief:
        """The belief with this state set. Each world's result depends on that world alone.

        What was not stated stays as the belief has it. A world in which that gives no state gets
        the uniform belief over the states that fit.
        """
        states = np.flatnonzero(self._fits)
        target = belief.state if self._target is None else self._target[belief.state]
        is_kept = np.isin(target, states)
        mass = np.zeros((len(states), belief.mass.shape[1]))
        np.add.at(mass, np.searchsorted(states, target[is_kept]), belief.mass[is_kept])
        mass[:, ~mass.any(axis=0)] = 1
        is_held = mass.any(axis=1)
        return Belief(states[is_held], mass[is_held] / mass.sum(axis=0))


def _by_variables(
    spec: ModelSpec, variables: Variables, state: Any, argument: str
) -> tuple[Bools, Ints]:
    stated = stated_places(variables, state, argument)
    codes = np.array([variables.code(own) for own in spec.states])
    changed = codes.copy()
    for name, stride, place in zip(
        variables.names, variables.strides, variables.places(codes), strict=True
    ):
        changed += stride * (stated.get(name, place) - place)
    number = np.full(variables.size, -1)
    number[codes] = np.arange(len(codes))
    return changed == codes, number[changed]
