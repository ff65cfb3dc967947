"""The search's first rounds where worlds are few, states are visible and transitions are dense.

There a belief has so many children that growing either bound from the start gets nowhere, while a
grid over all beliefs is small. Each round solves a finer grid, and one also builds a controller.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, first_largest
from mcbrl_solver.base.workers import Stopped
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.lower.grid_controller import grid_controller
from mcbrl_solver.lower.opening import best_part
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import Values, solve_values
from mcbrl_solver.policies.reactive import reactive
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.upper.triangulation import count_points
from mcbrl_solver.upper.world_grid import GridBound

_ENTRY_BYTES, _CELL_BYTES = 8, 100  # for a corner that a cell leads to; for a cell in each world


def grid_budget(space: Space, config: SolverConfig) -> float:
    """The work that the finest grid is worth, which is 0 if the search should do without."""
    tables = space.tables
    if not space.layout.is_plain or tables.objective.horizon or not len(space.branch_full_obs):
        return 0.0
    budget = config.grid_budget * float(space.step_cost.sum()) * tables.objective.total(1.0)
    is_dense = len(space.branch_full_obs) >= config.least_grid_branches * len(space.choice_action)
    is_few = 1 < tables.num_worlds <= config.few_worlds
    return budget if is_few and is_dense and budget >= config.least_grid_budget else 0.0


class GridOpening:
    """The lower bound of these rounds, which also drives their upper bound."""

    is_full = False

    def __init__(
        self, upper: GridBound, informed: Floats, earlier: Vectors | None, memory: float
    ) -> None:
        """It begins with the rule that is best if the world is revealed after one step."""
        self.upper, self.space, self._memory = upper, upper.space, memory
        self._config = upper.config
        self.resolutions, self._controller_resolution = self._plan()
        worth = informed.reshape(-1, self.space.tables.num_worlds) @ self.space.tables.weights
        rule = reactive(self.space, first_largest(worth, self.space.layout.choice_start))
        self.best = self._entered(rule, None)
        if earlier and earlier.entry_nodes is not None:
            self._keep_if_best((earlier.nodes, earlier.entry_nodes, Values(earlier.values, 0, 0)))

    @property
    def value(self) -> float:
        floor = self.space.tables.value_limits[0] - self.space.tables.rounding
        return max(self._worth(self.best), floor)

    @property
    def size(self) -> int:
        return self.best[0].size

    def vectors(self) -> Vectors:
        controller, entry_nodes, values = self.best
        return Vectors(controller, values.lowered, entry_nodes)

    def improve(self, resolution: int) -> None:
        """One round, on the next of the `resolutions`."""
        config, space = self._config, self.space
        with suppress(Stopped):
            self.upper.refine(resolution)
            if resolution == self._controller_resolution:
                edges = min(config.most_grid_edges, self._memory / 2 / config.edge_bytes)
                nodes = int(edges * len(space.choice_action) / len(space.branch_full_obs))
                nodes = min(nodes, config.most_grid_nodes * space.num_supports)
                self._keep_if_best(self._entered(*grid_controller(self.upper, nodes, config)))
        self.upper.forget_steps()

    def _plan(self) -> tuple[list[int], int]:
        """The resolutions of the grids that time and memory allow, and that of the controller."""
        config, size = self._config, self.space.tables.num_worlds
        entries = int(self.upper.widths.sum())
        cells = self.space.num_supports + self.upper.branches.mixtures.shape[0]
        point_bytes = _ENTRY_BYTES * (entries + len(self.space.choice_action)) + _CELL_BYTES * cells
        most = min(
            grid_budget(self.space, config) / (config.grid_entry_cost * (entries + cells)),
            config.grid_bytes_share * self._memory / point_bytes,
            np.iinfo(np.int32).max / (entries + cells),
        )
        possible = range(2, config.finest_grid + 1)
        points = {own: n for own in possible if (n := count_points(size, own)) <= most}
        if not points:
            return [], 0
        most = min(config.controller_share * max(points.values()), config.most_controller_points)
        middle = max((own for own in points if points[own] <= most), default=2)
        chosen = [middle]
        for own in range(middle, 1, -1):
            if points[own] * config.coarser_grids <= points[chosen[0]]:
                chosen.insert(0, own)
        for own in points:
            if points[own] >= config.finer_grids * points[chosen[-1]]:
                chosen.append(own)
        return chosen, middle

    def _entered(self, nodes: Controller, guess: Floats | None) -> tuple[Controller, Ints, Values]:
        tolerance = self._config.rough_tolerance * self.space.tables.tolerance_scale
        values = solve_values(self.space, nodes, tolerance, self.upper.workers, guess)
        return best_part(self.space, nodes, values, self._config)

    def _worth(self, found: tuple[Controller, Ints, Values]) -> float:
        (controller, entry_nodes, values), roots = found, self.space.roots
        rows = controller.rows(entry_nodes[: len(roots.support)])
        return float(np.sum(roots.mass * (values.vectors[rows] - values.error)))

    def _keep_if_best(self, found: tuple[Controller, Ints, Values]) -> None:
        self.best = max(self.best, found, key=self._worth)
