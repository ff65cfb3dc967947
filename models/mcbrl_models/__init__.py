"""Built-in priors: the paper's tasks, with true worlds and baselines, and nine real problems."""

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
from mcbrl_models._studies import fatigue_crack, mallards, pricing, sick_sicker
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
    "fatigue_crack",
    "finch",
    "intersection",
    "intersection_world",
    "ipd",
    "ipd_world",
    "mallards",
    "pavlov",
    "perishable",
    "pricing",
    "ricker",
    "sick_sicker",
    "tiger",
    "tiger_world",
    "tit_for_tat",
    "trial",
]
