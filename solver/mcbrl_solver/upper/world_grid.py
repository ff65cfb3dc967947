"""An upper bound for few worlds and visible states, solved on a grid of beliefs over the worlds.

Let h_k(s) be at least world k's own optimal value. The *loss* L(s, b) = b·h(s) − V*(s, b) is never
negative, is concave in b, and solves L(s, b) = min_a b·c(s, a) + γ Σ_o L(s', b_{a,o}), with the
cost c = h − r − γ P h. Interpolating between grid points can only lower it (Lovejoy, 1991), and so
can leaving out any of a step's probability. Both therefore keep b·h − L an upper bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_solver.base.arrays import Floats, Ints, offsets
from mcbrl_solver.base.jit import inline, kernel
from mcbrl_solver.base.krylov import discounted_sum
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.groups import GroupedBranches, Groups
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.policies.evaluation import one_step_values
from mcbrl_solver.policies.reactive import reactive
from mcbrl_solver.upper.triangulation import binomials, corners, grid_points


class LossModel(NamedTuple):
    """The problem in terms of losses, as the kernels read it."""

    discount: float
    choice_start: Ints  # [support + 1]
    costs: Floats  # [choice, world]
    groups: Groups


class WorldGrid(NamedTuple):
    """A regular grid of beliefs over the worlds. A *cell* is a support together with a point."""

    resolution: int
    binomial: Ints
    points: Floats  # [point, world]

    @staticmethod
    def of(size: int, resolution: int) -> WorldGrid:
        return WorldGrid(resolution, binomials(size, resolution), grid_points(size, resolution))

    def weights(self, beliefs: Floats) -> sparse.csr_array:
        """[belief, point], each of `beliefs[belief, world]` as a weighted sum of points."""
        points, weights = _cell_corners(self, beliefs)
        start = np.arange(len(beliefs) + 1) * beliefs.shape[1]
        shape = len(beliefs), len(self.points)
        return sparse.csr_array((weights.ravel(), points.ravel(), start), shape)


class GridBound:
    """Policy iteration on ever finer grids. `value` is always an upper bound."""

    is_full = False

    def __init__(self, space: Space, informed: Floats, workers: Workers, config: SolverConfig):
        """`informed` is the flat `q` of `Revealed`."""
        self.space, self.workers, self.config = space, workers, config
        layout, tables = space.layout, space.tables
        q = informed.reshape(-1, tables.num_worlds)
        self.ceiling = np.maximum.reduceat(q, layout.choice_start[:-1])  # [support, world], h
        self._revealed = float(np.sum(space.roots.mass * self.ceiling[space.roots.support]))
        self.value = self._revealed + tables.rounding
        self.branches = GroupedBranches.of(space, tables.objective.per_step(config.left_out))
        options = reactive(space, np.arange(len(q)))
        ahead = one_step_values(layout, options, layout.support_start, self.ceiling)
        costs = self.ceiling[space.choice_support] - ahead
        self.model = LossModel(layout.discount, layout.choice_start, costs, self.branches.groups)
        most_groups = np.diff(self.model.groups.start)
        # [support], the corners that a step from one of its cells can lead to
        self.widths = np.maximum.reduceat(most_groups, layout.choice_start[:-1]) * q.shape[1]
        self.grid = WorldGrid.of(tables.num_worlds, 1)
        self.losses = np.zeros((space.num_supports, tables.num_worlds))  # [support, point]
        self.choice = np.zeros(self.losses.shape, np.int64)  # [support, point], the best
        self._parts = np.array_split(
            np.arange(space.num_supports), min(config.grid_parts, space.num_supports)
        )
        self._steps: list[sparse.csr_array] = []  # [part][cell, mixture and point], under `choice`

    @property
    def size(self) -> int:
        return self.losses.size

    def refine(self, resolution: int) -> None:
        """Solve a finer grid, starting from the present one. It may be `Stopped`."""
        tables, config = self.space.tables, self.config
        grid = WorldGrid.of(tables.num_worlds, resolution)
        self.losses = np.ascontiguousarray((self.grid.weights(grid.points) @ self.losses.T).T)
        self.grid, self.choice = grid, np.zeros(self.losses.shape, np.int64)
        self.choice += self.model.choice_start[:-1, None]
        self._steps = [self._empty_step(part) for part in self._parts]
        floors = np.full((len(self.model.costs), len(grid.points)), -np.inf)
        roots, at_roots = self.space.roots.support, grid.weights(self.space.roots.mass)
        for _ in range(config.grid_iterations):
            change = self._backed_up(floors) - self.losses
            # If L ≤ TL + ε, then L − ε Σ_t γ^t lies below the true loss.
            error = tables.objective.total(max(-float(change.min()), 0.0))
            loss = float(at_roots.multiply(self.losses[roots]).sum())
            self.value = min(self.value, self._revealed - loss + error + 2 * tables.rounding)
            unsettled = tables.objective.total(float(np.abs(change).max()))
            if unsettled <= config.grid_tolerance * loss + tables.rounding:
                return
            move = discounted_sum(self._step, change.astype(np.float32), config.grid_residual)
            self.losses += move
            floors += min(float(move.min()), 0.0)

    def occupancy(self) -> Floats:
        """[support, point], roughly the discounted visits under the grid's policy."""
        starts = np.zeros(self.losses.shape, np.float32)
        roots, mixtures = self.space.roots, self.branches.mixtures
        np.add.at(starts, roots.support, self.grid.weights(roots.mass).toarray())

        def forwards(mass: Floats) -> Floats:
            self.workers.raise_if_stopped()
            pieces = list(zip(self._steps, self._parts, strict=True))
            flows = self.workers.map(lambda own: own[0].T @ mass[own[1]].ravel(), pieces)
            return (mixtures.T @ np.sum(flows, axis=0).reshape(-1, mass.shape[1])).astype("f4")

        return np.maximum(discounted_sum(forwards, starts, self.config.grid_residual), 0.0)

    def forget_steps(self) -> None:
        """Let go of most of the grid's memory, which only `occupancy` still needs."""
        self._steps = []

    def _empty_step(self, part: Ints) -> sparse.csr_array:
        count = len(self.grid.points)
        start = offsets(np.repeat(self.widths[part], count)).astype(np.int32)
        arrays = np.zeros(start[-1], np.float32), np.zeros(start[-1], np.int32), start
        return sparse.csr_array(arrays, (len(start) - 1, self.branches.mixtures.shape[0] * count))

    def _backed_up(self, floors: Floats) -> Floats:
        """TL. It also sets the best choices, and their steps."""
        ahead, fresh = (self.branches.mixtures @ self.losses).ravel(), np.empty_like(self.losses)

        def back_up(at: int) -> None:
            step = self._steps[at]
            _back_up_cells(
                self.model, self.grid, self._parts[at], ahead, floors, fresh, self.choice,
                step.indptr, step.indices, step.data, self.workers.stop_flag,
            )  # fmt: skip

        self.workers.map(back_up, range(len(self._parts)))
        self.workers.raise_if_stopped()
        return fresh

    def _step(self, losses: Floats) -> Floats:
        """γ P L, under the best choices."""
        self.workers.raise_if_stopped()
        ahead = (self.branches.mixtures @ losses).astype(np.float32).ravel()
        return np.concatenate(self.workers.map(lambda step: step @ ahead, self._steps))


@inline
def next_corners(
    groups: Groups, grid: WorldGrid, group: int, point: int, points: Ints, weights: Floats
) -> None:
    """The `corners` of the belief after this group. `weights` needs three places for each world."""
    size = grid.points.shape[1]
    for k in range(size):
        weights[2 * size + k] = groups.likelihood[group, k] * grid.points[point, k]
    corners(grid.binomial, grid.resolution, weights[2 * size :], size, points, weights)


@kernel
def _cell_corners(grid: WorldGrid, beliefs: Floats) -> tuple[Ints, Floats]:
    count, size = beliefs.shape
    points, weights = np.empty((count, 2 * size), np.int64), np.empty((count, 2 * size))
    for at in range(count):
        corners(grid.binomial, grid.resolution, beliefs[at], size, points[at], weights[at])
    return points[:, :size], weights[:, :size]


@kernel
def _back_up_cells(
    model: LossModel,
    grid: WorldGrid,
    supports: Ints,
    ahead: Floats,
    floors: Floats,
    fresh: Floats,
    chosen: Ints,
    row_start: Ints,
    columns: Ints,
    probs: Floats,
    stop_flag: Ints,
) -> None:
    """`floors[choice, point]` is never above the choice's loss, so a high one rules it out."""
    (count, size), groups, row = grid.points.shape, model.groups, 0
    points, weights = np.empty(2 * size, np.int64), np.empty(3 * size)
    for support in supports:
        if stop_flag[0]:
            return
        first = model.choice_start[support]
        options = model.choice_start[support + 1] - first
        width = row_start[row + 1] - row_start[row]
        own_columns, own_probs = np.zeros(width, np.int32), np.zeros(width, np.float32)
        for point in range(count):
            best, earlier = np.inf, chosen[support, point] - first
            for turn in range(options):
                choice = first + (earlier + turn) % options
                if floors[choice, point] >= best:
                    continue
                loss, used = 0.0, 0
                for k in range(size):
                    loss += model.costs[choice, k] * grid.points[point, k]
                for group in range(groups.start[choice], groups.start[choice + 1]):
                    next_corners(groups, grid, group, point, points, weights)
                    for i in range(size):
                        column = groups.mixture[group] * count + points[i]
                        own_columns[used], own_probs[used] = column, model.discount * weights[i]
                        loss += model.discount * weights[i] * ahead[column]
                        used += 1
                floors[choice, point] = loss
                if loss < best:
                    best, chosen[support, point] = loss, choice
                    for i in range(width):
                        columns[row_start[row] + i] = own_columns[i]
                        probs[row_start[row] + i] = own_probs[i] if i < used else 0.0
            fresh[support, point] = best
            row += 1
