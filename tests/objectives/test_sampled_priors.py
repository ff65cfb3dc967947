"""The certificates on sampled priors, where the truth is known."""

from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mcbrl_ppl as mc
from mcbrl_ppl._bounds import assumptions
from mcbrl_ppl._bounds.objectives import fresh
from mcbrl_ppl._bounds.objectives.sources import PricedSource
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._policies.objectives.columns import Column
from mcbrl_ppl._policies.objectives.goal import Goal, Limit

GRID = (np.arange(50) + 0.5) / 50
QUICK = {"max_iterations": 3, "num_fresh": 1000, "threads": 1}


def arms(rate):
    rows = np.array([[0.6, 0.4], [1, 0]]) + rate * np.array([[0, 0], [-1, 1]])
    metrics = {"doses": [[0, 1], [0, 1]]}
    return mc.MDP(rows * np.ones((2, 1, 1)), [[[0, 1]]], 1, horizon=3, metrics=metrics)


def prior():
    return arms(numpyro.sample("rate", dist.Uniform(0, 1)))


@pytest.fixture(scope="module")
def problem():
    return mc.compile_prior(prior, 60)


@pytest.fixture(scope="module")
def whole():
    """The same prior on a fine grid, where every figure is certain."""
    return mc.compile_worlds({rate: arms(rate) for rate in GRID})


@pytest.mark.parametrize("of", ["value", "regret"])
def test_cvar_is_certified_for_the_whole_prior(problem, whole, of):
    plan = mc.plan(problem, objective=mc.CVaR(0.8, of), **QUICK)
    best = mc.plan(whole, objective=mc.CVaR(0.8, of), max_iterations=4).certificate
    scores = plan.evaluate(whole) - 3 * np.maximum(GRID, 0.4) * (of == "regret")
    own, true = plan.certificate, np.sort(scores)[:40].mean()
    assert own.value_lower < true < own.value_upper < own.value_lower + 0.3
    assert best.sample_value + best.lottery_gain - true <= own.regret < 0.6


def test_a_limit_is_shown_to_hold_for_the_whole_prior(problem, whole):
    plan = mc.plan(problem, at_most={"doses": 2}, **QUICK)
    best = mc.plan(whole, at_most={"doses": 2}, max_iterations=4).certificate
    (true,) = mc.frontier(whole, "doses", policies={"plan": plan.graph}).rows
    own = plan.certificate
    assert own.limits[0].holds
    assert true.metric <= own.limits[0].bound <= 2
    assert own.value_lower < true.value < own.value_upper
    assert best.sample_value + best.lottery_gain - true.value <= own.regret < 0.5


def test_test_worlds_judge_the_limit_and_the_objective(problem):
    test = [arms(rate) for rate in (0.1, 0.5, 0.7, 0.9)]
    goal = {"objective": mc.CVaR(0.75), "at_most": {"doses": 2}}
    plan = mc.plan(problem, test=test, max_iterations=3, **goal)
    best = mc.plan(dict(enumerate(test)), max_iterations=6, **goal).certificate
    own, values = plan.certificate, plan.evaluate(mc.compile_worlds(test))
    assert own.scope == "held-out draws"
    assert "holds on the held-out draws" in repr(plan)
    assert own.fresh_value == pytest.approx(np.sort(values)[:3].mean())
    assert best.sample_value + best.lottery_gain <= own.fresh_value + own.regret + 1e-9


def test_each_inequality_fails_no_more_often_than_it_may():
    """Scores are uniform on [0, 1], so the CVaR at 0.2 is 0.1 and the quantile is 0.2."""
    rng, failure, tries = np.random.default_rng(0), 0.2, 60
    misses, ends = np.zeros(3), np.zeros(3)
    for _ in range(tries):
        new, own = (Column(None, None, rng.random(300), None, 0.0, None, 0.0) for _ in "ab")
        found = [
            fresh.cvar_below(new, own, 0.2, 0.0, failure),
            fresh.cvar_above(new, 0.2, 1.0, failure),
            fresh.quantile_above(new, 0.2, failure),
        ]
        misses += [found[0] > 0.1, found[1] < 0.1, found[2] < 0.2]
        ends += np.divide(found, tries)
    assert (misses / tries <= failure + 3 * np.sqrt(failure * (1 - failure) / tries)).all()
    assert ends == pytest.approx([0.1, 0.1, 0.2], abs=0.06)


def test_a_metric_that_depends_on_a_draw_gets_an_estimate_and_says_so():
    def model():
        cost = numpyro.sample("cost", dist.Exponential(1.0))
        return mc.MDP(
            [[[1], [1]]], [[0, 1]], 1, horizon=3, metrics={"cost": cost * np.array([[0, 1]])}
        )

    with pytest.warns(mc.MCBRLWarning, match="an estimate, which is not a bound"):
        own = mc.plan(model, 30, at_most={"cost": 2.5}, **QUICK).certificate
    assert own.regret is None
    assert "depends on a draw" in own.reason
    assert own.limits[0].bound is None
    assert not own.limits[0].holds


def test_priced_worlds_keep_within_the_range_that_their_certificate_assumes(problem):
    world = mc.MDP(
        [[[1], [1]]],
        [[1, 2]],
        0.5,
        horizon=2,
        final_reward=[40],
        metrics={"c": [[1, 3]]},
        undiscounted=["c"],
    )
    own = replace(record_of(mc.compile_worlds([world])), source=record_of(problem).source)
    priced = PricedSource(own, Goal(limits=(Limit("c", 4, 1),)), np.array([2.0])).planned()
    low, high = assumptions.value_limits(priced)
    values = [mc.evaluate(own, MOMDP(priced))[0] for own in (lambda now: 0, lambda now: 1)]
    assert values == pytest.approx([1.5 + 10 - 4, 3 + 10 - 12])
    assert -np.inf < low <= min(values) <= max(values) <= high < np.inf


def test_the_worst_case_of_a_sample_is_refused(problem):
    with pytest.raises(mc.MCBRLError, match=r'sampling="exact".*CVaR'):
        mc.plan(problem, objective=mc.WorstCase())
