"""What the names and values of a parsed rule stand for, in one problem's vocabulary."""

import json
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mcbrl_ppl._model.label_texts import short_float
from mcbrl_ppl._model.labels import label_text, other_spellings
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._policies.rule_vocabulary import CLOCK, Feature, RuleVocabulary
from mcbrl_ppl._policies.rules.expressions import Assignment, Comparison, Formula, Quantity, number
from mcbrl_ppl._policies.rules.text import value_texts
from mcbrl_ppl._support.errors import MCBRLError, listing, unknown
from mcbrl_solver.compress.rules.language import Sum
from mcbrl_solver.compress.rules.lists import Condition

_ORDERS = {"<": np.less, "≤": np.less_equal, ">": np.greater, "≥": np.greater_equal}


def conditions_of(
    comparisons: Sequence[Comparison], features: list[Feature], spec: ModelSpec
) -> tuple[Condition, ...]:
    """One condition for each feature that is tested. It may allow no value at all."""
    allowed: dict[int, set[int]] = {}
    for comparison in comparisons:
        place = _feature_place(comparison.quantity, features, spec)
        codes = _allowed_codes(comparison, features[place], spec)
        allowed[place] = allowed.get(place, codes) & codes
    return tuple(Condition(place, tuple(sorted(codes))) for place, codes in allowed.items())


def action_outcome(assignment: Assignment, vocabulary: RuleVocabulary, spec: ModelSpec) -> int:
    """The number of an action, or of a sum in the vocabulary's language."""
    name, text, formula = assignment
    if _folded(name) not in (_folded(vocabulary.action), "action"):
        raise MCBRLError(f"A rule sets {vocabulary.action}, and not {name!r}.")
    if (action := value_place(text, spec.actions)) is not None:
        return action
    if formula is None or not formula.terms or vocabulary.language.action_amounts is None:
        raise unknown(vocabulary.action, text, value_texts(spec.actions))
    return vocabulary.language.outcome_of(_sum_of(formula, vocabulary.summed))


def value_place(text: str, values: Sequence[Any]) -> int | None:
    """The position of the one value that the text spells, as we print it or as people type it."""
    printed = value_texts(values)
    if text in printed:
        return printed.index(text)
    amount, bare = number(text), _unquoted(text)
    spellings = [
        {own, label_text(v), *other_spellings(v)} for own, v in zip(printed, values, strict=True)
    ]
    for matches in (
        (isinstance(value, str) and value == bare for value in values),
        (amount is not None and amount in _amounts(value) for value in values),
        (bare in own for own in spellings),
        (_folded(bare) in map(_folded, own) for own in spellings),
    ):
        if len(found := np.flatnonzero(list(matches))) == 1:
            return int(found[0])
    return None


def _feature_place(quantity: Quantity, features: list[Feature], spec: ModelSpec) -> int:
    if quantity.argument is not None:
        raise MCBRLError(
            f"A rule in a mode cannot read {quantity.name}(…). Only a text with the title 'Rules "
            "over estimates' can."
        )
    names, terms = [own.name for own in features], quantity.name.split(" + ")
    # In a switch, a bare `stock` is `stock before`, and `next stock` is `stock after`.
    timed = [f"{own[5:]} after" if own.startswith("next ") else f"{own} before" for own in terms]
    for spelling in (str, _folded):
        keys = [sorted(map(spelling, name.split(" + "))) for name in names]
        for key in (sorted(map(spelling, own)) for own in (terms, timed)):
            if keys.count(key) == 1:
                return keys.index(key)
    if spec.variables and quantity.name.split()[0] in spec.variables.hidden:
        raise MCBRLError(f"{quantity.name} is hidden, so a rule cannot read it.")
    raise unknown("quantity for this rule to test called", quantity.name, names)


def _allowed_codes(comparison: Comparison, feature: Feature, spec: ModelSpec) -> set[int]:
    (_, operator, texts), (name, values, is_ordered) = comparison, feature
    if name.split()[0] == CLOCK and len(values) == 1:
        raise MCBRLError(
            f"Rules read {CLOCK} only with a horizon of 2 to 100 steps, and not too many states."
        )
    places = [value_place(text, values) for text in texts]
    if operator not in _ORDERS:
        # A problem lists only the values that a run can reach, but a person may name the others.
        declared = (
            dict(zip(spec.variables.names, spec.variables.values, strict=True))
            if spec.variables
            else {}
        )
        for text, place in zip(texts, places, strict=True):
            if place is None and value_place(text, declared.get(name.split()[0], ())) is None:
                raise unknown(f"value of {name}", text, value_texts(values))
        is_wanted = operator in ("=", "in")
        return {code for code in range(len(values)) if (code in places) == is_wanted}
    if not is_ordered:
        raise MCBRLError(
            f"The values of {name} have no order, so test it with = or with a set in {{…}}. They "
            f"are {listing(value_texts(values))}."
        )
    threshold = number(texts[0]) if places[0] is None else values[places[0]]
    if threshold is None:
        raise MCBRLError(f"{name} is compared with {texts[0]!r}, which is not a number like 2.5.")
    holds = _ORDERS[operator](np.array(values, object), np.array(threshold, object))
    return set(np.flatnonzero(holds).tolist())


def _sum_of(formula: Formula, names: list[str]) -> Sum:
    if formula.is_rounded:
        raise MCBRLError("A rule in a mode cannot round. Its sum must come to an action exactly.")
    factors = dict.fromkeys(names, 0.0)
    for factor, (name, argument, _) in formula.terms:
        if argument is not None or name not in factors:
            raise unknown("variable for a rule to add or subtract called", name, names)
        factors[name] += factor
    if not any(factors.values()):
        raise MCBRLError("The variables of this sum cancel, so write its action as a number.")
    return Sum(tuple(factors.values()), formula.constant + 0.0)


def _amounts(value: Any) -> tuple[float, ...]:
    """The numbers that may stand for a label: itself, and itself without rounding noise."""
    if isinstance(value, float):
        return value, short_float(value), float(f"{value:.12g}")
    return (value,) if isinstance(value, int) and not isinstance(value, bool) else ()


def _unquoted(text: str) -> str:
    if len(text) < 2 or text[0] + text[-1] not in ('""', "''", "“”", "‘’"):
        return text
    with suppress(ValueError):
        return str(json.loads(text))
    return text[1:-1]


def _folded(text: str) -> str:
    """The text without regard to letter case, Unicode form, spaces or the kind of minus sign."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().replace("−", "-").split())
