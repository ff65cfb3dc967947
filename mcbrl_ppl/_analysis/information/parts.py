"""Solving *parts*: the problems that are left once something is learnt, or a prior shifted."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._bounds.jobs import Job, JobRunner
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.search import PolicySearch
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import from_nodes, nodes_of
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.machine import single_threaded_blas, thread_limit
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Stopped, Workers
from mcbrl_solver.compress.graphs import closing
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.measures import world_values
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.lower.grid_opening import GridOpening, grid_budget
from mcbrl_solver.lower.warm_start import Earlier, carried_over
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.running.driver import Snapshot
from mcbrl_solver.search import search, searched_space
from mcbrl_solver.upper.world_grid import GridBound

_MEMORY = 1e9  # bytes for a part. The same on every machine, since it can change the result
_ROUNDINGS = 4  # allowances that the two bounds hold between them, however long the search
_CLOSED_GAP = 0.002  # of the plan's loss against knowing the world
_PLANS_GAP = 0.05  # of the gap of the plan's own solve, beside which a part's is small enough


@dataclass(frozen=True)
class InformationConfig:
    """How much work the value of information and a sensitivity get, at an effort of 1."""

    solving: float = 1.5e10  # counted nanoseconds, for all the parts of one call
    grid_solves: float = 3  # or, if that is more, so many times the solver's work on its grids
    most_bins: int = 16  # that a continuous site is cut into
    worlds_in_a_bin: int = 48  # at least, or else there are fewer bins
    most_groups: int = 64  # values of a site that are each solved, in a finite set of worlds

    def budget(self, problem: Problem, effort: float) -> float:
        on_grids = grid_budget(problem.space, config_of(SolverConfig))
        return effort * max(self.solving, self.grid_solves * on_grids)


class Part(NamedTuple):
    """Some worlds with other weights, and the work to spend on them."""

    worlds: Problem
    weights: Floats  # [world], in proportion to their probability in the part
    work: float
    keeps_all: bool = False  # even the worlds of no weight, so that a policy is valued there too

    def problem(self) -> Problem:
        kept = np.flatnonzero((self.weights > 0) | self.keeps_all)
        worlds = self.worlds if len(kept) == len(self.weights) else self.worlds.select(kept)
        return worlds.reweighted(self.weights[kept] / self.weights.sum())


class PartSolver(NamedTuple):
    """Solves parts side by side, each from the policy of the plan's solution."""

    run: JobRunner
    start: Solution
    precision: float

    @staticmethod
    def of(run: JobRunner, start: Solution, ceiling: Floats, effort: float) -> PartSolver:
        loss = float(ceiling @ record_of(start.problem).weights) - start.lower
        gap = max(_CLOSED_GAP * loss, _PLANS_GAP * (start.upper - start.lower))
        return PartSolver(run, start, gap / max(effort, 1))

    def each(self, parts: Sequence[Part], keep: Callable[[Solution, Workers], Any]) -> list[Any]:
        """What `keep` takes from each part's solution, which may be too large to hold."""
        results: list[Any] = []
        earlier = len(self.run.failures)
        how = self.start, self.precision, config_of(SolverConfig), keep
        work = (partial(_solved, part, *how) for part in parts)
        jobs = (Job(at / len(parts), own, results) for at, own in enumerate(work))
        self.run.run(f"Solving {len(parts):,} problems", jobs)
        raise_if_interrupted(self.run)
        for error in self.run.failures[earlier:]:
            raise error
        return results


def raise_if_interrupted(run: JobRunner) -> None:
    if run.was_interrupted:
        raise KeyboardInterrupt


def bounds_of(solution: Solution, _: Workers) -> tuple[float, float]:
    return solution.lower, solution.upper


def graph_of(solution: Solution, workers: Workers) -> Automaton:
    """The solver's policy, with an edge for whatever another world may show."""
    found = PolicySearch(solution, 0)
    (graph,) = found.graphs([None], workers)
    return closing.total_graph(found.problem.space, graph, math.inf, found.graph_config)


def informed_values(
    graphs: Sequence[Automaton], part: Ints, worlds: Problem, digits: int, workers: Workers
) -> Floats:
    """[world], at most what the graph of its own part earns there."""
    values = np.empty(worlds.num_worlds)
    for number in np.unique(part):
        own = np.flatnonzero(part == number)
        found = world_values(worlds.space.select(own), graphs[number], workers, digits)
        values[own] = found.values - found.error
    return values


def _solved(
    part: Part,
    start: Solution,
    precision: float,
    config: SolverConfig,
    keep: Callable[[Solution, Workers], Any],
    stop_flag: Ints | None,
) -> Any:
    with (
        thread_limit(1),
        single_threaded_blas(),
        Workers(1, stop_flag) as workers,
        suppress(Stopped),
    ):
        problem = part.problem()
        space = searched_space(problem.space, config)
        precision = max(precision, _ROUNDINGS * space.tables.rounding)
        earlier, least_upper = None, math.inf
        # Rounds on grids of beliefs are planned and charged beforehand, and need no warm start.
        if spent := grid_budget(space, config):
            share = min(max(part.work, 2 * config.least_grid_budget) / spent, 1)
            config = replace(config, grid_budget=share * config.grid_budget)
        else:
            earlier = _warm_start(start, problem, workers, config)
        rounds = search(space, precision, _MEMORY, 0, workers, config, earlier)
        for number, (lower, upper) in enumerate(rounds):
            workers.raise_if_stopped()
            least_upper = min(least_upper, upper.value)
            if isinstance(lower, GridOpening) or isinstance(upper, GridBound):
                is_last = isinstance(lower, GridOpening) and number == len(lower.resolutions)
                is_spent = is_last and spent >= part.work / 2
            else:
                spent += lower.cost
                is_spent = number > 0 and spent + upper.cost >= part.work
            if is_spent or least_upper - lower.value <= precision:
                break
        last = Snapshot(0, 0.0, lower.value, least_upper, lower.size, upper.size)
        vectors = from_nodes(MOMDP(problem), lower.vectors())
        return keep(Solution(vectors, "iterations", (last,)), workers)
    return None


def _warm_start(
    start: Solution, problem: Problem, workers: Workers, config: SolverConfig
) -> Vectors | None:
    """The solution's policy with its values in this problem, unless that takes too much memory."""
    before, vectors = record_of(start.problem), nodes_of(start.alpha_vectors)
    needed = 8.0 * config.copies * len(vectors.values) * problem.num_worlds
    if vectors.entry_nodes is None or needed > max(_MEMORY, config.copies * vectors.values.nbytes):
        return None
    numbers = problem.spec.numbers_of(before.spec, "The plan")
    earlier = Earlier(before.space_of(vectors), vectors.nodes, vectors.entry_nodes, *numbers)
    space = problem.space
    return carried_over(earlier, space, config).evaluated(space, workers, config)
