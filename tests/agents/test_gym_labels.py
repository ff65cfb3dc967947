import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiDiscrete, Tuple

import mcbrl_ppl as mc

AGENTS = [mc.BeliefAgent, lambda solution: mc.GraphAgent(mc.policy_graph(solution))]
PAIRS = [(0, 0), (0, 1), (1, 0), (1, 1)]


def world(states, **options):
    count = len(states)
    return mc.MDP(np.full((count, 2, count), 1 / count), [[0, 1]], 0.5, states=states, **options)


class OneStep(gymnasium.Env):
    def __init__(self, observations, actions, seen):
        self.observation_space, self.action_space, self.seen = observations, actions, seen

    def reset(self, seed=None, options=None):
        return self.seen, {}

    def step(self, action):
        return self.seen, float(action), False, True, {}


@pytest.mark.parametrize("is_mdp", [True, False])
@pytest.mark.parametrize(
    "labels",
    [(3, 4), (1, "2"), (1, 2.5), (True, 7), (0.5, (0, 1)), ((0, 1), (2, 3)), (1, 2**70), "ab"],
    ids=str,
)
def test_a_vector_environment_keeps_every_label(labels, is_mdp):
    labels, moves = list(labels), np.full((2, 1, 2), 0.5)
    if is_mdp:
        model = mc.MDP(moves, [[1]], 0.9, states=labels, terminal=[labels[1]])
    else:
        model = mc.POMDP(moves, moves, [[1]], 0.9, observations=labels, start=0, terminal=[1])
        assert mc.to_gym(model).reset()[1]["label"] is None
    envs = gymnasium.vector.SyncVectorEnv([lambda: mc.to_gym(model)] * 3)
    envs.reset(seed=0)
    for _ in range(30):
        seen, *_, info = envs.step(np.zeros(3, int))
        for at in np.flatnonzero(seen < 2):
            assert info["label"][at] == labels[seen[at]]
    with pytest.raises(mc.MCBRLError, match="not in a vector"):
        mc.run_in_gym(mc.KnownWorldAgent(), envs)


@pytest.mark.parametrize("make_agent", AGENTS)
@pytest.mark.parametrize(
    ("states", "env", "told"),
    [
        (range(3), OneStep(Discrete(3, start=1), Discrete(2), 1), "observations 0, which"),
        (range(3), OneStep(Discrete(3), Discrete(2, start=2), 0), "actions .*1, which"),
        (PAIRS, OneStep(MultiDiscrete([2, 2], start=[0, 1]), Discrete(2), (0, 1)), r"\(1, 0\)"),
        (range(3), mc.to_gym(world(range(2))), "observations 0, 1, but|no state 2"),
        (range(3), mc.to_gym(world(range(3), actions=[0, 5])), "actions 0, 5, but|no action 1"),
    ],
)
def test_other_spaces_are_refused(make_agent, states, env, told):
    with pytest.raises(mc.MCBRLError, match=told):
        mc.run_in_gym(make_agent(mc.solve(world(states))), env)


@pytest.mark.parametrize("make_agent", AGENTS)
@pytest.mark.parametrize(
    ("states", "env"),
    [
        ([1, 2], OneStep(Discrete(2, start=1), Discrete(2), 1)),
        ([0, 1, "end"], OneStep(Discrete(2), Discrete(2), 0)),
        (PAIRS, OneStep(Tuple([Discrete(2)] * 2), Discrete(2), (0, 0))),
        (PAIRS, OneStep(MultiDiscrete([2, 2]), Discrete(2), np.zeros(2, int))),
    ],
)
def test_matching_spaces_run(make_agent, states, env):
    assert mc.run_in_gym(make_agent(mc.solve(world(states))), env).tolist() == [1]


def test_observations_that_the_world_leaves_out_get_a_warning():
    agent = mc.BeliefAgent(mc.solve(world(range(2))))
    with pytest.warns(mc.MCBRLWarning, match="no label for 3 of the observations"):
        mc.run_in_gym(agent, OneStep(Discrete(5), Discrete(2), 0))
