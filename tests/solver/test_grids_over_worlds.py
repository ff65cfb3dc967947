"""The rounds that open a search among few worlds with dense transitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._support.config import configured
from mcbrl_solver.base.arrays import owners
from mcbrl_solver.beliefs.groups import GroupedBranches
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.upper.world_grid import WorldGrid
from tests import oracles


def on_grids(**changes):
    return configured(
        SolverConfig(
            least_grid_budget=0, least_grid_branches=0, grid_budget=3e4, finest_grid=9, **changes
        )
    )


def with_weather(count, discount=0.9):
    """Three levels that depend on the world, times four kinds of weather that do not."""
    rng = np.random.default_rng(0)
    weather, reward = rng.dirichlet(np.ones(4), 4), rng.random((count, 12, 2))
    level = rng.dirichlet(np.full(3, 4.0), (count, 3, 4, 2))
    moves = np.einsum("klwam,wv->klwamv", level, weather).reshape(count, 12, 2, 12)
    return [mc.MDP(*own, discount) for own in zip(moves, reward, strict=True)]


@given(st.integers(2, 6), st.integers(1, 7))
def test_a_belief_is_the_weighted_sum_of_its_corners(size, resolution):
    grid, rng = WorldGrid.of(size, resolution), np.random.default_rng(size)
    beliefs = np.vstack([rng.random((20, size)) * (rng.random((20, size)) < 0.7), grid.points])
    weights = grid.weights(beliefs)
    assert weights.data.min() >= 0
    np.testing.assert_allclose(weights @ grid.points, beliefs, atol=1e-12)


@pytest.mark.parametrize("left_out", [0.0, 1e-6, 0.3, 5.0])
def test_groups_never_overstate_a_probability(left_out):
    space = record_of(mc.compile_worlds(with_weather(3))).space
    groups, mixtures, _ = GroupedBranches.of(space, left_out)
    layout, links = space.layout, space.layout.obs_entries
    exact, found = np.zeros((2, 24, 12, 3))
    places = owners(layout.branch_start), layout.branch_support
    exact[places] = links.scale[:, None] * layout.pool[links.source]
    each = mixtures.toarray()[groups.mixture, :, None] * groups.likelihood[:, None]
    np.add.at(found, owners(groups.start), each)
    assert (found <= exact + 1e-15).all()
    if left_out == 1e-6:
        assert (len(groups.mixture), mixtures.shape[0]) == (24 * 3, 12)
        np.testing.assert_allclose(found, exact, atol=1e-12)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 4), st.booleans(), st.sampled_from([1e-4, 0.3]))
def test_every_round_brackets_the_optimum(seed, count, ends, left_out):
    rng = np.random.default_rng(seed)
    worlds = oracles.random_worlds(rng, "mdp", 3, count, discount=0.6, ends=ends)
    problem = mc.compile_worlds(worlds, weights=rng.random(count) + 0.1)
    known = mc.solve(problem, max_iterations=3)
    with on_grids(left_out=left_out):
        solution = mc.solve(problem, max_iterations=4, precision=0)
    assert all(row.lower <= known.upper and row.upper >= known.lower for row in solution.history)


def test_the_grids_close_most_of_the_gap_with_a_real_graph():
    worlds = with_weather(3)
    problem = mc.compile_worlds(worlds)
    with on_grids():
        solution = mc.solve(problem, max_iterations=2, threads=1)
        assert mc.solve(problem, max_iterations=2, threads=2).lower == solution.lower
        assert mc.solve(problem, time_limit=0, warm_start=solution).lower >= solution.lower
    first = solution.history[0]
    assert solution.upper - solution.lower < (first.upper - first.lower) / 3
    graph = mc.policy_graph(solution, max_nodes=None)
    value = oracles.graph_value(graph, oracles.flatten(worlds)).sum()
    assert solution.lower - 1e-5 <= value <= solution.upper


@pytest.mark.parametrize(("discount", "pay"), [(0.0, 1.0), (0.9, 0.0)])
def test_a_problem_with_nothing_ahead(discount, pay):
    moves = np.random.default_rng(0).dirichlet(np.ones(3), (2, 3, 2))
    rewards = pay * np.eye(2)[:, None].repeat(3, axis=1)  # each world pays for another action
    problem = mc.compile_worlds(
        [mc.MDP(*own, discount) for own in zip(moves, rewards, strict=True)]
    )
    with on_grids():
        solution = mc.solve(problem, max_iterations=8)
    assert (solution.lower, solution.upper) == pytest.approx((pay / 2, pay / 2), abs=1e-3)
