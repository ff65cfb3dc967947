"""K worlds as sparse tables with one pattern. The hypothesis axis is last and contiguous."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from mcbrl_solver.arrays import Bools, Floats, Ints, offsets, owners

_LARGEST_USUAL_PENALTY = 10  # times the usual reward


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


@dataclass(frozen=True, eq=False)
class Tables:
    """K worlds over the same states, actions and observations.

    After each step the agent gets a *signal*, `visible[s'] * num_observations + o`. An MDP is the
    case of one observation and every state visible. Nothing follows a terminal state: its rows of
    `transition` are empty.
    """

    num_actions: int
    num_observations: int
    discount: float
    transition: Table  # row s * A + a, column s'
    reward: Table  # the same entries as `transition`
    observation: Table  # row s' * A + a, column o
    start: Table  # one row, column s
    terminal: Bools  # [state]
    visible: Ints  # [state]
    weights: Floats  # [hypothesis], summing to 1

    @property
    def num_states(self) -> int:
        return len(self.terminal)

    @property
    def num_hypotheses(self) -> int:
        return len(self.weights)

    @cached_property
    def num_visible(self) -> int:
        return int(self.visible.max()) + 1

    @property
    def num_signals(self) -> int:
        return self.num_visible * self.num_observations

    @cached_property
    def class_sizes(self) -> Ints:
        """[visible state], the number of states in it that are not terminal."""
        return np.bincount(self.visible[~self.terminal], minlength=self.num_visible)

    @cached_property
    def mean_reward(self) -> Table:
        """One entry for each row s * A + a: R(s, a) = Σ_s' T(s, a, s') R(s, a, s')."""
        transition, reward = self.transition, self.reward
        num_rows = len(transition.start) - 1
        pairs, pair = np.unique(
            transition.source * len(reward.pool) + reward.source, return_inverse=True
        )
        products = (
            transition.pool[pairs // len(reward.pool)] * reward.pool[pairs % len(reward.pool)]
        )
        coefficients = sparse.csr_array(
            (transition.scale * reward.scale, (owners(transition.start), pair)),
            shape=(num_rows, len(pairs)),
        )
        rows = np.arange(num_rows)
        return Table.from_entries(num_rows, rows, np.zeros_like(rows), coefficients @ products)

    @cached_property
    def value_limits(self) -> tuple[float, float]:
        """No policy is worth less, or more, from any state of any of these worlds."""
        reward = self.mean_reward
        least = reward.scale * reward.pool.min(axis=1)[reward.source]
        most = reward.scale * reward.pool.max(axis=1)[reward.source]
        return float(least.min()) / (1 - self.discount), float(most.max()) / (1 - self.discount)

    @property
    def value_scale(self) -> float:
        """The largest size of a value."""
        return max(abs(limit) for limit in self.value_limits) or 1.0

    @cached_property
    def tolerance_scale(self) -> float:
        """`value_scale`, but for huge penalties, which mark what a sensible policy never does."""
        reward = self.mean_reward
        mean = np.zeros(self.num_states * self.num_actions)
        mean[owners(reward.start)] = reward.scale * reward.pool.mean(axis=1)[reward.source]
        best = mean.reshape(self.num_states, -1).max(axis=1)
        usual = max(abs(best.max()), np.median(np.abs(best)))
        usual = usual or np.abs(mean[mean != 0]).min(initial=np.inf)
        return float(min(self.value_scale, _LARGEST_USUAL_PENALTY * usual / (1 - self.discount)))

    @property
    def rounding(self) -> float:
        """A generous allowance for float64 rounding in a value, added to every bound."""
        return 1e-14 * self.value_scale * (100 + 1 / (1 - self.discount))

    def reachable(self) -> Bools:
        """[state], whether some actions can lead there from the start, in some mix of worlds."""
        origin = self.num_states
        tails = owners(self.transition.start) // self.num_actions
        tails = np.concatenate([tails, np.full(len(self.start.column), origin)])
        heads = np.concatenate([self.transition.column, self.start.column])
        arcs = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(origin + 1,) * 2)
        found = np.zeros(origin + 1, bool)
        found[breadth_first_order(arcs, origin, return_predecessors=False)] = True
        return found[:origin]

    def select(self, hypotheses: Ints | slice) -> Tables:
        """Some of the worlds, on the same pattern."""
        weights = self.weights[hypotheses]
        total = weights.sum()
        return Tables(
            self.num_actions,
            self.num_observations,
            self.discount,
            self.transition.select(hypotheses),
            self.reward.select(hypotheses),
            self.observation.select(hypotheses),
            self.start.select(hypotheses),
            self.terminal,
            self.visible,
            weights / total if total > 0 else np.full(len(weights), 1 / len(weights)),
        )
