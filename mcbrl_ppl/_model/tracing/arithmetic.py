"""Making traced code round as plain calls do.

A plain call runs each `jax.numpy` function alone. XLA rewrites a larger program: it divides by
multiplying with a reciprocal, so that 49 / 49 is below 1, and it fuses a product with a sum. Both
need to know where an operand comes from. So we add −0.0 to each operand, which changes no number,
and let XLA learn that zero only when the program runs.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._model.tracing.hooks import PassingTrace, current_trace, is_tracer, set_current_trace
from mcbrl_ppl._model.tracing.watching import unwatched

ZERO = np.float64(-0.0)  # x + −0.0 is x for every x, and for −0.0 itself
_LARGEST_SHIELDED = 4096  # entries of a constant, which a division then copies for every draw


@contextmanager
def separate_operations(zero: Any = None, *, is_compiled: bool = True) -> Iterator[None]:
    """Within a trace, keep each call of a JAX function apart from its neighbours.

    Args:
        zero: a traced `ZERO`, which every enclosing `vmap` maps over. Without it the calls only
            stay whole, in a jaxpr that is later evaluated with one.
        is_compiled: False where no `jit` encloses the trace, so that only divisions need care.
    """
    with set_current_trace(_SeparatingTrace(current_trace(), zero, is_compiled)):
        yield


def mapped(function: Callable[..., Any], zero: Any, inputs: list[Any], axes: Any = 0) -> Any:
    """`jax.vmap(function, axes)(*inputs)`, with its operations kept apart."""
    axes = [axes] * len(inputs) if isinstance(axes, int) else axes
    count = max((len(x) for x, axis in zip(inputs, axes, strict=True) if axis == 0), default=1)

    def one(own_zero: Any, *arguments: Any) -> Any:
        with separate_operations(own_zero):
            return function(*arguments)

    return jax.vmap(one, [0, *axes])(jnp.broadcast_to(zero, (count,)), *inputs)


class _SeparatingTrace(PassingTrace):
    """Passes every operation on to the enclosing trace, with its operands shielded."""

    def __init__(self, parent: Any, zero: Any, is_compiled: bool) -> None:
        super().__init__(parent)
        self._zero, self._is_compiled = zero, is_compiled

    def process_primitive(self, primitive: Any, operands: Any, settings: Any) -> Any:
        with unwatched():
            if any(map(is_tracer, operands)):
                if settings.get("inline") is True:
                    settings = settings | {"inline": False}
                if self._zero is not None:
                    divides = _divides(primitive, settings)
                    with set_current_trace(self._parent):
                        operands = [self._shielded(operand, divides) for operand in operands]
            return super().process_primitive(primitive, operands, settings)

    def _shielded(self, operand: Any, divides: bool) -> Any:
        kind = getattr(jax.typeof(operand).dtype, "kind", None)  # a random key has none
        most = _LARGEST_SHIELDED if divides else 1
        is_needed = kind in ("f", "i") if divides else kind == "f" and self._is_compiled
        if not is_needed or not (is_tracer(operand) or np.size(operand) <= most):
            return operand
        if not self._is_compiled:
            return _compiled_plus_zero(operand, self._zero)  # one small program, and not three
        shielded = _plus_zero(operand, self._zero)
        # Otherwise XLA may see that the sum is one number repeated, and take its reciprocal.
        return jax.lax.optimization_barrier(shielded) if divides else shielded


def _plus_zero(operand: Any, zero: Any) -> Any:
    return jax.lax.add(jax.lax.full_like(operand, zero), operand)


_compiled_plus_zero = jax.jit(_plus_zero)


def _divides(primitive: Any, settings: dict[str, Any]) -> bool:
    """Whether the operation is a division, or a compiled function that holds one."""
    if primitive.name == "div":
        return True
    inner = settings.get("jaxpr")
    steps = getattr(inner, "eqns", ()) if "inline" in settings else ()
    return any(
        _divides(step.primitive, step.params)
        for step in steps
        if step.primitive.name != "div" or step.outvars[0].aval.dtype.kind == "f"
    )
