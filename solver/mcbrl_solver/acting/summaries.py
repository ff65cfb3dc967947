"""Short descriptions of many worlds or vectors: a few directions, or a few clusters."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_solver.base.arrays import Floats, Ints, first_largest, offsets
from mcbrl_solver.problem.tables import Tables

_SPARE_DIRECTIONS = 8  # that the range finder tries beyond those that are kept
_COORDINATES = 12  # of a world, for measuring distances
_CLUSTERING_ROUNDS = 8


class Directions(NamedTuple):
    """The leading right singular vectors of a matrix."""

    basis: Floats  # [direction, column], orthonormal
    sizes: Floats  # [direction], the singular values


def leading_directions(matrix: Floats, count: int) -> Directions:
    """A randomised SVD with one power iteration (Halko, Martinsson and Tropp, 2011)."""
    tried = min(count + _SPARE_DIRECTIONS, *matrix.shape)
    mixing = np.random.default_rng(0).standard_normal((matrix.shape[1], tried))
    span = np.linalg.qr(matrix.T @ (matrix @ mixing))[0]  # [column, direction]
    seen = matrix @ span
    squares, turns = np.linalg.eigh(seen.T @ seen)
    sizes = np.sqrt(np.maximum(squares[::-1], 0))
    return Directions((span @ turns[:, ::-1]).T[:count], sizes[:count])


def world_rows(tables: Tables) -> Floats:
    """[row, world], such that the distance between two columns is that between their tables.

    Rewards count as shares of the widest range of one pair's reward, as probabilities do of 1.
    """
    reward, parts = tables.mean_reward, []
    spread = np.abs(reward.scale * np.ptp(reward.pool, axis=1)[reward.source]).max(initial=0)
    observation = tables.outcomes.arrivals.observation
    for table, unit in ((tables.moves, 1.0), (observation, 1.0), (reward, spread or 1.0)):
        use = np.sqrt(np.bincount(table.source, table.scale**2, len(table.pool))) / unit
        parts.append(use[:, None] * (table.pool - table.pool @ tables.weights[:, None]))
    return np.concatenate(parts)


def coordinates_of(rows: Floats) -> Floats:
    """[world, coordinate], which nearly keep the distances between the columns of `rows`."""
    basis, sizes = leading_directions(rows, _COORDINATES)
    return basis.T * sizes


def nearest(points: Floats, centres: Floats) -> Ints:
    """[point], the number of its nearest centre."""
    return (np.square(centres).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)


def clusters(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """[point], its cluster among at most `count`, by k-means++. Weights must be positive."""
    chosen, distance = list[int](), np.ones(len(points))
    while len(chosen) < count and (mass := np.cumsum(weights * distance))[-1] > 0:
        chosen.append(int(np.searchsorted(mass, rng.random() * mass[-1], "right")))
        to_latest = np.square(points - points[chosen[-1]]).sum(axis=1)
        distance = np.minimum(distance, to_latest) if len(chosen) > 1 else to_latest
    centres = points[chosen]
    for _ in range(_CLUSTERING_ROUNDS):
        cluster = np.unique(nearest(points, centres), return_inverse=True)[1]
        centres = cluster_means(points, weights, cluster)
    return cluster


def cluster_means(points: Floats, weights: Floats, cluster: Ints) -> Floats:
    """[cluster, coordinate]"""
    shares = weights / np.bincount(cluster, weights)[cluster]
    means: Floats = sparse.csr_array((shares, (cluster, np.arange(len(cluster))))) @ points
    return means


def representatives(
    points: Floats, weights: Floats, count: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """At most `count` of the points, each with the weight of the cluster that it is central in."""
    kept = np.flatnonzero(weights > 0)
    points, weights = points[kept], weights[kept]
    cluster = clusters(points, weights, count, rng)
    distance = np.square(points - cluster_means(points, weights, cluster)[cluster]).sum(axis=1)
    order = np.argsort(cluster, kind="stable")
    central = order[first_largest(-distance[order], offsets(np.bincount(cluster)))]
    return kept[central], np.bincount(cluster, weights).astype(float)
