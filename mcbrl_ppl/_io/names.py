"""Labels in formats that cannot hold them as they are."""

import json
import re
from contextlib import suppress
from typing import Any

from mcbrl_ppl._io.label_objects import decoded, encoded
from mcbrl_ppl._model.labels import KINDS_OF_LABEL, Label, plain
from mcbrl_ppl._model.objects import is_member, is_record
from mcbrl_ppl._support.errors import MCBRLError

KEYWORDS = frozenset(
    {"discount", "values", "states", "actions", "observations", "start", "include", "exclude"}
    | {"reward", "cost", "uniform", "identity", "reset", "T", "O", "R"}
)
_PREFIX = "x--"


def label_json(label: Label) -> str:
    """A label that equals a number, a string or a tuple is written as one, whatever its class."""
    try:
        return json.dumps(label, separators=(",", ":"), allow_nan=False, default=_as_object)
    except (TypeError, ValueError):
        raise _cannot_be_saved(label) from None


def _as_object(value: Any) -> Any:
    if not (is_member(value) or is_record(value)):
        raise TypeError
    return encoded(value)


def _cannot_be_saved(label: Any) -> MCBRLError:
    return MCBRLError(f"The label {label!r} cannot be saved. Use {KINDS_OF_LABEL}.")


def to_name(label: Label) -> str:
    """A label that is not a plain name becomes "x--" and its JSON, with `_5b` for `[` and so on."""
    word = isinstance(label, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", label)
    if word and label not in KEYWORDS | {"null"} and not word[0].startswith(_PREFIX):
        return label[:]  # type: ignore[index]  # `str` would name an enum's member
    return _PREFIX + re.sub(
        r"[^A-Za-z0-9]", lambda found: f"_{ord(found[0]):02x}", label_json(label)
    )


def from_name(name: str) -> Label:
    if name.startswith(_PREFIX):
        text = re.sub(r"_([0-9a-f]{2})", lambda found: chr(int(found[1], 16)), name[len(_PREFIX) :])
        with suppress(ValueError, TypeError, RecursionError):
            label = plain(json.loads(text, object_hook=decoded))
            hash(label)
            return label
    return name


def json_fallback(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise _cannot_be_saved(value)
