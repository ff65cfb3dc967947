"""A bound for each world with few hidden states, solved on a regular grid of beliefs.

The optimal value is convex, so interpolating between grid points can only raise it (Lovejoy,
1991). The grid depends on the world's labels alone, never on the draws.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, offsets, owners, ranks
from mcbrl_solver.base.jit import helper, inline, kernel
from mcbrl_solver.base.workers import Workers, world_blocks
from mcbrl_solver.beliefs.space import Space, SparseLayout
from mcbrl_solver.beliefs.steps import expected_reward, most_sweeps, observe, predict
from mcbrl_solver.beliefs.supports import SMALL_CLASS
from mcbrl_solver.config import UpperConfig
from mcbrl_solver.problem import tolerances
from mcbrl_solver.upper.triangulation import binomials, corners, count_points, grid_points


class BeliefGrid(NamedTuple):
    """Each world's upper bounds at the points of a grid. With no points, there is no grid."""

    resolution: Ints  # [support]
    point_start: Ints  # [support + 1]
    slots: Ints  # [support, place], of its states that are not idle; then -1
    binomial: Ints  # [n, r]
    values: Floats  # [world, point], never below the fixed point
    error: float  # and no further than this above it


def solve_grid(
    space: Space, tolerance: float, workers: Workers, fineness: int, config: UpperConfig
) -> BeliefGrid:
    """Solve each world on its grid. `fineness` multiplies the number of points."""
    tables = space.tables
    slots = _slots(space)
    sizes = (slots >= 0).sum(axis=1)
    resolution = _resolutions(space, sizes, fineness, config)
    binomial = binomials(SMALL_CLASS, config.finest_grid)
    if resolution.max(initial=0) < 2:
        return BeliefGrid(
            resolution, offsets(0 * resolution), slots, binomial, np.empty((0, 0)), 0.0
        )
    points_of = cache(_points)
    points = [points_of(*pair) for pair in zip(sizes, resolution, strict=True)]
    point_start = offsets(np.array([len(part) for part in points]))
    low, high = tables.value_limits
    values = np.full((tables.num_worlds, point_start[-1]), high)
    grid = BeliefGrid(resolution, point_start, slots, binomial, values, 0.0)
    beliefs = np.zeros((point_start[-1], SMALL_CLASS + 1))
    np.put_along_axis(beliefs, slots[owners(point_start)], np.concatenate(points), axis=1)

    def solve_block(block: slice) -> float:
        layout = space.layout.select(block)
        error = 0.0
        for k, result in enumerate(values[block]):
            if workers.stopped:
                return high - low
            world = layout.select(slice(k, k + 1))
            goal = max(tolerance, tables.rounding)
            stops = goal, tables.objective.horizon is not None, workers.stop_flag
            error = max(error, _solve_world(world, grid, beliefs, result, *stops))
        return error

    error = max(workers.map(solve_block, world_blocks(tables.num_worlds, len(beliefs))))
    values += tables.rounding
    return grid._replace(error=error + 2 * tables.rounding)


def _slots(space: Space) -> Ints:
    """[support, place], the states that get an axis. An idle one is worth 0, and needs none."""
    if space.tables.class_sizes.max() > SMALL_CLASS:
        return np.zeros((0, SMALL_CLASS), np.int64)
    slots = np.full((space.num_supports, SMALL_CLASS), -1)
    slots[:, 0] = 0  # if all are idle
    state, support = space.states_of(np.arange(space.num_supports))
    kept = np.ones(len(state), bool) if space.is_idle is None else ~space.is_idle[state]
    slots[support[kept], ranks(support[kept])] = ranks(support)[kept]
    return slots


def _resolutions(space: Space, sizes: Ints, fineness: int, config: UpperConfig) -> Ints:
    tables = space.tables
    resolution = np.ones(space.num_supports, np.int64)
    if tables.class_sizes.max() <= SMALL_CLASS:
        branches = max(len(space.choice_action), 1) * tables.num_full_obs
        budget = fineness * min(config.most_grid_points, config.most_grid_branches // branches)
        for size in set(sizes.tolist()) - {1}:
            tried = range(1, config.finest_grid + 1)
            fitting = (m for m in tried if count_points(size, m) <= budget)
            resolution[sizes == size] = max(fitting, default=1)
    return resolution


def _points(size: int, resolution: int) -> Floats:
    return np.pad(grid_points(size, resolution), ((0, 0), (0, SMALL_CLASS - size)))


@inline
def _locate(
    grid: BeliefGrid,
    support: int,
    belief: Floats,
    k: int,
    width: int,
    points: Ints,
    weights: Floats,
) -> int:
    """`corners` for one column of the flat `belief`. Returns their number."""
    size, column = 0, weights[2 * SMALL_CLASS :]
    while size < SMALL_CLASS and grid.slots[support, size] >= 0:
        column[size] = belief[grid.slots[support, size] * width + k]
        size += 1
    corners(grid.binomial, grid.resolution[support], column, size, points, weights)
    for i in range(size):
        points[i] += grid.point_start[support]
    return size


@helper
def grid_value(
    grid: BeliefGrid, support: int, belief: Floats, world: int, points: Ints, weights: Floats
) -> float:
    """The bound in one world, at its column of the flat `belief`."""
    size = _locate(grid, support, belief, world, grid.values.shape[0], points, weights)
    result = 0.0
    for i in range(size):
        result += weights[i] * grid.values[world, points[i]]
    return result


@kernel
def _solve_world(
    world: SparseLayout,
    grid: BeliefGrid,
    beliefs: Floats,
    result: Floats,
    tolerance: float,
    is_staged: bool,
    stop_flag: Ints,
) -> float:
    """Build the MDP whose states are the grid points, and solve it to MacQueen's bounds."""
    num_points = len(result)
    row_start = np.zeros(num_points + 1, np.int64)  # a row for each of a point's choices
    rewards = np.empty(num_points * world.most_choices)
    start = np.zeros(len(rewards) + 1, np.int64)
    capacity = len(rewards) * world.most_branches * world.widest
    heads, probs = np.empty(capacity, np.uint32), np.empty(capacity)
    arrivals, buffer = np.empty(world.widest), np.empty(world.widest)
    points, weights = np.empty(2 * SMALL_CLASS, np.int64), np.empty(3 * SMALL_CLASS)
    row, count, ends = 0, 0, False
    for support in range(len(grid.resolution)):
        for point in range(grid.point_start[support], grid.point_start[support + 1]):
            for choice in range(world.choice_start[support], world.choice_start[support + 1]):
                rewards[row] = expected_reward(world, choice, beliefs[point])
                predict(world, choice, beliefs[point], arrivals)
                mass = 0.0
                for branch in range(world.branch_start[choice], world.branch_start[choice + 1]):
                    following = world.branch_support[branch]
                    child = observe(world, branch, arrivals, buffer)
                    for i in range(_locate(grid, following, child, 0, 1, points, weights)):
                        if weights[i] > 0:
                            heads[count], probs[count] = points[i], weights[i]
                            mass += weights[i]
                            count += 1
                row += 1
                start[row] = count
                ends = ends or mass < 1 - tolerances.ROUNDING
            row_start[point + 1] = row

    def backed_up(point: int, values: Floats) -> float:
        best = -np.inf
        for row in range(row_start[point], row_start[point + 1]):
            future = 0.0
            for entry in range(np.uint64(start[row]), np.uint64(start[row + 1])):
                future += probs[entry] * values[heads[entry]]
            best = max(best, rewards[row] + world.discount * future)
        return best

    if is_staged:  # a point leads only to later ones, so one pass back is exact
        for point in range(num_points - 1, -1, -1):
            result[point] = backed_up(point, result)
        return 0.0

    values, fresh = np.zeros(num_points), np.empty(num_points)
    ahead, sweeps_left = world.discount / world.leak, most_sweeps(world.leak)
    while True:
        sweeps_left -= 1
        least, most = (0.0, 0.0) if ends else (np.inf, -np.inf)
        for point in range(num_points):
            fresh[point] = backed_up(point, values)
            change = fresh[point] - values[point]
            least, most = min(least, change), max(most, change)
        values, fresh = fresh, values
        if ahead * (most - least) <= tolerance or stop_flag[0] or sweeps_left < 0:
            for point in range(num_points):
                result[point] = values[point] + ahead * most
            return ahead * (most - least)
