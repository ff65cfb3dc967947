"""The next state of a run's last step may have a value that its variable lacks."""

import math

import gymnasium
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

import mcbrl_ppl as mc
from mcbrl_ppl._model.dynamics import step_fn_of
from mcbrl_ppl._model.steps.listing import list_world
from mcbrl_ppl._model.steps.reachable import ListingConfig, Scope


def gamble(chance=0.25):
    """Money goes up or down by one, and the run ends below 0 or above 1."""

    def step(state, action):
        money = state.money + 2 * sample("wins", dist.Bernoulli(chance)) - 1
        return mc.Step({"money": money}, money == 2, done=(money < 0) | (money > 1))

    return mc.Dynamics(step, {"money": range(2)}, [0], discount=0.5)


def test_a_number_is_recorded_as_the_nearest_value():
    assert [(o.state.money, o.done) for o in gamble().outcomes(1, 0)] == [(0, False), (1, True)]
    assert [(o.state.money, o.done) for o in gamble().outcomes(0, 0)] == [(0, True), (1, False)]
    # V(0) = V(1) / 8, and V(1) = 1/4 + 3/8 V(0)
    assert mc.solve(gamble(), precision=1e-6).lower == pytest.approx(2 / 61, abs=1e-5)


@pytest.mark.parametrize(("values", "value"), [([(0, 0), (0, 1)], (0, 2)), (["a", "b"], "gone")])
def test_any_other_variable_keeps_its_value(values, value):
    def step(state, action):
        return mc.Step({"v": value}, 3, done=action)

    world = mc.Dynamics(step, {"v": values}, [False, True], discount=0.5)
    assert world.outcomes({"v": values[1]}, True) == [(1, (values[1],), None, 3, True)]
    with pytest.raises(mc.MCBRLError, match="no value of v"):
        world.outcomes({"v": values[1]}, False)


def test_nan_is_still_an_error():
    world = mc.Dynamics(
        lambda s, a: mc.Step({"v": math.nan}, done=True), {"v": [0, 1]}, [0], discount=0.5
    )
    with pytest.raises(mc.MCBRLError, match="v would be nan"):
        mc.solve(world)


@pytest.mark.parametrize("fewest_paths", [0, 400], ids=["traced", "plain"])
def test_the_last_value_may_depend_on_a_draw(fewest_paths, configure):
    configure(ListingConfig, fewest_traced_paths=fewest_paths)

    def model():
        jump = jnp.floor(sample("level", dist.Uniform(-3, 6)))

        def step(state, action):
            return mc.Step({"x": jump, "cell": (jump, 0)}, 1, done=True)

        return mc.Dynamics(step, {"x": range(3), "cell": [(1, 0), (2, 0)]}, [0], discount=0.5)

    problem = mc.compile_prior(model, 12)
    jumps = np.floor(problem.draws["level"])
    assert jumps.min() < 0 < 2 < jumps.max()
    ends = [problem.world(k).outcomes((0, (1, 0)), 0)[0].state for k in range(12)]
    assert ends == [(min(max(x, 0), 2), (2 if x == 2 else 1, 0)) for x in jumps]


def test_an_agent_learns_from_such_a_value():
    solution = mc.solve(mc.compile_worlds([gamble(0.25), gamble(0.75)]))
    agent = mc.BeliefAgent(solution)
    agent.observe(0, 1, done=False)
    with pytest.raises(mc.MCBRLError, match="no state"):
        agent.observe(0, 2, done=False)
    agent.observe(0, 2, done=True)
    assert agent.weights == pytest.approx([0.1, 0.9])


class Stairs(gymnasium.Env):
    """Shows the number of the stair, and ends at the top."""

    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, first=0):
        self.observation_space = gymnasium.spaces.Discrete(3, start=first)
        self.first = first

    def reset(self, *, seed=None, options=None):
        self.stair = self.first
        return np.int64(self.stair), {}

    def step(self, action):
        self.stair += action
        return np.int64(self.stair), -1.0, self.stair == self.first + 2, False, {}


def test_a_world_of_one_variable_runs_in_a_discrete_environment():
    def step(state, up):
        return mc.Step({"stair": state.stair + up}, -1, done=state.stair + up == 2)

    solution = mc.solve(mc.Dynamics(step, {"stair": range(3)}, [0, 1], discount=0.9))
    for agent in (mc.BeliefAgent(solution), mc.GraphAgent(mc.policy_graph(solution))):
        assert mc.run_in_gym(agent, Stairs(), episodes=2).tolist() == [-2, -2]
    with pytest.raises(mc.MCBRLError, match="not in the environment"):
        mc.run_in_gym(mc.BeliefAgent(solution), Stairs(first=1))


def season(horizon=3, chance=0.25, clip=False):
    """A clock that has no value for the time after the last step."""

    def step(state, bet):
        wins = sample("wins", dist.Bernoulli(chance))
        t = jnp.minimum(state.t + 1, 2) if clip else state.t + 1
        return mc.Step({"t": t, "won": wins}, bet * (2 * wins - 1) + state.t)

    return mc.Dynamics(step, {"t": range(3), "won": [0, 1]}, [0, 1], discount=1, horizon=horizon)


@pytest.mark.parametrize("fewest_paths", [0, 400], ids=["traced", "plain"])
def test_only_the_last_step_of_a_horizon_may_leave_the_values(fewest_paths, configure):
    configure(ListingConfig, fewest_traced_paths=fewest_paths)
    assert mc.solve(season(chance=0.75)).lower == pytest.approx(1.5 + 3)
    assert (season().transition == season(clip=True).transition).all()
    with pytest.raises(mc.MCBRLError, match=r"t=2.*t would be 3"):
        mc.solve(season(horizon=4))
    with pytest.warns(mc.MCBRLWarning, match=r"last step only.*t would be 3"):
        assert season().outcomes((2, 0), 0)[0].state == (2, 0)


def test_a_prior_whose_last_step_leaves_the_values():
    def model(**more):
        return season(chance=sample("chance", dist.Uniform(0, 1)), **more)

    lowers = [
        mc.solve(mc.compile_prior(model, 4, model_kwargs={"clip": clip})).lower
        for clip in (False, True)
    ]
    assert lowers[0] == pytest.approx(lowers[1])
    with pytest.raises(mc.MCBRLError, match="t would be 3"):
        mc.compile_prior(model, 4, model_kwargs={"horizon": 4})


def test_traced_steps_choose_the_same_stand_ins(configure):
    def step(state, jump):
        x = state.x + jump * sample("far", dist.Bernoulli(0.5))
        return mc.Step({"x": x, "word": "b" if state.word == "a" else 7}, x, done=state.word == "b")

    def outcomes(fewest_paths):
        configure(ListingConfig, fewest_traced_paths=fewest_paths)
        world = mc.Dynamics(
            step, {"x": [4, 0, 2], "word": ["a", "b"]}, [-5, 0, 1, 9], discount=0.5,
            available=lambda state, jump: jump == 0 or state.word == "b",
        )  # fmt: skip
        assert list_world(step_fn_of(world), Scope())[1] == (fewest_paths == 0)
        return [set(mc.compile_worlds([world]).world(0).outcomes((4, "b"), a)) for a in (-5, 1, 9)]

    assert outcomes(0) == outcomes(10**9)
