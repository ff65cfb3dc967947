"""Plan with a prior over how slippery FrozenLake is, then act in Gymnasium's own lake."""

import gymnasium
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc

firm = gymnasium.make("FrozenLake-v1", is_slippery=False).unwrapped
straight = np.eye(16)[[[firm.P[cell][move][0][1] for move in range(4)] for cell in range(16)]]
sideways = (np.roll(straight, 1, axis=1) + np.roll(straight, -1, axis=1)) / 2
tiles = firm.desc.ravel()


def lake():
    slip = numpyro.sample("slip", dist.Uniform(0, 1))
    return mc.MDP(
        transition=(1 - slip) * straight + slip * sideways,
        reward=(tiles == b"G")[None, None],
        discount=0.99,
        terminal=np.isin(tiles, [b"G", b"H"]),
    )


agent = mc.BeliefAgent(mc.solve(mc.compile_prior(lake, 100), max_iterations=8))
for slippery in (False, True):
    wins = mc.run_in_gym(agent, gymnasium.make("FrozenLake-v1", is_slippery=slippery), episodes=200)
    slip = agent.posterior["slip"]["mean"]
    print(
        f"Slippery {slippery}: reached the goal in {wins.mean():.0%}, and thinks the slip is "
        f"{slip:.2f}"
    )
