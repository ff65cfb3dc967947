"""Built-in priors: the paper's tasks, with true worlds and baselines, and five real problems."""

from mcbrl_models._applied import bus_engines, finch, perishable, ricker, trial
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
    "bus_engines",
    "chain",
    "chain_full",
    "chain_tied",
    "chain_world",
    "finch",
    "intersection",
    "intersection_world",
    "ipd",
    "ipd_world",
    "pavlov",
    "perishable",
    "ricker",
    "tiger",
    "tiger_world",
    "tit_for_tat",
    "trial",
]
