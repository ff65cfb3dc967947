"""Turning the long trace of many plain calls back into a few array operations.

Equal steps are done once. Steps that differ only in their operands, and that lie equally deep, are
done together under `vmap`. The result is small enough to compile, and to differentiate.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from mcbrl_ppl._model.steps.slicing import needed_part
from mcbrl_ppl._model.tracing.arithmetic import mapped
from mcbrl_solver.base.arrays import Ints

_Value: TypeAlias = tuple["_Group", int, int]  # which result of which member


@dataclass(eq=False)
class _Group:
    """Steps of one kind, or else constants of one shape, or one input."""

    depth: int = 0
    operation: Any = None
    members: dict[Hashable, int] = field(default_factory=dict)  # a step's key is its operands
    constants: list[Any] = field(default_factory=list)


class Vectorised:
    """A function from the inputs of a closed jaxpr to a vector with all its results.

    Attributes:
        places: for each entry of the results, end to end, its position in that vector.
    """

    def __init__(self, closed: Any) -> None:
        whole = closed.jaxpr
        self._groups: dict[Hashable, _Group] = {}
        self._inputs = [_Group() for _ in whole.invars]
        given = [*map(self._constant, closed.consts), *((group, 0, 0) for group in self._inputs)]
        whole = whole.replace(constvars=[], invars=[*whole.constvars, *whole.invars])
        jaxpr, is_used = needed_part(whole, [True] * len(whole.outvars))
        results = self._read(jaxpr, [v for v, used in zip(given, is_used, strict=True) if used])

        self._outputs: dict[tuple[_Group, int], int] = {}
        places, length = [np.zeros(0, np.int64)], 0
        for (group, result, member), var in zip(results, jaxpr.outvars, strict=True):
            size = int(np.prod(var.aval.shape))
            if (group, result) not in self._outputs:
                self._outputs[group, result] = length
                length += size * max(len(group.members), 1)
            places.append(self._outputs[group, result] + member * size + np.arange(size))
        self.places: Ints = np.concatenate(places)

    def __call__(self, zero: Any, *inputs: Any) -> Any:
        """`zero` is as for `separate_operations`."""
        stacks: dict[_Group, list[Any]] = {
            group: [jnp.asarray(v)[None]] for group, v in zip(self._inputs, inputs, strict=True)
        }
        for group in sorted(self._groups.values(), key=lambda group: group.depth):
            stacks[group] = (
                _evaluated(group, stacks, zero) if group.depth else [np.stack(group.constants)]
            )
        parts = [jnp.ravel(stacks[group][result]).astype(float) for group, result in self._outputs]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def _read(self, jaxpr: Any, given: Sequence[_Value]) -> list[_Value]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def value(atom: Any) -> _Value:
            is_literal = isinstance(atom, Literal)
            return self._constant(atom.val, atom.aval.dtype) if is_literal else values[atom]

        for step in jaxpr.eqns:
            operands = list(map(value, step.invars))
            # A function with a derivative of its own is a new object at every call.
            if (inner := step.params.get("call_jaxpr")) is not None:
                consts = map(self._constant, getattr(inner, "consts", ()))
                results = self._read(getattr(inner, "jaxpr", inner), [*consts, *operands])
            else:
                results = self._step(step, operands)
            values.update(zip(step.outvars, results, strict=True))
        return list(map(value, jaxpr.outvars))

    def _step(self, step: Any, operands: list[_Value]) -> list[_Value]:
        primitive, settings = step.primitive, step.params
        shapes = tuple((atom.aval.shape, atom.aval.dtype) for atom in step.invars)
        if primitive.name == "slice" and settings["strides"] is None:  # as in table[state.age]
            operands = operands + [self._constant(at, np.int64) for at in settings["start_indices"]]
            primitive = jax.lax.dynamic_slice_p
            settings = {"slice_sizes": step.outvars[0].aval.shape}
        depth = 1 + max((group.depth for group, _, _ in operands), default=0)
        kind = primitive, depth, shapes, tuple(map(_hashable, settings.items()))
        if (group := self._groups.get(kind)) is None:
            group = self._groups[kind] = _Group(depth, partial(_bound, primitive, settings))
        member = group.members.setdefault(tuple(operands), len(group.members))
        return [(group, result, member) for result in range(len(step.outvars))]

    def _constant(self, value: Any, dtype: Any = None) -> _Value:
        array = np.asarray(value, dtype)
        if (group := self._groups.get((array.shape, array.dtype))) is None:
            group = self._groups[array.shape, array.dtype] = _Group()
        member = group.members.setdefault(array.tobytes(), len(group.members))
        if member == len(group.constants):
            group.constants.append(array)
        return group, 0, member


def _bound(primitive: Any, settings: dict[str, Any], *operands: Any) -> list[Any]:
    results = primitive.bind(*operands, **settings)
    return list(results) if primitive.multiple_results else [results]


def _evaluated(group: _Group, stacks: dict[_Group, list[Any]], zero: Any) -> list[Any]:
    """Each result, `[member, …]`."""
    operands: list[Any] = []
    axes: list[int | None] = []
    for column in zip(*group.members, strict=True):
        if len(set(column)) == 1:
            source, result, member = column[0]
            operands.append(stacks[source][result][member])
            axes.append(None)
            continue
        firsts, parts, length = {}, [], 0
        for source, result in dict.fromkeys(value[:2] for value in column):
            firsts[source, result] = length
            parts.append(stacks[source][result])
            length += len(parts[-1])
        index = np.array([firsts[source, result] + member for source, result, member in column])
        operands.append(jnp.concatenate(parts)[index])
        axes.append(0)
    return mapped(group.operation, zero, operands, axes)


def _hashable(setting: tuple[str, Any]) -> Hashable:
    try:
        hash(setting)
    except TypeError:
        return id(setting[1])  # the trace keeps it alive
    return setting
