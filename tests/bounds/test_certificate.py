from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from distributed import Client, LocalCluster

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._bounds import assumptions
from mcbrl_ppl._compile.momdp import record_of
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
        found = coverage_study.trial(task, num_samples, poor, seed, 0.001, 3000, 0.5 + 3 * poor)
        assert found[:4] == (False,) * 4
    assert found.bound < 3 * found.regret
    by_runs = coverage_study.trial(task, 2, True, 3, 0.001, 3000, 0.5, is_simulated=True)
    assert by_runs[:4] == (False,) * 4


def test_the_bound_shrinks_towards_the_true_regret():
    small, large = (
        coverage_study.trial("bandit", count, False, 0, 0.05, 20 * count, 1) for count in (30, 3000)
    )
    assert large.regret <= large.bound < large.regret + 0.15 < small.bound


@pytest.fixture(scope="module")
def solved():
    solution = mc.solve(mc.compile_prior(bandit, 100), max_iterations=8)
    return mc.policy_graph(solution), solution


def test_pooling_and_effort_tighten(solved):
    alone = mc.certify(*solved)
    with ThreadPoolExecutor(1) as executor:
        pooled = mc.certify(*solved, pooled_samples=6, pool_time_limit=0.2, executor=executor)
    harder = mc.certify(*solved, effort=8)
    assert alone.advice == "raise effort"
    assert pooled.num_pooled > alone.num_pooled
    assert pooled.parts["planning_draws"] < 0.7 * alone.parts["planning_draws"]
    assert pooled.parts["fresh_draws"] == alone.parts["fresh_draws"]
    assert bandit_optimum() - bandit_value(solved[0]) <= harder.regret < 0.4 * alone.regret
    assert harder.num_fresh > alone.num_fresh


def test_the_parts_add_up_and_the_estimate_has_no_margins(solved):
    own = mc.certify(*solved, effort=4)
    parts = own.parts
    assert sum(parts.values()) == pytest.approx(own.regret)
    assert own.regret == own.loss_upper - own.optimal_loss_lower
    assert own.estimate == pytest.approx(max(parts["solver"] + parts["generalisation"], 0))
    regret = bandit_optimum() - bandit_value(solved[0])
    assert abs(own.estimate - regret) < 4 * own.estimate_standard_error + 0.005


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_dask_gives_the_same_certificate(chain_graph, chain_solution, tmp_path):
    where = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    where["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **where) as cluster,
        Client(cluster) as client,
    ):
        remote = mc.certify(chain_graph, chain_solution, effort=4, executor=client.get_executor())
    assert remote == mc.certify(chain_graph, chain_solution, effort=4)


def test_the_summary_opens_with_the_bound_and_then_the_fresh_value(solved):
    own = mc.Certificate(
        tau=0.05, sample_value=60, delta=0.1, regret=0.5751, relative_regret=0.00994, num_fresh=9,
        estimate=0.2742, estimate_standard_error=0.02, fresh_value=58.2,
    )  # fmt: skip
    plan = mc.Plan(solved[1], solved[0], own, None, "", {})
    first, second = repr(plan).splitlines()[:2]
    assert first.endswith(
        "within 0.58 (1.0%) of the best possible policy, with 95% confidence; probably within 0.28"
    )
    assert second.index("58.2") < second.index("60.0")


@pytest.mark.parametrize(
    ("rewards", "has_share"),
    [((5, 6), True), ((-6, -5), True), ((-5, 1), False), ((-1, 0.6), False)],
)
def test_a_percentage_is_of_a_gain_or_of_a_pure_cost(rewards, has_share):
    own = mc.plan(lambda: bandit(reward=[[rewards]]), 20, **QUICK).certificate
    assert ("%)" in repr(own)) == (own.relative_regret is not None) == has_share
    if has_share:
        assert own.relative_regret == pytest.approx(own.regret / abs(own.fresh_value), 0.05)


@pytest.mark.parametrize(
    ("count", "settings", "remedy"),
    [
        (300, {"max_nodes": 1}, "size"),
        (1, {"seed": 1}, "num_samples"),
        (300, {"num_fresh": 20}, "num_fresh"),
        (300, {"max_iterations": 0}, "max_iterations"),
    ],
)
def test_the_advice_names_what_holds_the_bound_back(count, settings, remedy):
    assert mc.plan(bandit, count, effort=8, **settings).certificate.remedy == remedy


def test_the_advice_says_when_nothing_would_help():
    own = mc.plan(lambda: bandit(reward=[[[1, 1]]]), 5).certificate
    assert own.regret < 1e-6
    assert "No setting would" in repr(own)


def test_a_posterior_is_certified_against_a_second_population():
    model = mc.condition_on(bandit, [[("new", "won"), ("new", "won"), ("new", "lost")]])
    solution = mc.solve(mc.compile_prior(model, 300), max_iterations=8)
    graph = oracles.random_graph(solution.problem, 1, np.random.default_rng(0))
    graph.nodes[0]["action"] = "known"
    own = mc.certify(graph, solution, num_fresh=600)
    points, weights = np.polynomial.legendre.leggauss(40)
    points = (points + 1) / 2
    exact = mc.compile_worlds(map(bandit_world, points), weights=weights * points**2 * (1 - points))
    regret = mc.solve(exact, max_iterations=20).lower - 6
    assert abs(own.estimate - regret) < 4 * own.held_out_standard_error + 0.05
    assert own.regret > regret - 4 * own.held_out_standard_error
    assert "of the best policy for 600 held-out draws" in repr(own)


def test_a_prior_without_a_range_of_rewards_gets_an_estimate_and_no_bound():
    def model():
        return mc.MDP([[[1], [1]]], [[0.5, numpyro.sample("pay", dist.Normal(0, 1))]], 0.5)

    with pytest.warns(mc.MCBRLWarning, match="rewards depend on a draw"):
        own = mc.plan(model, 200, num_fresh=600).certificate
    assert own.regret is own.relative_regret is None
    assert own.estimate < 4 * own.estimate_standard_error
    assert "An estimate, which is not a bound" in repr(own)


@pytest.mark.parametrize(
    "bad", [{"effort": 0}, {"effort": np.nan}, {"effort": "2"}, {"effort": 1e9}, {"executor": 4}]
)
def test_bad_settings_are_refused(solved, bad):
    with pytest.raises(mc.MCBRLError, match=f"{next(iter(bad))} must be"):
        mc.certify(*solved, **bad)


def test_an_unfinished_solve_only_loosens_the_bound():
    problem = mc.compile_prior(bandit, 300)
    solved, stopped = mc.solve(problem, max_iterations=10), mc.solve(problem, max_iterations=0)
    graph = mc.policy_graph(solved)
    tight, loose = (mc.certify(graph, solution, num_fresh=500) for solution in (solved, stopped))
    assert tight.loss_upper == loose.loss_upper
    assert tight.optimal_loss_lower >= loose.optimal_loss_lower
    assert tight.delta < loose.delta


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
        assert "best possible policy" not in repr(plan)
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
    assert stated.certificate.regret > 0.9 * 500 * np.log(40) / 500  # B ln(2/τ) / N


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


@pytest.mark.slow
def test_too_few_samples_bring_a_warning(chain_solution, chain_graph):
    solution = mc.solve(mc.compile_prior(mcbrl_models.chain_full, 100), max_iterations=8)
    with pytest.warns(mc.MCBRLWarning, match="K = 100 is too small for this prior"):
        mc.certify(mc.policy_graph(solution), solution, num_fresh=300)
    assert mc.certify(chain_graph, chain_solution, num_fresh=1000).warning is None


def test_a_problem_without_its_model_gets_no_certificate(chain_solution, chain_graph):
    problem = mc.MOMDP(record_of(chain_solution.problem).without_source())
    assert "no model" in mc.certify(chain_graph, mc.solve(problem, max_iterations=0)).reason


def test_a_replicate_may_end_at_once_in_every_world():
    def model():
        ended = 1.0 * numpyro.sample("ended", dist.Bernoulli(0.9))
        rows = np.full((2, 1, 2), 0.5)
        return mc.MDP(rows, [[-1], [-1]], 0.9, start=[1 - ended, ended], terminal=[1])

    problems = (mc.compile_prior(model, 1, seed=seed) for seed in range(60))
    solution = mc.solve(next(p for p in problems if not p.draws["ended"].any()))
    with ThreadPoolExecutor(1) as executor:
        graph = mc.policy_graph(solution)
        certificate = mc.certify(graph, solution, pooled_samples=8, executor=executor)
    assert certificate.value_lower < -0.1 / 0.55 < certificate.value_upper
