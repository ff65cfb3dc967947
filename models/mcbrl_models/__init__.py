"""The paper's tasks as NumPyro priors, their true worlds, and hand-made strategies."""

from mcbrl_models._chain import chain, chain_full, chain_tied, chain_world
from mcbrl_models._intersection import intersection, intersection_world
from mcbrl_models._ipd import ipd, ipd_world
from mcbrl_models._tiger import tiger, tiger_world
