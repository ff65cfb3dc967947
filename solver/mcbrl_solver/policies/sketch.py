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
from mcbrl_solver.beliefs.space import Beliefs, Space, Wiring
from mcbrl_solver.beliefs.steps import expected_reward, observe, predict, size_of
from mcbrl_solver.policies import tuning
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.problem import tolerances


class _Chunk(NamedTuple):
    """Few enough worlds to stay in cache."""

    first: int
    wiring: Wiring
    bases: Floats  # flat [context, direction, state, hypothesis]


class Sketch(NamedTuple):
    """The vectors of a context's nodes are about `coordinates[context] @ basis`."""

    space: Space
    nodes: list[Ints]  # [context]
    coordinates: list[Floats]  # [context][node, direction]
    chunks: list[_Chunk]

    @staticmethod
    def of(space: Space, nodes: Controller, vectors: Floats, rank: int, workers: Workers) -> Sketch:
        """Every context needs a node."""
        groups, width = by_group(nodes.context, space.num_contexts), tuning.SKETCH_CHUNK
        blocks = [slice(at, at + width) for at in range(0, vectors.shape[1], width)]

        def span(group: Ints) -> tuple[Floats, Floats]:
            workers.raise_if_stopped()
            own = _gathered(vectors, nodes.rows(group)).reshape(len(group), -1)
            coordinates, basis = _low_rank(own, rank)
            return coordinates, basis.reshape(-1, vectors.shape[1])

        coordinates, bases = zip(*workers.map(span, groups), strict=True)
        whole = np.concatenate(bases)
        chunks = [_Chunk(b.start, space.wiring.select(b), whole[:, b].flatten()) for b in blocks]
        return Sketch(space, groups, list(coordinates), chunks)

    def best_nodes(self, beliefs: Beliefs) -> Ints:
        """[belief], the node whose vector is worth most there."""
        ranks, best = self._ranks, np.empty(len(beliefs.context), np.int64)
        start, shares = offsets(ranks * self.space.sizes), _shares(beliefs.mass)
        for context in np.unique(beliefs.context):
            own = np.flatnonzero(beliefs.context == context)
            mass = beliefs._replace(mass=shares).take(own).mass
            products = np.zeros((len(own), ranks[context]))
            for first, wiring, bases in self.chunks:
                width = wiring.pool.shape[1]
                basis = bases[start[context] * width : start[context + 1] * width]
                part = mass[:, first : first + width].reshape(len(own), -1)
                products += part @ basis.reshape(ranks[context], -1).T
            best[own] = self.nodes[context][(products @ self.coordinates[context].T).argmax(axis=1)]
        return best

    @property
    def _ranks(self) -> Ints:
        return np.array([own.shape[1] for own in self.coordinates])

    def back_up(self, beliefs: Beliefs, workers: Workers) -> tuple[Controller, Floats]:
        """The best node for each belief, and `[belief, its context's choice]`, as in `Backups`."""
        space, wiring = self.space, self.space.wiring
        choice, belief = members(wiring.choice_start, beliefs.context)
        branch, option = members(wiring.branch_start, choice)
        choice_start = offsets(np.bincount(belief, minlength=len(beliefs.context)))
        option_start = offsets(np.bincount(option, minlength=len(choice)))
        ranks = self._ranks
        totals, order = beliefs.totals(), np.argsort(beliefs.context, kind="stable")
        layout = _Layout(
            offsets(ranks * space.sizes), choice_start, option_start[choice_start],
            1 / (totals + tolerances.TINY),
        )  # fmt: skip
        worth, products = np.zeros(len(choice)), np.zeros((len(branch), ranks.max()), np.float32)

        def project(part: Ints) -> None:
            for chunk in self.chunks:
                workers.raise_if_stopped()
                _look_ahead(*chunk, layout, beliefs, part, worth, products)

        workers.map(project, np.array_split(order, 1 + len(order) // (2 * tuning.SKETCH_BATCH)))
        child, ahead = np.empty(len(branch), np.int64), np.empty(len(branch))
        for context, own in enumerate(by_group(wiring.branch_context[branch], len(ranks))):
            scores = products[own, : ranks[context]] @ self.coordinates[context].T
            child[own], ahead[own] = self.nodes[context][scores.argmax(axis=1)], scores.max(axis=1)
        worth += wiring.discount * np.bincount(option, ahead, len(choice))
        best = first_largest(worth, choice_start)
        values = np.full((len(totals), wiring.most_choices), -np.inf)
        values[belief, np.arange(len(choice)) - choice_start[belief]] = worth * totals[belief]
        return Controller.build(space, choice[best], child[members(option_start, best)[0]]), values


def _low_rank(vectors: Floats, rank: int) -> tuple[Floats, Floats]:
    """The mean, and a randomised range finder (Halko, Martinsson and Tropp, 2011) for the rest."""
    if len(vectors) <= rank:
        return np.eye(len(vectors), dtype=np.float32), vectors
    mean = vectors.mean(axis=0)
    vectors -= mean
    mixing = np.random.default_rng(0).standard_normal((rank - 1, len(vectors)), np.float32)
    mixes = (mixing @ vectors).astype(float)
    sizes, directions = np.linalg.eigh(mixes @ mixes.T)
    kept = sizes > tuning.FAINT_DIRECTION * sizes[-1]
    basis = ((directions[:, kept] / np.sqrt(sizes[kept])).T @ mixes).astype(np.float32)
    ones = np.ones(len(vectors), np.float32)
    return np.column_stack([ones, vectors @ basis.T]), np.vstack([mean, basis])


def _shares(mass: Floats) -> Floats:
    """Of normalised beliefs."""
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


class _Layout(NamedTuple):
    basis_start: Ints  # [context + 1], in rows
    choice_start: Ints  # [belief + 1], its place among the results
    branch_start: Ints  # [belief + 1]
    factor: Floats  # [belief], which normalises it


@kernel
def _look_ahead(
    first_world: int,
    wiring: Wiring,
    bases: Floats,
    layout: _Layout,
    beliefs: Beliefs,
    order: Ints,
    rewards: Floats,
    products: Floats,
) -> None:
    """Add these worlds' part of each choice's reward, and of each branch's `basis @ b_{a,o}`."""
    width, batch = wiring.pool.shape[1], tuning.SKETCH_BATCH
    own, arrivals = np.empty((2, batch, wiring.widest * width))
    buffer, rounded = np.empty(own.shape[1]), np.empty(own.size, np.float32)
    end = 0
    while end < len(order):
        begin, context = end, beliefs.context[order[end]]
        while end < min(len(order), begin + batch) and beliefs.context[order[end]] == context:
            index, target = order[end], own[end - begin]
            for slot, row in enumerate(
                range(beliefs.row_start[index], beliefs.row_start[index + 1])
            ):
                source, part = beliefs.mass[row, first_world:], target[slot * width :]
                for k in range(width):
                    part[k] = layout.factor[index] * source[k]
            end += 1
        group, first = order[begin:end], wiring.choice_start[context]
        for choice in range(first, wiring.choice_start[context + 1]):
            for at, index in enumerate(group):
                place = layout.choice_start[index] + choice - first
                rewards[place] += expected_reward(wiring, choice, own[at])
                if not wiring.is_direct:
                    predict(wiring, choice, own[at], arrivals[at])
            for branch in range(wiring.branch_start[choice], wiring.branch_start[choice + 1]):
                following = wiring.branch_context[branch]
                size = size_of(wiring, following)
                after = rounded[: len(group) * size].reshape((len(group), size))
                for at in range(len(group)):
                    moved = own[at] if wiring.is_direct else arrivals[at]
                    child, shares = observe(wiring, branch, moved, buffer), after[at]
                    for i in range(size):
                        shares[i] = child[i] if child[i] > tolerances.FLOAT32_SHARE else 0.0
                rows = layout.basis_start[following : following + 2] * width
                found = np.dot(after, bases[rows[0] : rows[1]].reshape((-1, size)).T)
                for at, index in enumerate(group):
                    sums = products[
                        layout.branch_start[index] + branch - wiring.branch_start[first]
                    ]
                    for direction in range(found.shape[1]):
                        sums[direction] += found[at, direction]
