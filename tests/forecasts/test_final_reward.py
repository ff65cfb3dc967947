"""`final_reward`, against the same worlds with the step's number in their state."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._analysis.forecasts.forecasting import forecast_of
from mcbrl_ppl._bounds.assumptions import value_limits
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.values import known_values
from mcbrl_ppl._support.config import configured
from mcbrl_solver.compress.config import GraphConfig
from tests import oracles


def random_case(seed, kind, size, count, ends, horizon, discount, pays):
    rng = np.random.default_rng(seed)
    worlds = oracles.random_worlds(rng, kind, size, count, ends=ends, discount=0.5)
    return rng, [
        world.replace(
            horizon=horizon, discount=discount, reward=pays * world.reward,
            final_reward=rng.uniform(-20, 30, size),
        )
        for world in worlds
    ]  # fmt: skip


cases = st.builds(
    random_case,
    st.integers(0, 10**6),
    st.sampled_from(["mdp", "pomdp", "mixed"]),
    st.sampled_from([2, 3, 10]),
    st.integers(1, 3),
    st.booleans(),
    st.integers(1, 3),
    st.sampled_from([0.7, 1]),
    st.sampled_from([1, 0]),
)


def by_histories(worlds, graph=None):
    """The value of a graph or, without one, of the best policy."""
    flat = oracles.flatten(worlds)
    is_live = [state not in worlds[0].terminal for state in worlds[0].states]
    final = np.concatenate([world.final_reward * is_live for world in worlds])
    edges = graph and {(tail, seen): head for tail, head, seen in graph.edges(keys=True)}

    def value(belief, left, node):
        if not left or not belief.any():
            return belief @ final
        return max(
            belief @ flat.reward[:, action]
            + flat.discount
            * sum(
                value(belief @ moves, left - 1, graph and edges[node, seen])
                for seen, moves in zip(flat.full_observations, flat.moves[action], strict=True)
            )
            for action in ([graph.nodes[node]["action"]] if graph else flat.actions)
        )

    return sum(value(belief, worlds[0].horizon, 0) for belief in flat.starts.values())


@settings(max_examples=8)
@given(cases)
def test_bounds_values_and_forecasts_count_it(case):
    rng, worlds = case
    problem, best = mc.compile_worlds(worlds), by_histories(worlds)
    solution = mc.solve(problem, max_iterations=8)
    for snapshot in solution.history:
        assert snapshot.lower - 1e-9 <= best <= snapshot.upper + 1e-9
    assert solution.upper - solution.lower < 0.01

    graph = oracles.random_graph(problem, 3, rng)
    each, record = [by_histories([world], graph) for world in worlds], record_of(problem)
    np.testing.assert_allclose(mc.evaluate(graph, problem), each, atol=1e-8)
    with configured(GraphConfig(unfolded_growth=0, unfolded_rows=0)):  # one stage at a time
        np.testing.assert_allclose(mc.evaluate(graph, problem), each, atol=1e-8)
    np.testing.assert_allclose(mc.evaluate(graph, problem.world(0)), each[0], atol=1e-8)
    assert forecast_of(record, graph).total()[-1] == pytest.approx(np.mean(each))
    returns = mc.simulate(mc.GraphAgent(graph), problem, steps=3, runs=300).returns
    oracles.assert_within_errors(returns.T, each, 5)

    alone = [by_histories([world]) for world in worlds]
    assert (known_values(record).at_start >= np.array(alone) - 1e-9).all()
    low, high = value_limits(record)
    assert low <= min(each) <= max(alone) <= high


def orchard(is_drawn=False, **options):
    """A tree that is left grows with an unknown probability. A standing tree is worth its size."""
    growth = numpyro.sample("growth", dist.Uniform(0, 1))

    def step(state, action):
        if action == "fell":
            return mc.Step(reward=state.size, done=True)
        return mc.Step({"size": state.size + numpyro.sample("grows", dist.Bernoulli(growth))})

    def standing(state):
        return state.size * (1 + growth if is_drawn else 2)

    options = {"horizon": 2, "final_reward": standing} | options
    return mc.Dynamics(
        step, {"size": range(1, 4)}, ["fell", "leave"], discount=0.9, **options
    )  # fmt: skip


def test_a_plan_certifies_advises_and_saves_with_it(tmp_path):
    plan = mc.plan(orchard, 20, max_iterations=3, effort=0.05)
    growth = plan.problem.draws["growth"]
    np.testing.assert_allclose(plan.evaluate(), 0.81 * 2 * (1 + 2 * growth))
    assert plan.certificate.value_lower <= 0.81 * 4 <= plan.certificate.value_upper
    assert plan.baselines["passive adaptive management"].difference == pytest.approx(0, abs=1e-6)

    plan.save(tmp_path / "orchard.mcbrl")
    values = mc.load_plan(tmp_path / "orchard.mcbrl").advise([[("leave", 2)]]).action_values
    leaving = 0.9 * 2 * (2 + growth @ growth / growth.sum())
    assert values == pytest.approx({"fell": 2, "leave": leaving})
    with pytest.raises(mc.MCBRLError, match="problem with final_reward"):
        mc.export_problem(plan.problem, tmp_path / "orchard.pomdpx")
    with pytest.raises(mc.MCBRLError, match="problem with final_reward"):
        mc.export_policy(plan.solution, tmp_path / "orchard.policy")


def test_one_that_uses_a_draw_needs_a_range():
    with pytest.warns(mc.MCBRLWarning, match="give Dynamics reward_range"):
        problem = mc.compile_prior(orchard, 5, model_args=[True])
    growth = problem.draws["growth"]
    expected = 0.81 * (1 + growth) * (1 + 2 * growth)
    np.testing.assert_allclose(mc.evaluate(lambda now: "leave", problem), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": None}, "paid at the horizon, and there is none. Give horizon="),
        ({"final_reward": 3}, "a function of the state"),
        ({"final_reward": lambda state: np.nan}, "final_reward is nan in state.*size=1"),
        ({"final_reward": lambda state: None}, "must give one number"),
        ({"final_reward": lambda state: state.age}, "AttributeError"),
        ({"final_reward": lambda state: numpyro.sample("x", dist.Bernoulli(0.5))}, "site 'x'"),
        ({"reward_range": (0, 3)}, "outside reward_range"),
    ],
)
def test_a_bad_one_is_refused(options, message):
    with pytest.raises(mc.MCBRLError, match=message):
        mc.compile_worlds([numpyro.handlers.seed(orchard, 0)(**options)])


def test_a_plan_from_today_keeps_the_clock_the_weights_the_metrics_and_it():
    def coin(p):
        return mc.MDP(
            [[[1 - p, p]]] * 2, [[0], [0]], 0.5, horizon=4, final_reward=[0, 8],
            metrics={"heads": [[[0, 1]]]}, undiscounted=["heads"],
        )  # fmt: skip

    earlier, later = [[(0, 1)]], [[(0, 1), (0, 1)]]
    plan = mc.plan({"low": coin(0.2), "high": coin(0.8)}, log=earlier, max_iterations=2)
    # After one head the next has the probability 0.68, and after two 13 / 17.
    assert plan.metrics["heads"].mean == pytest.approx(3 * 0.68)
    assert (plan.solution.lower, plan.solution.upper) == pytest.approx((0.68, 0.68))
    for log, left, heads in (((), 3, 0.68), (earlier, 3, 0.68), (later, 2, 13 / 17)):
        forecast = plan.forecast(log=log)
        assert forecast.steps == left
        assert forecast.total("heads")[-1] == pytest.approx(left * heads)
        assert forecast.total()[-1] == pytest.approx(0.5**left * 8 * heads)
