import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._support.config import configured
from mcbrl_solver.compress.config import GraphConfig
from tests import oracles
from tests.priors_for_tests import bandit_world


def assert_total(graph, problem):
    for node in graph:
        edges = list(graph.out_edges(node, keys=True, data="observation"))
        assert sorted(map(str, problem.observations)) == sorted(str(key) for *_, key, _ in edges)
        assert all(key == observation for *_, key, observation in edges)


def test_tiger_gives_the_textbook_graph(tiger_solution):
    own = tiger_solution.alpha_vectors
    bare = mc.AlphaVectors(mcbrl_models.tiger_world(), own.vectors[::-1, :, 0], own.actions[::-1])
    for policy in (tiger_solution, bare):
        graph = mc.policy_graph(policy)
        assert sorted(action for _, action in graph.nodes(data="action")) == ["listen"] * 3 + [
            "open-left",
            "open-right",
        ]
        assert mc.evaluate(graph, own.problem) == pytest.approx([19.37137], abs=1e-5)
        assert_total(graph, own.problem)


def test_always_one_action_is_one_node():
    graph = mc.policy_graph(mc.solve(mcbrl_models.chain_world()))
    assert list(graph.nodes(data="action")) == [(0, "a")]
    assert graph.graph == {"start": 0, "planned_starts": (0,)}


def test_bare_vectors_make_a_graph_about_as_good_as_their_solution(chain_solution):
    own, problem = chain_solution.alpha_vectors, chain_solution.problem
    graph = mc.policy_graph(mc.AlphaVectors(problem, own.vectors, own.actions, own.visible))
    assert_total(graph, problem)
    assert mc.evaluate(graph, problem).mean() > chain_solution.lower - 0.5


def test_a_small_graph_keeps_most_of_the_gain(chain_solution, chain_graph):
    problem = chain_solution.problem
    constant = mc.evaluate(mc.policy_graph(chain_solution, max_nodes=1), problem).mean()
    assert len(chain_graph) <= 6
    assert_total(chain_graph, problem)
    assert mc.evaluate(chain_graph, problem).mean() - constant > 0.85 * (
        chain_solution.lower - constant
    )


@settings(max_examples=10)
@given(oracles.world_lists(discounts=(0.0, 0.8)))
def test_a_fitted_graph_is_within_its_size_and_no_worse_than_a_constant(worlds):
    solution = mc.solve(mc.compile_worlds(worlds), max_iterations=2)
    graph, flat = mc.policy_graph(solution, max_nodes=2), oracles.flatten(worlds)
    assert len(graph) <= 2
    assert_total(graph, solution.problem)
    constants = [
        oracles.random_graph(solution.problem, 1, np.random.default_rng(seed)) for seed in range(6)
    ]
    best = max(oracles.graph_value(constant, flat).sum() for constant in constants)
    assert oracles.graph_value(graph, flat).sum() >= best - 1e-4


def test_each_seen_start_gets_its_own_node():
    world = mc.MDP(
        np.eye(2)[:, None].repeat(2, axis=1), np.eye(2), 0.5, start=[0.3, 0.7], states=["a", "b"]
    )
    graph = mc.policy_graph(mc.solve(world))
    assert {
        state: graph.nodes[node]["action"] for state, node in graph.graph["start_nodes"].items()
    } == {"a": 0, "b": 1}
    assert graph.graph["start"] in graph
    assert mc.evaluate(graph, world) == pytest.approx([2])


def test_fallback_nodes_stand_in_for_impossible_edges():
    rng = np.random.default_rng(5)
    worlds, others = (
        oracles.random_worlds(rng, "mixed", 24, 1, sparsity=0.97, random_start=False)
        for _ in range(2)
    )
    solution = mc.solve(worlds[0], max_iterations=5)
    with configured(GraphConfig(edges_per_node=(0, 0))):
        graph = mc.policy_graph(solution)
    assert set(graph.graph["fallback"]) == {"x0", "x1"}
    assert mc.evaluate(graph, worlds[0]) == pytest.approx([solution.lower], abs=1e-3)
    filled = graph.copy()
    for node in graph:
        for label in set(solution.problem.observations) - {
            key for *_, key in graph.out_edges(node, keys=True)
        }:
            filled.add_edge(node, graph.graph["fallback"][label[0]], label)
    assert filled.number_of_edges() > graph.number_of_edges()
    assert mc.evaluate(graph, others[0])[0] == pytest.approx(
        oracles.graph_value(filled, oracles.flatten(others)).sum()
    )


def test_the_tradeoff_lists_each_size_and_the_tightest(chain_solution):
    tradeoff = mc.size_tradeoff(chain_solution, [1, 4], num_fresh=300)
    small, middle, full = tradeoff.rows
    assert small.size == 1 < middle.size <= 4 < full.size
    assert small.fresh_value < middle.fresh_value
    assert middle.pac_bound == pytest.approx(mc.PacBound.of(middle.graph, chain_solution).regret)
    assert tradeoff.tightest.pac_bound == min(row.pac_bound for row in tradeoff.rows)


def broken(change):
    graph = mcbrl_models.tit_for_tat()
    change(graph)
    return graph


@pytest.mark.parametrize(
    ("graph", "told"),
    [
        (broken(lambda g: g.graph.clear()), "has no start"),
        (broken(lambda g: g.graph.update(start="x")), "'x', which is not a node"),
        (broken(lambda g: g.add_node("idle")), "Node 'idle' has no 'action'"),
        (
            broken(lambda g: g.add_node("defect", action="Defect")),
            "At node 'defect'.*Did you mean 'defect'",
        ),
        (
            broken(lambda g: g.add_edge("defect", "defect", "Q")),
            "At node 'defect': There is no state 'Q'",
        ),
        (
            broken(lambda g: g.add_edge("defect", "defect", "T")),
            "Node 'defect' has two edges for the observation 'T'",
        ),
        (
            broken(lambda g: g.remove_edge("defect", "defect", "P")),
            "Node 'defect' has no edge for the observation 'P'",
        ),
        ({"start": 0}, "must be a policy graph, rules"),
    ],
)
def test_a_broken_graph_is_explained(graph, told):
    with pytest.raises(mc.MCBRLError, match=told):
        mc.evaluate(graph, mcbrl_models.ipd_world([0.5] * 4))


def test_a_hand_built_graph_needs_only_the_edges_that_can_occur():
    graph = nx.DiGraph(start="only")
    graph.add_node("only", action="new")
    graph.add_edge("only", "only", observation="won")
    assert mc.evaluate(graph, bandit_world(1.0)) == pytest.approx([10])


def test_vectors_of_the_wrong_shape_are_refused(chain_solution):
    with pytest.raises(
        mc.MCBRLError, match=r"needs \[vector, hidden state, world\] = \(1, 1, 200\)"
    ):
        mc.AlphaVectors(chain_solution.problem, np.zeros((1, 100)), ["a"], [0])
