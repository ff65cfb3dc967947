"""What users see of a plan with limits or an objective: errors, advice, files and commands."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import mcbrl_ppl as mc
from mcbrl_ppl._cli.messages import app
from mcbrl_ppl._policies.objectives.solver import GoalConfig
from mcbrl_solver.compress.config import RuleConfig

QUICK = {"max_iterations": 4, "threads": 1}


def clinic(rate):
    outcomes = [[0.5, 0.5], [1 - rate, rate]]
    return mc.MDP(
        [outcomes, outcomes], [[[0, 1]]], 1, horizon=4, states=["ill", "cured"],
        actions=["old", "new"], metrics={"doses": [[0, 1]] * 2, "visits <b>": [[1, 2]] * 2},
    )  # fmt: skip


def always(action):
    return lambda now: action


WORLDS = {"weak": clinic(0.2), "strong": clinic(0.9)}


@pytest.fixture(scope="module")
def cautious():
    own = {"always new": always("new")}
    limits = {"visits <b>": 9}
    return mc.plan(WORLDS, objective=mc.WorstCase(), at_most=limits, baselines=own, **QUICK)


def test_the_summary_is_about_the_objective(cautious):
    text, (own, bayes, new) = repr(cautious), cautious.certificate.policies
    assert "worst-case value 2" in text
    assert "The Bayes policy" in text
    assert not any(title in text for title in ("Optimal value", "Information", "Theorem 1"))
    assert own.objective > bayes.objective
    assert bayes.mean > own.mean
    assert (new.objective, *new.totals) == pytest.approx((0.8, 8))
    assert cautious.certificate.worlds[0].name == "weak"
    assert cautious.pac_bound is None
    assert cautious.prices == {"visits <b>": 0}


def test_advice_follows_the_objective_also_after_saving(cautious, tmp_path):
    cautious.save(tmp_path / "plan.mcbrl")
    loaded = mc.load_plan(tmp_path / "plan.mcbrl")
    assert repr(loaded) == repr(cautious)
    assert loaded.certificate == cautious.certificate
    assert mc.plan(WORLDS, **QUICK).advise().action == "new"
    assert loaded.advise().action == "old"
    assert "Values" not in repr(loaded.advise())
    with pytest.raises(mc.MCBRLError, match="plain mean"):
        loaded.certify()


def test_a_plan_from_a_log_limits_the_rest_of_the_run():
    plan = mc.plan(WORLDS, log=[[("new", "cured")]], at_most={"doses": 1}, **QUICK)
    # Of three patients left, one can get the new drug, which is strong with probability 9/11.
    assert 1 + (9 * 0.9 + 2 * 0.2) / 11 <= plan.certificate.sample_value <= 1 + 0.9
    assert "no node" in repr(plan.advise(state="ill", steps_left=1))


def test_the_saved_sample_still_opens():
    plan = mc.load_plan(Path(__file__).parents[1] / "files" / "samples" / "version-4-goal.mcbrl")
    assert plan.certificate.is_regret
    assert plan.certificate.limits[0].limit == 2
    assert "largest regret" in repr(plan)


def test_the_report_makes_no_claim_about_the_best_mean(cautious, tmp_path):
    page = cautious.report(tmp_path).read_text(encoding="utf-8")
    assert "best possible worst-case value" in page
    assert "visits &lt;b&gt;" in page
    assert not any(text in page for text in ("best possible policy", "worth it?", "These rules"))


@pytest.mark.parametrize("kind", [{"max_nodes": 2}, {"max_modes": 2, "max_rules": 5}])
def test_small_policies_keep_to_a_limit(kind, configure):
    configure(GoalConfig, small_tries=4)
    configure(RuleConfig, budget=1e7, most_restarts=1, wanted_restarts=2)
    plan = mc.plan(WORLDS, at_most={"doses": 2.5}, **kind, **QUICK)
    (row,) = mc.frontier(WORLDS, "doses", policies={"plan": plan.policy}).rows
    assert 0 < row.metric <= 2.5
    assert row.value == pytest.approx(plan.certificate.sample_value)
    assert plan.rulebook if "max_modes" in kind else len(plan.graph) <= 2


def test_a_limit_between_two_policies_is_used_by_one_that_no_price_gives():
    """The prices give 0 doses or 2.4. A second dose only after a cure gives 1.55, and 2.2 cures."""
    own = mc.plan(WORLDS, at_most={"doses": 1.6}, **QUICK).certificate
    assert own.sample_value >= 2.2
    assert own.limits[0].total <= 1.6


def test_two_policies_of_one_node_are_spliced_in_runs_that_end():
    def world(risk):
        moves = [[[0.5, 0.5], [1 - risk, risk]], [[0, 1], [0, 1]]]
        return mc.MDP(moves, [[1, 3], [0, 0]], 1, terminal=[1], metrics={"fuel": [[0, 1], [0, 0]]})

    plan = mc.plan({"low": world(0.2), "high": world(0.7)}, at_most={"fuel": 1.5}, **QUICK)
    assert plan.certificate.sample_value >= 3 + 0.55 * 2  # from fuel in the first step alone


def test_the_price_of_the_tightest_limit_is_that_of_loosening_it():
    plan = mc.plan(clinic(0.9), at_most={"doses": 0}, **QUICK)
    assert plan.prices["doses"] == pytest.approx(0.9 - 0.5)


def test_ctrl_c_gives_the_best_so_far_and_says_that_it_breaks_the_limit(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("mcbrl_ppl._policies.objectives.search.priced", interrupt)
    with pytest.warns(mc.MCBRLWarning, match="doses at most 1: NOT MET"):
        plan = mc.plan(WORLDS, at_most={"doses": 1}, **QUICK)
    assert plan.certificate.was_interrupted
    assert plan.prices == {"doses": np.inf}
    assert "Ctrl-C" in repr(plan)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at_most": {"visits <b>": 3}}, "least achievable total is 4"),
        ({"at_least": {"doses": 5}}, "greatest achievable total is 4"),
        ({"at_least": {"doses": 3}, "at_most": {"visits <b>": 5}}, "no single policy"),
        ({"at_least": {"doses": 3}, "at_most": {"doses": 1}}, "Exchange"),
        ({"at_most": {"dose": 1}}, "Did you mean 'doses'"),
        ({"at_most": {"doses": np.nan}}, "finite number"),
        ({"at_most": 4}, "a dict from"),
        ({"objective": mc.WorstCase}, "parentheses"),
        ({"objective": mc.WorstCase(), "policy": "belief"}, 'Use "graph"'),
    ],
)
def test_bad_goals_are_explained(arguments, message):
    with pytest.raises(mc.MCBRLError, match=message):
        mc.plan(WORLDS, **arguments, **QUICK)


@pytest.mark.parametrize("arguments", [(0,), (1.5,), ("0.2",), (np.nan,), (0.2, "loss")])
def test_a_bad_cvar_is_explained(arguments):
    with pytest.raises(mc.MCBRLError, match="must be"):
        mc.CVaR(*arguments)


def test_a_frontier_among_given_policies_drops_what_a_lottery_beats():
    world = mc.MDP([[[1]] * 4], [[1, 2, 5, 6]], 0, metrics={"cost": [[0, 8, 10, 20]]})
    policies = {str(own): always(own) for own in range(4)}
    found = mc.frontier(world, "cost", policies=policies)
    assert [row.name for row in (*found.rows, *found.dominated)] == ["0", "2", "3", "1"]
    assert [row.price for row in found.rows[1:]] == pytest.approx([2.5, 10])
    assert len(mc.plot(found).axes[0].lines) == 2


def test_the_commands_take_limits_and_draw_frontiers():
    def printed(command, *flags):
        words = [command, f"{__file__}:WORLDS", *flags, "--max-iterations", "4", "--json"]
        return json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)

    plan = printed("run", "--at-most", "doses=1", "--cvar", "0.9")
    assert plan["certificate"]["level"] == 0.9
    assert plan["prices"]["doses"] > 0
    assert printed("frontier", "doses", "--max-rows", "2")["rows"][0]["metric"] == 0
    with pytest.raises(mc.MCBRLError, match="METRIC=NUMBER"):
        printed("run", "--at-most", "doses")
