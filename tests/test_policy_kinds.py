"""Each kind of policy works through the summary, saved plans, advice, agents and the report."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import mcbrl_ppl as mc
from mcbrl_solver.compress.config import GraphConfig
from tests import oracles
from tests.priors_for_tests import bandit_world

WORLDS = {"poor": bandit_world(0.2), "good": bandit_world(0.9)}
CLASSES = {"rulebook": mc.Rulebook, "estimates": mc.EstimateRules, "belief": mc.BeliefPolicy}
HISTORIES = [], [("new", "won")], [("new", "lost")] * 3, [("known", "won"), ("new", "won")]


@pytest.fixture(scope="module", params=CLASSES)
def plan(request):
    return mc.plan(WORLDS, policy=request.param)


def test_the_certificate_is_about_the_policy_that_the_agent_follows(plan):
    assert isinstance(plan.policy, CLASSES[plan.settings["policy"]])
    runs = mc.simulate(plan.agent(), plan.problem, steps=100, runs=500)
    oracles.assert_within_errors(runs.returns.mean(axis=0), plan.certificate.sample_value, 5)
    assert plan.evaluate(runs=500).mean() == pytest.approx(plan.certificate.sample_value, abs=0.1)
    assert plan.certificate.regret < 0.5
    assert (plan.graph is None) == ("reads the posterior" in plan.pac_reason)


def test_a_saved_plan_acts_and_advises_as_the_agent_does(plan, tmp_path):
    plan.save(tmp_path / "plan.mcbrl")
    loaded = mc.load_plan(tmp_path / "plan.mcbrl")
    assert repr(loaded) == repr(plan)
    assert json.dumps(loaded.to_dict()) == json.dumps(plan.to_dict())
    taken = set()
    for history in HISTORIES:
        agent = plan.agent()
        for step in history:
            agent.observe(*step)
        assert loaded.advise([history]).policy_action == agent.act()
        taken.add(agent.act())
    assert taken == {"known", "new"}
    assert np.array_equal(loaded.evaluate(runs=20), plan.evaluate(runs=20))


def test_the_report_shows_the_policy_and_passive_management(plan, tmp_path):
    page = re.sub("<[^>]*>", " ", plan.report(tmp_path).read_text(encoding="utf-8"))
    assert "Passive adaptive management" in page
    assert (tmp_path / "graph.json").exists() == (plan.graph is not None)


@pytest.mark.parametrize("kind", ["estimates", "belief"])
def test_plans_of_version_4_open(kind):
    plan = mc.load_plan(Path(__file__).parent / "files" / "samples" / f"version-4-{kind}.mcbrl")
    assert isinstance(plan.policy, CLASSES[kind])
    assert [plan.advise([own]).policy_action for own in HISTORIES[1:3]] == ["new", "known"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"policy": "estimate"}, "Did you mean 'estimates'"),
        ({"policy": "belief", "max_nodes": 4}, 'max_nodes is for policy="graph"'),
        ({"policy": "estimates", "max_modes": 2}, 'max_modes is for policy="rulebook"'),
        ({"policy": lambda now: "new"}, "baselines="),
        ({"baselines": [lambda now: "new"]}, "a dict from a name"),
    ],
)
def test_settings_of_another_kind_are_refused(options, words):
    with pytest.raises(mc.MCBRLError, match=words):
        mc.plan(WORLDS, **options)


def test_a_graph_with_too_many_edges_is_thinned_and_says_what_that_costs(configure):
    worlds = {p: bandit_world(p) for p in (0.3, 0.5, 0.7, 0.9)}
    whole = mc.plan(worlds, max_iterations=8)
    configure(GraphConfig, affordable_edges=6)
    with pytest.warns(mc.MCBRLWarning, match="thinned, which costs") as said:
        plan = mc.plan(worlds, max_iterations=8)
    cost = whole.certificate.sample_value - plan.certificate.sample_value
    assert float(re.search(r"costs ([\d.]+\d)", str(said[0].message))[1]) == pytest.approx(
        cost, 0.02
    )
    assert len(plan.graph) <= 4 < len(whole.graph)
