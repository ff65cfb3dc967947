"""Step functions against values from the literature. docs/step-functions.md names the sources."""

import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mcbrl_models
import mcbrl_ppl as mc

ORDERS = "444444444 443333333 433322222 332211111 322111100 221100000 211000000 110000000 100000000"
EXPERTS = {
    "first": [(0.01, 0.5), (0.1, 0.6), (0.2, 0.5), (0.344828, 0.5)],
    "second": [(0.8, 0.95), (0.45, 0.7), (0.3, 0.4), (0.7, 0.9)],
    "third": [(0.6, 0.6), (0.8, 0.9), (0.3, 0.7), (0.5, 0.7)],
    "fourth": [(0.4, 0.6), (0.6, 0.75), (0.5, 0.8), (0.15, 0.6)],
}


def shop():
    mean = 1 + 3 * numpyro.sample("is_busy", dist.Bernoulli(0.5))

    def step(state, order):
        demand = numpyro.sample("demand", mc.binned(dist.Poisson(mean), range(7)))
        sales = jnp.minimum(demand, state.stock + order)
        left = state.stock + order - sales
        return mc.Step({"stock": left}, reward=4 * sales - 2 * order - 0.5 * left)

    return mc.Dynamics(
        step, {"stock": range(7)}, {"order": range(5)}, discount=1, horizon=5,
        available=lambda state, order: state.stock + order <= 6,
    )  # fmt: skip


def finch_world(opinion):
    actions = ["nothing", "fire and grazing", "cats", "nest boxes"]

    def step(state, action):
        thrives = dist.Bernoulli(opinion[actions.index(action)][state.is_high])
        reward = 20 * state.is_high - 5 * (action != "nothing")
        return mc.Step({"is_high": numpyro.sample("thrives", thrives) == 1}, reward)

    return mc.Dynamics(step, {"is_high": [False, True]}, actions, discount=0.9)


def test_the_shop():
    solution = mc.solve(mc.compile_prior(shop, sampling="exact"), precision=1e-8)
    assert (solution.lower, solution.upper) == pytest.approx((15.443498,) * 2, abs=1e-6)


def test_perishable_stock_with_known_demand():
    world = mcbrl_models.perishable(mean=4)
    solution = mc.solve(world, precision=1e-6)
    assert solution.lower == pytest.approx(-1510.470, abs=5e-4)
    for fresh, word in enumerate(ORDERS.split()):
        for old, order in enumerate(word):
            agent = mc.BeliefAgent(solution)
            agent.reset({"fresh": fresh, "old": old})
            assert agent.act() == int(order)


@pytest.mark.parametrize("is_named", [False, True])
def test_the_finch(is_named):
    worlds = {name: finch_world(opinion) for name, opinion in EXPERTS.items()}
    given = {"model": worlds} if is_named else {"model": mcbrl_models.finch, "sampling": "exact"}
    plan = mc.plan(**given, precision=0.165, max_iterations=40)
    assert 95.87 <= plan.solution.lower <= plan.solution.upper <= 96.05
    assert plan.certificate.is_certain
    assert plan.certificate.regret < 0.4
    for _, belief in mc.annotate(plan.graph, plan.problem).nodes(data="belief"):
        (experts,) = belief.values()
        assert experts["values"] == (list(EXPERTS) if is_named else [1, 2, 3, 4])
        assert sum(experts["probabilities"]) == pytest.approx(1)


def test_the_trial_with_ten_patients():
    points, weights = np.polynomial.legendre.leggauss(6)  # exact for ten patients
    worlds = [
        numpyro.handlers.substitute(mcbrl_models.trial, {"cure_rate_A": a, "cure_rate_B": b})(10)
        for a in (points + 1) / 2
        for b in (points + 1) / 2
    ]
    problem = mc.compile_worlds(worlds, weights=np.outer(weights, weights).ravel())
    assert mc.solve(problem, precision=1e-7).lower == pytest.approx(6.021786, abs=1e-6)


def test_always_leaving_five_fish():
    points, weights = np.polynomial.legendre.leggauss(40)
    growth, capacity = np.meshgrid(0.9 + 0.6 * points, 13 + 5 * points)
    samples = {"growth": growth.ravel(), "capacity": capacity.ravel()}
    problem = mc.compile_prior(mcbrl_models.ricker, samples=samples)
    graph = nx.MultiDiGraph(start=9)
    for stock in range(21):
        graph.add_node(stock, action=max(stock - 5, 0))
        graph.add_edges_from((stock, s.stock, {"observation": s}) for s in problem.states)
    losses, chances = mc.world_losses(graph, problem), np.outer(weights, weights).ravel() / 4
    assert losses.value @ chances == pytest.approx(76.311, abs=2e-3)
    assert losses.best @ chances == pytest.approx(78.993, abs=5e-3)


def test_bus_engines_with_known_usage():
    world = mcbrl_models.bus_engines(usage=[0.3919, 0.5953, 0.0128])
    losses = mc.world_losses(mc.policy_graph(mc.solve(world, max_iterations=2)), world)
    assert losses.best[0] == pytest.approx(-1675.096, abs=1e-3)
