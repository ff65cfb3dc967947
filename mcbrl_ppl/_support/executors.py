"""Independent jobs, on local processes or on any `concurrent.futures` executor."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack
from typing import Any, TypeVar

from mcbrl_ppl._support.local_pool import local_pool
from mcbrl_ppl._support.machine import thread_limit
from mcbrl_ppl._support.progress import progress_bar, progress_setting
from mcbrl_solver.base.workers import available_cores

Result = TypeVar("Result")
_MOST_PENDING = 512  # jobs are made as they are needed, since each may hold a whole problem


def run_jobs(
    jobs: Iterable[Callable[[], Result]], count: int, executor: Executor | None, text: str
) -> Iterator[tuple[int, Result]]:
    """Yields (job number, result) as jobs finish. Each job gets one core."""
    if not count:
        return
    with ExitStack() as stack:
        update = stack.enter_context(progress_bar(text, count))
        most_pending = _MOST_PENDING
        if executor is None:
            executor, most_pending = stack.enter_context(local_pool(count)), 2 * available_cores()
        pending: dict[Future[Any], int] = {}
        waiting, finished = enumerate(jobs), 0
        try:
            while finished < count:
                for number, job in waiting:
                    pending[executor.submit(_run_alone, job)] = number
                    if len(pending) >= most_pending:
                        break
                done = wait(pending, return_when=FIRST_COMPLETED).done
                # Failures come last, so that the caller can keep all the work that has finished.
                for future in sorted(done, key=_has_failed):
                    finished += 1
                    update(completed=finished)
                    yield pending.pop(future), future.result()
        finally:
            for future in pending:
                future.cancel()


def _has_failed(future: Future[Any]) -> bool:
    return future.cancelled() or future.exception() is not None


def _run_alone(job: Callable[[], Result]) -> Result:
    with thread_limit(1), progress_setting(False):
        return job()
