import numpy as np
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from tests.priors_for_tests import bandit, bandit_world


@pytest.fixture(scope="module")
def opponents():
    return mc.compile_prior(mcbrl_models.ipd, 1500)


# Totals over 300 rounds, with two standard errors, from independent simulators. Their opponents'
# first move was a fair coin, which differs from ours in one round and not in the mean.
@pytest.mark.parametrize(
    ("agent", "total", "error"),
    [
        (mc.KnownWorldAgent(), 944.1, 3.5),
        (mc.GraphAgent(mcbrl_models.always_defect()), 899.6, 4.1),
        (mcbrl_models.OmegaTitForTat(), 865.6, 3.7),
        (mc.GraphAgent(mcbrl_models.pavlov()), 736.1, 3.4),
        (mcbrl_models.AdaptivePavlov(), 699.9, 2.0),
        (mc.GraphAgent(mcbrl_models.tit_for_tat()), 664.9, 1.7),
    ],
)
def test_ipd_strategies_score_their_known_totals(opponents, agent, total, error):
    totals = mc.simulate(agent, opponents, steps=300).totals
    assert abs(totals.mean() - total) < 4 * np.hypot(totals.std() / np.sqrt(totals.size), error / 2)


def test_omega_tit_for_tat_breaks_a_deadlock():
    agent, moves = mcbrl_models.OmegaTitForTat(), []
    agent.reset()
    for they_defect in [1, 0, 1, 0, 1, 0]:
        moves.append(agent.act()[0])
        agent.observe(agent.act(), "RSTP"[2 * (moves[-1] == "d") + they_defect])
    assert "".join(moves) == "cdcdcc"


def test_exploit_never_explores_and_posterior_sampling_does():
    prior, world = mc.compile_prior(bandit, 300), bandit_world(0.95)
    for source, counts in ((prior, None), (world, [[600, 900], [1, 1]])):
        exploit, sampling = (
            mc.simulate(kind(source, counts=counts), world, steps=300, runs=10)
            .actions[0, :, -50:]
            .mean()
            for kind in (mcbrl_models.Exploit, mcbrl_models.PosteriorSampling)
        )
        assert exploit == 0
        assert sampling > 0.8


def test_q_learning_finds_the_better_arm():
    learner = mcbrl_models.QLearning(["known", "new"], 0.5, epsilon=0.2)
    assert (
        mc.simulate(learner, bandit_world(1.0), steps=1000, runs=10).actions[0, :, -200:].mean()
        > 0.8
    )


TABLE_LEARNERS = [mcbrl_models.Exploit, mcbrl_models.PosteriorSampling]


def orchard(discount=0.9, **changes):
    """Picking pays 1 from a sapling and 4 from a tree, which has to grow, and cannot grow more."""
    return mc.MDP(
        [[[1, 0], [0, 1]], [[1, 0], [np.nan, np.nan]]],
        [[1, 0], [4, -np.inf]],
        discount,
        states=["sapling", "tree"],
        actions=["pick", "grow"],
        available=[[True, True], [True, False]],
    ).replace(**changes)


@pytest.mark.parametrize("kind", TABLE_LEARNERS)
def test_table_learners_keep_to_the_available_actions(kind):
    world = orchard()
    costly = orchard(reward=[[-4, -5], [-1, np.nan]])  # an empty row would be worth more
    for truth, total in ((world, 12), (costly, -18)):
        for agent in (
            kind(truth),
            kind(mc.compile_worlds([truth, truth])),
            kind(truth, counts=100 * truth.transition),
        ):
            assert mc.simulate(agent, truth, steps=6, runs=1).totals.item() == total


@pytest.mark.parametrize("kind", TABLE_LEARNERS)
@pytest.mark.parametrize("discount", [0.9, 1])
def test_table_learners_plan_for_the_steps_left(kind, discount):
    agent = kind(orchard(horizon=1).replace(discount=discount))
    agent.reset("sapling")
    assert agent.act() == "pick"
    agent = kind(orchard(horizon=2).replace(discount=discount))
    agent.reset("sapling")
    for _ in range(2):
        assert agent.act() == "grow"
        agent.observe("pick", "sapling")
        assert agent.act() == "pick"
        agent.observe("pick", "sapling")
        with pytest.raises(mc.MCBRLError, match="all 2 steps"):
            agent.act()
        agent.next_episode("sapling")


def test_q_learning_keeps_to_the_available_actions():
    def available(state, action):
        return (state, action) != ("tree", "grow")

    learner = mcbrl_models.QLearning(["pick", "grow"], 0.9, epsilon=1, available=available)
    assert mc.simulate(learner, orchard(), steps=50, runs=1).rewards.max() == 4
    learner = mcbrl_models.QLearning(["pick", "grow"], 0.9, epsilon=1)
    with pytest.raises(mc.MCBRLError, match="not available"):
        mc.simulate(learner, orchard(), steps=50, runs=1)


def test_a_learner_says_what_it_lacks():
    world = bandit_world(0.5)
    for agent in (mcbrl_models.Exploit(world), mcbrl_models.QLearning(world.actions, 0.9)):
        with pytest.raises(mc.MCBRLError, match="Call reset first"):
            agent.act()
    with pytest.raises(mc.MCBRLError, match=r"There is no state None\. Choose from: 'lost', 'won'"):
        mcbrl_models.Exploit(world).reset()
