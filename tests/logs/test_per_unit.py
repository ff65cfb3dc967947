"""Units with sites of their own, against quadrature."""

import csv
import io

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._inference.units.shared_sites import UnitsConfig
from mcbrl_ppl._support.config import configured

FAILURES, TRIALS, STRENGTH = np.array([0, 1, 1, 2, 7, 3, 0, 2]), 8, 6
QUICK = {"max_iterations": 3, "effort": 0.01}


def press(risk):
    rows = [[1 - risk, risk], [1, 0]]
    labels = {"states": ["fine", "jammed"], "actions": ["fast", "slow"]}
    return mc.MDP([rows, rows], [[[2, -3], [0.5, 0.5]]], 0.8, **labels)


def fleet():
    usual = numpyro.sample("usual", dist.Uniform(0.05, 0.95))
    return press(numpyro.sample("risk", dist.Beta(STRENGTH * usual, STRENGTH * (1 - usual))))


def records(failures, trials=TRIALS):
    rows = [
        (f"={unit}", "fast", "jammed" if trial >= TRIALS - count else "fine")
        for unit, count in enumerate(failures)
        for trial in range(trials)
    ]
    return mc.read_log(
        dict(zip(["unit", "action", "observation"], zip(*rows, strict=True), strict=True))
    )


def exact(failures):
    """The posterior mean and deviation of `usual`, and each unit's mean risk."""
    usual = np.linspace(0.05, 0.95, 901)
    shape = STRENGTH * usual, STRENGTH * (1 - usual)
    weights = stats.betabinom.pmf(failures[:, None], TRIALS, *shape).prod(axis=0)
    mean = np.average(usual, weights=weights)
    deviation = np.average((usual - mean) ** 2, weights=weights) ** 0.5
    return mean, deviation, (STRENGTH * mean + failures) / (STRENGTH + TRIALS)


@pytest.fixture(scope="module")
def plan():
    with configured(UnitsConfig(proposals=32, points=16, most_points=32, most_shift=1, block=1024)):
        return mc.plan(
            fleet, log=records(FAILURES), unit="=4", per_unit=["risk"], num_fresh=1000, **QUICK
        )


def test_the_shared_site_and_each_unit_match_quadrature(plan, tmp_path):
    mean, deviation, risks = exact(FAILURES)
    error = deviation / np.sqrt(31)  # of independent draws for the groups
    own = record_of(plan.problem)
    assert own.units.weights @ own.draws["usual"] == pytest.approx(mean, abs=error)
    assert own.units.weights @ own.draws["risk"] == pytest.approx(mean, abs=error)
    for worlds in (own, own.source.draw(1000, "certify", 1)):
        assert worlds.weights @ worlds.draws["risk"] == pytest.approx(risks[4], abs=2 * error)
    plan.save(tmp_path / "plan.mcbrl")
    advice = mc.load_plan(tmp_path / "plan.mcbrl").advise(records(FAILURES))
    assert advice.to_frame()["risk mean"].tolist() == pytest.approx(risks, abs=2 * error)
    assert advice.units["=4"].weights == pytest.approx(own.weights)
    rows = list(csv.DictReader(io.StringIO(advice.to_csv())))
    assert [(row["unit"], row["action"]) for row in rows[::4]] == [(" =0", "fast"), (" =4", "slow")]


def finite_fleet():
    is_harsh = numpyro.sample("is_harsh", dist.Bernoulli(0.5))
    is_weak = numpyro.sample("is_weak", dist.Bernoulli(0.2 + 0.5 * is_harsh))
    return press(0.1 + 0.5 * is_weak)


def test_a_finite_prior_is_exact_also_after_more_records():
    early = records(FAILURES, trials=5)
    plan = mc.plan(finite_fleet, log=early, per_unit=["is_weak"], sampling="exact", **QUICK)
    prior = np.array([[0.8, 0.2], [0.3, 0.7]])  # [is harsh, is weak]
    joint = prior * stats.binom.pmf(FAILURES[:, None, None], TRIALS, [0.1, 0.6])  # [unit, …]
    harsh = joint.sum(axis=2).prod(axis=0)
    weak = (joint[..., 1] / joint.sum(axis=2)) @ harsh / harsh.sum()
    assert plan.advise(records(FAILURES)).to_frame()["is_weak mean"].tolist() == pytest.approx(weak)


def test_units_that_clearly_differ_get_a_warning_unless_each_has_its_world():
    worlds, log = {"good": press(0.1), "bad": press(0.9)}, records(np.array([0, 8, 1, 7]))
    with pytest.warns(mc.MCBRLWarning) as caught:
        mc.plan(worlds, log=log, **QUICK)
    assert any("4 units clearly do not share one world" in str(own.message) for own in caught)
    plan = mc.plan(worlds, policy="belief", per_unit=["world"], **QUICK)
    assert plan.advise(log).to_frame()["action"].tolist() == ["fast", "slow"] * 2
    many = plan.advise(records(np.arange(40) % 9)).to_frame()["action"].tolist()
    assert many[:9] == plan.advise(records(np.arange(9))).to_frame()["action"].tolist()
    assert not mc.plan(worlds, **QUICK).advise(records(np.array([0, 1, 2, 1]))).notes


@pytest.mark.parametrize(
    ("sites", "message"),
    [(["rsk"], "Did you mean 'risk'"), (["usual"], "Add it to per_unit"), (3, "list of the names")],
)
def test_sites_that_cannot_be_per_unit_are_refused(sites, message):
    with pytest.raises(mc.MCBRLError, match=message):
        mc.plan(fleet, 16, per_unit=sites)
