"""Labels whose parts have names. They equal plain tuples, and print as `fresh=3, old=1`."""

from __future__ import annotations

from collections import namedtuple
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any


class Named(tuple[Any, ...]):
    __slots__ = ()
    _names: tuple[str, ...] = ()  # `_fields` too, unless one is no identifier

    def __str__(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in zip(self._names, self, strict=True))

    def __repr__(self) -> str:
        parts = (f"{name}={value!r}" for name, value in zip(self._names, self, strict=True))
        return f"({', '.join(parts)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return named, (self._names, tuple(self))


@cache
def named_type(names: tuple[str, ...]) -> Any:
    fields = namedtuple("State", names, rename=True)  # type: ignore[misc]
    return type("State", (Named, fields), {"__slots__": (), "_names": names})


def named(names: tuple[str, ...], values: Iterable[Any]) -> Any:
    return named_type(names)._make(values)


def names_of(label: Any) -> tuple[str, ...] | None:
    return label._names if isinstance(label, Named) else None  # noqa: SLF001


def template_of(label: Any) -> Any:
    """The names in a label, as JSON: {"names": […]}, a list for a plain tuple, or None."""
    if isinstance(label, Named):
        return {"names": list(names_of(label) or ())}
    parts = [template_of(part) for part in label] if isinstance(label, tuple) else []
    return parts if any(parts) else None


def with_names(label: Any, template: Any) -> Any:
    """A label in the form of the template, if it can be meant so, and otherwise as it is.

    A dict will do for a named tuple, and a bare value for one with a single name.
    """
    if isinstance(template, list):
        fits = isinstance(label, tuple) and len(label) == len(template)
        return tuple(map(with_names, label, template)) if fits else label
    if template is None:
        return label
    names = tuple(template["names"])
    if (own := names_of(label)) and set(own) == set(names):
        label = dict(zip(own, label, strict=True))
    if isinstance(label, Mapping):
        return named(names, map(label.get, names)) if label.keys() == set(names) else label
    parts = label if isinstance(label, tuple) else (label,)
    return named(names, parts) if len(parts) == len(names) else label


def unnamed(label: Any, single_is_bare: bool = False) -> Any:
    if single_is_bare and isinstance(label, Named) and len(label) == 1:
        return label[0]
    return tuple(unnamed(p, single_is_bare) for p in label) if isinstance(label, tuple) else label
