"""Labels in formats that cannot hold them as they are."""

import json
import re
from contextlib import suppress
from typing import Any

from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._worlds.labels import Label, plain

KEYWORDS = frozenset(
    {"discount", "values", "states", "actions", "observations", "start", "include", "exclude"}
    | {"reward", "cost", "uniform", "identity", "reset", "T", "O", "R"}
)
_PREFIX = "x--"


def label_json(label: Label) -> str:
    try:
        return json.dumps(label, separators=(",", ":"), allow_nan=False)
    except (TypeError, ValueError):
        raise MCBRLError(
            f"The label {label!r} cannot be saved. Use strings, numbers or tuples of them."
        ) from None


def to_name(label: Label) -> str:
    """A label that is not a plain name becomes "x--" and its JSON, with `_5b` for `[` and so on."""
    is_plain = isinstance(label, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", label)
    if is_plain and label not in KEYWORDS | {"null"} and not str(label).startswith(_PREFIX):
        return str(label)
    return _PREFIX + re.sub(
        r"[^A-Za-z0-9]", lambda found: f"_{ord(found[0]):02x}", label_json(label)
    )


def from_name(name: str) -> Label:
    if name.startswith(_PREFIX):
        text = re.sub(r"_([0-9a-f]{2})", lambda found: chr(int(found[1], 16)), name[len(_PREFIX) :])
        with suppress(ValueError, TypeError, RecursionError):
            label = plain(json.loads(text))
            hash(label)
            return label
    return name


def json_fallback(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    return label_json(value)  # raises, with the reason
