"""Chain: five states in a row, with a small reward at one end and a large one at the other."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc

_LENGTH = 5
_FORWARD = np.eye(_LENGTH)[[1, 2, 3, 4, 4]]  # [state, next state]
_BACK = np.eye(_LENGTH)[[0, 0, 0, 0, 0]]


def chain_world(slip: Any = 0.2) -> mc.MDP:
    """Action `a` moves forward and `b` back to the start, but each may slip into the other.

    Args:
        slip: one probability for both actions, or one for each.

    Returns:
        An `MDP` with five states.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> round(mc.solve(mcbrl_models.chain_world(slip=0.2)).lower, 2)
        61.38
    """
    slip_a, slip_b = (slip, slip) if np.ndim(slip) == 0 else slip
    forward = np.array([1, 0]) * (1 - slip_a) + np.array([0, 1]) * slip_b  # [action]
    return _world(forward[:, None] * _FORWARD[:, None] + (1 - forward[:, None]) * _BACK[:, None])


def chain() -> mc.MDP:
    """The Chain task, semi-tied: each action has its own unknown slip.

    Returns:
        A world with the site `slip`, two uniform numbers.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.compile_prior(mcbrl_models.chain, 20).draws["slip"].shape
        (20, 2)
    """
    with numpyro.plate("action", 2):
        slip = numpyro.sample("slip", dist.Uniform(0, 1))
    return chain_world(slip)


def chain_tied() -> mc.MDP:
    """The Chain task, with one unknown slip for both actions.

    Returns:
        A world with the site `slip`, which is uniform.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.compile_prior(mcbrl_models.chain_tied, 20).draws["slip"].shape
        (20,)
    """
    return chain_world(numpyro.sample("slip", dist.Uniform(0, 1)))


def chain_full() -> mc.MDP:
    """The Chain task, when nothing is known of where any action leads.

    Returns:
        A world with a flat Dirichlet prior on each row.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.compile_prior(mcbrl_models.chain_full, 20).states
        (0, 1, 2, 3, 4)
    """
    rows = dist.Dirichlet(jnp.ones((_LENGTH, 2, _LENGTH))).to_event(2)
    return _world(numpyro.sample("transition", rows))


def _world(transition: Any) -> mc.MDP:
    reward = np.zeros((_LENGTH, 2, _LENGTH))
    reward[:, :, 0] = 2
    reward[-1, :, -1] = 10
    return mc.MDP(transition, reward, discount=0.95, actions=["a", "b"])
