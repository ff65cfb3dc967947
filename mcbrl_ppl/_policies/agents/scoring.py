"""What an agent asks of its alpha-vectors: exactly, or through a sketch for very many worlds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._policies.graphs.building import policy_graph
from mcbrl_ppl._policies.graphs.convert import to_automaton
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import AlphaVectors, nodes_of, searchable
from mcbrl_ppl._support.errors import counted
from mcbrl_ppl._support.machine import all_cores, require_memory
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.compress.graphs.measures import compactly_unfolded
from mcbrl_solver.lower.opening import first_controller
from mcbrl_solver.policies.backup import back_up, backup_costs, best_vectors
from mcbrl_solver.policies.evaluation import solve_values
from mcbrl_solver.policies.sketch import Sketch

_RANK = 96
_TOLERANCE = 1e-5  # of the tables' `tolerance_scale`
_EVALUATION_WORLDS = 256  # for the simple policies in the belief supports that the graph avoids


@dataclass(frozen=True)
class ExactScorer:
    """Chooses at beliefs by their products with every alpha-vector."""

    vectors: AlphaVectors

    @property
    def problem(self) -> MOMDP:
        return self.vectors.problem

    @property
    def space(self) -> Space:
        return record_of(self.problem).space_of(nodes_of(self.vectors))

    def best_choices(self, beliefs: Beliefs) -> Ints:
        """[belief], that of the best vector."""
        best, _ = best_vectors(self.space, searchable(self.vectors), beliefs)
        return nodes_of(self.vectors).nodes.choice[best]

    def choice_values(self, beliefs: Beliefs) -> Floats:
        """[belief, its support's choice], by a one-step look-ahead."""
        space, vectors = self.space, searchable(self.vectors)
        with Workers(1) as workers:
            costs = backup_costs(space, vectors)
            return back_up(space, vectors, beliefs, workers, costs).action_values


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

    def best_choices(self, beliefs: Beliefs) -> Ints:
        return self._choice[self._sketch.best_nodes(beliefs)]

    def choice_values(self, beliefs: Beliefs) -> Floats:
        if not len(beliefs.support):
            return np.zeros((0, self.space.layout.most_choices))
        with all_cores() as workers:
            return self._sketch.back_up(beliefs, workers)[1]


Scorer: TypeAlias = ExactScorer | SketchedScorer
