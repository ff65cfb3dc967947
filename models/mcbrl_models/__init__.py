"""The paper's tasks as NumPyro priors, their true worlds, and hand-made strategies."""

from mcbrl_models._chain import chain, chain_full, chain_tied, chain_world
from mcbrl_models._intersection import GapAcceptance, intersection, intersection_world
from mcbrl_models._ipd import ipd, ipd_world
from mcbrl_models._learners import Exploit, PosteriorSampling, QLearning
from mcbrl_models._strategies import (
    AdaptivePavlov,
    OmegaTitForTat,
    always_defect,
    pavlov,
    tit_for_tat,
)
from mcbrl_models._tiger import tiger, tiger_world

__all__ = [
    "AdaptivePavlov",
    "Exploit",
    "GapAcceptance",
    "OmegaTitForTat",
    "PosteriorSampling",
    "QLearning",
    "always_defect",
    "chain",
    "chain_full",
    "chain_tied",
    "chain_world",
    "intersection",
    "intersection_world",
    "ipd",
    "ipd_world",
    "pavlov",
    "tiger",
    "tiger_world",
    "tit_for_tat",
]
