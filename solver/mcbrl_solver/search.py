"""The anytime loop: both bounds improve side by side, in rounds, until a limit is reached."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mcbrl_solver.interrupts import listening
from mcbrl_solver.lower.exploration import trial_length
from mcbrl_solver.lower.iteration import LowerBound
from mcbrl_solver.lower.policy import Policy
from mcbrl_solver.model import Model
from mcbrl_solver.upper.best_first import UpperBound
from mcbrl_solver.upper.graph import NODES
from mcbrl_solver.upper.revealed import solve_revealed
from mcbrl_solver.workers import Stopped, Workers

StopReason: TypeAlias = Literal["precision", "time", "iterations", "memory", "interrupted"]

_GRACE = 0.1  # seconds that the first bounds get, however short the time limit


@dataclass(frozen=True)
class Limits:
    seconds: float
    precision: float
    iterations: float
    memory: float  # bytes


class Snapshot(NamedTuple):
    iteration: int
    seconds: float
    lower: float
    upper: float
    num_vectors: int
    num_beliefs: int


class Outcome(NamedTuple):
    policy: Policy
    history: list[Snapshot]
    stop_reason: StopReason


def search(
    model: Model,
    limits: Limits,
    seed: int,
    threads: int | None = None,
    report: Callable[[Snapshot], None] = lambda _: None,
    *,
    listens: bool = True,
) -> Outcome:
    """The search runs in another thread, so that this one is free for the clock and Ctrl-C.

    If it `listens`, the first Ctrl-C ends the search and not the program.
    """
    started = time.perf_counter()
    cause: StopReason = "time"

    def interrupt() -> None:
        nonlocal cause
        cause = "interrupted"
        workers.stop()

    with (
        ThreadPoolExecutor(2) as runner,
        Workers(threads) as workers,
        listening(interrupt) if listens else nullcontext(),
    ):
        running = runner.submit(_run, model, limits, seed, workers, runner, started, report)
        while not running.done():
            try:
                left = started + max(limits.seconds, _GRACE) - time.perf_counter()
                if left <= 0:
                    workers.stop()
                wait([running], timeout=min(left, 0.1) if left > 0 else 0.1)
            except KeyboardInterrupt:
                if not listens or cause != "time":
                    raise
                interrupt()
    policy, history, reason = running.result()
    return Outcome(policy, history, reason or cause)


def _run(
    model: Model,
    limits: Limits,
    seed: int,
    workers: Workers,
    runner: ThreadPoolExecutor,
    started: float,
    report: Callable[[Snapshot], None],
) -> tuple[Policy, list[Snapshot], StopReason | None]:
    def beside(task: Callable[[], object]) -> Future[object]:
        future = runner.submit(task)
        if workers.threads == 1:
            wait([future])
        return future

    lower_rng, upper_rng = np.random.default_rng(seed).spawn(2)
    tolerance = min(limits.precision / 10, 1e-5 * model.tables.tolerance_scale)
    lower = LowerBound(model, limits.precision, limits.memory / 2, lower_rng, workers)
    revealed = solve_revealed(model, tolerance, workers, 1 + 40 // model.tables.num_hypotheses)
    upper = UpperBound(model, revealed, lower.policy, limits.memory / 2, upper_rng, workers)
    history: list[Snapshot] = []
    while True:
        seconds = time.perf_counter() - started
        sizes = lower.best.controller.size, int(upper.graph.used[NODES])
        history.append(Snapshot(len(history), seconds, lower.value, upper.value, *sizes))
        report(history[-1])
        reason = _stop_reason(history[-1], limits, lower.is_full and upper.is_full)
        if reason or workers.stopped:
            return lower.best, history, reason

        policy, gap = lower.policy, upper.value - lower.value
        routes = upper.routes(lower.num_trials, trial_length(model.tables.discount))
        budget, goal = max(lower.cost, 5e6), lower.value + limits.precision
        lowering = beside(partial(upper.improve, policy, budget, goal))
        with suppress(Stopped):
            lower.improve(revealed.q, routes, gap)
        lowering.result()


def _stop_reason(latest: Snapshot, limits: Limits, is_full: bool) -> StopReason | None:
    if latest.upper - latest.lower <= limits.precision:
        return "precision"
    if latest.iteration >= limits.iterations:
        return "iterations"
    if is_full:
        return "memory"
    return "time" if latest.seconds >= limits.seconds else None
