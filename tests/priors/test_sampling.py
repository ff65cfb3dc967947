import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._inference.config import InferenceConfig
from mcbrl_ppl._model.spec_checks import is_traced
from mcbrl_ppl._support.config import configured
from tests.oracles import assert_within_errors
from tests.priors_for_tests import bandit, bandit_world, sampler_effort


def drawn():
    return numpyro.sample("p", dist.Beta(1, 1))


def with_if():
    p = drawn()
    return bandit_world(p if p > 0 else 0.0)


def with_float():
    return bandit_world(float(drawn()))


def with_assignment():
    cell = np.zeros(1)
    cell[0] = drawn()
    return bandit_world(cell[0])


@pytest.mark.parametrize("model", [with_if, with_float, with_assignment])
@pytest.mark.parametrize("count", [1, 7])
def test_untraceable_models_get_the_same_draws(model, count):
    looped, vectorised = (mc.compile_prior(m, count, seed=3) for m in (model, bandit))
    np.testing.assert_allclose(looped.draws["p"], vectorised.draws["p"], rtol=1e-12)
    np.testing.assert_allclose(
        looped.world(count - 1).transition, vectorised.world(count - 1).transition
    )


def test_a_smaller_sample_is_a_prefix_and_other_streams_are_apart():
    small, large = mc.compile_prior(bandit, 5), mc.compile_prior(bandit, 2500)
    assert small.draws["p"].dtype == np.float64
    np.testing.assert_array_equal(small.draws["p"], large.draws["p"][:5])
    np.testing.assert_allclose(large.world(2499).transition[0, 1, 1], large.draws["p"][-1])
    streams = [
        large,
        mc.compile_prior(bandit, 50, seed=1),
        large.fresh(50),
        large.fresh(50, seed=1),
        large.fresh(3).fresh(50),
        large.fresh(3, seed=1).fresh(50),
        large.fresh(3).fresh(3).fresh(50),
    ]
    streams += [
        record_of(large).source.draw(50, purpose, 0, part)
        for purpose in ("certify", "pool")
        for part in (0, 1)
    ]
    values = np.concatenate([stream.draws["p"] for stream in streams])
    assert len(np.unique(values)) == len(values)
    assert_within_errors(np.stack([values, values**2], axis=1), [1 / 2, 1 / 3])


def test_a_site_in_one_branch_is_nan_in_the_other():
    def model():
        return bandit_world(drawn() if numpyro.sample("unknown", dist.Bernoulli(0.5)) else 0.5)

    problem = mc.compile_prior(model, 30)
    np.testing.assert_array_equal(np.isnan(problem.draws["p"]), problem.draws["unknown"] == 0)
    assert np.isfinite(mc.BeliefAgent(mc.solve(problem, max_iterations=1)).posterior["p"]["mean"])


def test_the_usual_numpyro_features_work():
    def model(scale, *, shift):
        kind = numpyro.sample("kind", dist.Categorical(jnp.array([0.5, 0.5])))
        with handlers.scope(prefix="arm"), numpyro.plate("part", 3):
            parts = numpyro.sample("parts", dist.Normal(kind, numpyro.param("width", scale)))
        p = numpyro.deterministic("p", jax.nn.sigmoid(parts.sum() + shift))
        return bandit_world(p, states=[0, 1], start=kind)

    problem = mc.compile_prior(model, 20, model_args=(2.0,), model_kwargs={"shift": 1.0})
    assert record_of(problem).source.is_vectorised
    assert {name: values.shape for name, values in problem.draws.items()} == {
        "kind": (20,),
        "arm/parts": (20, 3),
        "p": (20,),
    }
    assert [problem.world(k).start[1] for k in range(20)] == problem.draws["kind"].tolist()


def test_a_model_needs_no_random_site():
    assert mc.solve(mc.compile_prior(mcbrl_models.chain_world, 3)).lower == pytest.approx(
        61.379, abs=1e-3
    )


@pytest.mark.parametrize(("size", "concentration"), [(1200, 1.0), (4, 1e-3)])
def test_awkward_dirichlets_are_accepted(size, concentration):
    def model():
        row = numpyro.sample("row", dist.Dirichlet(jnp.full(size, concentration, jnp.float32)))
        table = row.astype(jnp.float32) * jnp.ones((2, 1, 1), jnp.float32)
        return mc.POMDP(np.eye(2)[:, None], table, [[1], [1]], 0.9, start=0)

    with configured(InferenceConfig(plain_calls=4, largest_chunk=16)):
        solution = mc.solve(mc.compile_prior(model, 10), max_iterations=1)
    assert (solution.lower, solution.upper) == pytest.approx((10, 10), abs=1e-6)


def negative_scale():
    scale = numpyro.sample("scale", dist.Normal(1, 1))
    return bandit_world(
        jax.nn.sigmoid(numpyro.sample("logit", dist.Normal(0, scale).expand([2]))[0])
    )


def negative_scale_untraced():
    return bandit_world(float(negative_scale().transition[0, 1, 1]))


@pytest.mark.parametrize(
    ("model", "told"),
    [
        (lambda: None, "returned nothing.*must return an mcbrl_ppl.MDP"),
        (lambda: {"p": drawn()}, "returned a dict"),
        (bandit_world(0.5), "without calling it"),
        (
            lambda: numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ())),
            "'x' is ImproperUniform",
        ),
        (handlers.seed(bandit, 1), "random key"),
        (
            lambda: bandit_world(jax.lax.scan(lambda *_: (drawn(), None), 0.0, length=2)[0]),
            "use scan and cond from numpyro.contrib.control_flow",
        ),
        (
            lambda: bandit_world(numpyro.sample("p", dist.Uniform(), rng_key=jax.random.key(1))),
            "Site 'p' has the same random key",
        ),
        (negative_scale, r"Site 'logit' is invalid in draw \d+: Normal's scale"),
        (negative_scale_untraced, r"Site 'logit' is invalid in draw \d+: Normal's scale"),
        (
            lambda: bandit_world(1.2 * drawn()),
            r"transition in draw \d+, at state 'lost' and action 'new'",
        ),
        (
            lambda: bandit().replace(discount=numpyro.sample("d", dist.Uniform(0, 1))),
            "discount depends on a draw",
        ),
        (
            lambda: with_float().replace(discount=float(numpyro.sample("d", dist.Uniform(0, 1)))),
            "discount must be the same",
        ),
        (lambda rng=np.random.default_rng(0): bandit_world(rng.random()), "none from numpy.random"),  # noqa: B008
    ],
)
def test_a_bad_model_is_explained(model, told):
    with pytest.raises(mc.MCBRLError, match=told):
        mc.compile_prior(model, 60)


@pytest.mark.parametrize("count", [0, -1, 2.5, None, True])
def test_the_number_of_samples_must_be_a_count(count):
    with pytest.raises(mc.MCBRLError, match="num_samples must be a whole number, 1 or more"):
        mc.compile_prior(bandit, count)


def test_too_large_a_problem_is_refused_at_once():
    with pytest.raises(mc.MCBRLError, match=r"would need about [\d,.]+ GB.*limit here is"):
        mc.compile_prior(bandit, 10**12)


def test_given_draws_are_used_and_stale_deterministics_recomputed():
    def model():
        return bandit_world(numpyro.deterministic("half", drawn() / 2))

    problem = mc.compile_prior(
        model, samples={"p": np.array([0.2, 0.8]), "half": np.array([9.0, 9.0])}
    )
    assert problem.origin == "given draws"
    np.testing.assert_allclose(problem.draws["half"], [0.1, 0.4])
    for samples, count, told in [
        ({"P": [0.5]}, None, "Did you mean 'p'"),
        ({"p": [0.5]}, 2, "only 1 draws"),
        ({"p": [0.5], "half": [1, 2]}, None, "same number of draws"),
        ({"p": [[0.5, 0.5]]}, None, r"samples\['p'\] has shape"),
    ]:
        with pytest.raises(mc.MCBRLError, match=told):
            mc.compile_prior(model, count, samples=samples)


def test_given_draws_are_never_dropped_or_left_unchecked():
    def reparameterised():
        with handlers.reparam(config={"z": LocScaleReparam(0)}):
            return bandit_world(jax.nn.sigmoid(numpyro.sample("z", dist.Normal(1, 0.5))))

    def several():
        return bandit_world(numpyro.sample("p", dist.Uniform(0, 0.5), sample_shape=(2,))[1])

    for model, samples, told in [
        (reparameterised, {"z": np.full(5, -3.0)}, "has 'z'.*draws of 'z_decentered'"),
        (bandit, {"p": np.full((4, 5), 0.5)}, r"'p'\] has shape \(4, 5\).*join the chains"),
        (several, {"p": np.array([[0.1, 0.2], [0.7, 0.3]])}, "'p' is invalid in draw 1.*allows"),
    ]:
        with pytest.raises(mc.MCBRLError, match=told):
            mc.compile_prior(model, samples=samples)
    for model in (reparameterised, several):
        problem = mc.compile_prior(model, 4, seed=1)
        again = mc.compile_prior(model, samples=problem.draws)
        np.testing.assert_allclose(again.mean_world().transition, problem.mean_world().transition)


@pytest.mark.parametrize(
    "is_broken",
    [
        lambda parts: np.array_equal(parts, [1, 1]),
        lambda parts: not is_traced(parts) and all(parts),
    ],
)
@pytest.mark.full_checks
def test_a_rare_branch_that_tracing_skips_is_found(is_broken):
    def model():  # both parts are broken in one draw in twenty
        parts = numpyro.sample("broken", dist.Bernoulli(np.array([0.25, 0.2])))
        return bandit_world(0.0 if is_broken(parts) else 1.0)

    worlds = mc.compile_prior(model, 1).fresh(100)
    both = worlds.draws["broken"].all(axis=1)
    assert both.any()
    assert [worlds.world(k).transition[0, 1, 0] for k in range(100)] == both.tolist()


def test_a_density_that_builds_a_table_is_zero_outside_its_support():
    def model():
        reach = dist.Uniform(0, numpyro.sample("reach", dist.Uniform(0, 1)))
        return bandit_world(jnp.minimum(jnp.exp(reach.log_prob(0.5)), 1))

    problem = mc.compile_prior(model, 20)
    assert record_of(problem).source.is_vectorised
    wins = [problem.world(k).transition[0, 1, 1] for k in range(20)]
    assert wins == (problem.draws["reach"] > 0.5).tolist()


def test_threads_get_the_draws_of_serial_calls():
    def draws(seed):
        return mc.compile_prior(mcbrl_models.chain, 5, seed=seed).draws["slip"]

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(draws, range(4))), list(map(draws, range(4))))


@pytest.mark.slow
def test_nothing_global_changes():
    script = """
import os, warnings
import jax, matplotlib, networkx, numba, numpyro, scipy.linalg, scipy.special, threadpoolctl

def state():
    threads = sorted((p["filepath"], p["num_threads"]) for p in threadpoolctl.threadpool_info())
    checks = numpyro.distributions.distribution._VALIDATION_ENABLED
    checks = checks, numpyro.distributions.Distribution._validate_sample
    return jax.config.jax_enable_x64, list(warnings.filters), dict(os.environ), threads, checks

jax.numpy.zeros(1)
before = state()
import mcbrl_models, mcbrl_ppl as mc
mc.plan(mcbrl_models.chain, 300, max_iterations=1, num_fresh=10)
try:
    mc.compile_prior(lambda: 1 / 0, 2)
except ZeroDivisionError:
    assert state() == before
else:
    raise SystemExit("the model's own error was swallowed")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_missing_argument_is_explained():
    with pytest.raises(mc.MCBRLError, match=r"'p'.*model_args"):
        mc.compile_prior(bandit_world, 5)


@sampler_effort(particles=256)
@pytest.mark.slow
def test_data_inside_a_scan_are_noticed():
    def model():
        p = numpyro.sample("p", dist.Beta(1, 1))
        scan(
            lambda _, won: (None, numpyro.sample("won", dist.Bernoulli(p), obs=won)),
            None,
            jnp.ones(30),
        )
        return bandit_world(p)

    problem = mc.compile_prior(model, 20)
    assert problem.origin == "posterior"
    assert problem.draws["p"].min() > 0.7
