"""The rewards as the user wrote them. The solver's tables have only those of possible moves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.merging import Merger, Part
from mcbrl_ppl._model.cells import Shape, copies, widened
from mcbrl_ppl._model.table_reader import Entries
from mcbrl_solver.base.arrays import Floats, Ints, owners
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables


class WrittenRewards(NamedTuple):
    """K worlds' rewards, with those of impossible moves and of terminal states."""

    shape: Shape = (1, 1, 1)  # [state, action, next state], with 1 for a shared axis
    table: Table | None = None  # a column for each place on the last axis; None if not to be had
    means_over: tuple[str, ...] = ()  # the tables that a file's rewards were averaged over

    @property
    def key(self) -> Ints:
        """[entry], the rising flat places in `shape` of the cells that are not always 0."""
        if self.table is None:
            return np.zeros(0, np.int64)
        return owners(self.table.start) * self.shape[2] + self.table.column

    def select(self, worlds: Ints) -> WrittenRewards:
        return self if self.table is None else self._replace(table=self.table.select(worlds))

    def mix(self, weights: Floats) -> Floats | None:
        """[entry], the mean under weights that sum to 1."""
        if self.table is None:
            return None
        used = np.flatnonzero(weights)
        with np.errstate(invalid="ignore"):  # a terminal state's row may hold anything
            means = self.table.pool[:, used] @ weights[used]
        means[0] = 1  # so that rounding leaves what no draw affects as it is
        return self.table.scale * means[self.table.source]


class RewardFacts(NamedTuple):
    """What is known of K worlds' rewards beyond those of their possible moves."""

    limits: tuple[float, float]  # over the whole reward table of every pair
    vary: bool | None  # with the draw; None if the model could not be traced, so nobody knows
    written: WrittenRewards = WrittenRewards()
    # With a discount of 1 and no horizon, how many rewards a run can expect in any world that
    # differs from these only where they use a draw. That is the whole prior if it was traced.
    longest_run: float = math.inf


class BatchRewards(NamedTuple):
    """What is known of one batch's rewards, beyond those of its possible moves."""

    size: int
    limits: tuple[float, float]  # they may leave out the rewards that differ between worlds
    vary: bool  # whether they may differ from those of the problem's first world
    written: Callable[[], tuple[Shape, Entries]] | None = None  # reads a whole table, if any
    means_over: Sequence[str] = ()


class RewardCollector:
    """Gathers the `RewardFacts` of `count` worlds. It keeps at most `most` written numbers."""

    def __init__(self, count: int, most: int) -> None:
        self._count, self._most, self._numbers = count, most, 0
        self._low, self._high, self._vary = math.inf, -math.inf, False
        self._parts: list[tuple[Shape, Part]] | None = []
        self._means_over: set[str] = set()

    def add(self, batch: BatchRewards) -> None:
        self._low, self._high = min(self._low, batch.limits[0]), max(self._high, batch.limits[1])
        self._vary |= batch.vary
        self._means_over.update(batch.means_over)
        if self._parts is None or batch.written is None:
            self._parts = None
        elif self._parts and not batch.vary:
            shape, first = self._parts[0]
            self._parts.append((shape, first._replace(size=batch.size)))
        else:
            shape, entries = batch.written()
            part = Part.of(entries, batch.size)
            self._parts.append((shape, part))
            self._numbers += 2 * len(part.key) + part.table.pool.size
            # Where rewards differ within a batch, the batches to come will be about as large.
            foreseen = len(part.table.pool) * self._count if batch.vary else 0
            if max(self._numbers, foreseen) > self._most:
                self._parts = None

    def facts(self, tables: Tables, longest_run: float) -> RewardFacts:
        drawn = tables.outcomes.reward.pool[1:]
        limits = float(drawn.min(initial=self._low)), float(drawn.max(initial=self._high))
        is_final_drawn = tables.final_reward is not None and len(tables.final_reward.pool) > 1
        return RewardFacts(limits, self._vary or is_final_drawn, self._written(), longest_run)

    def _written(self) -> WrittenRewards:
        lost = WrittenRewards(means_over=tuple(sorted(self._means_over)))
        if self._parts is None:
            return lost
        states, actions, arrivals = np.max([shape for shape, _ in self._parts], axis=0).tolist()
        common = states, actions, arrivals
        unlike = {id(part.table): (shape, part) for shape, part in self._parts}
        cells = sum(len(part.key) * copies(shape, common) for shape, part in unlike.values())
        if cells > self._most:
            return lost
        wide = {name: _widened(part, shape, common) for name, (shape, part) in unlike.items()}
        merger = Merger([wide[id(part.table)]._replace(size=part.size) for _, part in self._parts])
        if merger.numbers > self._most:
            return lost
        return lost._replace(shape=common, table=merger.table(states * actions, arrivals))


def _widened(part: Part, shape: Shape, wider: Shape) -> Part:
    key, entry = widened(part.key, shape, wider)
    table = part.table._replace(source=part.table.source[entry], scale=part.table.scale[entry])
    return Part(key, table, part.size)
