"""One step function with hidden state, luck and an ending, through every other feature."""

import json
import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS

import mcbrl_models
import mcbrl_ppl as mc
from tests.cli.test_commands import invoke

SHOP = """
import numpyro, numpyro.distributions as dist, mcbrl_ppl as mc

def shop(price=3):
    appeal = numpyro.sample("appeal", dist.Beta(1, 1))

    def step(state, order):
        sold = min(state.stock + order, numpyro.sample("buyer", dist.Bernoulli(appeal)))
        return mc.Step({"stock": state.stock + order - sold}, price * sold - order)

    return mc.Dynamics(step, {"stock": range(3)}, {"order": [0, 1]}, discount=0.8,
                       available=lambda state, order: state.stock + order <= 2)
"""


def pump():
    wear = numpyro.sample("wear", dist.Beta(1, 1))

    def step(state, action):
        if action == "mend":
            return mc.Step({"is_worn": False, "age": 0}, -1, "quiet")
        is_worn = state.is_worn or numpyro.sample("wears", dist.Bernoulli(wear)) == 1
        if state.is_worn and numpyro.sample("bursts", dist.Bernoulli(0.25)):
            return mc.Step(reward=-4, observation="bang", done=True)
        rattles = numpyro.sample("rattles", dist.Bernoulli(0.9 if is_worn else 0.1))
        changes = {"is_worn": is_worn, "age": min(state.age + 1, 2)}
        return mc.Step(changes, 2, "rattle" if rattles else "quiet")

    variables = {"is_worn": [False, True], "age": range(3)}
    return mc.Dynamics(step, variables, ["run", "mend"], discount=0.8, hidden=["is_worn"])


@pytest.fixture(scope="module")
def plan():
    return mc.plan(pump, 30, max_iterations=6, num_fresh=1000)


@pytest.fixture(scope="module")
def shop():
    exec(SHOP, names := {})
    return names["shop"]


def test_a_world_can_be_looked_at():
    world = numpyro.handlers.substitute(pump, {"wear": 0.5})()
    assert "is_worn (hidden)  False, True" in repr(world)
    table = str(world.outcomes({"is_worn": True, "age": 0}, "run")).splitlines()
    assert len(table) == 4
    assert "is_worn=True, age=1" in table[1]
    assert "rattle" in table[1]


def test_what_is_seen_does_not_multiply_the_states(plan):
    assert len(plan.problem.states) == 5
    assert "((age=1), 'rattle')" in map(repr, plan.problem.observations)


def test_both_bounds_use_the_range_of_the_outcomes(plan):
    assert plan.theorem.max_reward == 4
    fresh = mc.evaluate(plan.graph, plan.problem.fresh(4000, seed=1)).mean()
    assert plan.certificate.value_lower < fresh < plan.certificate.value_upper


def test_runs_pay_the_reward_that_happened(plan):
    for agent in (mc.GraphAgent(plan.graph), mc.BeliefAgent(plan.solution)):
        runs = mc.simulate(agent, plan.problem.world(0), steps=50, runs=300)
        assert set(np.unique(runs.rewards)) <= {-4, -1, 0, 2}
    runs = mc.simulate(mc.GraphAgent(plan.graph), plan.problem.world(0), steps=50, runs=1000)
    error = runs.returns.std() / np.sqrt(runs.returns.size)
    assert abs(runs.returns.mean() - mc.evaluate(plan.graph, plan.problem)[0]) < 4 * error


def test_agents_take_a_dict_or_a_bare_value(plan):
    for kind, policy in ((mc.GraphAgent, plan.graph), (mc.BeliefAgent, plan.solution)):
        actions = set()
        for age in ({"age": 1}, (1,), 1):
            agent = kind(policy)
            agent.reset()
            agent.observe(agent.act(), (age, "rattle"))
            actions.add(agent.act())
        assert len(actions) == 1
        with pytest.raises(mc.MCBRLError, match="age=7"):
            agent.observe(agent.act(), ({"age": 7}, "rattle"))


def test_the_mean_world_needs_no_code(plan):
    world = pickle.loads(pickle.dumps(plan.problem.mean_world()))
    outcomes = world.outcomes({"is_worn": False, "age": 0}, "run")
    worn = sum(outcome.chance for outcome in outcomes if outcome.state.is_worn)
    assert worn == pytest.approx(plan.problem.draws["wear"].mean())


def test_gymnasium(plan):
    from gymnasium.utils.env_checker import check_env

    check_env(mc.to_gym(plan.problem), skip_render_check=True)
    env = mc.to_gym(plan.problem, max_steps=20)
    assert len(mc.run_in_gym(mc.GraphAgent(plan.graph), env, episodes=3)) == 3


@pytest.mark.parametrize("suffix", [".json", ".pg"])
def test_graph_files(plan, tmp_path, suffix):
    mc.export_graph(plan.graph, tmp_path / f"graph{suffix}", plan.problem)
    graph = mc.load_graph(tmp_path / f"graph{suffix}", plan.problem)
    assert mc.evaluate(graph, plan.problem) == pytest.approx(mc.evaluate(plan.graph, plan.problem))
    assert "age=1" in repr(graph.edges(data="observation"))


@pytest.mark.parametrize("suffix", [".pomdp", ".pomdpx"])
def test_exports_keep_the_optimum(tmp_path, suffix):
    problem = mc.compile_prior(pump, 2)
    mc.export_problem(problem, path := tmp_path / f"pump{suffix}")
    ours, theirs = (mc.solve(p, precision=1e-3) for p in (problem, mc.load_world(path)))
    assert theirs.lower == pytest.approx(ours.lower, abs=2e-3)
    assert suffix == ".pomdp" or all(name in path.read_text() for name in ("is_worn", "age"))


def test_pictures_name_the_variables(plan, tmp_path):
    assert "age=1" in mc.draw(mc.policy_graph(plan.solution, max_nodes=3)).dot


@pytest.mark.slow
def test_posteriors(shop):
    """Three sales in four offers make a Beta(4, 2)."""
    model = mc.condition_on(shop, [[(1, 0), (1, {"stock": 0}), (1, 1), (0, 0)]])
    ours = mc.compile_prior(model, 1000).draws["appeal"]
    mcmc = MCMC(NUTS(model), num_warmup=150, num_samples=600, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0))
    for draws, effective in ((ours, 500), (mcmc.get_samples()["appeal"], 150)):
        assert abs(draws.mean() - 2 / 3) < 4 * 0.178 / np.sqrt(effective)
    with pytest.raises(mc.MCBRLError, match="cannot follow"):
        mc.compile_prior(mc.condition_on(shop, [[(1, 2)]]), 10)


@pytest.mark.slow
def test_learners_in_worker_processes(shop):
    problem = mc.compile_prior(shop, 4)
    agents = {
        "known": mc.KnownWorldAgent(),
        "belief": mc.BeliefAgent(mc.solve(problem, max_iterations=3)),
        "greedy": mcbrl_models.Exploit(problem),
    }
    result = mc.compare(agents, problem, steps=20, runs=10)
    gain = result.difference("known", "greedy")
    assert gain.mean > -4 * gain.standard_error


def test_the_adaptive_agent(shop):
    world = numpyro.handlers.substitute(shop, {"appeal": 1.0})()
    runs = mc.simulate(mc.AdaptiveAgent(shop, num_samples=20), world, steps=12, runs=1)
    assert runs.totals.item() == pytest.approx(24, abs=3)


def test_the_command(tmp_path):
    (tmp_path / "prior.py").write_text(SHOP)
    flags = "--samples 20 --time-limit 1 --num-fresh 200 --max-nodes 3 --arg price=30 --json"
    printed = invoke("run", f"{tmp_path}/prior.py:shop", *flags.split(), "--out", tmp_path / "o")
    assert json.loads(printed)["lower"] > 30
    assert "stock=1" in (tmp_path / "o" / "report.html").read_text()
