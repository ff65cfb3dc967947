"""`Problem`: all that is known of K compiled worlds."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from mcbrl_ppl._compile.batch import Noun, stack_worlds
from mcbrl_ppl._compile.ending import require_ending
from mcbrl_ppl._compile.metrics import Metric
from mcbrl_ppl._compile.present import Present, Units
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._compile.rebuild import mixed_world
from mcbrl_ppl._compile.tabulate import Tabulated, tabulate
from mcbrl_ppl._compile.written_rewards import RewardFacts
from mcbrl_ppl._model.dynamics import on_one_spec
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import MCBRLError, counted
from mcbrl_ppl._support.machine import all_cores, require_memory
from mcbrl_solver.acting.filtering import starting_from
from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.beliefs.building import one_stage, staged, without_stages
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables
from mcbrl_solver.upper.informed import InformedValues
from mcbrl_solver.upper.revealed_noise import NoiseMoves
from mcbrl_solver.upper.state_revealed import values_with_state_revealed

# Draws for different purposes never share a random key.
Purpose: TypeAlias = Literal["plan", "explore", "certify", "pool", "refine", "act"]
# The episodes that a posterior took in: their length, a hash of their steps, and how many are so.
Digests: TypeAlias = tuple[tuple[int, str, int], ...]

_DIGITS = 7
_COPIES_OF_A_STAGE = 4  # of its indices while they are built, and of its first bounds


class Noise(NamedTuple):
    """What a step draws whatever the state and the action, and all that the worlds differ in."""

    moves: NoiseMoves
    law: Callable[[Mapping[str, Any]], Floats]  # [value, world], from a problem's draws
    has_fixed_start: bool  # the same in every world of the prior
    is_valid: Bools  # [value]; the others stand for a site with invalid parameters, an error


class Source(Protocol):
    """Where more worlds like a problem's own come from."""

    @property
    def is_vectorised(self) -> bool: ...

    def is_finite(self) -> bool: ...

    def noise(self) -> Noise | None: ...

    def draw(self, count: int, purpose: Purpose, *streams: int) -> Problem: ...

    def replicates(self, count: int, size: int, *streams: int) -> list[Problem]:
        """Balanced samples of the prior, each independent of the others."""


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """K compiled worlds: their labels, the solver's tables, and where they came from.

    Change one only by its methods, which say what becomes of its provenance.
    """

    spec: ModelSpec
    tables: Tables
    rewards: RewardFacts
    provenance: Provenance
    draws: Mapping[str, np.ndarray[Any, Any]] = field(default_factory=dict)  # site: [world, ...]
    source: Source | None = None
    world_names: tuple[Label, ...] | None = None
    records: Digests = ()
    held_out: Problem | None = None  # worlds to certify against, which no planning may read
    metrics: Mapping[str, Metric] = field(default_factory=dict)
    present: Present | None = None  # if it does not start where its worlds do
    units: Units | None = None

    def __post_init__(self) -> None:
        if self.provenance.is_of_prior and np.ptp(self.weights) > 0:
            raise ValueError("draws of the prior must have equal weights")

    @staticmethod
    def of(found: Tabulated, provenance: Provenance, **more: Any) -> Problem:
        spec, tables, rewards, metrics = found
        return Problem(spec, tables, rewards, provenance, metrics=metrics, **more)

    @staticmethod
    def of_worlds(worlds: Sequence[World], noun: Noun, weights: Floats | None = None) -> Problem:
        found = tabulate(stack_worlds(on_one_spec(worlds), noun), len(worlds), noun, weights)
        return Problem.of(found, Provenance.GIVEN_WORLDS)

    @staticmethod
    def of_named_worlds(worlds: Mapping[Label, World], weights: Floats | None) -> Problem:
        """Compile named worlds, which we take to be the whole prior."""
        problem = Problem.of_worlds(list(worlds.values()), tuple(worlds), weights)
        return replace(problem, provenance=Provenance.EXACT, world_names=tuple(worlds))

    @property
    def is_whole_prior(self) -> bool:
        return self.held_out is None and self.provenance.is_whole_prior(self.num_worlds)

    def source_for(self, user: str) -> Source:
        if self.is_whole_prior:
            raise MCBRLError(
                f"{user} draws more worlds, but this problem is its whole prior. Solve for longer."
            )
        if self.source is None:
            raise MCBRLError(
                f"{user} draws more worlds, but this problem has no model to draw them from. "
                "Make it with compile_prior."
            )
        return self.source

    @property
    def num_worlds(self) -> int:
        return self.tables.num_worlds

    @property
    def weights(self) -> Floats:
        return self.tables.weights

    @cached_property
    def space(self) -> Space:
        space = one_stage(self.tables)
        if horizon := self.spec.horizon:
            numbers = len(space.branch_full_obs) + len(space.cell_pair) * (self.num_worlds + 2)
            needed = 8.0 * _COPIES_OF_A_STAGE * horizon * numbers
            advice = "Use a shorter horizon, fewer samples, or a discount in place of the horizon."
            require_memory(needed, f"A horizon of {counted(horizon, 'step')}", advice)
        return staged(space)

    def space_of(self, vectors: Vectors) -> Space:
        return self.space_without_stages if vectors.is_clockless else self.space

    @cached_property
    def revealed_values(self) -> InformedValues:
        """Q* of each world alone, with its state revealed. Several stages of a plan need it."""
        with all_cores() as workers:
            return values_with_state_revealed(self.tables, _DIGITS, workers)

    @cached_property
    def space_without_stages(self) -> Space:
        return without_stages(self.tables)

    @cached_property
    def fingerprint(self) -> str:
        """Tells problems apart, to about eight digits, whatever their labels.

        Policy files and kept repeats hold it, so it must never change for a given problem.
        """
        tables, mix = self.tables, np.cos(np.arange(self.num_worlds))
        outcomes, pairs, reward = tables.outcomes, tables.pairs, tables.mean_reward
        summary = [self.spec.discount, self.weights @ mix, tables.num_states, tables.num_actions]
        observation = outcomes.arrivals.observation
        for table, place, column in (
            (outcomes.prob, None, outcomes.next_state),
            (reward, np.flatnonzero(pairs.number >= 0), reward.column),
            (observation, None, observation.column),
            (tables.start, None, tables.start.column),
        ):
            entries = table.scale * (table.pool @ mix)[table.source]
            place = np.arange(len(entries)) if place is None else place
            summary.append(entries @ np.cos(place + 0.37 * column))
        if self.spec.horizon is not None or self.spec.available is not None:
            summary += [self.spec.horizon or 0, np.cos(np.flatnonzero(pairs.number >= 0)).sum()]
        if tables.final_reward is not None:
            summary.append(np.cos(tables.final_reward.column) @ tables.final_reward.values() @ mix)
        return hashlib.sha256(" ".join(f"{n:.7e}" for n in summary).encode()).hexdigest()[:16]

    def mixed_world(self, weights: Floats) -> World:
        return mixed_world(self.spec, self.tables, weights, self.rewards, self.metrics)

    def world(self, index: int) -> World:
        return self.mixed_world(1.0 * (np.arange(self.num_worlds) == index))

    def alone(self, index: int) -> Problem:
        """One world on a pattern of its own, without the warnings that this problem gave."""
        return Problem.of_worlds([self.world(index)], "rebuilt world")

    def metric(self, name: str) -> Metric:
        """Other worlds of the same prior may have a metric that these lack. Here it is then 0."""
        return self.metrics.get(name) or Metric.zero(self.tables)

    def measuring(self, name: str) -> Problem:
        """These worlds with a metric as their reward, so that a policy's value is its total."""
        metric = self.metric(name)
        tables = metric.as_reward(self.tables)
        discount = tables.objective.discount
        spec = replace(
            self.spec,
            discount=discount,
            reward_range=None,
            value_range=None,
            undiscounted=(),
            has_final_reward=False,
        )
        rewards = RewardFacts(metric.limits, metric.vary, longest_run=self.rewards.longest_run)
        return replace(self.without_source(), spec=spec, tables=tables, rewards=rewards, metrics={})

    def select(self, worlds: Ints) -> Problem:
        return replace(
            self._as(Provenance.GIVEN_DRAWS, self.tables.select(worlds)),
            rewards=self.rewards._replace(written=self.rewards.written.select(worlds)),
            draws={name: values[worlds] for name, values in self.draws.items()},
            world_names=self.world_names and tuple(self.world_names[k] for k in worlds),
            metrics={name: metric.select(worlds) for name, metric in self.metrics.items()},
            present=self.present and self.present.select(worlds),
        )

    def reweighted(self, weights: Floats) -> Problem:
        return self._as(Provenance.REWEIGHTED, replace(self.tables, weights=weights))

    def resumed(self, belief: Floats, steps_left: int | None) -> Problem:
        """The rest of a run that has come to `belief[state, world]`."""
        spec = replace(self.spec, horizon=steps_left, value_range=None)
        tables = replace(starting_from(self.tables, belief), objective=spec.objective)
        return replace(self._as(Provenance.POSTERIOR, tables), spec=spec)

    def starting_at(self, start: Table, horizon: int | None) -> Problem:
        """The same worlds from another start, where a stated `value_range` does not hold.

        The caller must move the worlds of the source, and those held out, in the same way.
        """
        spec = replace(self.spec, horizon=horizon, value_range=None)
        tables = replace(self.tables, start=start, objective=spec.objective)
        require_ending(spec, tables, "world")
        return replace(self, spec=spec, tables=tables)

    def at_first_start(self) -> Problem:
        """The worlds as they were before a move to the present, to read and follow a log in."""
        if self.present is None:
            return self
        spec = replace(self.spec, horizon=self.present.first_horizon)
        return replace(self, spec=spec, tables=replace(self.tables, start=self.present.first_start))

    def _as(self, provenance: Provenance, tables: Tables) -> Problem:
        return replace(self.without_source(), provenance=provenance, tables=tables, units=None)

    def without_source(self) -> Problem:
        """A copy to send to another process, which need not have the model."""
        return replace(self, source=None, held_out=None)
