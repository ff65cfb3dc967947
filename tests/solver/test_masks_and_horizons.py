"""Available actions and horizons, through every stage, against a search of all histories."""

import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._support.config import configured
from mcbrl_solver.compress.config import GraphConfig
from tests import oracles
from tests.priors_for_tests import bandit, bandit_world

ENDLESS_DEPTH, ENDLESS_SLACK = 4, 3 * 0.1**4 / 0.9  # at discount 0.1, with rewards within ±3


@st.composite
def restricted_worlds(draw):
    """Worlds as the oracle reads them, and the same with rubbish in the rows that are ignored."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    kind = draw(st.sampled_from(["mdp", "pomdp", "mixed"]))
    size = draw(st.integers(1, 4) if kind == "mdp" else st.sampled_from([2, 3, 5, 19]))
    horizon = draw(st.sampled_from([None, 1, 2, 3, 4]))
    worlds = oracles.random_worlds(
        rng, kind, size, draw(st.integers(1, 3)), actions=3, ends=draw(st.booleans()),
        sparsity=draw(st.sampled_from([0.0, 0.5, 0.9])),
    )  # fmt: skip
    part = np.arange(size) % {"mdp": size, "mixed": 2, "pomdp": 1}[kind]
    mask = rng.random((size, 3)) < draw(st.sampled_from([0.2, 0.6, 1]))
    mask[np.arange(size), rng.integers(3, size=size)] = True
    discount = draw(st.sampled_from([0.0, 0.7, 1.0])) if horizon else 0.1
    clean = [w.replace(available=mask[part], horizon=horizon, discount=discount) for w in worlds]
    return clean, [
        world.replace(
            transition=np.where(world.available[..., None], world.transition, np.nan),
            reward=np.where(world.available[..., None], world.reward, -np.inf),
        )
        for world in clean
    ]


def value_by_histories(worlds, graph=None):
    """The graph's or, without one, the best of any policy."""
    flat, first = oracles.flatten(worlds), worlds[0]
    live = np.tile([state not in first.terminal for state in first.states], len(worlds))
    available = np.tile(first.available, (len(worlds), 1))

    def value(belief, node, left):
        if not left or not belief[live].any():
            return 0.0
        actions = np.flatnonzero(available[np.flatnonzero(belief * live)[0]])
        if graph is not None:
            assert flat.actions.index(graph.nodes[node]["action"]) in actions
            actions = [flat.actions.index(graph.nodes[node]["action"])]
        heads = {} if graph is None else {z: to for _, to, z in graph.out_edges(node, keys=True)}
        return max(
            belief @ flat.reward[:, action]
            + flat.discount
            * sum(
                value(child, heads.get(full_obs), left - 1)
                for full_obs, child in zip(
                    flat.full_observations, belief @ flat.moves[action], strict=True
                )
            )
            for action in actions
        )

    roles = {"start": None} if graph is None else graph.graph
    return sum(
        value(belief, roles.get("start_nodes", {}).get(part, roles["start"]), steps)
        for part, belief in flat.starts.items()
        for steps in [first.horizon or ENDLESS_DEPTH]
    )


@settings(max_examples=70)
@given(restricted_worlds(), st.sampled_from([0, 40]))
def test_bounds_and_graphs_agree_with_brute_force(worlds, iterations):
    clean, dirty = worlds
    best, slack = value_by_histories(clean), 1e-7 if clean[0].horizon else ENDLESS_SLACK
    solution = mc.solve(mc.compile_worlds(dirty), max_iterations=iterations, precision=1e-5)
    assert solution.lower - slack <= best <= solution.upper + slack
    assert solution.stop_reason == "precision" or not iterations
    graph = mc.policy_graph(solution)
    value = value_by_histories(clean, graph)
    assert solution.lower - 1e-5 - slack <= value <= best + slack
    assert mc.evaluate(graph, solution.problem).mean() == pytest.approx(value, abs=slack)
    ceilings = mc.world_losses(graph, solution.problem).best
    for index, world in enumerate(clean):
        known = value_by_histories([world])
        assert (
            known - slack
            <= ceilings[index]
            <= (known + 1e-5 + slack if isinstance(world, mc.MDP) else np.inf)
        )
    again = mc.solve(solution.problem.world(0), max_iterations=0)
    assert again.lower - slack <= value_by_histories(clean[:1]) <= again.upper + slack


@settings(max_examples=20)
@given(restricted_worlds())
def test_any_graph_is_evaluated_over_the_horizon(worlds):
    clean, dirty = worlds
    problem, horizon = mc.compile_worlds(dirty), clean[0].horizon
    graph = oracles.random_graph(problem, 4, np.random.default_rng(0))
    exact = [value_by_histories([world], graph) for world in clean]
    np.testing.assert_allclose(mc.evaluate(graph, problem), exact, atol=1e-9 if horizon else 1e-3)
    short = [world.replace(discount=1, horizon=min(horizon or 3, 3)) for world in clean]
    totals = [value_by_histories([world], graph) for world in short]
    np.testing.assert_allclose(mc.total_reward(graph, problem, 3), totals, atol=1e-9)
    if horizon:
        lasting = [w.replace(discount=1, reward=np.ones((1, 1))) for w in clean]
        ends = mc.settling(graph, problem)
        assert ends.chance_of_ending + ends.chance_of_horizon == pytest.approx(1)
        assert ends.expected_steps == pytest.approx(value_by_histories(lasting, graph), abs=1e-6)


@settings(max_examples=15)
@given(restricted_worlds())
def test_nothing_of_ours_takes_an_unavailable_action_in_other_worlds(worlds):
    _, dirty = worlds
    solution, first = mc.solve(mc.compile_worlds(dirty), max_iterations=2), dirty[0]
    size = len(first.states)
    anything = {"transition": np.full((size, 3, size), 1 / size), "start": np.full(size, 1 / size)}
    if isinstance(first, mc.POMDP):
        anything["observation"] = np.full((size, 3, 2), 0.5)
    other = first.replace(**anything)
    vectors = solution.alpha_vectors
    bare = mc.AlphaVectors(
        solution.problem, vectors.vectors, vectors.actions, vectors.visible,
        steps_left=vectors.steps_left,
    )  # fmt: skip
    graphs = [
        mc.policy_graph(solution),
        mc.policy_graph(bare),
        mc.policy_graph(solution, max_nodes=3),
    ]
    assert len(graphs[-1]) <= 3
    agents = [mc.BeliefAgent(solution), mc.BeliefAgent(bare, lookahead=True), mc.KnownWorldAgent()]
    for agent in (*agents, *map(mc.GraphAgent, graphs)):
        runs = mc.simulate(agent, other, steps=6, runs=300)
        taken = runs.actions >= 0
        assert first.available[runs.states[..., :-1][taken], runs.actions[taken]].all()
        assert not taken[..., first.horizon or 6 :].any()
        if isinstance(agent, mc.GraphAgent):
            oracles.assert_within_errors(runs.totals[0], mc.total_reward(agent.graph, other, 6), 5)


def trial_world(cures, horizon):
    rows = np.stack([1 - np.asarray(cures), cures], axis=-1)
    return mc.MDP(np.stack([rows, rows]), [[[0, 1]]], 1, horizon=horizon)


def test_the_two_armed_trial_reaches_its_published_value():
    points, weights = np.polynomial.legendre.leggauss(6)  # exact for ten patients
    rates = [((a + 1) / 2, (b + 1) / 2) for a in points for b in points]
    worlds = [trial_world(pair, 10) for pair in rates]
    problem = mc.compile_worlds(worlds, weights=np.outer(weights, weights).ravel())
    solution = mc.solve(problem, max_iterations=60, precision=1e-5)
    assert solution.lower - 1e-6 <= 6.021786 <= solution.upper + 1e-6
    value = mc.evaluate(mc.policy_graph(solution), problem) @ problem.weights
    assert value == pytest.approx(6.021786, abs=1e-4)
    runs = mc.simulate(mc.BeliefAgent(solution), problem, steps=10, runs=300)
    oracles.assert_within_errors(problem.weights @ runs.totals, 6.021786)


def test_both_regret_bounds_use_the_horizons_range_and_ignore_unavailable_rewards():
    def model():
        mask = [[True, True], [False, True]]
        reward = np.where(np.array(mask)[..., None], [0, 1], -1e9)
        return bandit(reward=reward, available=mask, horizon=4).replace(discount=1)

    plan = mc.plan(model, 100, max_iterations=3, num_fresh=200)
    size = len(plan.graph)
    count = (2 * size + 2) * np.log(size) + size * np.log(2) + np.log(4 / 0.05)
    assert plan.theorem.sampling_term == pytest.approx(2 * 4 * np.sqrt(2 * count / 100))
    assert plan.theorem.value_span == 4
    assert 0 < plan.certificate.regret < 1


def doors(**changes):
    """Each room has one door of its own, and only the first two rooms can be reached."""
    moves = np.eye(3)[[1, 0, 2]][:, None] * np.ones((1, 3, 1))
    labels = {"states": ["hall", "den", "attic"], "actions": ["east", "west", "down"]}
    arguments = {"available": np.eye(3, dtype=bool), "discount": 0.5, **labels, **changes}
    return mc.MDP(**{"transition": moves, "reward": np.ones((3, 3)), **arguments})


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"available": None, "reward": np.where(np.eye(3), 1, -np.inf)}, "-inf.*give available="),
        ({"available": None, "transition": np.zeros((3, 3, 3))}, "sums to 0.*give available="),
        ({"discount": 1}, "give horizon="),
        ({"discount": 1.5, "horizon": 3}, "from 0 to 1"),
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"horizon": 10**9}, "the limit is 100,000 steps"),
        ({"available": np.ones((3, 2))}, r"\[state, action\] = \(3, 3\)"),
        ({"available": [["east"]]}, "mask of True and False"),
        ({"available": np.diag([1, 0, 1])}, "No action is available in state 'den'"),
    ],
)
def test_a_bad_world_points_to_the_new_arguments(changes, told):
    with pytest.raises(mc.MCBRLError, match=told):
        mc.solve(doors(**changes))


def test_a_mask_may_not_reveal_a_hidden_state_or_a_draw():
    with pytest.raises(mc.MCBRLError, match="'tiger-left' and 'tiger-right' have different"):
        mcbrl_models.tiger_world().replace(available=[[1, 0, 1], [1, 1, 0]])

    def model():
        return doors(
            available=np.eye(3) + np.eye(3)[::-1] * numpyro.sample("x", dist.Bernoulli(0.5)) > 0
        )

    with pytest.raises(mc.MCBRLError, match="available depends on a draw"):
        mc.compile_prior(model, 20)


def test_too_few_nodes_are_refused_with_the_least_size():
    with pytest.raises(mc.MCBRLError, match="needs at least 3 nodes"):
        mc.plan(doors(), max_nodes=2)
    plan = mc.plan(doors(), max_nodes=3)
    assert mc.evaluate(plan.graph, doors(start="attic")) == pytest.approx([2])
    assert [row.size for row in mc.size_tradeoff(plan.solution).rows] == [3]


def test_a_users_unavailable_action_is_named():
    graph = nx.MultiDiGraph([("only", "only", "den")], start="only")
    graph.nodes["only"]["action"] = "east"
    env, agent = mc.to_gym(doors()), mc.BeliefAgent(mc.solve(doors()))
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [1, 0, 0]
    assert env.step(0)[4]["action_mask"].tolist() == [0, 1, 0]
    agent.observe("east", "den")
    assert agent.action_values == pytest.approx({"west": 2}, abs=1e-3)
    log = [[("east", "den"), ("east", "hall")]]
    for fault in (
        lambda: mc.evaluate(graph, doors()),
        lambda: mc.simulate(mc.GraphAgent(graph), doors(), steps=2),
        lambda: env.step(0),
        lambda: agent.observe("east", "hall"),
        lambda: mc.AlphaVectors(doors(), [[[0]]], ["east"], ["den"]),
        lambda: mc.compile_prior(mc.condition_on(doors, log), 1),
    ):
        with pytest.raises(mc.MCBRLError, match=r"'east', which is not available in state 'den'"):
            fault()


def test_a_horizon_ends_episodes():
    world = bandit_world(0.9, horizon=2)
    env, agent = mc.to_gym(world), mc.BeliefAgent(mc.solve(world))
    env.reset(seed=0)
    assert [env.step(1)[2:4] for _ in range(2)] == [(False, False), (False, True)]
    oracles.assert_within_errors(mc.run_in_gym(agent, env, episodes=200), 1.8)
    with pytest.raises(mc.MCBRLError, match="all 2 steps of the horizon"):
        agent.act()


def test_the_adaptive_agent_plans_for_the_steps_that_are_left():
    agent = mc.AdaptiveAgent(bandit, 30, min_effective=30, model_kwargs={"horizon": 3})
    agent.reset()
    horizons = []
    for _ in range(3):
        horizons.append(agent.problem.horizon)
        agent.observe("new", "won")
    agent.next_episode()
    assert [*horizons, agent.problem.horizon] == [3, 2, 1, 3]
    assert agent.act() == "new"


@pytest.mark.parametrize("kind", ["mdp", "mixed"])
def test_a_graph_is_measured_alike_in_stages_and_step_by_step(kind):
    rng = np.random.default_rng(1)
    worlds = oracles.random_worlds(rng, kind, 4, 3, ends=True)
    problem = mc.compile_worlds([world.replace(horizon=40, discount=0.99) for world in worlds])
    graph, found = oracles.random_graph(problem, 3, rng), []
    for rows in (10**6, 0):
        with configured(GraphConfig(unfolded_rows=rows)):
            marked, values = mc.annotate(graph, problem), mc.evaluate(graph, problem)
        uses = [use for *_, use in (*marked.nodes(data="use"), *marked.edges(data="use"))]
        found.append([*values, *uses])
    np.testing.assert_allclose(*found, atol=1e-10)


def test_a_long_horizon_gets_a_graph_that_learns_without_a_clock(tmp_path):
    worlds = [bandit_world(p, horizon=500).replace(discount=1) for p in (0.3, 0.8)]
    plan = mc.plan(mc.compile_worlds(worlds), max_iterations=10)
    solution = plan.solution
    # Knowing the world earns 0.7 a step, and the better arm alone 0.6.
    assert 0.68 * 500 < solution.lower <= plan.certificate.sample_value + 1e-3 <= solution.upper
    assert len(plan.graph) < 500  # a clock would take a node for each step
    assert solution.alpha_vectors.steps_left is None
    with pytest.warns(mc.MCBRLWarning, match="ignores the clock"):
        mc.export_policy(solution, tmp_path / "long.policy")
    mc.save_plan(plan, tmp_path / "plan.mcbrl")
    saved = mc.load_plan(tmp_path / "plan.mcbrl").solution
    assert nx.utils.graphs_equal(mc.policy_graph(saved), plan.graph)
    runs = mc.simulate(mc.BeliefAgent(saved), plan.problem, steps=600, runs=100)
    totals = runs.totals.mean(axis=0)
    assert totals.mean() + 4 * totals.std() / np.sqrt(100) > solution.lower
    assert len(mc.policy_graph(solution, max_nodes=3)) <= 3
