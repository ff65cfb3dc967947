"""`refine`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem, Source
from mcbrl_ppl._policies.graphs.building import total_graph, with_use
from mcbrl_ppl._policies.graphs.convert import Graph, naming_faults, to_automaton
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.errors import MCBRLError, counted, expect, not_negative, seed_number
from mcbrl_ppl._support.machine import all_cores, default_threads, memory_size, single_threaded_blas
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.workers import Stopped, Workers, available_cores
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.graphs import closing
from mcbrl_solver.compress.graphs.measures import compactly_unfolded, mean_value
from mcbrl_solver.config import DEFAULT
from mcbrl_solver.lower.refining import Refiner
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import Values, solve_values
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.running.driver import run_for
from mcbrl_solver.running.warm_up import load_kernels, load_sketch_kernels

_SAMPLES = 3  # that the time is meant to suffice for; a few large ones gain more than many small
_SAMPLE_COST = 2000  # sweeps of the graph that take as long as one sample
_FEWEST_WORLDS, _MOST_WORLDS = 256, 32_768
_ROUNDS = 4  # on one sample
_MORE_WORLDS = 1.5  # once a sample's changes have failed on the next
_MEMORY = 3e9


def refine(graph: Graph, solution: Solution, *, time_limit: float, seed: int = 0) -> Graph:
    """Improve a graph on a stream of new draws, so that it fits the prior and not its K worlds.

    Changes are proposed on one large sample, and kept only if they gain on the next. The graph
    may grow. Both regret bounds hold for the result, which `certify` judges on draws of its own.
    The clock decides how far it gets, so a run need not repeat. Ctrl-C keeps the best so far.

    Args:
        graph: any policy graph for the problem. It is not changed.
        solution: of a problem that was drawn from a model.
        time_limit: seconds, not counting the loading of compiled kernels.
        seed: picks the new draws.

    Returns:
        The improved graph or, if nothing gained, a copy of the given one.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> solution = mc.solve(mc.compile_prior(mcbrl_models.chain, 5), max_iterations=2)
        >>> better = mc.refine(mc.policy_graph(solution), solution, time_limit=0.5)
    """
    expect("solution", solution, Solution, "the result of solve")
    problem, seconds = record_of(solution.problem), refining_seconds("time_limit", time_limit)
    source = problem.source_for("refine")
    automaton = to_automaton(graph, problem.spec)
    with naming_faults(graph, problem.spec):
        space, unfolded = compactly_unfolded(problem.space, automaton)
    load_kernels(space)
    load_sketch_kernels()
    stream = _Stream(graph, source, seed_number(seed), seconds)
    cost = _SAMPLES * _SAMPLE_COST * unfolded.controller.step_cost(space) / problem.num_worlds
    wanted = max(
        1e9 * seconds * (default_threads() or available_cores()) / cost, problem.num_worlds
    )
    with progress_bar("Refining", seconds or None) as update, single_threaded_blas():

        def work(workers: Workers) -> None:
            with suppress(Stopped):
                stream.run(wanted, int(unfolded.controller.row_start[-1]), workers, update)

        run_for(seconds, work, default_threads())
    if stream.best is graph:
        return graph.copy()
    with all_cores() as workers:
        return with_use(stream.best, problem, workers)


def refining_seconds(name: str, seconds: float) -> float:
    if not_negative(name, seconds) == math.inf:
        raise MCBRLError(f"{name} must be finite, since refining has no other end.")
    return float(seconds)


class _Stream:
    """`best` is the latest graph that gained on worlds which did not propose it."""

    def __init__(self, graph: Graph, source: Source, seed: int, seconds: float) -> None:
        self.best, self._source, self._seed = graph, source, seed
        self._seconds, self._began = seconds, time.perf_counter()
        self._rng, self._gain = np.random.default_rng(seed), 0.0
        self._memory = min(_MEMORY, memory_size() / 2)

    def run(self, wanted: float, rows: int, workers: Workers, update: Callable[..., None]) -> None:
        proposed, round_time = self.best, 0.0
        for number in count():
            began = self._spent
            room = self._memory / (8 * DEFAULT.copies * 2 * rows)
            size = int(np.clip(min(wanted, room), _FEWEST_WORLDS, _MOST_WORLDS))
            worlds = self._source.draw(size, "refine", self._seed, number)
            found = _measured(self.best, worlds, workers)
            if proposed is not self.best:
                rival = _measured(proposed, worlds, workers)
                if rival.value > found.value:
                    self.best, found = proposed, rival
                else:
                    wanted *= _MORE_WORLDS
            evaluation_time = self._spent - began
            update(
                completed=self._spent, description=f"Refining: {counted(len(self.best), 'node')}"
            )
            if self._spent + round_time + evaluation_time > self._seconds:
                return
            refiner = Refiner(
                found.space, found.nodes, self._gain, self._memory, self._rng, workers
            )
            for _ in range(_ROUNDS):
                began = self._spent
                refiner.refine()
                round_time = self._spent - began
                if self._spent + round_time + 1.5 * evaluation_time > self._seconds:
                    break
            self._gain, rows = refiner.recent_gain, int(refiner.best.controller.row_start[-1])
            proposed = _graph_of(refiner, worlds)

    @property
    def _spent(self) -> float:
        return time.perf_counter() - self._began


class _Measured(NamedTuple):
    value: float
    space: Space  # without stages, for a graph that loops through a long horizon
    nodes: tuple[Controller, Values]


def _measured(graph: Graph, worlds: Problem, workers: Workers) -> _Measured:
    automaton = to_automaton(graph, worlds.spec)
    with naming_faults(graph, worlds.spec):
        space, (controller, roots, _) = compactly_unfolded(worlds.space, automaton)
    tolerance = DEFAULT.refining_tolerance * space.tables.tolerance_scale
    values = solve_values(space, controller, tolerance, workers)
    if space is worlds.space:
        value = space.roots.dot(values.vectors[controller.rows(roots)]).sum()
    else:
        value = mean_value(worlds.space, automaton, workers)
    workers.raise_if_stopped()
    return _Measured(float(value), space, (controller, values))


def _graph_of(refiner: Refiner, worlds: Problem) -> Graph:
    space, policy = refiner.space, refiner.best
    controller, kept, roots = policy.controller.pruned(
        space, policy.entry_nodes[: len(space.start_visible)]
    )
    used = Policy(controller, roots, policy.values, policy.occupancy.take(kept))
    return total_graph(closing.partial_graph(space, used), worlds)
