"""With a discount of 1 and no horizon: that runs end in these worlds, and how soon in any other."""

import math

import numpy as np

from mcbrl_ppl._compile.batch import Noun, called
from mcbrl_ppl._model.pattern import Pattern
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import AssumptionError
from mcbrl_solver.base.arrays import group_numbers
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
    ending = "Step(done=True)" if spec.has_joint_outcomes else "a terminal state"
    return AssumptionError(
        f"With a discount of 1 and no horizon, every policy must end the run, or its total reward "
        f"need not be finite. But in {place}, a policy that takes the action "
        f"{spec.action_text(spec.actions[action])} in the state {spec.states[state]!r} can "
        f"{fault}.{sight} To mend that, give horizon= or a discount below 1, end such runs with "
        f"{ending}, or forbid the action there with available=."
    )


def longest_run(spec: ModelSpec, pattern: Pattern | None) -> float:
    """The steps that no policy can expect to exceed, whatever numbers fill the pattern.

    A row with a probability that depends on a draw becomes one action for each of its outcomes.
    The slowest policy then picks whichever lasts longest, and no probabilities can make a run
    longer than that.
    """
    if pattern is None or not spec.objective.needs_ending:
        return math.inf
    is_step = pattern.row < spec.mask.size
    # A world that can reach a faulty outcome is refused, so no run goes on from one.
    ends = pattern.ends | pattern.is_faulty
    row, starts = pattern.row[is_step], pattern.state[~is_step & ~ends]
    is_drawn = np.isin(row, row[pattern.prob.source[is_step] > 0])
    pair = group_numbers(row, np.where(is_drawn, np.arange(len(row)), 0))
    state = np.zeros(pair.max(initial=-1) + 1, np.int64)
    state[pair] = row // len(spec.actions)
    prob = np.where(is_drawn, 1.0, pattern.prob.scale[is_step])[:, None]
    arrivals = pattern.state[is_step], ends[is_step]
    transitions = Transitions.of(len(spec.states), state, pair, *arrivals, prob)
    if transitions.endless_cycle(starts) is not None:
        return math.inf
    return float(transitions.most_steps[starts].max(initial=1.0))
