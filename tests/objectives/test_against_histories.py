"""Limits, objectives and frontiers against one exact linear program over histories."""

import numpy as np
import pytest

import mcbrl_ppl as mc
from tests.objectives.histories import Small

pytestmark = pytest.mark.filterwarnings("ignore::mcbrl_ppl.MCBRLWarning")  # of unseen rewards
EXACT = {"max_iterations": 12, "precision": 1e-6, "threads": 1}
CASES = [
    (0, "value", {}), (0, "regret", {}), (0.5, "value", {}), (0.6, "regret", {}),
    (1, "value", {"fuel": 1}), (1, "value", {"harm": 1}), (1, "value", {"fuel": -1, "harm": 1}),
    (0.5, "value", {"harm": -1}),
]  # fmt: skip


def check_against_the_program(seed, level, of, sides, is_hidden):
    small, limits = Small.random(seed, is_hidden=is_hidden), {"at_most": {}, "at_least": {}}
    for name, side in sides.items():
        low, high = small.total_range(name)[::side]
        share = 0.3 * len(sides)  # of the way from the tightest limit that can be met
        limits["at_most" if side > 0 else "at_least"][name] = low + share * (high - low)
    objective = mc.WorstCase(of) if level == 0 else mc.CVaR(level, of)
    if (best := small.optimum(level, of, **limits)) is None:
        with pytest.raises(mc.MCBRLError, match="no single policy"):
            mc.plan(small.compiled(), objective=objective, **limits, **EXACT)
        return None
    plan = mc.plan(small.compiled(), objective=objective, **limits, **EXACT)
    own = plan.certificate
    assert own.is_certain
    assert all(check.holds for check in own.limits)
    assert own.value_lower - 1e-7 <= best <= own.value_lower + own.regret + 1e-7
    assert own.sample_value + own.lottery_gain == pytest.approx(best, abs=1e-4)
    assert own.sample_value + own.regret == pytest.approx(best, abs=1e-4)
    for argument, side in ("at_most", 1), ("at_least", -1):
        for name, bound in limits[argument].items():
            looser = limits | {argument: limits[argument] | {name: bound + side * 1e-4}}
            price = (small.optimum(level, of, **looser) - best) / 1e-4
            assert plan.prices[name] == pytest.approx(price, abs=2e-3, rel=1e-2)
    return plan


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_the_best_lottery_the_bound_and_the_prices_are_those_of_the_program(seed):
    level, of, sides = CASES[seed]
    check_against_the_program(seed, level, of, sides, seed % 2 == 0 and of == "value")


def test_the_bound_holds_however_short_the_search():
    small = Small.random(11)
    own = mc.plan(small.compiled(), objective=mc.WorstCase(), max_iterations=0).certificate
    assert own.value_lower <= small.optimum(0) <= own.value_lower + own.regret


@pytest.mark.parametrize(("metric", "maximise"), [("fuel", False), ("harm", True)])
def test_a_frontier_is_the_best_value_at_each_limit(metric, maximise):
    small = Small.random(3)
    found = mc.frontier(small.compiled(), metric, maximise=maximise, max_rows=3, max_iterations=8)
    totals, values = np.transpose(sorted((row.metric, row.value) for row in found.rows))
    side = "at_least" if maximise else "at_most"
    for total in np.linspace(totals[0] + 1e-7, totals[-1] - 1e-7, 7):
        line = np.interp(total, totals, values)
        assert line - 1e-6 <= small.optimum(**{side: {metric: total}}) <= line + found.gap + 1e-6
    for row in found.rows:
        assert mc.evaluate(row.policy, small.compiled()) @ small.weights == pytest.approx(row.value)
    prices = [row.price for row in found.rows[1:]]
    assert len(found.rows) == 3
    assert 0 < prices[0] < prices[1]
