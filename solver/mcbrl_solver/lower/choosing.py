"""Which lower bound a problem gets, and what it opens with."""

from contextlib import suppress

import numpy as np

from mcbrl_solver.base.workers import Stopped, Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import DEFAULT, SolverConfig
from mcbrl_solver.lower.iteration import LowerBound
from mcbrl_solver.lower.long_horizon import LongHorizonBound
from mcbrl_solver.lower.opening import first_controller
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.upper.informed import informed_values


def lower_bound(
    space: Space,
    precision: float,
    memory: float,
    rng: np.random.Generator,
    workers: Workers,
    config: SolverConfig,
) -> LowerBound | LongHorizonBound:
    if space.tables.objective.num_stages > config.long_horizon:
        return LongHorizonBound(space, precision, memory, rng, workers, config)
    rival = None
    if space.sizes.max() > 1 and space.tables.num_worlds > 1 and space.roots.mass.any():
        own = memory / space.tables.num_worlds
        rival = mean_world_policy(space, own, rng, workers, config).controller
    opening = first_controller(space, workers, rival, config=config)
    return LowerBound(space, precision, memory, rng, workers, config, opening)


def mean_world_policy(
    space: Space,
    memory: float,
    rng: np.random.Generator,
    workers: Workers,
    config: SolverConfig = DEFAULT,
) -> Policy:
    """A policy for a mean world with hidden states, by a short search of its own."""
    mean = space.mean_world()
    tolerance = config.rough_tolerance * mean.tables.tolerance_scale
    informed = informed_values(mean.tables, tolerance, workers, config).by_cell(mean)
    lower = LowerBound(mean, tolerance, memory * (1 + config.row_overhead), rng, workers, config)
    values, spent = [-np.inf, lower.value], 0.0
    with suppress(Stopped):
        while len(values) - 2 < config.mean_world_rounds and spent < config.mean_world_budget:
            lower.improve_alone(informed, mean.tables.tolerance_scale)
            values, spent = [*values, lower.value], spent + lower.cost
            if values[-1] - values[-3] < tolerance:
                break
    return lower.best
