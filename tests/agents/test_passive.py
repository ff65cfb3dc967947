"""Passive adaptive management acts as if the posterior's mean world were the true one."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.passive import passive_chooser
from tests import oracles
from tests.agents.choosing import after, mdp_action_values, values_of, varied_worlds

BUDGET = 1e8


def test_ten_patients_with_ties_broken_evenly():
    """Six Gauss–Legendre nodes have the moments of a uniform prior up to the eleventh."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    rates = (nodes + 1) / 2
    worlds = [
        mc.POMDP([[[1], [1]]], [[[1 - a, a], [1 - b, b]]], [[a, b]], 1, start=0, horizon=10)
        for a in rates
        for b in rates
    ]
    problem = mc.compile_worlds(worlds, weights=np.outer(weights, weights).ravel())
    chooser, runs = passive_chooser(record_of(problem), 0, BUDGET), np.arange(100)

    @cache
    def cures(steps):
        if len(steps) == 10:
            return 0.0
        share = chooser.choose(after(chooser.problem, steps, len(runs)), runs).mean()
        assert share in (0, 1) or abs(share - 0.5) <= 4 * 0.5 / np.sqrt(len(runs))
        values = []
        for arm in {0: [0], 1: [1]}.get(share, [0, 1]):
            lost, won = (steps.count((arm, cured)) + 1 for cured in (0, 1))
            later = [cures(tuple(sorted([*steps, (arm, cured)]))) for cured in (0, 1)]
            values.append((lost * later[0] + won * (1 + later[1])) / (lost + won))
        return np.mean(values)

    assert cures(()) == pytest.approx(6.005811, abs=1e-6)


def test_the_grid_follows_the_exact_mean_worlds_policy():
    worlds = [mcbrl_models.chain_world(slip) for slip in np.linspace(0.05, 0.95, 10)]
    problem, rng = record_of(mc.compile_worlds(worlds)), np.random.default_rng(0)
    transition = np.array([oracles.dense(world.transition, 5) for world in worlds])
    reward = (transition * worlds[0].reward).sum(axis=3)
    chooser, run, taken = passive_chooser(problem, 0, BUDGET), np.arange(1), set()
    for true in transition:
        now, weights, state = after(problem, []), np.full(10, 0.1), 0
        for _ in range(12):
            mean = (np.tensordot(weights, own, 1) for own in (transition, reward))
            q = mdp_action_values(*mean, worlds[0].discount)[state]
            action = chooser.choose(now, run)[0]
            assert q[action] >= q.max() - 0.05  # of about 50
            arrival = rng.choice(5, p=true[state, action])
            weights = weights * transition[:, state, action, arrival]
            now.update(run, np.array([action]), np.array([arrival]))
            weights, state, taken = weights / weights.sum(), arrival, taken | {action}
    assert taken == {0, 1}


@settings(max_examples=7)
@given(varied_worlds())
def test_it_is_optimal_in_one_world_and_acts_in_others(worlds):
    alone = mc.compile_worlds(worlds[:1])
    solution = mc.solve(alone, max_iterations=5)
    values = values_of(passive_chooser(record_of(alone), 0, 3 * BUDGET), alone, 500)
    assert values.mean() >= solution.lower - 4 * values.std() / np.sqrt(len(values)) - 0.01
    chooser = passive_chooser(record_of(mc.compile_worlds(worlds[:2])), 0, BUDGET)
    assert np.isfinite(values_of(chooser, mc.compile_worlds(worlds[2:]), 50)).all()


def test_it_pays_to_see_a_hidden_state(tiger_solution):
    chooser = passive_chooser(record_of(tiger_solution.problem), 0, 5 * BUDGET)
    oracles.assert_within_errors(values_of(chooser, tiger_solution.problem, 2000), 19.3713)


def test_runs_that_end_need_no_discount():
    def world(win):
        moves = [[[0, 1], [win, 1 - win]], [[0, 1], [0, 1]]]
        return mc.MDP(moves, [[3, 1], [0, 0]], 1, terminal=[1], actions=["cash", "play"])

    for wins, action in (((0.6, 0.7), 0), ((0.6, 0.8), 1)):  # playing is worth 1 / (1 − win)
        problem = record_of(mc.compile_worlds([world(win) for win in wins]))
        chooser = passive_chooser(problem, 0, 5e6)
        assert chooser.choose(after(problem, []), np.arange(1)) == [action]


def test_too_small_a_budget_gives_no_policy(chain_solution, tiger_solution):
    assert passive_chooser(record_of(chain_solution.problem), 0, 1e6) is None
    assert passive_chooser(record_of(tiger_solution.problem), 0, 1e7) is None
