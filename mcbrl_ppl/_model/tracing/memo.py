"""Tracing an operator once for each distinct set of operands.

A step that is listed by plain calls repeats the same arithmetic on a draw for each of its outcomes.
"""

from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np

from mcbrl_ppl._model.tracing.hooks import current_trace, hooked

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow")
_OPERATORS = ("__neg__", *(f"__{side}{name}__" for name in _ARITHMETIC for side in ("", "r")))


class OperatorMemo:
    """The results of arithmetic on traced values, within the trace in which it was made."""

    def __init__(self) -> None:
        self._trace = current_trace()
        self._results: dict[tuple[Any, ...], tuple[Any, Any]] = {}

    def in_use(self) -> AbstractContextManager[None]:
        return hooked((jax.core.Tracer, name, self._call) for name in _OPERATORS)

    def _call(self, usual: Any, *operands: Any) -> Any:
        key = (usual, *map(_key_of, operands))
        if None in key or current_trace() is not self._trace:
            return usual(*operands)
        if key not in self._results:  # the operands are kept, so that no other gets their id
            self._results[key] = usual(*operands), operands
        return self._results[key][0]


def _key_of(operand: Any) -> Any:
    """What identifies an operand, or None if it could change. The text tells 0.0 from −0.0."""
    if isinstance(operand, jax.core.Tracer):
        return id(operand)
    return (type(operand), repr(operand)) if type(operand) in (int, float, np.float64) else None
