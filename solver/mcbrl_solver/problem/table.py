"""A sparse matrix for each of K worlds, on one pattern. The world axis is last."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_solver.base.arrays import Bools, Floats, Ints, members, offsets, owners

_SAME_SHARE = 2.0**-48  # shares that are closer differ only by rounding


class Table(NamedTuple):
    """A sparse matrix for each world: entry e is worth `scale[e] * pool[source[e], k]`.

    Row 0 of the pool is all ones, so an entry that no draw affects costs one number, and entries
    that vary in the same way share a row.
    """

    start: Ints  # [row + 1], where each row's entries begin
    column: Ints  # [entry], never falling within a row
    source: Ints  # [entry]
    scale: Floats  # [entry]
    pool: Floats  # [source, world]

    @staticmethod
    def from_entries(num_rows: int, row: Ints, column: Ints, value: Floats) -> Table:
        """Build a table from entries sorted by row and column, with `value[entry, world]`."""
        varies = (value != value[:, :1]).any(axis=1)
        distinct, which = distinct_rows(value[varies])
        source = np.zeros(len(row), np.int64)
        source[varies] = which + 1
        return Table(
            start=offsets(np.bincount(row, minlength=num_rows)),
            column=column.astype(np.int64),
            source=source,
            scale=np.where(varies, 1.0, value[:, 0]),
            pool=np.concatenate([np.ones((1, value.shape[1])), distinct]),
        )

    def values(self, entries: Ints | slice = slice(None)) -> Floats:
        """[entry, world]"""
        return self.scale[entries, None] * self.pool[self.source[entries]]

    def summed(self) -> Table:
        """Add up a row's neighbouring entries that have one column. They must be positive."""
        is_first = np.append(True, (np.diff(self.column) != 0) | (np.diff(owners(self.start)) != 0))
        if is_first.all():
            return self
        joined = is_first.cumsum() - 1
        shape = joined[-1] + 1, len(self.pool)
        kinds, kind, total = proportional_rows(
            sparse.csr_array((self.scale, (joined, self.source)), shape)
        )
        rows = np.arange(kinds.shape[0])
        shared = Table.from_entries(len(rows), rows, rows, kinds @ self.pool)
        start, scale = np.append(joined, shape[0])[self.start], total * shared.scale[kind]
        return Table(start, self.column[is_first], shared.source[kind], scale, shared.pool)

    def with_zero_rows(self, is_zero: Bools) -> Table:
        """The table on the same pattern, with zeros where `is_zero[row, world]`."""
        row = owners(self.start)
        entry = np.flatnonzero(np.isin(row, np.flatnonzero(is_zero.any(axis=1))))
        if not len(entry):
            return self
        rows, which = distinct_rows(self.pool[self.source[entry]] * ~is_zero[row[entry]])
        source = self.source.copy()
        source[entry] = len(self.pool) + which
        return self._replace(source=source, pool=np.concatenate([self.pool, rows]))

    def without_repeats(self) -> tuple[Table, Ints]:
        """The rows that differ, in their order, and which of them each row is."""
        start, column, source, scale, pool = self
        sizes, own = np.diff(start), np.arange(len(start) - 1)
        if not len(column):
            return self, own
        by_column = np.sqrt(np.arange(2, column.max() + 3))
        by_source = 2 + np.sin(np.arange(len(pool)))
        marks = np.bincount(
            row := owners(start), scale * by_column[column] * by_source[source], len(own)
        )
        _, first, which = np.unique(marks, return_index=True, return_inverse=True)
        if len(first) == len(own):
            return self, own
        # The mark only proposes a twin.
        twin = np.where(sizes == sizes[first[which]], first[which], own)
        other = np.arange(len(column)) + (start[twin] - start[:-1])[row]
        differs = (column != column[other]) | (source != source[other]) | (scale != scale[other])
        twin[row[differs]] = row[differs]
        kept, which = np.unique(twin, return_inverse=True)
        entry, _ = members(start, kept)
        return Table(offsets(sizes[kept]), column[entry], source[entry], scale[entry], pool), which

    def select(self, worlds: Ints | slice) -> Table:
        return self._replace(pool=np.ascontiguousarray(self.pool[:, worlds]))


def distinct_rows(matrix: Floats) -> tuple[Floats, Ints]:
    """The distinct rows in order of first appearance, and which of them each row is."""
    seen: dict[bytes, int] = {}
    which = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in matrix], np.int64)
    return matrix[np.unique(which, return_index=True)[1]], which


def proportional_rows(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Ints, Floats]:
    """Rows that sum to 1, and for each of the matrix's own, which one it is and what multiple.

    Entries must be positive, and no row empty.
    """
    matrix.sum_duplicates()
    start, row = matrix.indptr.astype(np.int64), owners(matrix.indptr.astype(np.int64))
    total = np.add.reduceat(matrix.data, start[:-1])
    share = matrix.data / total[row]
    mantissa, exponent = np.frexp(share)
    mark = np.ldexp(np.round(mantissa / _SAME_SHARE), exponent).view(np.uint64)
    for part in (matrix.indices.astype(np.uint64), np.uint64(0)):  # two rounds of SplitMix64's mix
        mark = (mark ^ (mark >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9) + part
        mark = (mark ^ (mark >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    _, first, which = np.unique(np.add.reduceat(mark, start[:-1]), True, True)
    # The hash only proposes a twin.
    twin, sizes = first[which], np.diff(start)
    other = np.minimum(np.arange(len(row)) + (start[twin] - start[:-1])[row], len(row) - 1)
    is_same = (matrix.indices == matrix.indices[other]) & (
        np.abs(share - share[other]) <= 2 * _SAME_SHARE * share
    )
    confirmed = np.logical_and.reduceat(is_same, start[:-1]) & (sizes == sizes[twin])
    kept, which = np.unique(np.where(confirmed, twin, np.arange(len(twin))), return_inverse=True)
    return sparse.csr_array((share, matrix.indices, start), matrix.shape)[kept], which, total
