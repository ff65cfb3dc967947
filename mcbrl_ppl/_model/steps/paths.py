"""Paths through a step function, one for each series of its sites' values, and where they end."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._model.label_texts import hashed_by_value, with_leaves
from mcbrl_ppl._model.labels import KINDS_OF_LABEL, Label, Names, label_text, plain
from mcbrl_ppl._model.metric_names import checked_metrics, metric_key
from mcbrl_ppl._model.objects import (
    as_label,
    copy_fields,
    has_identity,
    is_member,
    record_of_fields,
)
from mcbrl_ppl._model.steps.sites import ListingRefused
from mcbrl_ppl._model.steps.step import Step, StepFunction
from mcbrl_ppl._model.tracing.hooks import is_tracer
from mcbrl_ppl._model.variables import is_numeric, places_among
from mcbrl_ppl._support.errors import MCBRLError, listing, unknown
from mcbrl_solver.base.arrays import Bools, Floats, Ints

FAULTY = -1  # in place of a state
_DIGITS = 12  # of an observation, so that 0.1 + 0.2 tells no more than 0.3 does


class Paths(NamedTuple):
    """A *term* is a number that depends on a draw. Term 0 is the constant 1."""

    row: Ints
    state: Ints  # the next one's code
    observation: Ints  # its number in the registry
    done: Bools
    reward: Floats  # times its term
    reward_term: Ints
    prob: Floats  # times its terms
    terms: Ints  # [path, site]
    must_be_last: Bools  # whether `state` has a stand-in although the path is not `done`
    metrics: Floats  # [path, metric], times their terms. The registry's later ones may be left out
    metric_terms: Ints  # [path, metric]

    def without_last_steps(self) -> Paths:
        """The same paths, where those that must be a horizon's last are faulty."""
        kept = {
            name: np.where(self.must_be_last, blank, getattr(self, name))
            for name, blank in (
                ("state", FAULTY), ("observation", 0), ("reward", 0.0), ("reward_term", 0),
                ("must_be_last", False),
            )
        }  # fmt: skip
        return self._replace(**kept)

    def compact(self) -> Paths:
        """The same paths in less memory. The limits on a step keep their numbers below 2³¹."""
        return Paths._make(own.astype(np.int32) if own.dtype == np.int64 else own for own in self)

    @staticmethod
    def joined(parts: list[Paths]) -> Paths:
        return Paths._make(_stacked(own) for own in zip(*parts, strict=True))


def _stacked(arrays: tuple[Any, ...]) -> Any:
    """End to end. Those with too few columns get more, of 0."""
    if arrays[0].ndim == 2:
        width = max(own.shape[1] for own in arrays)
        arrays = tuple(
            np.pad(own, ((0, 0), (0, width - own.shape[1]))) if own.shape[1] < width else own
            for own in arrays
        )
    return np.concatenate(arrays)


@dataclass
class PathRegistry:
    """The observations, metrics and drawn terms that the paths of one step function refer to."""

    alphabet: Names | None  # the observations that may occur, if they are settled
    observations: dict[Label, int] = field(default_factory=dict)
    metrics: dict[str, int] = field(default_factory=dict)
    terms: list[Any] = field(default_factory=list)  # traced arrays, end to end
    num_terms: int = 1

    def add_terms(self, array: Any) -> int:
        """Returns the number of its first entry."""
        self.terms.append(array)
        self.num_terms += array.size
        return self.num_terms - array.size

    def metric_number(self, name: str) -> int:
        return self.metrics.setdefault(name, len(self.metrics))

    def number(self, observation: Any) -> int:
        """The number of an observation. They are numbered as they are first met."""
        label = _observation(as_label(observation))
        if self.alphabet is not None:
            if (place := self.alphabet.find(label)) is None:
                raise MCBRLError(
                    f"the observation is {label!r}, which is not among {listing(self.alphabet)}. "
                    "Give Dynamics observations=, with all that any world of the prior can show."
                )
            label = self.alphabet[place]
        return self.observations.setdefault(label, len(self.observations))


def _observation(label: Any) -> Label:
    """A checked observation, with its floats rounded."""
    rounded = with_leaves(label, _observed_leaf)
    return hashed_by_value(label) if rounded == label else rounded


def _observed_leaf(leaf: Any) -> Any:
    if leaf is None or isinstance(leaf, str | int) or is_member(leaf):
        return leaf
    if isinstance(leaf, float) and math.isfinite(leaf):
        return float(f"{leaf:.{_DIGITS}g}")
    raise MCBRLError(
        f"the observation is {leaf!r:.60}, but observations must be finite {KINDS_OF_LABEL}."
    )


def called_step(step_fn: StepFunction, state: Any, action: Any) -> Step:
    """Call the step, or the start if `state` is None, and check the form of its result."""
    step = Step(step_fn.start()) if state is None else _step_from(step_fn, state, action)
    if not isinstance(step, Step):
        found = "nothing" if step is None else f"a {type(step).__name__}"
        raise MCBRLError(f"it returns {found}, but must return an mcbrl_ppl.Step.")
    changes = step.state._asdict() if hasattr(step.state, "_asdict") else step.state
    if not isinstance(changes, Mapping):
        raise MCBRLError(f"the next state is {changes!r:.60}, but must be a dict of variables.")
    names, changes = step_fn.variables.names, dict(changes)
    for name, value in changes.items():
        if name not in names:
            raise _lower_case(unknown("variable", name, names))
        if step_fn.variables.values[names.index(name)].has_parts:
            changes[name] = _in_parts(value)
        else:
            _require_one(name, value)
    _require_one("the reward", step.reward)
    _require_one("done", step.done)
    metrics = checked_metrics(step.metrics, step_fn.variables)
    for name, amount in metrics.items():
        _require_one(metric_key(name), amount)
    return Step(changes, step.reward, _in_parts(step.observation), step.done, metrics)


def _step_from(step_fn: StepFunction, state: Any, action: Any) -> Any:
    if not step_fn.shares_objects:
        return step_fn.step(state, action)
    shared = [given for given in (*state, action) if has_identity(given)]
    before = [copy_fields(given, copy.copy(given)) for given in shared]
    try:
        return step_fn.step(state, action)
    finally:
        for given, old in zip(shared, before, strict=True):
            if record_of_fields(old) != record_of_fields(given):
                copy_fields(old, given)  # a later call must meet the same fault
                raise ListingRefused(
                    f"it changes {old!r} in place. A dataclass with eq=False equals only "
                    "itself, so the step does not get a copy. Use dataclasses.replace, or leave "
                    "out eq=False."
                )


def _in_parts(value: Any) -> Any:
    """A list or a traced array becomes a tuple, of which each part may be traced or not."""
    return tuple(value) if isinstance(value, list) or (is_tracer(value) and value.ndim) else value


def _require_one(name: str, value: Any) -> None:
    if isinstance(value, list | tuple | dict) or (
        not is_member(value) and getattr(value, "shape", ()) != ()
    ):
        raise MCBRLError(f"{name} must be one value, not {value!r:.60}.")


def _lower_case(error: MCBRLError) -> MCBRLError:
    """The same error, worded as the end of a sentence."""
    text = str(error)
    return MCBRLError(text[0].lower() + text[1:])


def place_of(name: str, values: Names, value: Any) -> int:
    """The position of a variable's next value among its values. Rounding errors are forgiven."""
    value = plain(value)
    if isinstance(value, dict):
        _require_one(name, value)
    if value in values.numbers:
        return values.numbers[value]
    if not (isinstance(value, int | float) and is_numeric(values)):
        for label in (value, _on_grid(value, values)):
            if (found := values.find(label)) is not None:
                return found
        raise _lower_case(unknown(f"value of {name}", value, values))
    if (place := int(places_among(values, value))) >= 0:
        return place
    low, high = min(values), max(values)  # type: ignore[type-var]
    if low < value < high:  # type: ignore[operator]
        raise MCBRLError(
            f"{name} would be {value!r}, which lies between two of its values. Let chance choose "
            f'between them: numpyro.sample("{name}", mcbrl_ppl.rounded(x, values)).'
        )
    advice = "" if value != value else " Clip it, add values, or forbid the action with available=."
    span = f"from {label_text(low)} to {label_text(high)}"
    raise MCBRLError(f"{name} would be {value!r}, but its values run {span}.{advice}")


def _on_grid(value: Any, values: Names) -> Any:
    """A tuple with each float as the nearly equal number that the values have in that position."""
    if not isinstance(value, tuple) or not any(isinstance(part, float) for part in value):
        return value
    alike = [own for own in values if isinstance(own, tuple) and len(own) == len(value)]
    parts = list(value)
    for at, part in enumerate(value):
        column = Names(dict.fromkeys(own[at] for own in alike))
        if isinstance(part, float) and (place := int(places_among(column, part))) >= 0:
            parts[at] = column[place]
    return tuple(parts)
