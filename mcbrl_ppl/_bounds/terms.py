"""The two terms of the certificate, as functions of numbers. Names follow docs/regret-bounds.md."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._bounds.concentration import Bets, chernoff_floor, floor_of_mean, floor_of_sum
from mcbrl_ppl._bounds.scores import ReplicateBounds, WorldScores
from mcbrl_ppl._policies.gaps import RunScores
from mcbrl_solver.base.arrays import Floats

_PLANNING_SHARE = 0.1  # of the second term's τ/2, for the planning worlds if they are independent


class Term(NamedTuple):
    """One of the two mean losses whose difference is the regret: its bound, and its estimate."""

    bound: float
    estimate: float
    standard_error: float


def standard_error(samples: Floats) -> float:
    return float(np.std(samples, ddof=1) / math.sqrt(len(samples))) if len(samples) > 1 else 0.0


def graph_loss(
    fresh: WorldScores, own: WorldScores, planned: int, limits: tuple[float, float], failure: float
) -> Term:
    """Step 1, above E loss(π̂). The bets come from the `own` worlds and the `planned` count."""
    width = max(limits[1] - limits[0], fresh.largest_loss)
    loss, guess = (np.clip(part.ceiling, *limits) - part.value for part in (fresh, own))
    floor = _floor(width - loss - fresh.error, width - guess, planned, failure)
    return Term(width - floor, float(loss.mean()), standard_error(loss))


def value_interval(
    fresh: WorldScores, own: WorldScores, planned: int, limits: tuple[float, float], failure: float
) -> tuple[float, float]:
    """Each end fails with probability `failure`."""
    low, high = limits[0] - fresh.largest_loss, limits[1] + fresh.largest_loss
    most = fresh.value if fresh.high_value is None else fresh.high_value
    lower = low + _floor(fresh.value - fresh.error - low, own.value - low, planned, failure)
    upper = high - _floor(high - most - fresh.error, high - own.value, planned, failure)
    return max(lower, limits[0]), min(upper, limits[1])


def gap_interval(
    runs: RunScores, guess: Floats, planned: int, most: float, failure: float
) -> tuple[float, float]:
    """The mean sum of gaps in a finite set of worlds. Each end fails with probability `failure`."""
    return (
        _floor(runs.gaps, guess, planned, failure),
        most - _floor(most - runs.charged, most - guess, planned, failure),
    )


def _floor(samples: Floats, guess: Floats, planned: int, failure: float) -> float:
    return floor_of_mean(np.maximum(samples, 0), Bets.suited_to(guess, planned, failure), failure)


def best_loss(
    levels: Sequence[int],
    replicates: Sequence[ReplicateBounds | None],
    ends: Iterable[int],
    planning: tuple[float, int] | None,
    width: float,
    failure: float,
) -> Term:
    """Step 2, below E loss(π*).

    Args:
        levels, replicates: [replicate], in the order that was fixed beforehand.
        ends: how many replicates to count. Ville's inequality covers all such choices at once.
        planning: Y and K of the planning worlds, if they are independent.
    """
    share = _PLANNING_SHARE if planning else 0.0
    terms = [
        _of_replicates(levels[:end], replicates[:end], (1 - share) * failure) for end in {*ends}
    ]
    if planning:
        terms.append(Term(chernoff_floor(*planning, width, share * failure), planning[0], math.nan))
    # Where no bound is above 0, an estimate is still of use.
    return max(terms, key=lambda term: (term.bound, math.isfinite(term.standard_error)))


def _of_replicates(
    levels: Sequence[int], replicates: Sequence[ReplicateBounds | None], failure: float
) -> Term:
    # Each counts on its top level only, which keeps the series independent. A missing one is a 0.
    gains = np.array(
        [0.0 if replicate is None else replicate.gains[-1] for replicate in replicates]
    )
    series = [gains[np.equal(levels[: len(gains)], level)] for level in sorted(set(levels))]
    series = [samples for samples in series if len(samples)]
    error = math.hypot(*map(standard_error, series))
    return Term(floor_of_sum(series, failure), float(sum(map(np.mean, series))), error)
