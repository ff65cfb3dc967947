"""A sparse matrix for each of K worlds, on one pattern. The hypothesis axis is last."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, offsets


class Table(NamedTuple):
    """A sparse matrix for each hypothesis: entry e is worth `scale[e] * pool[source[e], k]`.

    Row 0 of the pool is all ones, so an entry that no draw affects costs one number, and entries
    that vary in the same way share a row.
    """

    start: Ints  # [row + 1], where each row's entries begin
    column: Ints  # [entry], rising within a row
    source: Ints  # [entry]
    scale: Floats  # [entry]
    pool: Floats  # [source, hypothesis]

    @staticmethod
    def from_entries(num_rows: int, row: Ints, column: Ints, value: Floats) -> Table:
        """From entries sorted by row and column, with `value[entry, hypothesis]`."""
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
        """[entry, hypothesis]"""
        return self.scale[entries, None] * self.pool[self.source[entries]]

    def select(self, hypotheses: Ints | slice) -> Table:
        return self._replace(pool=np.ascontiguousarray(self.pool[:, hypotheses]))


def distinct_rows(matrix: Floats) -> tuple[Floats, Ints]:
    """The distinct rows in order of first appearance, and which of them each row is."""
    seen: dict[bytes, int] = {}
    which = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in matrix], np.int64)
    return matrix[np.unique(which, return_index=True)[1]], which
