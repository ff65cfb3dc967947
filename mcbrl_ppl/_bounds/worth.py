"""Is learning worth it? Five values on the same worlds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._graphs.building import obvious_for
from mcbrl_ppl._graphs.convert import Graph
from mcbrl_ppl._graphs.evaluation import evaluated
from mcbrl_ppl._graphs.losses import ceilings
from mcbrl_ppl._problem.face import record_of
from mcbrl_ppl._solving import Solution
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._vectors import nodes_of
from mcbrl_solver.graphs.measures import world_values

TITLES = {
    "mean_world": "Planning for the mean world",
    "without_memory": "The best rule without memory",
    "policy": "This policy",
    "any_policy": "The bound on any policy",
    "known_world": "Knowing the world",
}
PERFECT_INFORMATION = "the expected value of perfect information"
_DIGITS = 8


class Yardstick(NamedTuple):
    name: str  # a key of `TITLES`
    value: float
    difference: float | None  # from the one before
    standard_error: float | None  # of that; 0 if the worlds are the whole prior

    @property
    def difference_text(self) -> str:
        if self.difference is None:
            return ""
        error = f" ± {2 * self.standard_error:,.3f}" if self.standard_error else ""
        error = error.removesuffix(" ± 0.000")
        return f"{round(self.difference, 3) + 0.0:+,.3f}{error}"


def yardsticks(graph: Graph, solution: Solution) -> tuple[Yardstick, ...]:
    problem, vectors = record_of(solution.problem), nodes_of(solution.alpha_vectors)
    space, weights = problem.space, problem.weights
    with all_cores() as workers:
        obvious = obvious_for(solution.alpha_vectors, workers)
        mean, rule = (world_values(space, own, workers, _DIGITS).values for own in obvious)
    policy = evaluated(graph, problem, _DIGITS).values
    # The bound has no value in each world, so the solver's policy stands in for how it varies.
    assert vectors.entry_nodes is not None
    rows = vectors.nodes.rows(vectors.entry_nodes[: len(space.start_visible)])
    solved = (space.starts.mass * vectors.values[rows]).sum(axis=0)
    bound = solved + solution.upper - solved @ weights
    if problem.num_worlds == 1:
        mean, known = np.maximum(solved, mean), bound
    else:
        known = ceilings(problem).values
    values = np.array([mean, rule, policy, bound, known])
    steps = np.diff(values, axis=0)
    errors = np.sqrt((steps - steps @ weights[:, None]) ** 2 @ weights**2)
    errors *= 0 if problem.is_whole_prior else np.sqrt(len(weights) / max(len(weights) - 1, 1))
    columns = (
        (values @ weights).tolist(),
        [None, *(steps @ weights).tolist()],
        [None, *errors.tolist()],
    )
    return tuple(map(Yardstick, TITLES, *columns))


def yardstick_lines(rows: tuple[Yardstick, ...]) -> list[str]:
    width = max(len(f"{row.value:,.3f}") for row in rows)
    lines = [
        f"{TITLES[r.name]:<29}{r.value:>{width},.3f}  {r.difference_text}".rstrip() for r in rows
    ]
    return [*lines[:-1], f"{lines[-1]}, {PERFECT_INFORMATION}"]
