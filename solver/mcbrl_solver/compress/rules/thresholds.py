"""Simulated annealing of one decision list whose conditions are all thresholds.

Where the limit on rules binds, a list improves only if several rules change together, which single
edits do not find. A rule is a row of `(low, high)` codes for each feature, and a column of gains.
"""

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.base.jit import helper, kernel
from mcbrl_solver.compress.rules.lists import (
    CONDITION_LENGTH,
    MOST_CONDITIONS,
    Condition,
    DecisionList,
    Gains,
    Rule,
)

_DRAWS = 5  # uniform numbers for one move; the kernel compiles it in


def annealed(
    gains: Gains, size: int, price: float, temperatures: Floats, rng: np.random.Generator
) -> DecisionList:
    """A list of at most `size` rules, after one move at each temperature."""
    cases, draws = gains.cases, rng.random((len(temperatures), _DRAWS))
    table = np.ascontiguousarray(gains.table)
    ends, column, order = _anneal(
        cases.codes, cases.sizes, cases.is_ordered, table, table.argmax(axis=1), size, price,
        -temperatures * np.log1p(-rng.random(len(temperatures))), draws,
    )  # fmt: skip
    rules, is_open = [], np.ones(len(cases), bool)
    for rule in order:
        conditions = tuple(
            Condition(feature, tuple(range(low, high + 1)))
            for feature, (low, high) in enumerate(ends[rule].tolist())
            if low >= 0
        )
        if (is_open & cases.holds(conditions)).any():
            rules.append(Rule(conditions, int(gains.outcomes[column[rule]])))
            is_open &= ~cases.holds(conditions)
    return (*rules[:-1], rules[-1]._replace(conditions=()))


@kernel
def _anneal(
    codes: Ints, sizes: Ints, is_ordered: Bools, table: Floats, best: Ints, size: int,
    price: float, slack: Floats, draws: Floats,
) -> tuple[Ints, Ints, Ints]:  # fmt: skip
    """`[rule, feature, end]`, -1 without a condition; `[rule]`, a column; and the rules' order.

    A move is kept if it loses no more than its `slack`. The last rule never has a condition.
    """
    count, width = len(codes), len(sizes)
    ends, column = np.full((size, width, 2), -1), np.full(size, best[0])
    order, holds = np.arange(size), np.ones((size, count), np.bool_)
    score, is_used = -np.inf, np.zeros(size, np.bool_)
    for move in range(len(slack)):
        kind, case = draws[move, 0], int(draws[move, 1] * count)
        place, other = int(draws[move, 2] * size), int(draws[move, 3] * (size - 1))
        rule, feature = order[place], int(draws[move, 3] * width)
        before = ends[rule].copy(), column[rule], holds[rule].copy(), order.copy()
        if kind < 0.1 or place == size - 1:  # another outcome
            column[rule] = best[case]
        elif kind < 0.55:  # a threshold moves by one
            end = 1 if ends[rule, feature, 0] == 0 else 0
            code = ends[rule, feature, end] + (1 if draws[move, 4] < 0.5 else -1)
            if not is_ordered[feature] or ends[rule, feature, 0] < 0:
                continue
            _set(ends[rule, feature], code, end == 1, sizes[feature], True)
        elif kind < 0.65:  # a condition is dropped, or set anew
            code = codes[case, feature] if draws[move, 4] < 0.7 else -1
            is_below = draws[move, 4] < 0.35
            _set(ends[rule, feature], code, is_below, sizes[feature], is_ordered[feature])
        else:  # the rule goes to another place, perhaps as a new one with its corner at a case
            if kind < 0.85:
                column[rule], bits = best[case], int(draws[move, 4] * 8.0 ** min(width, 16))
                for own in range(width):
                    code = codes[case, own] if bits % 8 < 6 * min(1, 3 / width) else -1
                    _set(ends[rule, own], code, bits % 2 == 0, sizes[own], is_ordered[own])
                    bits //= 8
            step = 1 if other > place else -1
            for at in range(place, other, step):
                order[at], order[at + step] = order[at + step], order[at]
        new = -np.inf
        if _test(ends[rule], codes, holds[rule]) <= MOST_CONDITIONS:
            new = _score(ends, column, order, holds, table, price, is_used)
        if new >= score - slack[move]:
            score = new
        else:
            _restore(ends[rule], before[0], holds[rule], before[2])
            column[rule], order = before[1], before[3]
    return ends, column, order


@helper
def _set(ends: Ints, code: int, is_below: bool, size: int, is_ordered: bool) -> None:
    """Allow the codes up to this one, or from it on; without an order, this one alone."""
    ends[0] = 0 if is_ordered and is_below else code
    ends[1] = size - 1 if is_ordered and not is_below else code
    if not 0 <= code < size or ends[1] - ends[0] == size - 1:
        ends[0] = ends[1] = -1


@helper
def _test(ends: Ints, codes: Ints, holds: Bools) -> int:
    """Sets `holds[case]` for one rule, and returns its number of conditions."""
    conditions = 0
    for case in range(len(holds)):
        holds[case] = True
    for feature in range(len(ends)):
        if ends[feature, 0] >= 0:
            conditions += 1
            for case in range(len(holds)):
                holds[case] &= ends[feature, 0] <= codes[case, feature] <= ends[feature, 1]
    return conditions


@helper
def _restore(ends: Ints, old_ends: Ints, holds: Bools, old_holds: Bools) -> None:
    for feature in range(len(ends)):
        ends[feature, 0], ends[feature, 1] = old_ends[feature, 0], old_ends[feature, 1]
    for case in range(len(holds)):
        holds[case] = old_holds[case]


@helper
def _score(
    ends: Ints, column: Ints, order: Ints, holds: Bools, table: Floats, price: float, is_used: Bools
) -> float:
    """The gains of the list, less the price of the rules that decide some case."""
    total = 0.0
    for case in range(len(table)):
        for rule in order:
            if holds[rule, case]:
                total, is_used[rule] = total + table[case, column[rule]], True
                break
    for rule in order:
        if is_used[rule]:
            total, is_used[rule] = total - price, False
            for feature in range(ends.shape[1]):
                total -= price * CONDITION_LENGTH * (ends[rule, feature, 0] >= 0)
    return total
