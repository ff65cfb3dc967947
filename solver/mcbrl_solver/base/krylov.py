"""Discounted sums by a Krylov method, which needs far fewer steps than summing them does."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab

from mcbrl_solver.base.arrays import Floats

_MOST_ITERATIONS = 100


def discounted_sum(step: Callable[[Floats], Floats], first: Floats, share: float) -> Floats:
    """Roughly x = first + step(x), until this share of the residual is left.

    No bound may rest on the result: BiCGSTAB can fail, and then this is only `first`.
    """
    scale = np.abs(first).max(initial=0.0)
    if not scale:
        return first

    def product(x: Floats) -> Floats:
        return x - step(x.reshape(first.shape)).ravel()

    operator = LinearOperator((first.size,) * 2, product, dtype=first.dtype)
    side = first.ravel() / scale
    with np.errstate(all="ignore"):
        # From a start of 0, a sparse `first` can break the method down at once.
        found, _ = bicgstab(
            operator, side, side + side.mean(), rtol=share, maxiter=_MOST_ITERATIONS
        )
        has_gained = np.linalg.norm(side - product(found)) < np.linalg.norm(side)
    return scale * found.reshape(first.shape) if has_gained else first
