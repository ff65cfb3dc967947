"""Array types, and index arithmetic for ragged arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]


def offsets(sizes: Ints) -> Ints:
    """Where each group starts when groups of these sizes lie end to end; the total comes last."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=starts[1:])
    return starts


def owners(starts: Ints) -> Ints:
    """The group that each item belongs to."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def members(starts: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """The items of the listed groups, end to end, and each item's position in `groups`."""
    sizes = starts[groups + 1] - starts[groups]
    position = np.repeat(np.arange(len(groups)), sizes)
    return np.arange(len(position)) + (starts[groups] - offsets(sizes)[:-1])[position], position


def distinct(keys: Ints) -> Ints:
    """`np.unique` by sorting. Its own hashing is far slower where millions of keys differ."""
    ordered = np.sort(keys)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def ranks(group: Ints) -> Ints:
    """Each item's place among the items of its group."""
    order, place = np.argsort(group, kind="stable"), np.empty_like(group)
    place[order] = np.arange(len(group)) - offsets(np.bincount(group))[group[order]]
    return place


def largest(scores: Floats, count: int) -> Ints:
    """Indices of the `count` largest positive scores, largest first."""
    positive = np.flatnonzero(scores > 0)
    if 0 < count < len(positive):
        positive = positive[np.argpartition(-scores[positive], count - 1)[:count]]
    return positive[np.argsort(-scores[positive], kind="stable")][:count]


def first_largest(scores: Floats, starts: Ints) -> Ints:
    """The first item of each group that has its largest score. No group may be empty."""
    best = np.flatnonzero(scores == np.maximum.reduceat(scores, starts[:-1])[owners(starts)])
    return best[np.searchsorted(best, starts[:-1])]


def sample_members(weights: Floats, starts: Ints, uniform: Floats) -> Ints:
    """One item of each group, in proportion to `weights`; -1 where a group has no weight."""
    if not len(weights):
        return np.full(len(uniform), -1)
    group = owners(starts)
    totals = np.bincount(group, weights, minlength=len(uniform))
    running = np.concatenate([[0], np.cumsum(weights / np.where(totals > 0, totals, 1)[group])])
    before, after = running[starts[:-1]], running[starts[1:]]
    target = np.minimum(before + uniform * (after - before), np.nextafter(after, -1))
    return np.where(totals > 0, np.searchsorted(running, target, side="right") - 1, -1)


def group_numbers(*columns: Ints | Bools) -> Ints:
    """Numbers the distinct rows of these columns, none negative, in their dictionary order."""
    key, span = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        size = int(column.max(initial=0)) + 1
        if span * size >= 1 << 63:
            key = np.unique(key, return_inverse=True)[1]
            span = int(key.max()) + 1
        key, span = key * size + column, span * size
    return np.unique(key, return_inverse=True)[1]


def first_members(group: Ints) -> Ints:
    """[group], its first item. No group may be empty."""
    first = np.full(group.max(initial=-1) + 1, len(group))
    np.minimum.at(first, group, np.arange(len(group)))
    return first


def by_group(group: Ints, count: int) -> list[Ints]:
    """[group], its items in order."""
    ends = np.cumsum(np.bincount(group, minlength=count))
    return np.split(np.argsort(group, kind="stable"), ends[:-1])
