"""`binned` and `rounded`, kept apart so that importing the package does not load JAX."""

import math
from collections.abc import Iterable, Sized
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from mcbrl_ppl._model.labels import label_list
from mcbrl_ppl._support.errors import MCBRLError

MOST_VALUES = 100_000


def binned(distribution: Any, values: Iterable[float]) -> Any:
    """A distribution on `values`, where each gets the mass of `distribution` nearest to it.

    The least and the greatest take the tails. A count halfway between two goes to the lower.

    Args:
        distribution: a NumPyro distribution of one number: a count, or continuous with a CDF.
        values: distinct numbers.

    Returns:
        A NumPyro distribution, with `values` in rising order and their `probs`.

    Example:
        >>> import mcbrl_ppl as mc, numpyro.distributions as dist
        >>> [round(p, 3) for p in mc.binned(dist.Poisson(1), range(3)).probs.tolist()]
        [0.368, 0.368, 0.264]
    """
    from mcbrl_ppl._model.sites.grids import Binned

    return Binned(distribution, _grid(values))


def rounded(x: Any, values: Iterable[float]) -> Any:
    """A distribution on the two `values` around `x`, whose mean is `x`.

    Args:
        x: a number. Beyond the values it counts as the nearest.
        values: distinct numbers.

    Returns:
        A NumPyro distribution, with `values` in rising order and their `probs`.

    Example:
        >>> import mcbrl_ppl as mc
        >>> mc.rounded(1.25, range(4)).probs.tolist()
        [0.0, 0.75, 0.25, 0.0]
    """
    from mcbrl_ppl._model.sites.grids import Rounded

    return Rounded(x, _grid(values))


def _grid(values: Iterable[float]) -> tuple[float, ...]:
    if isinstance(values, Sized) and len(values) > MOST_VALUES:
        raise MCBRLError(f"There are {len(values):,} values, and the limit is {MOST_VALUES:,}.")
    if isinstance(values, range):
        return _checked(values)
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "iuf":
        return _of_array(values.tobytes(), values.dtype)
    return _of_list(values)


@lru_cache(64)
def _of_array(contents: bytes, kind: Any) -> tuple[float, ...]:
    """A step gives the same grid again for each of its outcomes, and reading it is slow."""
    return _of_list(np.frombuffer(contents, kind))


def _of_list(values: Iterable[float]) -> tuple[float, ...]:
    listed = label_list("values", values)
    return _checked(listed, any(isinstance(value, float) for value in listed))


@lru_cache(64)
def _checked(values: Any, has_floats: bool = False) -> tuple[float, ...]:
    """`has_floats` keeps (0, 1) and (0.0, 1.0) apart in the cache."""
    are_numbers = all(isinstance(value, Real) and math.isfinite(value) for value in values)
    if not values or not are_numbers or len(set(values)) < len(values):
        raise MCBRLError(f"values must be distinct finite numbers, not {values!r:.100}.")
    return tuple(sorted(values))
