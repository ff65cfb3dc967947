"""The value of information under sampled priors, for one bet whose values have closed forms."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import mcbrl_ppl as mc
from mcbrl_ppl._analysis.information.parts import InformationConfig
from mcbrl_ppl._analysis.information.replicates import InformedReplicates
from mcbrl_ppl._analysis.information.signals import Sites
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._inference.config import InferenceConfig
from mcbrl_ppl._inference.studies import Study
from mcbrl_ppl._support.config import configured
from tests.oracles import assert_within_errors


def model():
    """A bet that wins with probability p[0], or else one that wins half the time."""
    p = numpyro.sample("p", dist.Uniform(0, 1).expand([2]))
    numpyro.sample("below", dist.Uniform(0, p[0]))
    numpyro.deterministic("is_good", p[0] > 0.5)
    win = np.array([0.5, 0]) + np.array([0, 1]) * p[0]
    rows = np.array([1, 0]) + win[:, None] * np.array([-1, 1])
    return mc.MDP(rows * np.ones((2, 1, 1)), [[[0, 1]]], 1, horizon=1)


# `below` has the density −ln b, and given it p[0] has the mean (1 − b) / −ln b.
BELOW = integrate.quad(lambda b: max(1 - b + np.log(b) / 2, 0), 0, 1, points=[0.2])[0]


def two_tries(draws):
    return numpyro.sample("wins", dist.Binomial(2, draws["p"][0]))


@pytest.fixture(scope="module")
def plan():
    with configured(InferenceConfig(plain_calls=4)):
        return mc.plan(model, 128, max_iterations=3)


@pytest.fixture(autouse=True)
def few_bins(configure):
    configure(InformationConfig, most_bins=4)


def test_intervals_cover_the_exact_values(plan):
    table = plan.value_of_information()
    assert table.scope == "the prior"
    assert set(table.rows) == {"p", "below", "all together"}
    for name, exact in {"p": 1 / 8, "below": BELOW, "all together": 1 / 8}.items():
        assert 0 < table[name].lower <= exact <= table[name].upper
    assert "'below' counts all of 'p'" in table.notes[0]
    survey = plan.value_of_information(study=two_tries)
    assert 0 < survey.lower <= 1 / 12 <= survey.upper


def test_an_entry_that_changes_nothing_is_worth_less_than_the_one_beside_it(plan):
    idle = plan.value_of_information("p[1]", effort=1.5)
    assert idle.lower == 0
    assert idle.upper < 1 / 8


@pytest.mark.parametrize(
    ("signal", "shared", "loss"),
    [
        (Sites("", ("p[1]",)), {"p": ((1,),)}, 1 / 8),
        (Sites("", ("is_good",)), {}, 0),
        (Sites("", ("below",)), {"below": None}, 0),  # too little is shared, so one world is kept
        (Study(two_tries), {}, 1 / 8 - 1 / 12),
    ],
)
def test_replicates_have_the_priors_law_and_do_not_overstate_the_loss(plan, signal, shared, loss):
    source = InformedReplicates(record_of(plan.problem).source, signal, shared)
    means, losses = [], []
    for sample in source.replicates(32, 16, 0):
        p = sample.tables.mean_reward.values()[1]
        means.append([p @ sample.weights, p**2 @ sample.weights])
        losses.append(np.maximum(p, 0.5) @ sample.weights - max(means[-1][0], 0.5))
    assert_within_errors(means, [1 / 2, 1 / 3])
    assert 0.7 * loss - 1e-9 < np.mean(losses) < loss + 4 * stats.sem(losses) + 1e-9


@pytest.mark.parametrize("is_traceable", [True, False])
def test_a_studys_probabilities(is_traceable):
    def study(draws):
        is_high = draws["p"] > 0.5 if is_traceable else bool(draws["p"] > 0.5)
        if numpyro.sample("works", dist.Bernoulli(draws["p"])):
            return {"wins": numpyro.sample("wins", dist.Binomial(2, draws["p"])) > 0}
        return "failed", is_high

    p, own = np.linspace(0, 1, 9), Study(study)
    expected = [p * (1 - p) ** 2, p - p * (1 - p) ** 2, (1 - p) * (p > 0.5), (1 - p) * (p <= 0.5)]
    found = sorted(own.likelihoods({"p": p}, 9).values(), key=sum)
    np.testing.assert_allclose(found, sorted(expected, key=sum), atol=1e-12)
    assert (own.world_cost == 0) == is_traceable


def test_a_study_that_returns_a_draw_has_endless_results():
    with pytest.raises(mc.MCBRLError, match="more than 256 results"):
        Study(lambda draws: draws["p"]).likelihoods({"p": np.linspace(0, 1, 300)}, 300)


def test_a_loaded_plan_is_valued_on_its_own_worlds(plan, tmp_path):
    plan.save(tmp_path / "plan.mcbrl")
    loaded, p = mc.load_plan(tmp_path / "plan.mcbrl"), plan.problem.draws["p"][:, 0]
    table, exact = loaded.value_of_information(), np.maximum(p, 0.5).mean() - max(p.mean(), 0.5)
    assert table.scope == "the plan's own 128 draws of the prior"
    assert "loaded" in table.notes[0]
    for name in ("is_good", "all together"):
        assert table.rows[name] == pytest.approx([exact] * 3, abs=1e-3)
    assert 0 < table["below"].lower < exact <= table["below"].upper
    assert loaded.value_of_information("p[1]").lower == 0


def test_a_continuous_site_is_shifted_by_its_mean(plan):
    result = plan.sensitivity("p[0]")
    assert [change.at for change in result.changes] == pytest.approx([0.5])
    for row in result.rows:
        assert row.best_lower - 1e-9 <= max(row.at, 0.5) <= row.best_upper + 1e-9
    with pytest.raises(mc.MCBRLError, match=r"several numbers. Name one: 'p\[0\]'"):
        plan.sensitivity("p")
