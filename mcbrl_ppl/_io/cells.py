"""The entries of a table, listed one by one as files list them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._io.patches import ALL
from mcbrl_solver.base.arrays import Bools, Floats, Ints


class Cells(NamedTuple):
    """Some entries of a table that has a row for each state and action."""

    state: Ints  # [entry]
    action: Ints  # [entry]
    column: Ints  # [entry]
    value: Floats  # [entry, world]

    @staticmethod
    def joined(*parts: Cells) -> Cells:
        return Cells(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, entries: Ints | Bools) -> Cells:
        return Cells._make(field[entries] for field in self)

    def summed(self) -> tuple[Cells, Ints]:
        """Add up the entries in one place. Also returns each old entry's new number."""
        keys, group = np.unique(np.stack(self[:3]), axis=1, return_inverse=True)
        totals = np.zeros((keys.shape[1], self.value.shape[1]))
        np.add.at(totals, group.ravel(), self.value)
        return Cells(keys[0], keys[1], keys[2], totals), group.ravel()

    def flattened(self, columns_are_states: bool) -> Cells:
        """The same entries as one world, where state s of world k is number s·K + k."""
        count = self.value.shape[1]
        entry, k = np.divmod(np.arange(self.value.size), count)
        column = self.column[entry]
        if columns_are_states:
            column = np.where(column == ALL, ALL, column * count + k)
        state = self.state[entry] * count + k
        return Cells(state, self.action[entry], column, self.value.reshape(-1, 1))
