"""Finding what ends in effect, though nobody declared it, and how long runs can last."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mcbrl_solver.base.arrays import Bools, Floats, owners
from mcbrl_solver.problem.tables import Tables, reached

_FAR_SIGHTED = 500  # steps that count; with fewer, errors grow too little to matter
_MOST_STEPS = 2000  # that runs are followed for
_MOST_WORK = 2e7  # entries of the tables, over those steps
_FEW_SURVIVE = 0.1  # following further would shorten the result by less than this share


def idle_states(tables: Tables) -> Bools:
    """[state], those from which no world ever pays or charges again. Terminal ones are not."""
    outcomes, reward, goes_on = tables.outcomes, tables.mean_reward, ~tables.outcomes.ends
    pays = (reward.scale != 0) & (np.abs(reward.pool).max(axis=1) > 0)[reward.source]
    pays |= tables.final_values(tables.pairs.state).any(axis=1) if tables.final_reward else False
    backwards = outcomes.next_state[goes_on], tables.pairs.state[outcomes.pair[goes_on]]
    return ~tables.terminal & ~reached(tables.num_states, *backwards, tables.pairs.state[pays])


def ending_at(tables: Tables, is_idle: Bools) -> Tables:
    """End runs at the idle states. No value changes, and errors grow only while runs last."""
    if tables.objective.needs_ending:  # its runs end, and their length is known already
        return tables
    if is_idle.any():
        arrivals = tables.outcomes.arrivals
        arrivals = arrivals._replace(ends=arrivals.ends | is_idle[arrivals.state])
        tables = replace(tables, outcomes=tables.outcomes._replace(arrivals=arrivals))
    objective = tables.objective
    if objective.horizon is not None or objective.total(1.0) < _FAR_SIGHTED or not tables.can_end:
        return tables
    return replace(tables, objective=replace(objective, longest_run=_longest_run(tables)))


def _longest_run(tables: Tables) -> float:
    """No policy expects more steps. If at most ρ survive any n steps, that is n / (1 − ρ)."""
    moves, arrivals = tables.moves, tables.outcomes.arrivals
    entry = np.flatnonzero(~arrivals.ends[moves.column])
    steps = min(_MOST_STEPS, int(_MOST_WORK / ((1 + len(entry)) * tables.num_worlds)))
    if not steps:
        return np.inf
    prob, onward = moves.values(entry), arrivals.state[moves.column[entry]]
    places = owners(moves.start)[entry], np.arange(len(entry))
    add_up = sparse.csr_array((np.ones(len(entry)), places), (tables.pairs.size, len(entry)))
    survival: Floats = np.ones((tables.num_states, tables.num_worlds))
    longest = np.inf
    for count in range(1, steps + 1):
        survival = tables.best_of_states(add_up @ (prob * survival[onward]))
        most = float(survival.max()) * (1 + 1e-9)  # above the rounding of these steps
        longest = min(longest, count / (1 - most)) if most < 1 else longest
        if most < _FEW_SURVIVE:
            break
    return longest
