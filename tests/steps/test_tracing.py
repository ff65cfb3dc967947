"""A traced step means what its plain calls do, with no help from the sample of checked rows."""

import random
import sys
import threading
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample

import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._inference import programs
from mcbrl_ppl._inference.running import run_model
from mcbrl_ppl._model.dynamics import step_fn_of
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.steps import listing
from mcbrl_ppl._model.steps.reachable import ListingConfig, Scope
from mcbrl_ppl._model.tracing.arithmetic import ZERO, mapped
from mcbrl_ppl._model.world import spec_of
from tests.steps import random_arithmetic as arithmetic

pytestmark = pytest.mark.filterwarnings("ignore:The worlds differ", "ignore::RuntimeWarning")


@pytest.fixture(autouse=True)
def no_checked_rows(monkeypatch, configure):
    configure(ListingConfig, fewest_traced_paths=0)
    for module in (listing, programs):
        monkeypatch.setattr(module, "probe", lambda *_: None)


def rows_of(world):
    """{(state, action): {(next state, reward) or "fault": probability}}"""
    pattern, spec = world.pattern, spec_of(world)
    chances = pattern.prob.of(np.asarray(world.arrays["prob"]))
    rewards = pattern.reward.of(np.asarray(world.arrays["reward"]))
    rows = defaultdict(lambda: defaultdict(float))
    for at in np.flatnonzero((chances > 1e-40) & (pattern.row < spec.mask.size)):
        state, action = divmod(pattern.row[at], len(spec.actions))
        is_fault = pattern.is_faulty[at] or not np.isfinite(rewards[at])
        end = "fault" if is_fault else (spec.states[pattern.state[at]], float(rewards[at]))
        rows[spec.states[state], action][end] += chances[at]
    return rows


def listed(world, may_trace):
    everywhere = np.arange(step_fn_of(world).variables.size)
    return listing.list_world(step_fn_of(world), Scope(everywhere, everywhere), may_trace)


def assert_same_rows(found, plain, source):
    for row, ends in found.items():
        assert ends == pytest.approx(plain[row], rel=1e-12), (row, source)


def compare_step(seed):
    source = arithmetic.source_of(seed)
    world, was_traced = listed(arithmetic.world_of(source), may_trace=True)
    found, plain = rows_of(world), rows_of(listed(arithmetic.world_of(source), False)[0])
    assert found.keys() == plain.keys()
    assert_same_rows(found, plain, source)
    return was_traced


def compare_prior(seed):
    source = arithmetic.source_of(seed, uses_draw=True)
    model = programs.BoundModel(
        lambda: arithmetic.world_of(source, sample("d", dist.DiscreteUniform(1, 70)))
    )
    with model_settings():
        for draw in map(jnp.asarray, np.array(arithmetic.DRAWS)):
            world = run_model(model, jax.random.PRNGKey(0), {"d": draw}).world
            plain, _ = listed(arithmetic.world_of(source, draw), may_trace=False)
            assert_same_rows(rows_of(world), rows_of(plain), source)
    return isinstance(model._found[0], programs._Program)


def test_traced_and_plain_steps_agree_in_every_row():
    assert sum(map(compare_step, range(16))) >= 10


def test_they_agree_where_a_step_uses_a_draw():
    assert sum(map(compare_prior, range(4))) >= 3


TABLE = jnp.arange(3.0)
REWARDS = {  # each with the one state where it is not 0, and whether it can be traced
    "a tenth": (lambda x: x / 1000 == 0.7, 700, True),
    "a reciprocal": (lambda x: (x / 49 >= 1) & (x < 50), 49, True),
    "in jax.numpy": (lambda x: jnp.minimum(x, 999) / 1000 == 0.7, 700, True),
    "a fused product": (lambda x: jnp.abs(x) * 0.1 + 0.2 == 0.9000000000000001, 7, True),
    "rounding": (lambda x: (round(x / 1000, 2) == 0.03) & (x == 25), 25, True),
    "truth values": (lambda x: (x >= 5) + (x <= 5) == 2, 5, True),
    "NumPy's arrays": (lambda x: (np.array([1, 0]) * x / 49 == 1).any(), 49, True),
    "divmod": (lambda x: (divmod(x, 0.1)[0] == 9) & (divmod(7, x + 1)[1] == 1), 1, True),
    "a large power": (lambda x: (x**7 > 0) & (x == 990), 990, True),
    "a caught error": (lambda x: np.array_equal([x], [613]), 613, False),
    "text": (lambda x: f"{x}" == "613", 613, False),
    "a type": (lambda x: np.isscalar(x) and x == 613, 613, False),
    "identity": (lambda x: (x == 613) is True, 613, False),
}


@pytest.mark.parametrize("name", REWARDS)
def test_one_row_in_a_thousand(name):
    pay, state, is_traceable = REWARDS[name]
    world = mc.Dynamics(lambda s, _: mc.Step(reward=pay(s.x)), {"x": range(1000)}, [0], discount=0)
    found, was_traced = listed(world, may_trace=True)
    paid = [x for ((x,), _), ends in rows_of(found).items() if next(iter(ends))[1]]
    assert (paid, was_traced) == ([state], is_traceable)


WAIT = (0, 0.5)
ACTIONS = [WAIT, (1, 0.5), (1, 0.1), (49, 0.7)]
STEPS_ON_TUPLES = {  # each with whether one trace serves all actions
    "parts": (lambda x, a: mc.Step(reward=a[0] / 49 + sum(a) * x, observation=a), True),
    "an array": (lambda x, a: mc.Step(reward=(jnp.asarray(a) / 49).sum() + x), True),
    "equality": (lambda x, a: mc.Step(reward=x + (a == (1, 0.1))), False),
    "identity": (lambda x, a: mc.Step(reward=x + (a is WAIT)), False),
    "a key": (lambda x, a: mc.Step(reward=x + {WAIT: 1}.get(a, 0)), False),
    "text": (lambda x, a: mc.Step(reward=x + len(str(a))), False),
    "a next value": (lambda x, a: mc.Step({"last": a}, x), False),
}


@pytest.mark.parametrize("name", STEPS_ON_TUPLES)
def test_actions_that_are_tuples_of_numbers(name):
    (step, is_shared), calls = STEPS_ON_TUPLES[name], []

    def counted(state, action):
        calls.append(state.last)
        return step(state.x, action)

    variables = {"x": range(3), "last": ACTIONS if name == "a next value" else [WAIT]}
    world = mc.Dynamics(counted, variables, ACTIONS, discount=0.5)
    found, was_traced = listed(world, may_trace=True)
    assert (was_traced, len(calls) == 1) == (True, is_shared)
    plain = listed(world, may_trace=False)[0]
    assert (spec_of(found), rows_of(found)) == (spec_of(plain), rows_of(plain))
    assert found.pattern.observation.tolist() == plain.pattern.observation.tolist()


@pytest.mark.parametrize(
    ("pay", "message"),
    [
        (lambda x: jnp.minimum(1 / (x - 613), 1), r"x=613.*ZeroDivisionError"),
        (lambda x: divmod(5, x - 613)[0], r"x=613.*ZeroDivisionError"),
        (lambda x: 5 // (x - 613), r"x=613.*ZeroDivisionError"),
        (lambda x: TABLE[3 * (x == 613)], r"x=613.*index 3 is past the end"),
        (lambda x: TABLE[jnp.where(x == 613, -4, -3)], r"x=613.*index -4 is past the end"),
        (lambda x: jnp.ones((9, 2))[..., 2 * (x == 613)].sum(), r"x=613.*table of 2"),
        (lambda x: TABLE.at[3 * (x == 613)].add(1).sum(), r"x=613.*past the end"),
    ],
)
def test_a_fault_in_one_row(pay, message):
    def step(state, _):
        return mc.Step({"x": (state.x + 1) % 700}, pay(state.x))

    with pytest.raises(mc.MCBRLError, match=message):
        mc.compile_worlds([mc.Dynamics(step, {"x": range(700)}, [0], discount=0)])


def test_a_step_may_handle_its_own_faults():
    def step(state, _):
        try:
            share = 1 / state.x
        except ZeroDivisionError:
            share = 0.25
        nearest = TABLE.at[state.x].get(mode="clip")
        return mc.Step(reward=nearest + sample("coin", dist.Bernoulli(share)))

    world, was_traced = listed(mc.Dynamics(step, {"x": range(9)}, [0], discount=0), True)
    assert was_traced
    assert rows_of(world)[(0,), 0] == {((0,), 0): 0.75, ((0,), 1): 0.25}
    assert rows_of(world)[(8,), 0] == {((8,), 2): 0.875, ((8,), 3): 0.125}


@pytest.mark.parametrize("word", [0, "go"])
def test_a_draw_that_indexes_past_the_end(word):
    def model():
        kind = sample("kind", dist.Categorical(np.array([0.5, 0.3, 0.19, 0.01])))

        def step(state, _):
            coin = sample("coin", dist.Bernoulli(TABLE[kind] / 2))
            return mc.Step(observation="heads" if word and coin else coin)

        return mc.Dynamics(step, {}, [word], discount=0.5)

    with pytest.raises(mc.MCBRLError, match=r"draw \d+.*index 3 is past the end"):
        mc.compile_prior(model, 1000)


def test_a_model_that_indexes_past_the_end_is_warned():
    def model():
        return mc.MDP([[[1]]], [[TABLE[sample("k", dist.DiscreteUniform(0, 3))]]], 0.5)

    with pytest.warns(mc.MCBRLWarning) as caught:
        mc.compile_prior(model, sampling="exact")
    assert any("past the end of a table of 3" in str(w.message) for w in caught)


RARE_DRAWS = {
    "a quotient": lambda k: k / 1000 == 0.7,
    "a quotient of arrays": lambda k: (k / jnp.array([1000.0, 1e9]) == 0.7).any(),
    "a fused product": lambda k: k * 0.001 + 0.1 == 700 * 0.001 + 0.1,
    "a caught error": lambda k: np.array_equal(k, 700),
    "text": lambda k: str(k) == "700",
}


@pytest.mark.parametrize("is_step", [False, True])
@pytest.mark.parametrize("name", RARE_DRAWS)
def test_one_draw_in_a_thousand(name, is_step):
    def model():
        k = sample("k", dist.DiscreteUniform(0, 999))

        def step(state, _):
            return mc.Step({"x": sample("x", dist.Bernoulli(1.0 * RARE_DRAWS[name](k)))})

        if is_step:
            return mc.Dynamics(step, {"x": [0, 1]}, [0], discount=0.5)
        p = 1.0 * RARE_DRAWS[name](k)
        return mc.MDP([[[1 - p, p]], [[1 - p, p]]], [[0], [1]], 0.5)

    problem = mc.compile_prior(model, samples={"k": np.array([1, 2, 3, 4, 699, 700, 701, 999])})
    assert [problem.world(k).transition[0, 0, 1] for k in range(8)] == [0, 0, 0, 0, 0, 1, 0, 0]


def test_a_model_that_prints_its_draw_is_still_traced():
    def model():
        p = sample("p", dist.Uniform(0, 1))
        print(f"p is {p}")
        return mc.MDP([[[1 - p, p]], [[1 - p, p]]], [[0], [1]], 0.5)

    assert record_of(mc.compile_prior(model, 3)).source.is_vectorised


def test_compiled_arithmetic_rounds_as_numpy_does():
    def results(x):
        return x / 49, x * 0.1 + 0.2, x / 3 / 7, x + 0.1 + 0.2, x * 0.1 * 3

    x = np.arange(1000.0)
    with model_settings():
        found = jax.jit(lambda zero, x: mapped(results, zero, [x]))(ZERO, x)
    np.testing.assert_array_equal(found, results(x))


class Holder:
    rng, legacy = np.random.default_rng(0), np.random.RandomState(0)


def own_generator():
    rng = random.Random(0)
    return lambda: rng.random()


SOURCES = {
    "random": lambda: random.random(),
    "numpy.random": lambda: np.random.random(),  # noqa: NPY002
    "an attribute": lambda: Holder.rng.random(),
    "a spare normal": lambda: 9 + Holder.legacy.standard_normal(),
    "a method in Python": lambda: random.randrange(1, 10**6),
    "a closure": own_generator(),
    "a new generator": lambda: np.random.default_rng().random(),
    "a new Random": lambda: random.Random().random(),
}


@pytest.mark.parametrize("place", ["traced", "one row", "prior", "model", "exact", "available"])
@pytest.mark.parametrize("name", SOURCES)
def test_randomness_that_never_matters_is_refused_too(name, place):
    draw = SOURCES[name]

    def step(state, _):
        draws = place in ("traced", "prior") or (place == "one row" and state.x == 5)
        return mc.Step({"x": (state.x + 1) % 9}, draws and draw() < 1e-12)

    def model():
        sample("unknown", dist.Bernoulli(0.5))
        discount = 0.5 * (place not in ("model", "exact") or draw() > 1e-12)
        available = (lambda *_: draw() > 1e-12) if place == "available" else None
        return mc.Dynamics(step, {"x": range(9)}, [0], discount=discount, available=available)

    def compiled():
        if place in ("traced", "one row"):
            return mc.compile_worlds([numpyro.handlers.seed(model, 0)()])
        return mc.compile_prior(model, 2, sampling="exact" if place == "exact" else "independent")

    with pytest.raises(mc.MCBRLError, match=r"draws from numpy\.random or random"):
        compiled()


def test_a_generator_that_the_step_makes_once_is_refused():
    kept = {}

    def step(state, _):
        return mc.Step(reward=kept.setdefault("rng", np.random.default_rng(0)).random() < 1e-12)

    with pytest.raises(mc.MCBRLError, match=r"draws from numpy\.random or random"):
        mc.solve(mc.Dynamics(step, {}, [0], discount=0))


def test_a_seeded_generator_and_another_thread_are_no_randomness_of_the_model():
    def draw_elsewhere():
        thread = threading.Thread(target=random.random)
        thread.start()
        thread.join()

    def step(state, _):
        draw_elsewhere()
        return mc.Step()

    def model():
        draw_elsewhere()
        sample("p", dist.Uniform(0, np.random.default_rng(3).random()))
        return mc.Dynamics(step, {}, [0], discount=0.5)

    assert mc.compile_prior(model, 3).num_samples == 3


def test_a_thread_that_keeps_drawing_from_numpy_is_none_either():
    stop = threading.Event()

    def keep_drawing():
        while not stop.wait(1e-4):
            np.random.random()  # noqa: NPY002

    def model():
        stop.wait(0.002)
        p = sample("p", dist.Uniform(0, 1))
        return mc.MDP([[[1 - p, p]], [[1 - p, p]]], [[0], [1]], 0.5)

    if type(np.random.get_bit_generator().lock) is not type(threading.RLock()):
        pytest.skip("this NumPy cannot keep other threads from a generator")
    (thread := threading.Thread(target=keep_drawing)).start()
    try:
        assert mc.compile_prior(model, 3).num_samples == 3
    finally:
        stop.set()
        thread.join()


def test_nothing_stays_patched():
    def state():
        array = jnp.zeros(1)
        classes = type(array), jax.core.Tracer, type(array.at[0]), random.Random
        return [dict(vars(kind)) for kind in classes], random._urandom, sys.gettrace()

    before = state()
    with pytest.raises(mc.MCBRLError):
        mc.solve(mc.Dynamics(lambda *_: mc.Step(reward=TABLE[5]), {}, [0], discount=0))
    assert state() == before
    assert TABLE[5] == 2
