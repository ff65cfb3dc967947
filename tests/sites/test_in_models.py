"""Distributions that NumPyro describes wrongly, in steps, likelihoods and posteriors."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from numpyro.distributions import transforms as tf
from scipy import stats

import mcbrl_ppl as mc
from mcbrl_ppl._inference.posterior.plain_particles import PlainParticles
from mcbrl_ppl._model.sites.densities import log_probs
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.steps.reachable import ListingConfig
from tests.sites.examples import Shifted, Tempered, Widened, mixed, moved

WORLD = mc.MDP([[[1]]], [[0]], 0.5)
HALVES = np.array([0.5, 0.5])


def either(one, other):
    return dist.MixtureGeneral(dist.Categorical(HALVES), [one, other])


def with_data(likelihood, datum):
    def model():
        k = sample("k", dist.Bernoulli(0.5))
        sample("y", likelihood(k), obs=datum)
        return WORLD

    return model


def chance_of_one(model):
    problem = mc.compile_prior(model, sampling="exact")
    return problem.weights @ problem.draws["k"]


@pytest.mark.parametrize(
    ("likelihood", "datum", "odds"),
    [
        (lambda k: either(dist.Uniform(0, 3 + 6 * k), dist.Uniform(0, 10)), 5.0, 1 + 10 / 9),
        (lambda k: dist.ZeroInflatedDistribution(dist.DiscreteUniform(1, 3), gate=0.2 + k / 2),
         0, 3.5),
        (lambda k: mixed(dist.Delta(0.0), dist.Normal(0, 1 + k), weights=[1, 1]), 0.0, 1),
        (lambda k: dist.Geometric(0.5 + k / 2), 0, 2),
        (lambda k: dist.Categorical(logits=jnp.log(jnp.array([1.0, 1 - k]))),
         0, 2),
        (lambda k: dist.LeftCensoredDistribution(dist.Uniform(0, 10 - 7 * k), True), 5.0, 2),
        (lambda k: dist.RightCensoredDistribution(dist.Exponential(1 + k / 50), True),
         50.0, 1 / np.e),
        (lambda k: dist.IntervalCensoredDistribution(dist.Uniform(0, 10 - 7 * k), False, False),
         np.array([2.0, 4.0]), 5 / 3),
        (lambda k: Tempered(2.0 * k, 1.0), 0.0, 1 / np.e),
    ],
)  # fmt: skip
def test_likelihoods(likelihood, datum, odds):
    assert chance_of_one(with_data(likelihood, datum)) == pytest.approx(odds / (1 + odds))


def test_a_factor_of_a_mixture():
    def model():
        k = sample("k", dist.Bernoulli(0.5))
        factor("y", either(dist.Uniform(0, 3 + 6 * k), dist.Uniform(0, 10)).log_prob(5.0))
        return WORLD

    assert chance_of_one(model) == pytest.approx(19 / 28)


@pytest.mark.parametrize(
    ("likelihood", "told"),
    [
        (lambda k: Widened(k, 1.0), "'y'.*Define log_prob in Widened"),
        (lambda k: mixed(dist.Delta(1.0 * k), dist.Normal()), "'y'.*plain numbers"),
    ],
)
def test_likelihoods_that_are_refused(likelihood, told):
    with pytest.raises(mc.MCBRLError, match=told):
        chance_of_one(with_data(likelihood, 1.0))


@pytest.mark.slow
def test_posterior_of_unusual_priors():
    """The data double the odds of each event."""

    def model():
        events = [
            sample("gap", either(dist.Uniform(0, 1), dist.Uniform(2, 3))) > 1.5,
            sample("count", either(dist.DiscreteUniform(0, 1), dist.DiscreteUniform(7, 8))) > 5,
            sample("spike", mixed(dist.Delta(0.0), dist.Normal(), weights=[1, 1])) == 0,
            sample("own", Shifted(0.5)) == 3,
        ]
        factor("data", jnp.array(events).sum() * np.log(2))
        return WORLD

    draws = mc.compile_prior(model, 1000).draws
    events = [draws["gap"] > 1.5, draws["count"] > 5, draws["spike"] == 0, draws["own"] == 3]
    assert (np.abs(np.mean(events, axis=1) - 2 / 3) < 4 * np.sqrt(2 / 9 / 500)).all()


@pytest.mark.parametrize("is_traced", [False, True])
def test_a_step_with_a_mixture_whose_ends_move(is_traced, configure):
    if is_traced:
        configure(ListingConfig, fewest_traced_paths=0)

    def step(state, action):
        parts = dist.DiscreteUniform(0, 1), dist.DiscreteUniform(4, 4 + 2 * action)
        return mc.Step({"demand": sample("demand", either(*parts))})

    world = mc.Dynamics(step, {"demand": range(9)}, range(3), discount=0.5)
    assert world.transition[0] @ [0, 1, 4, 5, 6, 7, 8] == pytest.approx([2.25, 2.75, 3.25])


@pytest.mark.parametrize(
    "invalid",
    [
        lambda: dist.Normal(np.nan, 1, validate_args=False),
        lambda: dist.Uniform(2, 1),
        lambda: mixed(dist.Normal(), dist.Poisson(-1.0, validate_args=False)),
        lambda: moved(dist.Normal(), tf.PowerTransform(2.0)),
    ],
)
def test_a_nan_never_becomes_mass(invalid):
    def noise():
        return sample("x", mc.binned(invalid(), range(3)))

    def prior():
        noise()
        return WORLD

    with pytest.raises(mc.MCBRLError, match="'x' is invalid"):
        mc.compile_prior(prior, 5)
    with pytest.raises(mc.MCBRLError, match="'x' is invalid"):
        mc.compile_worlds([mc.Dynamics(lambda *_: mc.Step(reward=noise()), {}, [0], discount=0.5)])


def test_far_tails_against_scipy():
    """NumPyro's `sample` fails this far out, and needs another package for a truncated t."""
    edges, t = np.array([0.01, 0.06]), stats.t(3, -9)
    normal = stats.truncnorm(60, np.inf, -60)
    with model_settings():
        for ours, below, density in [
            (dist.TruncatedNormal(-60.0, low=0.0), normal.cdf(edges), normal.pdf(edges)),
            (dist.TruncatedDistribution(dist.StudentT(3.0, -9.0), low=0.0),
             1 - t.sf(edges) / t.sf(0), t.pdf(edges) / t.sf(0)),
        ]:  # fmt: skip
            probs = np.asarray(mc.binned(ours, [0, 0.02, 0.1]).probs)
            assert probs == pytest.approx(np.diff([0, *below, 1]))
            assert np.exp(log_probs(ours, edges)) == pytest.approx(density)


def test_a_site_with_a_density_in_one_branch_only_has_a_value_in_both():
    def model():
        has_spike = sample("has_spike", dist.Bernoulli(0.5))
        sample("y", mixed(dist.Delta(0.0), dist.Normal()) if has_spike else dist.Normal())
        return WORLD

    with model_settings():
        draws = PlainParticles(model, {}).from_prior(10, np.random.default_rng(0)).draws()
    assert set(draws["has_spike"]) == {0, 1}
    assert np.isfinite(draws["y"]).all()
