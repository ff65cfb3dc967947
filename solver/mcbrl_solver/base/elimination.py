"""Solving (I − γP) x = y for many worlds by Gaussian elimination, where sweeps would crawl.

The matrix is diagonally dominant, so no pivoting is needed, and all worlds share one pattern of
fill-in. The last row is eliminated first: if rows mostly lead to later ones, only loops cause fill.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, offsets
from mcbrl_solver.base.jit import inline, kernel

SLOW_SWEEPS = 40  # steps that count, from which elimination is worth a try
_MOST_FILL = 1 << 18  # entries of the factors, for each world
_MOST_WORK = 3e7  # likewise; it cannot be stopped halfway


class Elimination(NamedTuple):
    """The pattern of the LU factors of I − γP, for all worlds. Rows are numbered from the last."""

    link_start: Ints  # [row + 1], the entries of P
    link_column: Ints
    link: Ints  # its place among those that were given
    start: Ints  # [row + 1], the entries of L and U
    column: Ints  # rising within a row
    diagonal: Ints  # [row], an entry
    sweeps: float  # that would cost as much

    @staticmethod
    def within(sweeps: float, size: int, row: Ints, column: Ints) -> Elimination | None:
        """Prepare for a P with these links. Returns None if so many sweeps would cost less."""
        order, sweep = np.argsort(-row, kind="stable"), len(row) + size
        links = offsets(np.bincount(size - 1 - row, minlength=size)), size - 1 - column[order]
        *pattern, work = _fill_in(*links, min(sweeps * sweep, _MOST_WORK), _MOST_FILL)
        return None if work < 0 else Elimination._make([*links, order, *pattern, work / sweep])

    def solve(self, probs: Floats, sides: Floats, *, is_transposed: bool = False) -> Floats:
        """`probs` is γP as [link, world], and `sides` is y as [row, world]."""
        result = sides[::-1].copy()
        _substitute(self, _factors(self, probs), result, is_transposed)
        return result[::-1].copy()


@kernel
def _fill_in(
    link_start: Ints, link_column: Ints, budget: float, room: int
) -> tuple[Ints, Ints, Ints, int]:
    """The pattern of the factors, and the work that they take; -1 if either is too much."""
    size, work = len(link_start) - 1, 0
    start, diagonal = np.zeros(size + 1, np.int64), np.zeros(size, np.int64)
    column, met_in = np.empty(room + size, np.int64), np.full(size, -1)
    for row in range(size):
        waiting, count, met_in[row] = [row], start[row], row
        found = link_column[link_start[row] : link_start[row + 1]]
        while True:
            work += len(found)
            for other in found:
                if met_in[other] != row:
                    met_in[other] = row
                    heapq.heappush(waiting, other)
            if not waiting:
                break
            column[count] = pivot = heapq.heappop(waiting)
            diagonal[row] = count if pivot == row else diagonal[row]
            count += 1
            found = column[diagonal[pivot] + 1 : start[pivot + 1]] if pivot < row else column[:0]
        start[row + 1] = count
        if work > budget or count > room:
            return start, column, diagonal, -1
    return start, column[: start[-1]].copy(), diagonal, work + 3 * start[-1]


@inline
def _take_off(
    target: Floats, at: int, left: Floats, first: int, right: Floats, second: int
) -> None:
    for k in range(target.shape[1]):
        target[at, k] -= left[first, k] * right[second, k]


@kernel
def _factors(system: Elimination, probs: Floats) -> Floats:
    """[entry, world], L with ones for its diagonal, and U with the reciprocals of its own."""
    width = probs.shape[1]
    factors, place = np.zeros((len(system.column), width)), np.empty(len(system.diagonal), np.int64)
    for row, own in enumerate(system.diagonal):
        for entry in range(system.start[row], system.start[row + 1]):
            place[system.column[entry]] = entry
        for at in range(system.link_start[row], system.link_start[row + 1]):
            link, entry = system.link[at], place[system.link_column[at]]
            for k in range(width):
                factors[entry, k] -= probs[link, k]
        for entry in range(system.start[row], own):
            pivot = system.diagonal[system.column[entry]]
            for k in range(width):
                factors[entry, k] *= factors[pivot, k]
            for other in range(pivot + 1, system.start[system.column[entry] + 1]):
                _take_off(factors, place[system.column[other]], factors, entry, factors, other)
        for k in range(width):
            factors[own, k] = 1 / (1 + factors[own, k])
    return factors


@kernel
def _substitute(system: Elimination, factors: Floats, sides: Floats, is_transposed: bool) -> None:
    size, column = len(system.diagonal), system.column
    for step in range(2 * size):
        row = step if step < size else 2 * size - 1 - step
        own, is_upper = system.diagonal[row], (step < size) == is_transposed
        first, last = (own + 1, system.start[row + 1]) if is_upper else (system.start[row], own)
        for entry in range(first, first if is_transposed else last):
            _take_off(sides, row, factors, entry, sides, column[entry])
        for k in range(sides.shape[1] if is_upper else 0):
            sides[row, k] *= factors[own, k]
        for entry in range(first, last if is_transposed else first):
            _take_off(sides, column[entry], factors, entry, sides, row)
