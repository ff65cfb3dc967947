"""With a discount of 1 and no horizon: that runs end in these worlds, and how soon in any other."""

import math
from collections.abc import Sequence

import numpy as np

from mcbrl_ppl._compile.batch import Noun, called
from mcbrl_ppl._model.listed import Pattern
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import AssumptionError
from mcbrl_solver.base.arrays import Bools, Floats, Ints, group_numbers
from mcbrl_solver.problem.run_length import MOST_STEPS, Transitions
from mcbrl_solver.problem.tables import Tables


def require_ending(spec: ModelSpec, tables: Tables, noun: Noun) -> None:
    """Raise unless values are finite, since a discount, a horizon or every policy limits a run."""
    if not spec.objective.needs_ending:
        return
    is_too_long = tables.objective.longest_run > MOST_STEPS
    for block, transitions in tables.transitions():
        entry, world = np.nonzero(tables.start.select(block).values() > 0)
        pair = transitions.endless_cycle(world * tables.num_states + tables.start.column[entry])
        fault = "come back to that state for ever"
        if pair is None and is_too_long and transitions.most_steps.max() > MOST_STEPS:
            pair = transitions.slowest_pair()
            fault = f"expect to go on for more than {MOST_STEPS:,.0f} steps, which is the limit"
        if pair is not None:
            number, pair = divmod(pair, tables.pairs.size)
            place = called(noun, block.start + number)
            raise _error(spec, place, tables.pairs.state[pair], tables.pairs.action[pair], fault)


def _error(spec: ModelSpec, place: str, state: int, action: int, fault: str) -> AssumptionError:
    sight = "" if spec.is_mdp else " (This check lets a policy see the state.)"
    ending = "a terminal state" if spec.variables is None else "Step(done=True)"
    return AssumptionError(
        f"With a discount of 1 and no horizon, every policy must end the run, or its total reward "
        f"need not be finite. But in {place}, a policy that takes the action "
        f"{spec.action_text(spec.actions[action])} in the state {spec.states[state]!r} can "
        f"{fault}.{sight} To mend that, give horizon= or a discount below 1, end such runs with "
        f"{ending}, or forbid the action there with available=."
    )


def longest_run_of_patterns(spec: ModelSpec, patterns: Sequence[Pattern]) -> float:
    """The steps that no policy can expect to exceed, whatever numbers fill a common pattern."""
    pattern = patterns[0]
    if not spec.objective.needs_ending or any(other is not pattern for other in patterns):
        return math.inf
    is_step = pattern.row < spec.mask.size
    # A world that can reach a faulty outcome is refused, so no run goes on from one.
    ends = pattern.ends | pattern.is_faulty
    known = np.where(pattern.prob.source == 0, pattern.prob.scale, np.nan)
    outcomes = pattern.row[is_step], pattern.state[is_step], ends[is_step], known[is_step]
    return _longest_run(spec, pattern.state[~is_step & ~ends], *outcomes)


def longest_run_of_tables(
    spec: ModelSpec, tables: Tables, shared: set[str], index: Ints | None
) -> float:
    """Likewise for tables, of which those named in `shared` are the same in every world.

    `index` is that of a `Sparse` transition, if every world has it. A zero in a table that depends
    on a draw proves nothing, since the next draw may have another number there.
    """
    if not spec.objective.needs_ending:
        return math.inf
    starts = tables.start.column if "start" in shared else np.arange(tables.num_states)
    rows = np.flatnonzero(spec.is_pair)  # [pair]
    if "transition" in shared:
        outcomes = tables.outcomes.select(slice(1))
        row, next_state = rows[outcomes.pair], outcomes.next_state
        known = outcomes.prob.values()[:, 0]
    elif index is not None:
        index = np.broadcast_to(index, (*spec.mask.shape, index.shape[-1]))[spec.is_pair]
        if ((index < 0) | (index >= tables.num_states)).any():
            return math.inf
        row, next_state = np.repeat(rows, index.shape[-1]), index.ravel().astype(np.int64)
        known = np.full(len(row), np.nan)
    else:
        return math.inf
    return _longest_run(spec, starts, row, next_state, spec.is_terminal[next_state], known)


def _longest_run(
    spec: ModelSpec, starts: Ints, row: Ints, next_state: Ints, ends: Bools, known: Floats
) -> float:
    """`known[outcome]` is its probability, or NaN if that depends on a draw.

    A row with such an outcome becomes one action for each of its outcomes. The slowest policy then
    picks whichever lasts longest, and no probabilities can make a run longer than that.
    """
    is_drawn = np.isin(row, row[np.isnan(known)])
    pair = group_numbers(row, np.where(is_drawn, np.arange(len(row)), 0))
    state = np.zeros(pair.max(initial=-1) + 1, np.int64)
    state[pair] = row // len(spec.actions)
    probability = np.where(is_drawn, 1.0, known)[:, None]
    transitions = Transitions.of(len(spec.states), state, pair, next_state, ends, probability)
    if transitions.endless_cycle(starts) is not None:
        return math.inf
    return float(transitions.most_steps[starts].max(initial=1.0))
