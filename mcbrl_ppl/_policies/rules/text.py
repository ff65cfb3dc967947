"""Rules in words. docs/rulebooks.md gives the grammar."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from mcbrl_ppl._model.labels import Names, label_text
from mcbrl_ppl._model.objects import is_member
from mcbrl_ppl._policies.rule_vocabulary import Feature, RuleVocabulary
from mcbrl_solver.compress.rules.language import RulePolicy, Sum
from mcbrl_solver.compress.rules.lists import Condition, DecisionList

_RESERVED = {"and", "in", "if", "True", "False", "None", "next", "stay", "otherwise", "always"}


class RuleText(NamedTuple):
    """One rule in words."""

    when: str  # "if …", "otherwise" or "always"
    then: str
    goes_to: int | None = None  # a mode, for a switch


class ModeText(NamedTuple):
    """One mode of a rulebook in words."""

    name: str
    note: str
    actions: tuple[RuleText, ...]
    switches: tuple[RuleText, ...]

    @property
    def title(self) -> str:
        return f"Mode {self.name}" + (f" ({self.note})" if self.note else "")


def mode_name(number: int) -> str:
    """A to Z, and then AA."""
    before, letter = divmod(number, 26)
    return (mode_name(before - 1) if before else "") + chr(ord("A") + letter)


def mode_texts(
    policy: RulePolicy, vocabulary: RuleVocabulary, actions: Names, notes: list[str]
) -> list[ModeText]:
    texts = value_texts(actions, {feature.name for feature in vocabulary.for_actions})

    def action_text(outcome: int) -> str:
        if outcome < len(actions):
            return f"{vocabulary.action} = {texts[outcome]}"
        own = list(vocabulary.language.sums)[outcome - len(actions)]
        return f"{vocabulary.action} = {_sum_text(own, vocabulary.summed)}"

    modes = []
    for number, (acting, switching) in enumerate(policy):
        whens = zip(_whens(acting, vocabulary.for_actions), acting, strict=True)
        doing = tuple(RuleText(when, action_text(rule.outcome)) for when, rule in whens)
        whens = zip(_whens(switching, vocabulary.for_switches), switching, strict=True)
        going = [
            RuleText(when, "stay" if to == number else f"go to mode {mode_name(to)}", to)
            for when, (_, to) in whens
        ]
        going = going[: len(going) - (going[-1].goes_to == number)]
        modes.append(ModeText(mode_name(number), notes[number], doing, tuple(going)))
    return modes


def value_texts(values: Sequence[Any], names: set[str] | None = None) -> list[str]:
    """All the values of one variable. Numbers drop their rounding error, if they still differ."""
    largest = max((abs(v) for v in values if isinstance(v, float) and math.isfinite(v)), default=0)
    rounded = [0.0 if type(v) is float and abs(v) < 1e-14 * largest else v for v in values]
    for digits in (12, 15):
        texts = [_value_text(value, names, digits) for value in rounded]
        if len(set(texts)) == len(texts):
            return texts
    return [_value_text(value, names, None) for value in values]


def _value_text(value: Any, names: set[str] | None = None, digits: int | None = 12) -> str:
    """A word is quoted if it could be taken for anything else, such as one of these names.

    Floats get so many `digits`, or with None all that it takes to read them back exactly.
    """
    if is_member(value):
        return label_text(value)
    if isinstance(value, tuple):
        return "(" + ", ".join(_value_text(part, None, digits) for part in value) + ")"
    if isinstance(value, str):
        taken = _RESERVED.union(names or ())
        is_word = re.fullmatch(r"[^\W\d][\w-]*", value) and value not in taken
        return value if is_word else json.dumps(value, ensure_ascii=not value.isprintable())
    if isinstance(value, float):
        return f"{value + 0.0:.{digits}g}" if digits else repr(float(value))
    return label_text(value)


def _whens(rules: DecisionList, features: list[Feature]) -> list[str]:
    tests = (" and ".join(_test(c, features[c.feature]) for c in r.conditions) for r in rules[:-1])
    return [*(f"if {test}" for test in tests), "otherwise" if len(rules) > 1 else "always"]


def _test(condition: Condition, feature: Feature) -> str:
    name, known = feature.name, value_texts(feature.values)
    texts = [known[code] for code in condition.codes]
    if len(texts) == 1:
        return f"{name} = {texts[0]}"
    if not feature.is_ordered:
        return f"{name} in {{{', '.join(texts)}}}"
    if condition.codes[0] == 0:
        return f"{name} ≤ {texts[-1]}"
    is_open = condition.codes[-1] == len(feature.values) - 1
    return f"{name} ≥ {texts[0]}" if is_open else f"{texts[0]} ≤ {name} ≤ {texts[-1]}"


def _sum_text(own: Sum, names: list[str]) -> str:
    terms = [(sign, name) for sign, name in zip(own.signs, names, strict=True) if sign]
    terms.sort(key=lambda term: -term[0])
    constant = (1 if own.constant >= 0 else -1, _value_text(abs(own.constant)))
    if terms[0][0] < 0:
        terms.insert(0, (1, _value_text(own.constant)))
    elif own.constant:
        terms.append(constant)
    return terms[0][1] + "".join(f" {'+' if sign > 0 else '−'} {name}" for sign, name in terms[1:])
