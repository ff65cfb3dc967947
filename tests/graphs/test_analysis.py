"""Each analysis against plain simulation."""

import networkx as nx
import numpy as np
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.graphs.analysis import state_action_use
from tests import oracles
from tests.oracles import assert_within_errors
from tests.priors_for_tests import bandit

STEPS, RUNS = 150, 40


@pytest.fixture(scope="module")
def problem():
    return mc.compile_prior(bandit, 100)


@pytest.fixture(scope="module")
def graph():
    """Try the new arm until it wins twice running, or loses twice running."""
    graph = nx.MultiDiGraph(start="try")
    after = {"try": ("up", "down"), "up": ("keep", "down"), "down": ("up", "quit")}
    for node, heads in {**after, "keep": ("keep", "keep"), "quit": ("quit", "quit")}.items():
        graph.add_node(node, action="known" if node == "quit" else "new")
        graph.add_edges_from(
            (node, head, label) for head, label in zip(heads, ("won", "lost"), strict=True)
        )
    return graph


def walk(graph, problem):
    """The runs, and the node at each step as [run, world, step]. Each first index is one sample."""
    runs = mc.simulate(mc.GraphAgent(graph), problem, steps=STEPS, runs=RUNS)
    nodes, agent = np.empty(runs.observations.shape, object), mc.GraphAgent(graph)
    for world, run in np.ndindex(nodes.shape[:2]):
        agent.reset()
        for step, seen in enumerate(runs.observations[world, run].tolist()):
            nodes[world, run, step] = agent.node
            agent.observe(agent.act(), problem.observations[seen])
    return runs, nodes.transpose(1, 0, 2)


@pytest.fixture(scope="module")
def walked(graph, problem):
    return walk(graph, problem)


def test_use_and_beliefs(graph, problem, walked):
    (runs, nodes), marked = walked, mc.annotate(graph, problem)
    discounts, p = 0.1 * 0.9 ** np.arange(STEPS), problem.draws["p"]
    assert "use" not in graph.nodes["try"]
    for node, data in marked.nodes(data=True):
        visits, belief = (nodes == node) @ discounts, data["belief"]["p"]
        if node != "try":
            assert_within_errors(visits.mean(axis=1), data["use"])
            assert_within_errors(visits @ (p - belief["mean"]), 0)
            assert_within_errors(visits @ ((p - belief["mean"]) ** 2 - belief["sd"] ** 2), 0)
    for tail, _, label, use in marked.edges(keys=True, data="use"):
        taken = (nodes == tail) & (
            runs.observations.transpose(1, 0, 2) == problem.observations.index(label)
        )
        assert_within_errors((taken @ discounts).mean(axis=1), use)
    assert marked.nodes["try"]["use"] == pytest.approx(0.1)
    assert marked.nodes["try"]["belief"]["p"] == pytest.approx({"mean": p.mean(), "sd": p.std()})
    assert {node for node, settled in marked.nodes(data="settled") if settled} == {"keep", "quit"}


def test_settling(graph, problem, walked):
    nodes, found = walked[1], mc.settling(graph, problem)
    assert set(found.sets) == {frozenset({"keep"}), frozenset({"quit"})}
    for (node,), chance in zip(found.sets, found.chances, strict=True):
        assert_within_errors((nodes[..., -1] == node).mean(axis=1), chance)
    assert_within_errors(
        np.isin(nodes, ["try", "up", "down"]).sum(axis=2).mean(axis=1), found.expected_steps
    )


def test_nodes_from_which_runs_end_are_not_settled(graph):
    rows = np.tile([[0.4, 0.6, 0], [0.2, 0.5, 0.3]], (3, 1, 1))  # only the new arm can end a run
    labels = {"states": ["lost", "won", "over"], "actions": ["known", "new"]}
    world = mc.MDP(rows, np.ones((3, 2)), 0.9, terminal=["over"], **labels)
    found, marked = mc.settling(graph, world), mc.annotate(graph, world)
    quit_after_loss = 0.2 / (1 - 0.5 * 0.2)
    assert found.sets == ({"quit"},)
    assert found.chances == pytest.approx([(0.2 + 0.5 * 0.2) * quit_after_loss])
    assert found.chance_of_ending == pytest.approx(1 - found.chances[0])
    for node, data in marked.nodes(data=True):
        assert data["ending"] == pytest.approx(0.3 * data["use"] * (node != "quit"))
    assert mc.draw(marked).dot.count('label="end"') == 4

    endless = world.replace(transition=rows[:, [0, 0]])
    mixed = mc.settling(graph, mc.compile_worlds([world, endless]))
    assert mixed.chance_of_ending == pytest.approx(found.chance_of_ending / 2)
    assert "go on for ever among the other nodes" in repr(mixed)


def test_what_is_done_in_each_state(graph, problem, walked):
    runs = walked[0]
    for (state, action), share in np.ndenumerate(state_action_use(graph, record_of(problem))):
        there = (runs.states[..., :-1] == state) & (runs.actions == action)
        assert_within_errors((there @ (0.1 * 0.9 ** np.arange(STEPS))).mean(axis=0), share)


def test_totals_and_losses(graph, problem, walked):
    runs, losses = walked[0], mc.world_losses(graph, problem)
    assert_within_errors(runs.totals.mean(axis=0), mc.total_reward(graph, problem, STEPS).mean())
    assert_within_errors(runs.returns.mean(axis=0), losses.value.mean())
    np.testing.assert_allclose(losses.best, np.maximum(problem.draws["p"], 0.6) * 10, atol=1e-5)
    worst = losses.worst(2)
    assert [row["loss"] for row in worst] == sorted(losses.loss)[:-3:-1]
    assert worst[0]["p"] == problem.draws["p"][worst[0]["world"]]
    low = problem.draws["p"] <= np.median(problem.draws["p"])
    assert_within_errors(
        (losses.best[low, None] - runs.returns[low]).mean(axis=0), losses.by("p", 2)[0]["loss"]
    )


def test_use_in_a_pomdp_with_a_terminal_state():
    worlds = oracles.random_worlds(np.random.default_rng(3), "mixed", 5, 3, discount=0.8, ends=True)
    problem = mc.compile_worlds(worlds)
    graph = oracles.random_graph(problem, 3, np.random.default_rng(1))
    runs = mc.simulate(mc.GraphAgent(graph), problem, steps=100, runs=3000)
    share = sum(
        data["use"]
        for _, data in mc.annotate(graph, problem).nodes(data=True)
        if data["action"] == 0
    )
    assert 0 < share < 1
    excess = ((runs.actions == 0) - share * (runs.actions >= 0)) @ 0.8 ** np.arange(100)
    assert_within_errors(excess.mean(axis=0), 0)
    assert_within_errors(runs.returns.T, mc.evaluate(graph, problem))
    assert_within_errors(runs.totals.T, mc.total_reward(graph, problem, 100))


def test_chains_published_totals():
    world = mcbrl_models.chain_world()
    for action, total in (("a", 3663.69), ("b", 1603.19)):
        graph = nx.MultiDiGraph(start=0)
        graph.add_node(0, action=action)
        graph.add_edges_from((0, 0, state) for state in range(5))
        assert mc.total_reward(graph, world, 1000) == pytest.approx([total], abs=0.005)
