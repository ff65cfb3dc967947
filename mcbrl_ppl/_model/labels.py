"""The user's names for states, actions and observations, and their numbers in the solver."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

from mcbrl_ppl._model.label_texts import in_full, part_text, short_float, with_leaves
from mcbrl_ppl._model.named import Named, named, names_of, template_of, unnamed, with_names
from mcbrl_ppl._model.objects import (
    SCALARS,
    Record,
    as_given,
    as_label,
    class_name_of,
    equals_value,
    fields_of,
    is_jax_array,
    is_member,
    is_record,
    record_of_fields,
)
from mcbrl_ppl._support.errors import MCBRLError, listing, unknown

Label: TypeAlias = Hashable

KINDS_OF_LABEL = (
    "numbers, words, members of an enum, or tuples, named tuples, dataclasses or arrays of them"
)
_MAY_PRINT_ALIKE = 1e-6  # the relative distance of two floats


def plain(label: Any, keeps_names: bool = False) -> Label:
    """What the user wrote, in a form that compares by value, so that it can be looked up.

    NumPy and JAX scalars become Python's, and lists and arrays become tuples.
    """
    if type(label) in SCALARS or is_member(label):
        return label
    if is_record(label):
        return as_label(label)
    if isinstance(label, Named):
        return named(names_of(label) or (), map(as_label, label))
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
    if isinstance(label, Named):
        return str(label) or "()"
    if type(label) is not tuple:
        return part_text(label)
    if len(label) == 2 and isinstance(label[0], Named):  # (visible part, observation)
        return str(label[0]) + ("" if label[1] is None else f", saw {label_text(label[1])}")
    return "(" + ", ".join(map(label_text, label)) + ")"


def other_spellings(label: Any) -> set[str]:
    """How programs write a label to a log, where that differs from `label_text`.

    That is a member of an enum by its name or its value, and any object as Python prints it.
    """
    bare = unnamed(label, single_is_bare=True) if isinstance(label, Named) else label
    own = label[0] if isinstance(label, Named) and len(label) == 1 else label
    if is_member(own):
        name, value = own.name, own.value
        texts = {str(name), f"{class_name_of(own)}.{name}", repr(own)}
        return texts | ({label_text(value)} if isinstance(value, str | int | float) else set())
    if isinstance(own, float):
        return {repr(own), f"{own:.15g}", f"{own:.12g}"}
    if isinstance(bare, tuple) or is_record(bare):
        return {str(as_given(own)), str(bare)}
    return set()


def label_data(label: Any) -> Any:
    """A label for the reader of a JSON report: a member's name, and a dataclass as a dict."""
    if is_record(label):
        fields = fields_of(label if isinstance(label, Record) else record_of_fields(label))
        return {name: label_data(part) for name, part in fields.items()}
    if is_member(label) and not equals_value(label):
        return label.name
    return tuple(map(label_data, label)) if isinstance(label, tuple) else label


def natural_order(label: Label) -> list[Any]:
    """A sort key that puts "age 2" before "age 10"."""
    parts = re.split(r"([0-9]{1,18})", label_text(label))
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def label_list(argument: str, labels: Any, keeps_arrays: bool = False) -> tuple[Label, ...]:
    """Check a user's labels. With `keeps_arrays`, an array's label can give that array back."""
    if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
        raise MCBRLError(f"{argument} must be a list of labels, not {labels!r}.")
    try:
        result = tuple(as_label(item, keeps_arrays) for item in _items(labels, keeps_arrays))
        hash(result)
    except TypeError as error:
        raise MCBRLError(
            f"{argument} must be {KINDS_OF_LABEL}, and may not depend on a draw."
        ) from error
    return told_apart(result)


def _items(labels: Any, keeps_arrays: bool) -> Iterable[Any]:
    if not hasattr(labels, "tolist"):
        return labels
    if not keeps_arrays or getattr(labels, "ndim", 1) < 2:
        return labels.tolist()
    if not is_jax_array(labels):
        return list(labels)
    import jax

    with jax.ensure_compile_time_eval():  # within a trace, the rows would be traced too
        return list(labels)


def told_apart(labels: Sequence[Any]) -> tuple[Label, ...]:
    """The same labels. Those that would print alike, such as 1 and "1", now print in full."""
    kinds = set(map(type, labels))
    if kinds == {float}:
        neighbours = pairwise(sorted(labels))
        if all(high - low > _MAY_PRINT_ALIKE * abs(high) for low, high in neighbours):
            return tuple(labels)
    elif len(kinds) == 1 and kinds <= SCALARS:
        return tuple(labels)
    texts = {label: label_text(label) for label in labels}
    counts = Counter(texts.values())
    return tuple(in_full(label) if counts[texts[label]] > 1 else label for label in labels)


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
        """The label with this number, in the form in which a user's function gets it.

        That is the user's own object, or a new copy of it if the function could change it.
        """
        return as_given(self[number])

    @cached_property
    def template(self) -> Any:
        return template_of(self[0]) if self else None

    @cached_property
    def has_parts(self) -> bool:
        """Whether some label is a tuple, an array or a dataclass."""
        return any(isinstance(label, tuple) or is_record(label) for label in self)

    @cached_property
    def _rounded_numbers(self) -> dict[Label, int]:
        found = {to_twelve_digits(label): number for number, label in enumerate(self)}
        return found if len(found) == len(self) else {}

    def find(self, label: Any) -> int | None:
        """The number of a label, or None.

        A named tuple of the user's own is read by its names, and 0.3 will do for 0.1 + 0.2.
        """
        with suppress(KeyError, TypeError):
            if self.template is None:
                return self.numbers[label]
        own = plain(label, keeps_names=self.template is not None)
        # The bare value of a single variable may be a tuple of one, which looks like a state.
        for whole in (own, (own,))[: 1 + isinstance(self.template, dict)]:
            key = with_names(whole, self.template)
            with suppress(KeyError, TypeError):
                return self.numbers[key]
            with suppress(KeyError, TypeError):
                return self._rounded_numbers[to_twelve_digits(key)]
        return None

    def number(self, label: Any) -> int:
        """The number of a label, or an error that lists the valid ones."""
        if (number := self.find(label)) is None:
            own = plain(label, keeps_names=self.template is not None)
            raise unknown(self.kind, with_names(own, self.template), list(map(_short, self)))
        return number


def to_twelve_digits(label: Any) -> Any:
    """The label without the rounding noise of its floats."""
    return with_leaves(label, _short)


def _short(leaf: Any) -> Any:
    return short_float(leaf) if type(leaf) is float else leaf  # not one that is printed in full


def label_order(label: Label) -> tuple[Any, ...]:
    """A sort key for labels of any kinds: None, numbers, words, tuples, and the rest by text."""
    if label is None:
        return (0,)
    if isinstance(label, int | float | str):
        return 1 + isinstance(label, str), label
    if isinstance(label, tuple):
        return 3, tuple(map(label_order, label))
    return 4, natural_order(label), repr(label)
