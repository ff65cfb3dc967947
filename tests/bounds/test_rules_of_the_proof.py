"""A test for each row of "What keeps it true", in docs/regret-bounds.md."""

import signal
from concurrent.futures import Executor, Future
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._bounds import evidence, jobs, scores, terms
from mcbrl_ppl._bounds.concentration import Bets
from mcbrl_ppl._bounds.effort import CertificateConfig
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._inference.balancing import balanced_points
from mcbrl_ppl._support.config import config_of
from mcbrl_solver.ladder import BoundsAtMark
from tests.priors_for_tests import bandit, bandit_optimum, bandit_value

pytestmark = pytest.mark.filterwarnings("ignore:K = .* is too small")
RECIPE = scores.ReplicateSettings(32, (5e6, 1.5e7, 4.5e7), 1e-3, 6, (0.0, 200.0))


class Inline(Executor):
    def submit(self, work, *args):
        future = Future()
        future.set_result(work(*args))
        return future


class Spy(Executor):
    """Runs each replicate at once, and may change what it returns."""

    def __init__(self, change=lambda number, reading: reading):
        self.samples, self.recipes, self.readings, self.change = [], [], [], change

    def submit(self, work, *args):
        self.samples.append(work.args[0])
        self.recipes.append(work.args[1])
        self.readings.append(work(*args))
        future = Future()
        try:
            future.set_result(self.change(len(self.samples) - 1, self.readings[-1]))
        except RuntimeError as error:
            future.set_exception(error)
        return future


@pytest.fixture(scope="module")
def solution():
    return mc.solve(mc.compile_prior(bandit, 30), max_iterations=8)


@pytest.fixture(scope="module")
def graph(solution):
    return mc.policy_graph(solution)


def source_of(model):
    return record_of(mc.compile_prior(model, 1)).source


def chances_in(problem):
    return np.unique(problem.tables.outcomes.prob.pool[1:])


def test_a_rung_is_the_same_wherever_it_appears(monkeypatch):
    sample = source_of(mcbrl_models.chain).replicates(1, 32, 0)[0]
    whole = scores.solve_replicate(sample, RECIPE, None).optimal_loss
    assert (np.diff(whole) > 0).all()
    monkeypatch.setattr("time.perf_counter", iter(range(0, 10**12, 1000)).__next__)
    monkeypatch.setattr("os.sysconf", lambda _: 1000)  # a machine with little memory
    for level in range(3):
        part = scores.solve_replicate(sample, RECIPE.up_to(level), None).optimal_loss
        assert part.tolist() == whole[: level + 1].tolist()


def test_all_rungs_share_one_recipe(chain_solution, chain_graph):
    mc.certify(chain_graph, chain_solution, effort=8, pooled_samples=2, executor=(spy := Spy()))
    tallest = max(spy.recipes, key=lambda recipe: len(recipe.work_at_level))
    assert len({len(recipe.work_at_level) for recipe in spy.recipes}) > 1
    assert all(recipe == tallest.up_to(len(recipe.work_at_level) - 1) for recipe in spy.recipes)
    assert {sample.num_worlds for sample in spy.samples} == {tallest.size}


def test_a_replicate_is_compiled_apart_from_those_drawn_with_it():
    def model():
        falls = numpyro.sample("falls", dist.Bernoulli(0.1))
        rows = jnp.stack([jnp.stack([1.0 - falls, falls]), jnp.array([0.0, 1.0])])
        return mc.MDP(rows[:, None], [[1], [0]], 0.9)

    samples = source_of(model).replicates(30, 4, 0)
    assert {len(sample.tables.moves.column) for sample in samples} == {2, 3}


def test_each_replicate_has_its_own_randomness(solution, graph, configure, monkeypatch):
    seen, measure = [record_of(solution.problem)], scores.measure
    monkeypatch.setattr(jobs, "measure", lambda *a: (seen.append(a[1]), measure(*a))[1])
    configure(CertificateConfig, fewest_replicates=140)  # several batches
    mc.certify(graph, solution, pooled_samples=2, executor=(spy := Spy()))
    chances = np.concatenate([chances_in(problem) for problem in seen + spy.samples])
    assert len(np.unique(chances)) == len(chances)
    # Replicates that shared a scrambling, or split one balanced sample, would have tied means.
    means = np.array([sample.tables.outcomes.prob.pool[1, 0] for sample in spy.samples])
    groups = means[: len(means) // 4 * 4].reshape(-1, 4).mean(axis=1)
    assert stats.kstest(means, "uniform").pvalue > 1e-3
    assert 1e-4 < stats.chi2.cdf(48 * np.sum((groups - 0.5) ** 2), len(groups)) < 1 - 1e-4


def test_replicates_count_by_their_order_not_as_they_finish(solution, graph, monkeypatch):
    usual, wait = mc.certify(graph, solution, effort=8), jobs.wait

    def last_first(pending, *_):
        return wait(pending)._replace(done=list(pending)[::-1])

    monkeypatch.setattr(jobs, "wait", last_first)
    assert mc.certify(graph, solution, effort=8, executor=Spy()) == usual


def test_a_failed_replicate_counts_as_0(solution, graph, configure):
    configure(CertificateConfig, fewest_replicates=60)

    def spoilt(failure):
        def change(number, reading):
            is_spoilt = number >= config_of(CertificateConfig).pilots and number % 3 == 0
            return failure(reading) if is_spoilt else reading

        return mc.certify(graph, solution, executor=Spy(change))

    def crash(_):
        raise RuntimeError("out of memory")

    with pytest.warns(mc.MCBRLWarning, match=r"replicates failed.*out of memory.*counts as 0"):
        failed = spoilt(crash)
    zeroed = spoilt(lambda reading: reading._replace(optimal_loss=0 * reading.optimal_loss))
    assert failed.regret == zeroed.regret > spoilt(lambda reading: reading).regret + 0.05


@pytest.mark.parametrize("is_closed_at_once", [True, False])
def test_an_executor_that_closes_only_loosens_the_bound(solution, graph, is_closed_at_once):
    class Closing(Executor):
        def submit(self, *_):
            if is_closed_at_once:
                raise RuntimeError("cannot schedule new futures after shutdown")
            future = Future()
            future.cancel()
            return future

    with pytest.warns(mc.MCBRLWarning, match="replicates failed"):
        assert mc.certify(graph, solution, executor=Closing()).regret > 0.4


def test_terms_that_cross_give_no_bound(solution, graph):
    spy = Spy(lambda _, reading: reading._replace(optimal_loss=reading.optimal_loss + 9))
    own = mc.certify(graph, solution, executor=spy)
    assert own.regret is None
    assert "lost less in fresh worlds than any policy can" in own.reason


def test_dropping_the_low_replicates_would_be_false_and_is_not_done():
    readings = [scores.ReplicateBounds(np.ones(1), np.ones(1), 0.0), None] * 50
    term = terms.best_loss([0] * 100, readings, [1, 100], None, 1.0, 0.1)
    assert 0.3 < term.bound < 0.5
    part = scores.WorldScores(np.zeros(3), np.zeros(3), 0.0)
    assert len(evidence._first_part([part, None, part]).value) == 3


def test_u_is_one_function_in_both_terms(monkeypatch):
    """Among so few worlds the search has a finer grid, and so a lower bound for each."""
    sample = source_of(mcbrl_models.tiger).replicates(1, 2, 0)[0]
    many = mc.compile_worlds([sample.world(k % 2) for k in range(64)])
    graph = mc.policy_graph(mc.solve(many, max_iterations=0))
    in_many = mc.world_losses(graph, many).best.mean()
    monkeypatch.setattr(scores, "climb", lambda *_: [BoundsAtMark(-200.0, -100.0, 0.0)])
    for digits in (3, 7):
        recipe = RECIPE._replace(digits=digits, limits=(-2000.0, 200.0))
        used = scores.solve_replicate(sample, recipe, None).optimal_loss[0] - 100
        assert in_many - 4000 * 10.0**-digits <= used <= in_many


def test_u_is_lowered_by_its_error_and_clipped_as_in_the_first_term():
    assert scores.optimal_loss(np.array([5.0, 12.0]), 0.25, (0, 10), np.array(7.0)) == 0.25
    exact = scores.WorldScores(np.full(500, 8.0), np.full(500, 12.0), 0.0)
    bound = terms.graph_loss(exact, exact, 500, (0, 10), 0.1).bound
    rough = terms.graph_loss(exact._replace(error=0.5), exact, 500, (0, 10), 0.1).bound
    assert (bound, rough) == pytest.approx((2.04, 2.54), abs=0.01)


def test_one_point_of_a_balanced_sample_is_uniform_to_its_last_digits():
    rngs = np.random.default_rng(0).spawn(300)
    points = np.array([balanced_points(3, rng) for rng in rngs])  # [sample, draw, coordinate]
    for draw in range(3):
        assert stats.kstest(points[:, draw].ravel(), "uniform").pvalue > 1e-3
        assert stats.kstest((points[:, draw] * 2**30 % 1).ravel(), "uniform").pvalue > 1e-3


def test_stakes_levels_and_counts_come_before_the_data(solution, graph, monkeypatch):
    stakes, suited_to, measure = [], Bets.suited_to, scores.measure
    monkeypatch.setattr(
        Bets,
        "suited_to",
        lambda *a: (stakes.append(suited_to(*a).stakes.tolist()), suited_to(*a))[1],
    )
    usual = mc.certify(graph, solution, effort=8, executor=(before := Spy()))

    def halved(number, reading):
        return reading._replace(
            optimal_loss=reading.optimal_loss
            / (1 + (number >= config_of(CertificateConfig).pilots))
        )

    def poorer(*arguments):
        found = measure(*arguments)
        return found._replace(value=found.value * np.linspace(0, 1, len(found.value)))

    monkeypatch.setattr(jobs, "measure", poorer)
    other = mc.certify(graph, solution, effort=8, executor=(after := Spy(halved)))
    assert other.loss_upper > usual.loss_upper + 1
    assert (other.num_fresh, after.recipes, stakes[3:]) == (
        usual.num_fresh,
        before.recipes,
        stakes[:3],
    )


def test_the_pilot_is_not_scored_and_tau_is_split(solution, graph, monkeypatch):
    calls = {}

    def noting(name):
        inner = getattr(terms, name)
        monkeypatch.setattr(
            terms, name, lambda *a: (calls.setdefault(name, []).append(a), inner(*a))[1]
        )

    for name in ("floor_of_sum", "floor_of_mean", "chernoff_floor"):
        noting(name)
    mc.certify(graph, solution, tau=0.1, executor=(spy := Spy()))
    ((series, betting),), ((*_, planning),) = calls["floor_of_sum"], calls["chernoff_floor"]
    scored = [reading.gains[-1] for reading in spy.readings[config_of(CertificateConfig).pilots :]]
    assert sorted(np.concatenate(series)) == sorted(scored)
    assert betting + planning == pytest.approx(0.05)
    assert [call[-1] for call in calls["floor_of_mean"]] == [0.05] * 3


def test_balanced_planning_worlds_get_neither_theorem_1_nor_chernoffs_bound(monkeypatch):
    monkeypatch.setattr(terms, "chernoff_floor", None)
    plan = mc.plan(bandit, 64, sampling="balanced", max_iterations=8)
    assert (plan.problem.origin, plan.theorem) == ("balanced", None)
    assert "not independent" in plan.pac_reason
    assert bandit_optimum() - bandit_value(plan.graph) < plan.certificate.regret
    with pytest.raises(mc.MCBRLError, match="balanced sample"):
        mc.PacBound.of(plan.graph, plan.solution)


@pytest.mark.parametrize("number", [0, 40])
def test_ctrl_c_gives_the_bound_so_far(solution, graph, configure, monkeypatch, number):
    configure(CertificateConfig, fewest_replicates=80)
    whole = mc.certify(graph, solution, num_fresh=300)
    monkeypatch.setattr(jobs, "ThreadPoolExecutor", lambda _: Inline())

    def press(at, reading):
        if at == number:
            signal.default_int_handler(signal.SIGINT, None)
        return reading

    cut = mc.certify(graph, solution, num_fresh=300, executor=Spy(press))
    assert (cut.was_interrupted, whole.was_interrupted, cut.is_certain) == (True, False, False)
    assert "Ctrl-C" in repr(cut)
    if number:
        assert 0.5 * whole.optimal_loss_lower < cut.optimal_loss_lower < whole.optimal_loss_lower
        assert replace(cut, was_interrupted=False).advice == "raise effort"
    else:
        assert whole.regret < cut.regret < 2
