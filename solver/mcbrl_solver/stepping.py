"""Sampling steps of the worlds themselves, for simulation."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.arrays import Floats, Ints
from mcbrl_solver.jit import kernel
from mcbrl_solver.tables import Table, Tables


class Step(NamedTuple):
    state: Ints
    signal: Ints
    reward: Floats


def sample_starts(tables: Tables, world: Ints, uniform: Floats) -> Ints:
    return tables.start.column[_sample(tables.start, np.zeros_like(world), world, uniform.copy())]


def sample_step(tables: Tables, world: Ints, state: Ints, action: Ints, uniform: Floats) -> Step:
    """By inverting each row's distribution at `uniform[2, run]`, so that agents can share luck."""
    move = _sample(tables.transition, state * tables.num_actions + action, world, uniform[0].copy())
    arrival = tables.transition.column[move]
    seen = _sample(
        tables.observation, arrival * tables.num_actions + action, world, uniform[1].copy()
    )
    signal = tables.visible[arrival] * tables.num_observations + tables.observation.column[seen]
    reward = tables.reward
    return Step(arrival, signal, reward.scale[move] * reward.pool[reward.source[move], world])


@kernel
def _sample(table: Table, row: Ints, world: Ints, uniform: Floats) -> Ints:
    chosen = np.empty(len(row), np.int64)
    for run in range(len(row)):
        remaining = uniform[run]
        for entry in range(table.start[row[run]], table.start[row[run] + 1]):
            chance = table.scale[entry] * table.pool[table.source[entry], world[run]]
            if chance > 0:
                chosen[run] = entry
                remaining -= chance
                if remaining < 0:
                    break
    return chosen
