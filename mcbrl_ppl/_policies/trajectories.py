"""Whole runs of any agent, a step at a time, with the outcome of every step."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.base import AgentBatch, Runner, Setting, checked_actions
from mcbrl_ppl._policies.simulated_values import RunDesign
from mcbrl_solver.acting import noise
from mcbrl_solver.acting.stepping import sample_starts, sample_step
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.problem.table import Table


class Taken(NamedTuple):
    """One step of the runs that were still going."""

    step: int
    run: Ints  # [going], each one's place in the design
    pair: Ints  # [going]
    outcome: Ints  # [going], an entry of `tables.outcomes.prob`


def entries_in(table: Table, entry: Ints, world: Ints) -> Floats:
    """[run], the number that each run's own world has at its entry."""
    return table.scale[entry] * table.pool[table.source[entry], world]


def first_states(worlds: Problem, design: RunDesign) -> Ints:
    return sample_starts(worlds.tables, design.world, noise.uniforms(design.key, 0, noise.START))


def trajectories(
    runner: Runner, worlds: Problem, design: RunDesign, state: Ints, length: Floats
) -> Iterator[Taken]:
    """Run a new agent from each `state[run]`, for at most `length[run]` steps.

    Runs are taken a batch at a time, so a step's number comes up once for each batch. A run meets
    the same luck as in `score_runs`.
    """
    tables = worlds.tables
    length = np.minimum(length, tables.objective.horizon or np.inf)
    seed = (noise.uniforms(design.key, 0, noise.CHOICE) * 2**32).astype(np.int64)
    for first in range(0, len(state), runner.batch_size):
        own = slice(first, first + runner.batch_size)
        batch = RunDesign(design.world[own], design.key[own])
        agents = runner.start(Setting(worlds, batch.world, tables.visible[state[own]], seed[own]))
        for taken in _batch_steps(agents, worlds, batch, state[own], length[own]):
            yield taken._replace(run=first + taken.run)


def _batch_steps(
    agents: AgentBatch, worlds: Problem, design: RunDesign, state: Ints, length: Floats
) -> Iterator[Taken]:
    tables, reward = worlds.tables, worlds.tables.outcomes.reward
    # Where each outcome pays its own number, a sampled step tells which outcome it had.
    numbers = reward._replace(source=0 * reward.source, scale=np.arange(len(reward.scale)) * 1.0)
    numbered = replace(tables, outcomes=tables.outcomes._replace(reward=numbers))
    going = np.flatnonzero(~tables.terminal[state] & (length > 0))
    state, step = state[going], 0
    while len(going):
        world, key = design.world[going], design.key[going]
        action = checked_actions(worlds.spec, agents, going, tables.visible[state], step)
        luck = [noise.uniforms(key, step, use) for use in (noise.OUTCOME, noise.OBSERVATION)]
        moved = sample_step(numbered, world, state, action, np.array(luck))
        outcome = moved.reward.astype(np.int64)
        yield Taken(step, going, tables.pairs.number[state, action], outcome)

        step += 1
        lives = ~moved.ends & (step < length[going])
        going, state = going[lives], moved.state[lives]
        if len(going):
            earned = entries_in(reward, outcome[lives], world[lives])
            agents.update(going, action[lives], moved.full_obs[lives], earned)
