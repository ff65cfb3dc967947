"""Small changes to a decision list, for simulation to accept or reject."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._policies.estimates.cases import Cases
from mcbrl_ppl._policies.estimates.formulas import action_step, centred_formula, rounded
from mcbrl_ppl._policies.estimates.lists import (
    Actions,
    Condition,
    Linear,
    Readings,
    Rule,
    Rules,
    terms_of,
    with_rule,
)
from mcbrl_ppl._policies.estimates.thresholds import Splits

_FORMULA_MOVE = 0.4  # of the step between actions
_THRESHOLD_MOVE = 0.6  # in the log odds of the cases that lie below it
_FEWEST_CASES = 5
_SPLITS = np.array([0.15, 0.4, 0.6, 0.85])  # quantiles


class Changes(NamedTuple):
    """The neighbours of a list. The cases say how large a small change is.

    A rule's *numbers* are its thresholds, then its action or constant, and then its coefficients.
    """

    cases: Cases
    actions: Actions

    def numbers(self, rules: Rules) -> list[tuple[int, int]]:
        """The rule, and the position within it, of every number."""
        sizes = (len(rule.conditions) + 1 + len(terms_of(rule)) for rule in rules)
        return [(at, place) for at, size in enumerate(sizes) for place in range(size)]

    def moved(self, rules: Rules, at: int, place: int, size: float) -> Rules:
        """The list with one number moved by `size` usual moves, or else the same list."""
        rule, term = rules[at], place - len(rules[at].conditions) - 1
        if term < -1:
            return _with_condition(rules, at, place, self._moved_threshold(rules, at, place, size))
        if not isinstance(rule.outcome, Linear):
            order = np.argsort(self.actions.amounts).tolist()
            if not order or not 0 <= (to := order.index(rule.outcome) + np.sign(size)) < len(order):
                return rules
            return with_rule(rules, at, rule._replace(outcome=order[int(to)]))
        readings, terms = self._readings(rules, at), list(rule.outcome.terms)
        level, step = _level(rule.outcome, readings), action_step(self.actions)
        if term < 0:
            level += size * _FORMULA_MOVE * step
        elif term < len(terms) and (spread := readings[terms[term][1]].std()):
            terms[term] = terms[term][0] + size * _FORMULA_MOVE * step / spread, terms[term][1]
        return self._with_formula(rules, at, centred_formula(level, terms, readings, step))

    def splits(self, rules: Rules) -> Iterator[Rules]:
        """Lists in which the busiest formula gives a step more or less in some of its cases."""
        readings, (_, source) = (
            self.cases.readings,
            self.actions.decide(rules, self.cases.readings, self.cases.visible),
        )
        at = int(np.bincount(source, minlength=len(rules))[: len(rules)].argmax())
        conditions, outcome = rules[at]
        if not isinstance(outcome, Linear) or len(conditions) > 1:
            return
        step = action_step(self.actions)
        for _, own in outcome.terms:
            tests = Splits(own, readings[own][source == at]).near(_SPLITS)
            for test, by in product(tests, (-step, step)):
                moved = outcome._replace(constant=rounded(outcome.constant + by, step / 10))
                yield (*rules[:at], Rule((*conditions, test), moved), *rules[at:])

    def shorter(self, rules: Rules) -> Iterator[Rules]:
        """Lists without one rule, condition or term."""
        for at in range(len(rules) - 1):
            yield (*rules[:at], *rules[at + 1 :])
        if len(rules) > 1:
            yield (*rules[:-2], rules[-2]._replace(conditions=()))
        for at, rule in enumerate(rules):
            for place in range(len(rule.conditions) if len(rule.conditions) > 1 else 0):
                kept = (*rule.conditions[:place], *rule.conditions[place + 1 :])
                yield with_rule(rules, at, rule._replace(conditions=kept))
            for place in range(len(terms_of(rule))):
                yield self._with_coefficient(rules, at, place, 0.0)

    def ending_in(self, rules: Rules, action: int) -> Iterator[Rules]:
        """Lists that may act alike, but have this action under `otherwise`."""
        for at, (conditions, outcome) in enumerate(rules):
            if outcome == action != rules[-1].outcome and len(conditions) == 1:
                opposite = self._opposite(conditions[0])
                last = Rule((opposite,), rules[-1].outcome), Rule((), action)
                if math.isfinite(opposite.values[0]):
                    yield (*rules[:at], *rules[at + 1 : -1], *last)

    def _opposite(self, condition: Condition) -> Condition:
        own, sign, (value,) = condition
        if own.labels is not None and len(own.labels) == 2 and sign == "=":
            return Condition(own, "=", (1 - value,))
        if own.is_estimate or own.labels is not None:
            return condition._replace(operator={"≥": "<", "<": "≥", "=": "≠", "≠": "="}[sign])
        values = own.values if own.kind in ("visible", "observation") else value + np.r_[-1, 1]
        others = values[~condition.holds(values) & ~np.isnan(values)]
        limit = others.max(initial=-np.inf) if sign == "≥" else others.min(initial=np.inf)
        return Condition(own, "≤" if sign == "≥" else "≥", (float(f"{limit:.12g}"),))

    def rounder(self, rules: Rules, at: int, place: int) -> Iterator[Rules]:
        """Lists in which one number has fewer digits, the fewest first."""
        rule, term = rules[at], place - len(rules[at].conditions) - 1
        if term < -1 and (own := rule.conditions[place]).input.is_estimate:
            for value in _rounder(own.values[0]):
                yield _with_condition(rules, at, place, own._replace(values=(value,)))
        elif term == -1 and isinstance(rule.outcome, Linear):
            constant = rule.outcome.constant
            for value in [0.0] * (0 < abs(constant) < action_step(self.actions)) + _rounder(
                constant
            ):
                yield self._with_formula(rules, at, rule.outcome._replace(constant=value))
        elif 0 <= term < len(terms_of(rule)):
            factor = terms_of(rule)[term][0]
            unit = [math.copysign(1, factor)] * (0.7 < abs(factor) < 1.4 and abs(factor) != 1)
            for value in dict.fromkeys(unit + _rounder(factor)):
                yield self._with_coefficient(rules, at, term, value)

    def _with_coefficient(self, rules: Rules, at: int, term: int, value: float) -> Rules:
        """The constant makes up for the change on average."""
        formula = rules[at].outcome
        assert isinstance(formula, Linear)
        (old, own), terms = formula.terms[term], formula.terms
        constant = formula.constant + (old - value) * self._readings(rules, at)[own].mean()
        terms = (*terms[:term], *[(value, own)] * bool(value), *terms[term + 1 :])
        constant = rounded(constant, action_step(self.actions) / 10)
        return self._with_formula(rules, at, Linear(constant, terms))

    def _with_formula(self, rules: Rules, at: int, formula: Linear) -> Rules:
        action = int(np.abs(self.actions.amounts - formula.constant).argmin())
        return with_rule(
            rules, at, Rule(rules[at].conditions, formula if formula.terms else action)
        )

    def _readings(self, rules: Rules, at: int) -> Readings:
        """The inputs of a rule's formula in the cases that it decides, and that it could alter."""
        readings, visible, formula = self.cases.readings, self.cases.visible, rules[at].outcome
        assert isinstance(formula, Linear)
        action, source = self.actions.decide(rules[: at + 1], readings, visible)
        value = formula.value(readings, len(visible))
        is_free = np.abs(value - self.actions.amounts[action]) <= action_step(self.actions)
        options = (source == at) & is_free, source == at
        chosen = next((own for own in options if own.sum() >= _FEWEST_CASES), ~np.isnan(value))
        return {own: readings[own][chosen] for _, own in formula.terms}

    def _moved_threshold(self, rules: Rules, at: int, place: int, size: float) -> Condition:
        condition, readings = rules[at].conditions[place], self.cases.readings
        if condition.input.labels is not None:
            return condition
        matters = self.actions.decide(rules[:at], readings, self.cases.visible)[1] == at
        for other in rules[at].conditions:
            matters &= other is condition or other.holds(readings[other.input])
        values = readings[condition.input][matters | (matters.sum() < _FEWEST_CASES)]
        return Splits(condition.input, values).moved(condition, size * _THRESHOLD_MOVE)


def _with_condition(rules: Rules, at: int, place: int, condition: Condition) -> Rules:
    old = rules[at].conditions
    return with_rule(
        rules, at, Rule((*old[:place], condition, *old[place + 1 :]), rules[at].outcome)
    )


def _level(formula: Linear, readings: Readings) -> float:
    return formula.constant + sum(factor * readings[own].mean() for factor, own in formula.terms)


def _rounder(value: float) -> list[float]:
    """The value with one significant digit, with two and so on, while that changes it."""
    found = (float(f"{value:.{digits}g}") for digits in range(1, 7))
    return [own for own in dict.fromkeys(found) if own != value]
