"""Work that compiling saves, and that saving it changes no number."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import sample
from scipy import sparse

import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._inference.config import Effort, InferenceConfig
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.sparse_rows import rows_up_to_scale
from mcbrl_ppl._model.tracing import compiling
from mcbrl_ppl._model.tracing.hooks import maker_of_compile_options
from mcbrl_ppl._model.tracing.indexing import indices_reported
from mcbrl_ppl._model.tracing.memo import OperatorMemo
from mcbrl_solver.problem.table import proportional_rows

pytestmark = pytest.mark.filterwarnings("ignore:The worlds differ")


def machine():
    """Some worlds lack outcomes, and in some samples two probabilities are equal."""
    wear = sample("wear", dist.DiscreteUniform(0, 3)) / 4

    def step(state, mends):
        age = 0 if mends else min(state.age + sample("ages", dist.Bernoulli(wear)), 2)
        seen = sample("seen", dist.Bernoulli(0.2 + 0.3 * age))
        return mc.Step({"age": age}, wear * (2 - age) - mends, observation=seen)

    def start():
        return {"age": sample("used", dist.Bernoulli(wear))}

    return mc.Dynamics(
        step, {"age": range(3)}, [0, 1], discount=0.9, start=start, hidden=["age"],
        reward_range=(-1, 2),
    )  # fmt: skip


def test_a_sample_does_not_depend_on_the_one_before():
    source = record_of(mc.compile_prior(machine, 2)).source
    samples = [source.draw(2, "explore", seed).tables for seed in range(12)]
    shared = [a.outcomes.prob.column is b.outcomes.prob.column for a, b in pairwise(samples)]
    assert any(shared)
    assert not all(shared)
    for seed, tables in enumerate(samples):
        source.draw(1, "explore", 99)  # in one world all numbers are constant, so nothing is reused
        alone = source.draw(2, "explore", seed).tables
        pair = (jax.tree.leaves([own.start, own.outcomes]) for own in (tables, alone))
        assert all(map(np.array_equal, *pair))


@contextmanager
def compiled_programs():
    found = []

    def note(event, *_, **__):
        found.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def test_a_second_posterior_population_compiles_nothing(configure):
    def coin():
        p = sample("p", dist.Uniform(0, 1))
        sample("heads", dist.Bernoulli(p), obs=np.array([1, 1, 0]))
        return mc.MDP([[[1 - p, p]], [[1 - p, p]]], [[0], [1]], 0.5)

    configure(InferenceConfig, traced=Effort(64, 2, 4, 2, 4), largest_chunk=64)
    with compiled_programs() as first:
        problem = mc.compile_prior(coin, 20)
    with compiled_programs() as second:
        other = problem.fresh(150, seed=1)
    assert (bool(first), second) == (True, [])
    assert not np.isin(other.draws["p"], problem.draws["p"]).any()


def test_only_a_models_programs_get_the_quick_options():
    ((module, name),) = maker_of_compile_options()
    usual = getattr(module, name)
    with model_settings(), model_settings():
        options = getattr(module, name)(1, 1)
        with ThreadPoolExecutor(1) as pool:
            elsewhere = pool.submit(getattr(module, name), 1, 1).result()
    assert dict(options.env_option_overrides) == compiling._OPTIONS
    assert options.executable_build_options.debug_options.xla_backend_optimization_level <= 1
    assert not elsewhere.env_option_overrides
    assert getattr(module, name) is usual


def test_the_quick_options_round_as_the_usual_ones():
    """The tests' own XLA_FLAGS are overridden, so as to compare what users get."""

    def numbers(key, x):
        return jax.random.normal(key, x.shape), x * x * 1.1 + x, jnp.log(x) * jnp.exp(x)

    level, given = "xla_backend_optimization_level", (jax.random.PRNGKey(0), np.arange(1, 500) / 99)
    with jax.enable_x64(True):
        program = jax.jit(numbers).lower(*given)
        usual = program.compile({level: 3, "xla_cpu_use_fusion_emitters": True})(*given)
        quick = program.compile({level: compiling._LEVEL} | compiling._OPTIONS)(*given)
    np.testing.assert_array_equal(quick, usual)


@pytest.mark.parametrize("key", [1, -2, (1, -1), (np.int32(0), 2), 5, (0, -9), True, (1, None), ()])
def test_a_plain_look_up_is_jaxs_own(key):
    for table in (jnp.arange(6).reshape(2, 3), jnp.full((2, 3), 0.5)):  # the latter has a weak type
        with indices_reported(lambda *_: None):
            found = table[key]
        assert jax.typeof(found) == jax.typeof(table[key])
        np.testing.assert_array_equal(found, table[key])


def test_only_equal_calls_are_traced_once():
    def results(x):
        with OperatorMemo().in_use():
            same = [jnp.maximum(x, 2.0) ** 2 for _ in range(2)]
            others = [jnp.copysign(x, sign) for sign in (0.0, -0.0)] + [x * 2, x * 2.5]
        assert same[0] is same[1]
        return same + others

    closed = jax.make_jaxpr(results)(1.0)
    assert jax.core.eval_jaxpr(closed.jaxpr, closed.consts, 1.0) == [4, 4, 1, -1, 2, 2.5]


@given(st.integers(0, 1000))
def test_rows_up_to_scale(seed):
    rng = np.random.default_rng(seed)
    dense = rng.integers(1, 3, (20, 4)) * (rng.random((20, 4)) < 0.15) * 1.0
    dense[np.arange(20), rng.integers(4, size=20)] += rng.choice([0.3, 1], 20)
    found, expected = (
        own(sparse.csr_array(dense)) for own in (rows_up_to_scale, proportional_rows)
    )
    np.testing.assert_array_equal(found[0].toarray(), expected[0].toarray())
    np.testing.assert_array_equal(found[1:], expected[1:])
