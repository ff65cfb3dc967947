"""Unusual and bad input, through the command line. The other folders test it from Python."""

import json
import os
import re
import shutil
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

import mcbrl_ppl as mc
from mcbrl_ppl._cli.messages import run_command

SAMPLES = Path(__file__).parent.parent / "files" / "samples"
QUICK = ["--samples", "4", "--max-iterations", "2", "--num-fresh", "4"]
PRIOR = """
import jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist, mcbrl_ppl as mc

ROWS = np.tile([0.75, 0.25], (2, 3, 1))
REWARD = np.array([[0, 1, 4], [0, 2, -8]])

def clinic(row=(0.75, 0.25), **changes):
    return mc.MDP(**{{
        "transition": jnp.asarray(ROWS).at[1, 1].set(jnp.asarray(row)), "reward": REWARD,
        "discount": 0.9, "states": ["well", "hurt"], "actions": ["rest", "physio", "play"],
        **changes,
    }})

def draw(distribution=dist.Uniform(), name="p", **options):
    return numpyro.sample(name, distribution, **options)

def prior():
    return {}
"""
CLINIC_VALUE = 4 + 0.9 * 3.5 / 0.1
TWO_STATES = """discount: 0.5
states: left right  # café
actions: stay
T: stay identity
R: stay : left : * 3
"""


@pytest.fixture
def mcbrl(tmp_path, monkeypatch, capsys):
    """Runs a command in this process. Gives its output, or the error that it exits with."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", sys.dont_write_bytecode)

    def run(*words, fails=False):
        monkeypatch.setattr(sys, "argv", ["mcbrl", *map(str, words)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:  # noqa: PT012
            warnings.simplefilter("always", mc.MCBRLWarning)
            run_command()
        assert bool(stop.value.code) == fails, stop.value.code
        return stop.value.code if fails else capsys.readouterr().out

    return run


@pytest.fixture
def run_prior(mcbrl):
    def run(body, *words, fails=False):
        Path("my prior.py").write_text(PRIOR.format(body), encoding="utf-8")
        result = mcbrl("run", "my prior.py:prior", *QUICK, *words, "--json", fails=fails)
        return result if fails else json.loads(result)

    return run


def process(*words, **options):
    command = [sys.executable, *map(str, words)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


@pytest.mark.parametrize(
    ("body", "told"),
    [
        ("None", "returned nothing"),
        ("ROWS", "must return an mcbrl_ppl.MDP"),
        ("draw(dist.ImproperUniform(dist.constraints.real, (), ()))", "'p' is ImproperUniform"),
        ("(draw(dist.Normal(0, draw() - 1), 'x'), clinic())[1]", "Site 'x' is invalid in draw 0"),
        ("clinic((0.5, 0.4))", "draw 0, at state 'hurt' and action 'physio', sums to 0.9"),
        ("clinic((1.5, -0.5))", "gives 'hurt' the probability -0.5"),
        ("clinic((np.nan, 1))", "the probability nan"),
        ("clinic((np.inf, 1))", "the probability inf"),
        ("clinic(start=[0, 0])", "start in draw 0 sums to 0"),
        ("clinic(transition=ROWS.transpose(1, 0, 2))", "Transposing it would fit"),
        ("clinic(transition=ROWS[0])", "[state, action, next state]"),
        ("clinic(states=['well', 'well'])", "'well' is repeated"),
        ("clinic(start='Well')", "Choose from: 'well', 'hurt'"),
        *((f"clinic(discount={bad})", "below 1") for bad in ("1", "1.5", "-0.1", "np.nan")),
    ],
)
def test_a_bad_prior_is_named(run_prior, body, told):
    assert told in run_prior(body, fails=True)


@pytest.mark.parametrize(
    ("words", "told"),
    [
        (["--samples", 0], "whole number, 1 or more"),
        (["--tau", 0], "strictly between 0 and 1"),
        (["--time-limit", -1], "0 or more"),
        (["--samples", 10**12], "GB of memory, and the limit here is"),
        (["--out", "my prior.py/results"], "cannot be made a folder"),
        (["--log", "absent.csv"], "absent.csv: cannot be read"),
    ],
)
def test_a_bad_option_is_named(run_prior, words, told):
    assert told in run_prior("clinic()", *words, fails=True)


@pytest.mark.parametrize(
    ("body", "value"),
    [
        ("clinic()", CLINIC_VALUE),
        ("clinic(reward_range=(-8, 4)) if float(draw()) < 2 else None", CLINIC_VALUE),
        ("clinic((0.75003, 0.25001))", CLINIC_VALUE),
        ("clinic(transition=ROWS.astype('f4').tolist(), states=[(2, 0, 1), '1'])", CLINIC_VALUE),
        ("clinic(terminal='hurt')", 4 / (1 - 0.9 * 0.75)),
        ("clinic(reward=[[[4, 0]]])", 3 / 0.1),
        ("clinic(discount=0)", 4),
        ("clinic(reward=0 * REWARD, discount=0.9999)", 0),
        ("mc.MDP([[[1]]], [[2]], 0.5)", 4),
        ("clinic(draw(dist.Dirichlet(jnp.full(2, 1e-3, 'f4'))), reward=[[[1]]])", 10),
    ],
)
def test_an_unusual_prior_gets_its_value(run_prior, body, value):
    figures = run_prior(body, "--samples", 1)
    found = figures["lower"], figures["upper"], figures["certificate"]["sample_value"]
    assert found == pytest.approx([value] * 3, abs=2e-3)
    assert figures["pac_bound"] is not None


def test_equal_worlds_all_count_as_draws(run_prior):
    figures = run_prior("clinic(jnp.eye(2)[draw(dist.Bernoulli(0.5))])", "--samples", 50)
    assert figures["theorem"]["num_samples"] == 50 < figures["certificate"]["num_pooled"]


@pytest.mark.parametrize(
    ("words", "reason"), [(["--time-limit", 0], "time"), (["--memory-limit", 0], "memory")]
)
def test_a_limit_leaves_a_policy_and_its_bounds(mcbrl, words, reason):
    figures = json.loads(mcbrl("run", "tiger", "--samples", 50, "--num-fresh", 4, *words, "--json"))
    assert figures["stop_reason"] == reason
    assert figures["lower"] - 1e-3 <= figures["certificate"]["sample_value"] <= figures["upper"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.slow
def test_ctrl_c_in_the_solver_still_gives_a_plan():
    script = """
import os, signal
from mcbrl_ppl import _cli
from mcbrl_ppl._policies import solving
signal.signal(signal.SIGINT, signal.default_int_handler)
search = solving.run_search
def report(row):
    if row.iteration == 2:
        os.kill(os.getpid(), signal.SIGINT)
solving.run_search = lambda *arguments: search(*arguments[:-1], report)
_cli.main()
"""
    words = ["run", "chain", "--samples", 50, "--time-limit", 600, "--num-fresh", 50, "--json"]
    with process("-c", script, *words) as running:
        output, errors = running.communicate()
    assert running.returncode == 0, errors
    assert json.loads(output)["stop_reason"] == "interrupted"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("M.POMDP", TWO_STATES.replace("\n", "\r\n").encode("utf-8-sig")),
        ("m.pomdpx", TWO_STATES.replace(" ", "\t").strip().encode("utf-16")),
        ("a model.txt", TWO_STATES.encode("latin-1")),
    ],
    ids=["windows", "utf-16", "latin-1"],
)
def test_a_file_as_people_save_it(mcbrl, name, content):
    Path(name).write_bytes(content)
    assert json.loads(mcbrl("solve", name, "--json"))["lower"] == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (TWO_STATES.replace("T: stay", "T: Stay"), "line 4: There is no action 'Stay'"),
        (
            TWO_STATES.replace("0.5", "1"),
            "line 1: this file has the discount 1.*--horizon.*--discount",
        ),
        (TWO_STATES.replace("left right", "1000000000"), "line 2: .*the limit is 2,000,000"),
        ('<!DOCTYPE p [<!ENTITY a "aa">]>\n<pomdpx>&a;</pomdpx>', "line 1: XML entities"),
    ],
)
def test_a_bad_file_is_named_by_its_line(mcbrl, content, told):
    Path("m.pomdp").write_text(content, encoding="utf-8")
    assert re.search(f"m.pomdp, {told}", mcbrl("solve", "m.pomdp", fails=True))


def test_an_archive_without_end_is_refused(mcbrl):
    with zipfile.ZipFile("plan.mcbrl", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.json", bytes(120_000_000))
    assert "the limit for it is 100 MB" in mcbrl("inspect", "plan.mcbrl", fails=True)


def test_options_that_would_be_ignored_are_refused(mcbrl):
    assert "--discount" in mcbrl("export", "chain", "c.pomdpx", "--discount", 0.5, fails=True)
    assert "--horizon is for" in mcbrl("export", "chain", "c.pomdpx", "--horizon", 5, fails=True)
    model = SAMPLES / "corners.pomdp"
    Path("log.csv").write_text("action,observation\na,1")
    assert "--log" in mcbrl("export", model, "c.pomdpx", "--log", "log.csv", fails=True)


def test_awkward_labels_stay_text(mcbrl):
    labels = ['<b>&"$x$"</b>', "uniform", "魚 釣"]
    Path("p.py").write_text(PRIOR.format(f"clinic(actions={labels[::-1]!r})"), encoding="utf-8")
    mcbrl("run", "p.py:prior", *QUICK, "--out", "out")
    assert labels[0] in ElementTree.parse("out/graph.svg").getroot().itertext()
    assert "<b>" not in Path("out/report.html").read_text(encoding="utf-8")
    for name in ("p.pomdp", "p.pomdpx"):
        mcbrl("export", "p.py:prior", name, "--samples", 1)
        assert mc.load_world(name).actions == tuple(labels[::-1])


def test_a_full_disk_leaves_the_earlier_file_whole(mcbrl, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    Path("c.pomdpx").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    assert "No space left" in mcbrl("export", SAMPLES / "corners.pomdp", "c.pomdpx", fails=True)
    assert [path.read_text() for path in Path().iterdir()] == ["earlier"]


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache_imports_and_leaves_no_file(tmp_path):
    # A file in place of each folder blocks writing even for an administrator.
    site, blocked = tmp_path / "my site", tmp_path / "blocked"
    solver = Path(sys.modules["mcbrl_solver"].__file__).parent
    shutil.copytree(solver, site / solver.name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (blocked, *(init.with_name("__pycache__") for init in site.rglob("__init__.py"))):
        path.touch()
    before = set(tmp_path.rglob("*"))
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    script = """
import mcbrl_ppl as mc, mcbrl_solver
class Only(mc.Agent):
    reset = act = observe = lambda *_, **__: 0
print(mcbrl_solver.__file__, mc.simulate(Only(), mc.MDP([[[1]]], [[2]], 0.5), steps=3).totals)
"""
    places = os.pathsep.join([str(site), str(Path(mc.__file__).parents[1])])
    environment = os.environ | homes | {"PYTHONPATH": places}
    with process("-c", script, cwd=tmp_path, env=environment) as running:
        assert running.communicate() == (f"{site / solver.name / '__init__.py'} [[6.]]\n", "")
    assert set(tmp_path.rglob("*")) == before


def test_advice_on_columns_is_in_flags(mcbrl):
    Path("log.csv").write_text("action,obs,ended\na,1,soon")
    assert "give --column ended=." in mcbrl("run", "chain", "--log", "log.csv", fails=True)
