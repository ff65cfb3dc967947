"""Forecasts of random small problems, with hidden states, endings and horizons."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._analysis.forecasts.config import ForecastConfig
from mcbrl_ppl._analysis.forecasts.forecasting import forecast_of
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._support.config import configured
from tests import oracles
from tests.forecasts.brute_force import amounts, histories, quantile

STEPS = 2
WEIGHTS = np.array([0.3, 0.7])


def random_case(seed, kind, ends, horizon):
    rng = np.random.default_rng(seed)
    worlds = [
        world.replace(horizon=horizon)
        for world in oracles.random_worlds(rng, kind, 3, 2, discount=0.8, ends=ends)
    ]
    problem = mc.compile_worlds(dict(zip("ab", worlds, strict=True)), weights=WEIGHTS)
    return worlds, problem, oracles.random_graph(problem, 3, rng)


cases = st.builds(
    random_case,
    st.integers(0, 10**6),
    st.sampled_from(["mdp", "pomdp", "mixed"]),
    st.booleans(),
    st.sampled_from([None, STEPS, STEPS + 1, 9]),
)


def expected_figures(found, worlds, skipped=0):
    """What `figures` should give, from the histories' steps after the first `skipped`."""
    own = slice(skipped, skipped + STEPS + 1)
    weight = np.array([history.probability for history in found])
    weight /= weight.sum()
    states, ended = (
        np.array([getattr(h, name)[own] for h in found]) for name in ("states", "ended")
    )
    rewards = np.array([amounts(h, [w.reward for w in worlds], own.stop)[own] for h in found])
    acts = np.array([[*h.actions, *[-1] * own.stop][own] for h in found])
    return {
        "state": weight @ states,
        "ended": weight @ ended,
        "going in 1": weight @ ((states == 1) & ~ended),
        "action 1": weight @ (acts == 1),
        "reward": weight @ rewards,
        "total": weight @ rewards[:, :-1] @ 0.8 ** np.arange(STEPS),
        "ever": weight @ np.logical_or.accumulate(states == 1, axis=1),
        "now": weight @ (states == 2),
        "state's quantile": [quantile(column, weight, 0.6) for column in states.T],
        "reward's quantile": [quantile(column, weight, 0.3) for column in rewards.T],
    }


def figures(forecast):
    return {
        "state": forecast.mean("state"),
        "ended": forecast.ended,
        "going in 1": forecast.shares("state")[1],
        "action 1": forecast.shares("action")[1],
        "reward": forecast.mean("reward"),
        "total": forecast.total()[-1],
        "ever": forecast.probability(lambda state: state == 1),
        "now": forecast.probability(lambda state: state == 2, ever=False),
        "state's quantile": forecast.quantile("state", 0.6),
        "reward's quantile": forecast.quantile("reward", 0.3),
    }


def assert_exact(forecast, expected):
    assert forecast.is_exact
    for name, found in figures(forecast).items():
        np.testing.assert_allclose(found, expected[name], atol=1e-12, err_msg=name)


def assert_near(forecast, expected):
    assert not forecast.is_exact
    names = [name for name in expected if "quantile" not in name]

    def joined(found):
        return np.hstack([found[name] for name in names])

    errors = forecast.standard_error(lambda part: joined(figures(part)))
    gaps = np.abs(joined(figures(forecast)) - joined(expected))
    # An event that few runs meet has a standard error that is too small.
    np.testing.assert_array_less(gaps, 5 * errors + 10 / forecast.runs)
    assert errors.max() < 3 / forecast.runs**0.5


@settings(max_examples=12)
@given(cases)
def test_a_graph_is_forecast_exactly_in_all_worlds_and_in_each(case):
    worlds, problem, graph = case
    found = histories(worlds, WEIGHTS, mc.GraphAgent(graph), STEPS + 1)
    forecast = forecast_of(record_of(problem), graph, STEPS)
    assert_exact(forecast, expected_figures(found, worlds))
    in_b = [history for history in found if history.world == 1]
    assert_exact(forecast.split()["b"], expected_figures(in_b, worlds))


@settings(max_examples=6)
@given(cases)
def test_a_simulated_forecast_is_within_its_standard_errors(case):
    worlds, problem, graph = case
    found = histories(worlds, WEIGHTS, mc.GraphAgent(graph), STEPS + 1)
    with configured(ForecastConfig(most_links=0)):
        forecast = forecast_of(record_of(problem), graph, STEPS, runs=4000)
    assert_near(forecast, expected_figures(found, worlds))

    totals = [amounts(h, [w.reward for w in worlds], STEPS + 1)[:STEPS] @ [1, 0.8] for h in found]
    weight, error = [h.probability for h in found], 4 * (0.2 * 0.8 / 4000) ** 0.5
    low, high = (quantile(totals, weight, 0.2 + shift) for shift in (-error, error))
    assert low - 1e-12 <= forecast.return_quantile(0.2) <= high + 1e-12


def test_runs_start_at_random_when_there_is_one_for_each_world():
    worlds = [mc.MDP([[[1, 0]], [[0, 1]]], [[k], [0]], 0.5, start=[0.5, 0.5]) for k in range(2)]
    problem = record_of(mc.compile_worlds(worlds)).select(np.arange(400) % 2)
    with configured(ForecastConfig(most_links=0)):
        forecast = forecast_of(problem, lambda now: 0, 1, runs=400)
    assert abs(forecast.mean("state")[0] - 0.5) < 4 * 0.025
    assert forecast.standard_error("state")[0] == pytest.approx(0.025, rel=0.5)


class Follower(mc.Agent):
    """A user's own agent, which is simulated."""

    def __init__(self, graph):
        self.edges = {(tail, seen): head for tail, head, seen in graph.edges(keys=True)}
        self.actions, self.node = dict(graph.nodes(data="action")), 0

    def reset(self, start=None, *, seed=0):
        self.node = 0

    def act(self):
        return self.actions[self.node]

    def observe(self, action, observation, reward=0.0):
        self.node = self.edges[self.node, observation]


@pytest.mark.parametrize(("kind", "horizon"), [("pomdp", None), ("pomdp", 3), ("mdp", 4)])
def test_a_forecast_goes_on_from_the_records(kind, horizon):
    worlds, _, graph = random_case(3, kind, True, horizon)
    worlds = [world.replace(start=0) for world in worlds]
    problem = record_of(mc.compile_worlds(worlds, weights=WEIGHTS))
    found = histories(worlds, WEIGHTS, mc.GraphAgent(graph), STEPS + 2)
    first = max((h for h in found if not h.ended[1]), key=lambda h: h.probability)
    alike = [h for h in found if h.seen[:1] == first.seen[:1] and not h.ended[1]]
    log, expected = [[(first.actions[0], first.seen[0])]], expected_figures(alike, worlds, 1)
    assert_exact(forecast_of(problem, graph, STEPS, log), expected)
    assert_near(forecast_of(problem, Follower(graph), STEPS, log, runs=400), expected)


def test_a_policy_that_reads_the_posterior_has_learnt_from_the_records():
    def arms(p):
        rows = [[0.4, 0.6], [1 - p, p]]
        return mc.MDP([rows, rows], [[[0, 1]]], 0.9, actions=["known", "new"], horizon=5)

    def greedy(now):
        return "new" if now.estimate["world"]["good"] > 0.4 and now.steps_left > 1 else "known"

    problem = record_of(mc.compile_worlds({"poor": arms(0.2), "good": arms(0.9)}))
    # After a success and a failure, P(good) = 0.09 / 0.25. One more success makes it 81 / 113.
    assert forecast_of(problem, greedy, 1, [[("new", 1), ("new", 0)]], runs=40).shares("action")[
        "known"
    ].tolist() == [1, 1]
    forecast = forecast_of(problem, greedy, log=[[("new", 1), ("new", 0), ("new", 1)]], runs=113)
    assert forecast.shares("action")["new"].tolist() == [1, 0, 0]
    assert forecast.mean("reward")[0] == pytest.approx((81 * 0.9 + 32 * 0.2) / 113)
