"""Noticing an index past the end of a JAX array, which JAX itself moves to the nearest end."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._model.tracing.hooks import current_trace, example_array, hooked, is_tracer
from mcbrl_ppl._model.tracing.watching import calling_frame, is_library, package_of
from mcbrl_ppl._support.errors import warn

Listener: TypeAlias = Callable[[Any, int], object]  # an index, and the length of its axis

_UPDATES = ("get", "set", "add", "subtract", "multiply", "divide", "power", "min", "max")
_LISTENER: ContextVar[tuple[Listener, Any] | None] = ContextVar("listener", default=None)


def is_within(index: Any, length: int) -> Any:
    """Whether an index lies within an axis. As in Python, a negative one counts from the end."""
    return ((index >= -length) & (index < length)).all()


def require_within(index: Any, length: int) -> bool:
    """True, or else it raises `IndexError` as a list would. A traced index passes."""
    if not isinstance(index, jax.core.Tracer) and not is_within(np.asarray(index), length):
        raise IndexError(
            f"index {np.asarray(index).tolist()} is past the end of a table of {length}; if the "
            'nearest entry is meant, write table.at[index].get(mode="clip")'
        )
    return True


def warn_unless_within(index: Any, length: int) -> None:
    """Warn of an index past the end. A model may mean it, as with padded data that it masks."""
    try:
        require_within(index, length)
    except IndexError:
        warn(f"An index is past the end of a table of {length}, so JAX takes the nearest entry.")


@contextmanager
def indices_reported(listener: Listener) -> Iterator[None]:
    """Within, each whole-number index that a user's code gives a JAX array goes to `listener`."""
    hooks = [] if _LISTENER.get() else _hooks()
    token = _LISTENER.set((listener, current_trace()))
    try:
        with hooked(hooks):
            yield
    finally:
        _LISTENER.reset(token)


def _hooks() -> list[tuple[Any, str, Any]]:
    def getitem(usual: Any, array: Any, key: Any) -> Any:
        _report(array, key)
        parts = key if type(key) is tuple else (key,)
        if _LISTENER.get() is not None and _is_plain_look_up(array, parts):
            return entry_of(array, *parts)
        return usual(array, key)

    def update(usual: Any, place: Any, *arguments: Any, **settings: Any) -> Any:
        if settings.get("mode") is None:
            _report(place.array, place.index)
        return usual(place, *arguments, **settings)

    example = example_array()
    hooks = [(kind, "__getitem__", getitem) for kind in (type(example), jax.core.Tracer)]
    return [*hooks, *((type(example.at[0]), name, update) for name in _UPDATES)]


def _is_plain_look_up(array: Any, parts: tuple[Any, ...]) -> bool:
    """Whether nothing is traced, and each part of the key is one whole number within its axis."""

    def is_position(part: Any, length: int) -> bool:
        is_array = isinstance(part, np.integer | jax.Array) and not is_tracer(part)
        is_whole = is_array and part.shape == () and getattr(part.dtype, "kind", None) == "i"
        return (type(part) is int or is_whole) and -length <= int(part) < length

    return (
        not is_tracer(array)
        and 0 < len(parts) <= array.ndim
        and all(map(is_position, parts, array.shape))
    )


@jax.jit
def entry_of(array: Any, *positions: Any) -> Any:
    """`array[positions]` as one program. Outside `jit`, JAX's own indexing runs up to ten."""
    return array.at[positions].get()


def _report(array: Any, key: Any) -> None:
    caller = calling_frame(3)  # above the hook, and the method that calls it
    if (found := _LISTENER.get()) is None or is_library(package_of(caller)):
        return
    listener, trace = found
    for index, length in _indices(key, jnp.shape(array)):
        # A value of the user's own `jit` or `vmap` cannot be used outside it.
        if not isinstance(index, jax.core.Tracer) or current_trace() is trace:
            listener(index, length)


def _indices(key: Any, shape: tuple[int, ...]) -> Iterator[tuple[Any, int]]:
    parts = [part for part in (key if isinstance(key, tuple) else (key,)) if part is not None]
    kinds = [np.dtype(type(p)) if type(p) in (int, bool) else getattr(p, "dtype", 0) for p in parts]
    kinds = [getattr(kind, "kind", None) for kind in kinds]
    # A mask takes as many axes as it has, and `...` those that the other parts leave.
    widths = [
        np.ndim(p) if k == "b" else int(p is not ...) for p, k in zip(parts, kinds, strict=True)
    ]
    axis = 0
    for part, kind, width in zip(parts, kinds, widths, strict=True):
        if kind in ("i", "u") and axis < len(shape):
            yield part, shape[axis]
        axis += len(shape) - sum(widths) if part is ... else width
