"""`Variables`: the named parts of a state, and the numbering of their combinations."""

from __future__ import annotations

import keyword
import math
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from mcbrl_ppl._model.label_texts import hashed_by_value
from mcbrl_ppl._model.labels import KINDS_OF_LABEL, Label, Names, label_list
from mcbrl_ppl._model.named import named_type
from mcbrl_ppl._model.objects import is_member, is_record
from mcbrl_ppl._support.errors import MCBRLError, expect, unknown
from mcbrl_solver.base.arrays import Floats, Ints

MOST_COMBINATIONS = 1_000_000
UNCHANGED = -2  # in place of a position: the variable keeps the value that it had
_SAME_NUMBER = 1e-6, 1e-3  # of the largest value, for float32; but at most so much of the least gap


@dataclass(frozen=True)
class Variables:
    """The named variables of a step function's state, with the values of each.

    A state's *code* is its number among all combinations, where the last changes fastest.
    """

    names: tuple[str, ...]
    values: tuple[Names, ...]
    hidden: tuple[str, ...]
    action: str | None  # the actions' own name, if they have one

    @staticmethod
    def checked(variables: Any, hidden: Any, action: str | None) -> Variables:
        expect("variables", variables, Mapping, "a dict from each name to its values")
        for name in variables:
            is_word = isinstance(name, str) and name.isidentifier()
            if not is_word or keyword.iskeyword(name) or name.startswith("_"):
                raise MCBRLError(
                    f"A variable is read as state.name, so it cannot be called {name!r}. Use "
                    "letters, digits and _, with a letter first, and no keyword of Python."
                )
        _require_few([values for values in variables.values() if isinstance(values, Sized)])
        domains = tuple(_domain(name, values) for name, values in variables.items())
        _require_few(domains)
        hidden = [hidden] if isinstance(hidden, str) else list(hidden)
        for name in hidden:
            if name not in variables:
                raise unknown("variable", name, variables)
        return Variables(
            tuple(variables), domains, tuple(n for n in variables if n in hidden), action
        )

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.values))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def strides(self) -> tuple[int, ...]:
        return tuple(math.prod(self.shape[at + 1 :]) for at in range(len(self.shape)))

    @cached_property
    def visible(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.hidden)

    def places(self, code: Any) -> list[Any]:
        """For each variable, the position of its value."""
        return [code // s % size for s, size in zip(self.strides, self.shape, strict=True)]

    def label(self, code: int) -> Any:
        return named_type(self.names)._make(map(tuple.__getitem__, self.values, self.places(code)))

    def given(self, code: int) -> Any:
        """The state with this code, in the form in which a user's function gets it."""
        return named_type(self.names)._make(map(Names.given, self.values, self.places(code)))

    def code(self, label: Any) -> int:
        parts = zip(self.values, label, self.strides, strict=True)
        return sum(values.number(value) * stride for values, value, stride in parts)

    def visible_part(self, label: Any) -> Label:
        return named_type(self.visible)._make(getattr(label, name) for name in self.visible)

    def with_stand_ins(self, part: Any, before: Any) -> Label:
        """A visible part after a last step, with a `stand_in` for each value that is lacking.

        `before` is the visible part before that step, or None if it is not known.
        """
        found = []
        for at, (name, value) in enumerate(zip(self.visible, part, strict=True)):
            values = self.values[self.names.index(name)]
            if (place := values.find(value)) is None:
                place = stand_in(values, value, before and values.number(before[at]))
            found.append(value if place is None else values[place])
        return named_type(self.visible)._make(found)


def is_numeric(values: Names) -> bool:
    return all(isinstance(value, Real) for value in values)


def tolerance_of(values: Floats) -> float:
    """How far a computed number may lie from one of these, and still be it."""
    gap = np.diff(np.sort(values)).min(initial=np.inf)
    return float(min(_SAME_NUMBER[0] * np.abs(values).max(), _SAME_NUMBER[1] * gap))


def places_among(values: Names, numbers: Any) -> Ints:
    """The position of each number, or -1."""
    known = np.flatnonzero([isinstance(value, Real) for value in values])
    if not len(known):
        return np.full(np.shape(numbers), -1)
    grid, numbers = np.array([values[at] for at in known], float), np.asarray(numbers, float)
    nearest = _nearest(grid, numbers)
    return np.where(np.abs(grid[nearest] - numbers) <= tolerance_of(grid), known[nearest], -1)


def stand_ins(values: Names, numbers: Any) -> Ints:
    """The position that is recorded if a run ends with a number that its variable lacks.

    Among numbers it is that of the nearest, and among other values it is `UNCHANGED`. NaN is the
    sign of a slip, and gets -1.
    """
    numbers = np.asarray(numbers, float)
    found = _nearest(np.array(values, float), numbers) if is_numeric(values) else UNCHANGED
    return np.where(np.isnan(numbers), -1, found)


def stand_in(values: Names, value: Any, before: int | None) -> int | None:
    """The position that is recorded for a last value out of range, given the position `before`."""
    place = int(stand_ins(values, value)) if isinstance(value, Real) else UNCHANGED
    return {UNCHANGED: before, -1: None}.get(place, place)


def _nearest(grid: Floats, numbers: Floats) -> Ints:
    order = np.argsort(grid)
    return order[np.searchsorted((grid[order][1:] + grid[order][:-1]) / 2, numbers)]


def _domain(name: str, values: Any) -> Names:
    listed = label_list(f"The values of {name!r}", values, keeps_arrays=True)
    odd = [value for value in listed if not _can_be_value(value)]
    if odd or not listed:
        found = f"{odd[0]!r}" if odd else "none"
        raise MCBRLError(
            f"The variable {name!r} needs values that are {KINDS_OF_LABEL}, but has {found}."
        )
    return Names(map(hashed_by_value, listed), f"value of {name}")


def _can_be_value(label: Any) -> bool:
    if label is None or is_member(label) or is_record(label):
        return True
    if isinstance(label, tuple):
        return all(map(_can_be_value, label))
    return isinstance(label, str | int | float) and label == label


def _require_few(domains: Any) -> None:
    if (count := math.prod(map(len, domains))) > MOST_COMBINATIONS:
        raise MCBRLError(
            f"The variables have {count:,} combinations of values, and the limit is "
            f"{MOST_COMBINATIONS:,} states. Use coarser values, as with mcbrl_ppl.rounded."
        )
