"""A size and a level for values, of which only the level moves if all rewards gain a constant."""

import numpy as np

from mcbrl_solver.problem import tolerances
from mcbrl_solver.problem.tables import Tables

_NOISE = 1e-9  # of the largest reward; a smaller difference may be rounding


def value_spread(tables: Tables) -> float:
    """The range of the values, but for huge penalties, which mark what a policy should never do.

    Where a run can end early, a constant does change what is best, and this is `tolerance_scale`.
    So it is with a final reward, which the steps' rewards say nothing of.
    """
    if tables.can_end or tables.final_reward is not None:
        return tables.tolerance_scale
    reward, largest = tables.mean_reward, tables.objective.per_step(tables.value_scale)
    ends = reward.scale * np.stack([reward.pool.min(1), reward.pool.max(1)])[:, reward.source]
    mean = reward.scale * (reward.pool @ tables.weights)[reward.source]  # [pair]
    best = tables.best_of_states(mean)  # [state]
    by_world = np.ptp(ends, axis=0)[mean >= best[tables.pairs.state] - _NOISE * largest]
    usual = max(best.max() - np.median(best), np.median(by_world))
    if usual <= _NOISE * largest:
        gaps = best.max() - mean
        usual = gaps[gaps > _NOISE * largest].min(initial=np.inf)
    spread = min(np.ptp(ends), tolerances.LARGEST_USUAL_PENALTY * usual)
    return float(tables.objective.total(spread if spread > _NOISE * largest else largest))


def value_level(tables: Tables) -> float:
    """A value for sweeps to start from, so that their errors do not grow with such a constant."""
    if tables.can_end:
        return 0.0
    reward = tables.mean_reward
    best = tables.best_of_states(reward.scale * (reward.pool @ tables.weights)[reward.source])
    return tables.objective.total(float(np.median(best)))
