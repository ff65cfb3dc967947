import json
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import mcbrl_ppl as mc
from mcbrl_ppl._cli.messages import app

QUICK = ["--samples", "1000", "--max-iterations", "3", "--num-fresh", "200"]
SAMPLES = Path(__file__).parent.parent / "files" / "samples"
OWN_PRIOR = """
import numpyro, numpyro.distributions as dist, mcbrl_ppl as mc
from models import rows
from solver import DISCOUNT

def prior():
    return mc.MDP(rows(numpyro.sample("p", dist.Beta(1, 1))), [[[0, 1]]], DISCOUNT)
"""


def invoke(*words):
    result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def process(*words, **options):
    command = [Path(sys.executable).with_name("mcbrl"), *words]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def test_run_then_inspect_and_draw(tmp_path):
    figures = json.loads(
        invoke("run", "chain", *QUICK, "--max-nodes", 4, "--json", "--out", tmp_path)
    )
    assert figures["lower"] <= figures["upper"]
    assert figures["policy_size"] <= 4
    assert 0 < figures["certificate"]["regret"] < figures["pac_bound"]
    assert json.loads(invoke("inspect", tmp_path, "--json")) == figures
    assert "Theorem 1      regret ≤" in invoke("inspect", tmp_path / "plan.mcbrl")
    invoke("draw", tmp_path, tmp_path / "graph.png")
    assert (tmp_path / "graph.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_users_prior_may_sit_beside_their_own_models_and_solver(tmp_path):
    (tmp_path / "prior.py").write_text(OWN_PRIOR)
    (tmp_path / "models.py").write_text(
        "import jax.numpy as jnp\nrows = lambda p: jnp.array([[[0.5, 0.5], [1 - p, p]]] * 2)"
    )
    (tmp_path / "solver.py").write_text("DISCOUNT = 0.9")
    result = process("run", "prior.py:prior", *QUICK, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert "|π̂| = " in result.stdout
    assert len(list(tmp_path.iterdir())) == 3


def test_export_then_solve(tmp_path):
    invoke("export", "tiger", tmp_path / "t.pomdpx", "--samples", 2)
    figures = json.loads(
        invoke(
            "solve",
            tmp_path / "t.pomdpx",
            "--max-iterations",
            2,
            "--json",
            "--policy",
            tmp_path / "t.policy",
        )
    )
    assert figures["pac_bound"] is None
    assert figures["certificate"]["regret"] == figures["certificate"]["delta"]  # one known world
    assert len(mc.load_policy(tmp_path / "t.policy", mc.load_world(tmp_path / "t.pomdpx")))
    invoke("export", SAMPLES / "corners.pomdp", tmp_path / "c.pomdpx", "--discount", 0.25)
    assert mc.load_world(tmp_path / "c.pomdpx").discount == 0.25


def test_a_horizon_allows_a_discount_of_1(tmp_path):
    path = tmp_path / "pays.pomdp"
    path.write_text("discount: 1 values: reward states: 1 actions: 1 T: 0 identity R: 0 : 0 : 0 2")
    invoke("export", path, tmp_path / "staged.pomdpx", "--horizon", 7)
    for words in ([path, "--horizon", 7], [tmp_path / "staged.pomdpx"]):
        figures = json.loads(invoke("solve", *words, "--json"))
        assert (figures["lower"], figures["upper"]) == pytest.approx((14, 14), abs=1e-3)
    bound = ["bound", "--policy-size", 3, "--actions", 2, "--observations", 2, "--max-reward", 1]
    staged, endless = (
        json.loads(invoke(*bound, *words, "--json"))["pac_bound"]
        for words in (["--discount", 1, "--horizon", 10], ["--discount", 0.9])
    )
    assert staged == pytest.approx(endless)
    for words in (["solve", path], ["solve", path, "--discount", 1], [*bound, "--discount", 1]):
        with pytest.raises(mc.MCBRLError, match="--horizon"):
            invoke(*words)


def test_a_log_conditions_the_prior(tmp_path):
    (tmp_path / "log.csv").write_text("action,observation\na,1\na,2\nb,0\n")
    assert "draws of the posterior" in invoke(
        "run", "chain-tied", *QUICK, "--log", tmp_path / "log.csv"
    )


def test_bound(tmp_path):
    numbers = [
        "--policy-size",
        10,
        "--actions",
        2,
        "--observations",
        5,
        "--max-reward",
        10,
        "--discount",
        0.95,
        "--delta",
        0.5,
    ]
    figures = json.loads(invoke("bound", *numbers, "--json", "--target", 20.9781189))
    assert figures["pac_bound"] == pytest.approx(205.281189)
    assert figures["samples_needed"] == pytest.approx(100_000, abs=1)
    assert "regret ≤ 205.3" in invoke("bound", *numbers, "--plot", tmp_path / "b.svg")


@pytest.mark.parametrize(
    ("words", "told"),
    [
        (["run", "Chain"], "Did you mean 'chain'"),
        (["run", "absent.py:prior"], "absent.py: cannot be read"),
        (["run", "chain", "--tau", "1"], "strictly between 0 and 1"),
        (["inspect", __file__], "is not a saved plan"),
    ],
)
def test_an_error_is_one_line_and_a_failure(words, told):
    result = process(*words)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert told in result.stderr


def test_help_does_not_load_jax():
    command = [sys.executable, "-X", "importtime", "-m", "mcbrl_ppl", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "mcbrl_ppl" in loaded
    assert not loaded & {"jax", "numpyro", "matplotlib"}


FINITE_PRIOR = """
import numpyro, numpyro.distributions as dist, mcbrl_ppl as mc

def world(prize):
    return mc.MDP([[[1]]], [[prize]], 0.5)

def prior(chance, prize=1, doubled=True):
    return world(prize * (1 + doubled) * numpyro.sample("wins", dist.Bernoulli(chance)))

named = {"low": world(1), "high": world(2)}
"""


@pytest.mark.filterwarnings("ignore:The rewards depend on a draw")
def test_arguments_and_finite_priors(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "dont_write_bytecode", sys.dont_write_bytecode)
    (file := tmp_path / "finite.py").write_text(FINITE_PRIOR)
    options = ["--sampling", "exact", "--arg", "chance=0.25", "--arg", "doubled=false"]
    for target, value in (([f"{file}:prior", *options], 0.5), ([f"{file}:named"], 3)):
        figures = json.loads(invoke("run", *target, "--json"))
        assert (figures["origin"], figures["lower"]) == ("exact", pytest.approx(value, abs=1e-3))
        invoke("export", *target, tmp_path / "out.pomdp")
        exported = mc.solve(mc.load_world(tmp_path / "out.pomdp"))
        assert exported.lower == pytest.approx(value, abs=1e-3)
    for argument, message in (("prise=2", "Did you mean 'prize'"), ("prize", "NAME=VALUE")):
        with pytest.raises(mc.MCBRLError, match=message):
            invoke("run", f"{file}:prior", "--arg", argument)


@pytest.mark.filterwarnings("ignore:.*no two rows are one step apart")
def test_a_logs_period_idle_action_and_unit_columns(tmp_path):
    world = mc.MDP([[[0.5, 0.5]] * 2] * 2, [[1, 0], [0, 1]], 1, horizon=10)
    mc.save_plan(mc.plan(world, max_iterations=1), tmp_path / "plan.mcbrl")
    (tmp_path / "log.csv").write_text("ward,bed,year,state,action\nA,1,2001,0,1\nA,1,2007,1,\n")
    words = "next", tmp_path, "--log", tmp_path / "log.csv", "--json", "--idle", 0
    words += "--column", "unit=ward", "--column", "unit=bed"
    assert json.loads(invoke(*words, "--period", 2))["steps_left"] == 7
    assert json.loads(invoke(*words, "--period", "year"))["steps_left"] == 4
