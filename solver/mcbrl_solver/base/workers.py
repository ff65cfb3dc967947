"""Threads for the kernels, and the flag that tells them to stop."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Self, TypeVar

import numpy as np

from mcbrl_solver.base.arrays import Ints

Item = TypeVar("Item")
Result = TypeVar("Result")

_NARROWEST_BLOCK = 64  # worlds; narrower loops vectorise poorly
_BLOCK_ENTRIES = 1 << 15  # numbers that stay in cache
_LEAST_ENTRIES = 1 << 14  # with fewer, a block's time goes to Python
_FEWEST_BLOCKS = 16  # so that threads share the work evenly
_LARGEST_BLOCK = 1 << 24  # numbers; beyond them a block gets narrow after all, to save memory


class Stopped(Exception):
    """Raised inside a step of the search whose half-done work has to be thrown away."""


def new_stop_flag() -> Ints:
    """The flag is an array, so that kernels can poll it."""
    return np.zeros(1, np.int64)


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def world_blocks(num_worlds: int, rows: int) -> list[slice]:
    """Split the worlds into blocks so small that a sweep over this many rows stays in cache."""
    wanted = min(_BLOCK_ENTRIES // max(rows, 1), num_worlds // _FEWEST_BLOCKS)
    wanted = max(wanted, _LEAST_ENTRIES // max(rows, 1))
    width = _NARROWEST_BLOCK * max(wanted // _NARROWEST_BLOCK, 1)
    width = min(width, max(_LARGEST_BLOCK // max(rows, 1), 1))
    return [slice(first, first + width) for first in range(0, num_worlds, width)]


class Workers:
    """A thread pool. Work is split the same way whatever its size, so results never vary."""

    def __init__(self, threads: int | None = None, shared_flag: Ints | None = None) -> None:
        """With a `shared_flag`, the threads stop when its owner sets it, and never set it."""
        self.threads, self._owns_flag = threads or available_cores(), shared_flag is None
        self.stop_flag = new_stop_flag() if shared_flag is None else shared_flag
        self._pool, self._aside = ThreadPoolExecutor(self.threads), ThreadPoolExecutor(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._owns_flag:
            self.stop()
        self._pool.shutdown(cancel_futures=True)
        self._aside.shutdown()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if self.threads == 1 or len(items) <= 1:
            return [function(item) for item in items]
        return list(self._pool.map(function, items))

    def side_by_side(self, aside: Callable[[], None], main: Callable[[], None]) -> None:
        """`aside` gets a thread of its own, if there are several. `main` may be `Stopped`."""
        running = self._aside.submit(aside)
        if self.threads == 1:
            running.result()
        with suppress(Stopped):
            main()
        running.result()

    def stop(self) -> None:
        self.stop_flag[0] = 1

    @property
    def stopped(self) -> bool:
        return bool(self.stop_flag[0])

    def raise_if_stopped(self) -> None:
        if self.stopped:
            raise Stopped
