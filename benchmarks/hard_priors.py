"""Three priors of other shapes than the paper's, to check that the solver's speed is general."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc


def pricing() -> mc.MDP:
    """Many actions: twelve prices, and a demand curve whose midpoint and slope are unknown."""
    prices = np.arange(1, 13)
    midpoint = numpyro.sample("midpoint", dist.Uniform(2, 11))
    slope = numpyro.sample("slope", dist.LogNormal(-0.5, 0.7))
    sale = 1 / (1 + jnp.exp(slope * (prices - midpoint)))
    rows = jnp.stack([1 - sale, sale], axis=-1)
    reward = prices[None, :, None] * np.array([0, 1])
    return mc.MDP(jnp.stack([rows, rows]), reward, 0.95, states=["no sale", "sale"], actions=prices)


def upkeep() -> mc.MDP:
    """A high discount: a machine wears at unknown rates, and a service works at an unknown rate."""
    levels = 5
    wear = numpyro.sample("wear", dist.Beta(1, 3).expand([levels]))[:, None]
    mends = numpyro.sample("mends", dist.Uniform(0, 1))
    stay, new = np.eye(levels), np.eye(levels)[[0] * levels]
    worse, better = stay[[1, 2, 3, 4, 4]], stay[[0, 0, 0, 1, 2]]
    moves = [wear * worse + (1 - wear) * stay, mends * better + (1 - mends) * stay, new]
    reward = np.stack([[10, 9, 7, 4, 0], np.full(levels, -2), np.full(levels, -20)], axis=1)
    return mc.MDP(jnp.stack(moves, axis=1), reward, 0.99, actions=["run", "service", "replace"])


def channels() -> mc.POMDP:
    """Hidden state: two channels flip between busy and free, and only the one used is heard."""
    keeps = numpyro.sample("keeps", dist.Beta(3, 1).expand([2, 2]))  # [channel, busy or free]
    mishears = numpyro.sample("mishears", dist.Uniform(0, 0.3))
    flips = [keep[:, None] * np.eye(2) + (1 - keep[:, None]) * (1 - np.eye(2)) for keep in keeps]
    free = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])  # [state, channel]
    heard_free = mishears + (1 - 2 * mishears) * free
    return mc.POMDP(
        transition=jnp.stack([jnp.kron(*flips)] * 2, axis=1),
        observation=jnp.stack([1 - heard_free, heard_free], axis=-1),
        reward=free.T[None],
        discount=0.95,
        start=np.full(4, 0.25),
    )
