"""An agent's mean value on a problem's own worlds, by simulation on common random numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._policies.agents.base import Runner
from mcbrl_ppl._policies.gaps import KnownValues, score_runs
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Workers

_RUNS_IN_A_JOB = 512
_NESTED = 29  # names a stream of random numbers that no search uses
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class RunDesign(NamedTuple):
    """The world and the random key of each run. Agents that share them meet the same luck."""

    world: Ints  # [run]
    key: Ints  # [run]

    @staticmethod
    def spread(weights: Floats, count: int, rng: np.random.Generator) -> RunDesign:
        """A systematic sample of the worlds, in which each has its weight's share of the runs."""
        edges = np.cumsum(weights)
        points = (np.arange(count) + rng.random()) / count * edges[-1]
        return RunDesign(np.searchsorted(edges[:-1], points, "right"), run_keys(count, rng))

    @staticmethod
    def nested(weights: Floats, count: int, seed: int) -> RunDesign:
        """Runs that are spread as evenly, and that begin with those of any smaller count."""
        rng, edges = np.random.default_rng([seed, _NESTED]), np.cumsum(weights)
        points = (rng.random() + _GOLDEN_RATIO * np.arange(count)) % 1 * edges[-1]
        return RunDesign(np.searchsorted(edges[:-1], points, "right"), run_keys(count, rng))


def run_keys(count: int, rng: np.random.Generator) -> Ints:
    return rng.integers(1 << 62, size=count)


def run_values(runner: Runner, known: KnownValues, design: RunDesign, workers: Workers) -> Floats:
    """[run], each an unbiased estimate of the agent's value in that run's world."""

    def gaps(own: slice) -> Floats:
        world, key = design.world[own], design.key[own]
        return score_runs(runner, known, world, key, stop_flag=workers.stop_flag).gaps

    size = min(max(runner.batch_size, _RUNS_IN_A_JOB), 8 * _RUNS_IN_A_JOB)
    jobs = [slice(first, first + size) for first in range(0, len(design.world), size)]
    found = list(map(gaps, jobs)) if runner.is_users_agent else workers.map(gaps, jobs)
    return known.at_start[design.world] - np.concatenate(found)


def mean_of_runs(values: Floats, world: Ints) -> tuple[float, float]:
    """The mean of a `spread` design's runs, and its standard error given the problem's worlds.

    Neighbouring runs are in one world if there are enough, so their differences show the noise.
    With fewer runs than that, the error also counts the spread between worlds.
    """
    steps = np.diff(values)
    within = steps[np.diff(world) == 0]
    steps = within if 2 * len(within) >= len(steps) else steps
    return float(values.mean()), float(np.sqrt(np.mean(steps**2) / 2 / len(values)))
