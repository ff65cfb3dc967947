"""Random episodes, written in a random layout, are read back."""

import csv
import datetime
import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from tests.logs.pump import episodes_in

STATES, ACTIONS = ["new", "très usé", 2.5, "a, b"], ["run", "None", 3]
WORLD = mc.compile_worlds(
    mc.MDP(np.full((4, 3, 4), 0.25), np.zeros((4, 3)), 0.5, states=STATES, actions=ACTIONS)
)
STEP = st.tuples(st.sampled_from(ACTIONS), st.sampled_from(STATES))
EPISODES = st.lists(
    st.tuples(st.sampled_from(STATES), st.lists(STEP, min_size=1, max_size=5)),
    min_size=1,
    max_size=4,
)
LAYOUTS = {
    "after": lambda before, action, after: {"action": action, "observation": after},
    "moves": lambda before, action, after: {"state": before, "action": action, "next_state": after},
    "gym": lambda before, action, after: {"obs": before, "action": action, "next_obs": after},
    "periods": lambda before, action, after: {"state": before, "action": action},
}
FIRST_DAY = datetime.date(2023, 12, 29)
CLOCKS = {
    "step": lambda at: at + 8,
    "year": lambda at: 1998 + at,
    "date": lambda at: FIRST_DAY + datetime.timedelta(at),
    "Date ": lambda at: f"{FIRST_DAY + datetime.timedelta(at):%d.%m.%Y}",
}


@pytest.mark.filterwarnings("ignore:.* was read as what came")  # for columns in an odd order
@settings(max_examples=300)
@given(
    EPISODES,
    st.sampled_from(list(LAYOUTS)),
    st.sampled_from(["episode", "unit", "Episode ID", "done"]),
    st.sampled_from([None, *CLOCKS]),
    st.sampled_from(["kept", "interleaved", "reversed", "shuffled"]),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([str, str.upper, str.title, " {} ".format]),
    st.booleans(),
    st.randoms(use_true_random=False),
)
def test_what_is_written_is_read(
    episodes, layout, group, clock, order, separator, encoding, case, is_packed, random
):
    rows = []
    for number, (start, steps) in enumerate(episodes):
        states = [start, *(state for _, state in steps)]
        own = [LAYOUTS[layout](before, *step) for before, step in zip(states, steps, strict=False)]
        own += [{"state": states[-1], "action": ""}] * (layout == "periods")
        for at, row in enumerate(own):
            row[group] = at == len(own) - 1 if group == "done" else f"E{number}"
            row |= {clock: CLOCKS[clock](len(rows) if group == "done" else at)} if clock else {}
            rows.append((at, row | {"note": random.choice(["", 'a "b"', "c\nd"])}))
    if order == "interleaved" and group != "done":
        rows.sort(key=lambda row: row[0])
    if clock and order == "reversed":
        rows.reverse()
    if clock and order == "shuffled":
        random.shuffle(rows)

    header = random.sample(list(rows[0][1]), len(rows[0][1]))
    writer = csv.writer(text := io.StringIO(), delimiter=separator)
    writer.writerows([["Records"], []] * random.randint(0, 1) + [[case(name) for name in header]])
    for _, row in rows:
        cells = (str(row[name]) for name in header)
        writer.writerow(
            case(cell).replace("2.5", "2,5" if separator == ";" else "2.5") for cell in cells
        )
    data = text.getvalue().encode(encoding)
    found = episodes_in(mc.read_log(io.BytesIO(gzip.compress(data) if is_packed else data)), WORLD)
    assert sorted(found, key=repr) == sorted((steps for _, steps in episodes), key=repr)
