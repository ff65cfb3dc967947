"""Monte Carlo Bayesian reinforcement learning, with priors written in NumPyro."""

from mcbrl_ppl._agents.base import Agent
from mcbrl_ppl._agents.belief_agent import BeliefAgent
from mcbrl_ppl._agents.graph_agent import GraphAgent
from mcbrl_ppl._agents.simulation import Runs, simulate
from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.certify import certify
from mcbrl_ppl._bounds.theorem import PacBound, pac_bound
from mcbrl_ppl._bounds.tradeoff import Tradeoff, size_tradeoff
from mcbrl_ppl._errors import MCBRLError, MCBRLWarning
from mcbrl_ppl._graphs.analysis import Settling, annotate, settling
from mcbrl_ppl._graphs.building import policy_graph
from mcbrl_ppl._graphs.evaluation import evaluate, total_reward
from mcbrl_ppl._graphs.losses import WorldLosses, world_losses
from mcbrl_ppl._plan import Plan, plan
from mcbrl_ppl._priors.compile import compile_prior
from mcbrl_ppl._problem import MOMDP, compile_worlds
from mcbrl_ppl._solving import Solution, solve
from mcbrl_ppl._vectors import AlphaVectors
from mcbrl_ppl._worlds.world import MDP, POMDP, Sparse
from mcbrl_ppl._files.graphs import export_graph, load_graph
from mcbrl_ppl._files.models import export_problem, load_world
from mcbrl_ppl._files.plans import load_plan, save_plan
from mcbrl_ppl._files.policies import export_policy, load_policy
