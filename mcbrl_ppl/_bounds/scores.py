"""What one set of drawn worlds adds to a certificate. Each function here runs as a job."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._bounds import assumptions
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.gaps import KnownValues
from mcbrl_ppl._policies.graphs.losses import ceilings_with_leaves
from mcbrl_ppl._support.errors import AssumptionError
from mcbrl_ppl._support.machine import single_threaded_blas, thread_limit
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Stopped, Workers
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.measures import world_values
from mcbrl_solver.ladder import climb
from mcbrl_solver.upper.revealed_noise import NoiseMoves, least_losses

_REVEALED_NOISE = 31  # names its stream of random numbers
_MEMORY = 1e9  # bytes for a replicate. The same on every machine, since it can change the result


class WorldScores(NamedTuple):
    """A policy's value in each of some worlds, and a bound on every policy's value there."""

    value: Floats  # within `error` of v(θ); or if simulated, with a mean that is no further above
    ceiling: Floats  # never below u(θ), and not yet clipped
    error: float
    high_value: Floats | None = None  # if simulated, one whose mean is no further below
    largest_loss: float = 0.0  # if simulated, C or B, whichever is larger

    @property
    def loss(self) -> Floats:
        return self.ceiling - self.value

    @staticmethod
    def joined(parts: Sequence[WorldScores]) -> WorldScores:
        value, ceiling, error, high, largest = zip(*parts, strict=True)
        highs = None if high[0] is None else np.concatenate(high)
        return WorldScores(
            np.concatenate(value), np.concatenate(ceiling), max(error), highs, largest[0]
        )


class ReplicateSettings(NamedTuple):
    """All that a replicate's solve depends on, besides its worlds."""

    size: int  # worlds
    work_at_level: tuple[float, ...]  # [level], counted work
    precision: float
    digits: int
    limits: tuple[float, float]  # [L, H]

    def up_to(self, level: int) -> ReplicateSettings:
        return self._replace(work_at_level=self.work_at_level[: level + 1])


class ReplicateBounds(NamedTuple):
    """A replicate's bound on the optimal policy's loss, at each level of work that it reached."""

    optimal_loss: Floats  # Y: never above the mean loss of π* in its worlds, and never falling
    work: Floats
    gap: float  # between the solver's bounds at the end

    @property
    def gains(self) -> Floats:
        return np.diff(self.optimal_loss, prepend=0.0)


def measure(
    automaton: Automaton, worlds: Problem, digits: int, stop_flag: Ints | None
) -> WorldScores | None:
    """Evaluate the graph in fresh worlds. The result is None if Ctrl-C stopped it."""
    with (
        thread_limit(1),
        single_threaded_blas(),
        Workers(1, stop_flag) as workers,
        suppress(Stopped),
    ):
        values = world_values(worlds.space, automaton, workers, digits)
        ceiling, _ = ceilings_with_leaves(worlds.space, digits, workers)
        workers.raise_if_stopped()
        assumptions.check_value_range(worlds, values)
        return WorldScores(values.values, ceiling.values, values.error)
    return None


def solve_replicate(
    sample: Problem, setup: ReplicateSettings, stop_flag: Ints | None
) -> ReplicateBounds | None:
    """Solve one replicate up to its last level. The result is None if Ctrl-C stopped it."""
    if not len(sample.space.start_visible):  # every run ends at once, so no policy loses
        return ReplicateBounds(
            np.zeros(len(setup.work_at_level)), np.zeros(len(setup.work_at_level)), 0.0
        )
    with (
        thread_limit(1),
        single_threaded_blas(),
        Workers(1, stop_flag) as workers,
        suppress(Stopped),
    ):
        assumptions.check_value_range(sample, None)
        ceiling, leaves = ceilings_with_leaves(sample.space, setup.digits, workers)
        precision = max(setup.precision, 4 * ceiling.error)
        steps = list(climb(sample.space, leaves, setup.work_at_level, precision, _MEMORY, workers))
        workers.raise_if_stopped()
        lower, upper, work = np.array(steps).T
        least_upper = np.minimum.accumulate(upper)
        loss = optimal_loss(
            ceiling.values, ceiling.error, setup.limits, least_upper, sample.weights
        )
        return ReplicateBounds(loss, work, float(upper[-1] - lower[-1]))
    return None


def relax_replicate(
    sample: Problem,
    setup: ReplicateSettings,
    moves: NoiseMoves,
    law: Floats,
    stream: tuple[int, ...],
    stop_flag: Ints | None,
) -> ReplicateBounds | None:
    """Bound a replicate's optimal loss, on average, by revealing its noise. It has one level."""
    if not moves.fits(sample.tables, law):
        return ReplicateBounds(np.zeros(1), np.zeros(1), 0.0)
    with (
        thread_limit(1),
        single_threaded_blas(),
        Workers(1, stop_flag) as workers,
        suppress(Stopped),
    ):
        assumptions.check_value_range(sample, None)
        known = KnownValues.of(sample, setup.digits, workers)
        gaps = known.v[:, sample.tables.pairs.state] - known.q
        rng = np.random.default_rng([_REVEALED_NOISE, *stream])
        losses, work = least_losses(sample.tables, gaps, moves, law, rng)
        loss = max(float(losses @ sample.weights) - known.sum_error, 0.0)
        return ReplicateBounds(np.array([loss]), np.array([work]), 0.0)
    return None


def optimal_loss(
    ceiling: Floats,
    error: float,
    limits: tuple[float, float],
    upper: Floats,
    weights: Floats | None = None,
) -> Floats:
    """Y = max(0, mean u − the solver's upper bound), with u lowered by its numerical error."""
    return np.maximum(np.average(np.clip(ceiling, *limits), weights=weights) - error - upper, 0.0)


def require_same_ranges(problem: Problem, other: Problem) -> Problem:
    """Python control flow can give a rare draw other labels or ranges than the K had."""
    same_rewards = problem.rewards.vary is not False or (
        not other.rewards.vary and problem.rewards.limits == other.rewards.limits
    )
    if problem.spec != other.spec or not same_rewards:
        raise AssumptionError("the labels, discount or ranges differ between draws")
    return other.without_source()
