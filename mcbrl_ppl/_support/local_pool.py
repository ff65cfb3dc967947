"""Worker processes that leave Ctrl-C to their parent, and end with it."""

import signal
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing import util
from typing import Any

from mcbrl_solver.base.interrupts import cleaning_up, uninterrupted
from mcbrl_solver.base.workers import available_cores

# loky takes 300 MB of growth for a leak, and warns; loading JAX or one solve adds as much.
_WORKER_SETTINGS = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}


@contextmanager
def local_pool(num_jobs: int) -> Iterator[Executor]:
    # Unlike the standard pool, loky takes closures and needs no `__main__` guard.
    from loky import ProcessPoolExecutor

    with ExitStack() as stack:
        with uninterrupted():
            earlier = _semaphore_finalizers()
            pool = ProcessPoolExecutor(min(num_jobs, available_cores()), env=_WORKER_SETTINGS)
            finalizers: dict[Any, Any] = {}
            stack.enter_context(cleaning_up(partial(_shut_down, pool, finalizers)))
            with _children_deaf_to_ctrl_c():
                pool.submit(int)  # the first job starts all the workers
            finalizers |= {f: own for f, own in _semaphore_finalizers().items() if f not in earlier}
        yield pool


def _semaphore_finalizers() -> dict[Any, Any]:
    """Each function that frees a semaphore of loky's, with that semaphore to keep it alive."""
    registered = list(vars(util).get("_finalizer_registry", {}).values())
    return {f: vars(f)["_weakref"]() for f in registered if "loky" in str(vars(f).get("_args"))}


def _shut_down(pool: Any, finalizers: dict[Any, Any]) -> None:
    """A semaphore that is still there when Ctrl-C ends the process is reported as a leak.

    The pool's own threads let go of them at some later moment, so we free them ourselves.
    """
    pool.shutdown(kill_workers=True)
    for finalizer in finalizers:
        finalizer()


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
