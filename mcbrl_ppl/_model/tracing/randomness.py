"""Noticing that a user's function draws from `random` or `numpy.random`, however rarely it matters.

A trace would keep one such number for ever. A draw changes its generator's state, so we compare
the states before and after a call.
"""

import gc
import random
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np

from mcbrl_ppl._model.tracing.watching import is_library, is_tool
from mcbrl_ppl._support.errors import AssumptionError

Result = TypeVar("Result")

_MOST_OBJECTS = 50_000  # that are searched for generators, nearest first
_REPEATS = 3
_REENTRANT_LOCK: Any = type(threading.RLock())


class Generators:
    """The global generators, and any others that these functions can reach."""

    def __init__(self, *functions: Any) -> None:
        self._functions, self._own = functions, list(_generators_in(functions))

    def have_new_one(self) -> bool:
        """Whether the functions have made a generator since, and kept it for later calls."""
        return not {*map(id, _generators_in(self._functions))} <= {*map(id, self._own)}

    def draws_in(self, call: Callable[[], Result]) -> tuple[Result, bool]:
        """The call's result, and whether a generator moved or was made without a seed meanwhile."""
        result, moved = self._moved_in(call)
        return result, bool(moved)

    def always_draws(self, call: Callable[[], object]) -> bool:
        """Whether every repeat draws, unlike a call that seeds itself or another thread."""
        return all(self._draws_in_this_thread(call) for _ in range(_REPEATS))

    def _draws_in_this_thread(self, call: Callable[[], object]) -> bool:
        """Other threads, such as Dask's, use the global generators too."""
        with ExitStack() as stack:
            # They wait for NumPy's generators, if this version has a lock that we may hold.
            for generator in [np.random.mtrand.get_bit_generator(), *self._own]:
                if isinstance(lock := getattr(generator, "lock", None), _REENTRANT_LOCK):
                    stack.enter_context(lock)
            called = stack.enter_context(_draws_of_this_thread())
            _, moved = self._moved_in(call)
        return any(not isinstance(own, random.Random) or called(own) for own in moved)

    def _moved_in(self, call: Callable[[], Result]) -> tuple[Result, list[Any]]:
        """The call's result, and the generators that moved or were made without a seed."""
        generators = [random.random.__self__, np.random, *self._own]  # type: ignore[attr-defined]
        before = list(map(_state_of, generators))
        with _unseeded_generators() as made:
            result = call()
        pairs = zip(generators, before, strict=True)
        return result, made + [own for own, state in pairs if _state_of(own) != state]

    def forbidding(self, call: Callable[[], Result], place: str) -> Result:
        """The call's result, unless it draws."""
        result, has_drawn = self.draws_in(call)
        if has_drawn and self.always_draws(call):
            raise foreign_randomness(place)
        return result


def foreign_randomness(place: str) -> AssumptionError:
    return AssumptionError(
        f"{place} draws from numpy.random or random, so it may give another result when run "
        "again. Take all its randomness from numpyro.sample, and none from numpy.random or random."
    )


def _state_of(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    # A `RandomState`, and so the global one, may also hold a spare normal number.
    is_legacy = hasattr(generator, "get_state")
    return _comparable(generator.get_state(legacy=False) if is_legacy else generator.state)


def _comparable(state: Any) -> Any:
    if isinstance(state, dict):
        return list(map(_comparable, state.values()))
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _generators_in(functions: tuple[Any, ...]) -> Iterator[Any]:
    """The random generators in closures, attributes, containers and the globals that are named."""
    waiting: deque[tuple[Any, tuple[str, ...]]] = deque((function, ()) for function in functions)
    seen: set[int] = set()
    while waiting and len(seen) < _MOST_OBJECTS:
        item, names = waiting.popleft()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.random.BitGenerator | np.random.RandomState | random.Random):
            if not isinstance(item, random.SystemRandom):
                yield item
            if not isinstance(item, np.random.RandomState):  # whose bit generator has the lock
                continue
        names = _names_in(item.__code__) if isinstance(item, FunctionType) else names
        waiting += ((part, names) for part in _parts_of(item, names) if gc.is_tracked(part))


def _parts_of(item: Any, names: tuple[str, ...]) -> list[Any]:
    owner = item if isinstance(item, type | FunctionType) else type(item)
    module = vars(item).get("__name__") if isinstance(item, ModuleType) else owner.__module__
    package = str(module).partition(".")[0]
    if isinstance(item, ModuleType | type | FunctionType) and is_tool(package):
        return []
    if isinstance(item, FunctionType):
        named = [] if is_library(package) else [item.__globals__.get(name) for name in names]
        return [item.__closure__, item.__defaults__, item.__kwdefaults__, vars(item), *named]
    if is_library(package):  # only the functions that it wraps are the user's
        is_wrapper = callable(item) and not isinstance(item, type)
        return [*filter(callable, getattr(item, "__dict__", {}).values())] if is_wrapper else []
    if isinstance(item, ModuleType):
        return [vars(item).get(name) for name in names]
    return gc.get_referents(item)


def _names_in(code: CodeType) -> tuple[str, ...]:
    inner = (part for part in code.co_consts if isinstance(part, CodeType))
    return (*code.co_names, *(name for part in inner for name in _names_in(part)))


@contextmanager
def _draws_of_this_thread() -> Iterator[Callable[[object], bool]]:
    """Gives a test of whether this thread has meanwhile drawn from a `random.Random`."""
    called = set()

    def note(_: Any, event: str, method: Any) -> None:
        if event == "c_call" and method.__name__ in ("random", "getrandbits"):
            called.add(id(method.__self__))

    if sys.getprofile() is not None:  # a profiler is running, and we could not start it again
        yield lambda _: True
        return
    sys.setprofile(note)
    try:
        yield lambda generator: id(generator) in called
    finally:
        sys.setprofile(None)


@contextmanager
def _unseeded_generators() -> Iterator[list[object]]:
    """Gains an entry whenever this thread asks the system for a seed. Needs `model_settings`."""
    made: list[object] = []
    thread, seed, entropy = threading.get_ident(), random.Random.seed, vars(random)["_urandom"]

    def noted_seed(generator: Any, a: Any = None, version: int = 2) -> None:
        if a is None and threading.get_ident() == thread:
            made.append(a)
        seed(generator, a, version)

    def noted_entropy(size: int) -> bytes:  # NumPy's seeds come this way, through `secrets`
        if threading.get_ident() == thread:
            made.append(size)
        return entropy(size)

    random.Random.seed, vars(random)["_urandom"] = noted_seed, noted_entropy  # type: ignore[method-assign, assignment]
    try:
        yield made
    finally:
        random.Random.seed, vars(random)["_urandom"] = seed, entropy  # type: ignore[method-assign]
