"""Rules over estimates in words. docs/estimates.md gives the grammar."""

from __future__ import annotations

from collections.abc import Sequence

from mcbrl_ppl._policies.estimates.inputs import Input
from mcbrl_ppl._policies.estimates.lists import Condition, Linear, Rule, Rules
from mcbrl_ppl._policies.rules.text import RuleText, value_texts


def number_text(value: float) -> str:
    """The shortest text that reads back as exactly this number."""
    return repr(float(value) + 0.0).removesuffix(".0")


def rule_texts(rules: Rules, action: str, texts: Sequence[str]) -> tuple[RuleText, ...]:
    """`action` is the action's name, and `texts` has each of its values."""

    def then(rule: Rule) -> str:
        own = rule.outcome
        return f"{action} = {_formula_text(own) if isinstance(own, Linear) else texts[own]}"

    plain = "otherwise" if len(rules) > 1 else "always"
    return tuple(RuleText(_when(rule.conditions) or plain, then(rule)) for rule in rules)


def _when(conditions: tuple[Condition, ...]) -> str:
    """A lower and then an upper limit on one input are written as a range."""
    tests: list[str] = []
    for before, own in zip((None, *conditions), conditions, strict=False):
        if before and before.input == own.input and (before.operator, own.operator) == ("≥", "≤"):
            low, high = number_text(before.values[0]), number_text(own.values[0])
            tests[-1] = f"{low} ≤ {own.input.name} ≤ {high}"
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
