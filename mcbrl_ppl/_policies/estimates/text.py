"""Rules over estimates in words. docs/estimates.md gives the grammar."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest

from mcbrl_ppl._policies.estimates.inputs import Input
from mcbrl_ppl._policies.estimates.lists import Condition, Linear, Rule, Rules
from mcbrl_ppl._policies.rules.text import RuleText, value_texts

_MOST_NAMED = 4  # actions in one comment


def number_text(value: float) -> str:
    """The shortest text that reads back as exactly this number."""
    return repr(float(value) + 0.0).removesuffix(".0")


def rule_texts(
    rules: Rules, action: str, texts: Sequence[str], ties: Sequence[Sequence[int]] = ()
) -> tuple[RuleText, ...]:
    """`texts` has each value of the `action`, and `ties[rule]` the others that do as well."""

    def then(rule: Rule, tied: Sequence[int]) -> str:
        own, others = rule.outcome, [texts[at] for at in tied[:_MOST_NAMED]]
        text = f"{action} = {_formula_text(own) if isinstance(own, Linear) else texts[own]}"
        named = " or ".join(others + ["…"] * (len(tied) > _MOST_NAMED))
        which = "any action" if 1 < len(tied) == len(texts) - 1 else f"{action} = {named}"
        return text + f"  # tie: {which} does as well" * bool(tied)

    plain = "otherwise" if len(rules) > 1 else "always"
    lines = zip_longest(rules, ties, fillvalue=())
    return tuple(RuleText(_when(own.conditions) or plain, then(own, tied)) for own, tied in lines)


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
