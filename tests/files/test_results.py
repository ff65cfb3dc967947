import networkx as nx
import numpy as np
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from tests import oracles


@pytest.fixture(scope="module")
def plan():
    worlds = oracles.random_worlds(
        np.random.default_rng(0), "mixed", 20, 2, ends=True, sparsity=0.9, discount=0.6
    )
    return mc.plan(
        mc.compile_worlds([w.replace(states=[(s, "ψ") for s in range(20)]) for w in worlds]),
        max_iterations=2,
    )


def actions_taken(policy):
    return mc.simulate(mc.BeliefAgent(policy), policy.problem, steps=15, runs=3).actions


@pytest.mark.parametrize("name", ["p.policy", "p.alpha"])
def test_vectors_come_back(plan, chain_solution, tmp_path, name):
    for solution in (plan.solution, chain_solution):
        mc.export_policy(solution, tmp_path / name)
        loaded = mc.load_policy(tmp_path / name, solution.problem)
        value = mc.evaluate(mc.policy_graph(loaded), solution.problem).mean()
        assert value == pytest.approx(solution.lower, abs=0.5)
    np.testing.assert_array_equal(actions_taken(loaded), actions_taken(chain_solution))
    for other in (
        mc.compile_prior(mcbrl_models.chain, 200, seed=1),
        mc.compile_prior(mcbrl_models.chain, 199),
    ):
        with pytest.raises(mc.MCBRLError, match=rf"{name}, line \d+: .*(other draws|needs 199)"):
            mc.load_policy(tmp_path / name, other)


def test_sparse_vectors_and_an_unescaped_path_are_read(tmp_path):
    (tmp_path / "p").write_text(
        '<Policy model="r&d/tiger.pomdpx"><AlphaVector vectorLength="2">'
        '<SparseVector action="2" obsValue="0"><Entry>1 '
        "-80</Entry></SparseVector></AlphaVector></Policy>"
    )
    policy = mc.load_policy(tmp_path / "p", mcbrl_models.tiger_world())
    assert (policy.actions, policy.vectors.ravel().tolist()) == (("open-right",), [0, -80])


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("0\n1 2\n\n3\n1 2", "line 4: expected an action"),
        ("0\n1 x", "line 2: expected a number"),
        ("0\n1 2\n0", "line 3: each vector"),
        ("", "line 1: there is no vector"),
    ],
)
def test_a_bad_alpha_file_is_explained(tmp_path, text, told):
    (tmp_path / "p.alpha").write_text(text)
    with pytest.raises(mc.MCBRLError, match=told):
        mc.load_policy(tmp_path / "p.alpha", mcbrl_models.tiger_world())


def test_graphs_come_back(plan, tmp_path):
    graph, problem = mc.annotate(plan.graph, plan.problem), plan.problem
    mc.export_graph(graph, tmp_path / "g.json")
    assert nx.utils.graphs_equal(mc.load_graph(tmp_path / "g.json"), graph)
    mc.export_graph(graph, tmp_path / "g.pg", problem)
    value = mc.evaluate(mc.load_graph(tmp_path / "g.pg", problem), problem).mean()
    assert mc.evaluate(graph, problem).mean() - 1e-9 <= value <= plan.solution.upper
    (tmp_path / "g.pg").write_text("0 0 0 X\n1 0 0 2\n")
    with pytest.raises(mc.MCBRLError, match="line 2: expected a node from 0 to 1"):
        mc.load_graph(tmp_path / "g.pg", mcbrl_models.tiger_world())


def test_published_policies_have_their_known_values(public_data):
    corpus = public_data / "corpus"
    world = mc.load_world(corpus / "pomdp-solve" / "tiger.95.POMDP")
    for number, value in ((25239, 19.36), (25240, -15.24)):
        graph = mc.load_graph(corpus / "pomdp-solve" / f"tiger.95-{number}.pg", world)
        assert mc.evaluate(graph, world) == pytest.approx([value], abs=0.005)
    world = mc.load_world(corpus / "appl" / "Tiger.pomdpx")
    for path in ("pomdpxfiles-jl/mypolicy.policy", "appl/Tiger.policy"):
        graph = mc.policy_graph(mc.load_policy(corpus / path, world))
        assert len(graph) == 5
        assert mc.evaluate(graph, world) == pytest.approx([19.37137], abs=1e-5)
