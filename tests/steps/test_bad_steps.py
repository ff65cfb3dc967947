"""What a faulty step function is told, and the unusual ones that must work."""

import collections
import math
import random

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample

import mcbrl_ppl as mc
from mcbrl_ppl._model.steps.reachable import ListingConfig


def world_of(step, variables=None, **more):
    variables = {"stock": range(3)} if variables is None else variables
    return mc.Dynamics(step, variables, {"order": [0, 1]}, **{"discount": 0.9} | more)


def coin(name="coin", chance=0.5):
    return sample(name, dist.Bernoulli(chance))


def endless(state, order):
    tries = 0
    while coin(f"try {tries}"):
        tries += 1
    return mc.Step()


FAULTS = {
    r"stock=0\) with order=0.*'stok'.*'stock'": lambda s, a: mc.Step({"stok": 1}),
    r"stock=2\) with order=1 and coin=1.* would be 3.*from 0 to 2": lambda s, a: mc.Step(
        {"stock": s.stock + a * coin()}
    ),
    r"order=1.* 0\.5.*between.*rounded": lambda s, a: mc.Step({"stock": a / 2}),
    r"returns nothing.*Step": lambda s, a: None,
    r"returns a tuple.*Step": lambda s, a: ({"stock": 1}, 0),
    r"coin=1.*reward is nan": lambda s, a: mc.Step(reward=jnp.where(coin(), jnp.nan, 0)),
    r"reward is -inf.*available=": lambda s, a: mc.Step(reward=-math.inf),
    r"stock would be nan": lambda s, a: mc.Step({"stock": math.nan}),
    r"observation is nan": lambda s, a: mc.Step(observation=math.nan),
    r"'demand' is a Poisson.*binned": lambda s, a: mc.Step(
        reward=sample("demand", dist.Poisson(1))
    ),
    r"'noise' is a Normal.*binned": lambda s, a: mc.Step(reward=sample("noise", dist.Normal())),
    r"'seen' has obs=": lambda s, a: mc.Step(reward=sample("seen", dist.Bernoulli(0.5), obs=1)),
    r"order=1.*'coin' is invalid": lambda s, a: mc.Step(reward=coin(chance=0.5 + a)),
    r"raises AttributeError.*stok.*test_bad_steps.py": lambda s, a: mc.Step(reward=s.stok),
    r"100,000 outcomes": lambda s, a: mc.Step(reward=coin(chance=np.full(40, 0.5)).sum()),
    r"200 sites": endless,
}


@pytest.mark.parametrize("form", ["world", "traced world", "prior"])
@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_told_in_the_users_labels(form, message, configure):
    def model():
        sample("unknown", dist.Uniform(0, 1))
        return world_of(FAULTS[message])

    if form == "traced world":
        configure(ListingConfig, fewest_traced_paths=0)
    with pytest.raises(mc.MCBRLError, match=message):
        mc.compile_prior(model, 3) if form == "prior" else mc.solve(world_of(FAULTS[message]))


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        (r"no action is available in the state \(stock=1", {"available": lambda s, a: s.stock < 1}),
        (r"stock=0.*stock=1", {"hidden": ["stock"], "available": lambda s, a: a <= s.stock}),
        (r"1,000,000,000,000", {"variables": dict.fromkeys(["stock", "b", "c"], range(10_000))}),
        (r"1,000,000,000,000", {"variables": {"stock": range(10**12)}}),
        (r"100,000", {"horizon": 10**9}),
        (r"'stok'.*'stock'", {"hidden": ["stok"]}),
        (r"'stok'.*'stock'", {"start": {"stok": 1}}),
        (r"start.*would be 7", {"start": {"stock": 7}}),
        (r"stock", {"variables": {"stock": [0, 1, 1]}}),
    ],
)
def test_bad_arguments(message, arguments):
    with pytest.raises(mc.MCBRLError, match=message):
        mc.compile_worlds([world_of(lambda s, a: mc.Step({"stock": coin()}), **arguments)])


@pytest.mark.parametrize("is_prior", [False, True])
def test_luck_from_elsewhere_is_refused(is_prior):
    rng = random.Random(0)

    def model():
        chance = sample("chance", dist.Uniform(0, 1)) if is_prior else 0.5
        return world_of(lambda s, a: mc.Step({"stock": coin(chance=chance)}, rng.random()))

    with pytest.raises(mc.MCBRLError, match="random"):
        mc.compile_prior(model, 3) if is_prior else mc.solve(model())


@pytest.mark.filterwarnings("ignore:No run ever leaves")
def test_a_branch_that_no_world_takes_raises_nothing_until_one_does():
    def model():
        chance = jnp.maximum(sample("level", dist.Uniform(0, 1)) - 0.99, 0)
        return world_of(lambda s, a: mc.Step({"stock": 9 * coin(chance=chance)}, a))

    problem = mc.compile_prior(model, 5)
    assert mc.solve(problem).lower == pytest.approx(10, abs=0.01)
    with pytest.raises(mc.MCBRLError, match=r"fresh draw \d+.*coin=1.*would be 9"):
        problem.fresh(1000)


def test_a_fault_beyond_the_horizon_is_none():
    world = world_of(lambda s, a: mc.Step({"stock": s.stock + 1}, s.stock), discount=1, horizon=2)
    assert mc.solve(world).lower == pytest.approx(1)
    with pytest.raises(mc.MCBRLError, match="would be 3"):
        mc.solve(world.replace(horizon=4))


@pytest.mark.parametrize("is_traceable", [False, True])
def test_fresh_worlds_reach_states_that_the_first_did_not(is_traceable):
    def model():
        level = sample("level", dist.Uniform(0, 1))
        stock = jnp.where(level > 0.9, 2, 1) if is_traceable else 2 if float(level) > 0.9 else 1
        return world_of(lambda s, a: mc.Step({"stock": stock}, s.stock), reward_range=(0, 2))

    problem = mc.compile_prior(model, 1)
    fresh = problem.fresh(40)
    is_high = fresh.draws["level"] > 0.9
    assert problem.draws["level"] < 0.9
    assert is_high.any()
    values = mc.evaluate(mc.policy_graph(mc.solve(problem)), fresh)
    assert values == pytest.approx(np.where(is_high, 18, 9))


def test_an_observation_that_uses_a_draw_needs_its_alphabet():
    def model(**stated):
        is_high = sample("level", dist.Uniform(0, 1)) > 0.5
        return world_of(lambda s, a: mc.Step(observation=1 * is_high), {}, **stated)

    with pytest.raises(mc.MCBRLError, match="observations="):
        mc.compile_prior(model, 4)
    problem = mc.compile_prior(model, 4, model_kwargs={"observations": [0, 1]})
    seen = [problem.world(k).outcomes((), 0)[0].observation for k in range(4)]
    assert seen == list(problem.draws["level"] > 0.5)


def test_a_reward_that_uses_a_draw_asks_for_its_range():
    def model(**stated):
        price = sample("price", dist.Uniform(0, 1))
        return world_of(lambda s, a: mc.Step({"stock": coin(chance=price)}, price * a), **stated)

    with pytest.warns(mc.MCBRLWarning, match="reward_range"):
        mc.compile_prior(model, 4)
    with pytest.raises(mc.MCBRLError, match=r"order=1 pays.*outside reward_range"):
        mc.compile_prior(model, 50, model_kwargs={"reward_range": (0, 0.5)})


def test_an_agent_that_cannot_learn_is_pointed_out():
    def model():
        chance = sample("chance", dist.Uniform(0, 1))
        return world_of(lambda s, a: mc.Step(reward=a * coin(chance=chance)), {})

    with pytest.warns(mc.MCBRLWarning, match="observation="):
        mc.compile_prior(model, 4)


@pytest.mark.filterwarnings("ignore:No run ever leaves")
def test_plain_python_decides_what_a_step_means():
    world = world_of(lambda s, a: mc.Step(reward=~(s.stock > 0)))
    with pytest.warns(mc.MCBRLWarning, match="~True"):
        assert mc.solve(world).lower == pytest.approx(-10)


def test_luck_is_not_among_the_draws():
    def model():
        chance = sample("chance", dist.Uniform(0, 1))

        def step(state, order):
            with numpyro.plate("buyers", 2):
                return mc.Step({"stock": coin(chance=chance).sum()})

        return world_of(step)

    problem = mc.compile_prior(model, 2)
    assert list(problem.draws) == ["chance"]
    p = problem.draws["chance"][1]
    assert problem.world(1).transition[0, 0] == pytest.approx([(1 - p) ** 2, 2 * p * (1 - p), p**2])


def test_true_and_true_add_up_to_two_in_a_large_world():
    def step(state, order):
        return mc.Step({"x": (state.x + 1) % 60}, (state.x == 30) + (state.x + order == 30))

    world = mc.compile_worlds([mc.Dynamics(step, {"x": range(60)}, range(40), discount=0)]).world(0)
    assert world.outcomes(30, 0)[0].reward == 2


def test_labels_are_read_by_name_and_to_twelve_digits():
    variables = {"fresh": range(2), "price": np.arange(0, 0.45, 0.1)}
    start = {"fresh": 1, "price": 0.3}
    world = mc.compile_worlds([world_of(lambda s, a: mc.Step(), variables, start=start)]).world(0)
    row = collections.namedtuple("Row", "price fresh")(0.3, 1)
    assert world.outcomes(row, 0)[0].state == (1, 3 * 0.1)


def test_a_forgotten_start_and_a_state_read_as_a_dict():
    def sell(state, price):
        return mc.Step({"stock": max(state.stock - 1, 0)}, price * (state.stock > 0))

    with pytest.warns(mc.MCBRLWarning, match=r"No run ever leaves the start, \(stock=0"):
        mc.compile_prior(lambda: mc.Dynamics(sell, {"stock": range(3)}, [1, 2], discount=0.5), 2)
    with pytest.raises(mc.MCBRLError, match=r"read as state\.name"):
        mc.solve(mc.Dynamics(lambda state, _: state["on"], {"on": [0, 1]}, [0], discount=0.5))
