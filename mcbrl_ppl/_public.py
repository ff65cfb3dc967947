"""The public names."""

from mcbrl_ppl._analysis.advice import Advice
from mcbrl_ppl._analysis.advising import advise
from mcbrl_ppl._analysis.compare import compare
from mcbrl_ppl._analysis.comparison import Comparison
from mcbrl_ppl._analysis.forecasts.result import Forecast
from mcbrl_ppl._analysis.frontier_result import Frontier, FrontierRow
from mcbrl_ppl._analysis.information.result import ValueOfInformation
from mcbrl_ppl._analysis.information.sensitivity_result import Sensitivity
from mcbrl_ppl._analysis.metrics import MetricTotal
from mcbrl_ppl._analysis.tradeoff import SizeRow, Tradeoff, size_tradeoff
from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.certify import certify
from mcbrl_ppl._bounds.theorem import PacBound, pac_bound
from mcbrl_ppl._compile.momdp import MOMDP, compile_worlds
from mcbrl_ppl._inference.compile import compile_prior
from mcbrl_ppl._inference.conditioning import condition_on
from mcbrl_ppl._io.graphs import export_graph, load_graph
from mcbrl_ppl._io.long_table.worlds import load_worlds
from mcbrl_ppl._io.plans import save_plan
from mcbrl_ppl._io.policies import export_policy, load_policy
from mcbrl_ppl._io.worlds import export_problem, load_world
from mcbrl_ppl._logs.likelihood import log_likelihood
from mcbrl_ppl._logs.log import Log, read_log
from mcbrl_ppl._model.dynamics import Dynamics
from mcbrl_ppl._model.sites.discretising import binned, rounded
from mcbrl_ppl._model.steps.step import Step
from mcbrl_ppl._model.table_worlds import MDP, POMDP, Sparse
from mcbrl_ppl._model.world import World
from mcbrl_ppl._plan import Plan, frontier, load_plan, plan
from mcbrl_ppl._policies.agents.adaptive import AdaptiveAgent
from mcbrl_ppl._policies.agents.base import Agent
from mcbrl_ppl._policies.agents.belief_agent import BeliefAgent
from mcbrl_ppl._policies.agents.graph_agent import GraphAgent
from mcbrl_ppl._policies.agents.gym import run_in_gym, to_gym
from mcbrl_ppl._policies.agents.known_world import KnownWorldAgent
from mcbrl_ppl._policies.agents.simulation import Estimate, Runs, simulate
from mcbrl_ppl._policies.belief_policy import BeliefPolicy
from mcbrl_ppl._policies.drawing import Drawing, draw
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.graphs.analysis import Settling, annotate, settling
from mcbrl_ppl._policies.graphs.building import policy_graph
from mcbrl_ppl._policies.graphs.evaluation import total_reward
from mcbrl_ppl._policies.graphs.losses import WorldLosses, world_losses
from mcbrl_ppl._policies.graphs.refining import refine
from mcbrl_ppl._policies.objectives.goal import CVaR, WorstCase
from mcbrl_ppl._policies.reading import read_rulebook
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.rules.writing import rulebook
from mcbrl_ppl._policies.solving import Solution, solve
from mcbrl_ppl._policies.values import evaluate
from mcbrl_ppl._policies.vectors import AlphaVectors
from mcbrl_ppl._report.plot import plot
from mcbrl_ppl._report.report import write_report
from mcbrl_ppl._support.errors import MCBRLError, MCBRLWarning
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
    "BeliefPolicy",
    "CVaR",
    "Certificate",
    "Comparison",
    "Drawing",
    "Dynamics",
    "Estimate",
    "EstimateRules",
    "Forecast",
    "Frontier",
    "FrontierRow",
    "GraphAgent",
    "KnownWorldAgent",
    "Log",
    "MCBRLError",
    "MCBRLWarning",
    "MetricTotal",
    "PacBound",
    "Plan",
    "Rulebook",
    "Runs",
    "Sensitivity",
    "Settling",
    "SizeRow",
    "Snapshot",
    "Solution",
    "Sparse",
    "Step",
    "Tradeoff",
    "ValueOfInformation",
    "World",
    "WorldLosses",
    "WorstCase",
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
    "frontier",
    "load_graph",
    "load_plan",
    "load_policy",
    "load_world",
    "load_worlds",
    "log_likelihood",
    "pac_bound",
    "plan",
    "plot",
    "policy_graph",
    "read_log",
    "read_rulebook",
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
