"""Any policy's expected total of each metric: exact for a graph, and otherwise simulated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.gaps import step_cost
from mcbrl_ppl._policies.kinds import ExactPolicy, SimulatedPolicy
from mcbrl_ppl._policies.simulated_values import RunDesign
from mcbrl_ppl._policies.trajectories import entries_in, first_states, trajectories
from mcbrl_ppl._policies.values import exact_values
from mcbrl_solver.acting import noise
from mcbrl_solver.base.arrays import Floats

_DIGITS = 9
_USUAL_WORK, _USUAL_RUNS = 2e9, 20_000  # counted nanoseconds, and the most runs in all
# Once γᵗ is this small, a run keeps that weight and goes on only with probability γ.
_LEAST_WEIGHT = 0.02


class WorldTotals(NamedTuple):
    """A policy's expected total of one metric in each world."""

    by_world: Floats  # [world]
    # [world], the variance that simulation adds to each. It is 0 for a graph.
    variance: Floats


def metric_totals(
    policy: ExactPolicy | SimulatedPolicy,
    worlds: Problem,
    names: Sequence[str],
    *,
    runs: int | None = None,
    seed: int = 0,
) -> dict[str, WorldTotals]:
    """A simulated policy gets `runs` in each world, by default a few seconds' worth in all.

    A metric that these worlds lack has a total of 0.
    """
    if isinstance(policy, ExactPolicy):
        exact = np.zeros(worlds.num_worlds)
        return {
            name: WorldTotals(exact_values(policy, worlds.measuring(name), _DIGITS).values, exact)
            for name in names
        }
    if runs is None:
        count = min(_USUAL_WORK / totals_run_cost(policy, worlds), _USUAL_RUNS)
        runs = max(int(count / worlds.num_worlds), 2)
    world = np.tile(np.arange(worlds.num_worlds), runs)
    design = RunDesign(world, RunDesign.nested(worlds.weights, len(world), seed).key)
    found = {}
    for name, totals in run_totals(policy, worlds, names, design).items():
        own = totals.reshape(runs, -1)  # [run, world]
        variance = own.var(axis=0, ddof=1) / runs if runs > 1 else np.full(own.shape[1], np.inf)
        found[name] = WorldTotals(own.mean(axis=0), variance)
    return found


def totals_run_cost(policy: SimulatedPolicy, worlds: Problem) -> float:
    """Counted nanoseconds for one run of `run_totals`."""
    objective = worlds.tables.objective
    steps = min(_steps_in_full(worlds) + objective.total(1.0), objective.horizon or math.inf)
    return min(steps, objective.longest_run) * step_cost(policy.runner, worlds.tables)


def run_totals(
    policy: SimulatedPolicy, worlds: Problem, names: Sequence[str], design: RunDesign
) -> dict[str, Floats]:
    """[run], for each metric an unbiased estimate of its expected total in that run's world.

    A step adds the mean over its outcomes, so a rare outcome counts even if no run meets it.
    """
    tables = worlds.tables
    measured = {name: worlds.metric(name).as_reward(tables) for name in names}
    totals: dict[str, Floats] = {name: np.zeros(len(design.key)) for name in names}
    in_full, length = _steps_in_full(worlds), np.full(len(design.key), math.inf)
    if in_full < math.inf:  # P(length > t) = γ^(t − in_full)
        luck = 1 - noise.uniforms(design.key, 0, noise.SURVIVAL)
        with np.errstate(divide="ignore"):
            length = in_full + 1 + np.floor(np.log(luck) / np.log(tables.objective.discount))
    start = first_states(worlds, design)
    for step, run, pair, _ in trajectories(policy.runner, worlds, design, start, length):
        for name, own in measured.items():
            weight = own.objective.discount ** min(step, in_full)
            totals[name][run] += weight * entries_in(own.mean_reward, pair, design.world[run])
    return totals


def _steps_in_full(worlds: Problem) -> float:
    """The steps after which a run may be stopped at random."""
    objective = worlds.tables.objective
    if objective.discount == 1 or any(own.is_undiscounted for own in worlds.metrics.values()):
        return math.inf
    return math.ceil(math.log(_LEAST_WEIGHT, objective.discount)) if objective.discount else 0
