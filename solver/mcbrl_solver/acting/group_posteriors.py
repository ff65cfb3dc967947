"""A posterior that is a product over groups of unknowns, which few worlds can keep.

One set of K worlds cannot: after a few steps, one of them explains the many unknowns best, and has
all the weight. Here each group has a block of worlds to itself, which differ only in that group's
numbers, and have the prior's mean for all others. What is seen of other groups is then as likely in
one world of the block as in another. So Bayes' rule over all the blocks, normalised within each,
gives each group's own posterior. Their product is exact if the groups are independent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mcbrl_solver.acting.mean_worlds import with_other_worlds
from mcbrl_solver.acting.summaries import coordinates_of, representatives
from mcbrl_solver.base.arrays import Floats, Ints, owners
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables

_CHANCE_CORRELATION = 5.5  # standard errors; independent rows pass it once in 26 million pairs
_MOST_ROWS = 1500  # that are compared with each other


class Groups(NamedTuple):
    """The groups, and the worlds whose numbers each one's block takes."""

    of_pair: Ints  # [pair], or -1 if nothing about it is unknown
    worlds: Ints  # [group, place]
    weights: Floats  # [group, place], summing to 1 in each group

    def of_rows(self, table: Table) -> Ints:
        """[row of the pool], for a table with a row for each pair; -1 for the row of ones."""
        group = np.full(len(table.pool), -1)
        group[table.source] = self.of_pair[owners(table.start)]
        group[0] = -1
        return group

    def blocks(self, tables: Tables) -> Tables:
        """The worlds `[group, place]`, end to end. They all start and observe as the mean does."""
        block = np.arange(self.worlds.size) // self.worlds.shape[1]

        def change(table: Table) -> Floats:
            mean = np.repeat(table.pool @ tables.weights[:, None], len(block), axis=1)
            if table is not tables.moves and table is not tables.mean_reward:
                return mean
            is_own = self.of_rows(table)[:, None] == block
            return np.where(is_own, table.pool[:, self.worlds.ravel()], mean)

        return with_other_worlds(tables, self.weights.ravel() / len(self.weights), change)


def independent_groups(tables: Tables) -> Ints | None:
    """[pair], its group among those that the worlds show no link between; None if there is one.

    Unknowns are linked if one pair uses both, or if they or their spreads are correlated.
    """
    moves, reward, weights = tables.moves, tables.mean_reward, tables.weights
    rows, num_pairs = np.concatenate([moves.pool[1:], reward.pool[1:]]), tables.pairs.size
    if not 1 < len(rows) <= _MOST_ROWS or tables.final_reward is not None:
        return None

    def scores(values: Floats) -> Floats:
        """Standardised ranks, whose correlations no outlier can sway."""
        ranks = np.array([np.searchsorted(np.sort(row), row) for row in values], float)
        ranks -= ranks @ weights[:, None]
        return ranks / np.maximum(np.sqrt(ranks**2 @ weights[:, None]), np.finfo(float).tiny)

    level = scores(rows)
    spread, limit = scores(np.abs(level)), _CHANCE_CORRELATION * np.sqrt(weights @ weights)
    tails, heads = list[Ints](), list[Ints]()
    for left, right in ((level, level), (level, spread), (spread, spread)):
        tail, head = np.nonzero(np.abs(left * weights @ right.T) > limit)
        tails.append(tail)
        heads.append(head)
    for table, shift in ((moves, -1), (reward, len(moves.pool) - 2)):
        tails.append(table.source[table.source > 0] + shift)
        heads.append(len(rows) + owners(table.start)[table.source > 0])
    tail, head, size = np.concatenate(tails), np.concatenate(heads), len(rows) + num_pairs
    links = sparse.csr_array((np.ones(len(tail)), (tail, head)), (size, size))
    component = connected_components(links, directed=False)[1][len(rows) :]
    is_unknown, group = np.isin(np.arange(num_pairs) + len(rows), head), np.full(num_pairs, -1)
    group[is_unknown] = np.unique(component[is_unknown], return_inverse=True)[1]
    return group if group.max() > 0 else None


def choose_blocks(tables: Tables, of_pair: Ints, size: int, rng: np.random.Generator) -> Groups:
    """For each group, at most `size` worlds that stand for all in that group's numbers."""
    shape = int(of_pair.max()) + 1, size
    groups = Groups(of_pair, np.zeros(shape, np.int64), np.zeros(shape))
    parts = [(table.pool, groups.of_rows(table)) for table in (tables.moves, tables.mean_reward)]
    for group in range(shape[0]):
        rows = np.concatenate([pool[owner == group] for pool, owner in parts])
        rows = rows - rows @ tables.weights[:, None]
        rows /= np.maximum(np.ptp(rows, axis=1, keepdims=True), np.finfo(float).tiny)
        worlds, weights = representatives(coordinates_of(rows), tables.weights, size, rng)
        groups.worlds[group, : len(worlds)], groups.weights[group, : len(worlds)] = worlds, weights
    return groups
