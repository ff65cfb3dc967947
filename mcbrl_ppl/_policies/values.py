"""Any policy's value in a problem's own worlds: exact for a graph, and otherwise simulated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.gaps import KnownValues
from mcbrl_ppl._policies.kinds import AnyPolicy, ExactPolicy, SimulatedPolicy, prepared
from mcbrl_ppl._policies.run_budget import checked_runs, run_cost
from mcbrl_ppl._policies.simulated_values import RunDesign, mean_of_runs, run_keys
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import seed_number, whole_number
from mcbrl_ppl._support.machine import all_cores, require_memory
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.compress.config import GraphConfig
from mcbrl_solver.compress.graphs.measures import WorldValues, world_values

_JOBS, _JOB_SIZES = 8, (256, 4096)
_USUAL_WORK, _USUAL_RUNS = 4e9, 20_000  # of `evaluate`: counted nanoseconds, and at most in all


class SampledValues(NamedTuple):
    """A policy's runs in a problem's own worlds."""

    known: KnownValues
    design: RunDesign
    gaps: Floats  # [run]
    run_cost: float

    @property
    def by_run(self) -> Floats:
        return self.known.at_start[self.design.world] - self.gaps

    @property
    def mean(self) -> float:
        return float(self.known.at_start @ self.known.worlds.weights - self.gaps.mean())

    @property
    def standard_error(self) -> float:
        """That which the runs add, given the worlds."""
        order = np.argsort(self.design.world, kind="stable")
        return mean_of_runs(self.gaps[order], self.design.world[order])[1]

    @property
    def by_world(self) -> Floats:
        """A world without a run gets the mean loss of the others."""
        world, count = self.design.world, self.known.worlds.num_worlds
        runs, sums = np.bincount(world, minlength=count), np.bincount(world, self.gaps, count)
        return self.known.at_start - np.where(runs, sums / np.maximum(runs, 1), self.gaps.mean())


def known_values(problem: Problem) -> KnownValues:
    return KnownValues.from_values(problem, problem.revealed_values)


def exact_values(policy: ExactPolicy, problem: Problem, digits: int) -> WorldValues:
    with policy.naming_faults(problem.spec), all_cores() as workers:
        config = config_of(GraphConfig)
        return world_values(problem.space, policy.automaton, workers, digits, config)


def sampled_values(
    policy: SimulatedPolicy, known: KnownValues, design: RunDesign, cost: float
) -> SampledValues:
    count = len(design.key)
    size = int(np.clip(-(-count // _JOBS), *_JOB_SIZES))
    with progress_bar("Simulating the policy", count) as update, all_cores() as workers:

        def gaps(first: int) -> Floats:
            own = RunDesign(*(part[first : first + size] for part in design))
            found = checked_runs(policy, known, own, stop_flag=workers.stop_flag).gaps
            update(advance=len(found))
            return found

        jobs = range(0, count, size)
        parts = list(map(gaps, jobs)) if policy.is_users_code else workers.map(gaps, jobs)
    return SampledValues(known, design, np.concatenate(parts), cost)


def sampled_within(
    policy: SimulatedPolicy, known: KnownValues, budget: float, seed: int
) -> SampledValues:
    """As many runs as the counted work allows. With one seed, all policies meet the same luck."""
    cost = run_cost(policy, known)
    count = int(np.clip(budget / cost, 2, _USUAL_RUNS))
    return sampled_values(policy, known, RunDesign.nested(known.worlds.weights, count, seed), cost)


def evaluate(
    graph: AnyPolicy, problem: MOMDP | World, *, runs: int | None = None, seed: int = 0
) -> Floats:
    """A policy's expected discounted reward in each world.

    For a graph, a `Rulebook`, or a function that reads no estimate, it is computed to about eleven
    digits. Any other policy is simulated, so each world's value is an unbiased estimate, and their
    mean is far more accurate than any one.

    Args:
        graph: any policy, as for `certify`. A function's estimates are over the worlds of
            `problem`; `Plan.evaluate` keeps them over those that were planned for.
        problem: a compiled problem, or one world.
        runs: in each world, if the policy is simulated. By default, a few seconds' worth in all.
        seed: for those runs.

    Returns:
        `[world]`, the values.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> pushover = mcbrl_models.ipd_world([1, 1, 1, 1])
        >>> mc.evaluate(mcbrl_models.always_defect(), pushover).round(3)
        array([100.])
        >>> mc.evaluate(lambda now: "cooperate", pushover).round(3)
        array([60.])
    """
    worlds = record_of(problem)
    return values_in(graph, worlds, worlds, runs, seed)


def values_in(
    policy: AnyPolicy, believed: Problem, worlds: Problem, runs: int | None, seed: int
) -> Floats:
    runs, seed = runs if runs is None else whole_number("runs", runs), seed_number(seed)
    ready = prepared(policy, believed, worlds)
    if isinstance(ready, ExactPolicy):
        return exact_values(ready, worlds, 12).values
    known, cost = known_values(worlds), 0.0
    if runs is None:
        cost = run_cost(ready, known)
        runs = max(int(min(_USUAL_WORK / cost, _USUAL_RUNS) / worlds.num_worlds), 1)
    require_memory(32.0 * runs * worlds.num_worlds, "So many runs", "Lower runs.")
    world = np.repeat(np.arange(worlds.num_worlds), runs)
    design = RunDesign(world, run_keys(len(world), np.random.default_rng(seed)))
    return sampled_values(ready, known, design, cost).by_world
