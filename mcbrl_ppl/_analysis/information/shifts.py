"""Shifting the prior on one site, by giving a problem's worlds other weights."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._analysis.information.signals import require_site
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import NAMED_WORLDS, site_columns
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._support.errors import MCBRLError, listing, unknown
from mcbrl_ppl._support.rounding import figure
from mcbrl_solver.base.arrays import Floats

_POINTS = 11
_LEAST_EFFECTIVE = 0.1  # of the draws' effective number, which a shift must leave
_REPEATS = 8  # of each value, on average, for a site of sampled worlds to count as discrete
_HALVINGS = 60


class Shift(NamedTuple):
    """The priors that are proportional to the present one times exp(λx), by their mean of x.

    Of all priors with that mean, each is closest to the present one in relative entropy. The other
    sites keep their law given x. If x is 0 or 1, its mean is a probability.
    """

    label: str
    x: Floats  # [world]
    base: Floats  # [world], weights
    present: float
    ends: tuple[float, float]

    @staticmethod
    def of(problem: Problem, site: Any, value: Any) -> Shift:
        label, x = _quantity(problem, site, value)
        weights, present = problem.weights, float(problem.weights @ x)
        if set(x) == {0, 1}:  # either value may have no weight at present
            is_lost = np.bincount(x.astype(int), weights)[x.astype(int)] == 0
            return Shift(label, x, weights + is_lost, present, (0.0, 1.0))
        values = np.unique(x[weights > 0])
        if len(values) == 1:
            raise MCBRLError(f"The {label} cannot shift: it is the same in all the plan's worlds.")
        shift = Shift(label, x, weights, present, (float(values[0]), float(values[-1])))
        if problem.is_whole_prior or len(values) * _REPEATS <= problem.num_worlds:
            return shift
        return shift._replace(ends=(shift.furthest(-1), shift.furthest(1)))

    def weights(self, mean: float) -> Floats:
        return self._tilted(_bisected(lambda angle: self._tilted(angle) @ self.x < mean, -1, 1))

    def furthest(self, side: int) -> float:
        """The mean at which too few draws come to have nearly all the weight."""
        most = self.base @ self.base / _LEAST_EFFECTIVE
        angle = _bisected(lambda angle: np.sum(self._tilted(side * angle) ** 2) < most, 0, 1)
        return float(self._tilted(side * angle) @ self.x)

    def points(self, given: Iterable[float] | None) -> Floats:
        """The means to solve at, in order. By default, round numbers and the present one."""
        low, high = self.ends
        if given is None:
            unit = 10.0 ** np.floor(np.log10((high - low) / (_POINTS - 1)))
            step = next(n * unit for n in (1, 2, 5, 10) if n * unit * _POINTS > high - low)
            means = step * np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1)
            means = np.clip(means[abs(means - self.present) > step / 10], low, high)
            return np.sort(np.append(means, self.present))
        try:
            means = np.unique(np.array(list(given), float))
        except (TypeError, ValueError):
            means = np.zeros(0)
        if not len(means) or not low <= means.min() <= means.max() <= high:
            raise MCBRLError(
                f"at must list numbers from {figure(low, 4, [high])} to {figure(high, 4, [low])}, "
                f"which is as far as the plan's worlds can shift the {self.label}, not {given!r}."
            )
        return means

    def _tilted(self, angle: float) -> Floats:
        """λ goes from minus to plus infinity as the angle goes from −1 to 1."""
        is_possible = self.base > 0
        powers = np.tan(angle * np.pi / 2) * (self.x - self.present) / np.ptp(self.x[is_possible])
        weights = self.base * np.exp(np.minimum(powers - powers[is_possible].max(), 0))
        return weights / weights.sum()


def _bisected(is_below: Any, low: float, high: float) -> float:
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_below(middle) else (low, middle)
    return (low + high) / 2


def _quantity(problem: Problem, site: Any, value: Any) -> tuple[str, Floats]:
    """What is shifted, in words and as `[world]`."""
    if (names := problem.world_names) is not None:
        name = value if site == NAMED_WORLDS and value is not None else site
        if name not in names:
            raise unknown("world", name, names)
        return f"probability of {label_text(name)}", 1.0 * (
            np.arange(len(names)) == names.index(name)
        )
    require_site(problem, site)
    if site not in (columns := site_columns(problem.draws)):
        entries = site_columns({site: problem.draws[site]})
        raise MCBRLError(f"Site {site!r} has several numbers. Name one: {listing(entries)}.")
    x = columns[site]
    if value is not None:
        if value not in (values := np.unique(x[~np.isnan(x)]).tolist()):
            raise unknown(f"world in which {site} is", value, values)
        return f"probability that {site} is {label_text(value)}", 1.0 * (x == value)
    if not np.isfinite(x).all():
        raise MCBRLError(f"Some worlds lack the site {site!r}, so it has no mean. Give value=.")
    return f"probability of {site}" if set(x) == {0, 1} else f"mean of {site}", x
