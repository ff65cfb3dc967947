"""Limits that allow no search, and the shortcuts that large problems take."""

import runpy
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._support.config import configured
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.problem.table import Table
from mcbrl_solver.running.first_bounds import Needs
from mcbrl_solver.upper.informed import informed_values
from tests import oracles


def dense_worlds(size, count, actions=2, **options):
    rng = np.random.default_rng(size)
    moves = rng.dirichlet(np.full(size, 0.5), (count, size, actions))
    rewards = rng.random((count, size, actions)) - np.arange(actions)
    return [mc.MDP(*own, **options) for own in zip(moves, rewards, strict=True)]


@settings(max_examples=25)
@given(oracles.world_lists())
def test_the_first_bounds_alone_bracket_the_optimum(worlds):
    problem, flat = mc.compile_worlds(worlds), oracles.flatten(worlds)
    needed = Needs.of_first_bounds(record_of(problem).space, SolverConfig()).memory
    with configured(SolverConfig(free_bytes=0)):
        solution = mc.solve(problem, memory_limit=needed)
    assert solution.stop_reason in ("memory", "precision")
    assert len(solution.history) == 1
    assert solution.upper >= oracles.bracket_optimum(flat, depth=4)[0] - 1e-9
    value = mc.evaluate(mc.policy_graph(solution, max_nodes=None), problem).mean()
    assert solution.lower - 1e-5 <= value <= solution.upper + 1e-9


@pytest.mark.parametrize("horizon", [30, 2000])
def test_a_horizon_keeps_to_the_memory_limit(horizon, configure):
    problem = mc.compile_worlds(dense_worlds(3, 300, discount=1, horizon=horizon))
    searched = mc.solve(problem, max_iterations=0) if horizon < 100 else None
    configure(SolverConfig, free_bytes=0)
    limit = 2e6 if searched else 2e7
    mc.solve(problem, memory_limit=limit)  # loads the kernels
    tracemalloc.start()
    try:
        solution = mc.solve(problem, memory_limit=limit)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert solution.stop_reason == "memory"
    assert peak < limit
    value = mc.evaluate(mc.policy_graph(solution, max_nodes=None), problem).mean()
    assert solution.lower == pytest.approx(value)
    assert not searched or solution.upper == pytest.approx(searched.upper)


def test_a_refusal_says_what_would_fit(configure):
    worlds = dense_worlds(5, 40, discount=0.9)
    configure(SolverConfig, free_bytes=0)
    with pytest.raises(mc.MCBRLError, match=r"memory_limit .* at most 25 worlds"):
        mc.solve(mc.compile_worlds(worlds), memory_limit=1000)
    assert mc.solve(mc.compile_worlds(worlds[:25]), memory_limit=1000).stop_reason == "memory"


def test_a_time_limit_that_cannot_be_kept_is_warned_of(configure):
    problem = mc.compile_worlds(dense_worlds(5, 40, discount=0.9))
    earlier = mc.solve(problem, max_iterations=3)
    configure(SolverConfig, free_seconds=0)
    with pytest.warns(mc.MCBRLWarning, match="first bounds take .* time_limit=0 will be overrun"):
        assert mc.solve(problem, time_limit=0).stop_reason == "time"
    with pytest.warns(mc.MCBRLWarning, match="warm_start takes"):
        assert mc.solve(problem, time_limit=0, warm_start=earlier).lower >= earlier.lower - 1e-6


@given(st.lists(st.lists(st.tuples(*[st.integers(0, 1)] * 3), max_size=2), min_size=1))
def test_only_equal_rows_count_as_repeats(rows):
    column, source, scale = np.array([entry for row in rows for entry in row], int).reshape(-1, 3).T
    start = np.cumsum([0, *map(len, rows)])
    kept, which = Table(start, column, source, 1.0 * scale, np.ones((2, 1))).without_repeats()
    entries = list(zip(kept.column, kept.source, kept.scale, strict=True))
    assert [entries[kept.start[row] : kept.start[row + 1]] for row in which] == rows


def test_pairs_with_the_same_outcomes_keep_their_own_rewards():
    rng, after = np.random.default_rng(0), np.minimum(np.add.outer(range(6), range(3)), 5)
    moves, rewards = rng.dirichlet(np.ones(6), (70, 6))[:, after], rng.random((70, 6, 3))
    worlds = [mc.MDP(*own, 0.9) for own in zip(moves, rewards, strict=True)]
    exact = rewards
    for _ in range(400):
        exact = rewards + 0.9 * np.einsum("ksat,kt->ksa", moves, exact.max(axis=2))
    with Workers(1) as workers:
        q, error = informed_values(record_of(mc.compile_worlds(worlds)).tables, 1e-4, workers)
    excess = q[0].T - exact.reshape(70, -1)
    assert 0 <= excess.min() <= excess.max() <= error < 2e-4


@pytest.mark.parametrize("discount", [0.0, 0.95])
def test_accelerated_sweeps_agree_with_a_linear_solve(discount):
    worlds = dense_worlds(12, 3, discount=discount)
    problem = mc.compile_worlds(worlds)
    graph = oracles.random_graph(problem, 3, np.random.default_rng(0))
    exact = oracles.graph_value(graph, oracles.flatten(worlds)).reshape(3, -1).sum(axis=1)
    np.testing.assert_allclose(mc.evaluate(graph, problem), 3 * exact, atol=1e-8)


def test_ruling_out_choices_loses_nothing():
    problem = mc.compile_worlds(dense_worlds(5, 20, actions=4, discount=0.8))
    pruned = mc.solve(problem, max_iterations=1)
    with configured(SolverConfig(pruned_choices=5)):
        whole = mc.solve(problem, max_iterations=1)
    assert pruned.lower == pytest.approx(whole.lower, abs=1e-9)
    assert pruned.lower > pruned.history[0].lower


def test_the_process_that_compiles_beside_the_first_run_ends_well():
    with pytest.warns(RuntimeWarning, match="found in sys.modules"):
        runpy.run_module("mcbrl_solver.running.warm_up", run_name="__main__")
