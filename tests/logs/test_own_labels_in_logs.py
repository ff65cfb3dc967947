"""Logs and advice where labels are the user's own objects, or a last value is out of range."""

import enum
import json
import math
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

import mcbrl_ppl as mc


class Health(enum.Enum):
    SOUND = "ok"
    WORN = "bad"


class Cell(NamedTuple):
    row: int
    column: int


MOVES = [np.array([0, 0]), np.array([0, 1])]


def crossing():
    def step(state, move):
        health = Health.WORN if sample("wears", dist.Bernoulli(0.25)) else Health.SOUND
        return mc.Step({"health": health, "cell": move}, state.cell.column)

    variables = {"health": Health, "cell": [Cell(0, 0), Cell(0, 1)]}
    return mc.Dynamics(step, variables, MOVES, discount=0.5)


def read(tmp_path, text):
    (tmp_path / "log.csv").write_text(text)
    return mc.read_log(tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("sound", "worn", "cell", "move"),
    [
        ("Health.SOUND", "Health.WORN", "Cell(row=0, column={})", "[0 1]"),
        ("SOUND", "worn", "(0, {})", "(0, 1)"),
        ("ok", "bad", "[0, {}]", "[0, 1]"),
    ],
)
def test_objects_are_read_as_programs_write_them(sound, worn, cell, move, tmp_path):
    rows = f'{sound},"{cell.format(0)}","{move}"\n{worn},"{cell.format(1)}",\n'
    log = read(tmp_path, "health,cell,action\n" + rows)
    assert mc.log_likelihood(log, crossing()) == pytest.approx(math.log(0.25))


def test_advice_from_a_loaded_plan(tmp_path):
    plan = mc.plan(crossing(), max_iterations=3, effort=0.01, max_modes=1)
    mc.save_plan(plan, tmp_path / "plan.mcbrl")
    log = [[(MOVES[1], {"health": Health.WORN, "cell": Cell(0, 1)})]]
    for own in (plan, mc.load_plan(tmp_path / "plan.mcbrl")):
        advice = mc.advise(own, log)
        assert "health=Health.WORN, cell=Cell(row=0, column=1)" in repr(advice)
        figures = json.loads(json.dumps(advice.to_dict()))
        assert figures["state"] == {"health": "WORN", "cell": [0, 1]}
        assert figures["action"] == figures["policy_action"] == [0, 1]
        assert (mc.GraphAgent(own.graph).act() + 1).tolist() == [1, 2]


def climb(horizon=None):
    def step(state, action):
        x = state.x + sample("up", dist.Bernoulli(0.25))
        return mc.Step({"x": x}, done=horizon is None and x == 2)

    return mc.Dynamics(step, {"x": range(2)}, ["go"], discount=0.5, horizon=horizon)


@pytest.mark.parametrize(
    ("horizon", "text"),
    [
        (None, "x,action,next_x,done\n0,go,1,0\n1,go,2,1\n"),
        (None, "action,observation,done\ngo,1,0\ngo,2,1\n"),
        (None, "x,action,done\n0,go,0\n1,go,1\n2,,\n"),
        (None, "x,action,done\n0,go,0\n1,go,0\n2,,1\n"),
        (2, "x,action,next_x\n0,go,1\n1,go,2\n"),
        (2, "x,action\n0,go\n1,go\n2,\n"),
    ],
)
def test_a_last_value_may_lie_beyond_the_rest(horizon, text, tmp_path):
    # At the horizon, staying at 1 and leaving it have the same stand-in.
    expected = pytest.approx(math.log(0.25 * (1 if horizon else 0.25)))
    with pytest.warns(mc.MCBRLWarning, match="1 cell moved"):
        assert mc.log_likelihood(read(tmp_path, text), climb(horizon)) == expected
    assert mc.log_likelihood([[("go", 1), ("go", 2, not horizon)]], climb(horizon)) == expected


@pytest.mark.parametrize("horizon", [None, 2])
def test_no_other_value_may(horizon, tmp_path):
    with pytest.raises(mc.MCBRLError, match="2 lies beyond"):
        mc.log_likelihood(read(tmp_path, "x,action,next_x,done\n0,go,2,0\n"), climb(horizon))
    with pytest.raises(mc.MCBRLError, match="no state"):
        mc.log_likelihood([[(None, 0), ("go", 2)]], climb(horizon))
