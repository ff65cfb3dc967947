import io
import json
import subprocess
import sys

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from tests.logs.pump import store
from tests.priors_for_tests import bandit, bandit_world

WINS, LOSSES = [("new", "won")] * 3, [("new", "lost")] * 3
NO_JAX = "import atexit, os; atexit.register(lambda: 'jax' in sys.modules and os._exit(3))"


@pytest.fixture(scope="module")
def plan():
    return mc.plan(bandit, 300, max_iterations=8, max_modes=2)


def read(text):
    return mc.read_log(io.StringIO(text.replace(" / ", "\n")))


@pytest.mark.parametrize(
    ("model", "episode"),
    [
        (bandit, [*WINS, ("known", "lost")]),
        (mcbrl_models.tiger, [("listen", "hear-left")] * 2),
        (mcbrl_models.ricker, [(4, {"stock": 9})]),
        (lambda: store(numpyro.sample("busy", dist.Uniform(0, 0.7))), [(2, ((2, True), 0))]),
        (lambda: mcbrl_models.trial(6), [("A", "cured"), ("B", "not cured")]),
    ],
)
def test_it_agrees_with_an_agent_that_lived_the_records(model, episode):
    plan = mc.plan(model, 40, max_iterations=4, num_fresh=2)
    agents = mc.BeliefAgent(plan.solution, lookahead=True), mc.GraphAgent(plan.graph)
    for agent in agents:
        for step in episode:
            agent.observe(*step)
    advice = mc.advise(plan, [episode])
    assert advice.action_values == pytest.approx(agents[0].action_values)
    assert advice.weights == pytest.approx(agents[0].weights)
    assert (advice.action, advice.node) == (agents[0].act(), agents[1].node)
    if "state" in advice.hidden:
        assert list(advice.hidden["state"].values()) == pytest.approx(agents[0].belief.sum(axis=1))
    assert advice.steps_left == (plan.problem.horizon and 4)


def test_it_says_where_the_rulebook_stands_and_where_its_path_was_left(plan):
    assert [mc.advise(plan, [own]).action for own in ([], WINS, LOSSES)] == ["new", "new", "known"]
    kept, left = mc.advise(plan, [WINS]), mc.advise(plan, [LOSSES])
    assert (kept.mode, kept.left_path_at, left.mode) == ("A", None, "B")
    assert left.left_path_at == "Episode 1, step 2"
    assert "the rulebook is in mode B, and agrees" in repr(left)
    assert kept.posterior["p"]["mean"] == pytest.approx(0.8, abs=4 * 0.163 / np.sqrt(130))


def test_units_share_the_world_and_keep_their_own_states():
    plan = mc.plan({"calm": store(0.1), "busy": store(0.7)}, max_iterations=4)
    log = read("unit,stock,open,order,obs / N,3,1,0,2 / S,0,0,2,0 / N,1,0,, / S,2,1,,")
    advice = mc.advise(plan, log)
    north, south = advice.units.values()
    assert (north.unit, north.state, advice.unit, advice.state) == ("N", (1, False), "S", (2, True))
    assert north.weights is south.weights
    assert north.hidden["keen"] != south.hidden["keen"]
    figures = json.loads(json.dumps(advice.to_dict(), allow_nan=False))
    assert [unit["action"] for unit in figures["units"]] == [north.action, figures["action"]]
    assert figures["state"] == {"stock": 2, "open": True}
    assert repr(advice).count("Do now     order = ") == 2


def test_it_says_when_to_plan_again(plan):
    assert not mc.advise(plan, [WINS]).should_plan_again
    worn = mc.advise(plan, [WINS * 100])
    assert worn.should_plan_again
    assert "Too few worlds are left" in repr(worn)
    sure = mc.plan({"never": bandit_world(0.0), "always": bandit_world(1.0)})
    assert not mc.advise(sure, [WINS]).should_plan_again
    wrong = mc.advise(sure, [[*WINS, LOSSES[0]]])
    assert (wrong.action, wrong.should_plan_again, wrong.weights.tolist()) == ("new", True, [0, 1])
    assert "impossible in all 2 worlds" in wrong.notes[0]


def test_records_that_the_plan_was_made_from_count_once(tmp_path):
    mc.save_plan(
        mc.plan(mc.condition_on(bandit, [WINS]), 100, max_iterations=3, num_fresh=2), tmp_path / "p"
    )
    plan = mc.load_plan(tmp_path / "p")
    assert mc.advise(plan, [WINS]).weights == pytest.approx(plan.problem.weights)
    grown, new = mc.advise(plan, [[*WINS, LOSSES[0]]]), mc.advise(plan, [LOSSES[:1]])
    chances = 1 - plan.problem.draws["p"]
    assert grown.weights == pytest.approx(chances / chances.sum()) == new.weights
    assert "made from 3 of these steps" in grown.notes[0]
    assert "taken as new" in new.notes[0]
    assert "about the start of a new run" in mc.advise(plan).notes[0]


def test_after_an_episode_it_is_about_the_next():
    plan = mc.plan(mcbrl_models.trial, 40, model_args=[2], max_iterations=3, num_fresh=2)
    advice = mc.advise(plan, [[("B", "cured")] * 2])
    assert (advice.action, advice.has_ended, advice.steps_left) == ("B", True, 2)
    either = mc.plan(bandit_world(0.5, start=[0.5, 0.5]))
    assert mc.advise(either).action is None
    assert "not known until the state is" in repr(mc.advise(either))
    assert mc.advise(either, read("state,action / won,")).action == "known"


def test_the_command_needs_no_jax(plan, tmp_path):
    mc.save_plan(plan, tmp_path / "plan.mcbrl")
    (tmp_path / "log.csv").write_text("Who,Arm,Saw\nx,new,lost\ny,new,lost\ny,new,lost")
    script = f"import sys; {NO_JAX}; from mcbrl_ppl._cli import main; main()"
    names = ["--column", "unit=Who", "--column", "action=Arm", "--column", "observation=Saw"]
    command = [sys.executable, "-c", script, "next", ".", "--log", "log.csv", "--json", *names]
    figures = json.loads(
        subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    )
    assert (figures["action"], figures["unit"], len(figures["units"])) == ("known", "y", 2)
