"""The law of any policy's runs, as a sample of them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcbrl_ppl._analysis.forecasts.config import ForecastConfig
from mcbrl_ppl._analysis.forecasts.outset import Outset
from mcbrl_ppl._policies.gaps import step_cost
from mcbrl_ppl._policies.kinds import ExactPolicy
from mcbrl_ppl._policies.simulated_values import RunDesign
from mcbrl_ppl._policies.trajectories import entries_in, trajectories
from mcbrl_ppl._support.machine import require_memory
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.arrays import Bools, Floats, Ints, by_group
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables

_STREAM = 31  # names random numbers that no search uses


@dataclass(frozen=True, eq=False)
class SampledLaw:
    """Answers each question by counting runs. `ExactLaw` describes the methods."""

    tables: Tables
    world: Ints  # [run]
    first_state: Ints  # [run]
    outcome: Ints  # [step, run], or -1 where no step is taken

    @staticmethod
    def of(outset: Outset, steps: int, count: int, seed: int) -> SampledLaw:
        require_memory(48.0 * count * (steps + 1), "So many runs", "Lower runs or steps.")
        rng, policy = np.random.default_rng([seed, _STREAM]), outset.policy
        # Each world has its share of the runs. Shuffled, any part of them is a fair sample.
        world, key = RunDesign.spread(outset.mass.sum(axis=0), count, rng)
        world = rng.permutation(world)
        state = _first_states(outset, world, rng.random(count))
        outcome = np.full((steps + 1, count), -1)
        length = np.full(count, min(steps + 1, outset.steps_left or np.inf), float)
        is_graph = isinstance(policy, ExactPolicy)
        with (
            progress_bar("Simulating the forecast", length.sum()) as update,
            policy.naming_faults(outset.problem.spec) if is_graph else nullcontext(),  # type: ignore[union-attr]
        ):
            design = RunDesign(world, key)
            for taken in trajectories(outset.runner, outset.problem, design, state, length):
                outcome[taken.step, taken.run] = taken.outcome
                update(advance=len(taken.run))
        return SampledLaw(outset.tables, world, state, outcome)

    def part(self, number: int, parts: int) -> SampledLaw:
        own = slice(number, None, parts)
        return SampledLaw(self.tables, self.world[own], self.first_state[own], self.outcome[:, own])

    @cached_property
    def _paths(self) -> tuple[Ints, Bools]:
        """[step, run], the state and whether the run has ended."""
        state, has_ended = np.empty_like(self.outcome), np.empty(self.outcome.shape, bool)
        state[0], has_ended[0] = self.first_state, self.tables.terminal[self.first_state]
        next_state, ends = self.tables.outcomes.next_state, self.tables.outcomes.ends
        for step, outcome in enumerate(self.outcome[:-1]):
            state[step + 1] = np.where(outcome >= 0, next_state[outcome], state[step])
            has_ended[step + 1] = np.where(outcome >= 0, ends[outcome], has_ended[step])
        return state, has_ended

    @cached_property
    def states(self) -> Floats:
        (state, has_ended), size = self._paths, self.tables.num_states
        counts = [np.bincount(own, minlength=2 * size) for own in has_ended * size + state]
        return np.reshape(counts, (-1, 2, size)) / len(self.world)

    @cached_property
    def actions(self) -> Floats:
        action, count = self.tables.pairs.action[self.tables.outcomes.pair], self.tables.num_actions
        counts = [np.bincount(action[own[own >= 0]], minlength=count) for own in self.outcome]
        return np.array(counts) / len(self.world)

    def ever(self, is_event: Bools) -> Floats:
        return np.logical_or.accumulate(is_event[self._paths[0]]).mean(axis=1)

    def amounts(self, amounts: Table) -> Floats:
        """[step, run], from a table on the outcomes' entries."""
        return np.where(self.outcome >= 0, entries_in(amounts, self.outcome, self.world), 0.0)

    def means(self, amounts: Table) -> Floats:
        """A step counts with its mean over the outcomes, which leaves less noise."""
        outcomes = self.tables.outcomes
        mean, pair = outcomes._replace(reward=amounts).mean_reward(), outcomes.pair[self.outcome]
        return (entries_in(mean, pair, self.world) * (self.outcome >= 0)).mean(axis=1)

    def distributions(self, amounts: Table) -> Iterator[tuple[Floats, Floats]]:
        for own, outcome in zip(self.amounts(amounts), self.outcome, strict=True):
            values, counts = np.unique(own[outcome >= 0], return_counts=True)
            yield values, counts / len(self.world)


def _first_states(outset: Outset, world: Ints, uniform: Floats) -> Ints:
    """[run], each drawn given its own world."""
    state = np.empty(len(world), np.int64)
    for own, runs in enumerate(by_group(world, outset.mass.shape[1])):
        running = np.cumsum(outset.mass[:, own])
        state[runs] = outset.state[np.searchsorted(running, (1 - uniform[runs]) * running[-1])]
    return state


def affordable_runs(outset: Outset, steps: int, config: ForecastConfig) -> int:
    cost = (steps + 1) * step_cost(outset.runner, outset.problem.tables)
    count = min(config.run_budget / cost, config.most_recorded / (steps + 1), config.most_runs)
    return max(int(count), config.fewest_runs)
