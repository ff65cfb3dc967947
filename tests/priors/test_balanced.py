import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import mcbrl_ppl as mc
from tests.priors_for_tests import bandit, bandit_world

WORLD = bandit_world(0.5)
SITES = {
    "uniform": dist.Uniform(np.array([-1.0, 2.0]), 5),
    "normal": dist.Normal(1, 3),
    "log-normal": dist.LogNormal(0.5, 2),
    "gamma": dist.Gamma(0.3, 4),
    "beta": dist.Beta(0.2, 3),
    "dirichlet": dist.Dirichlet(np.array([[0.1, 0.1, 2.0], [4, 1, 0.5]])),
    "sparse dirichlet": dist.Dirichlet(np.full(3, 0.02)),
    "coins": dist.Bernoulli(0.2).expand([2]).to_event(1),
    "logits": dist.Bernoulli(logits=0.7),
    "categorical": dist.Categorical(np.array([0.2, 0, 0.1, 0.7])),
    "whole": dist.DiscreteUniform(-1, 3),
    "poisson": dist.Poisson(3.0),
    "truncated": dist.TruncatedNormal(0, 1, low=0.5),
    "chi-squared": dist.Chi2(3),
    "correlated": dist.MultivariateNormal(np.zeros(2), np.array([[1, 0.8], [0.8, 1]])),
}


def columns(draws):
    flat = np.concatenate([v.reshape(len(v), -1) for v in draws.values()], axis=1).astype(float)
    ranks = np.arctan(np.nan_to_num(flat, nan=-9))
    return [*flat.T, *(ranks[:, 1:] * ranks[:, :-1]).T]  # products show how neighbours go together


def assert_has_the_prior(model, count=1024):
    balanced = mc.compile_prior(model, count, sampling="balanced").draws
    usual = mc.compile_prior(model, 4 * count, seed=1).draws
    assert {k: v.dtype for k, v in balanced.items()} == {k: v.dtype for k, v in usual.items()}
    for mine, theirs in zip(columns(balanced), columns(usual), strict=True):
        assert stats.ks_2samp(*map(np.nan_to_num, (mine, theirs)), method="asymp").pvalue > 1e-4
    return balanced, usual


@pytest.mark.parametrize("first", [0, 5, 10])
def test_every_site_keeps_its_distribution_and_is_spread_evenly(first):
    names = list(SITES)[first : first + 5]

    def model():
        for name in names:
            numpyro.sample(name, SITES[name])
        return WORLD

    balanced, usual = assert_has_the_prior(model)
    for name in set(names) - {"sparse dirichlet"}:  # one number is all, which medians miss
        mine, theirs = (
            draws[name].reshape(len(draws[name]), -1)[:, 0] for draws in (balanced, usual)
        )
        below = mine < np.mean(theirs)
        # Each run of 64 Sobol points is balanced too. Independent draws would give a ratio of 1.
        assert 64 * below.reshape(-1, 64).mean(axis=1).var() < 0.5 * below.var(), name


def test_a_site_may_depend_on_another_or_be_reparameterised():
    @numpyro.handlers.reparam(config={"centred": LocScaleReparam(0)})
    def model():
        mean = numpyro.sample("mean", dist.Beta(2, 2))
        with numpyro.plate("arms", 2):
            numpyro.sample("p", dist.Beta(5 * mean, 5 * (1 - mean)))
        numpyro.sample("centred", dist.Normal(mean, 0.1))
        numpyro.sample("several", dist.Normal(0, 1), sample_shape=(3,))
        numpyro.sample("too many", dist.Uniform(0, 1).expand([40]))
        return WORLD

    assert_has_the_prior(model)


@pytest.mark.slow
def test_sites_in_a_scan_stay_independent_and_those_with_one_key_stay_tied():
    def model():
        scan(lambda x, _: (x, numpyro.sample("walk", dist.Normal(0, 1))), 0.0, jnp.arange(3))
        key = numpyro.prng_key()
        for name in "ab":
            numpyro.sample(name, dist.Uniform(0, 1), rng_key=key)
        return WORLD

    balanced, _ = assert_has_the_prior(model, 512)
    assert balanced["a"].tolist() == balanced["b"].tolist()


def test_a_users_own_class_samples_in_its_own_way():
    class Low(dist.Uniform):
        def sample(self, key, sample_shape=()):
            return jax.random.uniform(key, sample_shape) / 2

    problem = mc.compile_prior(
        lambda: bandit_world(numpyro.sample("p", Low(0, 1))), 64, sampling="balanced"
    )
    assert problem.draws["p"].max() < 0.5


def test_a_users_transform_sees_one_draw_at_a_time():
    class Share(dist.transforms.Transform):
        domain = dist.constraints.independent(dist.constraints.positive, 1)
        codomain = dist.constraints.simplex

        def __call__(self, x):
            return x / x.sum()

        def tree_flatten(self):
            return (), ((), {})

    def model():
        amounts = dist.Exponential(jnp.ones(2)).to_event(1)
        return bandit_world(numpyro.sample("x", dist.TransformedDistribution(amounts, Share()))[0])

    shares = mc.compile_prior(model, 256, sampling="balanced").draws["x"][:, 0]
    assert stats.kstest(shares, "uniform").pvalue > 1e-3


def test_python_branches_are_balanced_too():
    def model():
        if numpyro.sample("is_low", dist.Bernoulli(0.25)):
            return bandit_world(numpyro.sample("low", dist.Uniform(0, 0.2)))
        return bandit_world(numpyro.sample("high", dist.Uniform(0.2, 1)))

    draws = mc.compile_prior(model, 64, sampling="balanced").draws
    assert draws["is_low"].sum() == 16
    assert (np.nanmean(draws["low"]), np.nanmean(draws["high"])) == pytest.approx((0.1, 0.6), 0.03)


def test_fresh_worlds_are_independent_again_and_a_plan_is_saved_as_balanced(tmp_path):
    plan = mc.plan(bandit, 50, sampling="balanced", max_iterations=2)
    assert plan.problem.fresh(5).origin == "prior"
    mc.save_plan(plan, tmp_path / "plan.mcbrl")
    loaded = mc.load_plan(tmp_path / "plan.mcbrl")
    assert (loaded.problem.origin, loaded.certificate) == ("balanced", plan.certificate)
    assert "50 balanced draws of the prior" in repr(loaded)


@pytest.mark.parametrize(
    ("call", "told"),
    [
        (lambda **k: mc.compile_prior(mc.condition_on(bandit, [[("new", "won")]]), 4, **k), "data"),
        (lambda **k: mc.compile_prior(bandit, samples={"p": np.ones(3)}, **k), "Choose one"),
        (lambda **k: mc.plan(WORLD, **k), "needs a model"),
    ],
)
def test_what_cannot_be_balanced_is_refused(call, told):
    with pytest.raises(mc.MCBRLError, match=told):
        call(sampling="balanced")
