"""A report written over an earlier one."""

from dataclasses import replace

import pytest
from matplotlib.figure import Figure

import mcbrl_ppl as mc
from mcbrl_ppl._report import report


@pytest.fixture(scope="module")
def plan():
    return mc.plan(mc.MDP([[[1]]], [[2]], 0.5))


@pytest.fixture
def folder(plan, tmp_path, monkeypatch):
    """Holds a report with a picture of Theorem 1. Pictures are blank, to be quick."""
    monkeypatch.setattr(report, "plot", lambda _: Figure((1, 1)))
    theorem = mc.PacBound(
        policy_size=1, num_actions=2, num_observations=2, num_samples=10, max_reward=1,
        discount=0.5, delta=0, tau=0.05,
    )  # fmt: skip
    mc.write_report(replace(plan, theorem=theorem), tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_an_earlier_picture_goes_but_the_users_own_stays(plan, folder):
    before = contents(folder)
    mc.write_report(plan, folder)
    assert before.keys() ^ contents(folder).keys() == {"theorem.png"}
    (folder / "theorem.png").write_text("mine")
    mc.write_report(plan, folder)
    assert (folder / "theorem.png").read_text() == "mine"


def test_a_failure_near_the_end_leaves_the_earlier_report(plan, folder, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    before = contents(folder)
    monkeypatch.setattr(report, "tradeoff_of", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mc.write_report(plan, folder)
    assert contents(folder) == before
