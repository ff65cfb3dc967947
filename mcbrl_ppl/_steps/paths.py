"""Paths through a step function, one for each series of its sites' values, and where they end."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._steps.rules import Rules, Step
from mcbrl_ppl._steps.sites import is_tracer
from mcbrl_ppl._support.errors import MCBRLError, listing, unknown
from mcbrl_ppl._worlds.labels import Label, Names, plain
from mcbrl_ppl._worlds.variables import is_numeric, places_among
from mcbrl_solver.base.arrays import Bools, Floats, Ints

FAULTY = -1  # in place of a state
_DIGITS = 12  # of an observation, so that 0.1 + 0.2 tells no more than 0.3 does


class Paths(NamedTuple):
    """A *term* is a number that depends on a draw. Term 0 is the constant 1."""

    row: Ints
    state: Ints  # the next one's code
    observation: Ints  # its number in the notes
    done: Bools
    reward: Floats  # times its term
    reward_term: Ints
    chance: Floats  # times its terms
    terms: Ints  # [path, site]

    @staticmethod
    def joined(parts: list[Paths]) -> Paths:
        width = max(part.terms.shape[1] for part in parts)
        padded = (
            part._replace(terms=np.pad(part.terms, ((0, 0), (0, width - part.terms.shape[1]))))
            if part.terms.shape[1] < width
            else part
            for part in parts
        )
        return Paths(*map(np.concatenate, zip(*padded, strict=True)))


@dataclass
class Notes:
    """What the paths of one step function refer to."""

    alphabet: Names | None  # the observations that may occur, if they are settled
    observations: dict[Label, int] = field(default_factory=dict)
    terms: list[Any] = field(default_factory=list)  # traced arrays, end to end
    num_terms: int = 1

    def add_terms(self, array: Any) -> int:
        """Returns the number of its first entry."""
        self.terms.append(array)
        self.num_terms += array.size
        return self.num_terms - array.size

    def number(self, observation: Any) -> int:
        label = _observation(plain(observation))
        if self.alphabet is not None and label not in self.alphabet.numbers:
            raise MCBRLError(
                f"the observation is {label!r}, which is not among {listing(self.alphabet)}. Give "
                "Dynamics observations=, with all that any world of the prior can show."
            )
        return self.observations.setdefault(label, len(self.observations))


def _observation(label: Any) -> Label:
    if isinstance(label, tuple):
        return tuple(map(_observation, label))
    if isinstance(label, float) and np.isfinite(label):
        return float(f"{label:.{_DIGITS}g}")
    if label is None or isinstance(label, str | int):
        return label
    raise MCBRLError(
        f"the observation is {label!r:.60}, but must be a finite number, a word or a tuple of them."
    )


def called_step(rules: Rules, state: Any, action: Any) -> Step:
    """With no `state`, the start. Checks the form of what it returns, but no value."""
    step = Step(rules.start()) if state is None else rules.step(state, action)
    if not isinstance(step, Step):
        found = "nothing" if step is None else f"a {type(step).__name__}"
        raise MCBRLError(f"it returns {found}, but must return an mcbrl_ppl.Step.")
    changes = step.state._asdict() if hasattr(step.state, "_asdict") else step.state
    if not isinstance(changes, Mapping):
        raise MCBRLError(f"the next state is {changes!r:.60}, but must be a dict of variables.")
    names = rules.variables.names
    for name, value in changes.items():
        if name not in names:
            fault = str(unknown("variable", name, names))
            raise MCBRLError(fault[0].lower() + fault[1:])
        _require_one(name, value)
    _require_one("the reward", step.reward)
    _require_one("done", step.done)
    seen = step.observation
    seen = tuple(seen) if isinstance(seen, list) or (is_tracer(seen) and seen.ndim) else seen
    return Step(changes, step.reward, seen, step.done)


def _require_one(name: str, value: Any) -> None:
    if isinstance(value, list | tuple | dict) or getattr(value, "shape", ()) != ():
        raise MCBRLError(f"{name} must be one value, not {value!r:.60}.")


def place_of(name: str, values: Names, value: Any) -> int:
    value = plain(value)
    if value in values.numbers:
        return values.numbers[value]
    if not (isinstance(value, int | float) and is_numeric(values)):
        fault = str(unknown(f"value of {name}", value, values))
        raise MCBRLError(fault[0].lower() + fault[1:])
    if (place := int(places_among(values, value))) >= 0:
        return place
    low, high = min(values), max(values)  # type: ignore[type-var]
    if low < value < high:  # type: ignore[operator]
        raise MCBRLError(
            f"{name} would be {value!r}, which lies between two of its values. Let chance choose "
            f'between them: numpyro.sample("{name}", mcbrl_ppl.rounded(x, values)).'
        )
    advice = "" if value != value else " Clip it, add values, or forbid the action with available=."
    raise MCBRLError(f"{name} would be {value!r}, but its values run from {low} to {high}.{advice}")
