"""A step function's problem as the field's formats need it, with moves and observations apart.

There, what is seen depends only on the next state and the action, and runs end only in terminal
states. So a state gets a hidden copy for each way of arriving in it. What the agent sees keeps its
number.
"""

from dataclasses import replace
from itertools import count

import numpy as np
from scipy import sparse

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._io.parsing import MOST_STATES
from mcbrl_ppl._model.labels import Names
from mcbrl_ppl._model.named import named
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Ints, group_numbers, members, offsets, owners, ranks
from mcbrl_solver.problem.outcomes import Outcomes
from mcbrl_solver.problem.pairs import Pairs
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables

_COPY = "last_step"  # the name of the variable that tells a state's copies apart


def separated(problem: Problem) -> tuple[Problem, Ints]:
    """The problem over the copies, and for each of its states the one that it is a copy of."""
    spec, tables = problem.spec, problem.tables
    if spec.has_final_reward:
        raise MCBRLError(
            "Other solvers' formats are not written or read for a problem with final_reward. Leave "
            "it out, or use a variable that counts the steps and pay it with the last one."
        )
    if spec.variables is None:
        return problem, np.arange(tables.num_states)
    arrivals, pairs = tables.outcomes.arrivals, tables.pairs
    goes_on = ~arrivals.ends
    way = ranks(group_numbers(arrivals.state, arrivals.action, goes_on))
    live_copies = np.where(tables.terminal, 0, 1)
    np.maximum.at(live_copies, arrivals.state[goes_on], way[goes_on] + 1)
    # What is seen at the end matters to no decision, so one terminal copy serves.
    has_end = tables.terminal | np.isin(np.arange(tables.num_states), arrivals.state[~goes_on])
    first = offsets(live_copies + has_end)
    original = owners(first)
    if len(original) * problem.num_worlds > MOST_STATES:
        raise MCBRLError(
            f"An export needs a copy of each state for each observation that can come with it. "
            f"That makes {len(original) * problem.num_worlds:,} states in all worlds, and the "
            f"limit is {MOST_STATES:,}. Use fewer samples."
        )
    target = first[arrivals.state] + np.where(goes_on, way, live_copies[arrivals.state])
    is_live = ranks(original) < live_copies[original]
    new_pairs = Pairs.where(spec.is_pair[original] & is_live[:, None])
    old_pair = pairs.number[original[new_pairs.state], new_pairs.action]
    moves = _moves(tables, target, new_pairs, old_pair)

    seen, shape = arrivals.observation, new_pairs.number.shape
    shown_by = np.full(shape, -1)
    shown_by[target, arrivals.action] = np.arange(len(target))
    entry, row = members(seen.start, np.maximum(shown_by.ravel(), 0))
    sensor = _rows_of(seen, offsets(np.bincount(row)), entry)
    new_tables = replace(
        tables,
        pairs=new_pairs,
        outcomes=Outcomes.of_moves(new_pairs, *moves, sensor),
        start=tables.start._replace(column=first[tables.start.column]),
        visible=tables.visible[original],
    )
    if len(original) > tables.num_states:
        names = spec.variables.names
        names += (next(new for n in count() if (new := _COPY + "_" * n) not in names),)
        copies = zip(original.tolist(), ranks(original).tolist(), is_live, strict=True)
        states = [named(names, (*spec.states[s], n if live else "done")) for s, n, live in copies]
        parts = tuple(spec.visible_states[part] for part in new_tables.visible)
        spec = replace(
            spec,
            states=Names(states, "state"),
            observations=spec.observation_labels,
            visible=None if parts[0] is None else parts,
            terminal=tuple(np.flatnonzero(~is_live).tolist()),
            available=None if spec.available is None else spec.mask[original].tobytes(),
        )
    return replace(problem, spec=spec, tables=new_tables, source=None, metrics={}), original


def _moves(tables: Tables, target: Ints, pairs: Pairs, old_pair: Ints) -> tuple[Table, Table]:
    """The probability and the mean reward of each move, in rows over all of [state, action]."""
    prob, reward, _ = outcomes = tables.outcomes
    size = len(pairs.number)
    keys, move = np.unique(outcomes.pair * size + target[prob.column], return_inverse=True)
    adding = sparse.csr_array((np.ones(len(move)), (move, np.arange(len(move)))))
    total, earned = adding @ prob.values(), adding @ (prob.values() * reward.values())
    is_alone = np.bincount(move) == 1
    mean = np.where(
        is_alone[:, None], adding @ reward.values(), earned / np.where(total > 0, total, 1)
    )
    entry, pair = members(offsets(np.bincount(keys // size)), old_pair)
    row = np.ravel_multi_index((pairs.state, pairs.action), pairs.number.shape)[pair]
    start = offsets(np.bincount(row, minlength=pairs.number.size))
    probs, rewards = (Table.from_entries(1, 0 * keys, keys % size, own) for own in (total, mean))
    return _rows_of(probs, start, entry), _rows_of(rewards, start, entry)


def _rows_of(table: Table, start: Ints, entry: Ints) -> Table:
    """New rows, made of these entries of a table."""
    return Table(start, table.column[entry], table.source[entry], table.scale[entry], table.pool)
