"""The certificate for a finite set of worlds: a prior that is listed whole, or held-out draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._bounds import assumptions, effort, terms
from mcbrl_ppl._bounds.evidence import CertifyOptions, solved_replicates, warn_of_failures
from mcbrl_ppl._bounds.jobs import Job, JobRunner, finished_part, job_runner
from mcbrl_ppl._bounds.planned import PlannedScores
from mcbrl_ppl._bounds.scores import ReplicateBounds, ReplicateSettings, solve_replicate
from mcbrl_ppl._bounds.simulation import Simulation, runs_in_worlds
from mcbrl_ppl._compile.problem import Noise, Problem
from mcbrl_ppl._policies.gaps import KnownValues, RunScores
from mcbrl_ppl._policies.graphs.losses import ceilings
from mcbrl_ppl._policies.kinds import ExactPolicy, SimulatedPolicy
from mcbrl_ppl._policies.values import exact_values, known_values
from mcbrl_solver.base.arrays import Floats

_DIGITS = 7
_RUN_SHARE = 0.6  # of the budget
_SMALL_MARGIN = 0.001  # of the value, at an effort of 1: no run goes into a smaller one
_JOBS, _RUNS_IN_A_JOB = 16, (256, 4096)
_WHOLE_SET = 8  # replicates; a set that is no larger than so many is solved whole
_WHOLE_SHARE = 1 / 3  # of the budget, for that solve
_ENDLESS = 10**15  # fresh worlds, for a first term that has no margin
_REPLICATES = 30  # names their stream of random numbers


class MeanValue(NamedTuple):
    """A policy's mean value over a finite set of worlds."""

    lower: float
    estimate: float
    upper: float
    by_world: Floats
    standard_error: float = 0.0  # that the runs add
    num_runs: int = 0
    spread: float = 0.0  # of the runs' losses, which is at least that between the worlds' losses


def mean_value(
    planned: PlannedScores, worlds: Problem, settings: CertifyOptions
) -> tuple[MeanValue | None, bool]:
    """Step 1, and whether Ctrl-C cut it short. Each end fails with probability τ/2 at most."""
    policy, is_own = planned.policy, worlds is planned.problem
    if isinstance(policy, ExactPolicy):
        found = planned.exact if is_own else exact_values(policy, worlds, _DIGITS)
        assert found is not None
        assumptions.check_value_range(worlds, found)
        mean, error = float(found.values @ worlds.weights), float(found.error)
        return MeanValue(mean - error, mean, mean + error, found.values), False
    if planned.pilot is None:  # a function that became a graph only in the planning worlds
        planned = PlannedScores.of(policy, planned.problem, 0, settings.seed)
    return _simulated_value(policy, planned, known_values(worlds), settings)


def _simulated_value(
    policy: SimulatedPolicy, planned: PlannedScores, known: KnownValues, settings: CertifyOptions
) -> tuple[MeanValue | None, bool]:
    pilot, failure = planned.pilot, settings.tau / 2
    assert pilot is not None
    simulation = Simulation.for_worlds(policy, pilot, known)
    count = _num_runs(pilot.gaps, pilot.mean, simulation, settings)
    size, parts = int(np.clip(-(-count // _JOBS), *_RUNS_IN_A_JOB)), list[RunScores | None]()

    def job(first: int) -> Job:
        own = min(size, count - first), (settings.seed, first)
        return Job(first / count, partial(runs_in_worlds, simulation, known, *own), parts, policy)

    with job_runner(settings.executor, settings.deadline) as run:
        run.run(f"Certifying: {count:,} runs", map(job, range(0, count, size)))
        was_interrupted = run.was_interrupted
    if not (finished := [part for part in parts[: finished_part(parts)] if part]):
        return None, was_interrupted
    runs = RunScores(*map(np.concatenate, zip(*finished, strict=True)))
    least, most = terms.gap_interval(runs, pilot.gaps, count, simulation.limits.most, failure)
    best, error = float(known.at_start @ known.worlds.weights), known.sum_error
    mean, noise = float(runs.charged.mean()), terms.standard_error(runs.charged)
    ends = best - most - error, best - mean, best - least + error
    return MeanValue(
        *ends, known.at_start - mean, noise, len(runs.gaps), float(runs.charged.std())
    ), was_interrupted


def _num_runs(gaps: Floats, value: float, simulation: Simulation, settings: CertifyOptions) -> int:
    """As many as the budget allows, or as bring each part of the margin down to a small one."""
    odds, most = math.log(2 / settings.tau), simulation.limits.most
    margin = _SMALL_MARGIN * min(abs(value), most) / settings.effort or math.inf
    enough = max(2 * odds * float(gaps.var()) / margin**2, most * odds / margin)
    afforded = _RUN_SHARE * settings.effort * settings.config.budget / simulation.run_cost
    return int(np.clip(min(max(enough, _RUNS_IN_A_JOB[0]), afforded), 2, effort.MOST_FRESH))


@dataclass(frozen=True)
class Resampling:
    """Replicates of a finite set of worlds. Each has the set's mean, on average, of any loss."""

    worlds: Problem
    order: np.ndarray  # [world], like worlds together, so that a replicate gets some of every kind

    def replicates(self, count: int, size: int, *streams: int) -> list[Problem]:
        rng = np.random.default_rng([_REPLICATES, *streams])
        edges = np.cumsum(self.worlds.weights[self.order])
        # One world from each of `size` slices of equal weight.
        points = (np.arange(size) + rng.random((count, size))) / size * edges[-1]
        chosen = self.order[np.searchsorted(edges[:-1], points, "right")]
        return [self.worlds.select(own).reweighted(np.full(size, 1 / size)) for own in chosen]


class BestValue(NamedTuple):
    """A bound on the best policy's mean value over a finite set of worlds."""

    upper: float
    estimate: float
    standard_error: float
    ceiling: Floats  # [world], u
    num_solved: int
    was_interrupted: bool
    gain_from_effort: float


def best_value(
    worlds: Problem, value: MeanValue, noise: Noise | None, settings: CertifyOptions
) -> BestValue:
    """Step 2, which fails with probability τ/2 at most. `value` only sets how much work it gets."""
    worlds = replace(worlds, spec=replace(worlds.spec, value_range=None), source=None)
    ceiling = ceilings(worlds)
    best = float(ceiling.values @ worlds.weights)
    loss, limits = max(best - value.estimate, 0.0), (-math.inf, math.inf)
    costs = effort.Costs.of(worlds, None, 0.0, settings.effort, settings.config)
    setup = effort.replicate_settings(costs, loss, effort.digits_for(worlds, loss), limits)
    with job_runner(settings.executor, settings.deadline) as run:
        if worlds.num_worlds <= _WHOLE_SET * setup.size:
            level = effort.level_within(setup, _WHOLE_SHARE * costs.budget)
            term, count, gain = _solved_whole(run, worlds, setup.up_to(level))
        else:
            low, high = worlds.tables.value_limits
            odds = math.log(2 / settings.tau)
            expected = effort.Expectation(
                np.array([loss]), value.estimate, high - low, odds, _ENDLESS
            )
            source = Resampling(worlds, np.argsort(ceiling.values, kind="stable"))
            found = solved_replicates(run, worlds, source, setup, costs, expected, settings, noise)
            term = terms.best_loss(
                found.levels, found.replicates, found.ends, None, high - low, settings.tau / 2
            )
            count, gain = found.num_solved, found.gain_from_effort
        was_interrupted = run.was_interrupted
    warn_of_failures(run)
    return BestValue(
        best - term.bound, best - term.estimate, term.standard_error, ceiling.values, count,
        was_interrupted, gain,
    )  # fmt: skip


def _solved_whole(
    run: JobRunner, worlds: Problem, setup: ReplicateSettings
) -> tuple[terms.Term, int, float]:
    """The set is its own only replicate, so its Y is below the optimal loss with certainty."""
    found: list[ReplicateBounds | None] = []
    job = Job(0, partial(solve_replicate, worlds, setup), found)
    run.run(f"Certifying: solving {worlds.num_worlds:,} held-out worlds", [job])
    if not found or found[0] is None:
        return terms.Term(0.0, 0.0, 0.0), 0, math.inf
    loss = float(found[0].optimal_loss[-1])
    return terms.Term(loss, loss, 0.0), worlds.num_worlds, float(found[0].gains[-1])


def weighted_error(samples: Floats, weights: Floats) -> float:
    """The standard error of a weighted mean, if its draws are independent."""
    count = int(np.count_nonzero(weights))
    return math.sqrt((samples - samples @ weights) ** 2 @ weights**2 * count / max(count - 1, 1))
