"""A report written over an earlier one."""

from dataclasses import replace

import pytest
from matplotlib.figure import Figure

import mcbrl_ppl as mc
from mcbrl_ppl._report import technical
from mcbrl_ppl._report.findings import ReportConfig


@pytest.fixture(scope="module")
def plan():
    return mc.plan(mc.MDP([[[1]]], [[2]], 0.5))


@pytest.fixture
def folder(plan, tmp_path, monkeypatch):
    """Holds a report with a picture of Theorem 1. Pictures are blank, to be quick."""
    monkeypatch.setattr(technical, "plot", lambda _: Figure((1, 1)))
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
    monkeypatch.setattr(technical, "_size_section", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mc.write_report(plan, folder)
    assert contents(folder) == before


def test_a_small_problem_gets_every_file(folder):
    graphs = {f"graph.{suffix}" for suffix in ("dot", "graphml", "json", "svg")}
    others = {"plan.mcbrl", "summary.json", "rules.md", "report.html", "bounds.png", "size.png"}
    assert graphs | others <= contents(folder).keys()
    assert "<img" not in (folder / "report.html").read_text(encoding="utf-8")  # nothing changes


def test_what_costs_too_much_is_named_and_its_earlier_files_go(plan, folder, configure):
    configure(ReportConfig, share=1)
    (folder / "graph.dot").write_text("mine")
    page = mc.write_report(plan, folder).read_text(encoding="utf-8")
    kept = {"plan.mcbrl", "summary.json", "rules.md", "report.html", "bounds.png", "notes.txt"}
    assert contents(folder).keys() == kept | {"graph.dot"}
    for function in ("plan.forecast", "simulate", "export_graph", "draw", "size_tradeoff"):
        assert f"use {function}." in page
