"""Tiger: listen for which door hides the tiger, with ears of unknown quality."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc


def tiger_world(error: Any = 0.15) -> mc.POMDP:
    """Opening a door puts the tiger behind a random one, and tells the agent nothing.

    Args:
        error: the probability of hearing the wrong side: one for both sides, or one for each.

    Returns:
        A `POMDP`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> round(mc.solve(mcbrl_models.tiger_world(error=0.15)).lower, 1)
        19.4
    """
    left, right = (error, error) if np.ndim(error) == 0 else error
    hearing = np.eye(2) + left * np.array([[-1, 1], [0, 0]]) + right * np.array([[0, 0], [1, -1]])
    listens = np.array([1, 0, 0])[:, None]  # [action, 1]
    return mc.POMDP(
        transition=listens * np.eye(2)[:, None] + (1 - listens) / 2,
        observation=listens * hearing[:, None] + (1 - listens) / 2,
        reward=[[-1, -100, 10], [-1, 10, -100]],
        discount=0.95,
        start=[0.5, 0.5],
        states=["tiger-left", "tiger-right"],
        actions=["listen", "open-left", "open-right"],
        observations=["hear-left", "hear-right"],
    )


def tiger() -> mc.POMDP:
    """Tiger, with unknown hearing: each side's error rate has a Dirichlet(3, 5) prior.

    Returns:
        A `POMDP`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.compile_prior(mcbrl_models.tiger, 20).actions
        ('listen', 'open-left', 'open-right')
    """
    with numpyro.plate("side", 2):
        hearing = numpyro.sample("hearing", dist.Dirichlet(jnp.array([3.0, 5.0])))
    return tiger_world(hearing[:, 0])
