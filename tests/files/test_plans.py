import dataclasses
import io
import json
import os
import re
import zipfile
from contextlib import nullcontext
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._analysis import compare
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._io import plans
from mcbrl_ppl._io.plans import results, version_1
from mcbrl_ppl._policies.vectors import nodes_of
from mcbrl_ppl._support.archive import opened_archive, write_archive
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.beliefs import building, supports
from mcbrl_solver.compress.graphs import closing
from mcbrl_solver.compress.graphs.automaton import Automaton, unfold
from mcbrl_solver.running.driver import Snapshot
from tests import oracles

SAMPLES = Path(__file__).parent / "samples"
PAGE = Path(__file__).parents[2] / "docs" / "plan-format.md"
NAMES = ["version-1", "version-1-contexts", "version-2", "version-2-variables"]


def sparse_plan(limited):
    """Its visible states are split into belief supports. `limited` adds a mask and a horizon."""
    rng = np.random.default_rng(0)
    worlds = oracles.random_worlds(rng, "mixed", 20, 2, ends=True, sparsity=0.9, discount=0.6)
    changes = {"states": [(state, "ψ") for state in range(20)]}
    if limited:
        changes |= {"horizon": 4, "discount": 1, "available": [[1, 1], [0, 1]] * 10}
    problem = mc.compile_worlds([world.replace(**changes) for world in worlds], weights=[1, 2])
    return mc.plan(problem, max_iterations=2)


@pytest.fixture(scope="module", params=[False, True], ids=["endless", "limited"])
def plan(request):
    return sparse_plan(request.param)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("plans")


def sample(name):
    return mc.load_plan(SAMPLES / f"{name}.mcbrl")


def contents(path):
    with opened_archive(path, "a saved plan") as found:
        return found


def saved_and_loaded(plan, folder):
    mc.save_plan(plan, folder / "plan.mcbrl")
    return mc.load_plan(folder / "plan.mcbrl")


def actions_taken(policy):
    return mc.simulate(mc.BeliefAgent(policy), policy.problem, steps=4, runs=10).actions


def value_of(graph, problem):
    return mc.evaluate(graph, problem) @ problem.weights


def true_value(plan):
    """Of following the vectors' edges."""
    vectors, problem = nodes_of(plan.solution.alpha_vectors), record_of(plan.problem)
    first = vectors.entry_nodes[: len(problem.space.start_visible)]
    automaton = Automaton.of_controller(problem.space, vectors.nodes, first)
    with all_cores() as workers:
        nodes, roots, _ = unfold(problem.space, automaton)
        policy = closing.measured(problem.space, nodes, roots, workers)
    return policy.guaranteed(problem.space.roots)


def claimed_value(plan):
    """By the start vectors."""
    vectors, roots = nodes_of(plan.solution.alpha_vectors), record_of(plan.problem).space.roots
    rows = np.split(vectors.values, vectors.nodes.row_start[1:-1])
    first = vectors.entry_nodes[: len(roots.support)]
    return roots.dot(np.concatenate([rows[node] for node in first])).sum()


def assert_same_results(loaded, plan):
    assert (loaded.to_dict(), repr(loaded)) == (plan.to_dict(), repr(plan))
    assert loaded.solution.history == plan.solution.history
    assert record_of(loaded.problem).spec == record_of(plan.problem).spec
    assert record_of(loaded.problem).fingerprint == record_of(plan.problem).fingerprint
    assert nx.utils.graphs_equal(loaded.graph, plan.graph)


def test_a_plan_comes_back_whole(plan, tmp_path):
    loaded = saved_and_loaded(plan, tmp_path)
    assert_same_results(loaded, plan)
    vectors, original = loaded.solution.alpha_vectors, plan.solution.alpha_vectors
    assert vectors.vectors.tobytes() == original.vectors.tobytes()
    assert (vectors.actions, vectors.steps_left) == (original.actions, original.steps_left)
    assert nx.utils.graphs_equal(mc.policy_graph(loaded.solution), plan.graph)
    np.testing.assert_array_equal(actions_taken(loaded.solution), actions_taken(plan.solution))
    world, original = loaded.problem.world(1), plan.problem.world(1)
    assert world.reward[world.transition == 0].any()  # only the written rewards have these
    np.testing.assert_array_equal(world.reward, original.reward)


def test_rewards_that_are_means_are_still_known_to_be(tmp_path):
    (tmp_path / "m.pomdp").write_text(
        "discount: 0.5\nvalues: reward\nstates: 2\nactions: 1\nobservations: 2\n"
        "T: * uniform\nO: * uniform\nR: * : * : * : 0 3\n"
    )
    plan = mc.plan(mc.load_world(tmp_path / "m.pomdp"), max_iterations=0)
    world = saved_and_loaded(plan, tmp_path).problem.world(0)
    with pytest.raises(mc.MCBRLError, match="as means over the observation"):
        mc.compile_worlds([world.replace(observation=np.eye(2)[:, None])])


def keep_visible_states_whole(patch):
    patch.setattr(building, "find_supports", lambda tables: supports.find_supports(tables, 0))


def assert_same_policy_on_other_supports(loaded, plan):
    space = record_of(loaded.problem).space
    assert space.num_supports != record_of(plan.problem).space.num_supports
    assert_same_results(loaded, plan)
    assert len(set(nodes_of(loaded.solution.alpha_vectors).nodes.support)) == space.num_supports
    value = true_value(plan)
    assert (true_value(loaded), claimed_value(loaded)) == pytest.approx((value, value), abs=1e-5)
    # Dropping idle nodes can gain a little, and which are idle depends on the belief supports.
    graph_value = value_of(mc.policy_graph(loaded.solution), loaded.problem)
    assert max(value, plan.solution.lower) - 1e-5 <= graph_value <= plan.solution.upper
    assert actions_taken(loaded.solution).shape == actions_taken(plan.solution).shape


def test_a_plan_opens_whole_when_contexts_have_merged_or_split(plan, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        keep_visible_states_whole(patch)
        merged = saved_and_loaded(plan, tmp_path)
        found_whole = sparse_plan(plan.problem.horizon is not None)
    assert_same_policy_on_other_supports(merged, plan)
    assert_same_policy_on_other_supports(saved_and_loaded(found_whole, tmp_path), found_whole)
    assert_same_policy_on_other_supports(saved_and_loaded(merged, tmp_path), merged)


@pytest.mark.parametrize("horizon", [None, 3])
def test_states_that_no_saved_vector_covers_get_an_available_action(horizon, tmp_path, monkeypatch):
    def without_the_last_state(tables):
        found = supports.find_supports(tables)
        of_full_obs = np.array([0, 1, -1])
        return found._replace(
            start=found.start[:-1], state=found.state[:-1], of_full_obs=of_full_obs
        )

    moves, rewards = np.eye(3)[[[0, 1], [1, 0], [2, 0]]], [[0, 1], [2, 0], [9, 5]]
    world = mc.MDP(moves, rewards, 0.5, available=[[1, 1], [1, 1], [0, 1]], horizon=horizon)
    problem = mc.compile_worlds([world])
    with monkeypatch.context() as patch:
        patch.setattr(building, "find_supports", without_the_last_state)
        assert record_of(problem).space.supports.size == 2
    plan = mc.plan(problem, max_iterations=2)
    loaded = saved_and_loaded(plan, tmp_path)
    assert_same_policy_on_other_supports(loaded, plan)
    vectors = loaded.solution.alpha_vectors
    first = [at for at, state in enumerate(vectors.visible) if state == 2]
    assert {vectors.actions[at] for at in first} == {1}
    assert vectors.vectors[first].max() == pytest.approx(6.5 if horizon is None else 6)


def test_the_files_of_format_version_1_still_open():
    plan = sample("version-1")
    assert plan.problem.draws["hearing"].shape == (4, 2, 2)
    assert (plan.solution.lower, plan.solution.upper) == (-17.84772731298984, -14.122042940029372)
    assert plan.certificate.regret == 471.5150722738835
    assert plan.pac_bound == pytest.approx(mc.PacBound.of(plan.graph, plan.solution).regret)
    assert mc.BeliefAgent(plan.solution).act() == "listen"
    for graph in (mc.load_graph(SAMPLES / "version-1.json"), plan.graph):
        assert value_of(graph, plan.problem) == pytest.approx(-20, abs=1e-3)
    assert len(mc.load_policy(SAMPLES / "version-1.policy", plan.problem)) == 88
    assert compare._load(SAMPLES / "version-1.runs").rewards.shape == (1, 2, 3)


@pytest.mark.parametrize("name", NAMES[:2])
def test_the_migration_gives_what_version_2_writes(name, tmp_path, monkeypatch):
    old_header, old_arrays = contents(SAMPLES / f"{name}.mcbrl")
    plan = sample(name)
    assert value_of(mc.policy_graph(plan.solution), plan.problem) >= plan.solution.lower - 1e-5
    mc.save_plan(plan, tmp_path / "plan.mcbrl")
    header, arrays = contents(tmp_path / "plan.mcbrl")
    assert arrays["vectors/values"].tobytes() == old_arrays["vectors/values"].tobytes()
    monkeypatch.delattr(building, "find_supports")
    migrated_header, migrated_arrays = version_1.migrated(old_header, old_arrays)
    assert {"baselines": [], **migrated_header} == header
    np.testing.assert_equal(migrated_arrays, arrays)


def test_version_1_opens_whole_on_other_contexts(monkeypatch):
    plan = sample("version-1-contexts")
    keep_visible_states_whole(monkeypatch)
    assert_same_policy_on_other_supports(sample("version-1-contexts"), plan)


def test_a_saved_step_function_still_opens():
    plan = sample("version-2-variables")
    assert plan.problem.world_names == ("slow", "brisk")
    assert str(plan.problem.world(1).outcomes({"stock": 1, "is_open": True}, 0)[0].state) == (
        "stock=0, is_open=True"
    )
    # One unit, and two tries at a sale, which pays 4 with probability 0.2 or 0.8.
    assert value_of(plan.graph, plan.problem) == pytest.approx(2 * (2 - 0.8**2 - 0.2**2))


def test_a_saved_rulebook_still_opens():
    plan = sample("version-2-rulebook")
    assert (plan.rulebook.num_modes, str(plan.rulebook)[:13]) == (2, "Mode A (start")
    # One try of a new arm that wins always or never, beside one that wins 60% of the time.
    assert value_of(plan.rulebook.graph, plan.problem) == pytest.approx(0.5 * 10 + 0.5 * 0.9 * 6)
    assert plan.yardsticks[-1].difference == pytest.approx(0.3, abs=1e-4)


def test_the_file_of_format_version_2_still_opens():
    plan = sample("version-2")
    problem = plan.problem
    assert (problem.horizon, problem.discount, problem.origin) == (3, 1, "given worlds")
    assert problem.available.tolist() == [[True, False], [True, True], [True, True]]
    assert problem.weights.tolist() == [0.25, 0.75]
    assert set(plan.solution.alpha_vectors.steps_left) == {1, 2, 3}
    # Waiting pays 1. Then come two tries at a sale, which pays 4 with probability 0.2 or 0.8.
    value = 1 + 4 * (0.25 * (1 - 0.8**2) + 0.75 * (1 - 0.2**2))
    assert (plan.solution.lower, plan.solution.upper) == pytest.approx((value, value), abs=1e-3)
    for graph in (plan.graph, mc.policy_graph(plan.solution)):
        assert value_of(graph, problem) == pytest.approx(value)
    assert mc.BeliefAgent(plan.solution).act() == "wait"


def keys_within(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys_within, value.values()))
    return set().union(*map(keys_within, value)) if isinstance(value, list) else set()


def test_the_page_names_every_key_and_array(plan, tmp_path):
    written = set()
    for each in (plan, sample("version-1")):  # the second has draws and both bounds
        mc.save_plan(each, tmp_path / "plan.mcbrl")
        header, arrays = contents(tmp_path / "plan.mcbrl")
        written |= keys_within(header | {"graph": None})
        written |= {re.sub(r"/(source|scale|pool)$", "", name) for name in arrays}
    named = set(re.findall(r"`([\w/]+)`", PAGE.read_text(encoding="utf-8").replace("/N`", "/0`")))
    assert written - named == set()
    for name in ("today", "metrics"):  # arrays that only some plans have
        arrays = contents(SAMPLES / f"version-4-{name}.mcbrl")[1]
        written |= {re.sub(r"/(source|scale|pool)$", "", own) for own in arrays}
    assert {name for name in named if "/" in name} - written == set()


def test_every_figure_of_a_plan_has_a_key():
    assert set(results.ROUND_KEYS) == set(Snapshot._fields)
    assert set(results.CERTIFICATE_KEYS) == {f.name for f in dataclasses.fields(mc.Certificate)}
    assert set(results.THEOREM_KEYS) == {f.name for f in dataclasses.fields(mc.PacBound)}


def test_a_failed_save_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "plan.mcbrl").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(mc.MCBRLError, match="No space left"):
        mc.save_plan(sample("version-2"), tmp_path / "plan.mcbrl")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("plan.mcbrl", "earlier")
    ]


def as_npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize("name", ["version-1", "version-2"])
@pytest.mark.parametrize(
    ("member", "content", "told"),
    [
        ("header.json", json.dumps({"mcbrl_plan_version": 99}), "version 99.*Upgrade"),
        ("weights.npy", as_npy(np.array([print], object)), "not the array of numbers"),
        ("weights.npy", as_npy(np.ones(2)).replace(b"}", b"("), "is damaged"),
        ("vectors/action.npy", as_npy(np.array([7])), "vectors/action does not fit"),
        ("padding.npy", None, "unpacks to 101 MB, and the limit for it is"),
    ],
    ids=["newer", "pickle", "array header", "action", "bomb"],
)
def test_an_unsound_archive_is_refused(tmp_path, name, member, content, told):
    with (
        zipfile.ZipFile(SAMPLES / f"{name}.mcbrl") as source,
        zipfile.ZipFile(tmp_path / "bad", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target,
    ):
        members = {each: source.read(each) for each in source.namelist()}
        for each, data in (members | {member: content or bytes(101_000_000)}).items():
            target.writestr(each, data)
    with pytest.raises(mc.MCBRLError, match=told):
        mc.load_plan(tmp_path / "bad")


def opens(monkeypatch, header, arrays):
    """Without the archive, which would also put a stray IndexError down to the file."""
    monkeypatch.setattr(plans, "opened_archive", lambda *_: nullcontext((header, arrays)))
    try:
        mc.load_plan("edited")
    except ValueError as error:
        if "does not fit" not in str(error):
            raise
        return False
    return True


@pytest.mark.parametrize("name", NAMES[1:])
def test_every_array_is_checked(name, monkeypatch):
    header, arrays = contents(SAMPLES / f"{name}.mcbrl")
    assert opens(monkeypatch, header, arrays)
    accepted = []
    for key, array in arrays.items():
        edits = {"short": array[..., :-1]}
        wrong = {"i": (-2, 10**9), "f": () if "written" in key else (np.nan,), "b": ()}
        for value in wrong[array.dtype.kind]:
            edits[value] = array.copy()
            edits[value].flat[-1] = value
        accepted += [
            (key, e) for e in edits if opens(monkeypatch, header, arrays | {key: edits[e]})
        ]
    assert accepted == []


@pytest.mark.parametrize(
    ("key", "edit", "told"),
    [
        ("weights", lambda old: old * 0.9, "weights"),
        ("outcomes/chance/scale", lambda old: old * 1.1, "outcomes/chance"),
        ("arrivals/ends", np.zeros_like, "arrivals/ends"),
        ("arrivals/action", np.zeros_like, "arrivals/action"),
        ("state_sets/state", lambda old: old + 1, "state_sets/state"),
        ("vectors/action", np.ones_like, "vectors/action"),
        ("vectors/steps_left", np.ones_like, "edges/observation"),
        ("vectors/steps_left", lambda old: np.where(old == 2, 3, old), "edges/target"),
        ("edges/observation", np.zeros_like, "edges/observation"),
        ("start_vectors", lambda old: np.full_like(old, -1), "start_vectors"),
        ("start_vectors", lambda old: np.where(old < 0, -1, old + 1), "start_vectors"),
        ("history", lambda old: [], "history"),
        ("history", lambda old: [old[0] | {"lower": "1"}], "lower"),
        ("stop_reason", lambda old: "bored", "stop_reason"),
        ("actions", lambda old: ["stay", "go"], "graph"),
        ("rewards", lambda old: old | {"written_shape": [2, 2, 3]}, "written_shape"),
    ],
)
def test_parts_that_contradict_each_other_are_refused(tmp_path, key, edit, told):
    header, arrays = contents(SAMPLES / "version-2.mcbrl")
    part = header if key in header else arrays
    part[key] = edit(part[key])
    write_archive(tmp_path / "bad", header, arrays)
    with pytest.raises(mc.MCBRLError, match=f"{told} does not fit"):
        mc.load_plan(tmp_path / "bad")


def test_an_edge_to_a_vector_of_other_states_is_refused(monkeypatch):
    header, arrays = contents(SAMPLES / "version-1-contexts.mcbrl")
    assert not opens(monkeypatch, header, arrays | {"vectors/child": 0 * arrays["vectors/child"]})


@settings(max_examples=100)
@given(st.sampled_from(["version-1", "version-2"]), st.floats(0, 0.999), st.booleans())
def test_a_damaged_plan_is_refused_or_unharmed(folder, name, place, cut):
    data = bytearray((SAMPLES / f"{name}.mcbrl").read_bytes())
    at = int(place * len(data))
    data[at] ^= 0x55
    (folder / "damaged").write_bytes(data[:at] if cut else data)
    try:
        loaded = mc.load_plan(folder / "damaged")
    except mc.MCBRLError:
        return
    assert loaded.to_dict() == sample(name).to_dict()
