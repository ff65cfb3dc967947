"""`solve` and its result."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

from mcbrl_ppl._compile.momdp import MOMDP, as_momdp, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.named import names_of
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.vectors import AlphaVectors, from_nodes, nodes_of
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import (
    MCBRLError,
    counted,
    expect,
    listing,
    not_negative,
    seed_number,
    warn,
    whole_number,
)
from mcbrl_ppl._support.machine import default_threads, memory_size, single_threaded_blas
from mcbrl_ppl._support.progress import progress_bar, progress_setting
from mcbrl_ppl._support.rounding import round_down, round_up
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.lower.warm_start import Earlier, WarmStart, carried_over
from mcbrl_solver.running.driver import Limits, Snapshot, StopReason, run_search
from mcbrl_solver.running.first_bounds import Needs
from mcbrl_solver.running.warm_up import load_kernels

DEFAULT_SECONDS = 10.0
_DEFAULT_MEMORY = 4e9
_TIME_DOUBT = 3  # the factor by which an estimate of time may be too high
_ADVICE = {
    "precision": "the gap is within the precision asked for, or as small as rounding allows",
    "time": "a longer time_limit would narrow the gap",
    "iterations": "more iterations would narrow the gap",
    "memory": "a larger memory_limit would narrow the gap",
    "interrupted": "the bounds hold all the same",
}


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The solver's result. Its bounds are about the K worlds, not about the prior.

    Attributes:
        alpha_vectors: the policy, as `AlphaVectors`.
        stop_reason: "precision", "time", "iterations", "memory" or "interrupted".
        history: a `Snapshot` for each round.

    Example:
        >>> import mcbrl_ppl as mc
        >>> solution = mc.solve(mc.MDP([[[1]]], [[2]], 0.5))
        >>> round(solution.lower, 3), round(solution.upper, 3)
        (4.0, 4.0)
    """

    alpha_vectors: AlphaVectors
    stop_reason: StopReason
    history: tuple[Snapshot, ...]

    @property
    def problem(self) -> MOMDP:
        """The K worlds that were solved."""
        return self.alpha_vectors.problem

    @property
    def lower(self) -> float:
        """The policy behind `alpha_vectors` is worth at least this."""
        return self.history[-1].lower

    @property
    def upper(self) -> float:
        """No policy is worth more."""
        return self.history[-1].upper

    def __repr__(self) -> str:
        count = self.problem.num_samples
        scope = f" on {count:,} worlds" if count > 1 else ""
        return (
            f"Optimal value{scope}: {round_down(self.lower, 6)} to "
            f"{round_up(self.upper, 6)}, with {counted(len(self.alpha_vectors), 'alpha-vector')}.\n"
            f"Stopped after {self.history[-1].seconds:.1f} s ({self.stop_reason}): "
            f"{_ADVICE[self.stop_reason]}."
        )


def solve(
    problem: MOMDP | World,
    *,
    time_limit: float | None = None,
    precision: float = 1e-3,
    max_iterations: int | None = None,
    memory_limit: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    threads: int | None = None,
    warm_start: Solution | None = None,
) -> Solution:
    """Bound the optimal value of the K worlds from both sides, and find a policy.

    It stops at the first limit reached, or on Ctrl-C, always with valid bounds and a usable
    policy. Unless the clock or Ctrl-C stops it, the same seed gives the same result.

    It first estimates what it needs. If the limits allow no search, it returns the first bounds,
    with a simple policy. If even those would overrun `time_limit` it warns, and if they would
    overrun `memory_limit` it refuses. It may always use 50 MB and half a second.

    Args:
        problem: a compiled problem, or one world.
        time_limit: seconds, not counting the loading of compiled kernels. By default 10, or no
            limit if `max_iterations` is given.
        precision: stop once upper − lower is this small, or is no more than rounding.
        max_iterations: stop after so many rounds.
        memory_limit: bytes for the search. By default 4 GB, or half the machine's if that is less.
        seed: for the search's random choices.
        progress: by default it shows on a terminal only.
        threads: by default, all the cores that this process may use.
        warm_start: an earlier `Solution` to continue from. Its problem needs the same labels, but
            may have other weights, rewards or worlds. Its policy is evaluated on this problem,
            however short the time limit, and the lower bound starts at that value or above. Its
            upper bound counts only if the two problems are exactly the same.

    Returns:
        A `Solution`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> solution = mc.solve(mcbrl_models.tiger_world())
        >>> round(solution.lower, 1), solution.stop_reason
        (19.4, 'precision')
    """
    problem = as_momdp(problem)
    if time_limit is None:
        time_limit = DEFAULT_SECONDS if max_iterations is None else math.inf
    has_memory_limit = memory_limit is not None
    if memory_limit is None:
        memory_limit = min(_DEFAULT_MEMORY, memory_size() / 2)
    limits = Limits(
        seconds=not_negative("time_limit", time_limit),
        precision=not_negative("precision", precision),
        iterations=math.inf
        if max_iterations is None
        else whole_number("max_iterations", max_iterations, 0),
        memory=not_negative("memory_limit", memory_limit),
    )
    seed = seed_number(seed)
    threads = default_threads() if threads is None else whole_number("threads", threads)
    began, config = time.perf_counter(), config_of(SolverConfig)
    record = record_of(problem)
    space = record.space
    if not len(space.start_visible):
        raise MCBRLError("Every start state is terminal, so there is nothing to decide.")
    needs = Needs.of_first_bounds(space, config)
    _check_memory(record, needs.memory, limits.memory, has_memory_limit, config)
    start = None if warm_start is None else _warm_start(warm_start, record, limits.memory, config)
    _check_time(needs.seconds, start.seconds(space) if start else 0.0, limits.seconds, config)
    limits = replace(limits, seconds=max(limits.seconds - (time.perf_counter() - began), 0))

    with single_threaded_blas(), progress_setting(progress):
        with progress_bar("Loading kernels"):
            load_kernels(space)
        total = limits.seconds if 0 < limits.seconds < math.inf else None
        with progress_bar("Solving", total) as update:

            def report(latest: Snapshot) -> None:
                bounds = f"{round_down(latest.lower, 6)} to {round_up(latest.upper, 6)}"
                text = f"Solving: {bounds}, {counted(latest.num_vectors, 'vector')}"
                update(completed=latest.seconds, description=text)

            solved = run_search(space, limits, seed, threads, config, start, report)
    return Solution(from_nodes(problem, solved.vectors), solved.stop_reason, tuple(solved.history))


def _check_memory(
    problem: Problem, needed: float, limit: float, is_given: bool, config: SolverConfig
) -> None:
    """Refuse if even the simplest policy's vectors do not fit. Only warn about our own default."""
    allowed = max(limit, config.free_bytes)
    if needed <= allowed:
        return
    fitting = int(problem.num_worlds * allowed / needed)
    fewer = f", or use at most {counted(fitting, 'world')}" if fitting else ""
    searching = Needs.of_search(problem.space, config).memory
    message = (
        f"The first bounds of this problem need about {_megabytes(needed)} of memory, and a search "
        f"{_megabytes(searching)}, but memory_limit is {limit / 1e6:,.0f} MB. Raise it{fewer}."
    )
    if is_given or needed > memory_size():
        raise MCBRLError(message)
    warn(message)


def _megabytes(size: float) -> str:
    return f"{math.ceil(size / 1e6):,} MB"


def _check_time(first: float, warming: float, limit: float, config: SolverConfig) -> None:
    """Warn if the work that nothing can cut short would clearly overrun the limit."""
    if first + warming <= _TIME_DOUBT * (limit + config.free_seconds):
        return
    what, advice = "The first bounds take", "use fewer worlds"
    if warming > first:
        what, advice = "Evaluating warm_start takes", "leave warm_start out"
    warn(
        f"{what} roughly {math.ceil(first + warming):,} s on one core and cannot be cut short, so "
        f"time_limit={limit:g} will be overrun. Raise it, or {advice}."
    )


def _warm_start(
    solution: Solution, problem: Problem, memory: float, config: SolverConfig
) -> WarmStart:
    expect("warm_start", solution, Solution, "the result of solve")
    before, vectors = record_of(solution.problem), nodes_of(solution.alpha_vectors)
    if vectors.entry_nodes is None:
        raise MCBRLError("warm_start needs the solver's own vectors, but these were given by hand.")
    numbers = problem.spec.numbers_of(before.spec, "warm_start")
    # Step functions may differ in the values that they reach, but not in their variables.
    mine, theirs = problem.spec.visible_states, before.spec.visible_states
    if names_of(mine[0]) != names_of(theirs[0]) or set(mine).isdisjoint(theirs):
        raise MCBRLError(
            f"warm_start has the visible states {listing(theirs)}, not {listing(mine)}."
        )
    earlier = Earlier(before.space_of(vectors), vectors.nodes, vectors.entry_nodes, *numbers)
    start = carried_over(earlier, problem.space, config)
    needed = 8.0 * config.copies * start.controller.row_start[-1] * problem.num_worlds
    if needed > memory:
        raise MCBRLError(
            f"To continue from warm_start would take about {needed:.2g} bytes, and memory_limit is "
            f"{memory:.2g}. Raise it, or leave warm_start out."
        )
    return start._replace(upper=solution.upper) if problem.tables.equals(before.tables) else start
