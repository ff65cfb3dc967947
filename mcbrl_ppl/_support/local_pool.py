"""Worker processes that leave Ctrl-C to their parent, and end with it."""

import gc
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from mcbrl_solver.base.interrupts import cleaning_up, uninterrupted
from mcbrl_solver.base.workers import available_cores

# loky takes 300 MB of growth for a leak, and warns; loading JAX or one solve adds as much.
_WORKER_SETTINGS = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_FEEDER_SECONDS = 0.5


@contextmanager
def local_pool(num_jobs: int) -> Iterator[Executor]:
    # Unlike the standard pool, loky takes closures and needs no `__main__` guard.
    from loky import ProcessPoolExecutor

    with ExitStack() as stack:
        with uninterrupted():
            pool = ProcessPoolExecutor(min(num_jobs, available_cores()), env=_WORKER_SETTINGS)
            stack.enter_context(cleaning_up(partial(_shut_down, pool, {*threading.enumerate()})))
            with _children_deaf_to_ctrl_c():
                pool.submit(int)  # the first job starts all the workers
        yield pool


def _shut_down(pool: Any, earlier: set[threading.Thread]) -> None:
    """A semaphore that is still held when Ctrl-C ends the process is reported as a leak."""
    pool.shutdown(kill_workers=True)
    for thread in {*threading.enumerate()} - earlier:
        if thread.name == "QueueFeederThread":  # it holds some, and ends a moment later
            thread.join(_FEEDER_SECONDS)
    gc.collect()


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal signals every process. A blocked signal is inherited, so it covers start-up."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it would unblock the signal
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)
