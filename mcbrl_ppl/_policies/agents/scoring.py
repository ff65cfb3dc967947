"""What an agent asks of its alpha-vectors: exactly, or through a sketch for very many worlds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._policies.graphs.building import policy_graph
from mcbrl_ppl._policies.graphs.convert import to_automaton
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import AlphaVectors, nodes_of
from mcbrl_ppl._support.errors import counted
from mcbrl_ppl._support.machine import all_cores, require_memory
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs import costs
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.compress.graphs.measures import compactly_unfolded
from mcbrl_solver.lower.opening import first_controller
from mcbrl_solver.policies.backup import VectorSet, back_up, backup_costs, best_vectors
from mcbrl_solver.policies.evaluation import solve_values
from mcbrl_solver.policies.sketch import Sketch
from mcbrl_solver.policies.vectors import Vectors

_RANK = 96
_RUN_COST, _ENTRY_COST = 300, 2.0  # counted nanoseconds to copy a belief from its filter
_TOLERANCE = 1e-5  # of the tables' `tolerance_scale`
_EVALUATION_WORLDS = 256  # for the simple policies in the belief supports that the graph avoids


@dataclass(frozen=True, eq=False)
class ExactScorer:
    """Chooses at beliefs by their products with every alpha-vector."""

    problem: MOMDP
    space: Space
    vectors: Vectors

    @staticmethod
    def of(given: AlphaVectors) -> ExactScorer:
        vectors = nodes_of(given)
        return ExactScorer(given.problem, record_of(given.problem).space_of(vectors), vectors)

    def __deepcopy__(self, _: Any) -> Self:
        return self  # it never changes, so copies of an agent share it

    @cached_property
    def _searchable(self) -> VectorSet:
        return self.vectors.searchable(self.space)

    @cached_property
    def _backup_costs(self) -> Floats:
        return backup_costs(self.space, self._searchable)

    def cost(self, lookahead: bool) -> float:
        """Counted nanoseconds for one belief."""
        counts = np.bincount(self.vectors.nodes.support, minlength=self.space.num_supports)
        by_support = costs.scoring(self.space.sizes * self.problem.num_samples, counts)
        return _cost(self.space, by_support, counts, lookahead)

    def best_choices(self, beliefs: Beliefs) -> Ints:
        """[belief], that of the best vector."""
        return self.vectors.nodes.choice[best_vectors(self.space, self._searchable, beliefs)[0]]

    def choice_values(self, beliefs: Beliefs) -> Floats:
        """[belief, its support's choice], by a one-step look-ahead."""
        space, vectors = self.space, self._searchable
        with Workers(1) as workers:
            return back_up(space, vectors, beliefs, workers, self._backup_costs).action_values


class SketchedScorer:
    """Like `ExactScorer`, with the values of a policy's graph in new worlds for its vectors."""

    def __init__(self, policy: Solution | AlphaVectors, count: int, seed: int) -> None:
        source = record_of(policy.problem).source_for("num_worlds")
        worlds = source.draw(count, "act", seed)
        automaton = to_automaton(policy_graph(policy), worlds.spec)
        space, (own, _, _) = compactly_unfolded(worlds.space, automaton)
        needed = 16.0 * count * (own.row_start[-1] + space.sizes.sum())
        require_memory(needed, f"An agent for {counted(count, 'world')}", "Lower num_worlds.")
        title = f"Evaluating the policy in {counted(count, 'world')}"
        with progress_bar(title), all_cores() as workers:
            simple, _, _ = first_controller(space.select(slice(_EVALUATION_WORLDS)), workers)
            nodes = own.beside(space, simple)
            values = solve_values(space, nodes, _TOLERANCE * space.tables.tolerance_scale, workers)
            self._sketch = Sketch.of(space, nodes, values.vectors, _RANK, workers)
        self.problem, self.space, self._choice = MOMDP(worlds.without_source()), space, nodes.choice

    def __deepcopy__(self, _: Any) -> Self:
        return self  # it never changes, so copies of an agent share it

    def cost(self, lookahead: bool) -> float:
        counts, ranks = np.array([own.shape for own in self._sketch.coordinates]).T
        by_support = costs.scoring(self.space.sizes * self.problem.num_samples, ranks)
        return _cost(self.space, by_support, counts, lookahead)

    def best_choices(self, beliefs: Beliefs) -> Ints:
        return self._choice[self._sketch.best_nodes(beliefs)]

    def choice_values(self, beliefs: Beliefs) -> Floats:
        if not len(beliefs.support):
            return np.zeros((0, self.space.layout.most_choices))
        with all_cores() as workers:
            return self._sketch.back_up(beliefs, workers)[1]


Scorer: TypeAlias = ExactScorer | SketchedScorer


def _cost(space: Space, scoring: Floats, counts: Ints, lookahead: bool) -> float:
    """The mean over the belief supports, where those with more vectors are visited more."""
    if lookahead:
        layout = space.layout
        running = np.append(0, np.cumsum(scoring[layout.branch_support]))
        scoring = np.diff(running[layout.branch_start[layout.choice_start]])
        scoring += np.bincount(space.choice_support, space.step_cost)
    copying = _RUN_COST + _ENTRY_COST * space.sizes * space.tables.num_worlds
    return float(np.average(scoring + copying, weights=counts))
