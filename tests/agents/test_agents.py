import gymnasium
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from gymnasium.utils.env_checker import check_env

import mcbrl_models
import mcbrl_ppl as mc
from tests import oracles
from tests.oracles import assert_within_errors
from tests.priors_for_tests import bandit, bandit_world


class OneAtATime(mc.Agent):
    """Hides an agent's batched form."""

    def __init__(self, inner):
        self.inner = inner

    def reset(self, start=None, *, seed=0):
        self.inner.reset(start)

    def act(self):
        return self.inner.act()

    def observe(self, action, observation, reward=0.0):
        self.inner.observe(action, observation)


def tracker(*worlds):
    return mc.BeliefAgent(mc.solve(mc.compile_worlds(worlds), max_iterations=20))


@pytest.mark.parametrize("kind", ["mdp", "pomdp", "mixed"])
def test_batches_act_as_single_agents_do(kind):
    rng = np.random.default_rng(0)
    own, others = (
        mc.compile_worlds(
            oracles.random_worlds(rng, kind, 5, 3, ends=True, discount=0.7, sparsity=0.6)
        )
        for _ in range(2)
    )
    solution = mc.solve(own, max_iterations=3)
    for agent in (
        mc.GraphAgent(mc.policy_graph(solution)),
        mc.BeliefAgent(solution),
        mc.BeliefAgent(solution, lookahead=True),
    ):
        batched, single = (
            mc.simulate(a, others, steps=12, runs=4) for a in (agent, OneAtATime(agent))
        )
        np.testing.assert_array_equal(batched.actions, single.actions)


def test_the_belief_agent_earns_the_lower_bound(tiger_solution):
    runs = mc.simulate(mc.BeliefAgent(tiger_solution), tiger_solution.problem, steps=200, runs=2000)
    assert_within_errors(runs.returns[0], 19.37137)


def test_action_values_are_a_look_ahead(tiger_solution):
    opening = -45 + 0.95 * 19.37137
    expected = {"listen": 19.37137, "open-left": opening, "open-right": opening}
    assert mc.BeliefAgent(tiger_solution).action_values == pytest.approx(expected, abs=2e-3)
    # Here no vector has the action "b", and it still has a value.
    values = mc.BeliefAgent(mc.solve(mcbrl_models.chain_world(0.0))).action_values
    assert values["b"] == pytest.approx(2 + 0.95 * values["a"], abs=1e-3)


def test_the_posterior_is_shown_by_site():
    problem = mc.compile_prior(bandit, 50)
    agent, p = mc.BeliefAgent(mc.solve(problem, max_iterations=1)), problem.draws["p"]
    assert agent.effective_hypotheses == pytest.approx(50)
    agent.observe("new", "won")
    agent.next_episode()
    assert agent.posterior["p"]["mean"] == pytest.approx(p @ p / p.sum())
    assert agent.effective_hypotheses == pytest.approx(p.sum() ** 2 / (p @ p))
    agent.reset()
    assert agent.posterior["p"]["sd"] == pytest.approx(p.std())


def test_a_hypothesis_far_behind_recovers_exactly():
    agent = tracker(bandit_world(0.1), bandit_world(0.9))
    for outcome, weights in (("won", [0, 1]), ("lost", [0.5, 0.5])):
        for _ in range(50_000):
            agent.observe("new", outcome)
        np.testing.assert_allclose(agent.weights, weights, atol=1e-6)
    assert agent.surprises == 0


def test_an_impossible_observation_is_survived_and_counted():
    agent = tracker(mcbrl_models.chain_world(0.1), mcbrl_models.chain_world(0.3))
    agent.observe("a", 1)
    before = agent.weights
    agent.observe("a", 4)
    assert (agent.surprises, agent.act()) == (1, "a")
    np.testing.assert_allclose(agent.belief[4], before)

    agent = tracker(mcbrl_models.tiger_world(0.0))
    agent.observe("listen", "hear-left")
    agent.observe("listen", "hear-right")
    assert (agent.surprises, agent.act()) == (1, "open-left")


def test_mistakes_with_agents_are_explained(chain_solution, chain_graph):
    with pytest.raises(mc.MCBRLError, match="no action 'c'"):
        mc.BeliefAgent(chain_solution).observe("c", 0)
    with pytest.raises(mc.MCBRLError, match="Node 0 has no edge for the observation 9"):
        mc.GraphAgent(chain_graph).observe("a", 9)
    with pytest.raises(
        mc.MCBRLError, match="The world has the actions 'known', 'new', not 'a', 'b'"
    ):
        mc.simulate(mc.BeliefAgent(chain_solution), bandit_world(0.5), steps=1)
    with pytest.raises(mc.MCBRLError, match="such as GraphAgent"):
        mc.simulate(chain_graph, bandit_world(0.5), steps=1)
    with pytest.raises(mc.MCBRLError, match="call reset with one of: 'lost', 'won'"):
        tracker(bandit_world(0.5, start=[0.5, 0.5])).act()


def test_the_known_world_agent_is_optimal_in_each_world():
    problem = mc.compile_worlds([bandit_world(0.2), bandit_world(0.9)])
    assert_within_errors(
        mc.simulate(mc.KnownWorldAgent(), problem, steps=150, runs=300).returns.T, [6, 9]
    )
    problem = mc.compile_worlds([mcbrl_models.tiger_world(0.15), mcbrl_models.tiger_world(0.85)])
    assert_within_errors(
        mc.simulate(mc.KnownWorldAgent(), problem, steps=150, runs=600).returns.T,
        19.37137,
    )


def test_given_a_world_the_known_world_agent_acts_by_itself_and_keeps_to_it():
    agent = mc.KnownWorldAgent(mcbrl_models.tiger_world())
    for _ in range(2):
        agent.reset()
        for _ in range(2):
            assert agent.act() == "listen"
            agent.observe("listen", "hear-left")
        assert agent.act() == "open-right"
    misled = mc.KnownWorldAgent(bandit_world(0.9))
    assert not mc.simulate(misled, bandit_world(0.0), steps=20).totals.any()
    with pytest.raises(mc.MCBRLError, match=r"give it one: KnownWorldAgent\(world\)"):
        mc.KnownWorldAgent().act()


@pytest.mark.slow
def test_the_adaptive_agent_outgrows_its_first_hypotheses():
    agent = mc.AdaptiveAgent(bandit, 40, min_effective=15)
    agent.reset()
    for _ in range(150):
        agent.observe("new", "won")
    assert agent.replans >= 2
    assert agent.effective_hypotheses >= 15
    sd = np.sqrt(151 / (152**2 * 153))
    assert agent.posterior["p"]["mean"] == pytest.approx(151 / 152, abs=4 * sd / np.sqrt(5))
    assert agent._replanner._sampler._kernels.leap._cache_size() == 1
    agent.next_episode()
    assert agent.act() == "new"


@pytest.mark.parametrize("optimism", [0, 1])
def test_optimism_shifts_the_plans_weights_but_not_the_posterior(optimism):
    def model():  # the value rises with a standard normal site
        chance = 0.8 + 0.01 * numpyro.sample("z", dist.Normal())
        return bandit_world(chance)

    agent = mc.AdaptiveAgent(model, 2000, optimism=optimism, max_iterations=0)
    agent.reset()
    z = agent.problem.draws["z"]
    assert z @ agent.problem.weights == pytest.approx(optimism, abs=4 * np.sqrt(2 * np.e / 2000))
    agent.observe("new", "lost")
    np.testing.assert_allclose(agent.weights, (0.2 - 0.01 * z) / (0.2 - 0.01 * z).sum())


def test_an_optimists_worlds_get_no_regret_bound():
    agent = mc.AdaptiveAgent(bandit, 50)
    agent.reset()
    plan = mc.plan(agent.problem, max_iterations=1)
    assert plan.pac_bound is plan.certificate.regret is None
    assert agent.problem.origin == "reweighted"
    assert "reweighted" in plan.pac_reason


@pytest.mark.slow
def test_the_adaptive_agent_draws_whole_numbers_within_their_range():
    def model():
        return bandit_world(numpyro.sample("tenths", dist.DiscreteUniform(3, 5)) / 10)

    agent = mc.AdaptiveAgent(model, 400, min_effective=400, max_iterations=0)
    agent.reset()
    agent.observe("new", "won")
    assert agent.replans == 1
    shares = agent.problem.draws["tenths"][:, None] == [3, 4, 5]
    assert shares.any(axis=1).all()
    assert_within_errors(shares, np.array([3, 4, 5]) / 12)


def test_only_optimism_tries_an_arm_that_pays_off_beyond_the_discounts_reach():
    def long_shot():
        return bandit_world(numpyro.sample("p", dist.Beta(2, 4)))

    for optimism, action in ((0, "known"), (2, "new")):
        agent = mc.AdaptiveAgent(long_shot, optimism=optimism)
        agent.reset()
        assert agent.act() == action


def test_a_subclass_is_simulated_with_its_own_methods(chain_solution, chain_graph):
    for base, policy in ((mc.BeliefAgent, chain_solution), (mc.GraphAgent, chain_graph)):

        class Stubborn(base):
            def act(self):
                return "b"

        runs = mc.simulate(Stubborn(policy), mcbrl_models.chain_world(), steps=20, runs=3)
        assert (runs.actions == 1).all()


@pytest.mark.slow
def test_the_adaptive_agent_keeps_track_of_hidden_state():
    agent = mc.AdaptiveAgent(mcbrl_models.tiger, 30, min_effective=29, max_iterations=1)
    agent.reset()
    for _ in range(8):
        agent.observe("listen", "hear-left")
    assert agent.replans >= 1
    errors = agent.problem.draws["hearing"][..., 0]
    left, right = (1 - errors[:, 0]) ** 8, errors[:, 1] ** 8
    belief = agent._agent.now.filters.joint(agent._agent.now.problem.tables, 0)
    np.testing.assert_allclose(belief[0] / belief.sum(axis=0), left / (left + right))


@pytest.mark.parametrize("kind", ["mdp", "pomdp", "mixed"])
def test_any_world_is_a_gymnasium_environment(kind):
    problem = mc.compile_worlds(
        oracles.random_worlds(np.random.default_rng(1), kind, 4, 1, ends=True, sparsity=0)
    )
    check_env(mc.to_gym(problem, max_steps=20), skip_render_check=True)
    graph = oracles.random_graph(problem, 2, np.random.default_rng(0))
    totals = mc.run_in_gym(mc.GraphAgent(graph), mc.to_gym(problem, max_steps=5), episodes=1500)
    assert_within_errors(totals, mc.total_reward(graph, problem, 5)[0])


def test_our_agents_act_in_gymnasiums_own_environments():
    env = gymnasium.make("FrozenLake-v1")
    transition, ends = np.zeros((16, 4, 16)), set()
    for state, action in np.ndindex(16, 4):
        for chance, arrival, _, done in env.unwrapped.P[state][action]:
            transition[state, action, arrival] += chance
            ends |= {arrival} if done else set()
    world = mc.MDP(transition, np.eye(16)[15][None, None], 0.99, terminal=ends)
    solution = mc.solve(world)
    expected = mc.total_reward(mc.policy_graph(solution), world, 100)[0]
    assert expected > 0.7
    assert_within_errors(
        mc.run_in_gym(mc.GraphAgent(mc.policy_graph(solution)), env, episodes=400), expected
    )


def test_a_wrong_signature_or_a_class_is_explained():
    class Forgetful(OneAtATime):
        def observe(self, action, observation):
            pass

    with pytest.raises(mc.MCBRLError, match=r"observe\(self, action, observation, reward=0.0\)"):
        mc.simulate(Forgetful(None), bandit_world(0.5), steps=1)
    with pytest.raises(mc.MCBRLError, match="Pass an instance"):
        mc.compare({"mine": Forgetful}, bandit_world(0.5), steps=1)
