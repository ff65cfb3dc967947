"""Drawing a certificate's worlds here, and scoring them on all cores, until done or Ctrl-C."""

from __future__ import annotations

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
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._bounds.scores import (
    ReplicateBounds,
    ReplicateSettings,
    WorldScores,
    measure,
    require_same_ranges,
    solve_replicate,
)
from mcbrl_ppl._compile.problem import Problem, Source
from mcbrl_ppl._support.errors import AssumptionError
from mcbrl_ppl._support.machine import default_threads
from mcbrl_ppl._support.progress import Update, progress_bar
from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.base.interrupts import listening
from mcbrl_solver.base.workers import available_cores, new_stop_flag
from mcbrl_solver.compress.graphs.automaton import Automaton

PILOT, SCORED = range(2)  # streams of replicates, which share no random key
_POLL = 0.1  # seconds between looks at Ctrl-C
_MOST_PENDING = 64  # on a user's executor; each job holds its worlds


class Job(NamedTuple):
    """One evaluation of the graph in fresh worlds, or one solve of a replicate."""

    place: float  # from 0 to 1, in its stream
    work: Callable[[Ints | None], Any]  # takes the stop flag
    results: list[Any]  # where it has a slot, by the order in which jobs are made
    is_replicate: bool


@dataclass
class JobRunner:
    """Draws the worlds of a certificate's jobs in this thread, and runs the jobs on others."""

    problem: Problem
    source: Source
    automaton: Automaton
    seed: int
    chunk: int
    executor: Executor | None
    threads: Executor
    update: Update
    stop_flag: Ints
    failures: list[BaseException] = field(default_factory=list)

    @property
    def is_stopped(self) -> bool:
        return bool(self.stop_flag[0])

    def fresh(
        self, first: int, last: int, digits: int, results: list[WorldScores | None]
    ) -> Iterator[Job]:
        for begin in range(first, last, self.chunk):
            drawn = self.source.draw(min(self.chunk, last - begin), "certify", self.seed, begin)
            work = partial(
                measure, self.automaton, require_same_ranges(self.problem, drawn), digits
            )
            yield Job((begin - first) / (last - first), work, results, False)

    def replicates(
        self,
        setup: ReplicateSettings,
        levels: Sequence[int],
        stream: int,
        results: list[ReplicateBounds | None],
    ) -> Iterator[Job]:
        step = max(min(self.chunk, 1024) // setup.size, 1)
        for first in range(0, len(levels), step):
            count = min(step, len(levels) - first)
            samples = self.source.replicates(count, setup.size, self.seed, stream, first)
            for number, sample in enumerate(samples, first):
                own = require_same_ranges(self.problem, sample), setup.up_to(levels[number])
                yield Job(number / len(levels), partial(solve_replicate, *own), results, True)

    def paired(
        self,
        setup: ReplicateSettings,
        count: int,
        measures: list[WorldScores | None],
        replicates: list[ReplicateBounds | None],
    ) -> Iterator[Job]:
        """One ordinary sample, dealt into `count`, in each of which both terms are taken."""
        drawn = self.source.draw(count * setup.size, "pool", self.seed)
        for number in range(count):
            sample = require_same_ranges(self.problem, drawn).select(
                np.arange(number, drawn.num_worlds, count)
            )
            place = number / count
            yield Job(place, partial(solve_replicate, sample, setup), replicates, True)
            yield Job(
                place, partial(measure, self.automaton, sample, setup.digits), measures, False
            )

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
        if self.executor is None or not job.is_replicate:
            return self.threads.submit(job.work, self.stop_flag)
        try:
            return self.executor.submit(job.work, None)
        except RuntimeError as error:  # it is broken, or was shut down
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed

    def _collect(self, pending: dict[Future[Any], tuple[Job, int]], left: int) -> None:
        while len(pending) > left and not self.is_stopped:
            done = wait(pending, _POLL, FIRST_COMPLETED).done
            # A future that its executor has cancelled is never reported.
            for future in [*done, *(own for own in pending if own.cancelled() and own not in done)]:
                self._keep(future, *pending.pop(future))

    def _keep(self, future: Future[Any], job: Job, slot: int) -> None:
        try:
            job.results[slot] = future.result()
        except Exception as error:
            if isinstance(error, AssumptionError) or not job.is_replicate:
                raise
            self.failures.append(error)


@contextmanager
def job_runner(
    problem: Problem,
    source: Source,
    automaton: Automaton,
    seed: int,
    chunk: int,
    executor: Executor | None,
) -> Iterator[JobRunner]:
    stop_flag = new_stop_flag()
    with (
        progress_bar("Certifying", 1) as update,
        ThreadPoolExecutor(default_threads() or available_cores()) as threads,
        listening(partial(stop_flag.fill, 1)),
    ):
        try:
            yield JobRunner(
                problem, source, automaton, seed, chunk, executor, threads, update, stop_flag
            )
        finally:
            stop_flag[0] = 1


def finished_part(results: Sequence[Any]) -> int:
    """How many came before the first that is missing."""
    return next((at for at, result in enumerate(results) if result is None), len(results))
