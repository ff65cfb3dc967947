"""Discounts near 1 and huge penalties, where rounding and tolerances decide."""

import networkx as nx
import numpy as np
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.graphs.evaluation import evaluated

CARRY_ON = nx.MultiDiGraph([(0, 0, 0)], start=0)
CARRY_ON.nodes[0]["action"] = 0


def blind(transition, reward, discount, start):
    """One action and one observation."""
    seen = np.ones((len(reward), 1, 1))
    return mc.POMDP(transition[:, None], seen, np.array(reward)[:, None], discount, start=start)


@pytest.mark.parametrize(("discount", "leak"), [(0.9999, 2**-10), (0.99999, 2**-13)])
def test_states_that_alternate_do_not_hide_a_slow_error(discount, leak):
    slow = 2.0 ** np.round(np.log2(1 - discount))
    transition = np.zeros((4, 4))
    transition[[0, 1, 2], [1, 0, 2]] = 1 - leak, 1 - leak, 1 - slow
    transition[:, 3] = 1 - transition.sum(axis=1)
    problem = mc.compile_worlds(blind(transition, [1, -1, 1, 0], discount, start=2))
    values, error, _ = evaluated(CARRY_ON, record_of(problem), 12)
    assert abs(values[0] - 1 / (1 - discount + discount * slow)) <= error


@pytest.mark.parametrize(("discount", "reward"), [(0.995, (1, 2)), (0.999, (-1, -1.1))])
def test_a_cycle_of_rounding_errors_ends(discount, reward):
    world = blind(np.eye(2)[::-1], reward, discount, start=0)
    exact = (reward[0] + discount * reward[1]) / (1 - discount**2)
    losses = mc.world_losses(CARRY_ON, world)
    assert mc.evaluate(CARRY_ON, world)[0] == pytest.approx(exact, rel=1e-11)
    assert losses.best[0] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(("penalty", "allowed"), [(1e6, 1e-3), (1e9, 0.1)])
def test_a_huge_penalty_on_an_unused_action_costs_no_value(penalty, allowed):
    def with_forbidden_action(world):
        transition = world.transition[:, [0, 1, 0]]
        reward = np.concatenate([world.reward, np.full((5, 1, 5), -penalty)], axis=1)
        return mc.MDP(transition, reward, world.discount, actions=["a", "b", "forbidden"])

    plain = mc.compile_prior(mcbrl_models.chain, 20)
    problem = mc.compile_worlds([with_forbidden_action(plain.world(k)) for k in range(20)])
    plan = mc.plan(problem, max_iterations=8)
    value = mc.evaluate(plan.graph, plain).mean()
    assert mc.evaluate(plan.graph, problem).mean() == pytest.approx(value, abs=1e-7)
    assert plan.certificate.sample_value == pytest.approx(value, abs=1e-3)
    assert plan.solution.lower == pytest.approx(value, abs=allowed)
    assert value == pytest.approx(mc.solve(plain, max_iterations=8).lower, rel=0.005)
    best = [mc.world_losses(plan.graph, worlds).best for worlds in (problem, plain)]
    np.testing.assert_allclose(*best, atol=allowed)
