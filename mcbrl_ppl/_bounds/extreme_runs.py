"""A narrower range of values, from the best and the worst run that a step function allows."""

from __future__ import annotations

import math

import numpy as np

from mcbrl_ppl._bounds import assumptions
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.graphs.losses import has_hidden_states
from mcbrl_solver.problem.tables import Tables

_LEAST_PROBABILITY = 1e-20  # far above that at which the compiler drops an outcome
_MOST_WORK = 5e7  # outcomes times sweeps
_FAINT = 0.005  # the discount at which the sweeps end


def narrowest_limits(problem: Problem) -> tuple[float, float]:
    """`value_limits`, or a range within them that holds for every policy in every world too."""
    low, high = assumptions.value_limits(problem)
    tables = problem.tables
    objective, sweeps = tables.objective, int(_MOST_WORK / max(len(tables.outcomes.prob.column), 1))
    if (
        objective.needs_ending
        or (objective.horizon or 0) > sweeps
        or not _has_all_outcomes(problem)
    ):
        return low, high
    if objective.horizon is None:
        faint = math.log(_FAINT) / math.log(max(objective.discount, _FAINT))
        sweeps = min(sweeps, math.ceil(faint))
    least, most = (sign * _best_run(tables, sign, objective.horizon or sweeps) for sign in (-1, 1))
    return max(low, least - tables.rounding), min(high, most + tables.rounding)


def _has_all_outcomes(problem: Problem) -> bool:
    """Whether no world of the prior has a start, an outcome or a reward that these worlds lack.

    That is so if they differ only in the law of a noise, and these give each of its values some
    probability.
    """
    tables, noise = problem.tables, problem.source.noise() if problem.source else None
    if noise is None or problem.present is not None or has_hidden_states(problem):
        return False
    is_fixed = problem.rewards.vary is False and tables.final_reward is None
    if not is_fixed or not noise.has_fixed_start or tables.outcomes.reward.source.any():
        return False
    law = noise.law(problem.draws)
    is_likely = law[noise.is_valid].max(axis=1).min() * noise.moves.prob.min() > _LEAST_PROBABILITY
    return bool(is_likely and noise.moves.fits(tables, law))


def _best_run(tables: Tables, sign: int, sweeps: int) -> float:
    """Above the best total of the rewards times `sign`, if every outcome can be chosen too.

    Without a horizon the sweeps come down from above, so each of them gives a bound.
    """
    outcomes, objective = tables.outcomes, tables.objective
    reward, goes_on, state = sign * outcomes.reward.scale, ~outcomes.ends, outcomes.next_state
    first = 0.0 if objective.horizon else objective.total(max(float(reward.max()), 0.0))
    value = np.full(tables.num_states, first)
    for _ in range(sweeps):
        ahead = reward + objective.discount * goes_on * value[state]
        value = tables.best_of_states(np.maximum.reduceat(ahead, outcomes.prob.start[:-1]))
    return float(tables.start.scale @ value[tables.start.column])
