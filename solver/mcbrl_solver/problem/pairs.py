"""The (state, action) pairs that are available. Every table of a step has a row for each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Bools, Ints, offsets


class Pairs(NamedTuple):
    """The available pairs, numbered by state and then by action. A terminal state has none."""

    start: Ints  # [state + 1]
    state: Ints  # [pair]
    action: Ints  # [pair]
    number: Ints  # [state, action], or -1

    @staticmethod
    def where(mask: Bools) -> Pairs:
        """The pairs at which `mask[state, action]` is true."""
        state, action = map(np.ascontiguousarray, np.nonzero(mask))
        number = np.full(mask.shape, -1, np.int64)
        number[state, action] = np.arange(len(state))
        return Pairs(offsets(mask.sum(axis=1)), state, action, number)

    @property
    def size(self) -> int:
        return len(self.state)

    @property
    def counts(self) -> Ints:
        """[state]"""
        return np.diff(self.start)
