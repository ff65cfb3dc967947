"""Given draws take in a log exactly once, all of their chains are used, and some are held out."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer

import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._inference.compile import compile_with_held_out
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


@pytest.mark.slow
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


DRAWS = np.random.default_rng(0).random(1200)


@pytest.mark.parametrize(
    ("chains", "count", "first_held"),
    [(1, None, 600), (1, 900, 900), (2, 10, 600), (3, None, 400), (4, 600, 600), (4, 601, 900)],
)
def test_whole_chains_are_held_out_or_the_end_of_one(chains, count, first_held):
    samples = {"posterior": {"p": DRAWS.reshape(chains, -1)}}
    problem, held_out = compile_with_held_out(bandit, count, samples=samples)
    assert problem.num_samples == (count or first_held)
    assert set(problem.draws["p"]) <= set(DRAWS[:first_held])
    assert held_out.draws["p"].tolist() == DRAWS[first_held:].tolist()


def test_interleaved_chains_are_kept_apart_and_thinned_evenly():
    samples = {"p": DRAWS, "chain": np.tile([7, 8, 9, 10], 300)}
    _, held_out = compile_with_held_out(bandit, 5, samples=samples, most_held_out=100)
    chain = samples["chain"][np.isin(DRAWS, held_out.draws["p"])]
    assert (sum(chain == 9), sum(chain == 10)) == (50, 50)


def test_held_out_draws_are_weighed_by_the_log_and_get_new_draws_of_other_sites():
    def model():
        numpyro.sample("other", dist.Normal())
        return bandit()

    with pytest.warns(mc.MCBRLWarning, match="counts twice") as caught:
        problem, held_out = compile_with_held_out(mc.condition_on(model, WIN), samples={"p": DRAWS})
    assert (len(caught), held_out.weights) == (1, shares(DRAWS[600:]))
    assert held_out.records == record_of(problem).records != ()
    assert not set(problem.draws["other"]) & set(held_out.draws["other"])


@pytest.mark.parametrize("plainly", [lambda p: p, float])
def test_held_out_draws_have_the_labels_of_states_that_only_they_reach(plainly):
    def model():
        p = plainly(numpyro.sample("p", dist.Uniform(0, 1)))

        def step(state, action):
            moves = numpyro.sample("moves", dist.Bernoulli(p))
            return mc.Step({"at": moves}, reward=moves, observation=2 * moves)

        return mc.Dynamics(step, {"at": [0, 1]}, ["go"], discount=0.5)

    with pytest.warns(mc.MCBRLWarning, match="Only 2 draws of samples could be held out"):
        problem, held_out = compile_with_held_out(model, samples={"p": [0.0, 0.0, 0.5, 1.0]})
    assert held_out.spec == record_of(problem).spec
    values = mc.evaluate(mc.policy_graph(mc.solve(problem)), mc.MOMDP(held_out))
    assert values == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("count", "samples", "told", "is_held"),
    [
        (1200, {"p": DRAWS}, "No draws are left to hold out", False),
        (5, {"p": np.sort(DRAWS)}, "If they are sorted, shuffle them", True),
        (5, {"posterior": {"p": [DRAWS[:200]] * 2}}, "just the same draws", True),
    ],
)
def test_draws_that_make_a_poor_test_bring_a_warning(count, samples, told, is_held):
    with pytest.warns(mc.MCBRLWarning, match=told):
        assert (compile_with_held_out(bandit, count, samples=samples)[1] is not None) == is_held


def test_a_log_that_no_held_out_draw_allows():
    model = mc.condition_on(bandit, LOSS)
    with pytest.warns(mc.MCBRLWarning, match="impossible in all 1 held-out"):
        found = compile_with_held_out(model, samples={"p": [0.5, 1.0]}, samples_include_log=False)
    assert found[1] is None
