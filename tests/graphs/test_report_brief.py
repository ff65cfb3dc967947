"""The brief says what is true of each kind of policy and certificate."""

import html
import re
from dataclasses import replace
from pathlib import Path

import pytest

import mcbrl_ppl as mc
from mcbrl_ppl._report import decision
from mcbrl_ppl._report.findings import Findings
from mcbrl_ppl._report.outlook import outlook_section
from mcbrl_ppl._report.page import Amounts

SAMPLES = Path(__file__).parents[1] / "files" / "samples"


def text(section, plan):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", "".join(section(Findings(plan))))).split())


@pytest.fixture(scope="module")
def plan():
    """Trying the new arm earns 0 + 6 or 10 + 10, and the known one earns 6 + 6."""

    def arms(p):
        rows = [[0.4, 0.6], [1 - p, p]]
        return mc.MDP([rows] * 2, [[[0, 10]]], 1, horizon=2, actions=["known", "<new>"])

    return mc.plan({"dud": arms(0), "sure": arms(1)}, baselines={"habit": lambda _: "known"})


def test_the_figures_are_those_worked_out_by_hand(plan):
    assert "Choose: <new>" in text(decision.now_section, plan)
    earnings = text(decision.earnings_section, plan)
    assert "total reward of 13.00 over 2 steps" in earnings
    assert "earns 1.00 (8.3%) more than “habit”" in earnings
    outlook = text(outlook_section, plan)
    assert "earns less than 0.00, and at most one more than 20.00" in outlook
    assert outlook.endswith("Scenario Earns Gives up dud 6.00 6.00")
    sureness = text(decision.sureness_section, plan)
    assert re.search(r"It is certain that no policy earns more than 0.0[01] above", sureness)
    assert "one of the 2 scenarios listed" in sureness
    # Knowing the arm earns 12 or 20.
    assert re.search(r"between (2.99|3.00) and 3.0[01]", text(decision.information_section, plan))


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"num_runs": 50}, "With 95% confidence, no policy"),
        ({"num_fresh": 40, "scope": "held-out draws"}, "the 40 scenarios kept back for testing"),
        ({"regret": None, "reason": "of this"}, "Nothing more is guaranteed, because of this."),
    ],
)
def test_only_a_certain_bound_is_called_certain(plan, changes, said):
    own = replace(plan, certificate=replace(plan.certificate, **changes))
    sureness = text(decision.sureness_section, own)
    assert said in sureness
    assert "certain" not in sureness


def test_each_start_has_its_own_action():
    plan = mc.plan(mc.MDP([[[1, 0]] * 2] * 2, [[1, 0], [0, 1]], 0.5, start=[0.25, 0.75]))
    assert "1 75.0% 1 0 25.0% 0" in text(decision.now_section, plan)


def test_a_policy_with_no_graph_needs_no_comparison(tmp_path):
    plan = replace(mc.load_plan(SAMPLES / "version-4-belief.mcbrl"), yardsticks=())
    page = mc.write_report(plan, tmp_path).read_text(encoding="utf-8")
    assert f"Choose: {plan.advise().policy_action}" in page
    assert "use value_of_information." in page


def test_bounds_are_rounded_so_that_they_hold():
    amounts = Amounts.suiting([-2_078_712.4])
    assert (amounts(-2_078_712.4), amounts.up(0.2), amounts.down(-0.2)) == ("-2,078,712", "1", "-1")
