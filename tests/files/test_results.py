import io
import json
import os
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._experiments import running
from tests import oracles

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture(scope="module")
def plan():
    worlds = oracles.random_worlds(
        np.random.default_rng(0), "mixed", 20, 2, ends=True, sparsity=0.9, discount=0.6
    )
    return mc.plan(
        mc.compile_worlds([w.replace(states=[(s, "ψ") for s in range(20)]) for w in worlds]),
        max_iterations=2,
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("results")


def actions_taken(policy):
    return mc.simulate(mc.BeliefAgent(policy), policy.problem, steps=15, runs=3).actions


def test_a_plan_comes_back_whole(plan, tmp_path):
    mc.save_plan(plan, tmp_path / "plan.mcbrl")
    loaded = mc.load_plan(tmp_path / "plan.mcbrl")
    assert (loaded.to_dict(), repr(loaded), loaded.solution.history) == (
        plan.to_dict(),
        repr(plan),
        plan.solution.history,
    )
    assert loaded.problem._frame == plan.problem._frame
    assert nx.utils.graphs_equal(loaded.graph, plan.graph)
    assert nx.utils.graphs_equal(mc.policy_graph(loaded.solution), plan.graph)
    np.testing.assert_array_equal(actions_taken(loaded.solution), actions_taken(plan.solution))


def test_the_files_of_format_version_1_still_open():
    plan = mc.load_plan(SAMPLES / "version-1.mcbrl")
    assert plan.problem.draws["hearing"].shape == (4, 2, 2)
    assert plan.certificate.regret > 0
    assert plan.pac_bound == pytest.approx(mc.PacBound.of(plan.graph, plan.solution).regret)
    assert mc.BeliefAgent(plan.solution).act() == "listen"
    for graph in (mc.load_graph(SAMPLES / "version-1.json"), plan.graph):
        assert mc.evaluate(graph, plan.problem).mean() == pytest.approx(
            plan.certificate.sample_value, abs=1e-3
        )
    assert len(mc.load_policy(SAMPLES / "version-1.policy", plan.problem)) == len(
        plan.solution.alpha_vectors
    )
    assert running._load(SAMPLES / "version-1.runs").rewards.shape == (1, 2, 3)
    sparse = mc.load_plan(SAMPLES / "version-1-contexts.mcbrl")
    assert (
        mc.evaluate(mc.policy_graph(sparse.solution), sparse.problem).mean()
        >= sparse.solution.lower - 1e-5
    )


def test_a_failed_save_leaves_the_earlier_file_whole(plan, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "plan.mcbrl").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(mc.MCBRLError, match="No space left"):
        mc.save_plan(plan, tmp_path / "plan.mcbrl")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("plan.mcbrl", "earlier")
    ]


def as_npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize(
    ("member", "content", "told"),
    [
        ("header.json", json.dumps({"mcbrl_plan_version": 99}), "version 99.*Upgrade"),
        ("weights.npy", as_npy(np.array([print], object)), "not the array of numbers"),
        ("vectors/action.npy", as_npy(np.array([7])), "actions do not fit"),
        ("transition/column.npy", as_npy(np.array([-1])), "do not fit"),
        ("padding.npy", None, "unpacks to 200 MB, and the limit for it is"),
    ],
    ids=["newer", "pickle", "action", "column", "bomb"],
)
def test_an_unsound_archive_is_refused(tmp_path, member, content, told):
    with (
        zipfile.ZipFile(SAMPLES / "version-1.mcbrl") as source,
        zipfile.ZipFile(tmp_path / "bad", "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name, data in (
            {name: source.read(name) for name in source.namelist()}
            | {member: content or bytes(200_000_000)}
        ).items():
            target.writestr(name, data)
    with pytest.raises(mc.MCBRLError, match=told):
        mc.load_plan(tmp_path / "bad")


@settings(max_examples=100)
@given(st.floats(0, 0.999), st.booleans())
def test_a_damaged_plan_is_refused_or_unharmed(folder, place, cut):
    data = bytearray((SAMPLES / "version-1.mcbrl").read_bytes())
    at = int(place * len(data))
    data[at] ^= 0x55
    (folder / "damaged").write_bytes(data[:at] if cut else data)
    try:
        loaded = mc.load_plan(folder / "damaged")
    except mc.MCBRLError:
        return
    assert loaded.to_dict() == mc.load_plan(SAMPLES / "version-1.mcbrl").to_dict()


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
