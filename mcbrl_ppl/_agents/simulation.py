"""Running an agent in many worlds at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._agents.base import Agent, Setting
from mcbrl_ppl._problem import MOMDP, as_problem
from mcbrl_ppl._support.errors import expect, seed_number, whole_number
from mcbrl_ppl._support.machine import require_memory, single_threaded_blas
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_ppl._worlds.world import World
from mcbrl_solver.arrays import Floats, Ints
from mcbrl_solver.stepping import sample_starts, sample_step


class Estimate(NamedTuple):
    """Prints as the mean ± two standard errors."""

    mean: float
    standard_error: float

    @staticmethod
    def of(units: Floats) -> Estimate:
        return Estimate(*map(float, mean_and_error(units)))

    def __repr__(self) -> str:
        error = "" if np.isnan(self.standard_error) else f" ± {2 * self.standard_error:,.2f}"
        return f"{self.mean:,.2f}{error}"


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Arrays over `[world, run, step]`. After a run has ended, rewards are 0 and the rest -1.

    Attributes:
        actions, observations: positions in the problem's `actions` and `observations`.
        states: positions in its `states`, with the start first, so one longer than the others.
    """

    rewards: Floats
    actions: Ints
    observations: Ints
    states: Ints
    discount: float

    @property
    def totals(self) -> Floats:
        """[world, run], not discounted."""
        return self.rewards.sum(axis=2)

    @property
    def returns(self) -> Floats:
        """[world, run], discounted."""
        return self.rewards @ self.discount ** np.arange(self.rewards.shape[2])

    def __repr__(self) -> str:
        worlds, runs, steps = self.rewards.shape
        total, discounted = (Estimate.of(independent_units(s)) for s in (self.totals, self.returns))
        if worlds * runs == 1:
            return f"1 run of {steps:,} steps: total {total}, discounted {discounted}"
        return (
            f"{worlds * runs:,} runs of {steps:,} steps: "
            f"total {total}, discounted {discounted} (± two standard errors)"
        )


def independent_units(scores: Floats) -> Floats:
    """From `scores[world, run, ...]`: the worlds' means or, in a single world, the runs."""
    return scores.mean(axis=1) if len(scores) > 1 else scores[0]


def mean_and_error(units: Floats) -> tuple[Floats, Floats]:
    spread = units.std(axis=0, ddof=1) if len(units) > 1 else np.full_like(units[0], np.nan)
    return units.mean(axis=0), spread / np.sqrt(len(units))


def simulate(
    agent: Agent, worlds: MOMDP | World, *, steps: int, runs: int = 1, seed: int = 0
) -> Runs:
    """Run fresh copies of an agent, `runs` times in each world, for at most `steps` steps.

    `worlds` is one world, or a problem such as `problem.fresh(1000)`, whose weights play no part.
    With one seed, different agents meet the same luck.
    """
    expect("agent", agent, Agent, "an Agent, such as GraphAgent(graph) or BeliefAgent(solution)")
    problem = as_problem(worlds)
    steps = whole_number("steps", steps, 0)
    runs = whole_number("runs", runs)
    tables, count = problem._tables, problem.num_samples * runs
    require_memory(
        36.0 * count * steps, f"{count:,} runs of {steps:,} steps", "Simulate fewer at a time."
    )
    rng = np.random.default_rng(seed_number(seed))
    world, agent_seeds = np.arange(count) // runs, rng.integers(1 << 32, size=count)
    states, actions, signals = (
        np.full((count, steps + extra), -1, np.int32) for extra in (1, 0, 0)
    )
    states[:, 0] = sample_starts(tables, world, rng.random(count))
    rewards, luck = np.zeros((count, steps)), rng.random((steps, 2, count))

    size = agent._batch_size()
    with progress_bar("Simulating", count * steps) as update, single_threaded_blas():
        for first in range(0, count, size):
            own = slice(first, first + size)
            state: Ints = states[own, 0].astype(np.int64)
            batch = agent._batch(
                Setting(problem, world[own], tables.visible[state], agent_seeds[own])
            )
            going = np.arange(len(state))
            for step in range(steps):
                going, state = going[~tables.terminal[state]], state[~tables.terminal[state]]
                if not len(going):
                    break
                action, at = batch.act(going), first + going
                state, signal, reward = sample_step(
                    tables, world[at], state, action, luck[step][:, at]
                )
                actions[at, step], signals[at, step] = action, signal
                states[at, step + 1], rewards[at, step] = state, reward
                lives = ~tables.terminal[state]
                batch.observe(going[lives], action[lives], signal[lives], reward[lives])
                update(completed=first * steps + step * len(world[own]))
    arrays = (
        array.reshape(problem.num_samples, runs, array.shape[1])
        for array in (rewards, actions, signals, states)
    )
    return Runs(*arrays, problem.discount)  # type: ignore[call-arg,arg-type]
