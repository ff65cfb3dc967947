"""Labels for the user's own objects: arrays, lists, dataclasses, named tuples and enum members.

A label must be hashable and must never change. An object that is neither has a label that equals
it and holds a copy of it. A saved plan has none of the user's classes, so its labels are instances
of the classes here, which equal the originals, have their hashes and print as they do.
"""

from __future__ import annotations

import copy
import dataclasses
import operator
import sys
from collections.abc import Callable, Iterable
from enum import Enum
from typing import Any

SCALARS = frozenset({int, float, str, bool, type(None)})


class Copied(tuple[Any, ...]):
    """The label of an array or a list: the tuple of its entries, with a copy of the original."""

    original: Any

    @staticmethod
    def of(entries: Iterable[Any], original: Any) -> Copied:
        label = Copied(entries)
        label.original = original
        return label


class SavedTuple(tuple[Any, ...]):
    """A named tuple whose class is not at hand, or cannot be pickled. Its fields are attributes."""

    _class_name: str
    _fields: tuple[str, ...]

    @staticmethod
    def of(class_name: str, fields: dict[str, Any], original: Any = None) -> SavedTuple:
        label = SavedTuple(fields.values())
        vars(label).update({name: v for name, v in fields.items() if not name.startswith("_")})
        vars(label).update(_class_name=class_name, _fields=tuple(fields), _original=original)
        return label

    def __reduce__(self) -> tuple[Any, ...]:
        return SavedTuple.of, (self._class_name, fields_of(self))

    def __repr__(self) -> str:
        return call_text(self, repr)


class Record:
    """The label of a dataclass instance that can change, or whose class is not at hand.

    It equals any instance of a dataclass with the same name and fields, and has the hash of a
    frozen one. Its fields are attributes.
    """

    def __init__(self, class_name: str, fields: dict[str, Any], original: Any = None) -> None:
        self._class_name, self._values, self._original = class_name, fields, original

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or (self._original is None and name not in self._values):
            raise AttributeError(f"The label has no field {name!r}.")
        if self._original is None:
            return as_given(self._values[name])
        return getattr(fresh_copy(self._original), name)

    def __eq__(self, other: object) -> bool:
        if not is_record(other):
            return NotImplemented
        theirs = other if isinstance(other, Record) else record_of_fields(other)
        return class_name_of(theirs) == self._class_name and fields_of(theirs) == self._values

    def __hash__(self) -> int:
        return hash(tuple(self._values.values()))

    def __repr__(self) -> str:
        return call_text(self, lambda part: repr(as_given(part)))


class Member:
    """A member of an enum whose class is not at hand. It equals the member, and prints alike."""

    class_name: str
    name: str | None  # None for a `Flag` with nothing set
    value: Any
    texts: tuple[str, str]  # what `str` and `repr` gave

    def __str__(self) -> str:
        return self.texts[0]

    def __repr__(self) -> str:
        return self.texts[1]

    def __format__(self, spec: str) -> str:
        return super().__format__(spec) if spec else str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return member, (self.class_name, self.name, self.value, self.texts, equals_value(self))


class _PlainMember(Member):
    """A member that equals nothing but itself."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Enum | Member):
            return NotImplemented
        return (class_name_of(other), other.name) == (self.class_name, self.name)

    def __hash__(self) -> int:
        return hash(self.name)  # as `Enum` does


class _IntMember(Member, int):
    """A member of an `IntEnum`."""


class _FloatMember(Member, float):
    """A member of an enum of floats."""


class _StrMember(Member, str):
    """A member of a `StrEnum`."""


class _TupleMember(Member, tuple[Any, ...]):
    """A member of an enum of tuples."""


_MIXED_MEMBERS = {int: _IntMember, float: _FloatMember, str: _StrMember, tuple: _TupleMember}


def member(
    class_name: str, name: str | None, value: Any, texts: tuple[str, str], is_value: bool
) -> Member:
    """`is_value` says whether the member also equals its value, as that of an `IntEnum` does."""
    label: Member = _MIXED_MEMBERS[type(value)](value) if is_value else _PlainMember()
    label.class_name, label.name, label.value, label.texts = class_name, name, value, texts
    return label


def equals_value(label: Enum | Member) -> bool:
    return isinstance(label, tuple(_MIXED_MEMBERS))


def is_member(value: Any) -> bool:
    return isinstance(value, Enum | Member)


def is_record(value: Any) -> bool:
    """Whether this is an instance of a dataclass, or the label of one."""
    is_instance = hasattr(type(value), "__dataclass_fields__") and not is_member(value)
    return is_instance or isinstance(value, Record)


def has_fields(value: Any) -> bool:
    """Whether this is a dataclass instance or a named tuple, or the label of one."""
    return is_record(value) or (isinstance(value, tuple) and hasattr(value, "_fields"))


def class_name_of(value: Any) -> str:
    if isinstance(value, Member):
        return value.class_name
    is_ours = isinstance(value, Record | SavedTuple)
    return str(vars(value)["_class_name"]) if is_ours else type(value).__name__


def fields_of(value: Any) -> dict[str, Any]:
    """The fields that tell one named tuple or dataclass instance from another."""
    if isinstance(value, Record):
        return dict(vars(value)["_values"])
    if isinstance(value, tuple):
        return dict(zip(value._fields, value, strict=True))  # type: ignore[attr-defined]
    return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}


def call_text(value: Any, text: Callable[[Any], str]) -> str:
    """A named tuple or dataclass instance as `Offer(price=1, order=0)`."""
    parts = (f"{name}={text(part)}" for name, part in fields_of(value).items())
    return f"{class_name_of(value)}({', '.join(parts)})"


def with_parts(whole: tuple[Any, ...], parts: Iterable[Any]) -> Any:
    """A tuple of the same class as `whole` with these parts, or `whole` itself if it has them."""
    parts = tuple(parts)
    if all(map(operator.is_, parts, whole)):
        return whole
    if isinstance(whole, SavedTuple):
        fields = dict(zip(fields_of(whole), parts, strict=True))
        return SavedTuple.of(class_name_of(whole), fields, vars(whole)["_original"])
    if isinstance(whole, Copied):
        return Copied.of(parts, whole.original)
    return whole._make(parts) if hasattr(whole, "_make") else parts


def as_label(value: Any, keeps_arrays: bool = False) -> Any:
    """The label of a value, which is the value itself wherever that can be hashed and is fixed.

    NumPy and JAX scalars become Python's. Arrays and lists become tuples, which remember the
    original if `keeps_arrays` is set.
    """
    if type(value) in SCALARS or is_member(value) or isinstance(value, Record | Copied):
        return value
    if is_record(value):
        return value if _is_own_label(value) else record_of_fields(value, fresh_copy(value))
    if isinstance(value, tuple):
        label = with_parts(value, [as_label(part, keeps_arrays) for part in value])
        if not has_fields(label):
            return tuple(label)
        if _can_be_pickled(label):
            return label
        return SavedTuple.of(class_name_of(label), fields_of(label), fresh_copy(value))
    entries = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(entries, list | tuple):
        return entries
    parts = tuple(map(as_label, entries))
    return Copied.of(parts, fresh_copy(value)) if keeps_arrays else parts


def _can_be_pickled(label: tuple[Any, ...]) -> bool:
    """Worlds are sent to other processes, which cannot find a class that a function defined."""
    kind = type(label)
    if kind.__reduce__ is not object.__reduce__:
        return True
    return getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind


def _is_own_label(instance: Any) -> bool:
    try:
        hash(instance)
    except TypeError:
        return False
    return bool(instance.__dataclass_params__.frozen) or has_identity(instance)


def has_identity(value: Any) -> bool:
    """Whether this is an instance of a dataclass with `eq=False`, which no copy would equal."""
    equals: Any = type(value).__eq__
    return is_record(value) and equals is object.__eq__


def record_of_fields(instance: Any, original: Any = None) -> Record:
    """The present fields of a dataclass instance, as labels."""

    def label(part: Any) -> Any:
        if isinstance(part, dict | set | frozenset):
            entries = part.items() if isinstance(part, dict) else part
            return tuple(sorted(map(label, entries), key=repr))
        return as_label(part, keeps_arrays=True)

    fields = {name: label(part) for name, part in fields_of(instance).items()}
    return Record(class_name_of(instance), fields, original)


def as_given(label: Any) -> Any:
    """The user's object for a label. One that can change is a new copy each time."""
    if type(label) in SCALARS or is_member(label):
        return label
    if isinstance(label, Copied):
        return fresh_copy(label.original)
    if isinstance(label, Record | SavedTuple) and vars(label)["_original"] is not None:
        return fresh_copy(vars(label)["_original"])
    if isinstance(label, tuple):
        return with_parts(label, map(as_given, label))
    return label.unmarked() if isinstance(label, InFull) else label


def fresh_copy(value: Any) -> Any:
    """Like `copy.deepcopy`, but an object that only equals itself stays the same object."""
    if type(value) in SCALARS or is_member(value) or isinstance(value, Record):
        return value
    if is_record(value):
        return value if _is_own_label(value) else copy_fields(value, copy.copy(value))
    if isinstance(value, tuple):
        return with_parts(value, map(fresh_copy, value))
    if type(value) is list:
        return list(map(fresh_copy, value))
    if type(value) is dict:
        return {key: fresh_copy(part) for key, part in value.items()}
    can_change = isinstance(value, list | dict | set) or hasattr(value, "tolist")
    return copy.deepcopy(value) if can_change and not is_jax_array(value) else value


def copy_fields(source: Any, target: Any) -> Any:
    """Give one dataclass instance copies of the fields of another, and return it."""
    for field in dataclasses.fields(source):
        object.__setattr__(target, field.name, fresh_copy(getattr(source, field.name)))
    return target


def is_jax_array(value: Any) -> bool:
    """Does not load JAX."""
    return type(value).__module__.startswith("jax")


class InFull:
    """Marks a float or a string that is printed in full, since another label looks the same."""

    def unmarked(self) -> Any:
        return float(self) if isinstance(self, float) else str(self)


class FullFloat(InFull, float):
    """A float that is printed with all its digits."""


class FullString(InFull, str):
    """A string that is printed with its quotes."""
