"""What the summary, the JSON and the report say of information and of the bound is true."""

import html
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mcbrl_ppl as mc
from mcbrl_ppl._bounds.advice import _gain_from_longer_solve, _unused_penalties, remedy
from mcbrl_ppl._bounds.planned import PlannedScores
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.kinds import prepared
from mcbrl_ppl._report.decision import information_section
from mcbrl_ppl._report.findings import Findings
from mcbrl_ppl._report.technical import worth_section
from tests import oracles
from tests.priors_for_tests import bandit, bandit_optimum, bandit_world

pytestmark = pytest.mark.filterwarnings("ignore:K = .* is too small")


def optimum(worlds, weights, steps):
    """The best value of so many steps, by trying every action after every history."""
    flat = oracles.flatten(worlds, weights)

    def best(belief, left):
        if not left or not belief.any():
            return 0.0
        return max(
            belief @ flat.reward[:, action]
            + flat.discount * sum(best(belief @ move, left - 1) for move in moves)
            for action, moves in enumerate(flat.moves)
        )

    return sum(best(belief, steps) for belief in flat.starts.values())


def section(plan):
    found = Findings(plan)
    return html.unescape("".join([*worth_section(found), *information_section(found)]))


@pytest.mark.parametrize("rounds", [0, 30])
@pytest.mark.parametrize("kind", ["mdp", "pomdp", "mixed"])
def test_the_interval_holds_the_exact_value_of_perfect_information(kind, rounds):
    weights = np.array([0.2, 0.3, 0.5])
    for seed in range(3):
        worlds = oracles.random_worlds(np.random.default_rng(seed), kind, 3, 3, discount=0.9)
        exact = weights @ [optimum([w], None, 3) for w in worlds] - optimum(worlds, weights, 3)
        named = {name: world.replace(horizon=3) for name, world in zip("abc", worlds, strict=True)}
        plan = mc.plan(named, weights=weights, max_iterations=rounds, precision=1e-6)
        figures = json.loads(json.dumps(plan.to_dict()))
        lower, upper = figures["perfect_information"]["on_worlds"]
        assert 0 <= lower <= exact + 1e-12
        assert exact <= upper + 1e-12
        if kind == "mdp" and rounds:
            assert upper - lower < 1e-4
            assert figures["expected_value_of_perfect_information"] == pytest.approx(
                exact, abs=1e-4
            )


def test_with_hidden_states_it_is_only_bounded_from_above(tmp_path):
    """Guess one of 10 hidden cells, twice. The worlds differ only in a constant reward."""
    stay, blind = np.eye(10)[:, None].repeat(10, axis=1), np.ones((10, 10, 1))
    worlds = {
        extra: mc.POMDP(stay, blind, np.eye(10) + extra, 1, start=np.full(10, 0.1), horizon=2)
        for extra in (0, 1)
    }
    mc.save_plan(mc.plan(worlds, max_iterations=5), tmp_path / "plan.mcbrl")
    plan = mc.load_plan(tmp_path / "plan.mcbrl")
    assert plan.to_dict()["expected_value_of_perfect_information"] is None
    assert plan.to_dict()["perfect_information"]["on_worlds"] == pytest.approx([0, 0.9], abs=1e-5)
    assert "perfect information is at most 0.901" in repr(plan)
    for text in (repr(plan), section(plan)):
        assert "Knowing the world, at most" in text
        assert "is at most 0.901" in text


def test_no_upper_bound_exceeds_the_value_of_knowing_the_world(monkeypatch):
    def stopped_early(*arguments, **settings):
        solution = mc.solve(*arguments, **settings)
        history = tuple(row._replace(upper=100.0) for row in solution.history)
        return replace(solution, history=history, stop_reason="time")

    monkeypatch.setattr("mcbrl_ppl._plan.planning.solve", stopped_early)
    plan = mc.plan({"dud": bandit_world(0.0), "sure": bandit_world(1.0)})
    # Knowing the arm earns 6 or 10, and trying it once 5.4 or 10.
    assert [row.upper for row in plan.solution.history] == pytest.approx(
        [8] * len(plan.solution.history), abs=1e-4
    )
    assert plan.to_dict()["expected_value_of_perfect_information"] == 0
    assert plan.to_dict()["perfect_information"]["on_worlds"] == pytest.approx([0, 0.3], abs=1e-4)
    for certificate in (plan.certificate, mc.certify(plan.graph, stopped_early(plan.problem))):
        assert certificate.regret == pytest.approx(0.3, abs=1e-4)


def test_a_sample_also_bounds_it_over_the_prior():
    exact = (0.6 * 0.6 + (1 - 0.6**2) / 2) * 10 - bandit_optimum()
    plan = mc.plan(bandit, 30, max_iterations=5, tau=0.001, effort=2)
    lower, upper = plan.to_dict()["perfect_information"]["on_prior"]
    assert 0 < lower < exact < upper < 3 * exact
    assert "on these worlds,\n" in repr(plan)


def test_a_lead_that_only_counting_earns_is_not_put_down_to_learning():
    """Nothing is ever seen, so no belief moves. It pays to alternate."""
    flip, blind = np.eye(2)[::-1, None].repeat(2, axis=1), np.ones((2, 2, 1))
    worlds = {pay: mc.POMDP(flip, blind, pay * np.eye(2), 0.5, start=[1, 0]) for pay in (1, 2)}
    plan = mc.plan(worlds)
    assert "Learning" not in repr(plan)
    assert "the same as the better of the two baselines" in section(plan)
    rows = (plan.yardsticks[0]._replace(value=2.0), *plan.yardsticks[1:])
    text = section(replace(plan, yardsticks=rows))
    assert "earns 1.000 (50.0%) more than" in text
    assert "does not show that the lead comes from learning" in text


def with_third_arm(pay, **extra):
    world = bandit()
    return mc.MDP(
        world.transition[:, np.array([0, 1, 0])], [[[0, 1], [0, 1], [pay, pay]]], 0.9, **extra
    )


@pytest.mark.parametrize(
    ("name", "model", "mended"),
    [
        (
            "available",
            lambda: with_third_arm(-1e6),
            lambda: with_third_arm(0, available=[[True, True, False]] * 2),
        ),
        (
            "value_range",
            lambda: bandit(reward_range=(-1000, 1000)),
            lambda: bandit(reward_range=(-1000, 1000), value_range=(0, 10)),
        ),
        ("offset", lambda: bandit(reward=[[[1e7, 1e7 + 1]]]), bandit),
    ],
)
def test_advice_on_the_model_shrinks_the_bound_when_it_is_followed(name, model, mended):
    before, after = (mc.plan(own, 100, max_iterations=8).certificate for own in (model, mended))
    assert before.remedy == name
    assert after.remedy != name
    assert after.regret < 0.6 * before.regret


def test_a_penalty_that_the_policy_pays_is_not_to_be_forbidden():
    def invest(price):
        moves = np.eye(2)[[[0, 1], [1, 1]]]
        plan = mc.plan(mc.MDP(moves, [[0, -price], [1, 1]], 0.999))
        problem = record_of(plan.problem)
        is_unused = _unused_penalties(
            PlannedScores.of(prepared(plan.graph, problem), problem, 0, 0)
        )
        return is_unused.tolist(), plan.certificate.remedy == "available"

    assert invest(100) == ([False] * 4, False)
    assert invest(1e11) == ([False, True, False, False], True)


def test_a_certain_bound_is_final_only_when_it_is_numerical_error():
    worlds = {p: bandit_world(p) for p in (0.4, 0.6, 0.9)}
    rough = mc.plan(worlds, precision=1e-3).certificate
    assert rough.advice == "lower precision"
    assert mc.plan(worlds, precision=1e-5).certificate.regret < rough.regret / 5


def test_a_solve_of_a_few_flat_rounds_may_still_gain(tiger_solution):
    flat = tiger_solution.history[0]._replace(lower=0.0, upper=8.0)
    short, long = (
        replace(
            tiger_solution,
            history=tuple(flat._replace(iteration=at) for at in range(rounds)),
            stop_reason="iterations",
        )
        for rounds in (3, 40)
    )
    assert (_gain_from_longer_solve(short, 0), _gain_from_longer_solve(long, 0)) == (4, 0)
    problem = record_of(tiger_solution.problem)
    assert remedy(problem, {"max_iterations": 0, "effort": 0.1}, 8, 1e-6) == "several"


def test_saved_advice_on_a_penalty_still_opens():
    plan = mc.load_plan(Path(__file__).parents[1] / "files" / "samples" / "version-2-remedy.mcbrl")
    assert "available=" in plan.certificate.advice


def test_a_large_bound_that_was_saved_as_final_no_longer_says_so():
    parts = {"solver": 19.0, "generalisation": 0.0, "fresh_draws": 5.0, "planning_draws": 0.0}
    saved = mc.Certificate(
        tau=0.05, sample_value=560, delta=19, regret=24, num_fresh=9, parts=parts, remedy="none"
    )
    assert "a longer solve" in repr(saved)
