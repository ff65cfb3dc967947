"""The user's names for states, actions and observations, and their numbers in the solver."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeAlias

from mcbrl_ppl._support.errors import MCBRLError, listing, unknown
from mcbrl_ppl._worlds.named import Named, named, template_of, with_names

Label: TypeAlias = Hashable


def plain(label: Any, keeps_names: bool = False) -> Label:
    """NumPy and JAX scalars become Python's, and lists tuples, so that labels compare by value."""
    if isinstance(label, Named):
        return label
    if hasattr(label, "tolist"):
        label = label.tolist()
    if isinstance(label, dict):
        return {name: plain(part) for name, part in label.items()}  # type: ignore[return-value]
    if not isinstance(label, list | tuple):
        return label
    parts = tuple(plain(part, keeps_names) for part in label)
    return named(label._fields, parts) if keeps_names and hasattr(label, "_fields") else parts


def hashable_label(given: Any, template: Any) -> Label:
    label = with_names(plain(given, keeps_names=template is not None), template)
    try:
        hash(label)
    except TypeError:
        raise MCBRLError(f"{given!r} does not name exactly the variables that are seen.") from None
    return label


def label_text(label: Label) -> str:
    if not isinstance(label, tuple) or isinstance(label, Named):
        return str(label) or "()" * isinstance(label, Named)
    if len(label) == 2 and isinstance(label[0], Named):  # (visible part, observation)
        return str(label[0]) + ("" if label[1] is None else f", saw {label_text(label[1])}")
    return "(" + ", ".join(map(label_text, label)) + ")"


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

    def given(self, number: int) -> Any:
        """The label with this number, in the form in which a user's function gets it."""
        return self[number]

    @cached_property
    def template(self) -> Any:
        return template_of(self[0]) if self else None

    @cached_property
    def _rounded_numbers(self) -> dict[Label, int]:
        found = {to_twelve_digits(label): number for number, label in enumerate(self)}
        return found if len(found) == len(self) else {}

    def number(self, label: Any) -> int:
        """A named tuple of the user's own is read by its names, and 0.3 will do for 0.1 + 0.2."""
        with suppress(KeyError, TypeError):
            if self.template is None:
                return self.numbers[label]
        label = with_names(plain(label, keeps_names=self.template is not None), self.template)
        for numbers, key in (
            (self.numbers, label),
            (self._rounded_numbers, to_twelve_digits(label)),
        ):
            with suppress(KeyError, TypeError):
                return numbers[key]
        raise unknown(self.kind, label, self)


def to_twelve_digits(label: Any) -> Any:
    if isinstance(label, tuple):
        parts = tuple(map(to_twelve_digits, label))
        return label._make(parts) if isinstance(label, Named) else parts  # type: ignore[attr-defined]
    return float(f"{label:.12g}") if isinstance(label, float) else label
