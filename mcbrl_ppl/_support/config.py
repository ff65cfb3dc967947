"""How a frozen config object reaches a public function, whose signature has no place for it.

A config is a frozen dataclass of numbers that only set effort. A public function asks `config_of`
once, and passes the object down. Tests and benchmarks give their own with `configured`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Config = TypeVar("Config")

_GIVEN: ContextVar[tuple[Any, ...]] = ContextVar("configs", default=())


def config_of(kind: type[Config]) -> Config:
    """The innermost config of this class that was given, or else one with the defaults."""
    return next((config for config in _GIVEN.get() if type(config) is kind), None) or kind()


@contextmanager
def configured(*configs: Any) -> Iterator[None]:
    """Within, calls from this thread use these configs."""
    token = _GIVEN.set((*configs, *_GIVEN.get()))
    try:
        yield
    finally:
        _GIVEN.reset(token)
