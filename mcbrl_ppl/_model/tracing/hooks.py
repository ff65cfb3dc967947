"""What we need of JAX beyond its stable interface: its current trace, and hooks in its methods."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import jax
import jax.extend.core


def _of_jax(name: str) -> Any:
    """These moved between the versions of JAX that we support."""
    return getattr(jax.extend.core, name, None) or getattr(jax.core, name)


take_current_trace, set_current_trace = map(_of_jax, ("take_current_trace", "set_current_trace"))


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def current_trace() -> Any:
    with take_current_trace() as trace:
        return trace


@contextmanager
def hooked(hooks: Iterable[tuple[Any, str, Callable[..., Any]]]) -> Iterator[None]:
    """Within, for each (class, name, hook), that method calls `hook(usual method, *arguments)`.

    All threads share the classes, so this needs the lock of `model_settings`, and a hook must
    leave the calls of other threads alone.
    """

    def method(usual: Any, hook: Any) -> Any:
        return wraps(usual)(lambda *arguments, **settings: hook(usual, *arguments, **settings))

    usual = [(kind, name, vars(kind)[name], hook) for kind, name, hook in hooks]
    try:
        for kind, name, own, hook in usual:
            setattr(kind, name, method(own, hook))
        yield
    finally:
        for kind, name, own, _ in usual:
            setattr(kind, name, own)
