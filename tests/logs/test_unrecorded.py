"""What a log does not record is summed over, alike in every likelihood."""

import io
from itertools import product

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer.util import log_density

import mcbrl_ppl as mc
from tests import oracles
from tests.logs.pump import pump

pytestmark = pytest.mark.filterwarnings("ignore::mcbrl_ppl.MCBRLWarning")


def read(text, **options):
    return mc.read_log(io.StringIO(text.replace(" / ", "\n")), **options)


def conditioned_likelihood(log, world):
    """The factor that `condition_on` adds."""
    with jax.enable_x64():
        return float(np.exp(log_density(mc.condition_on(lambda: world, log), (), {}, {})[0]))


def by_every_path(world, steps, first=None):
    """Steps are (action, state, observation), each of which may be None. `first` is given."""
    size, total = len(world.states), 0.0
    start = np.asarray(world.start) if first is None else np.eye(size)[first]
    choices = [range(len(world.actions)) if own[0] is None else [own[0]] for own in steps]
    for path, actions in product(product(range(size), repeat=len(steps) + 1), product(*choices)):
        chance = start[path[0]] / np.prod([len(own) for own in choices])
        for at, (action, (_, state, seen)) in enumerate(zip(actions, steps, strict=True)):
            chance *= np.asarray(world.transition)[path[at], action, path[at + 1]]
            chance *= state in (None, path[at + 1])
            if seen is not None:
                chance *= np.asarray(world.observation)[path[at + 1], action, seen]
        total += chance
    return total


def maybe(most):
    return st.none() | st.integers(0, most)


@settings(max_examples=25)
@given(st.integers(0, 99), st.lists(st.tuples(st.integers(0, 1), maybe(2)), min_size=3, max_size=3))
def test_states_that_are_empty_or_have_no_row(seed, steps):
    worlds = oracles.random_worlds(np.random.default_rng(seed), "mdp", 3, 2)
    steps = [*steps, (0, 2)]
    states, actions = [1, *(state for _, state in steps)], [*(own for own, _ in steps), None]
    rows = [own for own in zip(range(5), states, actions, strict=True) if own[1:] != (None, 0)]
    columns = [[unit, *own] for unit in "AB" for own in rows]
    names = "unit", "year", "state", "action"
    log = mc.read_log(dict(zip(names, zip(*columns, strict=True), strict=True)), idle=0)
    expected = [by_every_path(own, [(*step, None) for step in steps], 1) ** 2 for own in worlds]
    assert np.exp(mc.log_likelihood(log, mc.compile_worlds(worlds))) == pytest.approx(expected)
    if seed % 4 == 0 and len(rows) == 4:  # each length of log is compiled anew
        assert conditioned_likelihood(log, worlds[0]) == pytest.approx(expected[0])


@settings(max_examples=15)
@given(st.integers(0, 99), st.lists(st.tuples(maybe(1), maybe(1)), min_size=2, max_size=2))
def test_hidden_states_are_carried_through_a_gap(seed, inner):
    worlds = oracles.random_worlds(np.random.default_rng(seed), "pomdp", 2, 2)
    inner = [(action, None if action is None else seen) for action, seen in inner]
    steps = [(0, 1), *inner, (1, 0)]
    rows = [(year, *own) for year, own in enumerate(steps, 2001) if own[0] is not None]
    log = mc.read_log(dict(zip(("year", "action", "obs"), zip(*rows, strict=True), strict=True)))
    expected = [by_every_path(own, [(a, None, seen) for a, seen in steps]) for own in worlds]
    assert np.exp(mc.log_likelihood(log, mc.compile_worlds(worlds))) == pytest.approx(expected)
    assert conditioned_likelihood(log, worlds[0]) == pytest.approx(expected[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("year,state,action / 1,new,run / 2,used,run / 5,new,mend / 6,used,", 0.3 * 0.1),
        ("year,state,action / 1,new,run / 2,used, / 3,,run / 4,new,mend / 5,used,", 0.3 * 0.1),
        ("year,state,action / 1,,run / 2,used,run / 3,used,", 0.9),
        ("year,action,obs / 1,run,used / 4,run,new / 5,mend,used", 0.3 * 0.1),
        ("year,state,action,next_state / 1,new,run,used / 4,new,mend,used", 0.3 * 0.1),
        ("year,state,action,next_state / 1,new,run, / 2,used,run,used", 0.3 * 0.9),
        ("state,action,next_state / new,run, / used,run,used", 0.9),
        ("year,state,action,next_state / 1,new,,used / 2,used,run,used", 0.9),
        ("state,action,next_state / new,run,new / new,run, / used,run,used", 0.7 * 0.3 * 0.9),
        ("action,obs / run,NA / run,used", 0.7 * 0.3 + 0.3 * 0.9),
    ],
)
def test_only_steps_with_a_known_action_and_origin_are_evidence(text, expected):
    assert np.exp(mc.log_likelihood(read(text), pump())) == pytest.approx([expected])


def test_a_log_in_code_may_leave_an_observation_out():
    log = [[("run", None), ("run", "used")]]
    assert np.exp(mc.log_likelihood(log, pump())) == pytest.approx([0.48])
    assert conditioned_likelihood(log, pump()) == pytest.approx(0.48)


ILLNESS = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0, 0, 1]])


@pytest.mark.parametrize("terminal", [[], [3]])
@pytest.mark.parametrize(
    "text",
    [
        "year,state / 0,1 / 2,2 / 5,3",
        "year,state / 0,1 / 1,NA / 2,2 / 5,3 / 6,3 / 7,3",
        "year,state,action / 0,1, / 2,2, / 5,3,",
        "state / 1 /  / 2 / . / NA / 3",
    ],
)
def test_a_run_may_have_ended_anywhere_in_a_gap(text, terminal):
    world = mc.MDP(ILLNESS[:, None], np.ones((3, 1)), 0.9, states=[1, 2, 3], terminal=terminal)
    power = np.linalg.matrix_power
    expected = power(ILLNESS, 2)[0, 1] * power(ILLNESS, 3)[1, 2]
    assert np.exp(mc.log_likelihood(read(text), world)) == pytest.approx([expected])
    assert conditioned_likelihood(read(text), world) == pytest.approx(expected)


def pond(rain, hidden=()):
    """The level tends to rise where there are weeds, which a step may observe."""

    def step(state, action):
        rises = numpyro.sample("rises", dist.Bernoulli(rain * (1 + state.weeds) / 2))
        weeds = numpyro.sample("weeds", dist.Bernoulli(0.2 if action == "cut" else 0.6))
        level = min(state.level + 1, 2) if rises else max(state.level - 1, 0)
        seen = {"observation": rises} if hidden else {}
        return mc.Step({"level": level, "weeds": weeds}, level, **seen)

    variables = {"level": range(3), "weeds": [0, 1]}
    return mc.Dynamics(step, variables, ["wait", "cut"], discount=0.5, hidden=hidden)


def pond_by_every_path(rain, first, steps):
    """Steps are (action, level, weeds, whether it rose). Returns {last weeds: probability}."""
    found = {0: 0.0, 1: 0.0}
    for path in product(product((0, 1), repeat=2), repeat=len(steps)):
        (level, weeds), chance = first, 1.0
        for (rises, grows), (action, *recorded) in zip(path, steps, strict=True):
            up, weedy = rain * (1 + weeds) / 2, 0.2 if action == "cut" else 0.6
            chance *= (up if rises else 1 - up) * (weedy if grows else 1 - weedy)
            level, weeds = min(level + 1, 2) if rises else max(level - 1, 0), grows
            pairs = zip(recorded, (level, weeds, rises), strict=True)
            chance *= all(own in (None, truth) for own, truth in pairs)
        found[weeds] += chance
    return found


@pytest.mark.parametrize(
    ("hidden", "text", "steps"),
    [
        (
            (),
            "t,level,weeds,action / 1,0,0,wait / 2,,1,cut / 3,2,,wait / 5,1,0,cut / 6,2,1,",
            [("wait", None, 1, None), ("cut", 2, None, None), ("wait", None, None, None),
             ("wait", 1, 0, None), ("cut", 2, 1, None)],
        ),
        (
            ("weeds",),
            "t,level,action,obs / 1,0,wait,1 / 2,,cut, / 3,2,cut,0 / 5,2,wait,1 / 6,2,,",
            [("wait", None, None, 1), ("cut", 2, None, None), ("cut", None, None, 0),
             ("wait", 2, None, None), ("wait", 2, None, 1)],
        ),
    ],
)  # fmt: skip
def test_one_variable_of_a_step_function(hidden, text, steps):
    def model():
        return pond(0.4 + 0.5 * numpyro.sample("is_wet", dist.Bernoulli(0.5)), hidden)

    log = read(text, idle="wait")
    joint = np.array([[*pond_by_every_path(rain, (0, 0), steps).values()] for rain in (0.4, 0.9)])
    expected = joint.sum(axis=1)
    plan = mc.plan(model, sampling="exact", max_iterations=1)
    assert np.exp(mc.log_likelihood(log, plan.problem)) == pytest.approx(expected)
    posterior = mc.compile_prior(mc.condition_on(model, log), sampling="exact")
    advice = mc.advise(plan, log)
    assert posterior.weights == pytest.approx(expected / expected.sum())
    assert advice.weights == pytest.approx(expected / expected.sum())
    if hidden:
        assert advice.hidden["weeds"][1] == pytest.approx(joint[:, 1].sum() / joint.sum())


def test_a_log_with_gaps_that_the_plan_was_made_from_counts_once():
    def model():
        return pond(0.4 + 0.5 * numpyro.sample("is_wet", dist.Bernoulli(0.5)))

    rows = "t,level,weeds,action / 1,0,0,wait / 2,,1,cut / 3,2,0,wait / 5,1,0,"
    earlier, later = (read(own, idle="wait") for own in (rows, f"{rows}cut / 6,0,,cut / 7,1,1,"))
    plan = mc.plan(mc.condition_on(model, earlier), sampling="exact", max_iterations=1)
    expected = np.exp(mc.log_likelihood(later, plan.problem))
    assert mc.advise(plan, later).weights == pytest.approx(expected / expected.sum())


def test_a_record_that_no_path_through_a_gap_allows_is_named():
    world = mc.MDP([[[0.5, 0.5]], [[0, 1]]], [[1], [0]], 0.9, states=["new", "used"])
    with pytest.raises(mc.MCBRLError, match="line 3: 'new' cannot follow"):
        mc.compile_prior(mc.condition_on(lambda: world, read("year,state / 1,used / 4,new")), 2)


def test_the_clock_and_the_belief_run_through_a_gap():
    wait, mend = [[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]
    seen = [[[0.8, 0.2]] * 2, [[0.3, 0.7]] * 2]
    transition = np.stack([wait, mend], axis=1)
    world = mc.POMDP(transition, seen, [[0, -9], [-4, -9]], 1, start=0, horizon=7)
    plan = mc.plan(world, max_iterations=1)
    advice = mc.advise(plan, read("year,action,obs / 2011,0,0 / 2016,0,1", idle=0))
    paths = [[(0, None, 0), *[(0, None, None)] * 4, (0, last, 1)] for last in (0, 1)]
    joint = np.array([by_every_path(world, own) for own in paths])
    assert [*advice.hidden["state"].values()] == pytest.approx(joint / joint.sum())
    assert "with 1 step left" in repr(advice)
    assert mc.advise(plan, read("year,action,obs / 2011,0,0 / 2014,0,1")).steps_left == 3
    assert mc.advise(plan, read("year,action,obs / 2011,0,0 / 2020,0,1")).steps_left == 6
