"""Running the search until a limit is reached, or Ctrl-C."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import nullcontext
from contextvars import copy_context
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias, TypeVar

from mcbrl_solver.base.interrupts import listening
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.lower.warm_start import WarmStart
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.running.first_bounds import Needs, first_bounds
from mcbrl_solver.search import search, searched_space

StopReason: TypeAlias = Literal["precision", "time", "iterations", "memory", "interrupted"]
Result = TypeVar("Result")

_GRACE = 0.1  # seconds that the first bounds get, however short the time limit
_ROUNDINGS = 4  # allowances that the two bounds hold between them, however long the search
_POLL = 0.1  # seconds between looks at the clock and at Ctrl-C


@dataclass(frozen=True)
class Limits:
    """The limits of a search, which stops at the first that it reaches."""

    seconds: float
    precision: float
    iterations: float
    memory: float  # bytes


class Snapshot(NamedTuple):
    """The solver's state before one round: a row of `Solution.history`.

    Attributes:
        iteration, seconds: the rounds and the time that have gone by.
        lower, upper: the bounds on the optimal value of the K worlds.
        num_vectors, num_beliefs: the sizes of the lower and of the upper bound.

    Example:
        >>> import mcbrl_ppl as mc
        >>> mc.solve(mc.MDP([[[1]]], [[2]], 0.5)).history[0].iteration
        0
    """

    iteration: int
    seconds: float
    lower: float
    upper: float
    num_vectors: int
    num_beliefs: int


class Solved(NamedTuple):
    """What a search found, how its bounds moved, and why it stopped."""

    vectors: Vectors
    history: list[Snapshot]
    stop_reason: StopReason


def run_search(
    space: Space,
    limits: Limits,
    seed: int,
    threads: int | None,
    config: SolverConfig,
    start: WarmStart | None = None,
    report: Callable[[Snapshot], None] = lambda _: None,
    *,
    listens: bool = True,
) -> Solved:
    started = time.perf_counter()
    space = searched_space(space, config)
    limits = replace(limits, precision=max(limits.precision, _ROUNDINGS * space.tables.rounding))
    earlier, known_upper = None, start.upper if start else math.inf
    if start:  # no limit cuts this short, or the result could be worse than the warm start
        with Workers(threads) as workers:
            earlier = start.evaluated(space, workers, config)

    forbidding = _forbidding_limit(space, limits, config)

    def without_rounds(workers: Workers) -> tuple[Vectors, list[Snapshot], StopReason | None]:
        vectors, lower, upper = first_bounds(space, limits.memory, workers, config, earlier)
        figures = lower, min(upper, known_upper), vectors.nodes.size, 0
        report(latest := Snapshot(0, time.perf_counter() - started, *figures))
        is_closed = latest.upper - latest.lower <= limits.precision
        return vectors, [latest], "precision" if is_closed else forbidding

    def rounds(workers: Workers) -> tuple[Vectors, list[Snapshot], StopReason | None]:
        history: list[Snapshot] = []
        bounds = search(space, limits.precision, limits.memory, seed, workers, config, earlier)
        while True:
            lower, upper = next(bounds)
            least_upper = min(upper.value, history[-1].upper if history else known_upper)
            figures = lower.value, least_upper, lower.size, upper.size
            history.append(Snapshot(len(history), time.perf_counter() - started, *figures))
            report(history[-1])
            reason = _stop_reason(history[-1], limits, lower.is_full and upper.is_full)
            if reason or workers.stopped:
                return lower.vectors(), history, reason

    left = started + limits.seconds - time.perf_counter()
    work = without_rounds if forbidding else rounds
    (vectors, history, reason), cause = run_for(left, work, threads, listens=listens)
    return Solved(vectors, history, reason or cause)


def run_for(
    seconds: float, work: Callable[[Workers], Result], threads: int | None, *, listens: bool = True
) -> tuple[Result, StopReason]:
    """Run `work` in another thread, so that this one is free to stop its workers in time.

    If it `listens`, the first Ctrl-C stops them too, and does not end the program.
    """
    deadline = time.perf_counter() + max(seconds, _GRACE)
    cause: StopReason = "time"

    def interrupt() -> None:
        nonlocal cause
        cause = "interrupted"
        workers.stop()

    with (
        ThreadPoolExecutor(1) as runner,
        Workers(threads) as workers,
        listening(interrupt) if listens else nullcontext(),
    ):
        running = runner.submit(copy_context().run, work, workers)
        while not running.done():
            try:
                left = deadline - time.perf_counter()
                if left <= 0:
                    workers.stop()
                wait([running], timeout=min(left, _POLL) if left > 0 else _POLL)
            except KeyboardInterrupt:
                if not listens or cause != "time":
                    raise
                interrupt()
    return running.result(), cause


def _forbidding_limit(space: Space, limits: Limits, config: SolverConfig) -> StopReason | None:
    """The limit that a search would overrun before its first round was done, if any."""
    needs = Needs.of_search(space, config)
    if needs.memory > max(limits.memory, config.free_bytes):
        return "memory"
    return "time" if needs.seconds > limits.seconds + config.free_seconds else None


def _stop_reason(latest: Snapshot, limits: Limits, is_full: bool) -> StopReason | None:
    if latest.upper - latest.lower <= limits.precision:
        return "precision"
    if latest.iteration >= limits.iterations:
        return "iterations"
    if is_full:
        return "memory"
    return "time" if latest.seconds >= limits.seconds else None
