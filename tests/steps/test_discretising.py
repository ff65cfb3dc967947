"""`binned` and `rounded`, against SciPy."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mcbrl_ppl as mc


def moved(distribution, shift, scale):
    return dist.TransformedDistribution(distribution, dist.transforms.AffineTransform(shift, scale))


PAIRS = [
    (lambda: dist.Normal(2.2, 1.5), stats.norm(2.2, 1.5)),
    (lambda: dist.Gamma(4, 1.5), stats.gamma(4, scale=1 / 1.5)),
    (lambda: dist.LogNormal(1, 0.3), stats.lognorm(0.3, scale=np.e)),
    (lambda: dist.Uniform(1, 4), stats.uniform(1, 3)),
    (lambda: dist.Exponential(0.5), stats.expon(scale=2)),
    (lambda: dist.Beta(2, 3), stats.beta(2, 3)),
    (lambda: dist.Weibull(3, 2), stats.weibull_min(2, scale=3)),
    (lambda: moved(dist.Exponential(1), 2, 1), stats.expon(2)),
    (lambda: moved(dist.Exponential(1), 4, -1), stats.weibull_max(1, 4)),
    (lambda: moved(dist.LogNormal(0, 1), 2, 1), stats.lognorm(1, 2)),
    (lambda: dist.Poisson(2.5), stats.poisson(2.5)),
    (lambda: dist.Geometric(0.3), stats.geom(0.3, loc=-1)),
    (lambda: dist.Binomial(9, 0.4), stats.binom(9, 0.4)),
    (lambda: dist.NegativeBinomial2(3.0, 2.0), stats.nbinom(2, 0.4)),
    (lambda: dist.DiscreteUniform(2, 5), stats.randint(2, 6)),
]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
@pytest.mark.parametrize("values", [range(7), [-2, 0.5, 1, 3, 20]])
def test_each_value_gets_the_mass_nearest_to_it(ours, theirs, values):
    middles = (np.array(values)[1:] + np.array(values)[:-1]) / 2
    with jax.enable_x64():
        found = np.asarray(mc.binned(ours(), values).probs)
    assert found == pytest.approx(np.diff([0, *theirs.cdf(middles), 1]), abs=1e-9)


@given(st.floats(-20, 20), st.lists(st.integers(-10, 10), min_size=1, max_size=6, unique=True))
def test_rounding_keeps_the_mean(x, values):
    site = mc.rounded(x, values)
    chances = np.asarray(site.probs)
    assert chances @ site.values == pytest.approx(np.clip(x, min(values), max(values)), abs=1e-9)
    assert chances.sum() == pytest.approx(1)
    assert np.ptp(np.flatnonzero(chances)) <= 1


def test_as_a_prior_it_is_drawn_and_listed():
    def model():
        chance = numpyro.sample("chance", mc.binned(dist.Beta(2, 1), [0.1, 0.5, 0.9]))
        return mc.MDP([[[1 - chance, chance]]] * 2, [[0], [1]], 0.5)

    exact = mc.compile_prior(model, sampling="exact")
    assert exact.draws["chance"].tolist() == [0.1, 0.5, 0.9]
    assert exact.weights == pytest.approx([0.09, 0.4, 0.51])
    share = (mc.compile_prior(model, 2000).draws["chance"] == 0.5).mean()
    assert abs(share - 0.4) < 4 * np.sqrt(0.24 / 2000)


@pytest.mark.parametrize("values", [[], [1, 1], ["a"], [np.nan], range(10**9)])
def test_bad_grids(values):
    with pytest.raises(mc.MCBRLError, match="values"):
        mc.rounded(0, values)
