"""A file's rewards reach the world whole, and nothing in an XML file is passed over."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from tests import oracles

SAMPLES = Path(__file__).parent / "samples"
XML = (SAMPLES / "corners.pomdpx").read_text()


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "model.txt"

    def load(text):
        path.write_text(text, encoding="utf-8")
        return mc.load_world(path)

    return load


def still(size, statements):
    lines = [f"R: {a} : {s} : {t} {value}" for a, s, t, value in statements]
    return f"discount: 0.5 values: cost states: {size} actions: 2 T: * identity " + "\n".join(lines)


def still_xml(statements):
    def table(kind, name, parents, entries):
        numbers = "ValueTable" if kind == "Func" else "ProbTable"
        rows = (f"<Instance>{at}</Instance><{numbers}>{n}</{numbers}>" for at, n in entries)
        body = "".join(f"<Entry>{row}</Entry>" for row in rows)
        head = f"<Var>{name}</Var><Parent>{parents}</Parent>"
        return f"<{kind}>{head}<Parameter>{body}</Parameter></{kind}>"

    costs = [(f"{a} {s} {t}", -value) for a, s, t, value in statements]
    return f"""<pomdpx><Discount>0.5</Discount><Variable>
    <StateVar vnamePrev="s" vnameCurr="t" fullyObs="true"><NumValues>3</NumValues></StateVar>
    <ActionVar vname="a"><NumValues>2</NumValues></ActionVar></Variable><StateTransitionFunction>
    {table("CondProb", "t", "s", [("- -", "identity")])}</StateTransitionFunction>
    <RewardFunction>{table("Func", "r", "a s t", costs)}</RewardFunction></pomdpx>"""


PLACES = [st.sampled_from(["*", *range(size)]) for size in (2, 3, 3)]


@given(st.lists(st.tuples(*PLACES, st.integers(-3, 3)), max_size=5))
def test_both_readers_keep_every_reward(load, statements):
    expected = np.zeros((3, 2, 3))
    for a, s, t, cost in statements:
        expected[tuple(slice(None) if at == "*" else at for at in (s, a, t))] = -cost
    for text in (still(3, statements), still_xml(statements)):
        assert (np.atleast_3d(load(text).reward) == expected).all()


def test_large_tables_are_compact_or_else_remember_their_moves(load):
    onward = mc.Sparse(np.tile(np.roll(np.arange(3000), -1)[:, None, None], (1, 2, 1)), 1.0)
    assert load(still(3000, [("*", "*", 7, 5)])).reward.shape == (1, 1, 3000)
    listed = load(still(3000, [(1, 6, 7, 5)]))
    assert listed.reward.shape == (3000, 2, 1)
    moved = mc.compile_worlds([listed.replace(transition=onward)])
    assert np.flatnonzero(record_of(moved).tables.mean_reward.scale == -5).tolist() == [6 * 2 + 1]

    crowded = load(still(3000, [("*", "*", "*", 1), (1, 6, 7, 5)]))
    assert record_of(crowded).rewards.limits[0] == -5
    with pytest.raises(mc.MCBRLError, match="state 0 and action 0, can lead to 1, but the reward"):
        mc.compile_worlds([crowded.replace(transition=onward)])


@pytest.mark.parametrize("name", ["corners.pomdp", "corners.pomdpx"])
def test_a_mean_over_observations_does_not_outlive_them(tmp_path, name):
    world = mc.load_world(SAMPLES / name)
    mc.export_problem(
        world, tmp_path / "again.pomdp" if name == "corners.pomdp" else tmp_path / name
    )
    for same in (world, mc.compile_worlds([world]).world(0), mc.load_world(*tmp_path.iterdir())):
        blind = same.replace(observation=np.full_like(same.observation, 1 / len(same.observations)))
        with pytest.raises(mc.MCBRLError, match=r"observation in world 0 was replaced.*reward="):
            mc.compile_worlds([blind])
        assert record_of(blind.replace(reward=[[2]])).rewards.limits == (2, 2)


def test_a_reward_that_is_alike_for_all_observations_is_no_mean(load):
    head = "discount: 0.5 values: reward states: 1 actions: 1 observations: 2 T: 0 identity"
    world = load(f"{head} O: 0 uniform R: 0 : 0 : 0 4 4").replace(observation=[[[1, 0]]])
    assert record_of(world).rewards.limits == (4, 4)


@pytest.mark.parametrize("place", range(5))
def test_start_may_stand_anywhere_in_the_preamble(load, place):
    lines = ["states: a b", "actions: 1", "discount: 0.5", "values: reward", "T: 0 identity"]
    lines.insert(place, "start: b")
    assert load("\n".join(lines)).start.tolist() == [0, 1]
    with pytest.raises(mc.MCBRLError, match=f"line {place + 1}: There is no state 'c'"):
        load("\n".join(lines).replace("start: b", "start: c"))


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("Entry>", "entry>", "line 15: <Parameter> cannot hold <entry>, only <Entry>"),
        ("ObsVar", "Obsvar", "line 9: <Variable> cannot hold <Obsvar>"),
        ("</pomdpx>", "<Rewardfunction/></pomdpx>", "<pomdpx> cannot hold <Rewardfunction>"),
        ("-1 5<", "-1 5<b>7</b><", "line 15: <ValueTable> cannot hold <b>"),
        ("<Entry><Instance>o1", "o0 3<Entry><Instance>o1", "cannot hold text, but has 'o0 3'"),
        ("fullyObs", "fullyobs", "line 7: .*'fullyobs'. Did you mean 'fullyObs'"),
        ('fullyObs="1"', 'fullyObs="yes"', "line 7: fullyObs must be 'true' or 'false'"),
        ("type=", "Type=", "line 22: .*Did you mean 'type'"),
        ("<Entry><Instance>o1", "<DAG/><Entry><Instance>o1", "line 17: only tables"),
        ("<Instance>o1", "<Instance>2", "line 18: .*ripple, or a position from 0 to 1"),
    ],
)
def test_pomdpx_skips_nothing(load, old, new, told):
    with pytest.raises(mc.MCBRLError, match=told):
        load(XML.replace(old, new))


@pytest.mark.parametrize(
    "changes",
    [
        {"out -": "1 -", "<Instance>o1": "<Instance>1", "in high": "0 1"},
        {"in out": "1 0", "out -": "0 -", "in high": "1 high"},  # a name comes before a position
        {"</Func>\n  <Func>": "</Func></RewardFunction><RewardFunction><Func>"},
        {"<CondProb><Var>tide_0": "</InitialStateBelief><InitialStateBelief><CondProb><Var>tide_0"},
    ],
)
def test_other_forms_of_the_schema_give_the_same_model(load, changes):
    text = XML
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    same, original = (oracles.flatten([load(version)]) for version in (text, XML))
    np.testing.assert_array_equal(same.reward, original.reward)
    np.testing.assert_array_equal(same.moves, original.moves)


@pytest.mark.parametrize(
    ("vector", "told"),
    [
        ('<vector action="0" obsValue="0">1 1</vector>', "cannot hold <vector>"),
        ('<SparseVector action="0" obsValue="0"><entry>0 1</entry></SparseVector>', "<entry>"),
        ('<SparseVector action="0" obsValue="0">0 1</SparseVector>', "cannot hold text"),
    ],
)
def test_a_policy_file_skips_nothing(tmp_path, vector, told):
    sound = '<Vector action="0" obsValue="0">-20 -20</Vector>'
    path = tmp_path / "tiger.policy"
    path.write_text(f'<Policy><AlphaVector vectorLength="2">{sound}{vector}</AlphaVector></Policy>')
    with pytest.raises(mc.MCBRLError, match=told):
        mc.load_policy(path, mcbrl_models.tiger_world())
