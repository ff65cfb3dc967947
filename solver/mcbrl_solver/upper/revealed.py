"""The value with the world revealed: the bound at the leaves of the belief graph."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.base.jit import helper, kernel, view
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Beliefs, Space, SparseLayout
from mcbrl_solver.beliefs.steps import dot, rows_of, total
from mcbrl_solver.beliefs.supports import SMALL_CLASS
from mcbrl_solver.config import DEFAULT, UpperConfig
from mcbrl_solver.upper.grid import BeliefGrid, grid_value, solve_grid
from mcbrl_solver.upper.informed import informed_values


class Revealed(NamedTuple):
    """Upper bounds for each world alone, as if the agent were told which world it is in."""

    q: Floats  # flat [cell, world], the informed bound
    grid: BeliefGrid
    error: float  # how far either may lie above its fixed point
    points: Ints  # scratch space for the grid, so only one thread may use it
    weights: Floats
    is_dominated: Bools  # [choice], if it is known that no belief has its largest `q` there


def leaf_values(space: Space, precision: float, workers: Workers, config: UpperConfig) -> Revealed:
    """The bounds, as fine as a search to this precision needs."""
    usual = config.leaf_tolerance * space.tables.tolerance_scale
    tolerance = min(config.leaf_precision_share * precision, usual)
    fineness = 1 + config.grid_worlds // space.tables.num_worlds
    return solve_revealed(space, tolerance, workers, fineness, config)


def solve_revealed(
    space: Space,
    tolerance: float,
    workers: Workers,
    fineness: int = 1,
    config: UpperConfig = DEFAULT,
) -> Revealed:
    informed = informed_values(space.tables, tolerance, workers, config)
    q, grid = informed.by_cell(space), solve_grid(space, tolerance, workers, fineness, config)
    points, weights = np.empty(2 * SMALL_CLASS, np.int64), np.empty(3 * SMALL_CLASS)
    error, is_dominated = max(informed.error, grid.error), np.zeros(len(space.choice_action), bool)
    return Revealed(q, grid, error, points, weights, is_dominated)


def with_dominated_found(space: Space, revealed: Revealed) -> Revealed:
    """The same bounds, which a search then reads sooner."""
    return revealed._replace(is_dominated=_dominated(space.layout, revealed.q))


def world_bounds(space: Space, revealed: Revealed) -> Floats:
    """[world], u(θ): no policy is worth more from the start of that world."""
    return _world_bounds(space.layout, revealed, space.starts)


@view
def choice_vector(layout: SparseLayout, revealed: Revealed, choice: int) -> Floats:
    return rows_of(revealed.q, layout.cell_start, choice, layout.pool.shape[1])


@helper
def leaf_bound(layout: SparseLayout, revealed: Revealed, support: int, belief: Floats) -> float:
    """V*(b) ≤ min(max_a b·Q_a, Σ_k U_k(b_k)), for a belief of any total mass."""
    bound = -np.inf
    for choice in range(layout.choice_start[support], layout.choice_start[support + 1]):
        if not revealed.is_dominated[choice]:
            bound = max(bound, dot(belief, choice_vector(layout, revealed, choice)))
    if revealed.grid.values.size == 0:
        return bound
    gridded = 0.0
    for k in range(layout.pool.shape[1]):
        gridded += grid_value(revealed.grid, support, belief, k, revealed.points, revealed.weights)
    return min(bound, gridded)


@kernel
def _dominated(layout: SparseLayout, q: Floats) -> Bools:
    """[choice], whether it is nowhere above the choice of its support that has the largest sum."""
    width, is_dominated = layout.pool.shape[1], np.zeros(len(layout.cell_start) - 1, np.bool_)
    for support in range(len(layout.choice_start) - 1):
        first, last = layout.choice_start[support], layout.choice_start[support + 1]
        best, most = first, -np.inf
        for choice in range(first, last):
            whole = total(rows_of(q, layout.cell_start, choice, width))
            if whole > most:
                best, most = choice, whole
        rival = rows_of(q, layout.cell_start, best, width)
        for choice in range(first, last):
            own, above = rows_of(q, layout.cell_start, choice, width), 0
            for i in range(len(own)):
                above += own[i] > rival[i]
            is_dominated[choice] = above == 0 and choice != best
    return is_dominated


@kernel
def _world_bounds(layout: SparseLayout, revealed: Revealed, starts: Beliefs) -> Floats:
    width = layout.pool.shape[1]
    bounds = np.zeros(width)
    for root, support in enumerate(starts.support):
        belief = rows_of(starts.mass.reshape(-1), starts.row_start, root, width)
        for k in range(width):
            bound = -np.inf
            for choice in range(layout.choice_start[support], layout.choice_start[support + 1]):
                vector, value = choice_vector(layout, revealed, choice), 0.0
                for i in range(k, len(belief), width):
                    value += belief[i] * vector[i]
                bound = max(bound, value)
            if revealed.grid.values.size:
                points, weights = revealed.points, revealed.weights
                bound = min(bound, grid_value(revealed.grid, support, belief, k, points, weights))
            bounds[k] += bound
    return bounds
