"""Given draws take in a log exactly once, and all of their chains are used."""

from functools import partial

import jax
import numpy as np
import pytest
from numpyro import infer

import mcbrl_ppl as mc
from tests.priors_for_tests import bandit

GRID = np.linspace(0.005, 0.995, 100)
WIN, LOSS = [[("new", "won")]], [[("new", "lost")]]


def shares(weights):
    return pytest.approx(np.asarray(weights / weights.sum()), rel=1e-5)


def test_draws_are_weighed_unless_they_are_said_to_include_the_log():
    given = partial(mc.compile_prior, mc.condition_on(bandit, WIN), samples={"p": GRID})
    weighed = given(samples_include_log=False)
    assert weighed.weights == shares(GRID)
    assert list(weighed.draws) == ["p"]
    assert given(samples_include_log=True).weights == shares(np.ones(100))
    with pytest.warns(mc.MCBRLWarning, match="counts twice: pass samples_include_log=True"):
        assert given().weights == shares(GRID)


def test_a_log_inside_another_function_counts_too():
    model = mc.condition_on(mc.condition_on(bandit, WIN), [[("new", "lost")] * 30])
    with pytest.warns(mc.MCBRLWarning, match="100 given draws count for only"):
        problem = mc.compile_prior(lambda: model(), samples={"p": GRID}, samples_include_log=False)
    assert problem.weights == shares(GRID * (1 - GRID) ** 30)


def test_an_mcmc_tells_which_logs_it_had():
    kernel = infer.HMC(
        mc.condition_on(bandit, WIN), num_steps=2, adapt_step_size=False, trajectory_length=None
    )
    mcmc = infer.MCMC(kernel, num_warmup=0, num_samples=20, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0))
    p, again = np.asarray(mcmc.get_samples()["p"]), mc.condition_on(bandit, WIN)
    assert mc.compile_prior(again, samples=mcmc).weights == shares(np.ones(20))
    assert mc.compile_prior(mc.condition_on(again, WIN), samples=mcmc).weights == shares(p)
    with pytest.warns(mc.MCBRLWarning, match="counts twice"):
        mc.compile_prior(mc.condition_on(bandit, WIN * 2), samples=mcmc)


def test_errors():
    with pytest.raises(mc.MCBRLError, match="log is impossible in all 2"):
        mc.compile_prior(mc.condition_on(bandit, LOSS), samples={"p": np.ones(2)})
    with pytest.raises(mc.MCBRLError, match="none were given"):
        mc.compile_prior(bandit, 5, samples_include_log=True)


@pytest.mark.parametrize("order", [np.repeat, np.tile])
def test_fewer_worlds_come_from_all_chains(order):
    chains = np.array([0.2, 0.4, 0.6, 0.8])
    used = mc.compile_prior(bandit, 200, samples={"p": order(chains, 200)}).draws["p"]
    counts = (used[:, None] == chains).sum(axis=0)
    assert (np.abs(counts - 50) < 4 * np.sqrt(200 * 3 / 16)).all()
