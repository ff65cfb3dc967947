"""Confidence bounds on the means of independent numbers. docs/regret-bounds.md has the proofs.

A bettor who stakes a share λ of their wealth on each sample x ≥ 0, at a price m, ends with
∏ (1 − λ + λx/m). If the mean is at most m the game is not in their favour, so by Ville's inequality
that wealth ever reaches 1/τ with probability at most τ. A price at which it does is ruled out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats

_HALVINGS = 34
_BOLDEST = 0.99  # a stake of 1 would lose everything to one zero
_PRICES, _SLOPES = 1500, 400  # on the grids of `floor_of_sum`


class Bets(NamedTuple):
    """A mixture of betting stakes, which is fixed before any sample is seen."""

    stakes: Floats
    shares: Floats  # summing to 1

    @staticmethod
    def suited_to(guess: Floats, count: int, failure: float) -> "Bets":
        """Stakes that suit `count` samples like `guess`, which must be independent of them."""
        mean, spread = float(np.mean(guess)), float(np.std(guess))
        best = mean * math.sqrt(2 * math.log(1 / failure) / count) / spread if spread else 1.0
        stakes = float(np.clip(best, 1e-6, _BOLDEST)) * np.array([1, 2, 6, 1 / 2, 1 / 6, 1 / 30])
        stakes = np.append(stakes, [0.5, count**-0.5])  # in case the guess is far off
        shares = np.array([0.58, 0.1, 0.04, 0.15, 0.05, 0.02, 0.03, 0.03])
        return Bets(np.minimum(stakes, _BOLDEST), shares)

    def log_wealth(self, samples: Floats, prices: Floats) -> Floats:
        """[price]. It falls as the price rises, and rises with each sample."""
        gains = samples / prices[:, None] - 1
        each = [np.log1p(stake * gains).sum(axis=1) for stake in self.stakes]
        return np.logaddexp.reduce(np.log(self.shares)[:, None] + each, axis=0)


# Replicates vary little, so a bold stake is best. The stake of 0 caps what one series can lose.
BOLD = Bets(
    np.array([0.98, 0.8, 0.55, 0.3, 0.12, 0.04, 0.0]),
    np.array([0.55, 0.15, 0.1, 0.07, 0.05, 0.03, 0.05]),
)


def floor_of_mean(samples: Floats, bets: Bets, failure: float) -> float:
    """A lower bound on the mean of non-negative samples, which fails with this probability."""
    ruled_out, plausible = 0.0, float(np.mean(samples))
    for _ in range(_HALVINGS if plausible > 0 else 0):
        middle = (ruled_out + plausible) / 2
        if bets.log_wealth(samples, np.array([middle]))[0] >= math.log(1 / failure):
            ruled_out = middle
        else:
            plausible = middle
    return ruled_out


def floor_of_sum(series: Sequence[Floats], failure: float) -> float:
    """A lower bound on the sum of independent series' means, which fails with this probability.

    One bettor plays them all, so the true means have Σ ln W_r(m_r) < ln(1/τ). Then for any s > 0,
    s Σ m_r ≥ Σ min_m (sm + ln W_r(m)) − ln(1/τ).
    """
    total = sum(float(np.mean(samples)) for samples in series if len(samples))
    if total <= 0:
        return 0.0
    slopes = np.geomspace(1e-2, 1e2 * sum(map(len, series)), _SLOPES) / total  # s
    least = np.zeros(_SLOPES)
    for samples in filter(len, series):
        # Closest around the mean, where the minimum lies.
        spread = 20 * np.sinh(np.linspace(-9, 9, _PRICES)) / np.sinh(9)
        prices = np.append(max(np.mean(samples), 1e-12 * total) * np.exp(spread), np.inf)
        parts = np.array_split(prices, 1 + len(samples) // 1000)
        wealth = np.concatenate([BOLD.log_wealth(samples, part) for part in parts])
        # Between two prices, sm is at least its value at the left and W at least that at the right.
        least += (slopes[:, None] * np.append(0, prices[:-1]) + wealth).min(axis=1)
    return max(float(((least - math.log(1 / failure)) / slopes).max()), 0.0)


def chernoff_floor(mean: float, count: int, width: float, failure: float) -> float:
    """The least true mean, of numbers in [0, width], that `count` with this mean leave plausible.

    Hoeffding (1963), Theorem 1: P(sample mean ≥ m) ≤ exp(−N kl(m, μ)), in units of the width.
    """
    from scipy.special import rel_entr  # slow to load, which `mcbrl next` would feel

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
