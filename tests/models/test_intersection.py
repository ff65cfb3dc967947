import networkx as nx
import numpy as np
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from tests.oracles import assert_within_errors

MEAN = {"imperfection": 0.5, "reaction_time": 1.25, "acceleration": 1.75, "deceleration": -1.75}
WAITS = mcbrl_models.GapAcceptance(np.inf)


@pytest.fixture(scope="module")
def drivers():
    return mc.compile_prior(mcbrl_models.intersection, 60)


@pytest.mark.slow
def test_the_prior_holds_reckless_drivers_and_rolling_stops(drivers):
    class Parked(mcbrl_models.GapAcceptance):
        def act(self):
            return "decelerate"

    runs = mc.simulate(Parked(0), drivers, steps=25, runs=30)
    _, _, cell, speed = np.moveaxis(np.array(drivers.states)[runs.states], -1, 0)
    crossing = (cell >= 12).argmax(axis=2)[..., None]
    at_the_line = np.take_along_axis(speed, crossing, axis=2)[..., 0].mean(axis=1)  # of at most 5
    assert len(drivers.states) == 2268
    assert at_the_line.max() > 3.8
    assert at_the_line.min() < 1.3


@pytest.mark.parametrize("name", MEAN)
def test_each_parameter_changes_the_dynamics(name):
    usual, changed = (
        mcbrl_models.intersection_world(**{**MEAN, name: MEAN[name] * f}) for f in (1, 1.3)
    )
    assert np.abs(usual.transition.value - changed.transition.value).max() > 0.05


def always(action, problem):
    graph = nx.MultiDiGraph(start=0)
    for label in problem.observations:
        graph.add_edge(0, 0, key=label)
    graph.nodes[0]["action"] = action
    return graph


@pytest.mark.slow
def test_a_large_sparse_problem_goes_through_the_whole_pipeline(drivers):
    few = mc.compile_worlds([drivers.world(k) for k in range(3)])
    solution = mc.solve(few, max_iterations=4)
    graph = mc.policy_graph(solution)
    assert "fallback" in graph.graph
    assert mc.evaluate(graph, few).mean() == pytest.approx(solution.lower, abs=0.05)
    assert solution.lower > mc.simulate(WAITS, few, steps=60, runs=100).returns.mean()
    others = mc.compile_worlds([drivers.world(k) for k in range(3, 6)])
    runs = mc.simulate(mc.GraphAgent(graph), others, steps=500, runs=500)
    assert_within_errors(runs.returns.T, mc.evaluate(graph, others))
    assert np.isfinite(
        mc.simulate(mc.BeliefAgent(solution), others, steps=40, runs=20).returns
    ).all()
    small = mc.policy_graph(solution, max_nodes=12)
    constant = [mc.evaluate(always(action, few), few).mean() for action in few.actions]
    assert len(small) <= 12
    assert max(constant) - 1e-6 <= mc.evaluate(small, few).mean() <= solution.upper
    runs = mc.simulate(mc.GraphAgent(small), few, steps=1000, runs=200)
    assert_within_errors(runs.returns.T, mc.evaluate(small, few))
