"""Thresholds of few digits, which split the values that an input takes."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import expit, logit

from mcbrl_ppl._policies.estimates.inputs import Input
from mcbrl_ppl._policies.estimates.lists import Condition
from mcbrl_solver.base.arrays import Floats

_OF_SPREAD, _OF_SIZE = 0.04, 0.1  # how far a threshold may be from the place that was asked for
_CLEAR = 0.1  # of a gap between values; a threshold stays this far from its ends


class Splits:
    """The ways to split an input's values in two. Split i has i distinct ones below it."""

    def __init__(self, own: Input, values: Floats) -> None:
        values = values[~np.isnan(values)]
        # Estimates that differ only by rounding error are one value.
        values = values.astype(np.float32).astype(float) if own.is_estimate else values
        self._input, self._spread = own, float(values.std()) if len(values) else 0.0
        self._distinct, counts = np.unique(values, return_counts=True)
        self._share_below = np.cumsum(np.append(0, counts)) / max(len(values), 1)  # [split]

    def near(self, quantiles: Floats) -> list[Condition]:
        """Both sides of the splits at these quantiles, or of all splits if there are no more."""
        count = len(self._distinct)
        places = np.searchsorted(self._share_below, quantiles).clip(1, count - 1)
        places = np.arange(1, count) if count <= len(quantiles) + 1 else np.unique(places)
        sides = (self._side(at, is_upper) for is_upper in (True, False) for at in places.tolist())
        return list(dict.fromkeys(sides))

    def moved(self, condition: Condition, log_odds: float) -> Condition:
        """Raise the odds of lying below the threshold. It passes at least one value, or stays."""
        is_upper, sign = condition.operator == "≥", 1 if log_odds > 0 else -1
        old = int((condition.holds(self._distinct) != is_upper).sum())
        for factor in (1, 2, 4):
            share = expit(logit(np.clip(self._share_below[old], 0.001, 0.999)) + factor * log_odds)
            at = int(np.abs(self._share_below - share).argmin())
            at = min(max(old + sign * max(sign * (at - old), 1), 1), len(self._distinct) - 1)
            if at > 0 and sign * (at - old) > 0:
                found = self._side(at, is_upper)
                if sign * (found.values[0] - condition.values[0]) > 0:
                    return found
        return condition

    def _side(self, at: int, is_upper: bool) -> Condition:
        own, (below, above) = self._input, self._distinct[at - 1 : at + 1].tolist()
        if not own.is_estimate:
            sign, value = ("≥", above) if is_upper else ("≤", below)
            return Condition(own, sign, (float(f"{value:.12g}"),))
        middle = (below + above) / 2
        reach = _OF_SPREAD * self._spread
        if self._distinct[0] >= 0:  # small probabilities and rates need their own digits
            reach = min(
                reach, _OF_SIZE * (min(middle, 1 - middle) if own.is_probability else middle)
            )
        # A value that many cases share must stay on its side.
        is_heavy = np.diff(self._share_below[at - 1 : at + 2]).max() > _OF_SPREAD / 2
        reach = max(0 if is_heavy else reach, (0.5 - _CLEAR) * (above - below))
        return Condition(own, "≥" if is_upper else "<", (shortest(middle, reach),))


def shortest(middle: float, reach: float) -> float:
    """The number of fewest digits that is within `reach` of the middle."""
    finest = -math.floor(math.log10(reach))
    options = (round(middle, places) + 0.0 for places in range(finest - 2, finest + 1))
    return next(own for own in options if abs(own - middle) <= reach)
