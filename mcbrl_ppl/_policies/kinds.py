"""Every kind of policy, as one of the two things that can be valued: a graph, or runs."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import networkx as nx

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._policies.agents.base import Agent, Runner, runner_of
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.agents.graph_agent import GraphAgent
from mcbrl_ppl._policies.functions import FunctionChooser, PolicyFunction, require_one_argument
from mcbrl_ppl._policies.graphs.convert import Graph, naming_faults, to_automaton
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.situations import Chooser
from mcbrl_ppl._policies.tabulating import automaton_of
from mcbrl_ppl._support.errors import MCBRLError, expect
from mcbrl_solver.compress.graphs.automaton import Automaton


@runtime_checkable
class ChoosingPolicy(Protocol):
    """One of our policies that read the posterior: a `BeliefPolicy` or `EstimateRules`."""

    def __chooser__(self) -> Chooser: ...


AnyPolicy: TypeAlias = Graph | Rulebook | ChoosingPolicy | Agent | PolicyFunction


class ExactPolicy(NamedTuple):
    """A policy that is a finite graph, so that its value in a world can be computed."""

    automaton: Automaton
    graph: Graph | None = None  # if it was given as one

    def naming_faults(self, spec: ModelSpec) -> AbstractContextManager[None]:
        return nullcontext() if self.graph is None else naming_faults(self.graph, spec)


class SimulatedPolicy(NamedTuple):
    """A policy whose value has to be estimated from runs."""

    runner: Runner
    is_users_code: bool = False  # then it may be slow, keep memory, or mind threads


def require_policy(name: str, policy: Any) -> None:
    if isinstance(policy, type):
        raise MCBRLError(f"{name} is the class {policy.__name__}. Give an instance of it.")
    if not isinstance(policy, Agent) and callable(policy):
        require_one_argument(policy)
        return
    if policy is None:
        raise MCBRLError(f"{name} is None. If a plan has no graph, its policy is plan.policy.")
    kinds = nx.DiGraph, Rulebook, ChoosingPolicy, Agent
    expect(name, policy, kinds, "a policy graph, rules, a BeliefPolicy, an Agent or a function")


def agent_of(policy: AnyPolicy, problem: Problem) -> Agent:
    """A function's estimates are over the worlds of `problem`."""
    require_policy("The policy", policy)
    if isinstance(policy, Agent):
        return policy
    if isinstance(policy, Rulebook | nx.DiGraph):
        return GraphAgent(policy.graph if isinstance(policy, Rulebook) else policy)
    if isinstance(policy, ChoosingPolicy):
        return ChooserAgent(policy.__chooser__())
    return ChooserAgent(FunctionChooser(policy, problem))


def prepared(
    policy: AnyPolicy, believed: Problem, worlds: Problem | None = None, *, is_all: bool = True
) -> ExactPolicy | SimulatedPolicy:
    """Make a policy ready to be valued in `worlds`, or else in `believed`.

    A function's estimates are over `believed`. Unless `is_all`, more worlds will follow, with the
    same labels.
    """
    require_policy("The policy", policy)
    worlds = worlds or believed
    if isinstance(policy, Rulebook) or type(policy) is GraphAgent:
        policy = policy.graph
    if isinstance(policy, nx.DiGraph):
        return ExactPolicy(to_automaton(policy, worlds.spec), policy)
    if isinstance(policy, Agent | ChoosingPolicy):
        runner = runner_of(agent_of(policy, believed))
        if runner.is_told_the_world:
            raise MCBRLError(
                "An agent that is told the true world is no policy for the prior. Use simulate or "
                "compare for it."
            )
        chooser = policy.chooser if isinstance(policy, ChooserAgent) else None
        return SimulatedPolicy(
            runner, runner.is_users_agent or isinstance(chooser, FunctionChooser)
        )
    if automaton := automaton_of(policy, worlds, is_all):
        return ExactPolicy(automaton)
    return SimulatedPolicy(runner_of(agent_of(policy, believed)), is_users_code=True)
