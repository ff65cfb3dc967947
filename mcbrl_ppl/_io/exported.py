"""A problem as the field's formats see it: runs never end, and every action may be taken."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._io.cells import Cells
from mcbrl_ppl._io.parsing import MOST_ENTRIES, MOST_STATES
from mcbrl_ppl._io.patches import ALL
from mcbrl_ppl._io.penalty import StepCells, penalised_steps
from mcbrl_ppl._io.stages import stage_scales, staged_labels
from mcbrl_ppl._model.cells import copies, widened
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.problem.tables import Tables

_FEW_REWARDS = 100_000  # so many are worth writing, however few the possible moves are


class Exported(NamedTuple):
    """The states and the tables that a model file is written from."""

    states: Sequence[Label]
    visible: Ints  # [state]
    transition: Cells
    reward: Cells  # for the same entries
    observation: Cells
    start: Floats  # [state, world], the joint distribution

    @property
    def start_is_independent(self) -> bool:
        """Whether the first state tells nothing of the world."""
        return np.allclose(self.start, np.outer(self.start.sum(1), self.start.sum(0)), 0, 1e-15)


def exported(problem: Problem) -> Exported:
    """A terminal state becomes one that is never left and pays nothing."""
    spec, tables = problem.spec, problem.tables
    if spec.objective.needs_ending:
        raise MCBRLError(
            "These formats cannot say that a run ends, so an export needs a discount below 1, or a "
            "horizon. This problem has a discount of 1 and no horizon."
        )
    if spec.horizon is not None:
        _require_few_stages(tables, spec.horizon)
    every_action = np.tile(tables.terminal[:, None], tables.num_actions)
    steps = penalised_steps(tables).with_loops(every_action, 0.0)
    start = np.zeros((tables.num_states, problem.num_worlds))
    start[tables.start.column] = tables.start.values() * tables.weights
    if spec.horizon is None:
        return Exported(spec.states, tables.visible, *steps, start)
    stage = np.arange(spec.horizon)[:, None]
    visible = np.append(
        stage * tables.num_visible + tables.visible, len(stage) * tables.num_visible
    )
    return Exported(
        staged_labels(spec.states, spec.horizon),
        visible,
        *_staged_steps(steps, tables),
        np.pad(start, ((0, len(visible) - len(start)), (0, 0))),
    )


def is_rewritten(spec: ModelSpec) -> bool:
    """Whether an export has other rewards than the problem's own."""
    return spec.horizon is not None or spec.available is not None


def _require_few_stages(tables: Tables, horizon: int) -> None:
    """Refuse an export that would be too large for our own readers."""
    outcomes, num_rows = tables.outcomes, tables.pairs.number.size
    moves = len(outcomes.prob.column) + num_rows - tables.pairs.size
    entries = max(moves, len(outcomes.arrivals.observation.column))
    for count, what, most in (
        (horizon * tables.num_states + 1, "states", MOST_STATES),
        (horizon * entries + tables.num_actions, "entries in a table", MOST_ENTRIES),
    ):
        if (total := count * tables.num_worlds) > most:
            raise MCBRLError(
                f"An export repeats every world for each of the {horizon:,} steps. That makes "
                f"{total:,} {what}, and the limit is {most:,}. Use a shorter horizon, fewer "
                "samples, or a discount in place of the horizon."
            )


def _staged_steps(steps: StepCells, tables: Tables) -> StepCells:
    """Each step leads to the next stage, and the last to the end, which is never left."""
    scales, size = stage_scales(tables.objective), tables.num_states
    last, end = len(scales) - 1, len(scales) * size

    def repeated(cells: Cells, factors: Floats, columns_are_states: bool) -> Cells:
        stage, entry = np.indices((len(factors), len(cells.state))).reshape(2, -1)
        state, action, column, value = cells.at(entry)
        column = column + columns_are_states * (stage + 1) * size
        return Cells(stage * size + state, action, column, value * factors[stage, None])

    def at_the_end(column: int, value: float) -> Cells:
        action = np.arange(tables.num_actions)
        values = np.full((len(action), tables.num_worlds), value)
        return Cells(np.full_like(action, end), action, np.full_like(action, column), values)

    moves, rewards, seen = steps
    mean, _ = Cells(
        last * size + moves.state,
        moves.action,
        np.full_like(moves.column, end),
        moves.value * rewards.value * scales[last],
    ).summed()
    ones, certain = np.ones_like(scales), mean._replace(value=np.ones_like(mean.value))
    return StepCells(
        Cells.joined(repeated(moves, ones[:last], True), certain, at_the_end(end, 1.0)),
        Cells.joined(repeated(rewards, scales[:last], True), mean, at_the_end(end, 0.0)),
        Cells.joined(repeated(seen, ones, False), at_the_end(0, 1.0)),
    )


def whole_rewards(problem: Problem) -> Cells | None:
    """The rewards of all moves, impossible ones too, if they are known and not too many.

    The column is `ALL` where the next state makes no difference.
    """
    written, spec = problem.rewards.written, problem.spec
    shape = len(spec.states), len(spec.actions), written.shape[2]
    most = max(_FEW_REWARDS // problem.num_worlds, len(problem.tables.outcomes.prob.column))
    size = len(written.key) * copies(written.shape, shape)
    if written.table is None or is_rewritten(spec) or (shape[2] > 1 and size > most):
        return None
    key, entry = widened(written.key, written.shape, shape)
    state, action, arrival = np.unravel_index(key, shape)
    column, live = arrival if shape[2] > 1 else np.full_like(key, ALL), ~spec.is_terminal[state]
    return Cells(state[live], action[live], column[live], written.table.values(entry[live]))


def flattened(export: Exported) -> Exported:
    """One world whose states are the pairs (s, k), numbered s·K + k: the paper's section 3.2."""
    count = export.start.shape[1]
    if count == 1:
        return export
    return Exported(
        [(state, k) for state in export.states for k in range(count)],
        np.repeat(export.visible, count),
        export.transition.flattened(True),
        export.reward.flattened(True),
        export.observation.flattened(False),
        export.start.reshape(-1, 1),
    )


def decimal(number: float) -> str:
    """A number's exact text, without an exponent, which old readers do not take."""
    text = repr(float(number) + 0.0)
    return np.format_float_positional(number, trim="0") if "e" in text else text
