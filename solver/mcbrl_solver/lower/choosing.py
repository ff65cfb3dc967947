"""Which lower bound a problem gets, and what it opens with."""

from contextlib import suppress

import numpy as np

from mcbrl_solver.base.workers import Stopped, Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.lower import tuning
from mcbrl_solver.lower.iteration import LowerBound
from mcbrl_solver.lower.long_horizon import LongHorizonBound
from mcbrl_solver.lower.opening import first_controller
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.upper.informed import informed_values


def lower_bound(
    space: Space, precision: float, memory: float, rng: np.random.Generator, workers: Workers
) -> LowerBound | LongHorizonBound:
    if space.tables.objective.num_stages > tuning.LONG_HORIZON:
        return LongHorizonBound(space, precision, memory, rng, workers)
    rival = None
    if space.sizes.max() > 1 and space.tables.num_worlds > 1 and space.roots.mass.any():
        own = memory / space.tables.num_worlds
        rival = mean_world_policy(space, own, rng, workers).controller
    return LowerBound(
        space, precision, memory, rng, workers, first_controller(space, workers, rival)
    )


def mean_world_policy(
    space: Space, memory: float, rng: np.random.Generator, workers: Workers
) -> Policy:
    """Where states are hidden even the mean world needs a search, which is kept short."""
    mean = space.mean_world()
    tolerance = tuning.ROUGH_TOLERANCE * mean.tables.tolerance_scale
    informed = informed_values(mean.tables, tolerance, workers).q[:, mean.cell_pair].ravel()
    lower = LowerBound(mean, tolerance, memory * (1 + tuning.ROW_OVERHEAD), rng, workers)
    values, spent = [-np.inf, lower.value], 0.0
    with suppress(Stopped):
        while len(values) - 2 < tuning.MEAN_WORLD_ROUNDS and spent < tuning.MEAN_WORLD_BUDGET:
            lower.improve_alone(informed, mean.tables.tolerance_scale)
            values, spent = [*values, lower.value], spent + lower.cost
            if values[-1] - values[-3] < tolerance:
                break
    return lower.best
