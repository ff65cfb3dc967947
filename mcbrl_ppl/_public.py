"""The public names."""

from mcbrl_ppl._agents.adaptive import AdaptiveAgent
from mcbrl_ppl._agents.advice import Advice
from mcbrl_ppl._agents.advising import advise
from mcbrl_ppl._agents.base import Agent
from mcbrl_ppl._agents.belief_agent import BeliefAgent
from mcbrl_ppl._agents.graph_agent import GraphAgent
from mcbrl_ppl._agents.gym import run_in_gym, to_gym
from mcbrl_ppl._agents.known_world import KnownWorldAgent
from mcbrl_ppl._agents.simulation import Estimate, Runs, simulate
from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.certify import certify
from mcbrl_ppl._bounds.theorem import PacBound, pac_bound
from mcbrl_ppl._bounds.tradeoff import SizeRow, Tradeoff, size_tradeoff
from mcbrl_ppl._experiments.comparison import Comparison
from mcbrl_ppl._experiments.running import compare
from mcbrl_ppl._files.graphs import export_graph, load_graph
from mcbrl_ppl._files.plans import load_plan, save_plan
from mcbrl_ppl._files.policies import export_policy, load_policy
from mcbrl_ppl._files.worlds import export_problem, load_world
from mcbrl_ppl._graphs.analysis import Settling, annotate, settling
from mcbrl_ppl._graphs.building import policy_graph
from mcbrl_ppl._graphs.drawing import Drawing, draw
from mcbrl_ppl._graphs.evaluation import evaluate, total_reward
from mcbrl_ppl._graphs.losses import WorldLosses, world_losses
from mcbrl_ppl._graphs.refining import refine
from mcbrl_ppl._graphs.rules.rulebook import Rulebook
from mcbrl_ppl._graphs.rules.writing import rulebook
from mcbrl_ppl._logs.likelihood import log_likelihood
from mcbrl_ppl._logs.log import Log, read_log
from mcbrl_ppl._pictures.plot import plot
from mcbrl_ppl._pictures.report import write_report
from mcbrl_ppl._plan import Plan, plan
from mcbrl_ppl._priors.compile import compile_prior
from mcbrl_ppl._priors.conditioning import condition_on
from mcbrl_ppl._problem.face import MOMDP, compile_worlds
from mcbrl_ppl._sites.discretising import binned, rounded
from mcbrl_ppl._solving import Solution, solve
from mcbrl_ppl._steps.dynamics import Dynamics
from mcbrl_ppl._steps.rules import Step
from mcbrl_ppl._support.errors import MCBRLError, MCBRLWarning
from mcbrl_ppl._vectors import AlphaVectors
from mcbrl_ppl._worlds.world import MDP, POMDP, Sparse, World
from mcbrl_solver.running.driver import Snapshot

__all__ = [
    "MDP",
    "MOMDP",
    "POMDP",
    "AdaptiveAgent",
    "Advice",
    "Agent",
    "AlphaVectors",
    "BeliefAgent",
    "Certificate",
    "Comparison",
    "Drawing",
    "Dynamics",
    "Estimate",
    "GraphAgent",
    "KnownWorldAgent",
    "Log",
    "MCBRLError",
    "MCBRLWarning",
    "PacBound",
    "Plan",
    "Rulebook",
    "Runs",
    "Settling",
    "SizeRow",
    "Snapshot",
    "Solution",
    "Sparse",
    "Step",
    "Tradeoff",
    "World",
    "WorldLosses",
    "advise",
    "annotate",
    "binned",
    "certify",
    "compare",
    "compile_prior",
    "compile_worlds",
    "condition_on",
    "draw",
    "evaluate",
    "export_graph",
    "export_policy",
    "export_problem",
    "load_graph",
    "load_plan",
    "load_policy",
    "load_world",
    "log_likelihood",
    "pac_bound",
    "plan",
    "plot",
    "policy_graph",
    "read_log",
    "refine",
    "rounded",
    "rulebook",
    "run_in_gym",
    "save_plan",
    "settling",
    "simulate",
    "size_tradeoff",
    "solve",
    "to_gym",
    "total_reward",
    "world_losses",
    "write_report",
]
