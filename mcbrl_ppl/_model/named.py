"""Labels whose parts have names. They equal plain tuples, and print as `fresh=3, old=1`."""

from __future__ import annotations

from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

from mcbrl_ppl._model.label_texts import part_text
from mcbrl_ppl._model.objects import is_member


class Named(tuple[Any, ...]):
    """A state of named variables, or its visible part."""

    __slots__ = ()
    _names: tuple[str, ...] = ()  # `_fields` too, unless one is no identifier

    def __str__(self) -> str:
        return self._text(str)

    def __repr__(self) -> str:
        return f"({self._text(repr)})"

    def _text(self, text: Callable[[Any], str]) -> str:
        parts = zip(self._names, self, strict=True)
        return ", ".join(f"{name}={part_text(value, text)}" for name, value in parts)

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
    is_bare = not isinstance(label, tuple) or is_member(label) or len(names) == 1 != len(label)
    parts = (label,) if is_bare else label
    return named(names, parts) if len(parts) == len(names) else label


def unnamed(label: Any, single_is_bare: bool = False) -> Any:
    if single_is_bare and isinstance(label, Named) and len(label) == 1:
        return label[0]
    if not isinstance(label, tuple) or is_member(label):
        return label
    return tuple(unnamed(part, single_is_bare) for part in label)
