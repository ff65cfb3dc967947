"""Metrics in tables and in step functions: their totals, their files, and bad input."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._analysis.metrics import plan_metrics, skewed_interval
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._model.steps.reachable import ListingConfig
from mcbrl_ppl._policies.agents.base import runner_of
from mcbrl_ppl._policies.kinds import SimulatedPolicy, prepared
from mcbrl_ppl._policies.metric_totals import metric_totals
from tests import oracles
from tests.forecasts.brute_force import amounts, histories


def totals(policy, problem, name):
    problem = record_of(problem)
    return metric_totals(prepared(policy, problem), problem, [name])[name].by_world


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from(["mdp", "pomdp", "mixed"]), st.booleans())
def test_totals_of_tables_match_every_history(seed, kind, ends):
    rng = np.random.default_rng(seed)
    plain = oracles.random_worlds(rng, kind, 3, 3, discount=0.7, ends=ends)
    cost = rng.normal(size=(3, 3, 2, 3))
    rare = np.array([0, 1, 0])[:, None, None, None] * np.ones((3, 3, 2, 3))
    metrics = [{"cost": own} for own in cost]
    metrics[1]["rare"] = [[1]]
    worlds = [
        world.replace(horizon=2, metrics=own, undiscounted=["rare"])
        for world, own in zip(plain, metrics, strict=True)
    ]
    problem = mc.compile_worlds(worlds)
    graph = oracles.random_graph(problem, 3, rng)
    found = histories(worlds, [1, 1, 1], mc.GraphAgent(graph), 2)
    record = record_of(problem)
    simulated = metric_totals(
        SimulatedPolicy(runner_of(mc.GraphAgent(graph))), record, ["cost", "rare"], runs=300
    )
    for name, tables, weights in (("cost", cost, [1, 0.7]), ("rare", rare, [1, 1])):
        each = [h.probability * amounts(h, tables, 2) @ weights for h in found]
        expected = np.bincount([h.world for h in found], each)
        np.testing.assert_allclose(totals(graph, problem, name), expected, atol=1e-8)
        selected = mc.MOMDP(record.select(np.array([2, 1])))
        np.testing.assert_allclose(totals(graph, selected, name), expected[[2, 1]], atol=1e-8)
        np.testing.assert_allclose(totals(graph, problem.world(1), name), expected[1], atol=1e-8)
        mean, variance = simulated[name]
        np.testing.assert_array_less(np.abs(mean - expected), 5 * np.sqrt(variance) + 1e-9)


def test_runs_that_are_stopped_at_random_give_an_unbiased_total():
    problem = record_of(mc.MDP([[[1]]], [[0]], 0.6, metrics={"fuel": [[2]]}))
    graph = oracles.random_graph(mc.MOMDP(problem), 1, np.random.default_rng(0))
    policy = SimulatedPolicy(runner_of(mc.GraphAgent(graph)))
    mean, variance = metric_totals(policy, problem, ["fuel"], runs=5000)["fuel"]
    assert 0 < variance < 1e-5
    assert abs(mean - 5) < 4 * np.sqrt(variance)


def shop(is_traceable=True):
    """Spoilage changes neither the state nor the reward, so only a metric shows it."""
    p = numpyro.sample("p", dist.Uniform(0.2, 0.8))
    p = p if is_traceable else float(p)

    def step(state, order):
        sold = numpyro.sample("sold", dist.Bernoulli(p))
        spoilt = numpyro.sample("spoilt", dist.Bernoulli(0.25))
        metrics = {"spoilt": spoilt, "fee": p * state.day}
        if order == "rush":
            metrics["rushes"] = 1
        return mc.Step({"day": jnp.minimum(state.day + 1, 2)}, sold, sold, metrics=metrics)

    return mc.Dynamics(
        step, {"day": range(3)}, ["usual", "rush"], discount=0.5, horizon=3, undiscounted="spoilt",
        reward_range=(0, 1),
    )  # fmt: skip


@pytest.mark.parametrize(("fewest", "is_traceable"), [(0, True), (999, True), (999, False)])
def test_a_step_gives_the_same_metrics_however_it_is_listed(configure, fewest, is_traceable):
    configure(ListingConfig, fewest_traced_paths=fewest)
    problem = mc.compile_prior(shop, 3, model_args=[is_traceable])

    def rush_once(now):
        return "rush" if now.day == 1 else "usual"

    for worlds in (problem, problem.fresh(2)):
        np.testing.assert_allclose(totals(rush_once, worlds, "spoilt"), 0.75)
        np.testing.assert_allclose(totals(rush_once, worlds, "rushes"), 0.5)
        np.testing.assert_allclose(totals(rush_once, worlds, "fee"), worlds.draws["p"], rtol=1e-6)
    np.testing.assert_allclose(totals(rush_once, problem.world(1), "spoilt"), 0.75)
    metrics = record_of(problem).metrics
    assert metrics["fee"].vary
    assert metrics["spoilt"][1:4] == (True, (0, 1), False if is_traceable else None)
    assert not record_of(problem).rewards.vary


def lamp():
    life = numpyro.sample("life", dist.Uniform(0.5, 1))
    rows = jnp.array([[[life, 1 - life]] * 2, [[0, 1]] * 2])
    return mc.MDP(
        rows, [[2, 1], [0, 0]], 0.9, terminal=[1], actions=["bright", "dim"], horizon=2,
        metrics={"<b>blown": [[[0, 1]]], "power": [[3, 1]]}, undiscounted=["<b>blown"],
    )  # fmt: skip


def test_a_plan_has_totals_over_the_prior_and_saves_them(tmp_path):
    plan = mc.plan(lamp, 8, max_iterations=2, effort=0.05, baselines={"dim": lambda now: "dim"})
    blown, power = plan.metrics["<b>blown"], plan.metrics["power"]
    assert (blown.scope, blown.num_fresh, blown.num_runs) == ("prior", 200, 0)
    for total, truth in ((blown, 1 - 7 / 12), (power, 5.025), (power.baselines["dim"], 1.675)):
        assert abs(total.mean - truth) < total.upper - total.lower < 0.2 * truth
    assert "<b>blown, undiscounted" in repr(plan)
    assert "Intervals are approximate" in repr(plan)

    plan.save(tmp_path / "lamp.mcbrl")
    loaded = mc.load_plan(tmp_path / "lamp.mcbrl")
    assert loaded.metrics == plan.metrics
    assert loaded.to_dict()["metrics"]["power"]["baselines"]["dim"]["mean"] < 2
    expected = 1 - np.mean(plan.problem.draws["life"] ** 2)
    assert loaded.forecast().total("<b>blown")[-1] == pytest.approx(expected)


def test_totals_over_a_whole_prior_are_exact():
    worlds = {name: mc.MDP([[[1]]], [[0]], 0.5, metrics={"x": [[name]]}) for name in (1, 3)}
    problem = record_of(mc.compile_worlds(worlds, weights=[3, 1]))
    total = plan_metrics(problem, lambda now: 0, {}, 0.05, 0)["x"]
    assert total.lower == total.upper == pytest.approx(3)


def test_the_interval_covers_the_mean_of_a_skewed_law():
    samples = np.random.default_rng(0).gamma(0.1, 10, (1000, 200))
    ends = np.array([skewed_interval(own, 1.96)[1:] for own in samples])
    error = (0.025 * 0.975 / 1000) ** 0.5
    assert (ends[:, 0] > 1).mean() < 0.025 + 3 * error
    assert (ends[:, 1] < 1).mean() < 0.025 + 4 * error


def stepping(metrics, **options):
    def step(state, order):
        return mc.Step({"stock": 1}, metrics=metrics if state.stock else None)

    return mc.Dynamics(step, {"stock": [0, 1]}, {"order": [0]}, discount=0.9, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stepping({"cost": np.nan}), "stock=1.*metric 'cost' is nan.*give 0 or leave it"),
        (lambda: stepping({"cost": "3"}), "metric 'cost' is '3', but must be a finite number"),
        (lambda: stepping({"cost": [1, 2]}), "metric 'cost' must be one value"),
        (lambda: stepping({"stock": 1}), "already the name of a variable.*'total_stock'"),
        (lambda: stepping({"order": 1}), "already the name of the action"),
        (lambda: stepping([1]), "metrics must be a dict"),
        (lambda: stepping({3: 1}), "named by words"),
        (lambda: stepping({"x": 1}, undiscounted=["x"]), "without a horizon. Give horizon="),
        (lambda: mc.MDP([[[1]]], [[1]], 0.5, metrics={"x": [[np.inf]]}), "metric 'x' in world 0"),
        (lambda: mc.MDP([[[1]]], [[1]], 0.5, metrics={"x": [[1, 2]]}), "metric 'x' has shape"),
        (lambda: mc.MDP([[[1]]], [[1]], 0.5, metrics={"reward": [[1]]}), "name of the reward"),
    ],
)
def test_bad_metrics_are_refused(make, message):
    with pytest.raises(mc.MCBRLError, match=message):
        mc.compile_worlds([make()])


def test_a_metric_that_is_nan_in_some_draws_is_refused():
    def model():
        x = numpyro.sample("x", dist.Normal(1, 1))
        return stepping({"root": jnp.sqrt(x)})

    with pytest.raises(mc.MCBRLError, match=r"In draw \d+.*metric 'root' is nan"):
        mc.compile_prior(model, 50)


def test_a_misspelt_name_in_undiscounted_is_warned_of():
    with pytest.warns(mc.MCBRLWarning, match="Did you mean 'failures'"):
        mc.compile_worlds([stepping({"failures": 1}, horizon=2, undiscounted=["failure"])])
