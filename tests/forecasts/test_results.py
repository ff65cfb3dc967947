"""What a forecast prints and draws, the command, and how runs end."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from typer.testing import CliRunner

import mcbrl_ppl as mc
from mcbrl_ppl._cli.messages import app


def weld(failing, **options):
    rows = [[[1 - failing, failing]] * 2, [[0, 1]] * 2]
    labels = {"states": ["$whole", "failed"], "actions": ["wait", "paint"], "terminal": ["failed"]}
    return mc.MDP(rows, [[1, 0], [0, 0]], 0.9, metrics={"paint": [[0, 2]]}, **labels, **options)


@pytest.fixture(scope="module")
def plan():
    return mc.plan({"sound": weld(0, horizon=3), "poor": weld(0.5, horizon=3)}, max_iterations=2)


def test_the_table_keeps_endings_apart_from_the_horizon(plan):
    text = repr(plan.forecast())
    assert "43.8% of runs end, and 56.2% reach the horizon." in text
    assert text.splitlines()[2].split() == ["state=$whole", "100%", "75.0%", "62.5%", "56.2%"]
    frame = plan.forecast().split()["poor"].to_frame()
    assert frame[frame["name"] == "has ended"]["mean"].tolist() == [0, 0.5, 0.75, 0.875]


def test_two_policies_are_drawn_side_by_side(plan):
    figure = mc.plot({"plan": plan.forecast(), "$paint": plan.forecast(policy=lambda now: "paint")})
    panels = {axes.get_title("left"): axes for axes in figure.axes}
    assert list(panels)[2:] == ["action: plan", r"action: \$paint", "reward", "paint", "has ended"]
    np.testing.assert_allclose(panels["paint"].lines[1].get_ydata(), [2, 1.5, 1.25, np.nan])


@pytest.mark.filterwarnings("ignore:From .* the recorded actions differ")
def test_the_command_forecasts_from_a_saved_plan_and_a_log(plan, tmp_path):
    plan.save(tmp_path / "plan.mcbrl")
    (tmp_path / "log.csv").write_text("state,action,next_state\n$whole,wait,$whole\n")
    words = ["forecast", str(tmp_path), "--log", str(tmp_path / "log.csv"), "--json"]
    (tmp_path / "rules.txt").write_text("Mode A\n  always: action = paint\n")
    words += ["--event", "state=failed", "--baseline", str(tmp_path / "rules.txt")]
    found, painting = json.loads(CliRunner().invoke(app, words).stdout)
    assert next(row["mean"] for row in painting["rows"] if row["name"] == "paint") == 2
    assert found["events"]["state=failed"]["probability"] == pytest.approx(0.75 / 3)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda plan: plan.forecast(4), "the horizon is 3 steps away"),
        (lambda plan: plan.forecast(0), "steps must be a whole number"),
        (lambda plan: plan.forecast(unit="a"), "Give the log too"),
        (lambda plan: plan.forecast().mean("pain"), "Did you mean 'paint'"),
        (lambda plan: plan.forecast().mean("state"), r"Use shares\('state'\)"),
        (lambda plan: plan.forecast().quantile("reward", 95), "from 0 to 1"),
        (lambda plan: plan.forecast().total("action"), "has no total"),
        (lambda plan: plan.forecast().probability(lambda s: s.crack), "raised AttributeError"),
        (lambda plan: plan.forecast().probability(lambda s: s), "not True or False"),
        (lambda plan: plan.forecast().probability("failed"), "a function of the state"),
        (lambda plan: plan.forecast().split("growth"), "Choose from: 'world'"),
        (lambda plan: mc.plot({"plan": plan}), "the result of plan.forecast"),
    ],
)
def test_bad_questions_are_refused(plan, ask, message):
    with pytest.raises(mc.MCBRLError, match=message):
        ask(plan)


def test_settling_tells_an_ending_from_the_horizon_and_from_one_that_comes_too_late():
    graph = nx.MultiDiGraph([(0, 0, "$whole", {})], start=0)
    graph.nodes[0]["action"] = "wait"
    found = mc.settling(graph, weld(1e-4, horizon=10))
    assert found.chance_of_ending == pytest.approx(1 - 0.9999**10)
    assert repr(found).splitlines()[1:] == ["0.100% end", "99.900% reach the horizon"]
    found = mc.settling(graph, weld(1e-4))
    assert found.ending_within == (29, pytest.approx(1 - 0.9999**29))
    assert "end at last, but only 0.29% within 29 steps" in repr(found)


def test_a_saved_plan_with_metrics_and_a_final_reward_still_opens():
    """It is of `weld(0.5, horizon=3, undiscounted=["paint"], final_reward=[8, 0])`."""
    plan = mc.load_plan(Path(__file__).parents[1] / "files" / "samples" / "version-4-metrics.mcbrl")
    assert plan.evaluate() == pytest.approx(1 + 0.45 + 0.45**2 + 8 * 0.45**3)
    assert plan.metrics["paint"].baselines["painting"].mean == pytest.approx(3.5)
    assert plan.forecast(policy=lambda now: "paint").total("paint")[-1] == pytest.approx(3.5)
