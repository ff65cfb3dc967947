"""Rules in words. docs/rulebooks.md gives the grammar."""

import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from mcbrl_ppl._model.labels import Names, label_text
from mcbrl_ppl._model.objects import is_member
from mcbrl_ppl._policies.rule_vocabulary import Feature, RuleVocabulary
from mcbrl_ppl._policies.rules.expressions import split, without_comment
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.compress.rules.language import RulePolicy, Sum
from mcbrl_solver.compress.rules.lists import Condition, DecisionList

_RESERVED = {"and", "in", "if", "True", "False", "None", "next", "stay", "otherwise", "always"}
_SHORT_SET = 5  # values; a range with gaps is listed, unless it has more than these beyond its gaps


class RuleText(NamedTuple):
    """One rule in words."""

    when: str  # "if …", "otherwise" or "always"
    then: str  # perhaps with a comment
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


def action_texts(actions: Names, vocabulary: RuleVocabulary) -> list[str]:
    return value_texts(actions, {feature.name for feature in vocabulary.for_actions})


def mode_texts(
    policy: RulePolicy,
    vocabulary: RuleVocabulary,
    actions: list[str],
    names: list[str],
    notes: list[str],
    comments: list[list[str]],
) -> list[ModeText]:
    """Each mode has a name, a note for its title, and a comment or "" for each of its actions."""

    def action_text(outcome: int, comment: str) -> str:
        if outcome < len(actions):
            text = actions[outcome]
        else:
            own = list(vocabulary.language.sums)[outcome - len(actions)]
            text = _sum_text(own, vocabulary.summed)
        return f"{vocabulary.action} = {text}" + f"  # {comment}" * bool(comment)

    modes = []
    for number, (acting, switching) in enumerate(policy):
        lines = zip(_whens(acting, vocabulary.for_actions), acting, comments[number], strict=True)
        doing = tuple(RuleText(when, action_text(rule.outcome, own)) for when, rule, own in lines)
        whens = zip(_whens(switching, vocabulary.for_switches), switching, strict=True)
        going = [
            RuleText(when, "stay" if to == number else f"go to mode {names[to]}", to)
            for when, (_, to) in whens
        ]
        going = going[: len(going) - (going[-1].goes_to == number)]
        modes.append(ModeText(names[number], notes[number], doing, tuple(going)))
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
        return _whole_text(label_text(value))
    if isinstance(value, tuple):
        return "(" + ", ".join(_value_text(part, None, digits) for part in value) + ")"
    if isinstance(value, str):
        taken = _RESERVED.union(names or ())
        is_word = re.fullmatch(r"[^\W\d][\w-]*", value) and value not in taken
        return value if is_word else json.dumps(value, ensure_ascii=not value.isprintable())
    if isinstance(value, float):
        return f"{value + 0.0:.{digits}g}" if digits else repr(float(value))
    return _whole_text(label_text(value))


def _whole_text(text: str) -> str:
    """An object's own text, quoted if a part of it could be taken for the syntax of a rule."""
    with suppress(MCBRLError):
        is_whole = split(text, r"[\s,:=<>≤≥≠]") == [text] == [without_comment(text)]
        if text and text.isprintable() and is_whole:
            return text
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _whens(rules: DecisionList, features: list[Feature]) -> list[str]:
    tests = (
        " and ".join(condition_text(own, features[own.feature]) for own in rule.conditions)
        for rule in rules[:-1]
    )
    return [*(f"if {test}" for test in tests), "otherwise" if len(rules) > 1 else "always"]


def condition_text(condition: Condition, feature: Feature) -> str:
    name, known, codes = feature.name, value_texts(feature.values), condition.codes
    texts, run = [known[code] for code in codes], range(codes[0], codes[-1] + 1)
    gaps = [known[code] for code in sorted(set(run) - set(codes))]
    if len(texts) == 1:
        return f"{name} = {texts[0]}"
    if not feature.is_ordered or (gaps and len(texts) <= len(gaps) + _SHORT_SET):
        return f"{name} in {{{', '.join(texts)}}}"
    if gaps:
        but = f"≠ {gaps[0]}" if len(gaps) == 1 else f"not in {{{', '.join(gaps)}}}"
        whole = condition_text(condition._replace(codes=tuple(run)), feature)
        return f"{whole} and " * (len(run) < len(known)) + f"{name} {but}"
    if codes[0] == 0:
        return f"{name} ≤ {texts[-1]}"
    is_open = codes[-1] == len(known) - 1
    return f"{name} ≥ {texts[0]}" if is_open else f"{texts[0]} ≤ {name} ≤ {texts[-1]}"


def _sum_text(own: Sum, names: list[str]) -> str:
    terms = [
        (factor > 0, f"{_value_text(abs(factor))} × " * (abs(factor) != 1) + name)
        for factor, name in zip(own.factors, names, strict=True)
        if factor
    ]
    terms.sort(key=lambda term: not term[0])
    if not terms[0][0]:
        terms.insert(0, (True, _value_text(own.constant)))
    elif own.constant:
        terms.append((own.constant > 0, _value_text(abs(own.constant))))
    return terms[0][1] + "".join(f" {'+' if adds else '−'} {name}" for adds, name in terms[1:])
