"""A step's branches in groups that say the same about the world, where every state is visible.

Branches whose probabilities are proportional over the worlds lead to one belief, so they share one
update of it. Within a group the next state follows a *mixture* that no world affects, and groups
with equal mixtures share one expectation. The mallard harvest has 1.2 million branches, 50,000
groups that matter and 600 mixtures.

Nothing here overstates a branch's probability in any world. It may understate it a little, and
the least likely groups are left out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_solver.base.arrays import (
    Bools,
    Floats,
    Ints,
    first_members,
    group_numbers,
    offsets,
    owners,
)
from mcbrl_solver.beliefs.space import Space

_FINEST = 1e-12  # shares that are closer differ by little more than rounding


class Groups(NamedTuple):
    """The groups of each choice, as the kernels read them."""

    start: Ints  # [choice + 1]
    likelihood: Floats  # [group, world], the group's probability
    mixture: Ints  # [group]


class GroupedBranches(NamedTuple):
    """P_k(branch) ≥ likelihood[group, k] · mixtures[mixture[group], the branch's next support]"""

    groups: Groups
    mixtures: sparse.csr_array  # [mixture, support]
    group_of_branch: Ints  # [branch], or -1 if it is left out

    @staticmethod
    def of(space: Space, left_out: float) -> GroupedBranches:
        """Group a plain layout's branches. A choice loses about `left_out` of its probability."""
        layout, links = space.layout, space.layout.obs_entries
        resolution = max(left_out / layout.pool.shape[1], _FINEST)
        rows, source = np.unique(links.source, return_inverse=True)
        shares, kind, factor = _shared_likelihoods(layout.pool[rows], resolution)
        choice, mass = owners(layout.branch_start), links.scale * factor[source]
        group = group_numbers(choice, kind[source])
        first, total = first_members(group), np.bincount(group, mass)
        kind = kind[source[first]]

        is_kept = _is_likely(total * shares.max(axis=1)[kind], choice[first], left_out)
        kept = np.flatnonzero(is_kept[group] & (mass > 0))
        group_of_branch = np.full(len(group), -1)
        group_of_branch[kept] = (is_kept.cumsum() - 1)[group[kept]]
        places = group_of_branch[kept], layout.branch_support[kept]
        shape = int(is_kept.sum()), space.num_supports
        weights = sparse.csr_array((mass[kept] / total[group[kept]], places), shape)
        mixtures, mixture, factor = _shared_rows(weights, max(left_out, _FINEST))
        start = offsets(np.bincount(choice[first[is_kept]], minlength=len(space.choice_action)))
        likelihood = shares[kind[is_kept]] * (total[is_kept] * factor)[:, None]
        return GroupedBranches(Groups(start, likelihood, mixture), mixtures, group_of_branch)


def _shared_likelihoods(pool: Floats, resolution: float) -> tuple[Floats, Ints, Floats]:
    """A few rows, and for each of the pool's, one of those and a multiple of it that it exceeds."""
    total = pool.sum(axis=1)
    shares = pool / np.where(total > 0, total, 1.0)[:, None]
    # A hash only proposes a kind, whose row is then the least of its members', whoever they are.
    marks = sum(_hashed(np.rint(own / resolution), k) for k, own in enumerate(shares.T))
    kind = np.unique(marks, return_inverse=True)[1]
    order, first = np.argsort(kind, kind="stable"), offsets(np.bincount(kind))[:-1]
    return np.minimum.reduceat(shares[order], first), kind, total


def _hashed(whole: Floats, place: Ints | int) -> Ints:
    """Whole numbers mixed with their places, so that a sum of the results tells rows apart."""
    mark: Ints = whole.astype(np.int64) * 0x2545F4914F6CDD1D + (place + 1) * 0x9E3779B1
    for _ in range(2):
        mark = (mark ^ (mark >> 31)) * 0x5851F42D4C957F2D
    return mark


def _is_likely(probability: Floats, choice: Ints, left_out: float) -> Bools:
    """[group], false for each choice's least likely groups. `choice` never falls."""
    order = np.lexsort((probability, choice))
    running = np.append(0.0, np.cumsum(np.minimum(probability[order], 2 * left_out)))
    is_likely = np.empty(len(order), bool)
    is_likely[order] = running[1:] - running[np.searchsorted(choice, choice)] > left_out
    return is_likely & (probability > 0)


def _shared_rows(
    matrix: sparse.csr_array, resolution: float
) -> tuple[sparse.csr_array, Ints, Floats]:
    """A few of the rows, and for each row, one of those and a multiple of it that it exceeds."""
    start = matrix.indptr.astype(np.int64)
    row, column = owners(start), matrix.indices.astype(np.int64)
    marks = _hashed(np.rint(np.log(matrix.data) / resolution), column)
    which = group_numbers(np.diff(start), np.add.reduceat(marks, start[:-1]) >> 24 & (1 << 40) - 1)
    first = first_members(which)
    other = np.arange(len(row)) + (start[first[which]] - start[:-1])[row]
    ratio = np.where(column == column[other], matrix.data / matrix.data[other], 0.0)
    return matrix[first], which, np.minimum.reduceat(ratio, start[:-1])
