"""Fitting decision lists to what a teacher says that each action would lose."""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._policies.estimates.cases import Cases
from mcbrl_ppl._policies.estimates.formulas import action_step, fit_formula, rounded
from mcbrl_ppl._policies.estimates.inputs import Input
from mcbrl_ppl._policies.estimates.lists import (
    Condition,
    Linear,
    Rule,
    Rules,
    terms_of,
    with_rule,
)
from mcbrl_ppl._policies.estimates.thresholds import Splits
from mcbrl_ppl._policies.estimates.trials import Trials
from mcbrl_solver.base.arrays import Bools, Floats, Ints

PART_LENGTH = 0.25  # of a further condition or a term, where a rule has the length 1
_MOST_CONDITIONS, _RANGE_PARTS = 3, 4
_QUANTILES = np.r_[0.01, 0.025, np.linspace(0.05, 0.95, 19), 0.975, 0.99]
_MOST_LABELS, _MOST_OUTCOMES, _FEWEST_CASES = 24, 24, 12
_LEAST_GAIN = 0.02  # of a rule's price; a new rule may gain more once its outcome is refitted
_PASS_COST, _CASE_COST, _PRODUCT_COST = 1e4, 12.0, 0.1  # counted nanoseconds


def length_of(rules: Rules) -> float:
    """How much there is to read. A range counts for more than two limits on different inputs."""
    parts = 0
    for rule in rules:
        tested = {condition.input for condition in rule.conditions}
        ranges = len(rule.conditions) - len(tested)
        parts += max(len(tested) - 1, 0) + _RANGE_PARTS * ranges + len(terms_of(rule))
        parts += sum(own.is_compound for own in tested)
    return len(rules) + PART_LENGTH * parts


class Fit:
    """Lists that lose little by one teacher's values. Their work is counted with the trials'."""

    def __init__(
        self, cases: Cases, teacher: int, trials: Trials, most_estimates: int, price: float
    ) -> None:
        self._cases, self._trials, self._price = cases, trials, price
        self._actions = actions = trials.actions
        self._loss = cases.weight[:, None] * cases.losses[teacher]  # [case, action]
        self._rows = np.arange(len(cases.visible))
        self._has_formulas = len(actions.amounts) > 2 and np.isfinite(actions.amounts).all()
        self._inputs = self._relevant(most_estimates)
        self._tests = [test for own in self._inputs for test in self._tests_of(own)]
        holds = [test.holds(cases.readings[test.input]) for test in self._tests]
        self._holds = np.array(holds, np.float32).reshape(len(holds), len(self._rows))
        self._extra = PART_LENGTH * price * np.array([t.input.is_compound for t in self._tests])
        self._count(len(holds) / 2 + 4 * len(cases.readings))

    def single(self) -> Rules:
        """The best list of one rule."""
        fallback = self._losses(())
        return (Rule((), self._best_outcome(np.ones(len(fallback), bool), fallback, None)),)

    def grown(self, rules: Rules, shortlist: int) -> list[Rules]:
        """Lists with one more rule, the best first: each as it is, and with all rules refitted."""
        if not self._tests:
            return []
        now, source = self._losses(rules), self._decide(rules)[1]
        outcomes = self._outcomes(rules)
        gains = np.array([now - self._outcome_losses(own, now) for own in outcomes], np.float32)
        found: list[tuple[float, int, int, Rule]] = []
        for at in range(len(rules)):
            reached = gains * (source >= at)
            # A first condition is also chosen as if a second could avoid most of its harm.
            for hope in (reached, np.maximum(reached, 0.25 * reached)):
                scores = self._products(hope)
                for which in np.argsort(-scores.max(axis=1), kind="stable")[:2]:
                    first = (self._tests[scores[which].argmax()],)
                    conditions, gain = self._best_conditions(first, reached[which])
                    found.append((-gain, len(found), at, Rule(conditions, outcomes[which])))
        lists: dict[Rules, Rules] = {}
        for loss, _, at, rule in sorted(found):
            is_new = all(rule.conditions != other.conditions for own in lists for other in own)
            if is_new and len(lists) < shortlist and -loss > _LEAST_GAIN * self._price:
                added = self._refit_rule((*rules[:at], rule, *rules[at:]), at)
                lists[added] = self.refitted(added)
        order = sorted(lists, key=lambda own: self.cost(lists[own]))
        return list(dict.fromkeys(own for added in order for own in (lists[added], added)))

    def rebuilt(self, most: int) -> Rules:
        """A list that is grown from nothing, for as long as a rule gains its price."""
        rules = self.single()
        while len(rules) < most:
            longer = self.grown(rules, 2)
            if not longer or self.cost(longer[0]) >= self.cost(rules):
                break
            rules = longer[0]
        return rules

    def refitted(self, rules: Rules) -> Rules:
        for at in reversed(range(len(rules))):
            rules = self._refit_rule(rules, at)
        return rules

    def cost(self, rules: Rules) -> float:
        return float(self._losses(rules).sum() + self._price * length_of(rules))

    def _refit_rule(self, rules: Rules, at: int) -> Rules:
        """Choose its outcome for the cases that it gets, and then its conditions."""
        rule, is_reached = rules[at], self._decide(rules[:at])[1] == at
        later = self._losses(rules[at + 1 :])
        outcome = self._best_outcome(
            is_reached & self._all_hold(rule.conditions), later, rule.outcome
        )
        conditions = rule.conditions
        if conditions:
            gain = is_reached * (later - self._outcome_losses(outcome, later))
            conditions = self._best_conditions(conditions, gain)[0]
        return with_rule(rules, at, Rule(conditions, outcome))

    def _best_conditions(
        self, conditions: tuple[Condition, ...], gain: Floats
    ) -> tuple[tuple[Condition, ...], float]:
        """Add, replace or drop one at a time. The gain that is returned is net of their price."""

        def worth(own: tuple[Condition, ...]) -> float:
            return float(gain @ self._all_hold(own) - self._price * length_of((Rule(own, 0),)))

        best = worth(conditions)
        for _ in range(2 * _MOST_CONDITIONS):
            bases = [(*conditions[:at], *conditions[at + 1 :]) for at in range(len(conditions))]
            options = [own for own in bases if own]
            bases += [conditions] * (len(conditions) < _MOST_CONDITIONS)
            scores = self._products(np.array([gain * self._all_hold(own) for own in bases]))
            options += [
                (*own, self._tests[at])
                for own, at in zip(bases, scores.argmax(axis=1), strict=True)
            ]
            better = max(options, key=worth)
            if (value := worth(better)) <= best + 1e-3 * self._price:
                break
            conditions, best = better, value
        return conditions, best

    def _best_outcome(
        self, applies: Bools, later: Floats, old: int | Linear | None
    ) -> int | Linear:
        visible, loss = self._cases.visible[applies], self._loss[applies]
        totals = np.where(self._actions.available[visible], loss, later[applies, None]).sum(axis=0)
        options: list[int | Linear] = [int(totals.argmin())]
        if self._has_formulas and len(visible) >= _FEWEST_CASES:
            readings = {own: self._cases.readings[own][applies] for own in self._inputs}
            price = PART_LENGTH * self._price
            formula, passes = fit_formula(readings, visible, loss, self._actions, price)
            self._trials.work += passes * (2 * _PASS_COST + _CASE_COST * len(visible))
            options += [formula] * bool(formula.terms)

        def cost(own: int | Linear) -> float:
            length = length_of((Rule((), own),))
            return float(self._outcome_losses(own, later) @ applies + self._price * length)

        return min(options if old is None else [old, *options], key=cost)

    def _outcomes(self, rules: Rules) -> list[int | Linear]:
        """The actions that are most often best, and the list's formulas moved up and down."""
        loss = np.where(self._actions.available[self._cases.visible], self._loss, np.inf)
        use = np.bincount(loss.argmin(axis=1), self._cases.weight, loss.shape[1])
        found: list[int | Linear] = np.argsort(-use, kind="stable")[:_MOST_OUTCOMES].tolist()
        for own in (rule.outcome for rule in rules):
            if isinstance(own, Linear):
                step = action_step(self._actions)
                levels = (
                    rounded(own.constant + by * step, step / 10) for by in (-1.5, -0.6, 0.6, 1.5)
                )
                found += [own._replace(constant=level) for level in levels]
        return found

    def _relevant(self, most: int) -> list[Input]:
        """The inputs that vary, but of the estimates only those most correlated with the losses."""
        readings, weight = self._cases.readings, self._cases.weight
        varied = [own for own, value in readings.items() if not (value == value[0]).all()]
        varied = [own for own in varied if not np.isnan(readings[own]).all()]

        def relevance(own: Input) -> float:
            value = readings[own] - weight @ readings[own] / weight.sum()
            return float(np.sum((value @ self._loss) ** 2) / (weight @ value**2 or np.inf))

        dropped = sorted((own for own in varied if own.is_estimate), key=relevance)[:-most]
        return [own for own in varied if own not in dropped]

    def _tests_of(self, own: Input) -> list[Condition]:
        values = self._cases.readings[own]
        if own.labels is None:
            return Splits(own, values).near(_QUANTILES)
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        usual = distinct[np.argsort(-counts, kind="stable")[:_MOST_LABELS]].tolist()
        operators = "=≠" if len(own.labels) > 2 else "="
        return [Condition(own, sign, (value,)) for sign in operators for value in usual]

    def _decide(self, rules: Rules) -> tuple[Ints, Ints]:
        self._count(1 + 4 * length_of(rules))
        return self._actions.decide(rules, self._cases.readings, self._cases.visible)

    def _losses(self, rules: Rules) -> Floats:
        """[case]"""
        return self._loss[self._rows, self._decide(rules)[0]]

    def _outcome_losses(self, outcome: int | Linear, later: Floats) -> Floats:
        """[case], or `later` where the outcome is no available action."""
        self._count(6 if isinstance(outcome, Linear) else 2)
        action = self._actions.of_outcome(outcome, self._cases.readings, self._cases.visible)
        return np.where(action < 0, later, self._loss[self._rows, action])

    def _all_hold(self, conditions: tuple[Condition, ...]) -> Bools:
        self._count(len(conditions) / 2)
        holds = np.ones(len(self._rows), bool)
        for own in conditions:
            holds &= own.holds(self._cases.readings[own.input])
        return holds

    def _products(self, gains: Floats) -> Floats:
        """[row, test], the sum of `gains[row, case]` where the test holds, less its own price."""
        self._trials.work += _PRODUCT_COST * self._holds.size * (5 + len(gains) / 2)
        return gains.astype(np.float32) @ self._holds.T - self._extra

    def _count(self, passes: float) -> None:
        self._trials.work += passes * (_PASS_COST + _CASE_COST * len(self._rows) / 3)
