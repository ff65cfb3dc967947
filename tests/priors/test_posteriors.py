import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._model.sites.settings import model_settings
from tests import oracles
from tests.priors_for_tests import bandit, bandit_world, sampler_effort


def assert_moments(draws, mean, second):
    """Resampling leaves the draws related, so only half of them count as independent."""
    oracles.assert_within_errors(draws, mean, errors=4 * np.sqrt(2))
    oracles.assert_within_errors(draws**2, second, errors=4 * np.sqrt(2))


def seven_of_ten():
    p = numpyro.sample("p", dist.Beta(1, 1))
    numpyro.sample("wins", dist.Binomial(10, p), obs=7)
    return bandit_world(p)


def test_data_make_a_posterior_which_has_estimates_but_no_guarantee():
    plan = mc.plan(seven_of_ten, 1000, max_iterations=3, num_fresh=1000)
    assert_moments(plan.problem.draws["p"], stats.beta(8, 4).mean(), stats.beta(8, 4).moment(2))
    assert plan.problem.origin == "posterior"
    assert plan.pac_bound is None
    assert "of the best policy for 1,000 held-out draws" in str(plan.certificate)
    assert "posterior by MCMC, which are not independent" in plan.pac_reason
    assert plan.certificate.fresh_value == pytest.approx(plan.certificate.sample_value, abs=0.4)


@pytest.mark.slow
def test_a_log_gives_the_dirichlet_posterior():
    runs = mc.simulate(
        mcbrl_models.QLearning("ab", 0.95, epsilon=1), mcbrl_models.chain_world(), steps=40, runs=2
    )
    states, actions = runs.states[0], runs.actions[0]
    counts = np.ones((5, 2, 5))
    np.add.at(counts, (states[:, :-1], actions, states[:, 1:]), 1)
    log = [
        [("ab"[a], s) for a, s in zip(*pair, strict=True)]
        for pair in zip(actions, states[:, 1:], strict=True)
    ]
    draws = mc.compile_prior(mc.condition_on(mcbrl_models.chain_full, log), 1000).draws[
        "transition"
    ]
    total = counts.sum(axis=2, keepdims=True)
    assert_moments(draws, counts / total, counts * (counts + 1) / (total * (total + 1)))


@pytest.mark.slow
def test_a_log_gives_tigers_posterior_by_numerical_integration():
    heard = [(6, 1), (5, 0), (0, 4), (7, 1)]  # left and right, before each door
    log = [
        [
            step
            for left, right in heard
            for step in [("listen", "hear-left")] * left
            + [("listen", "hear-right")] * right
            + [("open-left", "hear-left")]
        ]
    ]
    errors = np.stack(np.meshgrid(*[np.linspace(0.0025, 0.9975, 200)] * 2), axis=-1)
    density = stats.beta(3, 5).pdf(errors).prod(axis=-1)
    for left, right in heard:
        a, b = errors[..., 0], errors[..., 1]
        density *= (1 - a) ** left * a**right + b**left * (1 - b) ** right
    mean, second = (np.tensordot(density, errors**n) / density.sum() for n in (1, 2))
    problem = mc.compile_prior(mc.condition_on(mcbrl_models.tiger, log), 1000)
    assert_moments(problem.draws["hearing"][..., 0], mean, second)


@pytest.mark.parametrize("kind", ["mdp", "pomdp", "mixed"])
def test_the_likelihood_is_that_of_the_flat_model(kind):
    (world,) = oracles.random_worlds(np.random.default_rng(2), kind, 4, 1, sparsity=0)
    flat, rng = oracles.flatten([world]), np.random.default_rng(0)
    steps = [(rng.integers(2), rng.integers(len(flat.full_observations))) for _ in range(6)]
    part, expected = list(flat.starts)[-1], 0.0
    for belief in (sum(flat.starts.values()), flat.starts[part]):
        for action, full_obs in steps:
            belief = belief @ flat.moves[action, full_obs]
        expected += np.log(belief.sum())
    episode = [(flat.actions[a], flat.full_observations[z]) for a, z in steps]
    log = [episode, [(None, part), *episode]]
    sparse = world.replace(transition=mc.Sparse([3, 2, 1, 0], world.transition[..., ::-1]))
    for same in (world, sparse):
        with model_settings():
            found, _ = infer.util.log_density(mc.condition_on(lambda w: w, log), (same,), {}, {})
        assert float(found) == pytest.approx(expected)


@pytest.mark.slow
def test_a_posterior_that_was_not_found_brings_a_warning():
    def needles():  # each mode is as likely, and no move crosses from one to the next
        angle = numpyro.sample("angle", dist.Uniform(jnp.zeros(12), 1))
        numpyro.factor("needles", 30 * jnp.cos(40 * np.pi * angle).sum())
        return bandit_world(angle[0])

    with (
        sampler_effort(particles=256, stage_moves=1),
        pytest.warns(mc.MCBRLWarning, match="may miss part of the posterior.*site 'angle'"),
    ):
        mc.compile_prior(needles, 10)


def with_data(distribution, data):
    def model():
        p = numpyro.sample("p", dist.Uniform())
        numpyro.sample("seen", distribution(p), obs=data)
        return bandit_world(p)

    return model


def subsampled():
    p = numpyro.sample("p", dist.Uniform())
    with numpyro.plate("trial", 100, subsample_size=10):
        numpyro.sample("won", dist.Bernoulli(p), obs=np.ones(10))
    return bandit_world(p)


def nothing_random():
    numpyro.sample("seen", dist.Uniform(0, 1), obs=2.0)
    return bandit_world(0.5)


@pytest.mark.parametrize(
    ("model", "told"),
    [
        (
            with_data(dist.Bernoulli, np.array([1, 0, -1, 1])),
            "value -1 at site 'seen', a Bernoulli",
        ),
        (with_data(lambda p: dist.Normal(p).expand([2]), np.array([1, np.nan])), "nan at site"),
        (with_data(lambda p: dist.Uniform(0, p), 1.5), "value 1.5 at site 'seen'"),
        (subsampled, "plate 'trial' takes a subsample"),
        (nothing_random, "value 2.0 at site 'seen'"),
    ],
)
def test_data_that_cannot_be_used_are_named(model, told):
    with pytest.raises(mc.MCBRLError, match=told):
        mc.compile_prior(model, 10)


def test_too_many_draws_are_refused_before_any_is_sampled():
    with pytest.raises(mc.MCBRLError, match="would need about"):
        mc.compile_prior(seven_of_ten, 10**11)


@pytest.mark.parametrize("is_hidden", [False, True])
@pytest.mark.parametrize(("start", "expected"), [("b", 1), ("a", 1 / 9), ("c", 1 / 2)])
def test_a_logged_start_is_evidence_unless_no_world_can_produce_it(is_hidden, start, expected):
    def likelihood_of(roams):
        common = {"start": [1 - roams / 2, roams / 2, 0], "states": list("abc")}
        moves, reward = np.full((3, 1, 3), 1 / 3), np.zeros((3, 1))
        world = (
            mc.POMDP(moves, np.ones((3, 1, 1)), reward, 0.9, visible=list("abc"), **common)
            if is_hidden
            else mc.MDP(moves, reward, 0.9, **common)
        )
        model = mc.condition_on(lambda: world, [[(None, start)]] * 3)
        with model_settings():
            return np.exp(infer.util.log_density(model, (), {}, {})[0])

    assert likelihood_of(1) / (likelihood_of(0) + likelihood_of(1)) == pytest.approx(expected)


def test_a_log_informs_a_model_with_no_visible_site():
    def model():
        return bandit_world(jax.random.uniform(numpyro.prng_key()))

    problem = mc.compile_prior(mc.condition_on(model, [[("new", "won")] * 30]), 300)
    chances = np.array([problem.world(k).transition[0, 1, 1] for k in range(300)])
    assert problem.origin == "posterior"
    assert_moments(chances, stats.beta(31, 1).mean(), stats.beta(31, 1).moment(2))


@pytest.mark.slow
def test_the_users_own_inference_is_accepted():
    key = jax.random.PRNGKey(0)
    mcmc = infer.MCMC(infer.NUTS(seven_of_ten), num_warmup=100, num_samples=50, progress_bar=False)
    mcmc.run(key)
    np.testing.assert_allclose(
        mc.compile_prior(seven_of_ten, samples=mcmc).draws["p"], mcmc.get_samples()["p"]
    )
    guide = AutoNormal(seven_of_ten)
    fit = infer.SVI(seven_of_ten, guide, numpyro.optim.Adam(0.1), infer.Trace_ELBO()).run(
        key, 50, progress_bar=False
    )
    draws = guide.sample_posterior(key, fit.params, sample_shape=(20,))
    assert mc.compile_prior(seven_of_ten, samples=draws).num_samples == 20


@pytest.mark.parametrize(
    ("log", "told"),
    [
        ([[("a", 1), ("a", 4)]], "Episode 1, step 2: 4 cannot follow the action 'a'"),
        ([[("a", 1)], [("A", 1)]], "Episode 2, step 1: There is no action 'A'"),
        ([("a", 1)], "list of episodes"),
    ],
)
def test_a_bad_step_is_named(log, told):
    with pytest.raises(mc.MCBRLError, match=told):
        mc.compile_prior(mc.condition_on(mcbrl_models.chain, log), 10)


def test_logs_can_be_added_one_after_another():
    wins = [[("new", "won")] * 4]
    draws = mc.compile_prior(mc.condition_on(mc.condition_on(bandit, wins), wins), 500).draws["p"]
    assert_moments(draws, stats.beta(9, 1).mean(), stats.beta(9, 1).moment(2))


def silent_failure():
    p = numpyro.sample("p", dist.Beta(1, 1))
    rows = jnp.array([[1 - p, p], [0, 1]])[:, None]
    return mc.POMDP(rows, np.ones((2, 1, 1)), [[1], [0]], 0.9, start=0, terminal=[1])


def test_endings_are_evidence():
    lives = [[(0, 0)] * 2 + [(0, 0, True)], [(0, None, True)], [(0, 0), (0, 0, False)], [(0, 0)]]
    draws = mc.compile_prior(mc.condition_on(silent_failure, lives), 500).draws["p"]
    assert_moments(draws, stats.beta(3, 5).mean(), stats.beta(3, 5).moment(2))


def test_unmarked_endings_bring_a_warning_at_the_users_line():
    model = mc.condition_on(silent_failure, [[(0, 0)] * 3])
    with pytest.warns(mc.MCBRLWarning, match="Mark the steps that ended") as caught:
        mc.compile_prior(model, samples={"p": np.array([0.5])})
    assert caught[0].filename == __file__
