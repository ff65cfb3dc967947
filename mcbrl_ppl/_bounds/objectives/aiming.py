"""How far inside its limits a plan aims, so that fresh worlds can show them to hold.

Nothing here can make a bound false, since the certificate draws worlds of its own.
"""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._bounds import finite, terms
from mcbrl_ppl._bounds.evidence import CertifyOptions
from mcbrl_ppl._bounds.objectives import fresh
from mcbrl_ppl._policies.objectives.columns import Column, Scorer
from mcbrl_solver.base.arrays import Floats

_SAFETY = 2.2 * math.sqrt(2)  # standard errors of one sample, for the difference between two


class Allowance(NamedTuple):
    """What to add to a policy's costs on the K worlds, to foresee the certificate's figures."""

    for_bound: Floats  # [limit], infinite where no bound can be had
    for_estimate: Floats  # [limit]


def allowance(column: Column, scorer: Scorer, settings: CertifyOptions) -> Allowance:
    """`column` must have every edge."""
    problem, goal = scorer.problem, scorer.goal
    if not fresh.has_fresh_worlds(problem):
        errors = np.array([finite.weighted_error(row, scorer.weights) for row in column.costs])
        return Allowance(_SAFETY * errors, _SAFETY * errors)
    new = fresh.in_fresh_worlds(column, problem, goal, "explore", settings)
    failure = settings.tau / len(goal.limits)
    most = [
        fresh.mean_above(row, 0.0, fresh.cost_range(problem, limit)[1], guess, failure)
        for limit, row, guess in zip(goal.limits, new.costs, column.costs, strict=True)
    ]
    errors = np.array([terms.standard_error(row) for row in new.costs])
    likely = new.costs.mean(axis=1) - NormalDist().inv_cdf(min(failure, 0.5)) * errors
    return Allowance(*(end + _SAFETY * errors - scorer.costs(column) for end in (most, likely)))
