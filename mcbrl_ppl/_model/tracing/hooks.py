"""What we need of JAX beyond its stable interface: its current trace, and hooks in its methods."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

import jax
import jax.extend.core
import numpy as np


def _of_jax(name: str) -> Any:
    """These moved between the versions of JAX that we support."""
    return getattr(jax.extend.core, name, None) or getattr(jax.core, name)


take_current_trace, set_current_trace = map(_of_jax, ("take_current_trace", "set_current_trace"))


def maker_of_compile_options() -> list[tuple[Any, str]]:
    """(module, name) of the function that gives each program's options, if this JAX has it."""
    module, name = sys.modules.get("jax._src.compiler"), "get_compile_options"
    return [(module, name)] if hasattr(module, name) else []


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def current_trace() -> Any:
    with take_current_trace() as trace:
        return trace


@cache
def example_array() -> Any:
    """An array that is not traced. JAX does not name its class, or that of its `at`."""
    with jax.core.eval_context():
        return jax.device_put(np.zeros(1))


class PassingTrace(jax.core.Trace):
    """Passes every operation on to the enclosing trace. A subclass may do more on the way."""

    def __init__(self, parent: Any) -> None:
        super().__init__()
        self._parent = parent
        self.requires_low = getattr(parent, "requires_low", True)

    def process_primitive(self, primitive: Any, operands: Any, settings: Any) -> Any:
        return self._parent.process_primitive(primitive, operands, settings)

    def stage_value(self, value: Any) -> Any:
        return self._parent.stage_value(value)

    def process_call(self, *arguments: Any, **settings: Any) -> Any:
        return self._parent.process_call(*arguments, **settings)

    def process_custom_jvp_call(self, *arguments: Any, **settings: Any) -> Any:
        return self._parent.process_custom_jvp_call(*arguments, **settings)

    def process_custom_vjp_call(self, *arguments: Any, **settings: Any) -> Any:
        return self._parent.process_custom_vjp_call(*arguments, **settings)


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
