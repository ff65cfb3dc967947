"""`mcbrl run` with a long table of worlds, and with draws in a file."""

import json

import numpy as np
import pytest

import mcbrl_ppl as mc
from tests.cli.test_commands import invoke

TABLE = "world,state,action,next_state,probability,reward\n1,0,go,0,1,{}\n2,0,go,0,1,{}\n"
OPTIONS = "--discount", 1, "--horizon", 3, "--start", 0, "--json"


def test_a_table_of_worlds(tmp_path):
    (path := tmp_path / "training.csv").write_text(TABLE.format(1, 3))
    assert json.loads(invoke("run", path, *OPTIONS))["lower"] == pytest.approx(6)
    with pytest.raises(mc.MCBRLError, match="--draws needs a model"):
        invoke("run", path, *OPTIONS, "--draws", path)
    with pytest.raises(mc.MCBRLError, match="--discount is for a table"):
        invoke("run", "chain", *OPTIONS)


def test_a_table_of_test_worlds(tmp_path):
    (path := tmp_path / "training.csv").write_text(TABLE.format(1, 3))
    (test := tmp_path / "test.csv").write_text(TABLE.format(5, 7))
    figures = json.loads(invoke("run", path, *OPTIONS, "--test", test))
    assert figures["certificate"]["value_lower"] == pytest.approx(18, abs=1e-3)


def test_draws_in_a_file(tmp_path):
    slips = np.random.default_rng(0).uniform(0, 0.001, (240, 2))
    np.savetxt(path := tmp_path / "draws.csv", slips, delimiter=",", header="slip.1,slip.2")
    invoke("run", "chain", "--draws", path, "--max-iterations", 1, "--out", tmp_path)
    used = mc.load_plan(tmp_path / "plan.mcbrl").problem.draws["slip"]
    assert used == pytest.approx(slips[:120])
