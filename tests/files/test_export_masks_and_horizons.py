"""Exports, policies and graphs of problems that the formats cannot say directly."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_models
import mcbrl_ppl as mc
from tests import oracles

PRECISION = 1e-4


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("exports")


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    kind, size = rng.choice(["mdp", "pomdp", "mixed"]), rng.integers(2, 5)
    horizon = [None, 1, 2, 3, 4][rng.integers(5)]
    worlds = oracles.random_worlds(
        rng, kind, size, rng.integers(1, 4), discount=0.2, ends=rng.random() < 0.5,
        random_start=rng.random() < 0.4, sparsity=rng.choice([0, 0.6]),
    )  # fmt: skip
    part = np.arange(size) % {"mdp": size, "mixed": 2, "pomdp": 1}[kind]
    changes = {
        "available": np.array([[1, 1], [1, 1], [1, 0], [0, 1]])[rng.integers(4, size=size)][part],
        "horizon": horizon,
        "discount": rng.choice([0.7, 1.0]) if horizon else 0.2,
    }
    shift = rng.choice([-10, 0, 10])  # where all is cost, a free idle step would be best
    return mc.compile_worlds([w.replace(reward=w.reward + shift, **changes) for w in worlds])


def solved(problem):
    solution = mc.solve(problem, precision=PRECISION, max_iterations=100)
    assert solution.upper - solution.lower <= 10 * PRECISION
    return solution


def worth(graph, problem):
    return mc.evaluate(graph, problem) @ problem.weights


@settings(max_examples=20)
@given(problems())
def test_an_export_has_the_same_optimum_and_its_policies_fit(folder, problem):
    solution = solved(problem)
    optimum = pytest.approx(solution.lower, abs=30 * PRECISION)
    mc.export_problem(problem, folder / "p.pomdpx")
    assert solved(mc.load_world(folder / "p.pomdpx")).lower == optimum
    for name in ("p.policy", "p.alpha"):
        mc.export_policy(solution, folder / name)
        assert worth(mc.policy_graph(mc.load_policy(folder / name, problem)), problem) == optimum
    mc.export_graph(mc.policy_graph(solution), folder / "g.pg", problem)
    assert worth(mc.load_graph(folder / "g.pg", problem), problem) == optimum

    try:
        mc.export_problem(problem, folder / "p.pomdp")
    except mc.MCBRLError as error:
        if "which of several states it starts in" in str(error):
            return
        raise
    flat = mc.compile_worlds([mc.load_world(folder / "p.pomdp")])
    theirs = solved(flat)
    assert theirs.lower == optimum
    ours = mc.load_policy(folder / "p.alpha", flat)
    assert (ours.vectors[..., 0] @ flat.world(0).start).max() == optimum
    assert worth(mc.load_graph(folder / "g.pg", flat), flat) == optimum
    mc.export_policy(theirs, folder / "theirs.alpha")
    vectors = mc.load_policy(folder / "theirs.alpha", problem)
    assert worth(mc.policy_graph(vectors), problem) == optimum


@pytest.mark.parametrize("kind", ["mdp", "pomdp", "mixed"])
def test_a_policy_file_goes_with_the_pomdpx_export(tmp_path, kind):
    worlds = oracles.random_worlds(np.random.default_rng(1), kind, 4, 2, random_start=False)
    mask = [[1, 1], [kind == "pomdp", 1]] * 2
    problem = mc.compile_worlds([w.replace(horizon=3, discount=1, available=mask) for w in worlds])
    mc.export_problem(problem, tmp_path / "p.pomdpx")
    solution, export = solved(problem), mc.compile_worlds([mc.load_world(tmp_path / "p.pomdpx")])
    for source, target in ((solution, export), (solved(export), problem)):
        mc.export_policy(source, tmp_path / "p.policy")
        as_sarsops = re.sub(r'model="[^"]*"', "", (tmp_path / "p.policy").read_text())
        (tmp_path / "p.policy").write_text(as_sarsops)
        vectors = mc.load_policy(tmp_path / "p.policy", target)
        assert worth(mc.policy_graph(vectors), target) == pytest.approx(solution.lower, abs=3e-3)


@pytest.mark.parametrize("name", ["p.policy", "p.alpha"])
def test_vectors_keep_their_values_and_their_steps(tmp_path, name):
    world = mcbrl_models.tiger_world().replace(horizon=4, discount=1)
    staged = solved(world).alpha_vectors
    for vectors in (staged, mc.AlphaVectors(world, [[-4, -4]], ["listen"])):
        mc.export_policy(vectors, tmp_path / name)
        loaded = mc.load_policy(tmp_path / name, world)
        assert (loaded.actions, loaded.steps_left) == (vectors.actions, vectors.steps_left)
        np.testing.assert_allclose(loaded.vectors, vectors.vectors)
    mc.export_policy(staged, tmp_path / name)
    with pytest.raises(mc.MCBRLError, match=r"another problem|the problem needs"):
        mc.load_policy(tmp_path / name, world.replace(horizon=5))


def test_a_vector_is_dropped_where_its_action_is_not_available(tmp_path):
    stay = np.tile(np.eye(2)[:, None], (1, 2, 1))
    world = mc.MDP(stay, [[1, 2], [1, 2]], 0.5, available=[[1, 1], [1, 0]])
    (tmp_path / "p.alpha").write_text("0\n2 2\n\n1\n4 4\n")
    loaded = mc.load_policy(tmp_path / "p.alpha", world)
    assert list(zip(loaded.visible, loaded.actions, strict=True)) == [(0, 0), (1, 0), (0, 1)]
    (tmp_path / "p.alpha").write_text("1\n2 2\n")
    with pytest.raises(mc.MCBRLError, match="no vector in this file has an action that is avail"):
        mc.load_policy(tmp_path / "p.alpha", world.replace(available=[[1, 0]]))


@pytest.mark.parametrize("name", ["p.pomdp", "p.pomdpx"])
def test_too_many_stages_are_refused(tmp_path, name):
    problem = mc.compile_worlds([mcbrl_models.chain_world().replace(horizon=100_000)] * 5)
    with pytest.raises(mc.MCBRLError, match="2,500,005 states, and the limit is 2,000,000"):
        mc.export_problem(problem, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_public_files_with_a_discount_of_1_are_solved_over_a_horizon(public_data):
    for name in ("bridge-repair", "line4-2goals"):
        world = mc.load_world(next(public_data.glob(f"corpus/*/{name}.*")), horizon=2)
        flat = oracles.flatten([world])
        (start,) = flat.starts.values()
        second = (start @ flat.moves @ flat.reward).max(axis=2).sum(axis=1)
        optimum = (start @ flat.reward + second).max()
        assert (world.discount, solved(world).lower) == (1, pytest.approx(optimum, abs=1e-3))
