"""Tracing an operator or a JAX function once for each distinct set of operands.

A step that is listed by plain calls repeats the same arithmetic on a draw for each of its outcomes.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from mcbrl_ppl._model.tracing.hooks import (
    PassingTrace,
    current_trace,
    example_array,
    hooked,
    is_tracer,
    set_current_trace,
)

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow")
_OPERATORS = ("__neg__", *(f"__{side}{name}__" for name in _ARITHMETIC for side in ("", "r")))
_MOST_RESULTS = 100_000


class OperatorMemo(PassingTrace):
    """The results of arithmetic on JAX's values, within the trace in which it was made."""

    def __init__(self) -> None:
        super().__init__(current_trace())
        self._results: dict[Hashable, tuple[Any, Any]] = {}
        with jax.core.eval_context():
            self._is_in_trace = self._parent is not current_trace()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        if not self._is_in_trace:  # JAX's own way with plain values is quicker than ours
            yield
            return
        kinds = jax.core.Tracer, type(example_array())
        hooks = ((kind, name, self._operator) for kind in kinds for name in _OPERATORS)
        with hooked(hooks), set_current_trace(self):
            yield

    def process_primitive(self, primitive: Any, operands: Any, settings: Any) -> Any:
        def work() -> Any:
            return self._parent.process_primitive(primitive, operands, settings)

        # A call of a compiled function, as most of `jax.numpy` is, depends on its jaxpr alone.
        if "inline" not in settings or settings["jaxpr"].effects:
            return work()
        return list(self._recalled(settings["jaxpr"], operands, work))

    def _operator(self, usual: Any, *operands: Any) -> Any:
        if current_trace() is not self:
            return usual(*operands)
        return self._recalled(usual, operands, lambda: usual(*operands))

    def _recalled(
        self, function: Hashable, operands: Sequence[Any], work: Callable[[], Any]
    ) -> Any:
        key = (function, *map(_key_of, operands))
        if None in key:
            return work()
        if key in self._results:
            return self._results[key][0]
        result = work()
        if len(self._results) == _MOST_RESULTS:
            self._results.clear()
        parts = result if isinstance(result, list | tuple) else [result]
        if all(is_tracer(part) or getattr(part, "shape", None) == () for part in parts):
            self._results[key] = result, operands  # which are kept, so that no other gets their id
        return result


def _key_of(operand: Any) -> Any:
    """What identifies an operand, or None if it could change or is large."""
    if is_tracer(operand) or (isinstance(operand, jax.Array) and not operand.shape):
        return id(operand)
    kind = type(operand)
    is_usual = kind.__module__.partition(".")[0] in ("builtins", "numpy", "jax")
    if is_usual and isinstance(operand, int | float | np.number):
        return kind, getattr(operand, "dtype", None), repr(operand)  # which tells 0.0 from −0.0
    return None
