"""Confidence bounds on the mean of independent numbers that lie in a range of known width."""

import math

import numpy as np
from scipy.special import rel_entr

from mcbrl_solver.base.arrays import Floats


def bernstein_margin(samples: Floats, error: float, width: float, failure: float) -> float:
    """How far the true mean can lie to one side of the samples' mean, but with chance `failure`.

    Maurer and Pontil (2009), Theorem 4: √(2 V ln(2/δ) / N) + 7 B ln(2/δ) / (3 (N − 1)).
    Each sample may be off by `error`, which moves the mean and the deviation by no more than
    `error` and `error`·√(N / (N − 1)).
    """
    count, log_term = len(samples), math.log(2 / failure)
    deviation = float(np.std(samples, ddof=1)) + error * math.sqrt(count / (count - 1))
    return (
        error
        + deviation * math.sqrt(2 * log_term / count)
        + 7 * width * log_term / (3 * (count - 1))
    )


def chernoff_floor(mean: float, count: int, width: float, failure: float) -> float:
    """The least true mean, of numbers in [0, width], that `count` with this mean leave plausible.

    Hoeffding (1963), Theorem 1: P(sample mean ≥ m) ≤ exp(−N kl(m, μ)), in units of the width.
    """
    if mean <= 0 or width <= 0:
        return 0.0
    share, allowed = min(mean / width, 1.0), math.log(1 / failure) / count
    ruled_out, plausible = 0.0, share
    for _ in range(80):
        middle = (ruled_out + plausible) / 2
        if rel_entr(share, middle) + rel_entr(1 - share, 1 - middle) > allowed:
            ruled_out = middle
        else:
            plausible = middle
    return width * ruled_out
