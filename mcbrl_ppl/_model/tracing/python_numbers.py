"""Traced values that stand for Python's own numbers, and follow Python's arithmetic.

A plain call of a step gets ints, floats and booleans. JAX has other rules for those: True + True is
True, 1 / 0 passes, and `round(x, 2)` rounds another way. So while a step is traced, Python itself
works out each operator, once for each distinct set of operands. JAX only looks the results up.

The trace's inputs are positions along *axes*, one for each variable, the action and each site.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mcbrl_ppl._model.tracing.watching import Untraceable, Watcher, calling_frame
from mcbrl_ppl._support.errors import warn
from mcbrl_solver.base.arrays import Bools, Ints, first_members, group_numbers

_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_BINARY = (
    "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor", "lshift",
    "rshift", "matmul",
)  # fmt: skip
_OTHERS = ("neg", "pos", "abs", "invert", "getitem")
# NumPy's functions call these, as in `np.round(x, 2)`.
_METHODS = (
    "all", "any", "argmax", "argmin", "argsort", "astype", "clip", "copy", "cumprod", "cumsum",
    "dot", "max", "mean", "min", "prod", "ravel", "repeat", "reshape", "round", "squeeze", "std",
    "sum", "take", "transpose", "var",
)  # fmt: skip
# On single numbers, other than on truth values alone, these have one meaning in Python and in JAX.
_SAME_IN_JAX = {*_COMPARISONS, "add", "sub", "mul", "truediv", "floordiv", "mod", "neg", "abs"}
_LOGICAL = {*_COMPARISONS, "and", "or", "xor"}
_FAILED = object()


class _ValueGrid(NamedTuple):
    """A value at every point of the axes that it depends on: `values[number[*axes]]`."""

    values: list[Any]
    number: Ints  # with length 1 along the other axes, up to the last that it depends on


class PythonNumbers:
    """The tracers of one trace that stand for a number or an array of Python's or NumPy's.

    Attributes:
        failures: for each operation that raised or overflowed somewhere, where: [*axes]. Only a
            plain call can say what the step does there.
    """

    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher
        self._positions: dict[int, Any] = {}  # traced, by axis
        self._tables: dict[int, tuple[Any, _ValueGrid]] = {}  # by id, with the tracer to keep that
        self._class: type | None = None
        self.failures: list[Bools] = []

    def axis(self, axis: int, position: Any, values: Sequence[Any]) -> Any:
        """The value at a traced position."""
        self._positions[axis] = position
        return self._traced(
            _ValueGrid(list(values), np.arange(len(values)).reshape(*[1] * axis, -1))
        )

    def owns(self, value: Any) -> bool:
        return id(value) in self._tables

    def apply(self, function: Callable[..., Any], *operands: Any) -> Any:
        """What Python makes of `function(*operands)`, at every point."""
        tables = [self._tables[id(part)][1] for part in operands if self.owns(part)]
        depth = max(table.number.ndim for table in tables)
        numbers = np.broadcast_arrays(*(padded(table.number, depth) for table in tables))
        kind = group_numbers(*(number.ravel() for number in numbers))
        first = first_members(kind)
        columns = (
            list(map(table.values.__getitem__, number.ravel()[first].tolist()))
            for table, number in zip(tables, numbers, strict=True)
        )
        arguments = [next(columns) if self.owns(part) else [part] * len(first) for part in operands]
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            results = list(map(partial(_attempted, function), *arguments))
        kind = kind.reshape(numbers[0].shape)
        if (has_failed := np.array([result is _FAILED for result in results])).all():
            raise Untraceable("an operation fails in every state")
        if has_failed.any():
            self.failures.append(has_failed[kind])
            filling = results[has_failed.argmin()]
            results = [filling if result is _FAILED else result for result in results]
        return self._traced(_ValueGrid(results, kind))

    def _traced(self, table: _ValueGrid) -> Any:
        """A value that is the same everywhere needs no tracer."""
        values, number = table
        kinds = set(map(type, values))
        if len(values) == 1:
            return values[0]
        if kinds == {tuple}:  # an action in several parts, or from `divmod`
            parts = zip(*values, strict=True)
            return tuple(self._traced(_ValueGrid(list(part), number)) for part in parts)
        array = np.array(values)
        if (len(kinds) > 1 and kinds != {int, float}) or array.dtype.kind not in "biuf":
            raise Untraceable("a value is not one kind of number")
        if array.ndim == 1 and len(kinds) == 1:  # equal values are worked on once
            _, first, kind = np.unique(array.view(f"u{array.itemsize}"), True, True)
            values, array, number = [values[at] for at in first], array[first], kind[number]
            if len(values) == 1:
                return values[0]
        axes = [axis for axis, size in enumerate(number.shape) if size > 1]
        positions = [self._positions[axis] for axis in axes]
        tracer = _look_up(kinds <= {int, float}, array, number.squeeze(), *positions)
        self._class = self._class or self._subclass(type(tracer))
        tracer.__class__ = self._class
        self._tables[id(tracer)] = tracer, _ValueGrid(values, number)
        return tracer

    def _subclass(self, base: type) -> type:
        """JAX's own class of tracers, with Python's operators wherever the user's code calls."""

        def method(name: str, function: Callable[..., Any], usual: Any) -> Any:
            def call(*operands: Any, **settings: Any) -> Any:
                caller = calling_frame(1)
                if not self._watcher.is_users(caller) or self._has_jax_arrays(operands, settings):
                    return usual(*operands, **settings)
                self._require_clear(name, operands)
                return self.apply(partial(function, **settings), *operands)

            return call

        def __class__(_: Any) -> Any:  # `isinstance` asks for this, which the watcher then sees
            return self._class

        methods: dict[str, Any] = {"__slots__": (), "__class__": property(__class__)}
        for dunder, name, function in _operations():
            methods[dunder] = method(name, function, getattr(base, dunder))
        methods["__iter__"] = lambda array: iter(
            [self.apply(operator.getitem, array, at) for at in range(len(array))]
        )
        return type(base.__name__, (base,), methods)

    def _has_jax_arrays(self, operands: tuple[Any, ...], settings: dict[str, Any]) -> bool:
        """Whether an operand is a JAX array or holds a tracer, so that JAX must do the work."""
        others = [part for part in operands if not self.owns(part)]
        return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves([others, settings]))

    def _require_clear(self, name: str, operands: tuple[Any, ...]) -> None:
        """`jnp.asarray(x)` returns the very tracer `x`, which then stands for a JAX array too."""
        numbers = [part for part in operands if self.owns(part) or isinstance(part, int | float)]
        are_truths = all(
            np.result_type(getattr(part, "dtype", type(part))) == "?" for part in numbers
        )
        if any(map(self.owns, self._watcher.returned)):
            is_same = name in (_LOGICAL if are_truths else _SAME_IN_JAX)
            if name != "getitem" and not (is_same and not any(map(np.ndim, operands))):
                raise Untraceable("a value may be Python's or JAX's")
        if name == "invert" and type(self._tables[id(operands[0])][1].values[0]) is bool:
            raise InvertedTruth


class InvertedTruth(Untraceable):
    """The step applies `~` to one of Python's booleans, which is seldom meant."""

    @staticmethod
    def warn() -> None:
        warn(
            "The step applies ~ to a truth value, and in plain Python ~True is -2. That is what "
            "the step is taken to mean. For a negation, write jnp.logical_not."
        )


def padded(table: Any, depth: int) -> Any:
    """The array with further axes of length 1 at its end, up to `depth` axes."""
    return table.reshape(table.shape + (1,) * (depth - table.ndim))


@partial(jax.jit, static_argnums=0)
def _look_up(is_weak: bool, values: Any, number: Any, *positions: Any) -> Any:
    """Python's numbers have a weak type in JAX, so that a float32 operand decides the precision."""
    value = values[number[positions]]
    return jax.lax.full_like(0.0 if value.dtype.kind == "f" else 0, value) if is_weak else value


def _operations() -> list[tuple[str, str, Callable[..., Any]]]:
    """(the tracer's method, the operation's name, Python's function)"""

    def of_python(name: str) -> Any:
        function = getattr(operator, f"__{name}__")
        return partial(_unless_huge, function) if name in ("pow", "lshift") else function

    def of_numpy(name: str, value: Any, *arguments: Any, **settings: Any) -> Any:
        return getattr(np.asarray(value), name)(*arguments, **settings)

    found = [(f"__{n}__", n, of_python(n)) for n in (*_COMPARISONS, *_BINARY, *_OTHERS)]
    found += [(f"__r{n}__", n, partial(lambda f, a, b: f(b, a), of_python(n))) for n in _BINARY]
    found += [(name, name, partial(of_numpy, name)) for name in _METHODS]
    found += [("__divmod__", "mod", divmod), ("__rdivmod__", "mod", lambda a, b: divmod(b, a))]
    return [*found, ("__round__", "round", round)]


def _unless_huge(function: Callable[..., Any], base: Any, exponent: Any) -> Any:
    """No run need reach this state, and Python would work on it for hours."""
    if isinstance(base, int) and isinstance(exponent, int) and exponent > 1024 and abs(base) > 1:
        raise OverflowError
    return function(base, exponent)


def _attempted(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        result = function(*arguments)
    except Exception:
        return _FAILED
    if type(result) is complex or (type(result) is int and abs(result) >= math.ldexp(1, 53)):
        return _FAILED
    return result
