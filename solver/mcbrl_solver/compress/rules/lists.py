"""Decision lists, where the first rule that holds gives the outcome, and edits that improve one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints, largest
from mcbrl_solver.base.jit import helper, kernel
from mcbrl_solver.compress.config import RuleConfig

MOST_CONDITIONS = 4  # in one rule; the kernel compiles it in
_SEEDS = 12  # cases, around each of which the widest rule is sought
CONDITION_LENGTH = 0.15  # for a reader, in rules
_RANGE_LENGTH = 1.0  # more for a range with two ends, beyond each of which something else is done


class Condition(NamedTuple):
    """A test of whether one feature has one of some values."""

    feature: int
    codes: tuple[
        int, ...
    ]  # those that satisfy it: rising; the search keeps to runs in ordered features


class Rule(NamedTuple):
    """An outcome for the cases that meet all of some conditions."""

    conditions: tuple[Condition, ...]
    outcome: int


DecisionList: TypeAlias = tuple[Rule, ...]  # the last has no condition


class Cases:
    """The inputs of a decision list, as codes of features. A code of -1 meets no condition."""

    def __init__(self, codes: Ints, sizes: Ints, is_ordered: Bools) -> None:
        self.codes, self.sizes, self.is_ordered = codes, sizes, is_ordered  # codes[case, feature]
        self.last_codes: list[int] = np.where(is_ordered, sizes - 1, 0).tolist()  # if ordered
        self._holds: dict[Condition, Bools] = {}

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, cases: Ints) -> Cases:
        return Cases(self.codes[cases], self.sizes, self.is_ordered)

    def holds(self, conditions: tuple[Condition, ...]) -> Bools:
        result = np.ones(len(self), bool)
        for condition in conditions:
            if condition not in self._holds:
                allowed = np.zeros(self.sizes[condition.feature] + 1, bool)
                allowed[list(condition.codes)] = True
                self._holds[condition] = allowed[self.codes[:, condition.feature]]
            result &= self._holds[condition]
        return result

    def outcomes(self, rules: DecisionList) -> Ints:
        result = np.full(len(self), rules[-1].outcome)
        for rule in rules[-2::-1]:
            result[self.holds(rule.conditions)] = rule.outcome
        return result


class Gains(NamedTuple):
    """What each outcome would add to the value in each case, to first order."""

    cases: Cases
    table: Floats  # [case, column]
    outcomes: Ints  # [column], rising
    flow: Floats | None = None  # [case], its discounted count

    def of(self, rules: DecisionList) -> Floats:
        """[case], the gain of the outcome that the rules give."""
        column = np.searchsorted(self.outcomes, self.cases.outcomes(rules))
        return self.table[np.arange(len(column)), column]


def length_of(rules: DecisionList, cases: Cases) -> float:
    """The number of rules, and more for each condition, above all for one that is not monotone."""
    conditions = sum(len(rule.conditions) for rule in rules)
    return len(rules) + CONDITION_LENGTH * conditions + _RANGE_LENGTH * num_ranges(rules, cases)


def num_ranges(rules: DecisionList, cases: Cases) -> int:
    """The conditions on ordered features that leave out values both below and above."""
    conditions = (condition for rule in rules for condition in rule.conditions)
    return sum(0 < codes[0] <= codes[-1] < cases.last_codes[at] for at, codes in conditions)


def edits(
    rules: DecisionList, gains: Gains, price: float, config: RuleConfig
) -> Iterator[DecisionList]:
    """The list with a rule dropped, with the best ones put in its place, or put before it."""
    is_open, present = np.ones(len(gains.cases), bool), gains.of(rules)
    for at, rule in enumerate(rules):
        for new in _best_rules(gains, is_open, present, price, config):
            yield (*rules[:at], new, *rules[at:])
        if at == len(rules) - 1:
            for column in np.argsort(-gains.table[is_open].sum(axis=0), kind="stable")[:2]:
                yield (*rules[:at], Rule((), int(gains.outcomes[column])))
            return
        yield (*rules[:at], *rules[at + 1 :])
        for new in _best_rules(gains, is_open, gains.of(rules[at + 1 :]), price, config):
            yield (*rules[:at], new, *rules[at + 1 :])
        is_open = is_open & ~gains.cases.holds(rule.conditions)


def variants(rules: DecisionList, cases: Cases, outcomes: Ints) -> Iterator[DecisionList]:
    """Every list that differs in one outcome, one condition, or one code of a condition."""
    for at, rule in enumerate(rules):
        changed = [rule._replace(outcome=int(outcome)) for outcome in outcomes]
        for place, (feature, codes) in enumerate(rule.conditions):
            before, after = rule.conditions[:place], rule.conditions[place + 1 :]
            changed.append(rule._replace(conditions=before + after))
            near = codes[0] - 1, codes[0], codes[-1], codes[-1] + 1
            for code in range(cases.sizes[feature]):
                if (code in near or not cases.is_ordered[feature]) and codes != (code,):
                    other = Condition(feature, tuple(sorted({code} ^ set(codes))))
                    changed.append(rule._replace(conditions=(*before, other, *after)))
        for new in changed:
            yield (*rules[:at], new, *rules[at + 1 :] * bool(new.conditions))


def fitted(
    gains: Gains, price: float, defaults: Ints, most: int, config: RuleConfig
) -> DecisionList:
    """The best list that edits lead to, from each of these outcomes alone."""

    def score(rules: DecisionList) -> float:
        return float(gains.of(rules).sum()) - price * length_of(rules, gains.cases)

    found = []
    for outcome in defaults:
        rules: DecisionList = (Rule((), int(outcome)),)
        for _ in range(2 * most):
            tried = [new for new in edits(rules, gains, price, config) if len(new) <= most]
            if (best := max([rules, *tried], key=score)) is rules:
                break
            rules = best
        found.append(rules)
    return max(found, key=score)


def most_urgent(
    gains: Gains, present: Floats, share: float, price: float, config: RuleConfig
) -> tuple[float, Rule | None]:
    """A rule for about this share of the steps, those that gain most; and its lead over the rest.

    That rule is found even where all steps would gain from its outcome, or none would.
    """
    assert gains.flow is not None
    flow, change = gains.flow, gains.table - present[:, None]
    lead = np.divide(change.max(axis=1), flow, out=np.zeros(len(flow)), where=flow > 0)
    if not len(order := np.argsort(-lead, kind="stable")):
        return 0.0, None
    level = lead[order][np.searchsorted(np.cumsum(flow[order]), share * flow.sum())]
    excess = gains._replace(table=change - level * flow[:, None])
    found = [
        (
            float(
                excess.of((rule._replace(conditions=()),))[gains.cases.holds(rule.conditions)].sum()
            ),
            rule,
        )
        for rule in _best_rules(excess, np.ones(len(flow), bool), 0 * flow, price, config)
    ]
    return max((own for own in found if own[0] > price), default=(0.0, None))


def widest_rule(
    cases: Cases, is_wanted: Bools, is_allowed: Bools, has_ranges: bool = True
) -> tuple[Condition, ...]:
    """Conditions that hold in many wanted cases, and in allowed ones only; or none."""
    gains, wanted = (
        np.where(is_allowed, is_wanted, -1.0 - is_wanted.sum()),
        np.flatnonzero(is_wanted),
    )
    cost = 0.1 / MOST_CONDITIONS  # of a condition; less than a single case gains
    prices, found = (
        (cost, cost if has_ranges else np.inf),
        list[tuple[float, tuple[Condition, ...]]](),
    )
    for seed in wanted[
        np.unique(np.linspace(0, len(wanted) - 1, min(len(wanted), _SEEDS), dtype=int))
    ]:
        # An ascent that need not keep any case would settle on a rule that holds nowhere.
        own, bonus = gains.copy(), np.abs(gains).sum()
        own[seed] += bonus
        gain, allowed = _best_conditions(cases.codes, cases.sizes, cases.is_ordered, own, *prices)
        if gain > bonus:
            found.append((gain - bonus, _conditions(allowed)))
    return max(found)[1] if found else ()


def _conditions(allowed: Bools) -> tuple[Condition, ...]:
    features = np.flatnonzero(~allowed[:, -1]).tolist()
    return tuple(Condition(f, tuple(np.flatnonzero(allowed[f]).tolist())) for f in features)


def _best_rules(
    gains: Gains, is_open: Bools, present: Floats, price: float, config: RuleConfig
) -> Iterator[Rule]:
    cases, change = gains.cases, gains.table[is_open] - present[is_open, None]
    found, codes = [], cases.codes[is_open]
    for column in largest(np.maximum(change, 0).sum(axis=0), config.outcomes_tried):
        own, prices = change[:, column].copy(), (price * CONDITION_LENGTH, price * _RANGE_LENGTH)
        gain, allowed = _best_conditions(codes, cases.sizes, cases.is_ordered, own, *prices)
        found.append((-gain, int(gains.outcomes[column]), allowed))
    for _, outcome, allowed in sorted(found, key=lambda row: row[:2])[: config.rules_offered]:
        conditions = _conditions(allowed)
        if conditions and all(condition.codes for condition in conditions):
            yield Rule(conditions, outcome)


@kernel
def _best_conditions(
    codes: Ints, sizes: Ints, is_ordered: Bools, gains: Floats, price: float, range_price: float
) -> tuple[float, Bools]:
    """`[feature, code]`, those allowed, by coordinate ascent from each feature in turn.

    The last column is for a code of -1, which only a feature without a condition allows.
    """
    count, width = len(sizes), 1
    for size in sizes:
        width = max(width, size + 1)
    best, kept = -np.inf, np.ones((count, width), np.bool_)
    sums, wanted = np.empty((count, width)), np.empty((count, width), np.bool_)
    for first in range(count):
        allowed, costs, value = np.ones((count, width), np.bool_), np.zeros(count), -np.inf
        for step in range(3 * MOST_CONDITIONS):
            _sums_but_for_each(codes, allowed, gains, sums)
            used, spent, choice, cost = 0, 0.0, -1, 0.0
            for feature in range(count):
                used, spent = used + (not allowed[feature, -1]), spent + costs[feature]
            for feature in range(first * (step == 0), first + 1 if step == 0 else count):
                if used < MOST_CONDITIONS or not allowed[feature, -1]:
                    gain, own = _best_codes(
                        sums[feature],
                        sizes[feature],
                        is_ordered[feature],
                        price,
                        range_price,
                        wanted[feature],
                    )
                    if gain - own - (spent - costs[feature]) > value + 1e-3 * price:
                        value, choice, cost = gain - own - (spent - costs[feature]), feature, own
            if choice < 0:
                break
            costs[choice] = cost
            for code in range(width):
                allowed[choice, code] = wanted[choice, code]
        if value > best:
            best, kept = value, allowed
    return best, kept


@helper
def _sums_but_for_each(codes: Ints, allowed: Bools, gains: Floats, sums: Floats) -> None:
    """`sums[feature, code]`, over the cases that the other features' conditions allow."""
    for feature in range(len(sums)):
        for code in range(sums.shape[1]):
            sums[feature, code] = 0.0
    for case in range(len(gains)):
        failures, failed = 0, 0
        for feature in range(len(sums) if gains[case] else 0):
            if not allowed[feature, codes[case, feature]]:
                failures, failed = failures + 1, feature
        if gains[case] and failures < 2:
            for feature in range(failed, failed + 1 if failures else len(sums)):
                sums[feature, codes[case, feature]] += gains[case]


@helper
def _best_codes(
    sums: Floats, size: int, is_ordered: bool, price: float, range_price: float, wanted: Bools
) -> tuple[float, float]:
    """Sets `wanted`, and returns its gain and its cost. A range with two ends costs more."""
    everything, gain, cost, low, high = 0.0, -np.inf, price, 0, 0
    for code in range(len(sums)):
        everything += sums[code]
    if is_ordered:
        for first in range(size):
            total = 0.0
            for last in range(first, size):
                total += sums[last]
                own = price + range_price if first > 0 and last < size - 1 else price
                if total - own >= gain - cost and (total - own > gain - cost or first == low):
                    gain, cost, low, high = total, own, first, last
    else:
        gain = 0.0
        for code in range(size):
            gain += max(sums[code], 0.0)
    is_free = everything >= gain - cost
    for code in range(len(sums)):
        is_inside = low <= code <= high if is_ordered else code < size and sums[code] > 0
        wanted[code] = is_free or is_inside
    return (everything, 0.0) if is_free else (gain, cost)
