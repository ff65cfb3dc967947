"""A bound for each world with few hidden states, solved on a regular grid of beliefs.

The optimal value is convex, so interpolating between grid points can only raise it (Lovejoy,
1991). The grid depends on the world's labels alone, never on the draws.
"""

from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from mcbrl_solver.arrays import Floats, Ints, offsets
from mcbrl_solver.contexts import SMALL_CLASS
from mcbrl_solver.jit import helper, inline, kernel
from mcbrl_solver.model import Dynamics, Model
from mcbrl_solver.steps import expected_reward, most_sweeps, observe, predict, size_of
from mcbrl_solver.workers import Workers, hypothesis_blocks

_FINEST = 64
_MOST_POINTS = 170  # in one context
_MOST_BRANCHES = 30_000  # over all points, actions and signals


class Grid(NamedTuple):
    """With no points, there is no grid."""

    resolution: Ints  # [context]
    point_start: Ints  # [context + 1]
    binomial: Ints  # [n, r]
    values: Floats  # [hypothesis, point], never below the fixed point
    error: float  # and no further than this above it


def solve_grid(model: Model, tolerance: float, workers: Workers, fineness: int) -> Grid:
    """`fineness` multiplies the number of points."""
    tables = model.tables
    resolution = _resolutions(model, fineness)
    rows = range(_FINEST + SMALL_CLASS + 1)
    binomial = np.array([[comb(n, r) for r in range(SMALL_CLASS + 1)] for n in rows])
    if resolution.max(initial=0) < 2:
        return Grid(resolution, offsets(0 * resolution), binomial, np.empty((0, 0)), 0.0)
    points = [_points(*pair) for pair in zip(model.sizes, resolution, strict=True)]
    point_start = offsets(np.array([len(part) for part in points]))
    low, high = tables.value_limits
    values = np.full((tables.num_hypotheses, point_start[-1]), high)
    grid = Grid(resolution, point_start, binomial, values, 0.0)
    beliefs = np.concatenate(points)

    def solve_block(block: slice) -> float:
        dynamics = model.dynamics.select(block)
        error = 0.0
        for k, result in enumerate(values[block]):
            if workers.stopped:
                return high - low
            world = dynamics.select(slice(k, k + 1))
            goal = max(tolerance, tables.rounding)
            error = max(error, _solve_world(world, grid, beliefs, result, goal, workers.stop_flag))
        return error

    error = max(workers.map(solve_block, hypothesis_blocks(tables.num_hypotheses, len(beliefs))))
    values += tables.rounding
    return grid._replace(error=error + 2 * tables.rounding)


def _resolutions(model: Model, fineness: int) -> Ints:
    tables = model.tables
    resolution = np.ones(len(model.sizes), np.int64)
    if tables.class_sizes.max() <= SMALL_CLASS:
        branches = len(model.sizes) * tables.num_actions * tables.num_signals
        budget = fineness * min(_MOST_POINTS, _MOST_BRANCHES // branches)
        for size in set(model.sizes.tolist()) - {1}:
            fitting = (m for m in range(1, _FINEST + 1) if comb(m + size - 1, m) <= budget)
            resolution[model.sizes == size] = max(fitting, default=1)
    return resolution


def _points(size: int, resolution: int) -> Floats:
    """[point, state], in the order in which `_corners` numbers them."""
    rising = combinations_with_replacement(range(resolution + 1), size - 1)
    tails = np.array(sorted((resolution, *tail[::-1], 0) for tail in rising))
    return np.pad(-np.diff(tails) / resolution, ((0, 0), (0, SMALL_CLASS - size)))


@inline
def _corners(
    grid: Grid, context: int, belief: Floats, size: int, points: Ints, weights: Floats
) -> None:
    """Write `belief` as a weighted sum of the corners of its cell, in Freudenthal's triangulation.

    A point is numbered by its tail sums x_i = M Σ_{j≥i} b_j, as Σ_i C(x_i + n − 1 − i, n − i).
    Both outputs need twice `size` places, the second half being scratch space.
    """
    mass, resolution = 0.0, grid.resolution[context]
    for i in range(size - 1, -1, -1):
        mass += belief[i]
        weights[size + i] = mass
    factor = resolution / (mass + 1e-300)
    point = grid.point_start[context]
    for i in range(1, size):
        tail = min(weights[size + i] * factor, float(resolution))
        whole = min(int(tail), resolution - 1)
        point += grid.binomial[whole + size - 1 - i, size - i]
        # Insert by falling fraction; `points` holds for now what raising x_i adds to the number.
        at = i
        while at > 1 and weights[at - 1] < tail - whole:
            weights[at], points[at] = weights[at - 1], points[at - 1]
            at -= 1
        weights[at], points[at] = tail - whole, grid.binomial[whole + size - 1 - i, size - i - 1]
    weights[0], weights[size], points[0] = 1.0, 0.0, point
    for i in range(size):
        weights[i] = mass * (weights[i] - weights[i + 1])
        if i:
            points[i] += points[i - 1]


@helper
def grid_value(
    grid: Grid, context: int, belief: Floats, hypothesis: int, points: Ints, weights: Floats
) -> float:
    """The bound in one world, at its column of the flat `belief`."""
    width = grid.values.shape[0]
    size = len(belief) // width
    column = weights[2 * size :]
    for i in range(size):
        column[i] = belief[i * width + hypothesis]
    _corners(grid, context, column, size, points, weights)
    result = 0.0
    for i in range(size):
        result += weights[i] * grid.values[hypothesis, points[i]]
    return result


@kernel
def _solve_world(
    world: Dynamics, grid: Grid, beliefs: Floats, result: Floats, tolerance: float, stop_flag: Ints
) -> float:
    """Build the MDP whose states are the grid points, and solve it to MacQueen's bounds."""
    num_points, num_actions = len(result), world.num_actions
    rewards = np.empty(num_points * num_actions)
    start = np.zeros(num_points * num_actions + 1, np.int64)
    capacity = len(rewards) * world.most_branches * world.widest
    heads, chances = np.empty(capacity, np.uint32), np.empty(capacity)
    arrivals, buffer = np.empty(world.widest), np.empty(world.widest)
    points, weights = np.empty(2 * SMALL_CLASS, np.int64), np.empty(2 * SMALL_CLASS)
    count, ends = 0, False
    for context in range(len(grid.resolution)):
        for point in range(grid.point_start[context], grid.point_start[context + 1]):
            for action in range(num_actions):
                row, choice = point * num_actions + action, context * num_actions + action
                rewards[row] = expected_reward(world, context, action, beliefs[point])
                predict(world, choice, beliefs[point], arrivals)
                mass = 0.0
                for branch in range(world.branch_start[choice], world.branch_start[choice + 1]):
                    following = world.branch_context[branch]
                    child = observe(world, branch, arrivals, buffer)
                    _corners(grid, following, child, size_of(world, following), points, weights)
                    for i in range(len(child)):
                        if weights[i] > 0:
                            heads[count], chances[count] = points[i], weights[i]
                            mass += weights[i]
                            count += 1
                start[row + 1] = count
                ends = ends or mass < 1 - 1e-14

    values, fresh = np.zeros(num_points), np.empty(num_points)
    horizon = world.discount / (1 - world.discount)
    sweeps_left = most_sweeps(world.discount)
    while True:
        sweeps_left -= 1
        least, most = (0.0, 0.0) if ends else (np.inf, -np.inf)
        for point in range(num_points):
            best = -np.inf
            for row in range(point * num_actions, (point + 1) * num_actions):
                future = 0.0
                for entry in range(np.uint64(start[row]), np.uint64(start[row + 1])):
                    future += chances[entry] * values[heads[entry]]
                best = max(best, rewards[row] + world.discount * future)
            fresh[point] = best
            least, most = min(least, best - values[point]), max(most, best - values[point])
        values, fresh = fresh, values
        if horizon * (most - least) <= tolerance or stop_flag[0] or sweeps_left < 0:
            for point in range(num_points):
                result[point] = values[point] + horizon * most
            return horizon * (most - least)
