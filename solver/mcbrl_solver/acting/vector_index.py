"""The best alpha-vector of each action, at the beliefs of many runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcbrl_solver.acting.filtering import Filters
from mcbrl_solver.acting.summaries import leading_directions
from mcbrl_solver.base.arrays import Bools, Floats, Ints, by_group, offsets
from mcbrl_solver.base.jit import helper, kernel
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.problem import tolerances

_RUN_COST, _ENTRY_COST, _ROW_COST, _PRODUCT_COST = 150, 0.7, 4.0, 0.06  # counted nanoseconds


class VectorIndex(NamedTuple):
    """Vectors in groups, one for each belief support of each of a few policies.

    A group's vectors, less their mean, are about `coordinates @ basis`. A group of few vectors has
    no coordinates, and its basis is the vectors themselves.
    """

    support_start: Ints  # [support of one stage + 1]
    support_state: Ints  # [slot]
    node_start: Ints  # [group + 1]
    action: Ints  # [node]
    basis_start: Ints  # [group + 1]
    basis: Floats  # flat [group, direction, state, world]
    coordinate_start: Ints  # [group + 1]
    coordinates: Floats  # flat [group, node, direction]

    @staticmethod
    def of(space: Space, policies: Sequence[Vectors], rank: int) -> VectorIndex:
        """Group `policy * space.num_supports + support` gets at most `rank` directions."""
        actions, parts = [], []
        for policy in policies:
            action = policy.nodes.actions(space)
            for nodes in by_group(policy.nodes.support, space.num_supports):
                actions.append(action[nodes])
                parts.append(factors(policy, nodes, rank))
        flat: list[Any] = []
        for own in (actions, [basis for _, basis in parts], [turns for turns, _ in parts]):
            flat += [offsets(np.array([part.size for part in own])), np.concatenate(own, axis=None)]
        return VectorIndex(space.supports.start, space.supports.state, *flat)

    def action_values(self, filters: Filters, runs: Ints, group: Ints, num_actions: int) -> Floats:
        """[run, action], up to a constant for each run; minus infinity if no vector has it."""
        values = np.full((len(runs), num_actions), -np.inf)
        _score(self, filters, runs, group, np.argsort(group, kind="stable"), values)
        return values


def factors(vectors: Vectors, nodes: Ints, rank: int) -> tuple[Floats, Floats]:
    """The coordinates and the basis of some nodes of one belief support."""
    first = vectors.nodes.row_start[nodes]
    rows = first[:, None] + np.arange(vectors.nodes.row_start[nodes[0] + 1] - first[0])
    own = vectors.values[rows].reshape(len(nodes), -1)
    own -= own.mean(axis=0)
    if not _is_compressed(*own.shape, rank):
        return np.zeros(0, np.float32), own.astype(np.float32)
    basis = leading_directions(own, rank).basis
    return (own @ basis.T).astype(np.float32), basis.astype(np.float32)


def scoring_costs(space: Space, vectors: Vectors, rank: int) -> Floats:
    """[support], the counted nanoseconds of scoring one belief there."""
    count = np.bincount(vectors.nodes.support, minlength=space.num_supports)
    entries = space.sizes * vectors.values.shape[1]
    is_compressed = _is_compressed(count, entries, rank)
    products = np.where(is_compressed, rank * (entries + count), count * entries)
    rows = count + is_compressed * rank
    return _RUN_COST + _ENTRY_COST * entries + _ROW_COST * rows + _PRODUCT_COST * products


def _is_compressed(count: Ints | int, entries: Ints | int, rank: int) -> Bools | bool:
    return rank * (entries + count) < count * entries


@kernel
def _score(
    index: VectorIndex, filters: Filters, runs: Ints, groups: Ints, order: Ints, values: Floats
) -> None:
    width, num_supports = filters.mass.shape[2], len(index.support_start) - 1
    room, room_for_products = np.empty(0, np.float32), np.empty(0, np.float32)
    for at in order:
        group, support = groups[at], groups[at] % num_supports
        states = index.support_state[
            index.support_start[support] : index.support_start[support + 1]
        ]
        size, basis = len(states) * width, index.basis[index.basis_start[group] :]
        rank = (index.basis_start[group + 1] - index.basis_start[group]) // size
        if size > len(room) or rank > len(room_for_products):
            room, room_for_products = np.empty(size, np.float32), np.empty(rank, np.float32)
        belief, products = room[:size], room_for_products[:rank]
        _gather(filters, runs[at], states, belief)
        for direction in range(rank):
            products[direction] = _dot(belief, basis, direction * size)
        first, last = index.coordinate_start[group], index.coordinate_start[group + 1]
        for own, node in enumerate(range(index.node_start[group], index.node_start[group + 1])):
            if first == last:
                value = products[own]
            else:
                value = _dot(products, index.coordinates, first + own * rank)
            values[at, index.action[node]] = max(values[at, index.action[node]], value)


@helper
def _gather(filters: Filters, run: int, states: Ints, belief: Floats) -> None:
    """The run's normalised belief over these states, or an even one if it has no mass there."""
    scale, width, total = filters.scale[run], filters.mass.shape[2], 0.0
    for place in range(filters.counts[run]):
        if _slot(states, filters.state[run, place]) >= 0:
            mass = filters.mass[run, place]
            for k in range(width):
                total += mass[k] * scale[k]
    for i in range(len(belief)):
        belief[i] = 0.0 if total > 0 else 1 / len(belief)
    for place in range(filters.counts[run] if total > 0 else 0):
        slot = _slot(states, filters.state[run, place])
        if slot >= 0:
            mass, target, factor = filters.mass[run, place], belief[slot * width :], 1 / total
            for k in range(width):
                share = mass[k] * scale[k] * factor
                target[k] = share if share > tolerances.FLOAT32_SHARE else 0.0


@helper
def _slot(states: Ints, state: int) -> int:
    slot = np.searchsorted(states, state)
    return int(slot) if slot < len(states) and states[slot] == state else -1


@helper
def _dot(left: Floats, right: Floats, first: int) -> float:
    """Unlike BLAS's, its rounding does not depend on the other runs of a batch."""
    total, own = np.float32(0), right[first:]
    for i in range(len(left)):
        total += left[i] * own[i]
    return float(total)
