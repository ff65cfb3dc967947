"""The policies that a search has found, each with its exact figures in every world."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.graphs.building import total_graph, with_use
from mcbrl_ppl._policies.graphs.convert import Graph, to_automaton
from mcbrl_ppl._policies.graphs.losses import ceilings_with_leaves
from mcbrl_ppl._policies.kinds import ExactPolicy
from mcbrl_ppl._policies.objectives.goal import Goal
from mcbrl_ppl._policies.rules.reading import rulebook_of
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.rules.syntax import parse_rules
from mcbrl_ppl._policies.rules.writing import best_rulebook, checked_limits
from mcbrl_ppl._policies.search import DEFAULT_MODES, DEFAULT_RULES, PolicySearch
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.values import exact_values
from mcbrl_ppl._policies.vectors import nodes_of
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.compress.config import GraphConfig
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.merging import merged_names

DIGITS = 10


class Column(NamedTuple):
    """One policy, with its figures in each of some worlds."""

    automaton: Automaton
    value: Floats  # [world]
    score: Floats  # [world], the value, or minus the regret
    costs: Floats  # [limit, world], each metric's total times its limit's sign
    error: float  # of a score
    cost_errors: Floats  # [limit]
    work: float  # counted nanoseconds, for one of these rows
    rulebook: Rulebook | None = None


class Scorer:
    """Evaluates graphs in one problem's worlds, by a goal."""

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self.problem, self.goal, self.weights = problem, goal, problem.weights
        self.measured = [problem.measuring(limit.metric) for limit in goal.limits]
        self.signs = np.array([limit.sign for limit in goal.limits], float)
        # A score is the value less this: u(θ) for the regret, and otherwise 0.
        self.offset: Floats = np.zeros(problem.num_worlds)
        self.offset_error = 0.0
        if goal.is_regret:
            with all_cores() as workers:
                ceiling = ceilings_with_leaves(problem.space, DIGITS, workers)[0]
            self.offset, self.offset_error = ceiling

    def column(self, automaton: Automaton, rulebook: Rulebook | None = None) -> Column:
        policy = ExactPolicy(automaton)
        own, *totals = (exact_values(policy, one, DIGITS) for one in (self.problem, *self.measured))
        costs = np.reshape([total.values for total in totals], (-1, len(own.values)))
        return Column(
            automaton, own.values, own.values - self.offset, self.signs[:, None] * costs,
            float(own.error + self.offset_error), np.array([total.error for total in totals]),
            own.cost, rulebook,
        )  # fmt: skip

    def objective(self, column: Column) -> float:
        return float(self.goal.measure(column.score, self.weights))

    def costs(self, column: Column) -> Floats:
        """[limit], the means over the worlds."""
        return column.costs @ self.weights

    def meets(self, column: Column, bounds: Floats) -> bool:
        """A total that is within its numerical error of a limit meets it."""
        return bool((self.costs(column) <= bounds + column.cost_errors).all())


class PolicyKind(NamedTuple):
    """What a plan's policy must be: any graph, a graph of limited size, or a rulebook."""

    max_nodes: int | None = None
    rule_limits: tuple[int, int] | None = None  # modes and rules

    @staticmethod
    def of_rules(max_modes: int = DEFAULT_MODES, max_rules: int = DEFAULT_RULES) -> PolicyKind:
        return PolicyKind(rule_limits=checked_limits(max_modes, max_rules))

    @property
    def is_small(self) -> bool:
        return self != PolicyKind()

    def found_in(
        self, solution: Solution, problem: Problem, seed: int, seconds: float | None = None
    ) -> tuple[Automaton, Rulebook | None]:
        """The policy of this kind for a solution of `problem` with other weights or rewards."""
        if not self.is_small:  # merging its nodes is slow, and waits until a policy is chosen
            vectors = nodes_of(solution.alpha_vectors)
            space = record_of(solution.problem).space_of(vectors)
            assert vectors.entry_nodes is not None
            nodes, _, roots = vectors.nodes.pruned(
                space, vectors.entry_nodes[: len(space.start_visible)]
            )
            return Automaton.of_controller(space, nodes, roots), None
        search = PolicySearch(solution, seed)
        if self.rule_limits is None:
            with all_cores() as workers:
                return next(search.graphs([self.max_nodes], workers)), None
        # Read again, the rules are described by their use under the true weights.
        text = repr(best_rulebook(search, *self.rule_limits, seconds))
        rulebook = rulebook_of(parse_rules(text), problem)
        return to_automaton(rulebook.graph, problem.spec), rulebook

    def labelled(self, column: Column, problem: Problem) -> Graph | Rulebook:
        """The policy as users get it, with a successor for every observation."""
        if column.rulebook:
            return column.rulebook
        config, own = config_of(GraphConfig), column.automaton
        own = own.renamed(merged_names(own, problem.spec.horizon is not None))
        with all_cores() as workers:
            graph = total_graph(own, problem, self.max_nodes, config)
            return with_use(graph, problem, config, workers)
