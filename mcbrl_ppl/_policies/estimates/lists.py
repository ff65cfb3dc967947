"""Decision lists over inputs, and the actions that they give."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.estimates.inputs import Input, read_inputs
from mcbrl_ppl._policies.situations import Situations
from mcbrl_solver.base.arrays import Bools, Floats, Ints

# Numbers that differ by less than this share are equal. Without it, rounding error would decide
# whether a prior probability of one half is at least 0.5.
_SAME = 1e-11
_RULE_COST, _WORLD_COST = 30, 0.5  # counted nanoseconds

Readings: TypeAlias = Mapping[Input, Floats]  # [case]


class Condition(NamedTuple):
    """A comparison of an input with a number, or with a set of numbers."""

    input: Input
    operator: str  # <, ≤, >, ≥, = or ≠; the last two take a set
    values: tuple[float, ...]

    def ranges(self) -> list[tuple[float, float]]:
        """The closed ranges in which it holds, or for ≠ does not."""
        found = []
        for value in self.values:
            slack = _SAME * (abs(value) + self.input.cancelling)
            low, high = value - slack, value + slack
            found.append({
                "≥": (low, math.inf), ">": (math.nextafter(high, math.inf), math.inf),
                "≤": (-math.inf, high), "<": (-math.inf, math.nextafter(low, -math.inf)),
            }.get(self.operator, (low, high)))  # fmt: skip
        return found

    def holds(self, value: Floats) -> Bools:
        inside = np.zeros(len(value), bool)
        for low, high in self.ranges():
            inside |= (low <= value) & (value <= high)
        return ~inside & ~np.isnan(value) if self.operator == "≠" else inside


class Linear(NamedTuple):
    """A formula for the action: a constant plus a coefficient times each of some inputs."""

    constant: float
    terms: tuple[tuple[float, Input], ...]

    def value(self, readings: Readings, count: int) -> Floats:
        total = np.full(count, self.constant, float)
        for coefficient, own in self.terms:
            total += coefficient * readings[own]
        return total


class Rule(NamedTuple):
    """If all the conditions hold, take this action, or the nearest to this formula."""

    conditions: tuple[Condition, ...]
    outcome: int | Linear


Rules: TypeAlias = tuple[Rule, ...]  # the last has no conditions


def terms_of(rule: Rule) -> tuple[tuple[float, Input], ...]:
    return rule.outcome.terms if isinstance(rule.outcome, Linear) else ()


def inputs_of(rules: Rules) -> list[Input]:
    tested = [condition.input for rule in rules for condition in rule.conditions]
    return list(dict.fromkeys([*tested, *(own for rule in rules for _, own in terms_of(rule))]))


def with_rule(rules: Rules, at: int, rule: Rule) -> Rules:
    return (*rules[:at], rule, *rules[at + 1 :])


class Actions(NamedTuple):
    """Which actions are available, and which of those is nearest to a number."""

    available: Bools  # [visible state, action]
    amounts: Floats  # [action]; empty unless all actions are numbers
    ordered: Floats  # the same in rising order
    below: Ints  # [visible state, how many amounts are less], the next available action, or else…
    above: Ints  # …the one on the other side
    margin: float  # a number this close to half way counts as half way

    @staticmethod
    def of(problem: Problem) -> Actions:
        available, labels = problem.tables.available, problem.spec.actions
        if not all(isinstance(v, int | float) and not isinstance(v, bool) for v in labels):
            none = np.zeros((len(available), 0), np.int64)
            return Actions(available, np.zeros(0), np.zeros(0), none, none, 0.0)
        amounts = np.array(labels, float)
        order, count = np.argsort(amounts), len(amounts)
        is_open, place = available[:, order], np.arange(count)
        below = np.maximum.accumulate(np.where(is_open, place, -1), axis=1)
        above = np.minimum.accumulate(np.where(is_open, place, count)[:, ::-1], axis=1)[:, ::-1]
        below = np.pad(below, ((0, 0), (1, 0)), constant_values=-1)
        above = np.pad(above, ((0, 0), (0, 1)), constant_values=count)
        sides = np.where(below < 0, above, below), np.where(above == count, below, above)
        margin = _SAME * float(np.abs(amounts[np.isfinite(amounts)]).max(initial=0))
        return Actions(available, amounts, amounts[order], order[sides[0]], order[sides[1]], margin)

    def nearest(self, visible: Ints, wanted: Floats) -> Ints:
        """[case], the larger of two that are as near, and -1 for NaN."""
        place = np.searchsorted(self.ordered, wanted)
        below, above = self.below[visible, place], self.above[visible, place]
        is_above = 2 * (wanted + self.margin) >= self.amounts[below] + self.amounts[above]
        return np.where(np.isnan(wanted), -1, np.where(is_above, above, below))

    def of_outcome(self, outcome: int | Linear, readings: Readings, visible: Ints) -> Ints:
        """[case], -1 where it gives no available action."""
        if isinstance(outcome, Linear):
            return self.nearest(visible, outcome.value(readings, len(visible)))
        return np.where(self.available[visible, outcome], outcome, -1)

    def decide(self, rules: Rules, readings: Readings, visible: Ints) -> tuple[Ints, Ints]:
        """[case], the action and the rule that gave it.

        Where no rule gives one, it is the first available action, and the rule is `len(rules)`.
        """
        action = self.available.argmax(axis=1)[visible]
        source = np.full(len(visible), len(rules))
        for at, rule in reversed(list(enumerate(rules))):
            own = self.of_outcome(rule.outcome, readings, visible)
            applies = own >= 0
            for condition in rule.conditions:
                applies &= condition.holds(readings[condition.input])
            action, source = np.where(applies, own, action), np.where(applies, at, source)
        return action, source


@dataclass(frozen=True, eq=False)
class ListChooser:
    """A `Chooser` that follows a decision list."""

    problem: Problem
    rules: Rules
    actions: Actions

    @property
    def step_cost(self) -> float:
        estimates = sum(own.is_estimate for own in inputs_of(self.rules))
        passes = estimates + 4 * bool(estimates)  # the posterior itself takes a few
        return _RULE_COST * len(self.rules) + _WORLD_COST * passes * self.problem.num_worlds

    def choose(self, now: Situations, runs: Ints) -> Ints:
        readings = read_inputs(inputs_of(self.rules), now, runs)
        return self.actions.decide(self.rules, readings, now.visible[runs])[0]
