"""Noticing when a user's code behaves differently because a value is traced.

Asking a traced value for a plain number raises an error. That is safe, unless the error is caught:
`np.array_equal` catches it and answers False, for every state and every draw. Turning the value
into text, or asking for its type, raises nothing at all.
"""

import dis
import inspect
import linecache
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from types import CodeType, FrameType
from typing import Any, Self

import jax

_LIBRARIES = frozenset({"jax", "jaxlib", "numpyro", "mcbrl_ppl", "mcbrl_solver"})
_TOOLS = frozenset({"numpy", "scipy", *sys.stdlib_module_names})  # work for whoever calls them
_AS_TEXT = frozenset({"__repr__", "__str__", "__format__"})
_AS_TYPE = frozenset({"__class__", "__instancecheck__"})


class Untraceable(Exception):
    """A trace of this function need not mean what its plain calls do."""


def calling_frame(depth: int) -> FrameType:
    """The frame so many calls above that of this function's caller."""
    frame: Any = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame.f_back
    return frame


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def is_library(package: str) -> bool:
    """Whether it is JAX, NumPyro or ours, which all know how to treat a traced value."""
    return package in _LIBRARIES


def is_tool(package: str) -> bool:
    return package in _TOOLS


@contextmanager
def unwatched() -> Iterator[None]:
    """For JAX's work on what is traced already. A `Watcher` would double its time, for nothing."""
    follow = sys.gettrace()
    if not isinstance(getattr(follow, "__self__", None), Watcher):  # a debugger is left alone
        yield
        return
    sys.settrace(None)
    try:
        yield
    finally:
        sys.settrace(follow)


class Watcher:
    """A context that follows the user's code, and raises `Untraceable` at its end if need be.

    Args:
        has_python_numbers: whether plain calls get Python's numbers where the trace has tracers.
            Questions about a value's type then have other answers too.
        has_tuples: whether they get the user's own tuples where the trace has tuples of tracers.
            Any `is` may then have another answer.

    Attributes:
        returned: all that JAX's functions have returned to the user's code.
    """

    def __init__(self, has_python_numbers: bool = False, has_tuples: bool = False) -> None:
        self._has_python_numbers, self._has_tuples = has_python_numbers, has_tuples
        self._questions = _AS_TEXT | _AS_TYPE if has_python_numbers else _AS_TEXT
        self._findings: list[str] = []
        self._codes: set[CodeType] = set()  # of the user's functions that held a traced value
        self._follow = self._on_event  # one object, by which a frame is known to be the user's
        self.returned: list[Any] = []

    def __enter__(self) -> Self:
        self._before = sys.gettrace()
        sys.settrace(self._on_call)
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        sys.settrace(self._before)
        if self._has_python_numbers and any(map(_asks_for_types, self._codes)):
            self._findings.append("it asks for a value's type")
        if self._has_tuples and any(map(_compares_identities, self._codes)):
            self._findings.append("it asks whether two values are one object")
        if self._findings and kind is None:
            raise Untraceable(self._findings[0])

    def is_users(self, frame: FrameType | None) -> bool:
        """Whether the frame runs the user's own code, or a tool such as NumPy on its behalf."""
        return frame is not None and frame.f_trace is self._follow

    def _on_call(self, frame: FrameType, *_: Any) -> Any:
        # This runs at every call of any function, so `package_of` is written out.
        package, caller = str(frame.f_globals.get("__name__")).partition(".")[0], frame.f_back
        if package in _LIBRARIES or package in _TOOLS:
            if caller is None or caller.f_trace is not self._follow:
                return None
            if package in _LIBRARIES:
                return self._on_library_call(frame, caller)
        frame.f_trace_lines = False
        return self._follow

    def _on_library_call(self, frame: FrameType, caller: FrameType) -> Any:
        code = frame.f_code
        if code.co_name in self._questions:
            arguments = [frame.f_locals[name] for name in code.co_varnames[: code.co_argcount]]
            line = linecache.getline(caller.f_code.co_filename, caller.f_lineno)
            is_printed = line.lstrip().startswith("print(")
            if any(isinstance(a, jax.core.Tracer) for a in arguments) and not is_printed:
                self._findings.append(f"it calls {code.co_name} on a traced value")
        if self._has_python_numbers and package_of(frame) == "jax":
            frame.f_trace_lines = False
            return self._on_return
        return None

    def _on_event(self, frame: FrameType, event: str, argument: Any) -> Any:
        if event == "exception" and _is_from_tracing(argument[1]):
            self._findings.append("it catches the error that a traced value raises")
        if event == "return" and self._has_python_numbers and not is_tool(package_of(frame)):
            # Other packages' code runs here too, as a callback of the garbage collector may.
            values = [v if isinstance(v, tuple | list) else [v] for v in frame.f_locals.values()]
            if any(isinstance(part, jax.core.Tracer) for value in values for part in value):
                self._codes.add(frame.f_code)
        return self._follow

    def _on_return(self, frame: FrameType, event: str, argument: Any) -> Any:
        if event == "return":
            self.returned += argument if isinstance(argument, list | tuple) else [argument]
        return self._on_return


def _is_from_tracing(error: BaseException) -> bool:
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    texts = [text for text in error.args if isinstance(text, str)]
    is_refusal = isinstance(error, TypeError | AttributeError | IndexError)
    return is_refusal and any("Tracer" in text or "traced array" in text for text in texts)


def _asks_for_types(code: CodeType) -> bool:
    """`type(x)`, `hasattr(x, …)` and `x is True` call nothing that could be watched."""
    return any(
        (step.opname == "LOAD_GLOBAL" and step.argval in ("type", "hasattr", "id"))
        or (step.opname == "IS_OP" and isinstance(before.argval, bool))
        for before, step in pairwise(dis.get_instructions(code))
    )


def _compares_identities(code: CodeType) -> bool:
    """Whether it has an `is`, other than in `is None`."""
    return any(
        step.opname == "IS_OP" and (before.opname, before.argval) != ("LOAD_CONST", None)
        for before, step in pairwise(dis.get_instructions(code))
    )
