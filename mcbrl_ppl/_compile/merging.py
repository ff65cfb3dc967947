"""Joining the batches' parts of one table, so that entries that vary alike are stored once."""

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._model.table_reader import Entries
from mcbrl_solver.base.arrays import Floats, Ints, distinct, offsets
from mcbrl_solver.problem.table import Table


class Part(NamedTuple):
    """One batch's entries of one table, with their values already shared."""

    key: Ints
    table: Table
    size: int

    @staticmethod
    def of(entries: Entries, size: int) -> "Part":
        zeros = np.zeros_like(entries.key)
        return Part(entries.key, Table.from_entries(1, zeros, zeros, entries.value), size)


class Merger:
    """Joins the parts of one table, each for some of the worlds, into a table for all of them.

    An entry that a part lacks is 0 there, or with `absent_is_free` whatever keeps it shared.
    """

    def __init__(self, parts: list[Part], absent_is_free: bool = False) -> None:
        distinct_parts = list({id(part.table): part for part in parts}.values())
        self._parts, self._ends = parts, offsets(np.array([part.size for part in parts]))
        self._key = key = distinct(np.concatenate([part.key for part in distinct_parts]))
        self._absent = np.zeros(len(key))
        if absent_is_free:
            for part in distinct_parts:
                at, table = np.searchsorted(key, part.key), part.table
                self._absent[at] = table.scale * table.pool[table.source, 0]

        # Entries of one kind have equal values in every batch, so one of each kind stands for all.
        kind = np.zeros(len(key), np.int64)
        for part in distinct_parts:
            for feature in self._spread(part):
                code = np.unique(feature, return_inverse=True)[1]
                kind = np.unique(kind * len(key) + code, return_inverse=True)[1]
        self._kind, self._examples = kind, np.unique(kind, return_index=True)[1]

    @property
    def numbers(self) -> int:
        """How many `table` has to hold at once."""
        return len(self._examples) * int(self._ends[-1])

    def table(self, num_rows: int, num_columns: int) -> Table:
        examples, ends = self._examples, self._ends
        values = np.empty((len(examples), ends[-1]))
        for part, begin, end in zip(self._parts, ends, ends[1:], strict=False):
            source, scale = self._spread(part)
            values[:, begin:end] = scale[examples, None] * part.table.pool[source[examples]]
        kinds = Part.of(Entries(examples, values), 0).table
        row, column = np.divmod(self._key, num_columns)
        start = offsets(np.bincount(row, minlength=num_rows))
        return Table(start, column, kinds.source[self._kind], kinds.scale[self._kind], kinds.pool)

    def _spread(self, part: Part) -> tuple[Ints, Floats]:
        """The part's source and scale for every key."""
        source, scale = np.zeros(len(self._key), np.int64), self._absent.copy()
        at = np.searchsorted(self._key, part.key)
        source[at], scale[at] = part.table.source, part.table.scale
        return source, scale
