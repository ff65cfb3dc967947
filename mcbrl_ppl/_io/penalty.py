"""In an export an unavailable action may be taken: it changes nothing, and costs a penalty."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._io.cells import Cells
from mcbrl_solver.base.arrays import Bools, owners
from mcbrl_solver.problem.outcomes import Outcomes
from mcbrl_solver.problem.pairs import Pairs
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables


class StepCells(NamedTuple):
    """The three tables of an export, with a row for every state and action."""

    transition: Cells
    reward: Cells  # for the same entries
    observation: Cells  # its states are next states

    def with_loops(self, where: Bools, reward: float) -> StepCells:
        """Add steps that stay in their state for this reward, `where[state, action]`."""
        state, action = np.nonzero(where)
        ones = np.ones((len(state), self.transition.value.shape[1]))
        return StepCells(
            Cells.joined(self.transition, Cells(state, action, state, ones)),
            Cells.joined(self.reward, Cells(state, action, state, reward * ones)),
            self.observation,
        )


def penalty(tables: Tables) -> float:
    """The reward p of an unavailable action, which keeps the optimum."""
    least, most = tables.value_limits
    # At any belief it is worth at most p + γ·most < least, and available actions secure `least`.
    return least - tables.objective.discount * most - tables.value_scale


def penalised_floor(tables: Tables) -> float:
    """The least that any action is worth in an export, if only available ones follow it."""
    return penalty(tables) + tables.objective.discount * tables.value_limits[0]


def penalised_steps(tables: Tables) -> StepCells:
    outcomes, pairs = tables.outcomes, tables.pairs
    arrivals, pair = outcomes.arrivals, outcomes.pair
    move = pairs.state[pair], pairs.action[pair], outcomes.next_state
    seen, arrival = arrivals.observation, owners(arrivals.observation.start)
    sensor = Cells(arrivals.state[arrival], arrivals.action[arrival], seen.column, seen.values())
    steps = StepCells(
        Cells(*move, outcomes.prob.values()),
        Cells(*move, outcomes.reward.values()),
        _with_every_row(sensor, tables),
    )
    return steps.with_loops((pairs.number < 0) & ~tables.terminal[:, None], penalty(tables))


def penalised_tables(tables: Tables) -> Tables:
    """The same worlds with every action available, so that any graph has a value."""
    shape = tables.pairs.number.shape

    def table(cells: Cells) -> Table:
        cells, _ = cells.summed()
        row = np.ravel_multi_index((cells.state, cells.action), shape)
        return Table.from_entries(shape[0] * shape[1], row, cells.column, cells.value)

    pairs = Pairs.where(np.tile(~tables.terminal[:, None], shape[1]))
    outcomes = Outcomes.of_moves(pairs, *map(table, penalised_steps(tables)))
    return replace(tables, pairs=pairs, outcomes=outcomes, objective=tables.objective.discounted())


def _with_every_row(seen: Cells, tables: Tables) -> Cells:
    """A row that no available action leads to can be empty. It then shows the first observation."""
    is_empty = np.ones((*tables.pairs.number.shape, tables.num_worlds), bool)
    np.logical_and.at(is_empty, (seen.state, seen.action), seen.value == 0)
    state, action = np.nonzero(is_empty.any(axis=2))
    if not len(state):
        return seen
    first = Cells(state, action, np.zeros_like(state), 1.0 * is_empty[state, action])
    return Cells.joined(seen, first).summed()[0]
