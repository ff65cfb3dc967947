"""Drawing a certificate's worlds here, and scoring them on all cores, until done or Ctrl-C."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from heapq import merge
from typing import Any, NamedTuple, Protocol

from mcbrl_ppl._bounds.scores import (
    ReplicateBounds,
    ReplicateSettings,
    WorldScores,
    measure,
    relax_replicate,
    require_same_ranges,
    solve_replicate,
)
from mcbrl_ppl._bounds.simulation import Simulation, measure_by_runs
from mcbrl_ppl._compile.problem import Noise, Problem
from mcbrl_ppl._policies.kinds import SimulatedPolicy
from mcbrl_ppl._support.errors import AssumptionError, MCBRLError
from mcbrl_ppl._support.machine import default_threads
from mcbrl_ppl._support.progress import Update, progress_bar
from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.base.interrupts import listening
from mcbrl_solver.base.workers import available_cores, new_stop_flag
from mcbrl_solver.compress.graphs.automaton import Automaton

PILOT, SCORED, NOISE_PILOT = range(3)  # streams of replicates, which share no random key
_POLL = 0.1  # seconds between looks at Ctrl-C
_MOST_PENDING = 64  # on a user's executor; each job holds its worlds


class Job(NamedTuple):
    """One scoring of the policy in some worlds, or one solve of a replicate."""

    place: float  # from 0 to 1, in its stream
    work: Callable[[Ints | None], Any]  # takes the stop flag
    results: list[Any]  # where it has a slot, by the order in which jobs are made
    policy: Automaton | SimulatedPolicy | None = None  # None for a replicate


class ReplicateSource(Protocol):
    """Where replicates come from."""

    def replicates(self, count: int, size: int, *streams: int) -> list[Problem]: ...


def fresh_jobs(
    problem: Problem,
    policy: Automaton | Simulation,
    seed: int,
    numbers: range,
    digits: int,
    results: list[WorldScores | None],
) -> Iterator[Job]:
    """Draw the fresh worlds with these numbers, so many at once as the range's step says."""
    for begin in numbers:
        count = min(numbers.step, numbers.stop - begin)
        drawn = problem.source_for("certify").draw(count, "certify", seed, begin)
        worlds = require_same_ranges(problem, drawn)
        place = (begin - numbers.start) / (numbers.stop - numbers.start)
        if isinstance(policy, Automaton):
            yield Job(place, partial(measure, policy, worlds, digits), results, policy)
        else:
            work = partial(measure_by_runs, policy, worlds, digits, (seed, begin))
            yield Job(place, work, results, policy.policy)


def replicate_jobs(
    problem: Problem,
    source: ReplicateSource,
    streams: tuple[int, int],
    chunk: int,
    setup: ReplicateSettings,
    levels: Sequence[int],
    results: list[ReplicateBounds | None],
    noise: Noise | None = None,
) -> Iterator[Job]:
    """With a `noise` they reveal that, and otherwise they search."""
    step = max(min(chunk, 1024) // setup.size, 1)
    for first in range(0, len(levels), step):
        samples = source.replicates(min(step, len(levels) - first), setup.size, *streams, first)
        for number, sample in enumerate(samples, first):
            own = require_same_ranges(problem, sample), setup.up_to(levels[number])
            work = partial(solve_replicate, *own)
            if noise:
                law, stream = noise.law(sample.draws), (*streams, number)
                work = partial(relax_replicate, own[0], own[1], noise.moves, law, stream)
            yield Job(number / len(levels), work, results)


@dataclass
class JobRunner:
    """Draws the worlds of a certificate's jobs in this thread, and runs the jobs on others."""

    executor: Executor | None
    threads: Executor
    one_thread: Executor  # for a user's code, which need not be safe on several
    update: Update
    stop_flag: Ints
    deadline: float
    failures: list[BaseException] = field(default_factory=list)
    is_late: bool = False
    has_scores: bool = False  # of the policy, without which there would be no bound

    @property
    def was_interrupted(self) -> bool:
        return self.is_stopped and not self.is_late

    @property
    def is_stopped(self) -> bool:
        return bool(self.stop_flag[0])

    def run(self, text: str, *streams: Iterable[Job]) -> None:
        """Fills each job's slot. That of a failed or an unfinished one keeps None."""
        pending: dict[Future[Any], tuple[Job, int]] = {}
        most = _MOST_PENDING if self.executor else 3 * available_cores()
        try:
            for job in () if self.is_stopped else merge(*streams, key=lambda job: job.place):
                job.results.append(None)
                pending[self._submit(job)] = job, len(job.results) - 1
                self.update(completed=job.place, description=text)
                self._collect(pending, most - 1)
                if self.is_stopped:
                    break
            self._collect(pending, 0)
        except KeyboardInterrupt:
            self.stop_flag[0] = 1
        finally:
            unfinished = [future for future in pending if not future.done()]
            for future in unfinished:
                future.cancel()
        for future in pending.keys() - unfinished:
            self._keep(future, *pending[future])

    def _submit(self, job: Job) -> Future[Any]:
        if self.executor is None or isinstance(job.policy, Automaton):
            is_users = isinstance(job.policy, SimulatedPolicy) and job.policy.is_users_code
            return (self.one_thread if is_users else self.threads).submit(job.work, self.stop_flag)
        try:
            return self.executor.submit(job.work, None)
        except RuntimeError as error:  # it is broken, or was shut down
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed

    def _collect(self, pending: dict[Future[Any], tuple[Job, int]], left: int) -> None:
        while len(pending) > left and not self.is_stopped:
            is_waiting = any(job.policy is not None for job, _ in pending.values())
            if time.perf_counter() > self.deadline and (self.has_scores or not is_waiting):
                self.is_late, self.stop_flag[0] = True, 1
            done = wait(pending, _POLL, FIRST_COMPLETED).done
            # A future that its executor has cancelled is never reported.
            for future in [*done, *(own for own in pending if own.cancelled() and own not in done)]:
                self._keep(future, *pending.pop(future))

    def _keep(self, future: Future[Any], job: Job, slot: int) -> None:
        try:
            job.results[slot] = future.result()
            self.has_scores |= job.policy is not None and slot == 0
        except Exception as error:
            if self.executor and isinstance(job.policy, SimulatedPolicy) and _is_unsent(error):
                raise MCBRLError(
                    f"The policy could not be sent to the executor ({error}). Define it at the top "
                    "level of a module, or leave executor out."
                ) from error
            if isinstance(error, AssumptionError) or job.policy is not None:
                raise
            self.failures.append(error)


def _is_unsent(error: Exception) -> bool:
    return not isinstance(error, MCBRLError) and "pickle" in repr(error).lower()


@contextmanager
def job_runner(executor: Executor | None, deadline: float) -> Iterator[JobRunner]:
    stop_flag = new_stop_flag()
    with (
        progress_bar("Certifying", 1) as update,
        ThreadPoolExecutor(default_threads() or available_cores()) as threads,
        ThreadPoolExecutor(1) as one_thread,
        listening(partial(stop_flag.fill, 1)),
    ):
        try:
            yield JobRunner(executor, threads, one_thread, update, stop_flag, deadline)
        finally:
            stop_flag[0] = 1


def finished_part(results: Sequence[Any]) -> int:
    """How many came before the first that is missing."""
    return next((at for at, result in enumerate(results) if result is None), len(results))
