"""The posterior of the sites that units share, by adaptive importance sampling.

The shared sites θ are a function of standard normal scores z. Their likelihood is ∏ᵢ mᵢ(θ), where
mᵢ is unit i's likelihood averaged over its own sites. That average is taken over one set of Sobol
points for all θ, so it is an approximation. Its error is measured by halving the set.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from mcbrl_ppl._support.errors import warn
from mcbrl_solver.base.arrays import Floats, Ints

_FREEDOM = 8  # of the Student proposal, whose tails are then heavier than the prior's
_KEPT_SHARE = 0.2  # of the proposals, that a stage's weights leave effective
_GOOD_SHARE = 0.5  # at which a proposal is near enough to the posterior
_FARTHEST = 7.0  # score; beyond it a level would round to 1

# From levels [draw, shared coordinate] and [point, own coordinate] to [draw, 2]: Σᵢ ln mᵢ over
# all the points, and over the first half of them.
Likelihood = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class UnitsConfig:
    """How much work goes into the posterior of the shared sites. Counts are powers of 2."""

    proposals: int = 128  # in a stage, for up to four shared numbers. The last has four times more
    points: int = 64  # over a unit's own sites
    most_points: int = 1024
    most_stages: int = 25
    block: int = 8192  # worlds that are compiled together
    most_shift: float = 0.2  # from halving the points, in standard deviations of the posterior


class SharedDraws(NamedTuple):
    """Weighted draws of the shared sites, with the points that mᵢ was averaged over."""

    levels: Floats  # [draw, shared coordinate]
    weights: Floats
    points: Floats  # [point, own coordinate]

    def resampled(self, count: int, rng: np.random.Generator) -> Ints:
        """One draw from each of `count` slices of equal weight, along the widest direction."""
        scores = special.ndtri(self.levels)
        widest = np.linalg.eigh(_moments(scores, self.weights)[1])[1][:, -1]
        order = np.argsort(scores @ widest)
        places = (np.arange(count) + rng.random(count)) / count
        return order[np.searchsorted(np.cumsum(self.weights[order])[:-1], places, "right")]


def sobol_points(count: int, size: int, rng: np.random.Generator) -> Floats:
    """[point, coordinate]. Each point is uniform, and the first half are evenly spread too."""
    corners = stats.qmc.Sobol(size, bits=30, rng=rng).random_base2((count - 1).bit_length())
    return corners[:count] + 2.0**-31


def shared_posterior(
    likelihood: Likelihood, sizes: tuple[int, int], config: UnitsConfig, rng: np.random.Generator
) -> SharedDraws:
    """`sizes` are the numbers of shared coordinates and of a unit's own."""
    (size, own), num_points = sizes, config.points
    count = config.proposals << max((size - 1).bit_length() - 2, 0)
    all_points = sobol_points(config.most_points, own, rng)
    mean: Floats = np.zeros(size)
    covariance: Floats = np.eye(size)
    settled = 0

    def stage(count: int) -> tuple[Floats, Floats]:
        """Scores, and [draw, 2] their log weights by all the points and by half of them."""
        cube = sobol_points(count, size + 1, rng)
        radius = np.sqrt(_FREEDOM / special.chdtri(_FREEDOM, cube[:, -1:]))
        scores = mean + radius * special.ndtri(cube[:, :-1]) @ np.linalg.cholesky(covariance).T
        logs = -(scores**2).sum(axis=1) / 2
        logs -= stats.multivariate_t(mean, covariance, _FREEDOM).logpdf(scores)
        return scores, logs[:, None] + likelihood(_levels(scores), all_points[:num_points])

    for _ in range(config.most_stages):
        scores, logs = stage(count)
        power = _largest_power(logs[:, 0], _KEPT_SHARE * count)
        weights = special.softmax(power * logs[:, 0])
        mean, covariance = _moments(scores, weights)
        if power < 1:
            continue
        if _shift(scores, logs) > config.most_shift and num_points < config.most_points:
            num_points *= 2
        elif (settled := settled + 1) > 2 or _effective(weights) > _GOOD_SHARE * count:
            break
    scores, logs = stage(4 * count)
    weights = special.softmax(logs[:, 0])
    if (effective := _effective(weights)) < _KEPT_SHARE * count:
        warn(
            f"The draws may miss part of the posterior: {len(weights):,} draws of the shared sites "
            f"count for only {effective:.1f}. Share fewer sites, or fix those that are well known."
        )
    elif (shift := _shift(scores, logs)) > 2 * config.most_shift:
        warn(
            f"The posterior of the shared sites is rough. Each unit's own sites were averaged over "
            f"{num_points:,} points, and half as many move it by {shift:.1f} standard deviations. "
            "Give each unit fewer sites of its own."
        )
    return SharedDraws(_levels(scores), weights, all_points[:num_points])


def _levels(scores: Floats) -> Floats:
    return special.ndtr(scores.clip(-_FARTHEST, _FARTHEST))


def _effective(weights: Floats) -> float:
    return float(1 / (weights @ weights))


def _largest_power(logs: Floats, effective: float) -> float:
    """Up to 1, that leaves this many effective draws: a step from the proposal to the posterior."""
    power = 1.0
    while _effective(special.softmax(power * logs)) < effective:
        power *= 0.8
    return power


def _moments(scores: Floats, weights: Floats) -> tuple[Floats, Floats]:
    offsets = scores - (mean := weights @ scores)
    return mean, (offsets.T * weights) @ offsets + 1e-12 * np.eye(len(mean))


def _shift(scores: Floats, logs: Floats) -> float:
    """How far half the points move the posterior's mean, in its standard deviations."""
    weights, coarse = special.softmax(logs, axis=0).T
    mean, covariance = _moments(scores, weights)
    change = coarse @ scores - mean
    return float(np.sqrt(change @ np.linalg.solve(covariance, change)))
