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
from mcbrl_ppl._priors import likelihood
from mcbrl_ppl._priors.logs import as_log
from mcbrl_ppl._priors.running import model_settings
from tests import oracles
from tests.priors_for_tests import bandit, bandit_world


def assert_moments(draws, mean, second):
    """The draws are thinned MCMC, so only a third of them count as independent."""
    oracles.assert_within_errors(draws, mean, errors=4 * np.sqrt(3))
    oracles.assert_within_errors(draws**2, second, errors=4 * np.sqrt(3))


def seven_of_ten():
    p = numpyro.sample("p", dist.Beta(1, 1))
    numpyro.sample("wins", dist.Binomial(10, p), obs=7)
    return bandit_world(p)


def test_data_make_a_posterior_which_has_estimates_but_no_guarantee():
    plan = mc.plan(seven_of_ten, 1000, max_iterations=3, num_fresh=1000)
    assert_moments(plan.problem.draws["p"], stats.beta(8, 4).mean(), stats.beta(8, 4).moment(2))
    assert plan.problem.origin == "posterior"
    assert plan.pac_bound is plan.certificate.regret is None
    assert "posterior by MCMC, which are not independent" in plan.pac_reason
    assert plan.certificate.fresh_value == pytest.approx(plan.certificate.sample_value, abs=0.4)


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
    steps = [(rng.integers(2), rng.integers(len(flat.signals))) for _ in range(6)]
    part, expected = list(flat.starts)[-1], 0.0
    for belief in (sum(flat.starts.values()), flat.starts[part]):
        for action, signal in steps:
            belief = belief @ flat.moves[action, signal]
        expected += np.log(belief.sum())
    episode = [(flat.actions[a], flat.signals[z]) for a, z in steps]
    rows = likelihood.encode_log(as_log([episode, [(None, part), *episode]]), world._frame)
    sparse = world.replace(transition=mc.Sparse([3, 2, 1, 0], world.transition[..., ::-1]))
    for same in (world, sparse):
        with model_settings():
            found, _ = infer.util.log_density(likelihood.observe_log, (same, rows), {}, {})
        assert float(found) == pytest.approx(expected)


@pytest.mark.parametrize("traceable", [True, False])
def test_discrete_sites_and_factors_are_sampled(traceable):
    def model():
        good = numpyro.sample("good", dist.Bernoulli(0.5))
        numpyro.factor("evidence", good * np.log(4))
        return bandit_world(0.2 + 0.6 * (good if traceable else int(good)))

    assert_moments(mc.compile_prior(model, 200).draws["good"], 0.8, 0.8)


def test_a_hard_posterior_brings_warnings():
    def funnel():
        neck = numpyro.sample("neck", dist.Normal(0, 9))
        numpyro.sample("mouth", dist.Normal(jnp.zeros(5), jnp.exp(neck)))
        numpyro.factor("nothing", 0.0)
        return bandit_world(jax.nn.sigmoid(neck))

    with pytest.warns(mc.MCBRLWarning) as caught:
        mc.compile_prior(funnel, 10)
    told = " ".join(str(warning.message) for warning in caught)
    assert "mixed poorly at site 'neck'" in told
    assert "diverged" in told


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
