"""The first bounds, states where nothing more is earned, and discounts near 1."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_solver.base.elimination import Elimination

seeds = st.integers(0, 10_000)


def exact_values(moves, rewards, discount, rule):
    states = np.arange(len(rule))
    matrix = np.eye(len(rule)) - discount * moves[states, rule]
    return np.linalg.solve(matrix, rewards[states, rule])


@given(seeds, st.booleans())
def test_elimination_solves_both_systems(seed, is_transposed):
    rng = np.random.default_rng(seed)
    (row, column), sides = rng.integers(9, size=(2, 20)), rng.normal(size=(9, 3))
    chances = rng.random((20, 3)) / np.bincount(row)[row, None]
    found = Elimination.within(1e3, 9, row, column).solve(
        chances, sides, is_transposed=is_transposed
    )
    for world in range(3):
        matrix = np.eye(9)
        np.subtract.at(matrix, (column, row) if is_transposed else (row, column), chances[:, world])
        assert matrix @ found[:, world] == pytest.approx(sides[:, world])


@given(seeds, st.sampled_from([0.9, 0.99, 0.9999]), st.sampled_from([0, 0.05]))
def test_slow_discounts_and_hidden_ends_against_every_rule(seed, discount, dying):
    rng = np.random.default_rng(seed)
    moves, rewards = np.zeros((5, 2, 5)), np.vstack([rng.normal(size=(4, 2)), [0, 0]])
    moves[:4, :, :4] = (1 - dying) * rng.dirichlet(np.full(4, 0.3), (4, 2))
    moves[:4, :, 4], moves[4, :, 4] = dying, 1
    rules = itertools.product(range(2), repeat=5)
    best = max(exact_values(moves, rewards, discount, list(rule))[0] for rule in rules)
    solution = mc.solve(mc.MDP(moves, rewards, discount), max_iterations=0)
    assert solution.lower <= best <= solution.upper
    assert solution.upper - solution.lower < 1e-3 * (20 if dying else 1 / (1 - discount))


@pytest.mark.parametrize("terminal", [[], [2]])
def test_a_short_task_closes_at_any_discount(terminal):
    moves = np.zeros((3, 2, 3))
    moves[0, :, 1] = moves[1:, :, 2] = 1
    solution = mc.solve(mc.MDP(moves, [[3, 5], [4, 2], [0, 0]], 0.999999, terminal=terminal))
    assert (solution.lower, solution.upper) == pytest.approx((8.999996,) * 2, abs=1e-6)


def test_a_gap_of_rounding_ends_the_search():
    solution = mc.solve(mc.MDP([[[1]]], [[1]], 0.999999), max_iterations=30)
    assert (solution.stop_reason, len(solution.history)) == ("precision", 1)


def test_an_unseen_death_is_as_good_as_a_declared_one():
    moves, seen = np.zeros((4, 3, 4)), np.zeros((4, 3, 2))  # well, early, late, dead
    moves[0], moves[3] = [0.975, 0.025, 0, 0], [0, 0, 0, 1]
    moves[1, :2], moves[1, 2] = [0, 0.88, 0.12, 0], [0.65, 0.35, 0, 0]
    moves[2, :2], moves[2, 2] = [0, 0, 0.45, 0.55], [0.25, 0, 0.55, 0.2]
    alarm = np.array([[0, 0.06, 0], [0, 0.85, 1], [0, 1, 1], [0, 0, 0]])  # wait, test, treat
    seen[..., 0], seen[..., 1] = alarm, 1 - alarm
    world = mc.POMDP(moves, seen, [[1, 0.75, 0.15]] * 3 + [[0] * 3], 0.99, start=0)
    solution = mc.solve(world, max_iterations=10)
    assert (solution.lower, solution.upper) == pytest.approx((74.9664,) * 2, abs=0.01)
    assert mc.evaluate(mc.policy_graph(solution), world)[0] == pytest.approx(74.9664, abs=0.01)


@pytest.mark.parametrize("name", ["bus_engines", "chain_full", "tiger"])
def test_the_opening_is_no_worse_than_the_mean_worlds_policy(name):
    problem = mc.compile_prior(getattr(mcbrl_models, name), 80)
    obvious = mc.policy_graph(mc.solve(problem.mean_world(), max_iterations=30))
    value = mc.evaluate(obvious, problem).mean()
    slack = 0.25 if name == "tiger" else 1e-3 * abs(value)  # the opening's own tolerance
    assert mc.solve(problem, max_iterations=0).lower >= value - slack


def test_the_opening_finds_a_rule_that_the_mean_world_lacks():
    """A gamble is safe in one world and fatal in the other, and looks fair in their mean."""

    def world(stays):
        return mc.MDP([[[stays, 1 - stays], [1, 0]], [[0, 1]] * 2], [[1, 0.4], [0, 0]], 0.9)

    problem = mc.compile_worlds([world(1), world(0)])
    assert mc.solve(problem, max_iterations=0).lower == pytest.approx(5.5, abs=0.01)


@pytest.mark.parametrize("horizon", [20, 150])
def test_an_idle_state_under_a_horizon(horizon):
    def world(risk):
        moves = [[[1 - risk, risk], [0.99, 0.01]], [[0, 1]] * 2]
        return mc.MDP(moves, [[1, 0.5], [0, 0]], 1, horizon=horizon)

    problem = mc.compile_worlds([world(0.001), world(0.1)])
    solution = mc.solve(problem, max_iterations=6)
    value = mc.evaluate(mc.policy_graph(solution), problem).mean()
    assert solution.lower - 1e-4 <= value <= solution.upper
