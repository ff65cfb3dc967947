"""The value with the hypothesis revealed: the bound at the leaves of the belief graph."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.arrays import Floats, Ints, members
from mcbrl_solver.contexts import SMALL_CLASS
from mcbrl_solver.jit import helper, kernel, view
from mcbrl_solver.model import Beliefs, Dynamics, Model
from mcbrl_solver.steps import dot, rows_of
from mcbrl_solver.upper.grid import Grid, grid_value, solve_grid
from mcbrl_solver.upper.informed import informed_values
from mcbrl_solver.workers import Workers


class Revealed(NamedTuple):
    q: Floats  # flat [context, action, state, hypothesis], the informed bound
    grid: Grid
    error: float  # how far either may lie above its fixed point
    points: Ints  # scratch space for the grid, so only one thread may use it
    weights: Floats


def solve_revealed(model: Model, tolerance: float, workers: Workers, fineness: int = 1) -> Revealed:
    informed = informed_values(model.tables, tolerance, workers)
    num_actions = model.tables.num_actions
    slot, choice = members(model.contexts.start, np.arange(len(model.step_cost)) // num_actions)
    q = informed.q[model.contexts.state[slot], choice % num_actions].ravel()
    grid = solve_grid(model, tolerance, workers, fineness)
    points, weights = np.empty(2 * SMALL_CLASS, np.int64), np.empty(3 * SMALL_CLASS)
    return Revealed(q, grid, max(informed.error, grid.error), points, weights)


def world_bounds(model: Model, revealed: Revealed) -> Floats:
    """[hypothesis], u(θ): no policy is worth more from the start of that world."""
    return _world_bounds(model.dynamics, revealed, model.starts)


@view
def action_vector(dynamics: Dynamics, revealed: Revealed, context: int, action: int) -> Floats:
    first, last = dynamics.context_start[context], dynamics.context_start[context + 1]
    width = dynamics.pool.shape[1]
    at = (first * dynamics.num_actions + action * (last - first)) * width
    return revealed.q[at : at + (last - first) * width]


@helper
def leaf_bound(dynamics: Dynamics, revealed: Revealed, context: int, belief: Floats) -> float:
    """V*(b) ≤ min(max_a b·Q_a, Σ_k U_k(b_k)), for a belief of any total mass."""
    bound = -np.inf
    for action in range(dynamics.num_actions):
        bound = max(bound, dot(belief, action_vector(dynamics, revealed, context, action)))
    if revealed.grid.values.size == 0:
        return bound
    gridded = 0.0
    for k in range(dynamics.pool.shape[1]):
        gridded += grid_value(revealed.grid, context, belief, k, revealed.points, revealed.weights)
    return min(bound, gridded)


@kernel
def _world_bounds(dynamics: Dynamics, revealed: Revealed, starts: Beliefs) -> Floats:
    width = dynamics.pool.shape[1]
    bounds = np.zeros(width)
    for root, context in enumerate(starts.context):
        belief = rows_of(starts.mass.reshape(-1), starts.row_start, root, width)
        for k in range(width):
            bound = -np.inf
            for action in range(dynamics.num_actions):
                vector, value = action_vector(dynamics, revealed, context, action), 0.0
                for i in range(k, len(belief), width):
                    value += belief[i] * vector[i]
                bound = max(bound, value)
            if revealed.grid.values.size:
                points, weights = revealed.points, revealed.weights
                bound = min(bound, grid_value(revealed.grid, context, belief, k, points, weights))
            bounds[k] += bound
    return bounds
