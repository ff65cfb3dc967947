"""A controller's values and occupancy by BiCGSTAB, where each state leads to many others.

Sweeps converge at the rate of the discount. A dense chain mixes fast, so its matrix has few large
eigenvalues, and a Krylov method needs a few dozen products. No bound uses these values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.policies.controller import Controller

_FEWEST_EDGES, _FEWEST_EDGES_PER_ROW = 30_000, 32
_MOST_ITERATIONS = 100
_BUILDING, _FILLING, _PRODUCT = 40, 12, 1.2  # nanoseconds for each entry


class DenseSystem(NamedTuple):
    """The matrix γP of a controller, with one sparse pattern for all worlds."""

    space: Space
    pattern: sparse.csr_array  # holds γ times each entry's scale
    source: Ints  # [entry], its row of the pool

    @staticmethod
    def if_quicker(space: Space, controller: Controller) -> DenseSystem | None:
        layout, size = space.layout, controller.size
        is_dense = len(controller.child) >= max(_FEWEST_EDGES, _FEWEST_EDGES_PER_ROW * size)
        if not is_dense or not layout.is_plain or space.tables.objective.horizon:
            return None
        link = controller.branches(space)  # a plain layout has one entry to a branch
        entries = layout.discount * layout.obs_entries.scale[link]
        pattern = sparse.csr_array((entries, controller.child, controller.edge_start), (size, size))
        return DenseSystem(space, pattern, layout.obs_entries.source[link])

    def solve(
        self, sides: Floats, residual: float, *, forwards: bool
    ) -> tuple[Floats | None, float]:
        """Solve (I − γP) x = `sides[row, world]`, or its transpose, and count the work.

        The solution is None if some world's residual does not fall below `residual`.
        """
        matrix, result, products = self.pattern.copy(), np.empty_like(sides), 0

        def product(vector: Floats) -> Floats:
            nonlocal products
            products += 1
            return np.asarray(vector - (matrix.T if forwards else matrix) @ vector)

        system, is_solved = LinearOperator(matrix.shape, product, dtype=float), True
        for world, side in enumerate(sides.T):
            matrix.data = self.pattern.data * self.space.layout.pool[:, world][self.source]
            found, _ = bicgstab(system, side, rtol=0, atol=residual, maxiter=_MOST_ITERATIONS)
            result[:, world] = found
            if not (is_solved := bool(np.abs(product(found) - side).max() <= residual)):
                break
        cost = len(self.source) * (_BUILDING + _FILLING * sides.shape[1] + _PRODUCT * products)
        return result if is_solved else None, cost
