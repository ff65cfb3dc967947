"""What this machine offers: memory and cores."""

import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.workers import Workers, available_cores

_THREADS: ContextVar[int | None] = ContextVar("threads", default=None)
_SPEED_UP = 0.5  # the power of the number of threads; much of the work holds Python's lock
_BLAS_LOCK = threading.Lock()
_blas_limits: list[Any] = []


def memory_size() -> float:
    """Bytes: the least of the machine's memory, the container's limit and the process's."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, what: str, advice: str) -> None:
    if needed > memory_size():
        raise MCBRLError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and the limit here is "
            f"{memory_size() / 1e9:,.1f} GB. {advice}"
        )


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - loads the BLAS that the kernels call

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Our own threads call BLAS, whose threads would only fight with them.

    The limit is the whole process's, so of several callers the last to leave restores it.
    """
    with _BLAS_LOCK:
        _blas_limits.append(_thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _BLAS_LOCK:
            _blas_limits.pop().restore_original_limits()


def default_threads() -> int | None:
    return _THREADS.get()


@contextmanager
def thread_limit(count: int | None) -> Iterator[None]:
    """Within, the solver and the certificate use so many threads. None changes nothing."""
    token = _THREADS.set(count or _THREADS.get())
    try:
        yield
    finally:
        _THREADS.reset(token)


def counted_work(seconds: float) -> float:
    """The counted nanoseconds that this machine's threads can be expected to do in that time."""
    return 1e9 * seconds * (default_threads() or available_cores()) ** _SPEED_UP


@contextmanager
def all_cores(seconds: float | None = None) -> Iterator[Workers]:
    """After `seconds`, the workers are told to stop."""
    with single_threaded_blas(), Workers(default_threads()) as workers:
        if seconds is None:
            yield workers
            return
        timer = threading.Timer(seconds, workers.stop)
        timer.start()
        try:
            yield workers
        finally:
            timer.cancel()
