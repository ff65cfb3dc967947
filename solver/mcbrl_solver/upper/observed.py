"""Value iteration in many worlds at once, for an agent that is told the world and the state.

Pairs whose next states follow the same distribution share one *row*, and so one expectation. In an
inventory a row is the stock after ordering, and there are far fewer of those than pairs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64

from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.base.jit import helper, kernel
from mcbrl_solver.beliefs.steps import most_sweeps
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables

_NARROW = 8  # with fewer worlds, a loop over them costs more to enter than to run


class ObservedWorlds(NamedTuple):
    """The worlds as MDPs, in the arrays that the kernels read."""

    rows: Table  # column next state, or one past the last if the run ends
    row_of_pair: Ints
    reward: Table  # an entry for each pair
    pair_start: Ints  # [state + 1]
    active: Bools  # [state], those whose values are wanted
    can_end: bool
    discount: float
    leak: float

    @staticmethod
    def of(tables: Tables, reward: Table, onward: Ints, active: Bools) -> ObservedWorlds:
        """`onward[arrival]` is the column that it gets."""
        moves, objective = tables.valued_moves, tables.objective
        rows, row_of_pair = moves._replace(column=onward[moves.column]).without_repeats()
        return ObservedWorlds(
            rows, row_of_pair, reward, tables.pairs.start, active, tables.can_end,
            float(objective.discount), float(objective.per_step(1.0)),
        )  # fmt: skip

    def select(self, worlds: slice) -> ObservedWorlds:
        return self._replace(rows=self.rows.select(worlds), reward=self.reward.select(worlds))


@kernel
def solve_observed(
    worlds: ObservedWorlds,
    values: Floats,
    horizon: int,
    tolerance: float,
    limits: tuple[float, float],
    stop_flag: Ints,
    pairs: Ints,
    q: Floats,
    first_world: int,
) -> float:
    """Write these worlds' part of `q[first stages, listed pair, world]`, and return its error.

    `values[state and one more, world]` is the start, and is overwritten. A `horizon` takes so many
    backups. If that is 0, it ends by MacQueen's bounds, which close as fast as the world mixes:

    min(Tv − v) ≤ (v* − v)(1 − γ) ≤ max(Tv − v)

    With `limits` (ceiling, margin), each result is min(q, ceiling) + margin.
    """
    width, reward, (ceiling, margin) = values.shape[1], worlds.reward, limits
    ahead, best = np.empty((len(worlds.rows.start) - 1, width)), np.empty(width)
    least, most, error = np.zeros(width), np.zeros(width), 0.0
    reach = 0.0 if horizon else worlds.discount / worlds.leak
    for stage in range(max(horizon, 1) - 1, -1, -1):
        sweeps_left = most_sweeps(worlds.leak)
        while True:
            _expect(worlds.rows, values, worlds.discount, ahead)
            _maximise(worlds, ahead, best, values, least, most)
            error, sweeps_left = 0.0, sweeps_left - 1
            for k in range(width):
                error = max(error, reach * (most[k] - least[k]))
            if error <= tolerance or sweeps_left < 0 or stop_flag[0]:
                break
        for place in range(len(pairs) if stage < len(q) else 0):
            pair = pairs[place]
            row, source = uint64(worlds.row_of_pair[pair]), uint64(reward.source[pair])
            scale, result = reward.scale[pair], q[stage, place, first_world:]
            for k in range(uint64(width)):
                value = scale * reward.pool[source, k] + ahead[row, k] + reach * most[k]
                result[k] = (value if value < ceiling else ceiling) + margin
    return error


@helper
def _expect(rows: Table, values: Floats, discount: float, ahead: Floats) -> None:
    """γ Σ_s' T(row, s') v(s'). It takes two entries to a pass, as memory sets the pace."""
    width, pool = uint64(values.shape[1]), rows.pool
    for row in range(uint64(len(ahead))):
        first, last = rows.start[row], rows.start[row + uint64(1)] - 1
        if width < _NARROW:
            for k in range(width):
                future = 0.0
                for one in range(uint64(first), uint64(last + 1)):
                    source, state = uint64(rows.source[one]), uint64(rows.column[one])
                    future += rows.scale[one] * pool[source, k] * values[state, k]
                ahead[row, k] = discount * future
            continue
        for k in range(width):
            ahead[row, k] = 0.0
        for entry in range(first, last + 1, 2):
            one, two = uint64(entry), uint64(min(entry + 1, last))
            source, other_source = uint64(rows.source[one]), uint64(rows.source[two])
            state, other_state = uint64(rows.column[one]), uint64(rows.column[two])
            scale, other = discount * rows.scale[one], discount * rows.scale[two] * (two > one)
            for k in range(width):
                ahead[row, k] += (
                    scale * pool[source, k] * values[state, k]
                    + other * pool[other_source, k] * values[other_state, k]
                )


@helper
def _maximise(
    worlds: ObservedWorlds, ahead: Floats, best: Floats, values: Floats, least: Floats, most: Floats
) -> None:
    """Replace v by Tv, and note each world's least and largest change."""
    width, reward = uint64(len(best)), worlds.reward
    for k in range(width):
        least[k], most[k] = (0.0, 0.0) if worlds.can_end else (np.inf, -np.inf)
        best[k] = -np.inf
    for state in range(uint64(len(worlds.active))):
        if not worlds.active[state]:
            continue
        for pair in range(
            uint64(worlds.pair_start[state]), uint64(worlds.pair_start[state + uint64(1)])
        ):
            row, source = uint64(worlds.row_of_pair[pair]), uint64(reward.source[pair])
            scale = reward.scale[pair]
            for k in range(width):
                value, so_far = scale * reward.pool[source, k] + ahead[row, k], best[k]
                best[k] = value if value > so_far else so_far
        for k in range(width):
            change, low, high = best[k] - values[state, k], least[k], most[k]
            least[k], most[k] = change if change < low else low, change if change > high else high
            values[state, k], best[k] = best[k], -np.inf
