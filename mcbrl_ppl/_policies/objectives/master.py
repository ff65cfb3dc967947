"""The linear program over the policies found so far, which sets the next weights and prices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._policies.objectives.columns import Column, Scorer
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Floats

_HIGHEST_PRICE = 1e4  # where scores and costs each spread over 1; it keeps the program bounded
_LOOSENING = 1e-6  # likewise, of each limit. Where several prices fit, it picks that of loosening


class Dual(NamedTuple):
    """Weights on the worlds and prices on the limits, which turn a goal into a plain mean."""

    weights: Floats  # [world], q
    prices: Floats  # [limit], λ ≥ 0

    def towards(self, other: Dual, share: float) -> Dual:
        return Dual(*(own + share * (new - own) for own, new in zip(self, other, strict=True)))

    def worth(self, column: Column, scorer: Scorer, bounds: Floats) -> float:
        """q · score − λ · (cost − b), which is at least the objective of a policy within b."""
        return float(self.weights @ column.score - self.prices @ (scorer.costs(column) - bounds))


class Lottery(NamedTuple):
    """The best way to pick one of some policies at random, before the first step."""

    value: float  # less a steep charge for any excess over the limits
    shares: Floats  # [column]
    dual: Dual


def best_lottery(columns: Sequence[Column], scorer: Scorer, bounds: Floats) -> Lottery:
    """Minimise t over q, λ and t, where t ≥ q · score − λ · (cost − b) for every column."""
    from scipy.optimize import linprog  # slow to load, which `mcbrl next` would feel

    scores, caps = np.array([own.score for own in columns]), scorer.goal.caps(scorer.weights)
    is_mean = scorer.goal.level == 1
    if is_mean:  # q can only be the prior, so the worlds count as one
        scores, caps = scores @ scorer.weights[:, None], np.ones(1)
    excess = np.array([scorer.costs(own) - bounds for own in columns])  # [column, limit]
    least = float(scores.min())
    unit = max(float(np.ptp(scores)), 1e-6 * scorer.problem.tables.tolerance_scale)
    units = np.maximum(abs(excess).max(axis=0), 1e3 * columns[0].cost_errors + 1e-300)
    excess = excess - [own.cost_errors for own in columns]
    rest = np.zeros(len(bounds))
    found = linprog(
        np.concatenate([0 * caps, rest + _LOOSENING, [1]]),
        np.column_stack([(scores - least) / unit, -excess / units, -np.ones(len(columns))]),
        np.zeros(len(columns)),
        np.concatenate([1 + 0 * caps, rest, [0]])[None],
        [1],
        [*((0, cap) for cap in caps), *[(0, _HIGHEST_PRICE)] * len(bounds), (None, None)],
    )
    if not found.success:
        raise MCBRLError(
            f"The linear program for the weights and prices failed: {found.message} Rescale "
            "rewards or metrics whose sizes differ by many orders."
        )
    weights = scorer.weights if is_mean else _within(found.x[: len(caps)], caps)
    prices = np.maximum(found.x[len(caps) : -1], 0) * unit / units
    return Lottery(least + unit * found.x[-1], -found.ineqlin.marginals, Dual(weights, prices))


def _within(weights: Floats, caps: Floats) -> Floats:
    """A bound needs the caps and a sum of 1, which HiGHS keeps only within its tolerance."""
    weights = np.clip(weights, 0, caps)
    if (total := weights.sum()) >= 1:
        return weights / total
    room = caps - weights
    return weights + room * min((1 - total) / max(room.sum(), 1e-300), 1)
