"""A discount of 1 with no horizon, against linear solves over every policy."""

from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._bounds import assumptions
from mcbrl_ppl._compile.momdp import record_of
from tests import oracles

QUICK = {"max_iterations": 3, "effort": 0.02, "num_fresh": 100}


def random_table(rng, size, ending):
    """[state, action, next state], with few moves. The last state is terminal."""
    table = rng.random((size, 2, size)) * (rng.random((size, 2, size)) < 0.25)
    table[..., -1] *= ending
    state, action = np.indices((size, 2))
    table[state, action, rng.integers(size, size=(size, 2))] += 0.3
    return table / table.sum(axis=2, keepdims=True)


def every_policy(table, reward):
    """[policy, (steps, total reward)] from state 0, or None if some policy may never end."""
    size, found = len(table) - 1, []
    for policy in product(range(2), repeat=size):
        rows = table[np.arange(size), policy]
        leads_to = np.linalg.matrix_power(np.eye(size) + (rows[:, :size] > 0), size) > 0
        met = leads_to[0]
        if not (leads_to @ (rows[:, -1] > 0))[met].all():
            return None
        paid = np.column_stack([np.ones(size), reward[np.arange(size), policy]])
        found.append(np.linalg.solve((np.eye(size) - rows[:, :size])[met][:, met], paid[met])[0])
    return np.array(found)


def test_an_mdp_is_solved_exactly_when_every_policy_ends():
    rng, verdicts = np.random.default_rng(0), []
    for number in range(120):
        size = 2 + number % 4
        table, reward = random_table(rng, size, 10.0 ** -(number % 3)), rng.normal(size=(size, 2))
        reward[-1] = 0
        world, exact = mc.MDP(table, reward, 1, terminal=[size - 1]), every_policy(table, reward)
        verdicts.append(exact is None)
        if exact is None:
            with pytest.raises(mc.MCBRLError, match="every policy must end the run"):
                mc.solve(world)
            continue
        steps, best = exact.max(axis=0)
        assert record_of(world).tables.objective.longest_run >= steps
        solution = mc.solve(world, max_iterations=5, threads=1)
        assert best - 1e-2 <= solution.lower <= best <= solution.upper <= best + 1e-2
    assert min(sum(verdicts), verdicts.count(False)) > 20


@pytest.mark.parametrize(("kind", "size"), [("mdp", 4), ("pomdp", 3), ("mixed", 5), ("pomdp", 11)])
def test_bounds_and_graphs_agree_with_the_flat_model(kind, size):
    rng = np.random.default_rng(size)
    worlds = []
    for world in oracles.random_worlds(rng, kind, size, 3, ends=True):
        ending = 0.6 * np.eye(size)[-1]
        worlds.append(world.replace(transition=0.4 * world.transition + ending, discount=1))
    problem, flat = mc.compile_worlds(worlds), oracles.flatten(worlds)
    # To survive each step with probability 0.4 is to be discounted by that.
    low, high = oracles.bracket_optimum(flat._replace(moves=flat.moves / 0.4, discount=0.4), 3)
    solution = mc.solve(problem, max_iterations=6, threads=1)
    assert solution.lower <= high
    assert low <= solution.upper < solution.lower + 0.05
    planned = mc.policy_graph(solution, max_nodes=3)
    for graph in (planned, oracles.random_graph(problem, 3, rng)):
        exact = oracles.graph_value(graph, flat).sum()
        assert mc.evaluate(graph, problem).mean() == pytest.approx(exact, abs=1e-8)
        assert exact <= solution.upper


def test_a_rare_ending_is_worth_the_same_as_a_discount():
    def ending(tiger):
        transition, reward = np.zeros((3, 3, 3)), np.zeros((3, 3))
        transition[:2, :, :2], transition[..., 2] = 0.95 * tiger.transition, 0.05
        reward[:2] = tiger.reward
        observation = np.concatenate([tiger.observation, tiger.observation[:1]])
        return mc.POMDP(transition, observation, reward, 1, start=[0.5, 0.5, 0], terminal=[2])

    solution = mc.solve(ending(mcbrl_models.tiger_world()), max_iterations=100)
    assert solution.lower <= 19.3714 <= solution.upper + 1e-4 < solution.lower + 2e-3


def walk(right, size):
    """Each step costs 1, until it leaves a corridor that it entered in the middle."""
    table = right * np.eye(size, k=1) + (1 - right) * np.eye(size, k=-1)
    return mc.MDP(table[:, None], [[-1]], 1, start=size // 2, terminal=[0, size - 1])


def test_the_mean_world_has_its_own_longest_run():
    problem = mc.compile_worlds({"left": walk(0, 41), "right": walk(1, 41)})
    space = record_of(problem).space
    assert 39 <= space.tables.objective.longest_run < 40
    assert 400 <= 1 / space.mean_world().layout.leak < 401
    assert mc.solve(problem.mean_world()).upper == pytest.approx(-400, abs=2e-3)


def test_a_mean_world_whose_runs_are_too_long_is_no_obstacle():
    def ladder(slips_at):
        """In each world a run slips only from levels that it never stands on."""
        table = np.eye(81, k=2)
        table[79, 80], table[slips_at::2] = 1, np.eye(81)[1 - slips_at]
        return mc.MDP(table[:, None], [[-1]], 1, start=1 - slips_at, terminal=[80])

    plan = mc.plan({"even": ladder(1), "odd": ladder(0)}, max_iterations=2)
    assert record_of(plan.problem).space.mean_world().layout.discount < 1
    assert plan.certificate.sample_value == pytest.approx(-40)


def test_a_cycle_that_no_run_of_its_own_world_reaches_is_harmless():
    def maze(door):
        table = np.zeros((4, 1, 4))
        table[[0, door, 3 - door], 0, [door, 3, 3 - door]] = 1
        return mc.MDP(table, [[1], [2], [4], [0]], 1, terminal=[3])

    plan = mc.plan({"first": maze(1), "second": maze(2)}, max_iterations=3)
    assert plan.solution.lower == pytest.approx(4) == plan.solution.upper
    assert plan.problem.world("first").transition[2, 0, 2] == 1


def test_errors_name_the_world_and_a_state_and_action_on_the_cycle():
    def visit(leaves):
        table = [[[0, 1, 0], [0, 1, 0]], [[0, 0, 1], [0, 1 - leaves, leaves]], [[0, 0, 1]] * 2]
        labels = {"states": ["door", "hall", "out"], "actions": ["go", "wait"]}
        return mc.MDP(table, [[1]], 1, terminal=["out"], **labels)

    place = "in world 'stuck', a policy that takes the action '?wait'? in the state 'hall' can "
    for leaves, told in [(0, "come back"), (1e-12, "expect to go on"), (1e-30, "expect to go on")]:
        with pytest.raises(mc.MCBRLError, match=place + told):
            mc.compile_worlds({"fine": visit(0.5), "stuck": visit(leaves)})
    assert visit(0).outcomes("hall", "wait")[0].chance == 1
    assert mc.solve(visit(1e-4)).lower == pytest.approx(10_001, abs=1e-2)


def casino(wins, **more):
    def step(state, stake):
        cash = state.cash + stake * (2 * numpyro.sample("won", dist.Bernoulli(wins)) - 1)
        return mc.Step({"cash": cash}, 1.0 * (cash == 8), done=(cash == 0) | (cash == 8))

    def can_pay(state, stake):
        return stake <= min(state.cash, 8 - state.cash)

    return mc.Dynamics(
        step, {"cash": range(9)}, range(1, 5), discount=1, start={"cash": 3}, available=can_pay,
        **more,
    )  # fmt: skip


def test_a_gambler_is_planned_for_simulated_and_saved(tmp_path):
    # Bold play is best against the odds, and timid play with them.
    bold, timid = 0.4**2 * (1 + 0.6), (1 - (2 / 3) ** 3) / (1 - (2 / 3) ** 8)
    assert mc.solve(casino(0.4)).lower == pytest.approx(bold, abs=1e-3)
    plan = mc.plan({"good": casino(0.6)}, max_modes=1, max_iterations=5)
    assert plan.certificate.sample_value == pytest.approx(timid)
    assert plan.certificate.regret < 1e-3
    mc.save_plan(plan, tmp_path / "plan.mcbrl")
    loaded = mc.load_plan(tmp_path / "plan.mcbrl")
    assert mc.evaluate(loaded.graph, loaded.problem) == pytest.approx(timid)
    agents = mc.BeliefAgent(loaded.solution), mcbrl_models.PosteriorSampling(casino(0.6))
    for agent in agents:
        runs = mc.simulate(agent, casino(0.6), steps=200, runs=60)
        oracles.assert_within_errors(runs.returns[0], timid)


def retrying(ends, pays=1.0, **more):
    table = jnp.array([[[1 - ends, ends]], [[0, 1]]])
    return mc.MDP(table, jnp.array([[pays]]), 1, terminal=[1], **more)


def uniform(low=0.25, high=0.75):
    return numpyro.sample("p", dist.Uniform(low, high))


def stairs(p):
    """From 0, a run climbs one step or two until it is at 3."""
    index = np.array([[[1, 2]], [[2, 3]], [[3, 3]], [[3, 3]]])
    return mc.MDP(
        mc.Sparse(index, jnp.tile(jnp.array([p, 1 - p]), (4, 1, 1))), [[1]], 1, terminal=[3]
    )


def stairs_by_steps(p):
    def step(state, _):
        height = jnp.minimum(state.height + 2 - numpyro.sample("slow", dist.Bernoulli(p)), 3)
        return mc.Step({"height": height}, 1.0, done=height == 3)

    return mc.Dynamics(step, {"height": range(4)}, ["climb"], discount=1)


def rare_start(p):
    table = [[[0, 0, 1]], [[0, 0.99, 0.01]], [[0, 0, 1]]]
    start = jnp.where(p > 0.74999, jnp.array([0, 1, 0]), jnp.array([1, 0, 0]))
    return mc.MDP(table, [[1]], 1, start=start, terminal=[2])


@pytest.mark.filterwarnings("ignore::mcbrl_ppl.MCBRLWarning")
@pytest.mark.parametrize(
    ("model", "most"),
    [
        (lambda: retrying(0.125, uniform(), reward_range=(0, 1)), 8),
        (lambda: stairs(uniform(0, 1e-60)), 3),  # none of the K worlds ever takes the slow way
        (lambda: stairs_by_steps(uniform(0, 1e-60)), 3),
        (lambda: rare_start(uniform()), 100),
        (lambda: retrying(uniform()), None),
        (lambda: retrying(jnp.where(uniform() > 0.74999, 1e-3, 1.0)), None),
        (lambda: retrying(1e-3 if uniform() > 0.74999 else 1.0, reward_range=(0, 1)), None),
        (lambda: casino(uniform()), None),
    ],
)
def test_the_range_of_values_holds_for_the_whole_prior_or_is_not_given(model, most):
    for count in (8, 1):
        problem = record_of(mc.compile_prior(model, count))
        if fault := assumptions.reward_fault(problem):
            assert most is None or count == 1
            assert "state value_range=" in fault.text
        else:
            low, high = assumptions.value_limits(problem)
            assert low == 0
            assert most <= high < 1.01 * most


def test_a_sampled_prior_gets_its_bounds_from_a_stated_range(tmp_path):
    plan = mc.plan(lambda: retrying(uniform()), 20, **QUICK)
    assert plan.certificate.regret is None
    assert plan.theorem is None
    assert "value_range" in plan.certificate.reason
    assert "value_range" in plan.pac_reason

    plan = mc.plan(lambda: retrying(uniform(), value_range=(1, 4)), 20, **QUICK)
    assert plan.certificate.value_lower < 2 * np.log(3) < plan.certificate.value_upper  # E 1/p
    assert plan.theorem.policy_size == 1
    assert plan.theorem.sampling_term == pytest.approx(3 * np.sqrt(2 * np.log(4 / 0.05) / 20))
    mc.save_plan(plan, tmp_path / "plan.mcbrl")
    assert mc.load_plan(tmp_path / "plan.mcbrl").theorem == plan.theorem


def test_a_fresh_world_that_never_ends_refutes_the_stated_range():
    def model():
        return retrying(jnp.where(uniform(0, 1) < 0.05, 0.0, 0.5), value_range=(0, 2))

    plan = mc.plan(model, 2, **QUICK)
    assert plan.certificate.regret is None
    assert plan.theorem is None
    assert "every policy must end the run" in plan.certificate.reason


def test_posterior_sampling_draws_a_world_for_each_episode():
    worlds = [mc.MDP([[[0, 1]] * 2] * 2, [pays], 1, terminal=[1]) for pays in ([1, 0], [0, 1])]
    agent, actions = mcbrl_models.PosteriorSampling(mc.compile_worlds(worlds)), []
    agent.reset(0)
    for _ in range(20):
        actions.append(agent.act())
        agent.observe(actions[-1], 1)
        agent.next_episode(0)
    assert set(actions) == {0, 1}


def test_a_count_of_one_is_singular():
    world = mc.MDP([[[1]]], [[2]], 1, horizon=1)
    assert repr(world) == "<MDP: 1 state, 1 action, discount 1, 1 step>"
    assert repr(mc.compile_worlds([world])).endswith("1 action, 1 observation, 1 step>")


def test_an_export_is_refused_but_a_graph_file_is_read_back(tmp_path):
    with pytest.raises(mc.MCBRLError, match="an export needs a discount below 1"):
        mc.export_problem(casino(0.4), tmp_path / "casino.pomdp")
    assert not list(tmp_path.iterdir())
    world = casino(0.4)
    mc.export_graph(mc.policy_graph(mc.solve(world)), tmp_path / "bold.pg", problem=world)
    assert mc.evaluate(mc.load_graph(tmp_path / "bold.pg", world), world) == pytest.approx(0.256)
