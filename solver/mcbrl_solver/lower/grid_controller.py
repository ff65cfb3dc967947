"""A controller for few worlds and visible states, from the policy on a grid of beliefs.

It begins with a node for each cell of the grid, which makes the cell's choice and then goes to the
point nearest to its next belief. Most nodes are then replaced by one whose vector is much the same.
Backing the nodes up instead was measured to lose: they stop counting evidence that comes slowly.

All the branches of a group lead to one point, so a step costs only as much as there are groups.
"""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, largest, offsets, owners
from mcbrl_solver.base.jit import inline, kernel
from mcbrl_solver.base.krylov import discounted_sum
from mcbrl_solver.config import GridConfig
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.upper.world_grid import GridBound, LossModel, WorldGrid, next_corners


class _GridNodes(NamedTuple):
    """Nodes that each go to one point after each group of their choice."""

    cell: Ints  # [node], rising
    choice: Ints  # [node]
    target: Ints  # [node, its choice's group], a point
    serving: Ints  # [support, point], the node that takes the cell's place


def grid_controller(
    bound: GridBound, most_nodes: int, config: GridConfig
) -> tuple[Controller, Floats]:
    """A closed controller with a node in every support, and roughly its vectors."""
    space, points, choice = bound.space, bound.grid.points, bound.choice.ravel()
    target = _nearest_points(bound.model, bound.grid, choice, bound.widths.max() // points.shape[1])
    cell = np.arange(len(choice))
    nodes = _GridNodes(cell, choice, target, cell.reshape(bound.choice.shape))
    losses = _losses(bound, nodes, 0 * bound.model.costs[choice], config.full_residual)

    visits = bound.occupancy().astype(float)
    visits += config.unvisited_weight * visits.mean()
    by_cell, emphasis = losses.reshape(*visits.shape, -1), points + config.least_emphasis
    savings = _savings(by_cell, emphasis, visits).ravel()
    cell = np.sort(largest(savings, max(most_nodes, len(visits))))
    node_start = offsets(np.bincount(cell // len(points)))
    serving = _closest_nodes(by_cell, emphasis, node_start, losses[cell])
    nodes = _GridNodes(cell, choice[cell], target[cell], serving)
    losses = _losses(bound, nodes, losses[cell], config.thinned_residual)
    return _unfolded(bound, nodes), bound.ceiling[space.choice_support[nodes.choice]] - losses


def _losses(bound: GridBound, nodes: _GridNodes, guess: Floats, residual: float) -> Floats:
    """[node, world], roughly h − α."""

    def step(losses: Floats) -> Floats:
        bound.workers.raise_if_stopped()
        by_cell = losses.take(nodes.serving, axis=0).reshape(len(nodes.serving), -1)
        ahead = (bound.branches.mixtures @ by_cell).reshape(-1, *bound.grid.points.shape)
        return _step(bound.model, nodes, ahead)

    change = bound.model.costs[nodes.choice] + step(guess) - guess
    return guess + discounted_sum(step, change, residual)


def _unfolded(bound: GridBound, nodes: _GridNodes) -> Controller:
    """An edge for each branch. One that no group holds keeps to the node's own point."""
    space, controller = bound.space, Controller.build(bound.space, nodes.choice)
    branch, node = controller.branches(space), owners(controller.edge_start)
    place = bound.branches.group_of_branch[branch] - bound.model.groups.start[nodes.choice][node]
    target = np.column_stack([nodes.target, nodes.cell % nodes.serving.shape[1]])
    point = target[node, np.maximum(place, -1)]
    return controller._replace(child=nodes.serving[space.layout.branch_support[branch], point])


@kernel
def _nearest_points(model: LossModel, grid: WorldGrid, choice: Ints, most_groups: int) -> Ints:
    """[cell, its choice's group], the corner of the next belief that weighs most."""
    (count, size), groups = grid.points.shape, model.groups
    points, weights = np.empty(2 * size, np.int64), np.empty(3 * size)
    target = np.zeros((len(choice), most_groups), np.int32)
    for cell in range(len(choice)):
        first = groups.start[choice[cell]]
        for group in range(first, groups.start[choice[cell] + 1]):
            next_corners(groups, grid, group, cell % count, points, weights)
            nearest = 0
            for i in range(size):
                nearest = i if weights[i] > weights[nearest] else nearest
            # Where the cell's belief rules the group out, it has no next belief.
            target[cell, group - first] = points[nearest] if weights[nearest] > 0 else cell % count
    return target


@kernel
def _step(model: LossModel, nodes: _GridNodes, ahead: Floats) -> Floats:
    """`ahead[mixture, point, world]` is the expected loss from the next state on."""
    groups, result = model.groups, np.empty((len(nodes.choice), ahead.shape[2]))
    for node in range(len(result)):
        first = np.uint64(groups.start[nodes.choice[node]])
        last = np.uint64(groups.start[nodes.choice[node] + 1])
        for k in range(result.shape[1]):
            future = 0.0
            for group in range(first, last):
                point = np.uint32(nodes.target[node, group - first])
                mixture = np.uint64(groups.mixture[group])
                future += groups.likelihood[group, k] * ahead[mixture, point, k]
            result[node, k] = model.discount * future
    return result


@inline
def _distance(emphasis: Floats, one: Floats, other: Floats) -> float:
    """Between two vectors, with each world counted by its emphasis."""
    squares = 0.0
    for k in range(len(emphasis)):
        squares += emphasis[k] * (one[k] - other[k]) * (one[k] - other[k])
    return float(np.sqrt(squares))


@kernel
def _closest_nodes(by_cell: Floats, emphasis: Floats, node_start: Ints, losses: Floats) -> Ints:
    """[support, point], the node whose losses are closest to the cell's own."""
    closest = np.zeros((len(by_cell), len(emphasis)), np.int64)
    for support in range(len(by_cell)):
        for point in range(len(emphasis)):
            least = np.inf
            for node in range(node_start[support], node_start[support + 1]):
                distance = _distance(emphasis[point], by_cell[support, point], losses[node])
                if distance < least:
                    least, closest[support, point] = distance, node
    return closest


@kernel
def _savings(by_cell: Floats, emphasis: Floats, visits: Floats) -> Floats:
    """[support, point], by how much each cell lowers Σ visits × distance to the closest one kept.

    A support's cells are taken greedily, and its first saves infinitely much.
    """
    count = len(emphasis)
    savings, table = np.zeros(visits.shape), np.empty((count, count))
    present, bounds = np.empty(count), np.empty(count)
    for support in range(len(visits)):
        first, least, losses = 0, np.inf, by_cell[support]
        for cell in range(count):
            bounds[cell], whole = np.inf, 0.0
            for point in range(count):
                distance = _distance(emphasis[point], losses[point], losses[cell])
                table[cell, point] = visits[support, point] * distance
                whole += table[cell, point]
            if whole < least:
                first, least = cell, whole
        for point in range(count):
            present[point] = table[first, point]
        savings[support, first], bounds[first], latest = np.inf, 0.0, -1
        while True:  # savings only fall, so a fresh one that is still the largest is the best
            cell = 0
            for other in range(count):
                cell = other if bounds[other] > bounds[cell] else cell
            if not bounds[cell] > 0:
                break
            saving = 0.0
            for point in range(count):
                saving += max(present[point] - table[cell, point], 0.0)
                if cell == latest:
                    present[point] = min(present[point], table[cell, point])
            savings[support, cell] = saving if cell == latest else 0.0
            bounds[cell], latest = 0.0 if cell == latest else saving, cell
    return savings
