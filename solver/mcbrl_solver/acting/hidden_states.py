"""The belief about the hidden state that an observer would have who knew each run's world."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.problem.outcomes import Arrivals
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables


def first_beliefs(tables: Tables, world: Ints, visible: Ints) -> Floats:
    """[run, state], P(s | world, visible state), given that the run goes on."""
    belief, states = np.zeros((len(world), tables.num_states)), tables.start.column
    fits = (tables.visible[states] == visible[:, None]) & ~tables.terminal[states]
    belief[:, states] = tables.start.select(world).values().T * fits
    return belief / belief.sum(axis=1, keepdims=True)


def next_beliefs(tables: Tables, belief: Floats, world: Ints, action: Ints, seen: Ints) -> Floats:
    """Bayes' rule, given the full observation `seen[run]` and that the run goes on."""
    prob, _, arrivals = tables.outcomes
    part, observation = np.divmod(seen, tables.num_observations)
    after = _next_beliefs(
        prob, arrivals, tables.visible, tables.pairs.number, belief, world, action, part,
        observation,
    )  # fmt: skip
    return after / after.sum(axis=1, keepdims=True)


@kernel
def _next_beliefs(
    prob: Table,
    arrivals: Arrivals,
    visible: Ints,
    pair_of: Ints,
    belief: Floats,
    world: Ints,
    action: Ints,
    part: Ints,
    observation: Ints,
) -> Floats:
    after, shown = np.zeros_like(belief), arrivals.observation
    for run in range(len(world)):
        k = world[run]
        for state in range(len(visible)):
            if belief[run, state] == 0:
                continue
            pair = pair_of[state, action[run]]
            for move in range(prob.start[pair], prob.start[pair + 1]):
                arrival = prob.column[move]
                if arrivals.ends[arrival] or visible[arrivals.state[arrival]] != part[run]:
                    continue
                mass = belief[run, state] * prob.scale[move] * prob.pool[prob.source[move], k]
                for entry in range(shown.start[arrival], shown.start[arrival + 1]):
                    if shown.column[entry] == observation[run]:
                        noticed = shown.scale[entry] * shown.pool[shown.source[entry], k]
                        after[run, arrivals.state[arrival]] += mass * noticed
    return after
