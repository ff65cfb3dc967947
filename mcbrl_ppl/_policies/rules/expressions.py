"""The syntax of one rule: its conditions and its outcome. Nothing here knows a problem.

Values stay as they were typed, since only a problem can say whether `do-nothing` is one label or
a difference. No text is ever evaluated.
"""

from __future__ import annotations

import math
import re
from contextlib import suppress
from typing import NamedTuple

from mcbrl_ppl._support.errors import MCBRLError

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-−+]?[0-9]+)?"
_MINUS = "-−–"  # a hyphen, a minus sign, and the dash that word processors put for either
_QUOTED = r'"(?:[^"\\]|\\.)*"|“[^”]*”'
_OPERATOR = r"(<=|>=|==|!=|<>|[≤≥≠<>=]|(?i:(?<=\s)(?:not\s+)?in(?=\s*[{(\[])))"
_SPELLINGS = {"<=": "≤", ">=": "≥", "==": "=", "!=": "≠", "<>": "≠"}
_MIRRORED = {"≤": "≥", "<": ">", "≥": "≤", ">": "<", "=": "=", "≠": "≠"}
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class Quantity(NamedTuple):
    """What a rule reads: a name such as `slip[0]` or `fresh + old`, or a call such as `f(name)`."""

    name: str  # or the function's; words and signs are set apart by single spaces
    argument: str | None = None  # of a call, as typed
    event: tuple[Comparison, ...] = ()  # the argument's conditions, as in `P(2 ≤ crack ≤ 5)`


class Comparison(NamedTuple):
    """One condition. A range such as `3 ≤ stock ≤ 5` is read as two of these."""

    quantity: Quantity
    operator: str  # =, ≠, <, ≤, >, ≥, "in" or "not in"
    values: tuple[str, ...]  # as typed, with any quotes; only a set has several


class Formula(NamedTuple):
    """A constant plus a coefficient times each of some quantities."""

    constant: float
    terms: tuple[tuple[float, Quantity], ...]
    is_rounded: bool


class Assignment(NamedTuple):
    """An outcome such as `order = 7 − stock`. Try `value` as a label first, and then `formula`."""

    name: str
    value: str  # as typed
    formula: Formula | None  # the same text as arithmetic, if it can be read so


class Switch(NamedTuple):
    """The outcome `go to mode B`, or with None `stay`."""

    mode: str | None


def conditions(text: str) -> tuple[Comparison, ...]:
    """Read `if … and …`. The words `otherwise` and `always` have no conditions."""
    if re.fullmatch(r"(?i)\s*(otherwise|always|else)\s*", text):
        return ()
    if not (found := re.fullmatch(r"(?is)\s*if\s(.*)", text)):
        raise MCBRLError(f"A rule begins with if, otherwise or always, and not {text.strip()!r}.")
    return _conjunction(found[1], may_call=True)


def outcome(text: str) -> Assignment | Switch:
    """Read what follows a rule's colon."""
    if found := re.fullmatch(r"(?i)\s*(?:stay|go\s*to\s+(?:mode\s+)?(\w+))\s*", text):
        return Switch(found[1])
    parts = split(text, "==?")
    if len(parts) != 2 or not all(parts):
        raise MCBRLError(
            f"A rule ends in 'name = value', 'go to mode B' or 'stay', and not {text.strip()!r}."
        )
    formula = None
    with suppress(MCBRLError):  # a label such as `Move(x=1, y=2)` only looks like a call
        formula = _formula(parts[1])
    return Assignment(_spaced(parts[0]), parts[1], formula)


def number(text: str) -> float | None:
    """The finite number that the text spells, or None."""
    if not re.fullmatch(rf"[{_MINUS}+]?\s*{_NUMBER}", text):
        return None
    value = float(re.sub(f"[{_MINUS}]", "-", "".join(text.split())))
    return value if math.isfinite(value) else None


def split(text: str, separator: str) -> list[str]:
    """Like `re.split`, but never within quotes or brackets. The parts are stripped."""
    parts, start = [], 0
    for found in re.finditer(separator, _masked(text)):
        parts += [text[start : found.start()], *found.groups()]
        start = found.end()
    return [part.strip() for part in (*parts, text[start:])]


def without_comment(text: str) -> str:
    """The text up to the first # that is outside quotes and brackets."""
    return text[: len(_masked(text))]


def _masked(text: str) -> str:
    """The text up to its comment, with an _ for each character within quotes or brackets."""
    pieces, expected = [], list[str]()
    for piece in re.findall(rf"(?s){_QUOTED}|.", text):
        if piece == "#" and not expected:
            break
        if piece in ('"', "“"):
            raise MCBRLError("A quote is not closed.")
        if piece in _CLOSING.values() and (not expected or expected.pop() != piece):
            raise MCBRLError(f"The bracket {piece} closes nothing.")
        pieces.append("_" * len(piece) if expected or len(piece) > 1 else piece)
        if piece in _CLOSING:
            expected.append(_CLOSING[piece])
    if expected:
        raise MCBRLError(f"A closing {expected[-1]} is missing.")
    return "".join(pieces)


def _conjunction(text: str, may_call: bool) -> tuple[Comparison, ...]:
    parts = split(text, r"(?i)(?<=\s)and(?=\s)")
    return tuple(own for part in parts for own in _comparisons(part, may_call))


def _comparisons(text: str, may_call: bool) -> list[Comparison]:
    parts = split(text, _OPERATOR)
    sides = parts[::2]
    operators = [_SPELLINGS.get(own, _spaced(own).lower()) for own in parts[1::2]]
    if len(sides) > 2 and len(split(text, r"(?i)\sor\s")) > 1:
        raise MCBRLError("Conditions are joined only by 'and'. For 'or', write two rules.")
    if len(sides) == 2 and all(sides):
        (left, right), (operator,) = sides, operators
        if operator not in _MIRRORED:
            if not re.fullmatch(r"._+.", _masked(right)) or not all(split(right[1:-1], ",")):
                raise MCBRLError(f"A set is written as in {{a, b}}, and not {right!r}.")
            if right[0] != "{":  # [2, 5] could mean a range
                raise MCBRLError("A set is written as in {a, b}, and a range as in 2 ≤ x ≤ 5.")
            return [Comparison(_quantity(left, may_call), operator, tuple(split(right[1:-1], ",")))]
        if number(left) is not None:
            left, operator, right = right, _MIRRORED[operator], left
        return [Comparison(_quantity(left, may_call), operator, (right,))]
    if len(sides) == 3 and all(sides) and any(set(operators) <= set(way) for way in ("≤<", "≥>")):
        quantity = _quantity(sides[1], may_call)
        ends = (_MIRRORED[operators[0]], sides[0]), (operators[1], sides[2])
        return [Comparison(quantity, operator, (value,)) for operator, value in ends]
    raise MCBRLError(
        f"{text!r} is not a condition. Write one such as x = 2, x ≥ 2, 2 ≤ x ≤ 5 or x in {{a, b}}."
    )


def _quantity(text: str, may_call: bool) -> Quantity:
    if not (call := re.fullmatch(r"(\w+)\s*\((_*)\)", _masked(text))):
        return Quantity(" + ".join(map(_spaced, split(text, r"\+"))))
    argument = text[call.start(2) : call.end(2)].strip()
    if not argument or not may_call:
        raise MCBRLError(f"{text!r} needs a name or a condition on a variable in its brackets.")
    is_event = len(split(argument, _OPERATOR)) > 1
    return Quantity(call[1], argument, _conjunction(argument, may_call=False) if is_event else ())


def _formula(text: str) -> Formula | None:
    if rounded := re.fullmatch(r"round\s*\((_*)\)", _masked(text)):
        text = text[rounded.start(1) : rounded.end(1)]
    # The sign of an exponent, as in 1e-3, separates nothing.
    parts = split(text, rf"(?:(?<![0-9.][eE])|(?![{_MINUS}+][0-9]))([{_MINUS}+])")
    constant, terms, sign = 0.0, [], 1.0
    for at, (part, following) in enumerate(zip(parts[::2], [*parts[1::2], ""], strict=True)):
        if not part and following and (at == 0 or parts[2 * at - 2]):  # as in −x and a + −2 × x
            sign *= 1 if following == "+" else -1
            continue
        factors = split(part, "[×*·]")
        names = [own for own in factors if number(own) is None]
        coefficient = sign * math.prod(number(own) or 0.0 for own in factors if own not in names)
        if len(names) > 1 or not math.isfinite(coefficient):
            return None
        if not names:
            constant += coefficient
        elif re.fullmatch(r"[^\W\d_][\w.\[\]]*(\s*\(_+\))?", _masked(names[0])):
            terms.append((coefficient, _quantity(names[0], may_call=True)))
        else:
            return None
        sign = 1 if following == "+" else -1
    return Formula(constant, tuple(terms), bool(rounded))


def _spaced(text: str) -> str:
    return " ".join(text.split())
