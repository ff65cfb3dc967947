"""Plans from the present, against a plain recursion over beliefs."""

import io
import json
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from typer.testing import CliRunner

import mcbrl_ppl as mc
from mcbrl_ppl._cli.commands import app
from mcbrl_ppl._compile.momdp import record_of
from tests.logs.pump import pump

WEARS, HORIZON = {"slow": 0.1, "usual": 0.3, "fast": 0.6}, 7
PAST = [("run", "quiet"), ("run", "noisy"), ("run", "quiet")]
LATER = [("run", "noisy"), ("mend", "quiet")]
ACTIONS, SOUNDS = ["run", "mend"], ["quiet", "noisy"]
HEARD, PAID = np.array([[0.8, 0.2], [0.3, 0.7], [0.3, 0.7]]), np.array([[5, -1], [0, -1], [0, 0]])
QUICK = {"max_iterations": 30, "precision": 1e-7, "effort": 0.02}


def moves(wear):
    """[state, action, next state]. A worn machine may fail, which ends the run unseen."""
    run = [[1 - wear, wear, 0], [0, 1 - wear / 2, wear / 2], [0, 0, 1]]
    return np.stack([run, [[1, 0, 0], [0.9, 0.1, 0], [0, 0, 1]]], axis=1)


def machine(wear, horizon=HORIZON):
    return mc.POMDP(
        transition=moves(wear), observation=np.stack([HEARD] * 2, axis=1), reward=PAID, discount=1,
        states=["sound", "worn", "failed"], actions=ACTIONS, observations=SOUNDS,
        terminal=["failed"], start="sound", horizon=horizon,
    )  # fmt: skip


WORLDS = {name: machine(wear) for name, wear in WEARS.items()}


def stepped(joint, action, sound, wears):
    """[world, state], the mass of the runs that go on."""
    after = np.einsum("ks,kst->kt", joint, [moves(wear)[:, action] for wear in wears])
    return after * HEARD[:, sound] * [1, 1, 0]


def joint_after(episode, wears=None):
    wears = wears or list(WEARS.values())
    joint = np.tile([1.0, 0, 0], (len(wears), 1))
    for action, sound in episode:
        joint = stepped(joint, ACTIONS.index(action), SOUNDS.index(sound), wears)
    return joint / joint.sum()


def action_values(joint, steps, wears=None):
    wears = wears or list(WEARS.values())
    return [
        joint.sum(axis=0) @ PAID[:, action]
        + sum(
            max(action_values(stepped(joint, action, sound, wears), steps - 1, wears))
            for sound in range(2 * (steps > 1))
        )
        for action in range(2)
    ]


def read(text):
    return mc.read_log(io.StringIO(text.replace(" / ", "\n")))


@pytest.fixture(scope="module")
def plan():
    return mc.plan(WORLDS, log=[PAST], **QUICK)


def test_it_plans_the_rest_of_the_run(plan):
    joint = joint_after(PAST)
    assert plan.problem.weights == pytest.approx(joint.sum(axis=1))
    assert plan.solution.lower == pytest.approx(max(action_values(joint, 4)), abs=1e-5)
    assert plan.certificate.regret < 1e-4
    assert "where the records end, after 3 steps, with 4 steps left" in repr(plan)


@pytest.mark.parametrize(
    ("log", "episode"),
    [([], PAST), ([PAST], PAST), ([PAST + LATER], PAST + LATER), ([LATER], PAST + LATER)],
)
def test_advice_counts_each_record_once_and_keeps_the_clock(plan, tmp_path, log, episode):
    plan.save(tmp_path / "plan.mcbrl")
    advice, joint = mc.load_plan(tmp_path / "plan.mcbrl").advise(log), joint_after(episode)
    left = HORIZON - len(episode)
    assert advice.steps_left == left
    assert advice.hidden["state"]["worn"] == pytest.approx(joint[:, 1].sum())
    assert max(advice.action_values.values()) == pytest.approx(max(action_values(joint, left)))
    assert advice.node is not None


def test_a_later_run_is_not_advised_on_with_the_rest_of_this_one(plan):
    ended = plan.advise([PAST + LATER + LATER])
    assert (ended.has_ended, ended.action, ended.steps_left) == (True, None, HORIZON)
    assert "Plan again" in repr(ended)
    assert plan.advise([PAST + LATER + LATER, PAST + LATER]).steps_left == 2


@pytest.mark.filterwarnings("ignore:Observations do not show")
def test_test_worlds_are_weighed_and_moved_as_the_planning_worlds_are():
    wears = [0.2, 0.7]
    plan = mc.plan(WORLDS, log=[PAST], test=[machine(wear) for wear in wears], **QUICK)
    held_out, joint = record_of(plan.problem).held_out, joint_after(PAST, wears)
    assert held_out.tables.start.values().T * held_out.weights[:, None] == pytest.approx(
        joint[:, :2]
    )
    best, own = max(action_values(joint, 4, wears)), plan.certificate
    assert own.value_upper - 1e-6 <= best <= own.value_lower + own.regret + 1e-6


@pytest.mark.parametrize("policy", ["belief", "estimates"])
def test_a_policy_that_reads_the_posterior_is_advised_as_its_agent_acts(policy):
    plan = mc.plan(WORLDS, log=[PAST], policy=policy, **QUICK)
    agent = plan.agent()
    for count, step in enumerate(LATER, 1):
        agent.observe(*step)
        assert plan.advise([PAST + LATER[:count]]).policy_action == agent.act()


def wearing(**extra):
    return pump(numpyro.sample("wear", dist.Uniform(0.1, 0.9)), horizon=6, **extra)


def test_a_stated_start_keeps_the_certificate_of_the_prior():
    settings = {"max_iterations": 5, "effort": 0.01, "num_fresh": 200}
    stated = {"value_range": (-20, 30)}
    moved = mc.plan(wearing, 50, model_kwargs=stated, start="used", steps_left=3, **settings)
    fresh = record_of(moved.problem.fresh(5))
    assert (fresh.spec.horizon, fresh.spec.value_range) == (3, None)
    assert (fresh.tables.start.column.tolist(), moved.certificate.scope) == ([1], "prior")
    same = mc.plan(lambda: wearing(start="used").replace(horizon=3), 50, **settings)
    assert moved.certificate.regret == pytest.approx(same.certificate.regret)
    assert moved.pac_bound == pytest.approx(same.pac_bound)


def test_given_draws_and_their_held_out_half_start_at_the_present():
    wear = np.random.default_rng(0).uniform(0.1, 0.9, 600)
    log = [[("run", "new"), ("run", "used")]]
    plan = mc.plan(wearing, log=log, samples={"wear": wear}, samples_include_log=False, **QUICK)
    for worlds in (own := record_of(plan.problem), own.held_out):
        likelihood = worlds.draws["wear"] * (1 - worlds.draws["wear"])
        assert worlds.weights == pytest.approx(likelihood / likelihood.sum())
        assert (worlds.tables.start.column.tolist(), worlds.spec.horizon) == ([1], 4)


PUMPS = {"slow": pump(0.1, horizon=5), "fast": pump(0.6, horizon=5)}
WEAR = np.array([0.1, 0.6])


def test_the_plan_is_for_a_named_unit_or_a_new_one():
    rows = "unit,state,action,next_state / S,new,run,new / N,new,run,used / N,used,run,used"
    assert "a new unit" in repr(mc.plan(PUMPS, log=read(rows), **QUICK))
    advice = mc.plan(PUMPS, log=read(rows), unit="N", **QUICK).advise(read(rows))
    likelihood = WEAR * (1 - WEAR) * (1 - WEAR / 3)
    assert advice.weights == pytest.approx(likelihood / likelihood.sum())
    found = {name: (own.steps_left, own.action) for name, own in advice.units.items()}
    assert found == {"S": (4, None), "N": (3, "run")}


def test_an_outcome_that_was_missing_may_come_later():
    plan = mc.plan(PUMPS, log=[[("run", "used"), ("run", None)]], **QUICK)
    assert (plan.problem.horizon, plan.advise().action) == (3, None)
    advice, likelihood = plan.advise([[("run", "used"), ("run", "new")]]), WEAR * WEAR / 3
    assert advice.weights == pytest.approx(likelihood / likelihood.sum())
    assert (advice.state, advice.steps_left, advice.policy_action) == ("new", 3, "run")


def test_a_plan_that_was_saved_in_version_4_still_advises():
    plan = mc.load_plan(Path(__file__).parents[1] / "files" / "samples" / "version-4-today.mcbrl")
    advice = plan.advise(read("unit,action,obs / N,run,used / N,run,used / S,run,new"))
    likelihood = WEAR * (1 - WEAR / 3)
    assert advice.units["N"].weights == pytest.approx(likelihood / likelihood.sum())
    assert [own.steps_left for own in advice.units.values()] == [3, 4]


def ageing(horizon=4):
    def step(state, action):
        depth = min(state.depth + numpyro.sample("grows", dist.Bernoulli(0.5)), 3)
        return mc.Step({"age": state.age + 1, "depth": depth}, state.age - depth)

    variables = {"age": range(4), "depth": range(4)}
    return mc.Dynamics(step, variables, ["wait"], discount=1, horizon=horizon, hidden=["depth"])


def test_a_step_function_is_listed_and_checked_from_the_stated_start():
    plan = mc.plan(ageing(), start={"age": 1, "depth": 2}, steps_left=2)  # which no run reaches
    assert plan.solution.lower == pytest.approx((1 - 2.5) + (2 - 2.75), abs=1e-3)
    with pytest.raises(mc.MCBRLError, match="age"):
        mc.plan(ageing(), start={"age": 2})
    with pytest.raises(mc.MCBRLError, match="never checked"):
        mc.plan(mc.compile_worlds([ageing()]), start={"age": 2})


def test_advice_takes_a_state_and_sums_up_a_hidden_number():
    plan = mc.plan(ageing())
    advice = plan.advise([[("wait", {"age": 1}), ("wait", {"age": 2})]])
    assert advice.hidden_estimates == {"depth": {"mean": 1, "low": 0, "high": 2}}
    assert "depth: mean 1, 90% interval 0 to 2" in repr(advice)
    stated = plan.advise(state={"age": 2, "depth": 1}, steps_left=2)
    assert stated.action_values == {"wait": pytest.approx((2 - 1.5) + (3 - 2))}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": "failed"}, "the run has ended"),
        ({"start": "wron"}, "Did you mean 'worn'"),
        ({"log": [PAST + LATER + LATER]}, "The run has ended at Episode 1, step 7"),
        ({"log": [[("run", "noisy"), ("run", None, True)]]}, "The run has ended"),
        ({"steps_left": 8}, "horizon is only 7"),
        ({"steps_left": 0}, "whole number"),
        ({"unit": "N"}, "Give log="),
        ({"log": [PAST], "unit": "N"}, "names no units"),
    ],
)
def test_a_present_that_cannot_be_is_refused(arguments, message):
    with pytest.raises(mc.MCBRLError, match=message):
        mc.plan(WORLDS, **arguments)


def test_the_commands(tmp_path):
    (model := tmp_path / "model.py").write_text(f"from {__name__} import WORLDS")
    (log := tmp_path / "log.csv").write_text("\n".join(map(",".join, [("action", "obs"), *PAST])))
    arguments = ["run", f"{model}:WORLDS", "--log", str(log), "--from-today", "--json"]
    figures = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
    assert figures["lower"] == pytest.approx(max(action_values(joint_after(PAST), 4)), abs=2e-3)
    mc.plan(ageing()).save(saved := tmp_path / "plan.mcbrl")
    arguments = ["next", str(saved), "--state", "age=2, depth=1", "--steps-left", "1", "--csv"]
    rows = CliRunner().invoke(app, arguments, catch_exceptions=False).stdout.splitlines()
    assert rows[1].startswith("wait,2,1,False,0.5,")
