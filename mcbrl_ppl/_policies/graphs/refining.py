"""`refine`: improving a graph on a stream of new draws from the prior."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem, Source
from mcbrl_ppl._policies.graphs.building import total_graph, with_use
from mcbrl_ppl._policies.graphs.convert import Graph, naming_faults, to_automaton
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import MCBRLError, counted, expect, not_negative, seed_number
from mcbrl_ppl._support.machine import all_cores, default_threads, memory_size, single_threaded_blas
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.workers import Stopped, Workers, available_cores
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.config import GraphConfig
from mcbrl_solver.compress.graphs import closing
from mcbrl_solver.compress.graphs.measures import compactly_unfolded, mean_value
from mcbrl_solver.config import DEFAULT
from mcbrl_solver.lower.refining import Refiner
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import Values, solve_values
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.running.driver import run_for
from mcbrl_solver.running.warm_up import load_kernels, load_sketch_kernels


@dataclass(frozen=True)
class StreamConfig:
    """How `refine` sizes its samples of worlds."""

    samples: int = 3  # that the time should suffice for; a few large ones gain most
    sample_cost: int = 2000  # sweeps of the graph that take as long as one sample
    worlds: tuple[int, int] = 256, 32_768  # in a sample, at least and at most
    rounds: int = 4  # on one sample
    growth: float = 1.5  # of the samples, once one's changes have failed on the next
    memory: float = 3e9  # bytes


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
    config, graph_config = config_of(StreamConfig), config_of(GraphConfig)
    with naming_faults(graph, problem.spec):
        space, unfolded = compactly_unfolded(problem.space, automaton, graph_config)
    load_kernels(space)
    load_sketch_kernels()
    stream = _Stream(graph, source, seed_number(seed), seconds, config, graph_config)
    cost = config.samples * config.sample_cost * unfolded.controller.step_cost(space)
    nanoseconds = 1e9 * seconds * (default_threads() or available_cores())
    wanted = problem.num_worlds * max(nanoseconds / cost, 1)
    with progress_bar("Refining", seconds or None) as update, single_threaded_blas():

        def work(workers: Workers) -> None:
            with suppress(Stopped):
                stream.run(wanted, int(unfolded.controller.row_start[-1]), workers, update)

        run_for(seconds, work, default_threads())
    if stream.best is graph:
        return graph.copy()
    with all_cores() as workers:
        return with_use(stream.best, problem, graph_config, workers)


def refining_seconds(name: str, seconds: float) -> float:
    if not_negative(name, seconds) == math.inf:
        raise MCBRLError(f"{name} must be finite, since refining has no other end.")
    return float(seconds)


class _Stream:
    """One run of refining. `best` is the latest graph that gained on worlds new to it."""

    def __init__(
        self, graph: Graph, source: Source, seed: int, seconds: float, config: StreamConfig,
        graph_config: GraphConfig,
    ) -> None:  # fmt: skip
        self._config, self._graph_config = config, graph_config
        self.best, self._source, self._seed = graph, source, seed
        self._seconds, self._began = seconds, time.perf_counter()
        self._rng, self._gain = np.random.default_rng(seed), 0.0
        self._memory = min(config.memory, memory_size() / 2)

    def run(self, wanted: float, rows: int, workers: Workers, update: Callable[..., None]) -> None:
        proposed, round_time = self.best, 0.0
        for number in count():
            began = self._spent
            room = self._memory / (8 * DEFAULT.copies * 2 * rows)
            size = int(np.clip(min(wanted, room), *self._config.worlds))
            worlds = self._source.draw(size, "refine", self._seed, number)
            found = _measured(self.best, worlds, self._graph_config, workers)
            if proposed is not self.best:
                rival = _measured(proposed, worlds, self._graph_config, workers)
                if rival.value > found.value:
                    self.best, found = proposed, rival
                else:
                    wanted *= self._config.growth
            evaluation_time = self._spent - began
            update(
                completed=self._spent, description=f"Refining: {counted(len(self.best), 'node')}"
            )
            if self._spent + round_time + evaluation_time > self._seconds:
                return
            refiner = Refiner(
                found.space, found.nodes, self._gain, self._memory, self._rng, workers
            )
            for _ in range(self._config.rounds):
                began = self._spent
                refiner.refine()
                round_time = self._spent - began
                if self._spent + round_time + 1.5 * evaluation_time > self._seconds:
                    break
            self._gain, rows = refiner.recent_gain, int(refiner.best.controller.row_start[-1])
            proposed = _graph_of(refiner, worlds, self._graph_config)

    @property
    def _spent(self) -> float:
        return time.perf_counter() - self._began


class _Measured(NamedTuple):
    """A graph's mean value on a sample, and its nodes there with their vectors."""

    value: float
    space: Space  # without stages, for a graph that loops through a long horizon
    nodes: tuple[Controller, Values]


def _measured(graph: Graph, worlds: Problem, config: GraphConfig, workers: Workers) -> _Measured:
    automaton = to_automaton(graph, worlds.spec)
    with naming_faults(graph, worlds.spec):
        space, (controller, roots, _) = compactly_unfolded(worlds.space, automaton, config)
    tolerance = DEFAULT.refining_tolerance * space.tables.tolerance_scale
    values = solve_values(space, controller, tolerance, workers)
    if space is worlds.space:
        value = space.roots.dot(values.vectors[controller.rows(roots)]).sum()
    else:
        value = mean_value(worlds.space, automaton, config, workers)
    workers.raise_if_stopped()
    return _Measured(float(value), space, (controller, values))


def _graph_of(refiner: Refiner, worlds: Problem, config: GraphConfig) -> Graph:
    space, policy = refiner.space, refiner.best
    roots = policy.entry_nodes[: len(space.start_visible)]
    controller, kept, roots = policy.controller.pruned(space, roots)
    used = Policy(controller, roots, policy.values, policy.occupancy.take(kept))
    return total_graph(closing.partial_graph(space, used), worlds, None, config)
