"""The JSON form of labels that are the user's own objects, as in docs/plan-format.md.

Reading builds only the classes of `_model/objects.py` and NumPy arrays. It imports nothing.
"""

from typing import Any

import numpy as np

from mcbrl_ppl._model.named import Named
from mcbrl_ppl._model.objects import (
    SCALARS,
    Copied,
    Record,
    SavedTuple,
    as_label,
    class_name_of,
    equals_value,
    fields_of,
    has_fields,
    is_member,
    is_record,
    member,
    record_of_fields,
)

_KIND = "mcbrl_label"
_ARRAY_KINDS = "biufU"  # truth values, numbers and strings


def encoded(content: Any) -> Any:
    """Nested dicts, lists and tuples, with each of the user's objects as a JSON object."""
    if type(content) in SCALARS:
        return content
    if is_member(content):
        return _encoded_member(content)
    if has_fields(content) and not isinstance(content, Named):
        if is_record(content) and not isinstance(content, Record):
            content = record_of_fields(content)
        kind = "dataclass" if is_record(content) else "named tuple"
        fields = encoded(list(fields_of(content).items()))  # JSON's keys need not keep their order
        return {_KIND: kind, "class": class_name_of(content), "fields": fields}
    if isinstance(content, Copied):
        entries, dtype = list(map(encoded, content)), getattr(content.original, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.kind in _ARRAY_KINDS:
            name = "str" if dtype.kind == "U" else dtype.name
            return {_KIND: "array", "dtype": name, "entries": entries}
        return {_KIND: "list", "entries": entries}
    if isinstance(content, dict):
        return {key: encoded(part) for key, part in content.items()}
    return list(map(encoded, content)) if isinstance(content, list | tuple) else content


def _encoded_member(label: Any) -> dict[str, Any]:
    is_value = equals_value(label)
    value = encoded(as_label(label.value))
    if is_value:
        kind = next(kind for kind in (int, float, str, tuple) if isinstance(label, kind))
        value = encoded(label[:] if kind in (str, tuple) else kind(label))
    return {
        _KIND: "enum",
        "class": class_name_of(label),
        "name": label.name,
        "value": value if _is_json(value) else None,  # a value may be any object at all
        "equals_value": is_value,
        "str": str(label),
        "repr": repr(label),
    }


def _is_json(content: Any) -> bool:
    if isinstance(content, dict):
        return all(isinstance(key, str) and _is_json(part) for key, part in content.items())
    if isinstance(content, float):
        return bool(np.isfinite(content))
    return all(map(_is_json, content)) if isinstance(content, list) else type(content) in SCALARS


def has_objects(content: Any) -> bool:
    """Whether encoded content has any of the user's objects, which need a later format."""
    if isinstance(content, dict):
        return _KIND in content or any(map(has_objects, content.values()))
    return isinstance(content, list | tuple) and any(map(has_objects, content))


def decoded(saved: dict[str, Any]) -> Any:
    """The `object_hook` for `json.loads`. It raises a `ValueError` for a malformed label."""
    if _KIND not in saved:
        return saved
    try:
        label = _decoded(saved)
        hash(label)
    except (KeyError, TypeError, ValueError, OverflowError):
        label = None
    if label is None:
        raise ValueError(f"{saved!r:.80} is not a label")
    return label


def _decoded(saved: dict[str, Any]) -> Any:
    match saved[_KIND], saved:
        case "enum", {
            "class": str(class_name),
            "name": str() | None as name,
            "equals_value": bool(is_value),
            "str": str(text),
            "repr": str(exact_text),
        }:
            return member(class_name, name, as_label(saved["value"]), (text, exact_text), is_value)
        case "dataclass" | "named tuple" as kind, {"class": str(class_name), "fields": list(own)}:
            fields = {str(name): as_label(part) for name, part in own}
            return (Record if kind == "dataclass" else SavedTuple.of)(class_name, fields)
        case "array", {"dtype": str(name), "entries": list(entries)}:
            dtype = np.dtype(name)
            if dtype.kind in _ARRAY_KINDS and dtype.itemsize <= 16:
                return Copied.of(as_label(entries), np.array(entries, dtype))
        case "list", {"entries": list(entries)}:
            return Copied.of(as_label(entries), entries)
    return None
