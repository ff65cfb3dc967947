"""Sampling steps of the worlds themselves, for simulation."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables


class Moved(NamedTuple):
    """What one step did in each run."""

    state: Ints
    full_obs: Ints
    reward: Floats
    ends: Bools


def sample_starts(tables: Tables, world: Ints, uniform: Floats) -> Ints:
    return tables.start.column[_sample(tables.start, np.zeros_like(world), world, uniform.copy())]


def sample_step(tables: Tables, world: Ints, state: Ints, action: Ints, uniform: Floats) -> Moved:
    """Sample one step of each run, from `uniform[2, run]`, so that agents can share the noise.

    Each action must be available.
    """
    prob, reward, arrivals = tables.outcomes
    outcome = _sample(prob, tables.pairs.number[state, action], world, uniform[0].copy())
    arrival = prob.column[outcome]
    seen = _sample(arrivals.observation, arrival, world, uniform[1].copy())
    state = arrivals.state[arrival]
    full_obs = tables.visible[state] * tables.num_observations + arrivals.observation.column[seen]
    earned = reward.scale[outcome] * reward.pool[reward.source[outcome], world]
    return Moved(state, full_obs, earned, arrivals.ends[arrival])


@kernel
def _sample(table: Table, row: Ints, world: Ints, uniform: Floats) -> Ints:
    chosen = np.empty(len(row), np.int64)
    for run in range(len(row)):
        remaining = uniform[run]
        for entry in range(table.start[row[run]], table.start[row[run] + 1]):
            prob = table.scale[entry] * table.pool[table.source[entry], world[run]]
            if prob > 0:
                chosen[run] = entry
                remaining -= prob
                if remaining < 0:
                    break
    return chosen
