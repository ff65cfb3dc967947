"""The order of a certificate's work: a pilot, then the counts, then the draws that are scored."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._bounds import effort
from mcbrl_ppl._bounds.effort import CertificateConfig
from mcbrl_ppl._bounds.extreme_runs import narrowest_limits
from mcbrl_ppl._bounds.jobs import (
    NOISE_PILOT,
    PILOT,
    SCORED,
    Job,
    JobRunner,
    ReplicateSource,
    finished_part,
    fresh_jobs,
    job_runner,
    replicate_jobs,
)
from mcbrl_ppl._bounds.planned import PlannedScores
from mcbrl_ppl._bounds.scores import ReplicateBounds, ReplicateSettings, WorldScores
from mcbrl_ppl._bounds.simulation import Simulation
from mcbrl_ppl._compile.problem import Noise, Problem
from mcbrl_ppl._policies.graphs.losses import has_hidden_states
from mcbrl_ppl._policies.kinds import ExactPolicy
from mcbrl_ppl._policies.values import SampledValues
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import (
    MCBRLError,
    failure_probability,
    not_negative,
    seed_number,
    warn,
    whole_number,
)
from mcbrl_ppl._support.machine import counted_work, require_memory
from mcbrl_solver.compress.graphs.automaton import Automaton

MORE = 4  # times a setting, for the gain that is foreseen from raising it
_MOST_FRESH_DRAWS, _MOST_EFFORT = 100_000_000, 10_000  # hours of work, for the smallest world
_PLANNED_SHARE, _LEAST_EFFORT = 0.8, 1e-3  # under a deadline; the rest is for slow estimates
_RUN_JOBS = 24  # that a budget of runs is divided into, so that progress shows


class CertifyOptions(NamedTuple):
    """The options of `certify`, which `plan` checks before it solves."""

    tau: float
    num_fresh: int | None
    pooled_samples: int
    pool_time_limit: float = 5.0
    seed: int = 0
    executor: Executor | None = None
    effort: float = 1
    is_refined: bool = False  # whether `plan` refined the graph, which changes only the advice
    is_derived: bool = False  # then the prior is not the user's, and overfitting gets no warning
    config: CertificateConfig = CertificateConfig()
    deadline: float = math.inf  # on `time.perf_counter`; the work then stops, as after Ctrl-C

    def within(self, seconds: float | None) -> CertifyOptions:
        """With the work that should fit in that time. An `effort` other than 1 caps it.

        A large problem's budget is larger, and the deadline then ends the work.
        """
        if seconds is None:
            return self
        work = _PLANNED_SHARE * counted_work(seconds)
        effort = min(work / self.config.budget, _MOST_EFFORT if self.effort == 1 else self.effort)
        deadline = time.perf_counter() + seconds
        return self._replace(effort=max(effort, _LEAST_EFFORT), deadline=deadline)

    def checked(self) -> CertifyOptions:
        whole_number("pooled_samples", self.pooled_samples, 0)
        not_negative("pool_time_limit", self.pool_time_limit)
        if not 0 < (multiple := not_negative("effort", self.effort)) <= _MOST_EFFORT:
            raise MCBRLError(
                f"effort must be above 0 and at most {_MOST_EFFORT:,}, not {self.effort!r}."
            )
        count = 0 if self.num_fresh is None else whole_number("num_fresh", self.num_fresh, 2)
        if count > _MOST_FRESH_DRAWS:
            raise MCBRLError(f"num_fresh is {count:,}, and the limit is {_MOST_FRESH_DRAWS:,}.")
        require_memory(64.0 * count, "So many fresh worlds", "Lower num_fresh.")
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise MCBRLError(
                "executor must be a concurrent.futures executor, such as a Dask client's "
                f"get_executor(), not a {type(self.executor).__name__}."
            )
        return self._replace(
            tau=failure_probability(self.tau),
            seed=seed_number(self.seed),
            effort=multiple,
            config=config_of(CertificateConfig),
        )


class Evidence(NamedTuple):
    """All that a certificate measured in its fresh worlds and its replicates."""

    fresh: WorldScores | None  # the first of the fresh worlds, by their numbers
    planned_fresh: int
    replicates: list[ReplicateBounds | None]  # [replicate]
    replicate_size: int
    was_interrupted: bool
    levels: tuple[int, ...] = ()  # [replicate]
    ends: tuple[int, ...] = ()  # numbers of replicates at which a bound is worth taking
    is_count_given: bool = False
    gain_from_effort: float = 0.0
    slack: float = 0.0
    limits: tuple[float, float] = (-math.inf, math.inf)  # [L, H]
    runs_in_a_world: int = 0  # if the policy is simulated

    @property
    def num_solved(self) -> int:
        return self.replicate_size * sum(replicate is not None for replicate in self.replicates)


def gather_evidence(planned: PlannedScores, own: WorldScores, settings: CertifyOptions) -> Evidence:
    """Fresh worlds and replicates of the prior. `own` are the planning worlds' scores."""
    problem, loss = planned.problem, float(own.loss.mean())
    source = problem.source_for("certify")
    costs, policy = _costs_and_policy(planned, settings)
    limits, digits = narrowest_limits(problem), effort.digits_for(problem, loss)
    setup = effort.replicate_settings(costs, loss, digits, limits)
    width = policy.largest_loss if isinstance(policy, Simulation) else limits[1] - limits[0]
    expected = effort.Expectation(
        own.loss, float(own.value.mean()), width, math.log(2 / settings.tau), settings.num_fresh
    )
    chunk, fresh = costs.chunk, list[WorldScores | None]()
    if isinstance(policy, Simulation):
        chunk = int(np.clip(costs.budget / _RUN_JOBS / costs.fresh // 128 * 128, 128, chunk))

    def jobs(first: int, last: int) -> Iterator[Job]:
        return fresh_jobs(problem, policy, settings.seed, range(first, last, chunk), digits, fresh)

    with job_runner(settings.executor, settings.deadline) as run:
        found = solved_replicates(
            run, problem, source, setup, costs, expected, settings, source.noise(), jobs
        )
    warn_of_failures(run)
    runs = policy.runs if isinstance(policy, Simulation) else 0
    return found._replace(fresh=_first_part(fresh), runs_in_a_world=runs, limits=limits)


def _costs_and_policy(
    planned: PlannedScores, settings: CertifyOptions
) -> tuple[effort.Costs, Automaton | Simulation]:
    problem, policy, values = planned.problem, planned.policy, planned.values
    evaluation = 0.0 if isinstance(values, SampledValues) else values.cost / problem.num_worlds
    costs = effort.Costs.of(problem, problem.source, evaluation, settings.effort, settings.config)
    if isinstance(policy, ExactPolicy):
        return costs, policy.automaton
    assert isinstance(values, SampledValues)
    simulation = Simulation.for_prior(policy, values, problem, costs.world)
    return costs.with_runs(simulation.runs * simulation.run_cost), simulation


def solved_replicates(
    run: JobRunner,
    problem: Problem,
    source: ReplicateSource,
    setup: ReplicateSettings,
    costs: effort.Costs,
    expected: effort.Expectation,
    settings: CertifyOptions,
    noise: Noise | None,
    fresh: Callable[[int, int], Iterable[Job]] | None = None,
) -> Evidence:
    """The pilot and the scored replicates, with the `fresh` jobs from one number to another."""

    def jobs(
        stream: int, levels: list[int], results: list[Any], noise: Noise | None
    ) -> Iterable[Job]:
        streams = settings.seed, stream
        return replicate_jobs(problem, source, streams, costs.chunk, setup, levels, results, noise)

    pilots: list[ReplicateBounds | None] = []
    revealing: list[ReplicateBounds | None] = []
    replicates: list[ReplicateBounds | None] = []
    noise = None if has_hidden_states(problem) else noise
    first = min(settings.num_fresh or costs.fewest_fresh, costs.fewest_fresh)
    run.run(
        "Certifying: a pilot",
        fresh(0, first) if fresh else (),
        jobs(PILOT, effort.pilot_levels(setup, costs), pilots, None),
        jobs(NOISE_PILOT, [0] * costs.config.pilots, revealing, noise) if noise else (),
    )
    # The pilot settles the method and the counts, and is thrown away. No fresh world has a say.
    seen, shown = ([replicate for replicate in own if replicate] for own in (pilots, revealing))
    chosen = effort.allocate(setup, seen, costs, expected)
    rival = effort.allocate(setup.up_to(0), shown, costs, expected) if shown else chosen
    if rival.bound < chosen.bound:
        chosen, seen, setup = rival, shown, setup.up_to(0)
    else:
        noise = None
    usual = effort.schedule(chosen.counts)
    levels = usual + effort.pooled_schedule(
        chosen, settings.pooled_samples, settings.pool_time_limit
    )
    worlds = f"{chosen.num_fresh:,} fresh worlds and " if fresh else ""
    run.run(
        f"Certifying: {worlds}{len(levels):,} replicates",
        fresh(first, chosen.num_fresh) if fresh else (),
        jobs(SCORED, levels, replicates, noise),
    )
    greater = costs._replace(effort=MORE * costs.effort)
    taller = (
        setup if noise else setup._replace(work_at_level=effort.level_work(greater, setup.size))
    )
    return Evidence(
        None, chosen.num_fresh, replicates, setup.size, run.was_interrupted,
        levels=tuple(levels),
        ends=(finished_part(replicates), min(len(usual), len(replicates)), len(replicates)),
        slack=chosen.slack,
        is_count_given=settings.num_fresh is not None,
        gain_from_effort=chosen.bound - effort.allocate(taller, seen, greater, expected).bound,
    )  # fmt: skip


def _first_part(fresh: list[WorldScores | None]) -> WorldScores | None:
    """Join the chunks before the first missing one. Later ones could be biased to quick worlds."""
    parts = [part for part in fresh[: finished_part(fresh)] if part]
    return WorldScores.joined(parts) if parts else None


def warn_of_failures(run: JobRunner) -> None:
    if run.failures:
        warn(
            f"{len(run.failures):,} of the certificate's replicates failed, the first with "
            f"{run.failures[0]!r}. Each counts as 0, so a bound holds, but is looser."
        )
