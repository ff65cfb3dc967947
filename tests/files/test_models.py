import csv
import re
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._io.names import KEYWORDS, from_name, to_name
from tests import oracles

SAMPLES = Path(__file__).parent / "samples"
HEAD = "discount: 0.5\nvalues: rewards\nstates: a b c\nactions: 1\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("with spaces")


def load_text(folder, text, **options):
    (folder / "model.txt").write_text(text, encoding="utf-8")
    return mc.load_world(folder / "model.txt", **options)


def test_the_corners_of_the_pomdp_grammar():
    world = mc.load_world(SAMPLES / "corners.pomdp")
    assert (world.states, world.actions, world.observations) == (
        ("empty", "busy", "closed"),
        ("wait", "serve"),
        (0, 1),
    )
    assert world.start.tolist() == [0.5, 0.5, 0]
    assert world.transition[:, 0].tolist() == [[0.5, 0.5, 0], [0, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(world.transition[:, 1], [[1 / 3] * 3, [1, 0, 0], [0.5, 0.5, 0]])
    assert world.observation[:, 0].tolist() == [[1, 0], [0, 1], [0.5, 0.5]]
    assert world.observation[:, 1].tolist() == [[0.5, 0.5], [0.9, 0.1], [0.5, 0.5]]
    np.testing.assert_allclose(oracles.flatten([world]).reward, [[-1, -13 / 3], [0, 4], [-2.5, -1]])


def test_the_corners_of_pomdpx():
    world = mc.load_world(SAMPLES / "corners.pomdpx")
    assert world.states == (("s0", "low"), ("s0", "high"), ("s1", "low"), ("s1", "high"))
    assert world.visible == ("low", "high", "low", "high")
    np.testing.assert_allclose(world.start, [0.5, 0.1, 0, 0.4])
    np.testing.assert_allclose(world.transition[2], [[0, 0.3, 0, 0.7], [0, 0, 0, 1]])
    np.testing.assert_allclose(world.observation[:, 1, 1], [0.1, 0.1, 0.6, 0.6])
    np.testing.assert_allclose(oracles.flatten([world]).reward[:3], [[4.5, 0], [1, 0], [4.5, 11]])


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("", [1, 1, 1]),
        ("start: uniform", [1, 1, 1]),
        ("start: b", [0, 1, 0]),
        ("start: 2", [0, 0, 1]),
        ("start: 0 1 0", [0, 1, 0]),
        ("start: a c", [1, 0, 1]),
        ("start include: 0 1", [1, 1, 0]),
    ],
)
@pytest.mark.parametrize(
    "reward",
    [
        "R: 0 : * : * 2",
        "R: 0 : * 2 2 2",
        "R: 0\n" + "2 " * 9,
        "R: 0 : * : * : * 2",
        "R: 0 : * : * : 2",
    ],
)
def test_the_forms_of_an_mdp(folder, start, expected, reward):
    world = load_text(folder, f"{HEAD}{start}\nT: 0 identity\n{reward}")
    assert isinstance(world, mc.MDP)
    np.testing.assert_allclose(world.start, np.array(expected) / sum(expected))
    assert world.reward.tolist() == [[2]] * 3


@pytest.mark.parametrize("name", ["corners.pomdp", "corners.pomdpx"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_as_people_save_them(folder, name, encoding, newline):
    text = (
        (SAMPLES / name)
        .read_text(encoding="utf-8")
        .rstrip()
        .replace("  ", "\t")
        .replace("\n", newline)
    )
    (folder / "MODEL.POMDP").write_bytes(text.encode(encoding))
    same, original = (record_of(mc.load_world(p)) for p in (folder / "MODEL.POMDP", SAMPLES / name))
    assert (same.spec, same.fingerprint) == (original.spec, original.fingerprint)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (
            HEAD + "T: 0 identity\nT: 0 : b : a 0.1",
            "line 6: T for action 0 and state 'b' sums to 1.1",
        ),
        (HEAD + "T: 0 identity\nT: 0 : b 2 -1 0", "line 6: .* negative probability"),
        (HEAD + "T: 0 : B uniform", "line 5: There is no state 'B'. Did you mean 'b'"),
        (HEAD + "T: 0 : a 1 0", "line 5: this statement needs 3 numbers, but has 2"),
        (HEAD + "T: 0 identity\nOO: 0 uniform", "line 6: 'OO' is not a known statement"),
        (HEAD + "O: 0 uniform", "line 5: 'O' needs observations"),
        (HEAD + "start exclude: a b c", "line 5: start leaves no state"),
        (HEAD.replace("a b c", "1 2 3"), "line 3: states needs a count"),
        (HEAD.replace("a b c", "a b a"), "line 3: .*'a' is repeated"),
        (
            HEAD.replace("0.5", "1") + "T: 0 identity",
            "line 1: this file has the discount 1.*horizon= or --horizon.*--discount",
        ),
        (
            HEAD.replace("a b c", "1000000000"),
            "line 3: .*1,000,000,000 states, and the limit is 2,000,000",
        ),
        (HEAD.replace("a b c", "100000") + "T: * uniform", "line 5: .*the limit is 30,000,000"),
        (
            '<?xml version="1.0"?>\n<!DOCTYPE a [<!ENTITY e "ha">]>\n<pomdpx>&e;</pomdpx>',
            "line 2: XML entities are refused",
        ),
        ((SAMPLES / "corners.pomdpx").read_text().replace('"TBL"', '"DD"'), "line 22: only tables"),
        (
            (SAMPLES / "corners.pomdpx").read_text().replace(">2<", ">1000000000<"),
            "line 6: .*the limit is",
        ),
        ("", "line 1: expected 'states:'"),
    ],
)
def test_a_fault_has_its_file_line_and_cause(folder, text, told):
    with pytest.raises(mc.MCBRLError, match=f"model.txt, {told}"):
        load_text(folder, text)


def test_a_missing_file_is_explained(folder):
    with pytest.raises(mc.MCBRLError, match=r"absent\.pomdp: cannot be read"):
        mc.load_world(folder / "absent.pomdp")


@settings(max_examples=600)
@given(
    st.sampled_from(["corners.pomdp", "corners.pomdpx"]),
    st.floats(0, 1),
    st.integers(0, 12),
    st.sampled_from(
        [
            None,
            "",
            *[
                ":",
                "*",
                "-",
                "7",
                "-1",
                "1e999",
                "x",
                "<",
                "\x00",
                "T",
                "0.5",
                "²",
                "uniform",
                "identity",
                "null",
            ],
        ]
    ),
)
def test_damage_gives_a_model_or_an_error_with_a_line(folder, name, place, length, patch):
    text = (SAMPLES / name).read_text(encoding="utf-8")
    at = int(place * len(text))
    try:
        mc.compile_worlds(
            [
                load_text(
                    folder, text[:at] if patch is None else text[:at] + patch + text[at + length :]
                )
            ]
        )
    except mc.MCBRLError as error:
        message = str(error)
    else:
        return
    assert re.search(r"model\.txt, line \d+: ", message)


@settings(max_examples=40)
@given(oracles.world_lists(), st.sampled_from(["out.pomdp", "out.pomdpx"]), st.booleans())
def test_what_is_written_reads_back_as_the_same_model(folder, worlds, name, shared_start):
    worlds = [world.replace(start=worlds[0].start) for world in worlds] if shared_start else worlds
    problem, before = mc.compile_worlds(worlds), oracles.flatten(worlds)
    if name == "out.pomdp" and len(record_of(problem).space.start_visible) > 1:
        with pytest.raises(mc.MCBRLError, match=r"Export to \.pomdpx"):
            mc.export_problem(problem, folder / name)
        return
    mc.export_problem(problem, folder / name)
    after = oracles.flatten([mc.load_world(folder / name)])
    # Equal models give every run of actions and observations the same probability and next reward.
    rng = np.random.default_rng(0)
    going_on = np.tile([s not in worlds[0].terminal for s in worlds[0].states], len(worlds))
    beliefs = [sum(flat.starts.values()) for flat in (before, after)]
    for _ in range(4):
        np.testing.assert_allclose(
            beliefs[0] @ before.reward, beliefs[1] @ after.reward, atol=1e-12
        )
        action = rng.integers(2)
        chances = beliefs[0] @ before.moves[action] @ going_on
        if not worlds[0].terminal:
            np.testing.assert_allclose(
                chances, (beliefs[1] @ after.moves[action]).sum(axis=1), atol=1e-12
            )
        beliefs = [
            b @ flat.moves[action, chances.argmax()]
            for b, flat in zip(beliefs, (before, after), strict=True)
        ]
    assert after.discount == before.discount


def test_pomdpx_grows_linearly_in_k(folder, chain_solution):
    sizes = []
    for count in (50, 200):
        mc.export_problem(
            mc.MOMDP(record_of(chain_solution.problem).select(np.arange(count))),
            folder / "chain.pomdpx",
        )
        sizes.append((folder / "chain.pomdpx").stat().st_size)
    assert sizes[1] < 4.1 * sizes[0]


LABELS = st.recursive(
    st.text() | st.integers() | st.sampled_from(sorted(KEYWORDS)),
    lambda inner: st.tuples(inner, inner),
    max_leaves=3,
)


@settings(max_examples=200)
@given(LABELS)
def test_any_label_has_a_legal_name_that_leads_back(label):
    name = to_name(label)
    assert re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", name)
    assert name not in KEYWORDS
    assert from_name(name) == label


@pytest.mark.parametrize("name", ["labels.pomdp", "labels.pomdpx"])
def test_awkward_labels_survive_a_file(folder, name):
    labels = {
        "states": ("start", ("<&", 1), "x--1"),
        "actions": ("reset", "ψ 'q'"),
        "observations": ("*", 5),
    }
    mc.export_problem(mc.load_world(SAMPLES / "corners.pomdp").replace(**labels), folder / name)
    world = mc.load_world(folder / name)
    assert {kind: getattr(world, kind) for kind in labels} == labels


def test_a_loaded_world_is_the_base_of_a_prior():
    base = mc.load_world(SAMPLES / "corners.pomdp")

    def model():
        sensor = numpyro.sample("sensor", dist.Dirichlet(1 + 20 * base.observation))
        return base.replace(observation=sensor, reward=[[1, -1]])

    problem = mc.compile_prior(model, 5)
    np.testing.assert_allclose(problem.world(4).observation, problem.draws["sensor"][4])
    np.testing.assert_allclose(problem.world(4).transition, base.transition)


def test_every_public_model_loads_or_is_refused_for_its_known_fault(public_data):
    faults = {
        "ejs7": "sums to 1.1",
        "ejs4": "no discount",
        "bridge-repair": "discount 1",
        "line4-2goals": "discount 1",
    }
    paths = [
        p
        for p in public_data.glob("corpus/*/*")
        if p.suffix.lower().startswith(".pomdp") and "11_11" not in p.name
    ]
    assert len(paths) > 25
    for path in paths:
        if path.stem in faults:
            with pytest.raises(mc.MCBRLError, match=faults[path.stem]):
                mc.load_world(path)
        if path.stem != "ejs7":
            solution = mc.solve(mc.load_world(path, discount=0.9), max_iterations=0)
            assert solution.lower <= solution.upper


def test_our_bounds_overlap_sarsops_on_the_public_models(public_data):
    with (public_data / "corpus" / "sarsop.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    for row in rows:
        lower, upper = float(row["lower"]), float(row["upper"])
        converged, rounding = upper - lower < 2e-3, 1e-5 * abs(upper)
        solution = mc.solve(
            mc.load_world(public_data / "corpus" / row["file"]),
            max_iterations=60 if converged else 5,
        )
        assert solution.lower <= upper + rounding, row
        assert solution.upper >= lower - rounding, row
        if converged:
            assert solution.stop_reason == "precision", row
            assert solution.lower == pytest.approx(lower, rel=0.01), row
