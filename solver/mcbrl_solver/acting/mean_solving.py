"""Solving the mean worlds of a few beliefs, as MDPs or as POMDPs."""

from dataclasses import dataclass, replace

import numpy as np

from mcbrl_solver.acting.mean_worlds import mean_worlds
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.lower.iteration import LowerBound
from mcbrl_solver.lower.opening import first_controller
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.problem.tables import Tables
from mcbrl_solver.upper.informed import informed_values

_TOLERANCE = 1e-5  # of the tables' `tolerance_scale`
_SWEEPS_PER_STEP, _MOST_SWEEPS = 2, 300  # that a solve counts as, for each step that it looks ahead
_MOVE_COST, _WORLD_COST, _MOVE_SETUP_COST = 2.0, 0.25, 100  # counted nanoseconds
_OPENING_EVALUATIONS = 10  # that the first controller of a POMDP counts as
_PATIENCE = 4  # rounds without a gain, after which a POMDP counts as solved
_MEMORY = 2e8  # bytes for one POMDP's search


def _sweeps(tables: Tables) -> float:
    objective = tables.objective
    return objective.horizon or min(_SWEEPS_PER_STEP * objective.total(1.0), _MOST_SWEEPS)


def mdp_cost(tables: Tables, count: int) -> float:
    """Counted nanoseconds for `mdp_values` at so many beliefs."""
    entries = len(tables.outcomes.prob.column) + 8 * tables.pairs.size
    return entries * (_MOVE_SETUP_COST + _sweeps(tables) * (_MOVE_COST + _WORLD_COST * count))


def mdp_values(tables: Tables, beliefs: Floats, workers: Workers) -> Floats:
    """[stage, belief, state + 1], the optimal values after that stage's step; 0 after an ending."""
    means = mean_worlds(tables, beliefs)
    q = informed_values(means, _TOLERANCE * tables.tolerance_scale, workers).q
    values = np.zeros((len(q), len(beliefs), tables.num_states + 1))
    for stage, after in enumerate(q[1:] if tables.objective.horizon else q):
        values[stage, :, :-1] = tables.best_of_states(after).T
    if tables.objective.horizon:
        values[-1, :, :-1] = means.final_values(np.arange(tables.num_states)).T
    return values


@dataclass(frozen=True)
class MeanPOMDPs:
    """Short searches for the policies of mean worlds that have hidden states."""

    space: Space
    rng: np.random.Generator
    workers: Workers
    config: SolverConfig

    @property
    def _opening_cost(self) -> float:
        tables = self.space.tables
        sweep = float(self.space.select(slice(1)).step_cost.sum())
        sweeps = 1 if tables.objective.horizon else _sweeps(tables)
        return self.config.round_cost + _OPENING_EVALUATIONS * sweeps * sweep

    @property
    def least_cost(self) -> float:
        """Counted nanoseconds for a search that is long enough to find a use for information."""
        return _PATIENCE * self._opening_cost

    def solve(
        self, belief: Floats, budget: float, rival: Vectors | None = None
    ) -> tuple[Vectors, float]:
        """The vectors of one mean world, and the counted work that they took."""
        workers, config = self.workers, self.config
        mean = replace(self.space, tables=replace(self.space.tables, weights=belief)).mean_world()
        scale = mean.tables.tolerance_scale
        informed = informed_values(mean.tables, _TOLERANCE * scale, workers, config).by_cell(mean)
        opening = first_controller(mean, workers, rival and rival.nodes, config=config)
        lower = LowerBound(mean, _TOLERANCE * scale, _MEMORY, self.rng, workers, config, opening)
        values, spent = [lower.value], self._opening_cost
        while spent + lower.cost < budget:
            lower.improve_alone(informed, scale)
            values, spent = [*values, lower.value], spent + lower.cost
            if len(values) > _PATIENCE and values[-1] - values[-1 - _PATIENCE] < _TOLERANCE * scale:
                break
        return lower.vectors(), spent
