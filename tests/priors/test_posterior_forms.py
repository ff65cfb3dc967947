"""Small models of many forms, each against quadrature or enumeration written with SciPy.

Each case gives a function that returns a number x, and the posterior's weights on a grid of x.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import factor, handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats

import mcbrl_ppl as mc

CASES = {}
DRAWS = 1000
WORLD = mc.MDP([[[1]]], [[0]], 0.5)


def grid(low, high, count=2000):
    return low + (np.arange(count) + 0.5) / count * (high - low)


def case(points, weights):
    def register(function):
        CASES[function.__name__] = function, *map(np.ravel, np.broadcast_arrays(points, weights))
        return function

    return register


UNIT, LINE, COUNTS = grid(0, 1), grid(-12, 12), np.arange(60)
U, V = np.meshgrid(grid(0, 1, 600), grid(0, 1, 601), indexing="ij")


@case(UNIT, (UNIT > 0.8) / UNIT**3)
def data_that_rule_worlds_out():
    x = sample("p", dist.Uniform(0.1, 1))
    sample("seen", dist.Uniform(0, x), obs=jnp.array([0.8, 0.5, 0.3]))
    return x


@case(UNIT, (UNIT > 0.7) / UNIT)
def a_factor_of_a_bounded_density():
    x = sample("p", dist.Uniform(0.1, 1))
    factor("seen", dist.Uniform(0, x).log_prob(0.7))
    return x


@case(UNIT, 0.5 * (UNIT > 0.6) / UNIT + 0.25)
def a_mixture_with_a_bounded_part():
    x = sample("p", dist.Uniform(0, 1))
    parts = [dist.Uniform(0, x), dist.Uniform(0, 2)]
    either = dist.MixtureGeneral(
        dist.Categorical(jnp.array([0.5, 0.5])), parts, support=dist.constraints.real
    )
    sample("seen", either, obs=0.6)
    return x


@case(50 + LINE, stats.norm.pdf(LINE, 0, 5) * stats.poisson.pmf(94, 3 * (30 + LINE)))
def a_prior_far_from_zero():
    x = sample("demand", dist.Normal(50, 5))
    sample("unserved", dist.Poisson(x - 20), obs=np.array([31, 28, 35]))
    return x


@case(LINE, stats.norm.pdf(LINE, 1) * np.exp(-LINE) * np.maximum(LINE, 0))
def a_rate_that_the_prior_can_make_negative():
    x = sample("rate", dist.Normal(1, 1))
    sample("count", dist.Poisson(x), obs=1)
    return x


@case(9 + LINE / 1000, stats.norm.pdf(LINE))
def sharp_data_far_in_the_tail():
    x = sample("level", dist.Normal(0, 1))
    sample("seen", dist.Normal(x, 0.001), obs=9.000009)
    return x


@case(LINE / 3, stats.norm.pdf(LINE / 3, 0.2) * stats.norm.pdf(4, (LINE / 3) ** 2, 0.3))
def two_modes_of_unequal_mass():
    x = sample("root", dist.Normal(0.2, 1))
    sample("square", dist.Normal(x**2, 0.3), obs=4.0)
    return x


@case(LINE, stats.cauchy.pdf(LINE) * stats.norm.pdf(3, LINE))
def a_prior_with_heavy_tails():
    x = sample("level", dist.Cauchy(0, 1))
    sample("seen", dist.Normal(x, 1), obs=3.0)
    return x


@case(LINE, stats.norm.pdf(LINE, 1, np.sqrt(0.5)))
def a_narrow_ridge():
    x, other = sample("one", dist.Normal()), sample("other", dist.Normal())
    sample("sum", dist.Normal(x + other, 0.002), obs=2.0)
    return x


@case(np.arange(3, 6), stats.binom.pmf(5, 10, np.arange(3, 6) / 10))
def whole_numbers_from_above_zero():
    x = sample("tenths", dist.DiscreteUniform(3, 5))
    sample("wins", dist.Binomial(10, x / 10), obs=5)
    return x


@case(np.arange(-4, 0), stats.norm.pdf(0, np.arange(-4, 0), 2))
def negative_whole_numbers():
    x = sample("shift", dist.DiscreteUniform(-4, -1))
    sample("seen", dist.Normal(x, 2), obs=0.0)
    return x


@case(COUNTS, stats.poisson.pmf(COUNTS, 6) * stats.binom.pmf(20, COUNTS, 0.8))
def a_count_without_limit():
    x = sample("herd", dist.Poisson(6))
    sample("counted", dist.Binomial(x, 0.8), obs=20)
    return x


@case(COUNTS[:13], stats.binom.pmf(COUNTS[:13], 12, 0.3) * stats.norm.pdf(9, COUNTS[:13]))
def many_coins_as_one_event():
    x = sample("coins", dist.Bernoulli(0.3).expand([3, 4]).to_event(2)).sum()
    sample("seen", dist.Normal(x, 1), obs=9.0)
    return x


@case(COUNTS[:7], stats.binom.pmf(COUNTS[:7], 6, 0.2) * stats.norm.pdf(4, COUNTS[:7]))
def counts_with_a_fixed_sum():
    x = sample("shares", dist.Multinomial(6, jnp.array([0.2, 0.3, 0.5])))[0]
    sample("seen", dist.Normal(x, 1), obs=4.0)
    return x


@case(np.arange(2), [0.9 * special.beta(9, 3), 0.1 * special.beta(16, 4) / special.beta(8, 2)])
def a_switch_between_two_priors():
    x = sample("expert", dist.Bernoulli(0.1), infer={"enumerate": "parallel"})
    p = sample("p", dist.Beta(1 + 7 * x, 1 + x))
    sample("wins", dist.Binomial(10, p), obs=8)
    return x


@case(U, U * (1 - U) * (U * V) ** 3)
def a_support_that_depends_on_a_draw():
    x = sample("high", dist.Beta(2, 2))
    sample("wins", dist.Binomial(3, sample("p", dist.Uniform(0, x))), obs=3)
    return x


@case(np.arange(1, 5), [stats.norm.pdf(2, np.arange(n + 1)).mean() for n in range(1, 5)])
def a_range_of_counts_that_depends_on_a_draw():
    x = sample("most", dist.DiscreteUniform(1, 4))
    sample("seen", dist.Normal(sample("count", dist.DiscreteUniform(0, x)), 1), obs=2.0)
    return x


@case(UNIT, (UNIT / 2) ** 3)
def a_point_mass_that_follows_a_draw():
    x = sample("p", dist.Uniform())
    sample("wins", dist.Binomial(3, sample("half", dist.Delta(x / 2))), obs=3)
    return x


@case(UNIT, UNIT**30)
def randomness_that_no_site_shows():
    x = jax.random.uniform(numpyro.prng_key())
    sample("wins", dist.Binomial(30, x), obs=30)
    return x


@case(U, stats.binom.pmf(8, 8, U * V))
def a_site_beside_unseen_randomness():
    x = jax.random.uniform(numpyro.prng_key())
    sample("wins", dist.Binomial(8, x * sample("p", dist.Uniform())), obs=8)
    return x


@case(LINE, stats.norm.pdf(LINE, 1, 2) * stats.norm.pdf(4, LINE))
def a_reparameterised_site():
    with handlers.reparam(config={"z": LocScaleReparam(0)}):
        x = sample("z", dist.Normal(1, 2))
    sample("seen", dist.Normal(x, 1), obs=4.0)
    return x


@case(LINE, stats.norm.pdf(LINE, 0, 2) * stats.norm.pdf(3, LINE))
def a_random_walk_in_a_scan():
    def drift(level, _):
        return sample("level", dist.Normal(level, 1)), None

    x, _ = scan(drift, 0.0, None, length=4)
    sample("seen", dist.Normal(x, 1), obs=3.0)
    return x


@case(UNIT, UNIT**3 * (1 - UNIT))
def missing_data_behind_a_mask():
    x, seen = sample("p", dist.Uniform()), np.array([1, 1, -1, 0, 1])
    with numpyro.plate("trial", 5):
        sample("won", dist.Bernoulli(x), obs=seen, obs_mask=seen >= 0)
    return x


@case(UNIT, UNIT**5)
def scaled_data_and_a_sample_shape():
    x = sample("p", dist.Uniform(), sample_shape=(2,))[1]
    with handlers.scale(scale=2.5):
        sample("won", dist.Bernoulli(x), obs=np.ones(2))
    return x


@case(LINE, stats.norm.pdf(LINE, 2, 0.5))
def a_masked_site_whose_density_comes_later():
    x = sample("guess", dist.Normal(0, 1).mask(False))
    sample("imputed", dist.Normal(2, 0.5), obs=x)
    return x


@case(UNIT, stats.beta.pdf(UNIT, 3.05, 1.45))
def a_sparse_dirichlet():
    row = sample("row", dist.Dirichlet(jnp.full(10, 0.05)))
    sample("moves", dist.Categorical(row), obs=np.array([4, 4, 9, 4]))
    return row[4]


GROUPS, SPREAD = np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2]), grid(0, 8)


@case(SPREAD, np.exp(-SPREAD) * stats.norm.pdf(GROUPS[:, None], 0, np.hypot(SPREAD, 1)).prod(0))
def a_centred_hierarchy():
    x = sample("spread", dist.Exponential(1))
    with numpyro.plate("group", 8):
        sample("seen", dist.Normal(sample("effect", dist.Normal(0, x)), 1), obs=GROUPS)
    return x


@case(UNIT, stats.norm.pdf(3, np.ceil(1 / UNIT)))
def a_loop_without_a_gradient():
    x = sample("stride", dist.Uniform(0.0, 1.0))
    _, steps = jax.lax.while_loop(
        lambda at: (at[0] < 1) & (at[1] < 20), lambda at: (at[0] + x, at[1] + 1), (0.0, 0.0)
    )
    sample("seen", dist.Normal(steps, 1), obs=3.0)
    return x


@case(UNIT, UNIT**2)
def a_site_that_the_model_sets_itself():
    with handlers.substitute(data={"trials": 2}):
        trials = sample("trials", dist.Poisson(9))
    x = sample("p", dist.Uniform())
    factor("wins", trials * jnp.log(x))
    return x


@case(UNIT, stats.binom.pmf(45, 50, UNIT))
def plain_python_with_sharp_data():
    x = float(sample("p", dist.Uniform()))
    sample("wins", dist.Binomial(50, x), obs=45)
    return x


@case(np.arange(2), [stats.binom.pmf(8, 10, 0.5), 1 / 11])
def plain_python_with_a_site_in_one_branch():
    x = sample("unknown", dist.Bernoulli(0.5))
    sample("wins", dist.Binomial(10, sample("p", dist.Uniform()) if x else 0.5), obs=8)
    return x


@case(np.arange(3), stats.binom.pmf(7, 10, [0.2, 0.5, 0.8]))
def plain_python_that_indexes_a_list():
    x = sample("expert", dist.Categorical(np.ones(3) / 3))
    sample("wins", dist.Binomial(10, [0.2, 0.5, 0.8][int(x)]), obs=7)
    return x


@case(np.arange(2), [0.1, 0.9])
def a_likelihood_that_tracing_would_change():
    x = sample("good", dist.Bernoulli(0.5))
    sample("won", dist.Bernoulli(0.9 if np.array_equal(x, 1) else 0.1), obs=1)
    return x


# One of each way to sample: with gradients, over whole numbers, and by plain calls.
QUICK = {
    "a_centred_hierarchy", "two_modes_of_unequal_mass", "a_narrow_ridge", "negative_whole_numbers",
    "data_that_rule_worlds_out", "plain_python_that_indexes_a_list",
}  # fmt: skip


def marks_of(name):
    return [pytest.mark.full_checks] * ("tracing" in name) + [pytest.mark.slow] * (
        name not in QUICK
    )


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks_of(name)) for name in CASES])
def test_the_posterior_is_the_exact_one(name):
    function, points, weights = CASES[name]

    def model():
        numpyro.deterministic("x", function())
        return WORLD

    count = 256 if name.startswith(("plain", "a_likelihood")) else DRAWS
    problem, weights = mc.compile_prior(model, count), weights / weights.sum()
    drawn, possible = problem.draws["x"], points[weights > 0]
    assert problem.origin == "posterior"
    assert possible.min() - 0.01 <= drawn.min() <= drawn.max() <= possible.max() + 0.01
    mean = weights @ points
    for statistic in (lambda x: x, lambda x: np.abs(x - mean)):
        exact = weights @ statistic(points)
        deviation = np.sqrt(weights @ (statistic(points) - exact) ** 2)
        # Resampling leaves particles related, so half of them count as independent.
        assert abs(statistic(drawn).mean() - exact) <= 4 * deviation / np.sqrt(count / 2)
