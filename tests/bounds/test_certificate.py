from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._bounds import assumptions
from mcbrl_ppl._bounds.concentration import bernstein_margin, chernoff_floor
from mcbrl_ppl._problem.face import record_of
from tests import oracles
from tests.bounds import coverage_study
from tests.priors_for_tests import bandit, bandit_optimum, bandit_value, bandit_world

QUICK = {"max_iterations": 5, "num_fresh": 500}
pytestmark = pytest.mark.filterwarnings("ignore:K = .* is too small")


@pytest.mark.parametrize("task", coverage_study.TASKS)
def test_coverage(task):
    """A true certificate is so cautious that at τ = 0.001 a single miss all but proves a fault.

    The last case has narrow margins, so that a bound which is much too small would miss.
    """
    for num_samples, poor, seed in [(2, False, 0), (2, False, 1), (30, False, 2), (300, True, 3)]:
        found = coverage_study.trial(task, num_samples, poor, seed, 0.001, 1000)
        assert found[:4] == (False,) * 4
    assert found.bound < 3 * found.regret


def test_the_bound_shrinks_towards_the_true_regret():
    small, large = (
        coverage_study.trial("bandit", count, False, 0, 0.05, 20 * count) for count in (30, 3000)
    )
    assert large.regret <= large.bound < large.regret + 0.15 < small.bound


@pytest.mark.parametrize("count", [1, 7, 200])
@pytest.mark.parametrize("mean", [0.003, 0.1, 0.6, 0.99])
def test_both_inequalities_hold_exactly_for_coins(count, mean):
    heads, chances = np.arange(count + 1), stats.binom.pmf(np.arange(count + 1), count, mean)
    floors = np.array([chernoff_floor(5 * h / count, count, 5, 0.1) for h in heads])
    assert chances[floors > 5 * mean].sum() <= 0.1
    if count > 1:
        tops = np.array(
            [
                5 * h / count + bernstein_margin(5.0 * (np.arange(count) < h), 0, 5, 0.1)
                for h in heads
            ]
        )
        assert chances[tops < 5 * mean].sum() <= 0.1


def test_the_inequalities_match_their_formulas():
    assert chernoff_floor(2, 10, 2, 0.05) == pytest.approx(2 * 0.05**0.1)
    expected = np.sqrt(2 * 2.5 * np.log(40) / 5) + 7 * 4 * np.log(40) / 12
    assert bernstein_margin(np.arange(5.0), 0, 4, 0.05) == pytest.approx(expected)
    assert bernstein_margin(np.arange(5.0), 0.1, 4, 0.05) > expected + 0.1


def test_pooling_tightens():
    solution = mc.solve(mc.compile_prior(bandit, 100), max_iterations=8)
    graph = mc.policy_graph(solution)
    alone = mc.certify(graph, solution)
    with ThreadPoolExecutor(1) as executor:
        pooled = mc.certify(
            graph, solution, pooled_samples=6, pool_time_limit=0.2, executor=executor
        )
    assert (alone.num_fresh, alone.num_pooled, pooled.num_pooled) == (20_000, 100, 700)
    assert "pooled_samples" in alone.advice
    assert bandit_optimum() - bandit_value(graph) <= pooled.regret < alone.regret
    assert pooled.parts["planning_draws"] < 0.6 * alone.parts["planning_draws"]
    assert pooled.parts["fresh_draws"] == alone.parts["fresh_draws"]


def test_each_part_gets_half_of_tau():
    solution = mc.solve(mc.compile_prior(bandit, 300), max_iterations=8)
    graph = mc.policy_graph(solution)
    certificate = mc.certify(graph, solution, tau=0.1, num_fresh=400)
    fresh = mc.world_losses(
        graph, mc.MOMDP(record_of(solution.problem).source.draw(400, "certify", 0, 0))
    )
    optimal_loss = mc.world_losses(graph, solution.problem).best.mean() - solution.upper
    assert certificate.loss_upper == pytest.approx(
        fresh.loss.mean() + bernstein_margin(fresh.loss, 0, 10, 0.05), abs=1e-4
    )
    assert certificate.optimal_loss_lower == pytest.approx(
        chernoff_floor(optimal_loss, 300, 10, 0.05), abs=1e-4
    )
    own = mc.world_losses(graph, solution.problem)
    assert certificate.parts == pytest.approx(
        {
            "solver": solution.upper - own.value.mean(),
            "generalisation": fresh.loss.mean() - own.loss.mean(),
            "fresh_draws": bernstein_margin(fresh.loss, 0, 10, 0.05),
            "planning_draws": optimal_loss - chernoff_floor(optimal_loss, 300, 10, 0.05),
        },
        abs=1e-4,
    )
    assert certificate.value_upper == pytest.approx(
        fresh.value.mean() + bernstein_margin(fresh.value, 0, 10, 0.05), abs=1e-4
    )


def test_an_unfinished_solve_only_loosens_the_bound():
    problem = mc.compile_prior(bandit, 300)
    solved, stopped = mc.solve(problem, max_iterations=10), mc.solve(problem, max_iterations=0)
    graph = mc.policy_graph(solved)
    tight, loose = (mc.certify(graph, solution, num_fresh=500) for solution in (solved, stopped))
    assert tight.loss_upper == loose.loss_upper
    assert tight.optimal_loss_lower > loose.optimal_loss_lower


def test_given_worlds_and_draws_get_no_guarantee():
    problem = mc.compile_prior(bandit, 20)
    plus = mc.compile_worlds([bandit_world(0.7), *map(problem.world, range(19))])
    for given, told in (
        (plus, "worlds were given"),
        (mc.compile_prior(bandit, samples=problem.draws), "draws were given"),
    ):
        plan = mc.plan(given, **QUICK)
        assert plan.pac_bound is plan.certificate.regret is plan.certificate.value_lower is None
        assert told in plan.pac_reason
        assert told in plan.to_dict()["certificate"]["reason"]
        assert "regret ≤" not in repr(plan)
        assert plan.certificate.delta == pytest.approx(
            plan.solution.upper - plan.certificate.sample_value, abs=1e-4
        )
        with pytest.raises(mc.MCBRLError, match=told):
            mc.PacBound.of(plan.graph, plan.solution)


def jackpot(chance=1e-9, **extra):
    """The rewards depend on a draw, though almost no sample shows it."""
    prize = jnp.where(numpyro.sample("rare", dist.Bernoulli(chance)), 50.0, 1.0)
    return bandit(reward=np.array([[[0, 1]]]) * prize, **extra)


def test_rewards_that_depend_on_a_draw_need_a_range():
    with pytest.warns(
        mc.MCBRLWarning, match="does not observe rewards.*put the outcome in the state"
    ):
        bare, stated = (
            mc.plan(jackpot, 50, model_kwargs=extra, **QUICK)
            for extra in ({}, {"reward_range": (0, 50)})
        )
    assert bare.pac_bound is bare.certificate.regret is None
    assert "reward_range" in bare.certificate.reason
    assert bare.certificate.fresh_value is not None
    assert stated.theorem.max_reward == 50
    assert stated.certificate.regret > 7 * 500 * np.log(80) / (3 * 499)


def test_an_untraceable_model_needs_a_range():
    def model(**extra):
        return bandit_world(float(numpyro.sample("p", dist.Beta(1, 1))), **extra)

    assert "cannot trace" in mc.plan(model, 5, max_iterations=1, num_fresh=5).pac_reason
    assert (
        mc.plan(
            model, 5, model_kwargs={"reward_range": (0, 1)}, max_iterations=1, num_fresh=5
        ).certificate.regret
        > 0
    )


def test_a_fresh_draw_outside_the_reward_range_withdraws_both_bounds():
    with pytest.warns(mc.MCBRLWarning):
        plan = mc.plan(jackpot, 2, model_kwargs={"chance": 0.02, "reward_range": (0, 1)}, **QUICK)
    assert plan.pac_bound is plan.certificate.regret is None
    assert "holds 50, outside reward_range" in plan.pac_reason


@pytest.mark.parametrize(
    ("limits", "told"), [((0, 9.9), "best policy"), ((0.2, 10), "worst policy")]
)
def test_every_draw_is_checked_against_the_value_range(limits, told):
    graph = oracles.random_graph(mc.compile_prior(bandit, 1), 1, np.random.default_rng(0))
    graph.nodes[0]["action"] = "known"
    solution = mc.solve(
        mc.compile_prior(bandit, 2, model_kwargs={"value_range": limits}), max_iterations=1
    )
    certificate = mc.certify(graph, solution, num_fresh=2000)
    assert certificate.regret is None
    assert told in certificate.reason


def test_a_refuted_value_range_is_never_repeated():
    problem = mc.compile_prior(bandit, 20, model_kwargs={"value_range": (0, 1)})
    plan = mc.plan(mc.MOMDP(record_of(problem).without_source()), max_iterations=2)
    assert plan.theorem is None
    with pytest.raises(mc.MCBRLError, match=r"outside value_range \(0, 1\)"):
        mc.PacBound.of(plan.graph, plan.solution)
    assert [row.pac_bound for row in mc.size_tradeoff(plan.solution, []).rows] == [None]


def test_too_many_fresh_worlds_are_refused(chain_solution, chain_graph):
    with pytest.raises(mc.MCBRLError, match="num_fresh is 1,000,000,000, and the limit is"):
        mc.certify(chain_graph, chain_solution, num_fresh=10**9)


def test_a_model_that_has_changed_gets_no_certificate():
    limits = [0.0, 1.0]
    problem = mc.compile_prior(lambda: bandit_world(numpyro.sample("p", dist.Uniform(*limits))), 50)
    limits[0] = 0.9
    plan = mc.plan(problem, **QUICK)
    assert plan.certificate.regret is plan.certificate.fresh_value is None
    assert "has changed since compile_prior" in plan.certificate.reason


def test_a_pomdps_value_range_is_checked_too():
    plan = mc.plan(lambda: mcbrl_models.tiger().replace(value_range=(-100, 200)), 2, **QUICK)
    assert "always 'open-left' is worth -900" in plan.certificate.reason


def test_the_range_of_values():
    def limits(**extra):
        return assumptions.value_limits(record_of(bandit_world(0.5, reward=[[[2, 3]]], **extra)))

    assert limits() == pytest.approx((20, 30))
    assert limits(horizon=2) == pytest.approx((2 * 1.9, 3 * 1.9))
    assert limits(terminal=["won"]) == pytest.approx((0, 30))
    assert limits(terminal=["won"], value_range=(1, 9)) == (1, 9)
    # A reward on a move that none of these worlds can make still counts.
    never_wins = mc.MDP([[[1, 0]], [[1, 0]]], [[[1, 7]]], 0.5)
    assert assumptions.value_limits(record_of(never_wins)) == (2, 14)
    sparse = never_wins.replace(reward=mc.Sparse(np.zeros((2, 1, 1), int), 3.0))
    assert assumptions.value_limits(record_of(sparse)) == (0, 6)


def test_fresh_worlds_may_have_moves_that_the_sample_lacked():
    def model():
        falls = numpyro.sample("falls", dist.Bernoulli(0.05))
        row = jnp.stack([1.0 - falls, falls])
        return mc.MDP(jnp.stack([row, jnp.array([0.0, 1.0])])[:, None], [[1], [0]], 0.9)

    plan = mc.plan(model, 2, max_iterations=1, num_fresh=4000)
    assert not plan.problem.draws["falls"].any()
    assert plan.certificate.value_lower < 0.95 * 10 + 0.05 * 1 < plan.certificate.value_upper < 10


def test_too_few_samples_bring_a_warning(chain_solution, chain_graph):
    solution = mc.solve(mc.compile_prior(mcbrl_models.chain_full, 100), max_iterations=8)
    with pytest.warns(mc.MCBRLWarning, match="K = 100 is too small for this prior"):
        mc.certify(mc.policy_graph(solution), solution, num_fresh=300)
    assert mc.certify(chain_graph, chain_solution, num_fresh=1000).warning is None


def test_a_problem_without_its_model_gets_no_certificate(chain_solution, chain_graph):
    problem = mc.MOMDP(record_of(chain_solution.problem).without_source())
    assert "no model" in mc.certify(chain_graph, mc.solve(problem, max_iterations=0)).reason


def test_a_pooled_sample_may_end_at_once_in_every_world():
    def model():
        ended = 1.0 * numpyro.sample("ended", dist.Bernoulli(0.5))
        rows = np.full((2, 1, 2), 0.5)
        return mc.MDP(rows, [[-1], [-1]], 0.9, start=[1 - ended, ended], terminal=[1])

    problems = (mc.compile_prior(model, 1, seed=seed) for seed in range(20))
    solution = mc.solve(next(p for p in problems if not p.draws["ended"].any()))
    with ThreadPoolExecutor(1) as executor:
        graph = mc.policy_graph(solution)
        certificate = mc.certify(graph, solution, pooled_samples=8, executor=executor)
    assert certificate.num_pooled == 9
    assert certificate.value_lower < -0.5 / 0.55 < certificate.value_upper
