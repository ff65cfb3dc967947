"""What a simulated run costs, and the checks on runs of a user's own code."""

from __future__ import annotations

import math
import time

import numpy as np

from mcbrl_ppl._policies.agents.base import has_memory
from mcbrl_ppl._policies.gaps import (
    NO_LIMITS,
    GapLimits,
    KnownValues,
    RunScores,
    score_runs,
    step_cost,
    usual_steps,
)
from mcbrl_ppl._policies.kinds import SimulatedPolicy
from mcbrl_ppl._policies.simulated_values import RunDesign
from mcbrl_ppl._support.errors import warn
from mcbrl_ppl._support.rounding import figure
from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.problem.tables import Tables

_BATCH_STEP_COST = 2.5e5  # counted nanoseconds of Python for a step of a batch, however small
_USUAL_BATCH = 1024
_COPY_COST = 5e4  # of a user's agent, for each run
_SLOW = 4  # times the counted cost, from which the measured one is used instead
_TIMED_RUNS, _TIMED_SECONDS = (1, 1, 8, 64), 0.25
_REPEATED_SHARE, _MOST_REPEATED = 1 / 32, 8


def least_cost(tables: Tables) -> float:
    """Counted nanoseconds for even one batch of runs."""
    return _BATCH_STEP_COST * usual_steps(tables)


def run_cost(policy: SimulatedPolicy, known: KnownValues) -> float:
    """Counted nanoseconds for one run. The clock has a say only if a user's code is slow."""
    tables, runner = known.worlds.tables, policy.runner
    counted = usual_steps(tables) * step_cost(runner, tables) + _COPY_COST * runner.is_users_agent
    counted += least_cost(tables) / min(runner.batch_size, _USUAL_BATCH)
    if not policy.is_users_code:
        return counted
    measured = math.inf
    for attempt, count in enumerate(_TIMED_RUNS):  # the first may have to load kernels
        design, began = RunDesign.nested(tables.weights, count, 0), time.perf_counter()
        waited = time.thread_time()
        score_runs(runner, known, *design)
        seconds = time.perf_counter() - began
        # A busy machine must not change the result, so only a long wait counts beside the work.
        seconds = max(time.thread_time() - waited, seconds / _SLOW)
        measured = min(measured, 1e9 * seconds / count)
        if attempt and seconds > _TIMED_SECONDS:
            break
    if measured < _SLOW * counted + least_cost(tables) / count:
        return counted
    warn(
        f"The policy takes at least {figure(measured / 1e6, 2)} ms for a run, so it gets fewer "
        "runs than usual. Its margins are wider, and may differ from one call to the next."
    )
    return counted * 2.0 ** math.ceil(math.log2(measured / counted))


def checked_runs(
    policy: SimulatedPolicy,
    known: KnownValues,
    design: RunDesign,
    limits: GapLimits = NO_LIMITS,
    stop_flag: Ints | None = None,
) -> RunScores:
    """`score_runs`. A user's code must act in a few runs alone, before and after, as among all."""
    if not policy.is_users_code:
        return score_runs(policy.runner, known, *design, limits, stop_flag)
    count = int(np.clip(_REPEATED_SHARE * len(design.key), 2, _MOST_REPEATED))
    few = RunDesign(design.world[:count], design.key[:count])
    # Fresh copies of an agent would all repeat a random generator that `reset` does not seed.
    passes = (policy.runner, few), (policy.runner, design), (policy.runner.reusing_one_copy(), few)
    before, scores, after = (score_runs(r, known, *own, limits, stop_flag) for r, own in passes)
    if (before.digest != scores.digest[:count]).any() or (before.digest != after.digest).any():
        raise has_memory()
    return scores
