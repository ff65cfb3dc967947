"""A table given as statements with wildcards, where the last one to set a cell wins."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from mcbrl_ppl._io.parsing import MOST_ENTRIES, Malformed, require_size
from mcbrl_ppl._model.table_reader import SUM_TOLERANCE
from mcbrl_solver.base.arrays import Floats, Ints, distinct

ALL, EACH = -1, -2  # in a selector: one value for the whole axis, or a value for each place on it
_LARGEST_GRID, _MOST_AXES = 1 << 18, 30

Cells: TypeAlias = Sequence[Ints]  # an array of places for each axis


@dataclass
class _Alike:
    """The statements that have wildcards in the same places."""

    selectors: list[Sequence[int]] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)
    stamps: list[int] = field(default_factory=list)


class Patches:
    """A table made of statements. Wildcards are expanded only where they do not set zero."""

    def __init__(self, shape: Sequence[int], line: int) -> None:
        self.shape, self.line = tuple(shape), line
        require_size(line, math.prod(shape), "cells in a table", 1 << 62)
        self._by_pattern: dict[tuple[int, ...], _Alike] = {}
        self._lines: list[int] = []

    def sizes(self, selector: Sequence[int], wildcard: int = EACH) -> list[int]:
        """The lengths of the axes on which a selector has this wildcard."""
        return [size for size, at in zip(self.shape, selector, strict=True) if at == wildcard]

    def count(self, selector: Sequence[int]) -> int:
        """How many values a statement with this selector needs."""
        return math.prod(self.sizes(selector))

    def set(self, selector: Sequence[int], values: Sequence[float] | Floats, line: int) -> None:
        alike = self._by_pattern.setdefault(tuple(min(at, 0) for at in selector), _Alike())
        alike.selectors.append(selector)
        alike.values.append(values)
        alike.stamps.append(len(self._lines))
        self._lines.append(line)

    def set_identity(self, selector: Sequence[int], line: int) -> None:
        """Set an identity matrix over the selector's two `EACH` axes."""
        self.set([ALL if at == EACH else at for at in selector], [0.0], line)
        for place in range(self.shape[list(selector).index(EACH)]):
            self.set([place if at == EACH else at for at in selector], [1.0], line)

    def varies_along(self, axis: int) -> bool:
        """Whether the values may change along this axis."""
        if not self._names_places(axis):
            return False
        if (grid := self._grid) is None:
            return True
        return bool((grid != grid.take([0], axis)).any())

    def limits(self) -> tuple[float, float]:
        """Two numbers between which every cell lies."""
        stated = np.concatenate([[0.0], *(np.ravel(a.values) for a in self._by_pattern.values())])
        return float(stated.min()), float(stated.max())

    def nonzero(self, most: int) -> Ints | None:
        """Flat keys that take in every cell other than 0, or None if that needs over `most`."""
        try:
            return self._ever_nonzero(most)
        except Malformed:
            return None

    def at(self, cells: Cells) -> Floats:
        return self._latest(cells)[0]

    def distributions(self, describe_row: Any) -> tuple[Ints, Ints, Floats]:
        """Each entry's row, column and checked probability. The column is the last axis."""
        num_rows = math.prod(self.shape[:-1])
        require_size(self.line, num_rows, "rows in a table")
        key = self._ever_nonzero()
        value, stamp = self._latest(np.unravel_index(key, self.shape))
        row, column = np.divmod(key, self.shape[-1])
        sums = np.bincount(row, value, minlength=num_rows)
        negative = row[value < 0]
        unnormalised = np.flatnonzero(~(np.abs(sums - 1) <= SUM_TOLERANCE))
        for bad in np.append(negative, unnormalised)[:1]:
            line = self._lines[stamp[row == bad].max()] if (row == bad).any() else self.line
            place = describe_row(np.unravel_index(bad, self.shape[:-1]))
            if len(negative):
                raise Malformed(line, f"{place} has a negative probability.")
            raise Malformed(line, f"{place} sums to {sums[bad]:.6g}, not 1.")
        kept = value > 0
        return row[kept], column[kept], value[kept] / sums[row[kept]]

    def _names_places(self, axis: int) -> bool:
        return self.shape[axis] > 1 and any(pattern[axis] != ALL for pattern in self._by_pattern)

    @cached_property
    def _grid(self) -> Floats | None:
        """The finished table, if it is small, with length 1 where it has only wildcards."""
        shape = [size if self._names_places(axis) else 1 for axis, size in enumerate(self.shape)]
        if math.prod(shape) > _LARGEST_GRID or len(shape) > _MOST_AXES:
            return None
        return self.at(list(np.indices(shape).reshape(len(shape), -1))).reshape(shape)

    def _key(self, pattern: tuple[int, ...], kind: int, cells: Any, count: int) -> Ints:
        """The cells' places on the axes of one kind, as one number."""
        key = np.zeros(count, np.int64)
        for axis, size in enumerate(self.shape):
            if pattern[axis] == kind:
                key = key * size + cells[axis]
        return key

    def _latest(self, cells: Cells) -> tuple[Floats, Ints]:
        """The value of each cell, and the number of the statement that set it."""
        count = len(cells[0])
        value, stamp = np.zeros(count), np.full(count, -1)
        for pattern, alike in self._by_pattern.items():
            keys = self._key(pattern, 0, np.array(alike.selectors).T, len(alike.stamps))
            order, wanted = np.argsort(keys, kind="stable"), self._key(pattern, 0, cells, count)
            last = order[np.searchsorted(keys[order], wanted, side="right") - 1]
            stamps = np.array(alike.stamps)[last]
            hit = (keys[last] == wanted) & (stamps > stamp)
            place = self._key(pattern, EACH, cells, count)[hit]
            value[hit], stamp[hit] = np.array(alike.values)[last[hit], place], stamps[hit]
        return value, stamp

    def _ever_nonzero(self, most: int = MOST_ENTRIES) -> Ints:
        found, total = [np.zeros(0, np.int64)], 0
        for pattern, alike in self._by_pattern.items():
            statement, place = np.nonzero(np.array(alike.values))
            if not len(statement):
                continue
            total += len(statement) * math.prod(self.sizes(pattern, ALL))
            line = self._lines[alike.stamps[statement[-1]]]
            require_size(line, total, "entries in a table", most)
            selectors = np.array(alike.selectors)[statement]
            key = np.zeros((len(place), 1), np.int64)
            stride = 1
            for axis, size in reversed(list(enumerate(self.shape))):
                if pattern[axis] == ALL:
                    key = (key[:, :, None] + stride * np.arange(size)).reshape(len(key), -1)
                elif pattern[axis] == EACH:
                    place, own = np.divmod(place, size)
                    key += stride * own[:, None]
                else:
                    key += stride * selectors[:, axis, None]
                stride *= size
            found.append(key.ravel())
        return distinct(np.concatenate(found))
