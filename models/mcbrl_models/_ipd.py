"""The Iterated Prisoner's Dilemma, against an opponent who remembers one round."""

from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc

# The last round, as the agent saw it: Sucker, Temptation, Reward, Punishment.
OUTCOMES = ("S", "T", "R", "P")
MOVES = ("cooperate", "defect")
_PAYOFFS = np.array([0, 5, 3, 1])
_IF_COOPERATES = np.eye(4)[[2, 1]]  # [the agent's move, outcome]
_IF_DEFECTS = np.eye(4)[[0, 3]]


def ipd_world(cooperation: Any) -> mc.MDP:
    """A match starts as if both had just cooperated.

    Args:
        cooperation: the probability that the opponent cooperates after each of S, T, R and P.

    Returns:
        An `MDP` whose state is the last round's outcome.

    Example:
        >>> import mcbrl_models
        >>> mcbrl_models.ipd_world([0, 1, 1, 0]).states
        ('S', 'T', 'R', 'P')
    """
    chance = (cooperation if hasattr(cooperation, "shape") else np.array(cooperation))[
        :, None, None
    ]
    return mc.MDP(
        transition=chance * _IF_COOPERATES + (1 - chance) * _IF_DEFECTS,
        reward=_PAYOFFS[None, None],
        discount=0.95,
        start="R",
        states=OUTCOMES,
        actions=MOVES,
    )


def ipd() -> mc.MDP:
    """The iterated Prisoner's Dilemma, against an unknown opponent.

    Returns:
        An `MDP` in which the opponent's four probabilities of cooperating are each uniform.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.compile_prior(mcbrl_models.ipd, 20).draws["cooperation"].shape
        (20, 4)
    """
    with numpyro.plate("last_round", len(OUTCOMES)):
        cooperation = numpyro.sample("cooperation", dist.Uniform(0, 1))
    return ipd_world(cooperation)
