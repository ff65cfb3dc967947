"""What advice says about the part of a state that is not seen."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcbrl_ppl._model.labels import Label, Names
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.variables import is_numeric
from mcbrl_solver.base.arrays import Floats, Ints

COVERAGE = 0.9  # of an interval, at least


class HiddenValues:
    """The hidden variables of one spec. Tables have one, "state"."""

    def __init__(self, spec: ModelSpec) -> None:
        self._variables: dict[str, tuple[Names, Ints]] = {}  # its values, and each state's
        self._numbers: dict[str, Floats] = {}
        if variables := spec.variables:
            for name in variables.hidden:
                values = variables.values[variables.names.index(name)]
                places = [values.numbers[getattr(state, name)] for state in spec.states]
                self._variables[name] = values, np.array(places)
                if is_numeric(values) and len(values) > 2:  # two values read better as a choice
                    self._numbers[name] = np.array(values, float)
        elif len(spec.visible_states) < len(spec.states):
            self._variables["state"] = spec.states, np.arange(len(spec.states))

    def fields(self, probs: Floats) -> dict[str, Any]:
        """Those of `Advice`, from `probs[state]`."""
        hidden: dict[str, dict[Label, float]] = {}
        estimates = {}
        for name, (values, places) in self._variables.items():
            own = np.bincount(places, probs, len(values))
            hidden[name] = {values[at]: float(own[at]) for at in np.flatnonzero(own)}
            if (numbers := self._numbers.get(name)) is not None:
                order, tail = np.argsort(numbers), (1 - COVERAGE) / 2
                low, high = numbers[order[np.searchsorted(np.cumsum(own[order]), [tail, 1 - tail])]]
                estimates[name] = {
                    "mean": float(own @ numbers),
                    "low": float(low),
                    "high": float(high),
                }
        return {"hidden": hidden, "hidden_estimates": estimates}
