"""The order of a certificate's work: a pilot, then the counts, then the draws that are scored."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._bounds import assumptions, effort
from mcbrl_ppl._bounds.effort import CertificateConfig
from mcbrl_ppl._bounds.jobs import PILOT, SCORED, JobRunner, finished_part, job_runner
from mcbrl_ppl._bounds.scores import ReplicateBounds, WorldScores
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import (
    MCBRLError,
    failure_probability,
    not_negative,
    seed_number,
    warn,
    whole_number,
)
from mcbrl_ppl._support.machine import require_memory
from mcbrl_solver.compress.graphs.automaton import Automaton

MORE = 4  # times a setting, for the gain that is foreseen from raising it
_MOST_FRESH_DRAWS, _MOST_EFFORT = 100_000_000, 10_000  # hours of work, for the smallest world
_FIRST_FRESH = 200  # worlds that are evaluated beside the pilot, so that Ctrl-C finds some
_ESTIMATE_FRESH = 2000  # where there is no bound; a posterior's draws are slow
_ESTIMATE_SAMPLES, _ESTIMATE_SHARE = 6, 1 / 20  # and the share of the budget that solves each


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
    config: CertificateConfig = CertificateConfig()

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
    paired: tuple[WorldScores | None, ...] = ()  # without a bound: the graph in each replicate
    is_count_given: bool = False
    gain_from_effort: float = 0.0
    slack: float = 0.0

    @property
    def num_solved(self) -> int:
        return self.replicate_size * sum(replicate is not None for replicate in self.replicates)


def gather_evidence(
    problem: Problem,
    automaton: Automaton,
    own: WorldScores,
    evaluation: float,
    settings: CertifyOptions,
) -> Evidence:
    """`evaluation` is the counted work of evaluating the graph in one world."""
    source, loss = problem.source_for("certify"), float(own.loss.mean())
    costs = effort.Costs.of(problem, source, evaluation, settings.effort, settings.config)
    limits, digits = assumptions.value_limits(problem), effort.digits_for(problem, loss)
    setup = effort.replicate_settings(costs, loss, digits, limits)
    expected = effort.Expectation(
        own.loss, float(own.value.mean()), limits[1] - limits[0], math.log(2 / settings.tau),
        settings.num_fresh,
    )  # fmt: skip
    fresh: list[WorldScores | None] = []
    pilots: list[ReplicateBounds | None] = []
    replicates: list[ReplicateBounds | None] = []
    with job_runner(
        problem, source, automaton, settings.seed, costs.chunk, settings.executor
    ) as run:
        first = min(settings.num_fresh or _FIRST_FRESH, _FIRST_FRESH)
        run.run(
            "Certifying: a pilot",
            run.fresh(0, first, digits, fresh),
            run.replicates(setup, effort.pilot_levels(setup, costs), PILOT, pilots),
        )
        # The pilot settles the counts, and is then thrown away. No fresh world has a say.
        seen = [replicate for replicate in pilots if replicate]
        chosen = effort.allocate(setup, seen, costs, expected)
        usual = effort.schedule(chosen.counts)
        levels = usual + effort.pooled_schedule(
            chosen, settings.pooled_samples, settings.pool_time_limit
        )
        run.run(
            f"Certifying: {chosen.num_fresh:,} fresh worlds and {len(levels):,} replicates",
            run.fresh(first, chosen.num_fresh, digits, fresh),
            run.replicates(setup, levels, SCORED, replicates),
        )
        was_interrupted = run.is_stopped
    _warn_of_failures(run)
    greater = costs._replace(effort=MORE * costs.effort)
    taller = setup._replace(work_at_level=effort.level_work(greater, setup.size))
    return Evidence(
        _first_part(fresh), chosen.num_fresh, replicates, setup.size, was_interrupted,
        levels=tuple(levels),
        ends=(finished_part(replicates), min(len(usual), len(replicates)), len(replicates)),
        slack=chosen.slack,
        is_count_given=settings.num_fresh is not None,
        gain_from_effort=chosen.bound - effort.allocate(taller, seen, greater, expected).bound,
    )  # fmt: skip


def gather_estimate(
    problem: Problem,
    automaton: Automaton,
    own: WorldScores,
    evaluation: float,
    settings: CertifyOptions,
) -> Evidence:
    """Where no bound holds: a few ordinary samples, each solved and given to the graph."""
    source, loss = problem.source_for("certify"), float(own.loss.mean())
    costs = effort.Costs.of(problem, source, evaluation, settings.effort, settings.config)
    digits = effort.digits_for(problem, loss)
    setup = effort.replicate_settings(costs, loss, digits, (-math.inf, math.inf))
    setup = setup.up_to(effort.level_within(setup, _ESTIMATE_SHARE * costs.budget))
    usual = min(_ESTIMATE_FRESH * max(settings.effort, 0.1), costs.budget / costs.fresh / 2)
    count = settings.num_fresh or max(int(usual), 2)
    size = int(np.clip(count // _ESTIMATE_SAMPLES, 2, 2 * setup.size))
    fresh: list[WorldScores | None] = []
    paired: list[WorldScores | None] = []
    replicates: list[ReplicateBounds | None] = []
    with job_runner(
        problem, source, automaton, settings.seed, costs.chunk, settings.executor
    ) as run:
        if settings.num_fresh:
            run.run("Evaluating the graph in fresh worlds", run.fresh(0, count, digits, fresh))
        jobs = run.paired(setup._replace(size=size), _ESTIMATE_SAMPLES, paired, replicates)
        run.run("Estimating the regret", jobs)
        was_interrupted = run.is_stopped
    _warn_of_failures(run)
    measured = _first_part(fresh or paired)  # each draw of a posterior runs its sampler again
    return Evidence(measured, count, replicates, size, was_interrupted, paired=(*paired,))


def _first_part(fresh: list[WorldScores | None]) -> WorldScores | None:
    """Join the chunks before the first missing one. Later ones could be biased to quick worlds."""
    parts = [part for part in fresh[: finished_part(fresh)] if part]
    return WorldScores.joined(parts) if parts else None


def _warn_of_failures(run: JobRunner) -> None:
    if run.failures:
        warn(
            f"{len(run.failures):,} of the certificate's replicates failed, the first with "
            f"{run.failures[0]!r}. Each counts as 0, so a bound holds, but is looser."
        )
