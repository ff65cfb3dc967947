"""Flat keys into a table `[state, action, next state]`, where an axis of length 1 is shared."""

import math
from typing import Any, TypeAlias

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints

Shape: TypeAlias = tuple[int, int, int]


def shared_axes(table: Any) -> Any:
    """Each of the last three axes along which nothing changes is cut to length 1."""
    for axis in (-1, -2, -3):
        first = table.take([0], axis)
        table = first if (table == first).all() else table
    return table


def any_over_shared(mask: Bools, shape: tuple[int, ...]) -> Bools:
    """`mask[state, action]` in a shape that may share either axis."""
    shared = tuple(axis for axis in (0, 1) if shape[axis] == 1)
    return np.asarray(mask.any(axis=shared, keepdims=True))


def copies(shape: Shape, wider: Shape) -> int:
    """How many cells of the wider shape each cell stands for."""
    return math.prod(wider) // math.prod(shape)


def widened(key: Ints, shape: Shape, wider: Shape) -> tuple[Ints, Ints]:
    """The rising keys that these stand for in a wider shape, and the position of each in `key`."""
    if shape == wider:
        return key, np.arange(len(key))
    spans = [whole // own for own, whole in zip(shape, wider, strict=True)]
    steps = np.ravel(np.ravel_multi_index(tuple(np.indices(spans)), wider))
    keys = (np.ravel_multi_index(np.unravel_index(key, shape), wider)[:, None] + steps).ravel()
    order = np.argsort(keys)
    return keys[order], order // len(steps)


def narrowed(key: Ints, shape: Shape, narrower: Shape) -> Ints:
    """The key of the cell that stands for each of these in a narrower shape."""
    return np.ravel_multi_index(np.unravel_index(key, shape), narrower, mode="clip")


def values_at(wanted: Ints, key: Ints, value: Floats) -> Floats:
    """`key` is rising, and a cell that it does not list holds 0."""
    at = np.searchsorted(key, wanted)
    return np.where(np.append(key, -1)[at] == wanted, np.append(value, 0.0)[at], 0.0)
