"""The certificate by simulation, and users' own policies."""

import pickle
import random
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._bounds.simulation import Simulation, measure_by_runs, spans
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.agents.base import runner_of
from mcbrl_ppl._policies.gaps import GapLimits, score_runs
from mcbrl_ppl._policies.kinds import ExactPolicy, SimulatedPolicy, prepared
from mcbrl_ppl._policies.simulated_values import RunDesign
from mcbrl_ppl._policies.values import known_values
from mcbrl_solver.acting.noise import uniforms
from mcbrl_solver.base.workers import Workers
from tests import oracles
from tests.priors_for_tests import KNOWN_ARM, bandit, bandit_optimum, bandit_world

pytestmark = pytest.mark.filterwarnings("ignore:K = .* is too small", "ignore:The policy takes")


@pytest.fixture(scope="module")
def plan():
    return mc.plan(bandit, 64, sampling="balanced", max_iterations=6)


@pytest.fixture(scope="module")
def shop():
    """Stock 0 to 2 and demand 0 or 1, for four steps. No order may lift the stock above 2."""

    def world(demand):
        rows = np.zeros((3, 3, 3))
        for stock, order in np.ndindex(3, 3):
            held = min(stock + order, 2)
            rows[stock, order, held] += 1 - demand
            rows[stock, order, max(held - 1, 0)] += demand
        mask = np.add.outer(range(3), range(3)) <= 2
        reward = np.random.default_rng(0).normal(size=(3, 3))
        return mc.MDP(rows, reward, 0.9, horizon=4, available=mask, start=0)

    return mc.plan({"slow": world(0.2), "brisk": world(0.8)}, max_iterations=20)


def hopeful(now):
    return "new" if now.estimate["p"] > 0.45 else "known"


def hopeful_value(depth=150):
    """By dynamic programming over the counts of wins and losses."""
    values = np.zeros(depth + 1)
    for pulls in range(depth - 1, -1, -1):
        prob = (np.arange(pulls + 1) + 1) / (pulls + 2)
        going_on = prob + 0.9 * (prob * values[1:] + (1 - prob) * values[:-1])
        values = np.where(prob > 0.45, going_on, KNOWN_ARM / 0.1)
    return values[0]


@given(
    st.integers(0, 10**6),
    st.sampled_from(["mdp", "pomdp"]),
    st.sampled_from([(0.0, None), (0.7, None), (1.0, 4), (0.5, 6)]),
    st.booleans(),
)
def test_the_gaps_of_a_graph_give_its_exact_value(seed, kind, objective, can_end):
    rng, (discount, horizon) = np.random.default_rng(seed), objective
    worlds = oracles.random_worlds(rng, kind, 3, 2, discount=0.5)
    ending = {"terminal": [2], "start": [0.5, 0.3, 0.2]} if can_end else {}
    problem = mc.compile_worlds(
        [world.replace(discount=discount, horizon=horizon, **ending) for world in worlds]
    )
    graph, known = oracles.random_graph(problem, 3, rng), known_values(record_of(problem))
    world, runner = np.arange(4000) % 2, runner_of(mc.GraphAgent(graph))
    key = rng.integers(1 << 62, size=len(world))
    exact = known.at_start - mc.evaluate(graph, problem)
    runs = score_runs(runner, known, world, key)
    oracles.assert_within_errors(runs.gaps - exact[world] + 1e-5 * (-1) ** (key % 2), 0, 5)

    # With the least room that the proof allows, most runs are cut short.
    span = float(spans(known, Workers(1)).max())
    cut = score_runs(runner, known, world, key, GapLimits(span, span))
    assert cut.charged.max() <= span * (1 + 1e-12)
    assert (cut.gaps <= runs.gaps + 1e-12).all()
    assert (cut.charged >= runs.gaps - 1e-12).mean() > 0.5
    excess = cut.charged - exact[world]
    assert excess.mean() > -5 * excess.std() / np.sqrt(len(excess)) - 1e-5


def test_a_runs_numbers_are_uniform_and_unrelated():
    from scipy import stats

    key = np.arange(20_000)
    numbers = np.array([uniforms(key, step, use) for step in (0, 1) for use in range(3)])
    assert min(stats.kstest(row, "uniform").pvalue for row in numbers) > 1e-4
    assert np.abs(np.corrcoef(numbers) - np.eye(6)).max() < 5 / np.sqrt(len(key))


def test_a_rule_over_estimates_is_covered(plan):
    certificate, value = plan.certify(hopeful, effort=8), hopeful_value()
    assert certificate.num_runs >= certificate.num_fresh > 0
    assert bandit_optimum() - value < certificate.regret < 1
    assert certificate.value_lower < value < certificate.value_upper
    assert abs(certificate.fresh_value - value) < 4 * certificate.fresh_standard_error
    assert abs(certificate.sample_value - value) < 4 * certificate.sample_standard_error + 0.02
    assert "runs on" in repr(certificate)


def test_a_whole_prior_needs_only_runs(shop):
    graph = mc.policy_graph(shop.solution)

    class Walker(mc.GraphAgent):
        def act(self):
            return super().act()

    certificate = shop.certify(Walker(graph))
    value = shop.certificate.sample_value
    assert (certificate.is_certain, certificate.num_fresh) == (False, 0)
    assert certificate.value_lower < value < certificate.value_upper
    assert shop.solution.upper - value < certificate.regret
    assert "95% confidence, if the true world is one of the 2 listed" in repr(certificate)


def test_runs_give_the_same_certificate_on_an_executor(plan):
    with ThreadPoolExecutor(3) as executor:
        assert plan.certify(hopeful, executor=executor) == plan.certify(hopeful)


def test_a_policy_that_cannot_be_sent_is_explained(shop):
    def local(now):
        return 0 * len(now.estimate["world"])

    class Sending(ThreadPoolExecutor):
        def submit(self, work, *args):
            return super().submit(lambda: pickle.loads(pickle.dumps(work))(*args))

    with Sending(1) as executor, pytest.raises(mc.MCBRLError, match="top level"):
        shop.certify(local, executor=executor)


def test_a_world_that_is_wider_than_the_limit_counts_as_the_worst():
    """A stated range holds from the start, and a stopped run's charge needs one for any state."""
    rows = [[[0, 0.999, 0.001]] * 2, [[0, 1, 0]] * 2, [[0, 0, 1]] * 2]
    world = mc.MDP(rows, [[0, 1], [0, 0], [-100, 0]], 0.5, start=0, value_range=(-1, 1))
    worlds = record_of(mc.compile_worlds([world]))
    policy = SimulatedPolicy(runner_of(mc.GraphAgent(mc.policy_graph(mc.solve(world)))))
    for span, value in ((2.0, -1), (201.0, 1)):
        simulation = Simulation(policy, GapLimits(span, 2 * span), (-1, 1), 1.0, 1, True)
        assert measure_by_runs(simulation, worlds, 7, (0, 0), None).value == pytest.approx(value)


RULES = {
    "state": lambda now: 2 - now.state,
    "clock": lambda now: (2 - now.state) * (now.steps_left % 2),
    "last action": lambda now: 0 if now.last_action else min(1, 2 - now.state),
    "fails only where it never comes": lambda now: {0: 0}[now.state],
}


@pytest.mark.parametrize("name", RULES)
def test_a_function_without_estimates_is_evaluated_exactly(shop, name):
    rule = RULES[name]

    def value(world, stock=0, last=None, left=4):
        if not left:
            return 0
        order = rule(type("Now", (), {"state": stock, "steps_left": left, "last_action": last}))
        probs = np.asarray(world.transition)[stock, order]
        ahead = sum(p * value(world, s, order, left - 1) for s, p in enumerate(probs) if p)
        return np.random.default_rng(0).normal(size=(3, 3))[stock, order] + 0.9 * ahead

    def dense(index):
        world = shop.problem.world(index)
        return type("World", (), {"transition": oracles.dense(world.transition, 3)})

    expected = [value(dense(index)) for index in range(2)]
    assert mc.evaluate(rule, shop.problem) == pytest.approx(expected)
    assert shop.certify(rule).is_certain


def test_a_function_sees_the_observation_and_the_hidden_state():
    def once(now):
        return {"hear-left": "open-right", "hear-right": "open-left"}.get(
            now.observation if now.last_action == "listen" else None, "listen"
        )

    def by_belief(now):
        left, right = now.estimate["state"].values()
        return (
            "listen" if abs(left - right) < 0.5 else ("open-right" if left > right else "open-left")
        )

    tiger = mcbrl_models.tiger_world()
    assert isinstance(prepared(once, record_of(tiger)), ExactPolicy)
    exact = (-1 + 0.95 * (0.85 * 10 - 0.15 * 100)) / (1 - 0.95**2)
    assert mc.evaluate(once, tiger) == pytest.approx([exact])
    means = [mc.evaluate(by_belief, tiger, runs=30, seed=seed)[0] for seed in range(12)]
    oracles.assert_within_errors(np.array(means), exact)


def test_estimates_are_given_that_the_run_goes_on():
    def model():
        risk = numpyro.sample("risk", dist.DiscreteUniform(1, 2)) * 0.4

        def step(state, action):
            return mc.Step(done=numpyro.sample("fails", dist.Bernoulli(risk)) == 1)

        return mc.Dynamics(step, {}, ["wait"], discount=0.5)

    seen = []
    plan = mc.plan(model, sampling="exact")
    agent = plan.agent(lambda now: (seen.append(now.estimate["risk"]), "wait")[1])
    agent.observe(agent.act(), None)
    agent.act()
    assert seen == pytest.approx([1.5, (0.6 * 1 + 0.2 * 2) / 0.8])


@pytest.mark.parametrize("reads_estimates", [False, True])
@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda now: 2, r"At step 2,(?=.*state [12]).*not available.*Choose from: 0"),
        (lambda now: 2 if now.state == 0 else "lots", r"At step 2, in state [12], .*'lots'"),
        (lambda now: 1 // (now.steps_left - 2) * 0, r"At step 3, in state 0, .*ZeroDivisionError"),
        (lambda now: now.stok, r"At step 1, .*no 'stok'. It has .*state"),
        (lambda now: now.estimate["wrld"], r"Did you mean 'world'"),
    ],
)
def test_a_mistake_names_the_state_and_the_step(shop, rule, words, reads_estimates):
    policy = (lambda now: now.estimate["world"] and rule(now)) if reads_estimates else rule
    with pytest.raises(mc.MCBRLError, match=words):
        shop.certify(policy)


class Sharing(mc.Agent):
    """All its copies count their steps together."""

    steps = 0

    def reset(self, start=None, *, seed=0):
        pass

    def act(self):
        return "new" if Sharing.steps % 7 < 3 else "known"

    def observe(self, action, observation, reward=0.0):
        Sharing.steps += 1


def test_memory_across_worlds_is_refused(plan):
    calls = []

    def counting(now):
        calls.append(now.estimate["p"])
        return "new" if len(calls) % 7 < 3 else "known"

    rng = random.Random(0)
    for policy in (
        Sharing(),
        counting,
        lambda now: rng.choice(["new", "known"] * now.state.count("o")),
    ):
        with pytest.raises(mc.MCBRLError, match="carries memory"):
            plan.certify(policy)


def test_randomness_that_ignores_the_seed_is_refused():
    class Tossing(Sharing):
        def __init__(self):
            self.rng = np.random.default_rng(0)

        def act(self):
            return int(self.rng.integers(2))

    plan, calls = mc.plan(mc.MDP([[[1], [1]]], [[1, 0]], 0.9)), count()
    for policy in (
        Tossing(),
        lambda now: int(random.random() < 1e-6),
        lambda now: int(next(calls) > 300),
    ):
        with pytest.raises(mc.MCBRLError, match="random numbers of its own"):
            plan.certify(policy)


def test_a_function_that_reads_all_parts_at_once_gets_them_all():
    world = mc.MDP([[[1], [1]]], [[1, 0]], 0.9)
    for read in (
        lambda now: vars(now)["last_action"] is None,
        lambda now: "action=None" in repr(now),
    ):
        value = mc.evaluate(lambda now, read=read: 0 if read(now) else 1, world, runs=300)
        assert value == pytest.approx([1], abs=0.6)


def test_a_slow_policy_gets_fewer_runs(plan):
    def slow(now):
        began = time.thread_time()
        while time.thread_time() < began + 3e-4:
            pass
        return hopeful(now)

    with pytest.warns(mc.MCBRLWarning, match="fewer runs"):
        certificate = plan.certify(slow)
    assert certificate.num_runs < 40
    assert certificate.regret > bandit_optimum() - hopeful_value()


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (mc.KnownWorldAgent(), "told the true world"),
        (Sharing, "Give an instance"),
        (lambda state, step: 0, "one argument"),
        (3, "an Agent or a function"),
        ("pasive", "Did you mean 'passive'"),
    ],
)
def test_what_is_no_policy_is_refused(plan, policy, words):
    with pytest.raises(mc.MCBRLError, match=words):
        plan.certify(policy)


def test_nested_runs_begin_alike_and_follow_the_weights():
    weights = np.array([0.5, 0.0, 0.3, 0.2])
    short, long = (RunDesign.nested(weights, count, 3) for count in (10, 1000))
    assert all((own == other[:10]).all() for own, other in zip(short, long, strict=True))
    assert np.bincount(long.world) / 1000 == pytest.approx(weights, abs=0.005)


def test_baselines_are_shown_with_the_policys_lead(tmp_path):
    worlds = {"poor": bandit_world(0.2), "good": bandit_world(0.9)}

    def until_a_loss(now):
        return "new" if now.estimate["world"]["good"] >= 0.5 else "known"

    rivals = {"stay <safe>": lambda now: "known", "until a loss": until_a_loss}
    plan = mc.plan(worlds, baselines=rivals)
    safe, value = plan.baselines["stay <safe>"], plan.certificate.sample_value
    assert (safe.value, safe.difference, safe.standard_error) == pytest.approx((6, value - 6, 0))
    # The mean arm pays 0.55, so passive management never tries it.
    assert plan.baselines["passive adaptive management"].value == pytest.approx(6, abs=0.5)
    assert 6 < plan.baselines["until a loss"].value < value + 0.2
    assert len(plan.yardsticks) == 5
    plan.save(tmp_path / "plan.mcbrl")
    assert repr(mc.load_plan(tmp_path / "plan.mcbrl")) == repr(plan)
    assert "stay <safe>" in repr(plan)
    with pytest.raises(mc.MCBRLError, match="In the baseline 'mine': At step 1"):
        mc.plan(worlds, baselines={"mine": lambda now: "old"})
