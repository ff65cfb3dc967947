from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mcbrl_models
import mcbrl_ppl as mc


def venture(risk=None):
    """Nothing shows whether a run has ended."""
    risk = numpyro.sample("risk", dist.Beta(1, 1)) if risk is None else risk
    moves = jnp.array([[[1 - risk, risk]], [[0, 1]]])
    return mc.POMDP(moves, np.ones((2, 1, 1)), [[1], [0]], 0.5, start=0, terminal=[1])


@pytest.mark.parametrize("belief", [[0.99, 0.01], [[0.99], [0.01]], "dict"])
def test_the_action_at_a_stated_belief(tiger_solution, belief):
    world, agent = tiger_solution.problem, mc.BeliefAgent(tiger_solution)
    agent.reset(
        belief=dict(zip(world.states, [0.99, 0.01], strict=True)) if belief == "dict" else belief
    )
    assert agent.belief[:, 0] == pytest.approx([0.99, 0.01])
    assert agent.action_values[agent.act()] == pytest.approx(27.303, abs=0.05)


def test_bad_beliefs(chain_solution):
    agent = mc.BeliefAgent(chain_solution)
    for belief, message in (([1], r"\(5, 200\)"), ([0.1] * 5, "0.5"), ([0.2] * 5, "no vectors")):
        with pytest.raises(mc.MCBRLError, match=message):
            agent.reset(belief=belief)


def test_an_ending_is_evidence():
    agent = mc.BeliefAgent(mc.solve(mc.compile_worlds([venture(0.1), venture(0.9)])))
    agent.observe(0, 0, done=False)
    assert agent.weights == pytest.approx([0.9, 0.1])
    agent.observe(0, 0, done=True)
    agent.next_episode()
    assert agent.weights == pytest.approx([0.5, 0.5])
    agent.observe(0, 0)
    with pytest.warns(mc.MCBRLWarning, match="done=True"):
        agent.next_episode()


@pytest.mark.slow
def test_the_adaptive_agent_learns_from_endings():
    agent = mc.AdaptiveAgent(venture, 100, optimism=0, min_effective=50)
    mc.run_in_gym(agent, mc.to_gym(venture(1.0)), episodes=8)
    assert agent.replans
    assert agent.posterior["risk"]["mean"] == pytest.approx(0.9, abs=4 * 0.09 / np.sqrt(40))


@pytest.mark.parametrize("lookahead", [False, True])
@pytest.mark.slow
def test_more_worlds_than_were_solved(lookahead):
    solution = mc.solve(mc.compile_prior(mcbrl_models.chain, 4), max_iterations=6)
    agent = mc.BeliefAgent(solution, lookahead=lookahead, num_worlds=600)
    assert agent.effective_hypotheses == pytest.approx(600)
    fresh = solution.problem.fresh(300)
    ours, before = (
        mc.simulate(own, fresh, steps=60).returns for own in (agent, mc.BeliefAgent(solution))
    )
    assert (ours - before).mean() > 2 * (ours - before).std() / np.sqrt(300)
    with pytest.raises(mc.MCBRLError, match="no model"):
        mc.BeliefAgent(mc.solve(mc.compile_worlds([venture(0.1), venture(0.9)])), num_worlds=9)


@pytest.mark.parametrize("horizon", [None, 8])
def test_the_quiet_loss_has_the_mean_of_the_exact_one(chain_graph, horizon):
    problem = mc.compile_worlds(
        [mcbrl_models.chain_world(slip).replace(horizon=horizon) for slip in (0.1, 0.3, 0.6, 0.9)]
    )
    agents = {"graph": mc.GraphAgent(chain_graph), "known": mc.KnownWorldAgent()}
    with ThreadPoolExecutor(1) as pool:
        result = mc.compare(agents, problem, steps=200, runs=500, repeats=2, executor=pool)
    spread = max(runs.returns.std(axis=1).max() for runs in result.runs["graph"])
    exact = mc.world_losses(chain_graph, problem).loss.mean()
    assert result.loss("graph").mean == pytest.approx(exact, abs=2 * spread / np.sqrt(2000))
    assert result.loss("known").mean == pytest.approx(0, abs=1e-3)
    assert result.loss("graph", "known").mean == pytest.approx(result.loss("graph").mean, abs=1e-3)
