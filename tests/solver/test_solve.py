import _thread
import csv
import signal

import numpy as np
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._policies import solving
from tests.priors_for_tests import bandit_optimum, bandit_world


def assert_usable(solution, best_known):
    value = mc.evaluate(mc.policy_graph(solution), solution.problem).mean()
    assert solution.lower - 1e-4 <= value <= solution.upper
    assert solution.upper >= best_known.lower


def test_known_worlds_reach_their_published_values(tiger_solution):
    assert tiger_solution.stop_reason == "precision"
    assert tiger_solution.lower <= 19.371369 <= tiger_solution.upper + 1e-6
    chain = mc.solve(mcbrl_models.chain_world(), max_iterations=10)
    assert (chain.lower, chain.upper) == pytest.approx((61.379, 61.379), abs=1e-3)


def test_a_bandit_reaches_the_value_of_dynamic_programming():
    points, weights = np.polynomial.legendre.leggauss(60)
    problem = mc.compile_worlds([bandit_world((x + 1) / 2) for x in points], weights=weights)
    solution = mc.solve(problem, max_iterations=60)
    assert solution.stop_reason == "precision"
    assert solution.lower - 1e-6 <= bandit_optimum() <= solution.upper + 1e-6


@pytest.mark.parametrize(
    ("limit", "reason"),
    [
        ({"time_limit": 0}, "time"),
        ({"max_iterations": 0}, "iterations"),
        ({"memory_limit": 0}, "memory"),
        ({"memory_limit": 3e6}, "memory"),
    ],
)
def test_every_limit_leaves_a_usable_policy(chain_solution, limit, reason):
    solution = mc.solve(chain_solution.problem, **{"time_limit": 600, **limit})
    assert solution.stop_reason == reason
    assert_usable(solution, chain_solution)


def test_ctrl_c_leaves_a_usable_policy(chain_solution, monkeypatch, request):
    # A shell starts background jobs with Ctrl-C ignored.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    search = solving.run_search

    def interrupted(*arguments):
        return search(*arguments[:-1], lambda row: row.iteration == 3 and _thread.interrupt_main())

    monkeypatch.setattr(solving, "run_search", interrupted)
    solution = mc.solve(chain_solution.problem, time_limit=600)
    assert solution.stop_reason == "interrupted"
    assert_usable(solution, chain_solution)


def test_results_repeat_on_any_number_of_threads(chain_solution):
    for threads in (1, 3):
        again = mc.solve(chain_solution.problem, max_iterations=10, threads=threads)
        assert (again.lower, again.upper) == (chain_solution.lower, chain_solution.upper)


def test_bounds_only_tighten(chain_solution):
    _, _, lower, upper, *_ = np.array(chain_solution.history).T
    assert (np.diff(lower) >= 0).all()
    assert (np.diff(upper) <= 0).all()


@pytest.mark.parametrize("discount", [0, 0.5, 0.9999])
@pytest.mark.parametrize("reward", [0, -3, 1e9])
def test_the_smallest_worlds_solve(discount, reward):
    plan = mc.plan(lambda: mc.MDP([[[1]]], [[reward]], discount), 1, max_iterations=2, num_fresh=2)
    assert plan.solution.lower == pytest.approx(reward / (1 - discount), rel=1e-8, abs=1e-4)
    assert plan.solution.upper == pytest.approx(reward / (1 - discount), rel=1e-8, abs=1e-4)
    assert len(plan.graph) == 1
    assert plan.certificate.regret == 0


def test_a_very_high_discount_solves():
    world = mcbrl_models.chain_world().replace(discount=0.9999)
    exact = np.linalg.solve(
        np.eye(5) - 0.9999 * world.transition[:, 0],
        (world.transition * world.reward)[:, 0].sum(axis=1),
    )[0]
    solution = mc.solve(world, max_iterations=20)
    assert solution.lower <= exact <= solution.upper <= solution.lower + 1e-3


@pytest.mark.parametrize(
    "bad",
    [
        {"time_limit": -1},
        {"precision": float("nan")},
        {"max_iterations": 1.5},
        {"seed": -1},
        {"threads": 0},
    ],
)
def test_bad_limits_are_named(bad):
    with pytest.raises(mc.MCBRLError, match=next(iter(bad))):
        mc.solve(mcbrl_models.chain_world(), **bad)


def test_progress_is_silent_off_a_terminal_unless_asked_for(capfd, monkeypatch):
    mc.solve(mcbrl_models.chain_world())
    assert capfd.readouterr() == ("", "")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    mc.solve(mcbrl_models.chain_world(), progress=True)
    assert "Solving" in capfd.readouterr().err


def test_sarsops_long_runs_are_beaten_on_the_reference_problems(public_data):
    with (public_data / "reference" / "sarsop.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    for row in rows:
        saved = dict(np.load(public_data / "reference" / f"{row['instance']}.npz"))
        shared = {"reward": saved["reward"], "discount": saved["discount"], "start": saved["start"]}
        if "observation" in saved:
            pairs = zip(saved["transition"], saved["observation"], strict=True)
            worlds = [mc.POMDP(*pair, **shared) for pair in pairs]
        else:
            worlds = [mc.MDP(table, **shared) for table in saved["transition"]]
        solution = mc.solve(mc.compile_worlds(worlds), max_iterations=12)
        assert float(row["lower"]) < solution.lower < solution.upper < float(row["upper"]), row
        value = mc.evaluate(mc.policy_graph(solution), solution.problem).mean()
        assert value == pytest.approx(solution.lower, abs=0.01)


def test_the_first_policy_already_reacts_to_the_state():
    states = np.arange(30)
    onward = np.where(states[:, None] % 2 == [0, 1], np.minimum(states + 1, 29)[:, None], 0)
    corridor = mc.MDP(np.eye(30)[onward], 1.0 * (states == 29)[None, None], 0.9)
    assert mc.solve(corridor, max_iterations=0).lower == pytest.approx(0.9**28 / 0.1, abs=1e-3)
