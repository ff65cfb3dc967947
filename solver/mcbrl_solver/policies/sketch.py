"""Alpha-vectors over very many worlds, kept as a few directions that nearly span them.

Values change smoothly from world to world, so thousands of vectors have a low rank. A sketch only
chooses among vectors: no bound rests on what it says they are worth.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, by_group, first_largest, members, offsets
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Beliefs, Space, SparseLayout
from mcbrl_solver.beliefs.steps import expected_reward, observe, predict, size_of
from mcbrl_solver.config import DEFAULT, PolicyConfig
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.problem import tolerances

_BATCH = 64  # beliefs in one matrix product


class _Chunk(NamedTuple):
    """The part of a sketch for a block of worlds that is small enough to stay in cache."""

    first: int
    layout: SparseLayout
    bases: Floats  # flat [support, direction, state, world]


class Sketch(NamedTuple):
    """Alpha-vectors of low rank: those of a support are about `coordinates[support] @ basis`."""

    space: Space
    nodes: list[Ints]  # [support]
    coordinates: list[Floats]  # [support][node, direction]
    chunks: list[_Chunk]

    @staticmethod
    def of(
        space: Space,
        nodes: Controller,
        vectors: Floats,
        rank: int,
        workers: Workers,
        config: PolicyConfig = DEFAULT,
    ) -> Sketch:
        """Sketch these vectors with at most `rank` directions. Every support needs a node."""
        groups, width = by_group(nodes.support, space.num_supports), config.sketch_chunk
        blocks = [slice(at, at + width) for at in range(0, vectors.shape[1], width)]

        def span(group: Ints) -> tuple[Floats, Floats]:
            workers.raise_if_stopped()
            own = _gathered(vectors, nodes.rows(group)).reshape(len(group), -1)
            coordinates, basis = _low_rank(own, rank, config)
            return coordinates, basis.reshape(-1, vectors.shape[1])

        coordinates, bases = zip(*workers.map(span, groups), strict=True)
        whole = np.concatenate(bases)
        chunks = [_Chunk(b.start, space.layout.select(b), whole[:, b].flatten()) for b in blocks]
        return Sketch(space, groups, list(coordinates), chunks)

    def best_nodes(self, beliefs: Beliefs) -> Ints:
        """[belief], the node whose vector is worth most there."""
        ranks, best = self._ranks, np.empty(len(beliefs.support), np.int64)
        start, shares = offsets(ranks * self.space.sizes), _shares(beliefs.mass)
        for support in np.unique(beliefs.support):
            own = np.flatnonzero(beliefs.support == support)
            mass = beliefs._replace(mass=shares).take(own).mass
            products = np.zeros((len(own), ranks[support]))
            for first, layout, bases in self.chunks:
                width = layout.pool.shape[1]
                basis = bases[start[support] * width : start[support + 1] * width]
                part = mass[:, first : first + width].reshape(len(own), -1)
                products += part @ basis.reshape(ranks[support], -1).T
            best[own] = self.nodes[support][(products @ self.coordinates[support].T).argmax(axis=1)]
        return best

    @property
    def _ranks(self) -> Ints:
        return np.array([own.shape[1] for own in self.coordinates])

    def back_up(self, beliefs: Beliefs, workers: Workers) -> tuple[Controller, Floats]:
        """The best node for each belief, and `[belief, its support's choice]`, as in `Backups`."""
        space, layout = self.space, self.space.layout
        choice, belief = members(layout.choice_start, beliefs.support)
        branch, option = members(layout.branch_start, choice)
        choice_start = offsets(np.bincount(belief, minlength=len(beliefs.support)))
        option_start = offsets(np.bincount(option, minlength=len(choice)))
        ranks = self._ranks
        totals, order = beliefs.totals(), np.argsort(beliefs.support, kind="stable")
        rows_at = _Offsets(
            offsets(ranks * space.sizes), choice_start, option_start[choice_start],
            1 / (totals + tolerances.TINY),
        )  # fmt: skip
        worth, products = np.zeros(len(choice)), np.zeros((len(branch), ranks.max()), np.float32)

        def project(part: Ints) -> None:
            for chunk in self.chunks:
                workers.raise_if_stopped()
                _look_ahead(*chunk, rows_at, beliefs, part, worth, products)

        workers.map(project, np.array_split(order, 1 + len(order) // (2 * _BATCH)))
        child, ahead = np.empty(len(branch), np.int64), np.empty(len(branch))
        for support, own in enumerate(by_group(layout.branch_support[branch], len(ranks))):
            scores = products[own, : ranks[support]] @ self.coordinates[support].T
            child[own], ahead[own] = self.nodes[support][scores.argmax(axis=1)], scores.max(axis=1)
        worth += layout.discount * np.bincount(option, ahead, len(choice))
        best = first_largest(worth, choice_start)
        values = np.full((len(totals), layout.most_choices), -np.inf)
        values[belief, np.arange(len(choice)) - choice_start[belief]] = worth * totals[belief]
        return Controller.build(space, choice[best], child[members(option_start, best)[0]]), values


def _low_rank(vectors: Floats, rank: int, config: PolicyConfig) -> tuple[Floats, Floats]:
    """The mean, and a randomised range finder (Halko, Martinsson and Tropp, 2011) for the rest."""
    if len(vectors) <= rank:
        return np.eye(len(vectors), dtype=np.float32), vectors
    mean = vectors.mean(axis=0)
    vectors -= mean
    mixing = np.random.default_rng(0).standard_normal((rank - 1, len(vectors)), np.float32)
    mixes = (mixing @ vectors).astype(float)
    sizes, directions = np.linalg.eigh(mixes @ mixes.T)
    kept = sizes > config.faint_direction * sizes[-1]
    basis = ((directions[:, kept] / np.sqrt(sizes[kept])).T @ mixes).astype(np.float32)
    ones = np.ones(len(vectors), np.float32)
    return np.column_stack([ones, vectors @ basis.T]), np.vstack([mean, basis])


def _shares(mass: Floats) -> Floats:
    """Normalised beliefs in float32, with negligible entries set to 0."""
    shares = mass.astype(np.float32)
    shares *= mass > tolerances.FLOAT32_SHARE
    return shares


@kernel
def _gathered(vectors: Floats, rows: Ints) -> Floats:
    result = np.empty((len(rows), vectors.shape[1]), np.float32)
    for at, row in enumerate(rows):
        for k in range(vectors.shape[1]):
            result[at, k] = vectors[row, k]
    return result


class _Offsets(NamedTuple):
    """Where `_look_ahead` finds each basis, and where it writes each belief's results."""

    basis_start: Ints  # [support + 1], in rows
    choice_start: Ints  # [belief + 1], its place among the results
    branch_start: Ints  # [belief + 1]
    factor: Floats  # [belief], which normalises it


@kernel
def _look_ahead(
    first_world: int,
    layout: SparseLayout,
    bases: Floats,
    rows_at: _Offsets,
    beliefs: Beliefs,
    order: Ints,
    rewards: Floats,
    products: Floats,
) -> None:
    """Add these worlds' part of each choice's reward, and of each branch's `basis @ b_{a,o}`."""
    width, batch = layout.pool.shape[1], _BATCH
    own, arrivals = np.empty((2, batch, layout.widest * width))
    buffer, rounded = np.empty(own.shape[1]), np.empty(own.size, np.float32)
    end = 0
    while end < len(order):
        begin, support = end, beliefs.support[order[end]]
        while end < min(len(order), begin + batch) and beliefs.support[order[end]] == support:
            index, target = order[end], own[end - begin]
            own_rows = range(beliefs.row_start[index], beliefs.row_start[index + 1])
            for slot, row in enumerate(own_rows):
                source, part = beliefs.mass[row, first_world:], target[slot * width :]
                for k in range(width):
                    part[k] = rows_at.factor[index] * source[k]
            end += 1
        group, first = order[begin:end], layout.choice_start[support]
        for choice in range(first, layout.choice_start[support + 1]):
            for at, index in enumerate(group):
                place = rows_at.choice_start[index] + choice - first
                rewards[place] += expected_reward(layout, choice, own[at])
                if not layout.is_direct:
                    predict(layout, choice, own[at], arrivals[at])
            for branch in range(layout.branch_start[choice], layout.branch_start[choice + 1]):
                following = layout.branch_support[branch]
                size = size_of(layout, following)
                after = rounded[: len(group) * size].reshape((len(group), size))
                for at in range(len(group)):
                    moved = own[at] if layout.is_direct else arrivals[at]
                    child, shares = observe(layout, branch, moved, buffer), after[at]
                    for i in range(size):
                        shares[i] = child[i] if child[i] > tolerances.FLOAT32_SHARE else 0.0
                rows = rows_at.basis_start[following : following + 2] * width
                found = np.dot(after, bases[rows[0] : rows[1]].reshape((-1, size)).T)
                edge = branch - layout.branch_start[first]
                for at, index in enumerate(group):
                    sums = products[rows_at.branch_start[index] + edge]
                    for direction in range(found.shape[1]):
                        sums[direction] += found[at, direction]
