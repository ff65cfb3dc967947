"""A problem as the field's formats see it: no terminal states, and at times no hypotheses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._files.patches import ALL
from mcbrl_ppl._problem.face import MOMDP
from mcbrl_ppl._worlds.cells import copies, widened
from mcbrl_ppl._worlds.labels import Label
from mcbrl_solver.base.arrays import Floats, Ints, owners
from mcbrl_solver.problem.table import Table

_FEW_REWARDS = 100_000  # so many are worth writing, however few the possible moves are


class Cells(NamedTuple):
    """The entries of a table with rows state × action, and `value[entry, hypothesis]`."""

    state: Ints
    action: Ints
    column: Ints
    value: Floats


class Exported(NamedTuple):
    states: Sequence[Label]
    visible: Ints  # [state]
    transition: Cells
    reward: Cells  # for the same entries
    observation: Cells
    start: Floats  # [state, hypothesis], the joint distribution


def exported(problem: MOMDP) -> Exported:
    """A terminal state becomes one that is never left and pays nothing."""
    tables = problem.tables
    ended, action = np.nonzero(np.tile(tables.terminal[:, None], tables.num_actions))

    def cells(table: Table, at_the_end: float | None = None) -> Cells:
        own = (*np.divmod(owners(table.start), tables.num_actions), table.column, table.values())
        if at_the_end is None:
            return Cells(*own)
        extra = ended, action, ended, np.full((len(ended), problem.num_samples), at_the_end)
        return Cells(*map(np.concatenate, zip(own, extra, strict=True)))

    start = np.zeros((tables.num_states, problem.num_samples))
    start[tables.start.column] = tables.start.values() * tables.weights
    moves = cells(tables.transition, 1.0), cells(tables.reward, 0.0)
    return Exported(problem.states, tables.visible, *moves, cells(tables.observation), start)


def whole_rewards(problem: MOMDP) -> Cells | None:
    """With those of impossible moves, if they are known and would not swell a file.

    The column is `ALL` where the next state makes no difference.
    """
    written, frame = problem.rewards.written, problem.frame
    shape = len(frame.states), len(frame.actions), written.shape[2]
    most = max(_FEW_REWARDS // problem.num_samples, len(problem.tables.transition.column))
    size = len(written.key) * copies(written.shape, shape)
    if written.table is None or (shape[2] > 1 and size > most):
        return None
    key, entry = widened(written.key, written.shape, shape)
    state, action, arrival = np.unravel_index(key, shape)
    column, live = arrival if shape[2] > 1 else np.full_like(key, ALL), ~frame.is_terminal[state]
    return Cells(state[live], action[live], column[live], written.table.values(entry[live]))


def flat_cells(cells: Cells, columns_are_states: bool) -> Cells:
    count = cells.value.shape[1]
    entry, k = np.divmod(np.arange(cells.value.size), count)
    column = cells.column[entry]
    if columns_are_states:
        column = np.where(column == ALL, ALL, column * count + k)
    return Cells(
        cells.state[entry] * count + k, cells.action[entry], column, cells.value.reshape(-1, 1)
    )


def flattened(model: Exported) -> Exported:
    """One world whose states are the pairs (s, k), numbered s·K + k: the paper's section 3.2."""
    count = model.start.shape[1]
    if count == 1:
        return model
    return Exported(
        [(state, k) for state in model.states for k in range(count)],
        np.repeat(model.visible, count),
        flat_cells(model.transition, True),
        flat_cells(model.reward, True),
        flat_cells(model.observation, False),
        model.start.reshape(-1, 1),
    )


def decimal(number: float) -> str:
    """Exact, and without an exponent, which old readers do not take."""
    text = repr(float(number) + 0.0)
    return np.format_float_positional(number, trim="0") if "e" in text else text
