"""`load_worlds` reads the long table of many worlds as people save it."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._io.long_table.worlds import load_worlds

TABLE = """world,state,action,next_state,probability,reward
dry,low,wait,low,0.875,0
dry,low,wait,high,0.125,1.125
dry,high,wait,high,1,2
dry,high,fish,low,1,1200
wet,low,wait,high,1,1.125
wet,high,wait,high,1,2
wet,high,fish,low,0.5,1200
wet,high,fish,high,0.5,-3
"""
FRAME = pd.read_csv(io.StringIO(TABLE))


def loaded(source=TABLE, **options):
    source = io.StringIO(source) if isinstance(source, str) else source
    return load_worlds(source, **{"discount": 0.9, "start": "low"} | options)


def rows_of(worlds):
    return sorted(
        (name, state, action, own.state, round(own.chance, 12), own.reward)
        for name, world in worlds.items()
        for state, allowed in zip(world.states, world.available, strict=True)
        for action in np.array(world.actions, object)[allowed]
        for own in world.outcomes(state, action)
    )


def test_the_table_as_people_save_it(tmp_path):
    field = ["idoutcome", "idstatefrom", "idaction", "idstateto", "Probability", "Reward (EUR)"]
    FRAME.set_axis(field, axis=1).to_csv(tmp_path / "european.csv", sep=";", decimal=",")
    FRAME.to_excel(tmp_path / "book.xlsx", startrow=2)
    (tmp_path / "packed").write_bytes(gzip.compress(TABLE.encode("utf-16")))
    for source in [
        TABLE, FRAME, FRAME[::-1], FRAME.to_dict("list"), *tmp_path.iterdir(),
        FRAME.assign(reward=-FRAME.reward).rename(columns={"reward": "cost"}),
        TABLE.replace(",1200", ',"1,200"').replace("0.875", "87.5%").replace("0.125", "1/8"),
        TABLE.replace("wet,low", f"\n{TABLE.split()[0]}\nwet,low"),
        TABLE.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    ]:  # fmt: skip
        assert rows_of(loaded(source)) == sorted(FRAME.itertuples(index=False, name=None))


@given(st.integers(0, 2**32))
def test_any_order_of_rows_gives_the_worlds_of_a_plain_loop(seed):
    rng, states, rows = np.random.default_rng(seed), [2, 10, 33], []
    probs, paid = np.zeros((2, 2, 3, 2, 3))
    available = np.column_stack([[True] * 3, [True, *(rng.random(2) < 0.5)]])
    for world, state, action in np.argwhere([available] * 2):
        for prob in rng.dirichlet(np.ones(rng.integers(1, 5))):  # a next state may be repeated
            to, reward = rng.integers(3), rng.normal()
            rows.append((world, states[state], action, float(states[to]), prob, reward))
            probs[world, state, action, to] += prob
            paid[world, state, action, to] += prob * reward
    frame = pd.DataFrame(rows, columns=FRAME.columns).sample(frac=1, random_state=rng)
    rewards = paid / np.where(probs > 0, probs, 1)
    plain = [
        mc.MDP(*own, 0.9, states=states, available=available, horizon=4, start=10)
        for own in zip(probs, rewards, strict=True)
    ]
    found = mc.compile_worlds(loaded(frame.to_csv(index=False), start="10", horizon=4))
    assert record_of(found).spec == record_of(mc.compile_worlds(plain)).spec
    for world in (0, 1):
        np.testing.assert_allclose(
            [row[3:] for row in rows_of({0: found.world(world)})],
            [row[3:] for row in rows_of({0: plain[world]})],
            atol=1e-11,
        )


def test_the_start(tmp_path):
    (tmp_path / "start.csv").write_text("idstate;probability\nlow;0,75\nhigh;0,25\n")
    shares = {"low": 0.75, "high": 0.25}
    frame = pd.DataFrame({"state": list(shares), "probability": list(shares.values())})
    for start in (str(tmp_path / "start.csv"), frame, shares, pd.Series(shares), [0.25, 0.75]):
        assert loaded(start=start)["dry"].start.tolist() == [0.25, 0.75]
    with pytest.warns(mc.MCBRLWarning, match="Runs start in 'high'"):
        loaded(start=None)


def test_a_state_without_rows_ends_the_run():
    table = TABLE.replace("dry,high,fish,low", "dry,high,fish,gone")
    assert loaded(table, terminal=["gone"])["wet"].terminal == ("gone",)
    with pytest.warns(mc.MCBRLWarning, match="line 5: runs end on reaching 'gone'"):
        assert loaded(table)["wet"].terminal == ("gone",)


def test_weights_and_other_columns():
    weighted = FRAME.assign(weight=[3] * 4 + [1] * 4, note="checked")
    with pytest.warns(mc.MCBRLWarning, match="not used: 'note'"):
        worlds = loaded(weighted)
    assert (worlds.weights, loaded().weights) == ({"dry": 3, "wet": 1}, None)
    assert mc.compile_worlds(worlds).weights.tolist() == [0.75, 0.25]
    assert mc.solve(worlds, max_iterations=0).problem.weights.tolist() == [0.75, 0.25]
    assert mc.compile_worlds(worlds, weights=[1, 1]).weights.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("source", "options", "told"),
    [
        (
            TABLE.replace("0.875", "0.8"), {},
            "line 2: .*state 'low' and action 'wait' in world 'dry' sum to 0.925.*lines 2, 3",
        ),
        (TABLE.replace("0.875", "-0.875"), {}, "line 2: the probability is -0.875"),
        (TABLE.replace("-3", "NA"), {}, "line 9: in the column 'reward', 'NA' is not a number"),
        (TABLE + "wet,low,fish,low,1,0", {}, "line 10: .*'fish' have rows.*none in world 'dry'"),
        (TABLE.replace("fish,low,1", "fish,Low,1"), {}, "line 5: .*'Low' has no rows.*'low' has"),
        (TABLE.replace("wet,low", ",low"), {}, "line 6: the column 'world' has no value"),
        (TABLE.replace("next_state", "then"), {}, "It has .*'then'.*lacks 'next_state'"),
        ("s;a;to;p;r\nlow;x;low;1;1,200", {}, "line 2: .*'1,200' could be 1.2 or 1200"),
        (FRAME.drop(columns="world"), {}, "row 1: .*sum to 2.*add a column 'world'"),
        (FRAME.assign(weight=range(8)), {}, "row 2: the weight in world 'dry' is 1, but was 0"),
        (TABLE, {"start": "lwo"}, "no file and no state.*Choose from: 'high', 'low'"),
        (TABLE, {"start": {"low": 0.5}}, "start: the probabilities sum to 0.5"),
        (TABLE, {"start": io.StringIO("state,p\nlow,1\nmid,0")}, "line 3: .*no state 'mid'"),
        (TABLE, {"start": io.StringIO("state,p\nlow,1\nlow,1")}, "line 3: .*listed twice"),
        (TABLE, {"discount": None}, "Give it with discount="),
    ],
    ids=range(15),
)  # fmt: skip
def test_a_fault_is_named(source, options, told):
    with pytest.raises(mc.MCBRLError, match=told):
        loaded(source, **options)


def test_river_swim_has_its_published_value_for_the_mean_world(public_data):
    folder = public_data / "problems" / "riverswim"
    if not folder.is_dir():
        pytest.skip("the public files lack river swim")
    options = {"discount": 0.9, "start": folder / "initial.csv", "horizon": 50}
    training, test = (
        mc.compile_worlds(load_worlds(folder / name, **options))
        for name in ("training.csv", "test.csv")
    )
    graph = mc.policy_graph(mc.solve(training.mean_world()))
    assert mc.evaluate(graph, test).mean() == pytest.approx(201.87, abs=0.01)
