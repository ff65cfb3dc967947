"""The user's names for states, actions and observations, and their numbers in the solver."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from mcbrl_ppl._support.errors import MCBRLError, listing, unknown
from mcbrl_solver.arrays import Ints

Label: TypeAlias = Hashable


def plain(label: Any) -> Label:
    """NumPy and JAX scalars become Python's, and lists tuples, so that labels compare by value."""
    if hasattr(label, "tolist"):
        label = label.tolist()
    return tuple(map(plain, label)) if isinstance(label, list | tuple) else label


def label_text(label: Label) -> str:
    if isinstance(label, tuple):
        return "(" + ", ".join(map(label_text, label)) + ")"
    return str(label)


def natural_order(label: Label) -> list[Any]:
    """A sort key that puts "age 2" before "age 10"."""
    parts = re.split(r"([0-9]{1,18})", label_text(label))
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def label_list(argument: str, labels: Any) -> tuple[Label, ...]:
    if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
        raise MCBRLError(f"{argument} must be a list of labels, not {labels!r}.")
    try:
        result = tuple(map(plain, labels.tolist() if hasattr(labels, "tolist") else labels))
        hash(result)
    except TypeError as error:
        raise MCBRLError(
            f"{argument} must be strings, numbers or tuples of them, and may not depend on a draw."
        ) from error
    return result


class Names(tuple[Label, ...]):
    """Distinct labels of one kind."""

    kind: str

    def __new__(cls, labels: Iterable[Label], kind: str = "label") -> Names:
        names = super().__new__(cls, labels)
        names.kind = kind
        if len(names.numbers) < len(names):
            repeated = [label for label, count in Counter(names).items() if count > 1]
            raise MCBRLError(
                f"Each {kind} needs its own label, but {listing(repeated)} is repeated in: "
                f"{listing(names)}."
            )
        return names

    @cached_property
    def numbers(self) -> dict[Label, int]:
        return {label: number for number, label in enumerate(self)}

    def number(self, label: Any) -> int:
        try:
            return self.numbers[label]
        except (KeyError, TypeError):
            label = plain(label)
        if isinstance(label, Hashable) and label in self.numbers:
            return self.numbers[label]
        raise unknown(self.kind, label, self)


@dataclass(frozen=True)
class Frame:
    """All that every world of one problem has in common."""

    states: Names
    actions: Names
    observations: Names | None  # None in an MDP
    visible: tuple[Label, ...] | None  # [state], in a POMDP that has a visible part
    terminal: tuple[int, ...]
    discount: float
    reward_range: tuple[float, float] | None
    value_range: tuple[float, float] | None

    @property
    def is_mdp(self) -> bool:
        return self.observations is None

    @property
    def num_observations(self) -> int:
        return 1 if self.observations is None else len(self.observations)

    @property
    def move_shape(self) -> tuple[int, int, int]:
        """[state, action, next state]"""
        return len(self.states), len(self.actions), len(self.states)

    @cached_property
    def visible_states(self) -> Names:
        """What the agent sees of a state. In a plain POMDP that is nothing, written None."""
        if self.is_mdp:
            return self.states
        return Names(dict.fromkeys(self.visible or [None]), "visible state")

    @cached_property
    def visible_of_state(self) -> Ints:
        parts = self.states if self.is_mdp else self.visible or [None] * len(self.states)
        return np.array([self.visible_states.numbers[part] for part in parts])

    @cached_property
    def is_terminal(self) -> np.ndarray[Any, np.dtype[np.bool_]]:
        return np.isin(np.arange(len(self.states)), self.terminal)

    @cached_property
    def signals(self) -> Names:
        """Everything that the agent can see after a step, in the solver's order."""
        if self.observations is None:
            return self.states
        if self.visible is None:
            return self.observations
        pairs = ((part, seen) for part in self.visible_states for seen in self.observations)
        return Names(pairs, "(visible state, observation) pair")

    def require_same_labels(self, other: Frame, what: str) -> None:
        for name in ("actions", "states", "signals"):
            mine, theirs = getattr(self, name), getattr(other, name)
            # Hidden states need not agree: the agent never meets them.
            if mine != theirs and (name != "states" or self.is_mdp):
                kind = "observations" if name == "signals" else name
                raise MCBRLError(f"{what} has the {kind} {listing(theirs)}, not {listing(mine)}.")
