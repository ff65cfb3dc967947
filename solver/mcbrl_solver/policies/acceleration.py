"""Anderson's acceleration of a controller's sweeps, in each world by itself.

After each sweep it moves to the mix of the last few results whose change would be least. That
takes a third of the sweeps, and pays where a sweep follows many edges from each node. It only
gives the plain sweeps of `evaluation.py` their start, and they alone vouch for the result.
"""

import numpy as np
from numba import uint64

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.jit import helper, kernel
from mcbrl_solver.beliefs.space import Space, SparseLayout
from mcbrl_solver.beliefs.steps import step_back_plainly
from mcbrl_solver.policies.controller import Controller

FEWEST_EDGES = 8  # from the mean node; with fewer, mixing costs more than it saves
_MOST_ENTRIES = 1 << 21  # in a block of values, since it holds six more like it
_DEPTH = 3  # sweeps that are remembered
_PATIENCE = 20  # sweeps without halving the change, after which it gives up
_RIDGE = 1e-9  # of a Gram matrix's trace


def may_accelerate(space: Space) -> bool:
    """Whether any controller of this space could be worth accelerating."""
    layout = space.layout
    is_endless = space.tables.objective.horizon is None
    return layout.is_plain and is_endless and layout.most_branches >= FEWEST_EDGES


def accelerate(
    layout: SparseLayout, controller: Controller, values: Floats, residual: float, stop_flag: Ints
) -> int:
    """Move `values[node, world]` towards their solution, and return the number of sweeps."""
    if len(controller.child) < FEWEST_EDGES * controller.size or values.size > _MOST_ENTRIES:
        return 0
    start, width = values.copy(), values.shape[1]
    result, change = np.zeros((2, *values.shape))
    moves, turns = np.zeros((2, _DEPTH, *values.shape), np.float32)
    sums = np.zeros((_DEPTH, _DEPTH + 1, width))
    sweeps, has_gained = _iterate(
        layout, controller, values, result, change, moves, turns, sums, np.zeros(width),
        np.zeros((_DEPTH, _DEPTH + 1)), np.zeros((_DEPTH, width)), residual, stop_flag,
    )  # fmt: skip
    if not (has_gained and np.isfinite(values).all()):
        values[:] = start
    return sweeps


@kernel
def _iterate(
    layout: SparseLayout,
    controller: Controller,
    values: Floats,
    result: Floats,  # of the sweep before
    change: Floats,  # likewise
    moves: Floats,  # [slot, node, world], the differences between successive results
    turns: Floats,  # and between successive changes
    sums: Floats,  # [slot, slot and one more, world], products of turns with turns and the change
    vector: Floats,
    system: Floats,
    mix: Floats,  # [slot, world]
    residual: float,
    stop_flag: Ints,
) -> tuple[int, bool]:
    """Returns the number of sweeps, and whether the change has fallen."""
    width, flat = uint64(len(vector)), values.reshape(-1)
    sweeps, waited, first, goal = 0, 0, np.inf, np.inf
    while True:
        slot, most, is_first = sweeps % _DEPTH, np.int64(0), sweeps == 0
        for node in range(len(values) - 1, -1, -1):
            children, at = controller.child[controller.edge_start[node] :], uint64(node)
            step_back_plainly(
                layout, controller.choice[node], children, controller.row_start, flat, vector
            )
            for k in range(width):
                step = vector[k] - values[at, k]
                moves[slot, at, k] = 0.0 if is_first else vector[k] - result[at, k]
                turns[slot, at, k] = 0.0 if is_first else step - change[at, k]
                most = max(most, np.float64(abs(step)).view(np.int64))  # as in `evaluation.py`
                change[at, k] = step
            for k in range(width):
                values[at, k] = result[at, k] = vector[k]
        largest = np.int64(most).view(np.float64)
        first = largest if is_first else first
        sweeps, waited = sweeps + 1, waited + 1
        if largest <= goal:
            goal, waited = largest / 2, 0
        if largest <= residual or waited > _PATIENCE or stop_flag[0]:
            return sweeps, bool(largest <= first)
        _find_mix(slot, change, turns, sums, system, mix)
        for at in range(uint64(len(values))):
            for old in range(_DEPTH):
                for k in range(width):
                    values[at, k] -= mix[old, k] * moves[old, at, k]


@helper
def _find_mix(
    slot: int, change: Floats, turns: Floats, sums: Floats, system: Floats, mix: Floats
) -> None:
    """Each world's `mix` with the least ‖change − Σ mix · turns‖, by the normal equations."""
    width = uint64(change.shape[1])
    for old in range(_DEPTH):
        for k in range(width):
            sums[old, slot, k] = sums[old, _DEPTH, k] = 0.0
        for at in range(uint64(len(change))):
            for k in range(width):
                turn = np.float64(turns[old, at, k])
                sums[old, slot, k] += turn * turns[slot, at, k]
                sums[old, _DEPTH, k] += turn * change[at, k]
        for k in range(width):
            sums[slot, old, k] = sums[old, slot, k]
    for k in range(width):
        trace = 1e-290  # keeps a settled world from 0 / 0
        for row in range(_DEPTH):
            trace += sums[row, row, k]
        for row in range(_DEPTH):
            for column in range(_DEPTH + 1):
                system[row, column] = sums[row, column, k] + _RIDGE * trace * (row == column)
        for pivot in range(_DEPTH):  # Gauss-Jordan, on a positive definite matrix
            for row in range(_DEPTH):
                factor = system[row, pivot] / system[pivot, pivot] * (row != pivot)
                for column in range(_DEPTH + 1):
                    system[row, column] -= factor * system[pivot, column]
        for row in range(_DEPTH):
            mix[row, k] = system[row, _DEPTH] / system[row, row]
