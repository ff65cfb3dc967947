"""Listing the values of a finite distribution."""

import math
from itertools import combinations
from typing import Any

import numpy as np
from numpyro.distributions import constraints


class TooManyValues(Exception):
    """A distribution has more values than the caller would list."""


def finite_support(distribution: Any, support: Any, most: int) -> np.ndarray[Any, Any] | None:
    """[value, *event], all that some part can take, and perhaps others. None if it is infinite."""
    if support is constraints.boolean:
        return np.arange(2)
    if isinstance(support, constraints.integer_interval):
        return whole_numbers(np.min(support.lower_bound), np.max(support.upper_bound), most)
    if isinstance(support, constraints.multinomial):
        totals, bins = np.unique(np.asarray(support.upper_bound)), distribution.event_shape[0]
        return np.concatenate([_splits(int(total), bins, most) for total in totals])
    if distribution.has_enumerate_support:
        values = np.asarray(distribution.enumerate_support(expand=False))
        return np.unique(values.reshape(-1, *distribution.event_shape), axis=0)
    return None


def whole_numbers(first: float, last: float, most: int) -> np.ndarray[Any, Any]:
    if not last - first < most:
        raise TooManyValues
    return np.arange(int(first), int(max(first, last)) + 1)


def _splits(total: int, bins: int, most: int) -> np.ndarray[Any, Any]:
    """[way, bin], every way to share out a total: bins − 1 bars among total + bins − 1 places."""
    places = total + bins - 1
    if math.comb(places, bins - 1) > most:
        raise TooManyValues
    return np.diff([(-1, *bars, places) for bars in combinations(range(places), bins - 1)]) - 1
