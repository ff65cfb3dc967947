"""How the parts of a label are printed: without rounding noise, yet never two labels alike."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any

from mcbrl_ppl._model.objects import (
    FullFloat,
    FullString,
    InFull,
    Record,
    call_text,
    class_name_of,
    fields_of,
    has_fields,
    is_member,
    is_record,
    record_of_fields,
    with_parts,
)

_LARGEST_FLOAT32 = 3e38


def short_float(number: float) -> float:
    """A float without rounding noise: 0.3 for 0.1 + 0.2, and 0.1 for the float32 nearest to it."""
    text, brief = f"{number:.12g}", float(f"{number:.6g}")
    if abs(brief) < _LARGEST_FLOAT32:
        (single,) = struct.unpack("f", struct.pack("f", brief))
        if f"{single:.12g}" == text:
            return brief
    return float(text)


def part_text(part: Any, text: Callable[[Any], str] = str) -> str:
    """`text` is `str` or `repr`, and prints the strings and the members of enums."""
    if isinstance(part, InFull):
        return repr(part)
    if is_member(part) or hasattr(type(part), "_names"):  # a `Named` prints itself
        return text(part)
    if has_fields(part):
        own = record_of_fields(part) if is_record(part) else part
        return call_text(own, lambda field: part_text(field, text))
    if isinstance(part, tuple):
        comma = "," * (len(part) == 1 and text is repr)
        return "(" + ", ".join(part_text(own, text) for own in part) + comma + ")"
    return text(short_float(part) if isinstance(part, float) else part)


def with_leaves(label: Any, change: Callable[[Any], Any]) -> Any:
    """The label with each number, string and member changed. A dataclass becomes a `Record`."""
    if is_record(label):
        fields = fields_of(label if isinstance(label, Record) else record_of_fields(label))
        changed = {name: with_leaves(part, change) for name, part in fields.items()}
        original = vars(label)["_original"] if isinstance(label, Record) else label
        return Record(class_name_of(label), changed, original)
    if isinstance(label, tuple) and not is_member(label):
        return with_parts(label, [with_leaves(part, change) for part in label])
    return change(label)


def hashed_by_value(label: Any) -> Any:
    """An equal label with the hash that it will have when it is saved and loaded.

    That is the label itself, unless it holds a dataclass with `eq=False` or a hash of its own.
    """
    own = with_leaves(label, lambda leaf: leaf)
    return label if hash(own) == hash(label) else own


def in_full(label: Any) -> Any:
    """An equal label that is printed with all its digits and quotes."""
    marks: dict[type, Any] = {float: FullFloat, str: FullString}
    return with_leaves(label, lambda leaf: marks[type(leaf)](leaf) if type(leaf) in marks else leaf)
