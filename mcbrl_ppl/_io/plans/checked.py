"""Checked reading of a plan's parts. Kernels trust their indices, so none may go unchecked."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints, members, offsets, owners

Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, Any]
_Shape: TypeAlias = tuple[int | None, ...]  # None for any length


def require(holds: Any, name: str) -> None:
    if not holds:
        raise ValueError(f"{name} does not fit the rest")


def typed(value: Any, name: str, kind: type, *, or_null: bool = False) -> Any:
    """A value of the header. A whole number will do for a float, and NaN will not."""
    if kind is float and type(value) in (int, float):
        require(not math.isnan(value), name)
    else:
        require(type(value) is kind or (or_null and value is None), name)
    return value


def _array(arrays: Arrays, name: str, kinds: str, shape: _Shape) -> Any:
    array = arrays[name]
    require(array.dtype.kind in kinds and array.ndim == len(shape), name)
    require(
        all(size in (None, found) for size, found in zip(shape, array.shape, strict=True)), name
    )
    return array


def flags(arrays: Arrays, name: str, shape: _Shape) -> Bools:
    return _array(arrays, name, "b", shape) != 0


def floats(arrays: Arrays, name: str, shape: _Shape, *, finite: bool = True) -> Floats:
    array = _array(arrays, name, "f", shape).astype(float, copy=False)
    require(not finite or np.isfinite(array).all(), name)
    return array


def indices(arrays: Arrays, name: str, length: int | None, stop: int, least: int = 0) -> Ints:
    array = _array(arrays, name, "iu", (length,))
    require(not len(array) or least <= int(array.min()) <= int(array.max()) < stop, name)
    return array.astype(np.int64, copy=False)


class Lists(NamedTuple):
    """Rising lists of indices, end to end."""

    start: Ints  # [list + 1]
    item: Ints  # [entry]

    @staticmethod
    def read(
        arrays: Arrays,
        prefix: str,
        item_name: str,
        count: int | None,
        stop: int,
        may_repeat: bool = False,
    ) -> "Lists":
        item = indices(arrays, f"{prefix}/{item_name}", None, stop)
        length = None if count is None else count + 1
        start = indices(arrays, f"{prefix}/offsets", length, len(item) + 1)
        spans_all = len(start) and start[0] == 0 and start[-1] == len(item)
        require(spans_all and (np.diff(start) >= 0).all(), f"{prefix}/offsets")
        rises = (np.diff(item) + may_repeat > 0) | (np.diff(owners(start)) > 0)
        require(rises.all(), f"{prefix}/{item_name}")
        return Lists(start, item)

    @staticmethod
    def of_entries(count: int, owner: Ints, item: Ints) -> "Lists":
        """Build the lists from distinct entries, sorted by their list and then by their item."""
        return Lists(offsets(np.bincount(owner, minlength=count)), item)

    def arrays(self, prefix: str, item_name: str) -> Arrays:
        return {f"{prefix}/offsets": self.start, f"{prefix}/{item_name}": self.item}

    @property
    def sizes(self) -> Ints:
        """[list]"""
        return np.diff(self.start)

    def items_of(self, lists: Ints) -> tuple[Ints, Ints]:
        """The items of these lists, end to end, and the position in `lists` of each."""
        entry, position = members(self.start, lists)
        return self.item[entry], position

    def equals(self, other: "Lists") -> bool:
        return np.array_equal(self.start, other.start) and np.array_equal(self.item, other.item)
