"""Rules over estimates in words. docs/estimates.md gives the grammar."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mcbrl_ppl._policies.estimates.inputs import Input
from mcbrl_ppl._policies.estimates.lists import Condition, Linear, Rules
from mcbrl_ppl._policies.rules.text import RuleText, value_texts
from mcbrl_solver.base.arrays import Bools

_NEAREST = "to the nearest available"
TIE = "tie: "  # begins the last part of a comment


def number_text(value: float) -> str:
    """The shortest text that reads back as exactly this number."""
    return repr(float(value) + 0.0).removesuffix(".0")


def rule_texts(
    rules: Rules, name: str, texts: Sequence[str], available: Bools, ties: Sequence[str] = ()
) -> tuple[RuleText, ...]:
    """The action has this `name` and these values. `ties` may have a comment for each rule."""
    lines, notes = [], _availability_notes(rules, texts, available)
    for at, (conditions, own) in enumerate(rules):
        then = f"{name} = {_formula_text(own) if isinstance(own, Linear) else texts[own]}"
        comment = "; ".join(filter(None, [notes[at], *ties[at : at + 1]]))
        when = _when(conditions) or ("otherwise" if len(rules) > 1 else "always")
        lines.append(RuleText(when, then + f"  # {comment}" * bool(comment)))
    return tuple(lines)


def _availability_notes(rules: Rules, texts: Sequence[str], available: Bools) -> list[str]:
    """[rule], what happens where its own words give no available action, or ""."""
    notes, is_left = [], np.ones(len(available), bool)  # [visible state], with no sure action yet
    for conditions, own in rules:
        may_apply = is_left.copy()
        for test in conditions:
            may_apply &= test.input.kind != "visible" or test.holds(test.input.values)
        if isinstance(own, Linear):
            notes.append("" if _NEAREST in notes else _NEAREST)
        else:
            notes.append("" if available[may_apply, own].all() else "if available")
        is_sure = not isinstance(own, Linear) or not any(t.may_be_undefined for _, t in own.terms)
        if is_sure and all(test.input.kind == "visible" for test in conditions):
            is_left &= ~(may_apply & (isinstance(own, Linear) or available[:, own]))
    for action in np.unique(available[is_left].argmax(axis=1)):
        notes[-1] = f"{notes[-1] or 'if defined'}, or else {texts[action]}"
    return notes


def _when(conditions: tuple[Condition, ...]) -> str:
    """A lower and then an upper limit on one input are written as a range."""
    tests: list[str] = []
    for before, own in zip((None, *conditions), conditions, strict=False):
        is_range = before and before.input == own.input and own.operator in "≤<"
        if before and is_range and before.operator == "≥" and tests[-1] == comparison_text(before):
            tests[-1] = f"{number_text(before.values[0])} ≤ {comparison_text(own)}"
        else:
            tests.append(comparison_text(own))
    return "if " + " and ".join(tests) if tests else ""


def comparison_text(condition: Condition) -> str:
    own, operator, values = condition
    texts = [input_value_text(own, value) for value in values]
    if len(texts) == 1:
        return f"{own.name} {operator} {texts[0]}"
    return f"{own.name} {'in' if operator == '=' else 'not in'} {{{', '.join(texts)}}}"


def input_value_text(own: Input, value: float) -> str:
    return number_text(value) if own.labels is None else value_texts(own.labels)[int(value)]


def _formula_text(formula: Linear) -> str:
    """It begins with something positive if it can, as in `stock − 5` and `7 − stock`."""
    parts = [
        (factor, own.name if abs(factor) == 1 else f"{number_text(abs(factor))} × {own.name}")
        for factor, own in formula.terms
    ]
    if formula.constant or not parts:
        parts.insert(
            0 if formula.constant > 0 else len(parts),
            (formula.constant, number_text(abs(formula.constant))),
        )
    text = "".join(f" {'−' if factor < 0 else '+'} {part}" for factor, part in parts)
    return f"round({'−' * (parts[0][0] < 0)}{text[3:]})"
