import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.graphs.losses import ceilings
from mcbrl_ppl._support.config import configured
from mcbrl_solver.config import SolverConfig
from tests import oracles


@settings(max_examples=60)
@given(oracles.world_lists(), st.sampled_from([0, 1, 30]))
def test_bounds_bracket_the_optimum(worlds, iterations):
    weights = np.arange(1, len(worlds) + 1)
    flat = oracles.flatten(worlds, weights)
    least, most = oracles.bracket_optimum(flat, depth=5 if len(flat.full_observations) > 2 else 7)
    solution = mc.solve(mc.compile_worlds(worlds, weights=weights), max_iterations=iterations)
    assert solution.lower <= most + 1e-9
    assert solution.upper >= least - 1e-9
    assert solution.lower <= solution.upper
    if iterations == 30:
        assert solution.stop_reason == "precision"


@given(oracles.world_lists(discounts=(0.5, 0.9)))
def test_the_lower_bound_is_the_value_of_a_real_graph(worlds):
    solution = mc.solve(mc.compile_worlds(worlds), max_iterations=1)
    graph = mc.policy_graph(solution, max_nodes=None)
    value = mc.evaluate(graph, solution.problem).mean()
    assert solution.lower - 1e-5 <= value <= solution.upper + 1e-9
    if len(graph) * len(worlds) * len(worlds[0].states) < 2500:
        assert value == pytest.approx(oracles.graph_value(graph, oracles.flatten(worlds)).sum())


@given(oracles.world_lists(discounts=(0.0, 0.5, 0.99)), st.integers(1, 4))
def test_evaluate_agrees_with_a_linear_solve(worlds, size):
    problem = mc.compile_worlds(worlds)
    graph = oracles.random_graph(problem, size, np.random.default_rng(size))
    by_world = (
        oracles.graph_value(graph, oracles.flatten(worlds)).reshape(len(worlds), -1).sum(axis=1)
    )
    np.testing.assert_allclose(mc.evaluate(graph, problem), by_world * len(worlds), atol=1e-8)


@given(oracles.world_lists(discounts=(0.4,)))
def test_beliefs_agree_with_the_flat_model(worlds):
    flat, rng = oracles.flatten(worlds), np.random.default_rng(0)
    solution = mc.solve(mc.compile_worlds(worlds), max_iterations=30)
    agent, (part, belief) = mc.BeliefAgent(solution), next(iter(flat.starts.items()))
    agent.reset(part)
    for _ in range(6):
        np.testing.assert_allclose(agent.belief.T.ravel(), belief / belief.sum(), atol=1e-12)
        action = rng.integers(2)
        children = belief @ flat.moves[action]
        if not children.any():
            break
        full_obs = rng.choice(len(children), p=children.sum(axis=1) / children.sum())
        belief = children[full_obs]
        agent.observe(flat.actions[action], flat.full_observations[full_obs])
    assert agent.surprises == 0


@given(oracles.world_lists())
def test_a_ceiling_is_above_the_optimum_and_depends_on_its_world_alone(worlds):
    together = ceilings(record_of(mc.compile_worlds(worlds)))
    for world, value in zip(worlds, together.values, strict=True):
        alone = ceilings(record_of(mc.compile_worlds([world])))
        assert value >= oracles.bracket_optimum(oracles.flatten([world]), depth=4)[0] - 1e-9
        assert abs(value - alone.values[0]) <= max(together.error, alone.error) + 1e-12


@pytest.mark.parametrize("kind", ["mdp", "pomdp"])
@pytest.mark.parametrize("resolution", [0.3, 1e9])
def test_a_coarse_hash_merges_nothing_that_differs(kind, resolution):
    worlds = oracles.random_worlds(np.random.default_rng(1), kind, 3, 4, discount=0.8, sparsity=0)
    problem = mc.compile_worlds(worlds)
    best_known = mc.solve(problem, max_iterations=12).lower
    with configured(SolverConfig(hash_resolution=resolution)):
        assert mc.solve(problem, max_iterations=12, precision=0).upper >= best_known


def test_replayed_beliefs_give_a_valid_bound(chain_solution):
    with configured(SolverConfig(stored_freely=0)):
        upper = mc.solve(chain_solution.problem, max_iterations=10).upper
    assert upper == pytest.approx(chain_solution.upper, abs=0.2)
    assert upper >= chain_solution.lower
