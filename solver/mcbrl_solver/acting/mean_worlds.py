"""The mean worlds of many beliefs, and a one-step look-ahead in them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, distinct
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.beliefs.steps import dot
from mcbrl_solver.problem.outcomes import Outcomes
from mcbrl_solver.problem.run_length import MOST_STEPS
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables

_MOVE_COST, _ROW_COST, _PRODUCT_COST = 2.5, 5.0, 0.12  # counted nanoseconds


def with_other_worlds(tables: Tables, weights: Floats, change: Callable[[Table], Floats]) -> Tables:
    """Worlds on the same pattern, where `change(table)` gives each table's new pool.

    Each outcome pays its pair's mean reward. An objective that needs an ending gets a light
    discount, since runs can last far longer in these worlds than in the given ones.
    """

    def changed(table: Table) -> Table:
        pool = change(table)
        pool[0] = 1
        return table._replace(pool=pool)

    prob, paid, arrivals = (
        changed(tables.moves),
        changed(tables.mean_reward),
        tables.outcomes.arrivals,
    )
    counts = np.diff(prob.start)
    source, scale = np.repeat(paid.source, counts), np.repeat(paid.scale, counts)
    outcomes = Outcomes(
        prob,
        prob._replace(source=source, scale=scale, pool=paid.pool),
        arrivals._replace(observation=changed(arrivals.observation)),
    )
    objective = tables.objective.discounted()
    start, final = changed(tables.start), tables.final_reward and changed(tables.final_reward)
    return replace(
        tables,
        outcomes=outcomes,
        objective=objective,
        start=start,
        weights=weights,
        final_reward=final,
    )


def mean_worlds(tables: Tables, beliefs: Floats) -> Tables:
    """A world for each of `beliefs[belief, world]`."""
    weights = np.full(len(beliefs), 1 / len(beliefs))
    means = with_other_worlds(tables, weights, lambda table: table.pool @ beliefs.T)
    if not tables.objective.needs_ending:
        return means
    ending = replace(means, objective=replace(tables.objective, longest_run=math.inf))
    return ending if ending.objective.longest_run <= MOST_STEPS else means


def look_ahead_cost(tables: Tables) -> float:
    """Counted nanoseconds for `MeanStep.action_values` in one run."""
    moves, live = tables.moves, max(int((~tables.terminal).sum()), 1)
    state = np.repeat(tables.pairs.state, np.diff(moves.start))
    rows = len(distinct(state * len(moves.pool) + moves.source)) + tables.pairs.size
    return (_MOVE_COST * len(state) + rows * (_ROW_COST + _PRODUCT_COST * tables.num_worlds)) / live


class MeanStep(NamedTuple):
    """What a step in the mean world of any belief is worked out from."""

    moves: Table
    reward: Table
    onward: Ints  # [move], its next state, or one past the last if the run ends
    pair_start: Ints  # [state + 1]
    pair_action: Ints  # [pair]
    discount: float

    @staticmethod
    def of(tables: Tables) -> MeanStep:
        moves, pairs, arrivals = tables.moves, tables.pairs, tables.outcomes.arrivals
        onward = np.where(arrivals.ends, tables.num_states, arrivals.state)[moves.column]
        discount = float(tables.objective.discount)
        return MeanStep(moves, tables.mean_reward, onward, pairs.start, pairs.action, discount)

    def action_values(
        self, beliefs: Floats, state: Ints, values: Floats, row: Ints, num_actions: int
    ) -> Floats:
        """[run, action], Q(s, a) = R̄(s, a) + γ Σ_s' P̄(s' | s, a) `values[row[run], s']`."""
        found = np.full((len(state), num_actions), -np.inf)
        _look_ahead(self, beliefs, state, values, row, np.argsort(state, kind="stable"), found)
        return found


@kernel
def _look_ahead(
    step: MeanStep, beliefs: Floats, state: Ints, values: Floats, row: Ints, order: Ints, q: Floats
) -> None:
    moves, reward = step.moves, step.reward
    mean, known_for = np.empty(len(moves.pool)), np.full(len(moves.pool), -1)
    for run in order:
        belief, ahead = beliefs[run], values[row[run]]
        for pair in range(step.pair_start[state[run]], step.pair_start[state[run] + 1]):
            future = 0.0
            for move in range(moves.start[pair], moves.start[pair + 1]):
                source = moves.source[move]
                if known_for[source] != run:
                    mean[source], known_for[source] = dot(belief, moves.pool[source]), run
                future += moves.scale[move] * mean[source] * ahead[step.onward[move]]
            paid = reward.scale[pair] * dot(belief, reward.pool[reward.source[pair]])
            q[run, step.pair_action[pair]] = paid + step.discount * future
