"""Step 1 of the certificate by simulation. The names follow the proof in docs/regret-bounds.md."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._bounds import assumptions
from mcbrl_ppl._bounds.scores import WorldScores
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.gaps import GapLimits, KnownValues, RunScores
from mcbrl_ppl._policies.graphs.losses import ceilings_with_leaves, has_hidden_states
from mcbrl_ppl._policies.kinds import SimulatedPolicy
from mcbrl_ppl._policies.run_budget import checked_runs
from mcbrl_ppl._policies.simulated_values import RunDesign, run_keys
from mcbrl_ppl._policies.values import SampledValues
from mcbrl_ppl._support.machine import all_cores, single_threaded_blas, thread_limit
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Stopped, Workers
from mcbrl_solver.upper.informed import informed_values
from mcbrl_solver.upper.state_revealed import with_state_revealed

_SCORED_RUNS = 28  # names their stream of random numbers, apart from the pilot's
_SPAN_ROOM = 1.25  # times the widest span in a planning world, that a fresh world may have
_SPAN_DIGITS, _WIDE_SPAN = 3, 4
_LEAST_ROOM, _PILOT_ROOM = 0.05, 2  # of C − W: a share of W, and times the pilot's largest sum
_MOST_RUNS_IN_A_WORLD = 64


class Simulation(NamedTuple):
    """How a policy is scored by runs. All of it is fixed before any scored run."""

    policy: SimulatedPolicy
    limits: GapLimits
    value_limits: tuple[float, float]  # [L, H]
    run_cost: float
    runs: int = 1  # in each fresh world
    checks_span: bool = False  # whether a fresh world may be wider than W

    @staticmethod
    def for_prior(
        policy: SimulatedPolicy, pilot: SampledValues, problem: Problem, world_cost: float
    ) -> Simulation:
        low, high = assumptions.value_limits(problem)
        # A range that follows from the rewards holds from every state. A stated one need not.
        checks_span = problem.spec.value_range is not None or problem.spec.objective.needs_ending
        span = high - low
        if checks_span:
            with all_cores() as workers:
                span = max(_SPAN_ROOM * float(spans(pilot.known, workers).max()), span)
        runs = int(np.clip(round(math.sqrt(world_cost / pilot.run_cost)), 1, _MOST_RUNS_IN_A_WORLD))
        limits = _with_room(span, pilot)
        return Simulation(policy, limits, (low, high), pilot.run_cost, runs, checks_span)

    @staticmethod
    def for_worlds(policy: SimulatedPolicy, pilot: SampledValues, known: KnownValues) -> Simulation:
        """For runs in these worlds alone, whose own tables then give W."""
        low, high = known.worlds.tables.value_limits
        span = min(float(known.v.max()), high) - low
        if span > _WIDE_SPAN * abs(pilot.mean):  # it is then worth solving for the worst policy
            with all_cores() as workers:
                span = float(spans(known, workers).max())
        return Simulation(policy, _with_room(span, pilot), (-math.inf, math.inf), pilot.run_cost)

    @property
    def largest_loss(self) -> float:
        return max(self.limits.most, self.value_limits[1] - self.value_limits[0])


def _with_room(span: float, pilot: SampledValues) -> GapLimits:
    room = _LEAST_ROOM * span + _PILOT_ROOM * float(pilot.gaps.max())
    return GapLimits(span, span + min(room, span))


def spans(known: KnownValues, workers: Workers) -> Floats:
    """[world], above the largest difference between two policies' values from any one state."""
    tables = with_state_revealed(known.worlds.tables)
    tolerance = 10.0**-_SPAN_DIGITS * tables.tolerance_scale
    worst = informed_values(tables, tolerance, workers, sign=-1.0).q  # of the negated rewards
    by_stage = zip(known.v, map(tables.best_of_states, worst), strict=True)
    return np.max([(best + negated).max(axis=0) for best, negated in by_stage], axis=0)


def scored_rng(seed: int, first: int) -> np.random.Generator:
    """For the job whose first fresh world, or first run, has this number."""
    return np.random.default_rng([seed, _SCORED_RUNS, first])


def measure_by_runs(
    simulation: Simulation,
    worlds: Problem,
    digits: int,
    stream: tuple[int, int],
    stop_flag: Ints | None,
) -> WorldScores | None:
    """Run the policy in fresh worlds. The result is None if Ctrl-C stopped it."""
    with (
        thread_limit(1),
        single_threaded_blas(),
        Workers(1, stop_flag) as workers,
        suppress(Stopped),
    ):
        assumptions.check_value_range(worlds, None)
        known = KnownValues.of(worlds, digits, workers)
        ceiling = known.at_start
        if has_hidden_states(worlds):
            ceiling = ceilings_with_leaves(worlds.space, digits, workers)[0].values
        world = np.repeat(np.arange(worlds.num_worlds), simulation.runs)
        design = RunDesign(world, run_keys(len(world), scored_rng(*stream)))
        scores = checked_runs(simulation.policy, known, design, simulation.limits, stop_flag)
        low, high = (
            known.at_start - own.reshape(-1, simulation.runs).mean(axis=1)
            for own in (scores.charged, scores.gaps)
        )
        if simulation.checks_span:  # a stopped run's charge may be too small in a wider world
            is_wider = spans(known, workers) > simulation.limits.span
            low[is_wider], high[is_wider] = simulation.value_limits
        workers.raise_if_stopped()
        return WorldScores(low, ceiling, known.sum_error, high, simulation.largest_loss)
    return None


def runs_in_worlds(
    simulation: Simulation,
    known: KnownValues,
    count: int,
    stream: tuple[int, int],
    stop_flag: Ints | None,
) -> RunScores | None:
    """Independent runs, each in a world that is drawn by its weight from a finite set."""
    rng, weights = scored_rng(*stream), known.worlds.weights
    design = RunDesign(rng.choice(len(weights), count, p=weights), run_keys(count, rng))
    with thread_limit(1), single_threaded_blas(), suppress(Stopped):
        return checked_runs(simulation.policy, known, design, simulation.limits, stop_flag)
    return None
