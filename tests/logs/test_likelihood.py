import io
from itertools import product

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcbrl_models
import mcbrl_ppl as mc
from tests import oracles
from tests.logs.pump import store
from tests.priors_for_tests import bandit, bandit_world, choice_among

QUIET = pytest.mark.filterwarnings("ignore:The records are")


def by_every_path(world, episode):
    """The sum over all series of states."""
    total = 0.0
    for path in product(range(len(world.states)), repeat=len(episode) + 1):
        chance = np.asarray(world.start)[path[0]]
        for before, after, (action, seen) in zip(path, path[1:], episode, strict=False):
            chance *= np.asarray(world.transition)[before, action, after]
            is_hidden = isinstance(world, mc.POMDP)
            chance *= (
                np.asarray(world.observation)[after, action, seen] if is_hidden else after == seen
            )
        total += chance
    return total


@QUIET
@given(
    st.sampled_from(["mdp", "pomdp"]),
    st.integers(0, 1000),
    st.lists(st.lists(st.tuples(*[st.integers(0, 1)] * 2), min_size=1, max_size=4), max_size=3),
)
def test_it_is_the_sum_over_all_paths(kind, seed, episodes):
    worlds = oracles.random_worlds(np.random.default_rng(seed), kind, 3, 3, sparsity=0.3)
    expected = [np.prod([by_every_path(world, own) for own in episodes]) for world in worlds]
    assert np.exp(mc.log_likelihood(episodes, mc.compile_worlds(worlds))) == pytest.approx(expected)


def test_an_arm_that_won_ten_of_ten_in_gymnasiums_layout():
    rows = ["observation,action,reward,next_observation", "lost,new,1,won", *["won,new,1,won"] * 9]
    problem = mc.compile_prior(bandit, 50)
    found = mc.log_likelihood(mc.read_log(io.StringIO("\n".join(rows))), problem)
    assert found == pytest.approx(10 * np.log(problem.draws["p"]))


@pytest.mark.parametrize("kind", ["step function", "tables"])
def test_conditioning_weighs_the_worlds_alike(kind):
    if kind == "tables":
        worlds = oracles.random_worlds(np.random.default_rng(1), "mdp", 3, 3, sparsity=0)
        model = choice_among([world.replace(reward=worlds[0].reward) for world in worlds])
        text = "state,action,next_state\n2,0,1\n1,1,1\n0,1,2"
    else:

        def model():
            return store(0.2 + 0.5 * numpyro.sample("is_busy", dist.Bernoulli(0.5)))

        text = "stock,open,order,observation\n3,1,1,2\n2,1,2,2\n2,1,0,1\n1,0,,"
    log = mc.read_log(io.StringIO(text))
    chances = np.exp(mc.log_likelihood(log, mc.compile_prior(model, sampling="exact")))
    posterior = mc.compile_prior(mc.condition_on(model, log), sampling="exact")
    assert posterior.weights == pytest.approx(chances / chances.sum())
    assert np.ptp(posterior.weights) > 0.02


def test_an_ending_is_evidence_and_a_timeout_is_not():
    world = mc.POMDP(
        [[[0.7, 0.3]], [[0, 1]]], [[[1]], [[1]]], [[1], [0]], 0.9, start=0, terminal=[1]
    )
    for marks, chance in (("1,0", 0.3), ("0,0", 0.7), ("1,1", 1.0)):
        log = mc.read_log(io.StringIO(f"action,observation,done,truncated\n0,0,0,0\n0,0,{marks}"))
        assert np.exp(mc.log_likelihood(log, world)) == pytest.approx([0.7 * chance])


def test_a_long_log_does_not_underflow():
    episode = [("listen", "hear-left"), ("open-right", "hear-left")] * 2000
    with pytest.warns(mc.MCBRLWarning, match="very unlikely in this world"):
        found = mc.log_likelihood([episode], mcbrl_models.tiger_world())
    assert found == pytest.approx([4000 * np.log(0.5)])


def test_records_that_the_prior_cannot_explain_are_named():
    problem, rows = mc.compile_prior(bandit, 200), [("new", "won"), *[("known", "lost")] * 40]
    told = r"unlikely under .* 200 worlds.*step 3 \('lost' after the action 'known', .* 39 times"
    with pytest.warns(mc.MCBRLWarning, match=told):
        mc.log_likelihood([rows], problem)
    with pytest.warns(mc.MCBRLWarning, match="very unlikely under the prior's 500 worlds"):
        mc.compile_prior(mc.condition_on(bandit, [rows]), 5)
    slip = [*[("new", "won")] * 5, ("new", "lost"), ("known", "won")]
    for p, verdict in ((1 - 1e-9, "very unlikely"), (1, "impossible")):
        with pytest.warns(
            mc.MCBRLWarning, match=f"{verdict} in .*surprising: Episode 1, step 6 [^;]*$"
        ):
            found = mc.log_likelihood([slip], bandit_world(p))
    assert found == [-np.inf]


@pytest.mark.parametrize("name", ["chain", "chain_full", "tiger"])
def test_records_from_the_prior_bring_no_warning(name):
    problem = mc.compile_prior(getattr(mcbrl_models, name), 200)
    graph = oracles.random_graph(problem, 4, np.random.default_rng(0))
    runs = mc.simulate(mc.GraphAgent(graph), problem.fresh(10), steps=500)
    for actions, seen in zip(runs.actions[:, 0], runs.observations[:, 0], strict=True):
        episode = [
            (problem.actions[a], problem.observations[o])
            for a, o in zip(actions, seen, strict=True)
        ]
        assert np.isfinite(mc.log_likelihood([episode], problem)).all()
