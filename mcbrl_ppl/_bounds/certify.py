"""`certify`. The names follow the proof in docs/regret-bounds.md."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._bounds import assumptions
from mcbrl_ppl._bounds.assumptions import Cause, Fault
from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.concentration import bernstein_margin, chernoff_floor
from mcbrl_ppl._bounds.theorem import shortfall
from mcbrl_ppl._graphs.convert import Graph, naming_faults, to_automaton
from mcbrl_ppl._graphs.losses import ceilings
from mcbrl_ppl._problem.face import MOMDP, record_of
from mcbrl_ppl._problem.provenance import Provenance
from mcbrl_ppl._problem.record import Problem, Source
from mcbrl_ppl._solving import Solution, solve
from mcbrl_ppl._support.errors import (
    AssumptionError,
    MCBRLError,
    expect,
    failure_chance,
    not_negative,
    seed_number,
    warn,
    whole_number,
)
from mcbrl_ppl._support.executors import run_jobs
from mcbrl_ppl._support.machine import all_cores, require_memory
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.graphs.automaton import Automaton
from mcbrl_solver.graphs.measures import WorldValues, world_values

_FRESH_DRAWS = 1000, 20_000  # the fewest and the most by default
_MOST_FRESH_DRAWS = 100_000_000  # hours of work, for the smallest world
_SLOW_FRESH_DRAWS = 2000  # where each draw is a call of the model, or a step of MCMC
_EVALUATION_BUDGET = 3e10  # roughly nanoseconds
_OUTCOME_COST, _SWEEPS_IN_A_COMPILATION = 300, 100  # likewise, and how many sweeps take as long
_CHUNK_ENTRIES = 1 << 22
_DIGITS = 7


class _Measures(NamedTuple):
    """Arrays over worlds; each entry is within `error` of the exact one."""

    value: Floats  # v(θ)
    ceiling: Floats  # u(θ), not yet clipped
    error: float


def certify(
    graph: Graph,
    solution: Solution,
    *,
    tau: float = 0.05,
    num_fresh: int | None = None,
    pooled_samples: int = 0,
    pool_time_limit: float = 5.0,
    seed: int = 0,
    executor: Executor | None = None,
) -> Certificate:
    """Bound a graph's regret against the Bayes-optimal policy of the true prior, and its value.

    Any graph will do, if it was chosen without seeing this certificate: to keep the best of
    several, split `tau` among them. The bounds are about the graph, not about `BeliefAgent`, and
    about the average over the prior, not about any one world. A problem that is its whole prior
    needs no fresh worlds: the regret is at most δ, with certainty.

    Args:
        tau: the chance that a bound fails.
        num_fresh: new worlds to evaluate the graph in. By default 20,000, or fewer for a large
            problem; the number is settled before any is drawn.
        pooled_samples: further samples of K worlds, each solved for its upper bound, which
            tighten the regret bound.
        pool_time_limit: seconds for each of them.
        seed: picks the fresh and the pooled worlds. They never share a key with those of
            `compile_prior` or `MOMDP.fresh`.
        executor: runs the pooled solves; by default, local processes.
    """
    expect("solution", solution, Solution, "the result of solve")
    settings = Settings(tau, num_fresh, pooled_samples, pool_time_limit, seed, executor)
    return certified(graph, solution, settings.checked())[0]


class Settings(NamedTuple):
    """The options of `certify`."""

    tau: float
    num_fresh: int | None
    pooled_samples: int
    pool_time_limit: float = 5.0
    seed: int = 0
    executor: Executor | None = None

    def checked(self) -> Settings:
        whole_number("pooled_samples", self.pooled_samples, 0)
        not_negative("pool_time_limit", self.pool_time_limit)
        _check_num_fresh(self.num_fresh)
        return self._replace(tau=failure_chance(self.tau), seed=seed_number(self.seed))


def certified(
    graph: Graph, solution: Solution, settings: Settings
) -> tuple[Certificate, Fault | None]:
    """With the fault, if any, that left it without its guarantees."""
    problem = record_of(solution.problem)
    automaton, fault = to_automaton(graph, problem.frame), _fault(problem)
    with naming_faults(graph, problem.frame):
        values = _values(automaton, problem)
        known = Certificate(
            tau=settings.tau,
            sample_value=float(values.values @ problem.weights),
            delta=shortfall(values, solution),
            reason=None if fault is None else fault.text,
        )
        try:
            assumptions.check_value_range(problem, values)
            if problem.is_whole_prior:
                return _certain(known, values.error), None
            if problem.source is None:
                return known, fault
            known = replace(known, could_be_exact=problem.source.is_finite())
            count = settings.num_fresh or _affordable_draws(problem, problem.source, values)
            own = _measures(problem, values)
            fresh = _measure_fresh(automaton, problem, problem.source, count, settings.seed)
            known = _with_estimates(known, own, fresh)
            if fault:
                return known, fault
            optimal_losses = [_optimal_loss(problem, own.ceiling, own.error, solution.upper)]
            optimal_losses += _pool(problem, problem.source, settings)
        except AssumptionError as error:
            return replace(known, reason=Fault.of(error).text), Fault.of(error)
    return _with_bounds(known, problem, fresh, optimal_losses), None


def _certain(known: Certificate, error: float) -> Certificate:
    """π* is a policy on these very worlds, so the solver's upper bound is above it."""
    nothing_drawn = dict.fromkeys(("generalisation", "fresh_draws", "planning_draws"), 0.0)
    return replace(
        known,
        reason=None,
        regret=known.delta,
        value_lower=known.sample_value - float(error),
        value_upper=known.sample_value + float(error),
        parts={"solver": known.delta, **nothing_drawn},
    )


def _check_num_fresh(num_fresh: int | None) -> None:
    if num_fresh is not None and whole_number("num_fresh", num_fresh, 2) > _MOST_FRESH_DRAWS:
        raise MCBRLError(f"num_fresh is {num_fresh:,}, and the limit is {_MOST_FRESH_DRAWS:,}.")
    require_memory(64.0 * (num_fresh or 0), "So many fresh worlds", "Lower num_fresh.")


def _fault(problem: Problem) -> Fault | None:
    if fault := assumptions.provenance_fault(problem):
        return fault
    if problem.source is None:
        return Fault(
            Cause.NO_MODEL, "a problem loaded from a file has no model to draw fresh worlds from"
        )
    return assumptions.reward_fault(problem) if problem.frame.value_range is None else None


def _values(automaton: Automaton, problem: Problem) -> WorldValues:
    with all_cores() as workers:
        return world_values(problem.space, automaton, workers, _DIGITS)


def _affordable_draws(problem: Problem, source: Source, values: WorldValues) -> int:
    most = (
        _FRESH_DRAWS[1]
        if source.is_vectorised and problem.provenance is Provenance.INDEPENDENT
        else _SLOW_FRESH_DRAWS
    )
    # Compiling a world and finding its ceiling go by the size of its table.
    sweeps = 1 + (problem.frame.horizon or 0) / _SWEEPS_IN_A_COMPILATION
    cost = values.cost / problem.num_worlds
    cost += _OUTCOME_COST * sweeps * len(problem.tables.outcomes.chance.column)
    affordable = _EVALUATION_BUDGET / max(cost, 1)
    return int(np.clip(affordable // 1000 * 1000, _FRESH_DRAWS[0], most))


def _measures(problem: Problem, values: WorldValues) -> _Measures:
    ceiling = ceilings(problem)
    return _Measures(values.values, ceiling.values, max(values.error, ceiling.error))


def _measure_fresh(
    automaton: Automaton, problem: Problem, source: Source, count: int, seed: int
) -> _Measures:
    tables = problem.tables
    entries = (
        len(problem.space.wiring.pool) + tables.mean_reward.scale.size * tables.objective.num_stages
    )
    size = int(np.clip(_CHUNK_ENTRIES // entries // 128 * 128, 128, 4096))
    chunks = []
    with progress_bar(f"Evaluating the graph in {count:,} fresh worlds", count) as update:
        for first in range(0, count, size):
            worlds = source.draw(min(size, count - first), "certify", seed, first)
            _require_same_ranges(problem, worlds)
            values = _values(automaton, worlds)
            assumptions.check_value_range(worlds, values)
            chunks.append(_measures(worlds, values))
            update(completed=first + size)
    value, ceiling, error = zip(*chunks, strict=True)
    return _Measures(np.concatenate(value), np.concatenate(ceiling), max(error))


def _require_same_ranges(problem: Problem, other: Problem) -> None:
    """Python control flow can give a rare draw other labels or ranges than the K had."""
    same_rewards = problem.rewards.vary is not False or (
        not other.rewards.vary and problem.rewards.limits == other.rewards.limits
    )
    if problem.frame != other.frame or not same_rewards:
        raise AssumptionError("the labels, discount or ranges differ between draws")


def _with_estimates(known: Certificate, own: _Measures, fresh: _Measures) -> Certificate:
    count = len(fresh.value)
    own_loss, fresh_loss = own.ceiling - own.value, fresh.ceiling - fresh.value
    # Losses vary far less between worlds than values do, so they show overfitting sooner.
    excess = fresh_loss.mean() - own_loss.mean()
    noise = 4 * fresh_loss.std(ddof=1) / np.sqrt(count) + 10 * (own.error + fresh.error)
    warning = None
    if excess > max(0.25 * fresh_loss.mean(), noise):
        warning = (
            f"K = {len(own.value):,} is too small for this prior. The graph is worth "
            f"{known.sample_value:.4g} on its own worlds and {fresh.value.mean():.4g} on fresh "
            f"ones, where it loses {fresh_loss.mean():.3g} against knowing the world instead of "
            f"{own_loss.mean():.3g}. Give plan some seconds of refine=, or use more samples."
        )
        warn(warning)
    return replace(
        known,
        num_fresh=count,
        fresh_value=float(fresh.value.mean()),
        fresh_standard_error=float(fresh.value.std(ddof=1) / np.sqrt(count)),
        warning=warning,
    )


def _optimal_loss(problem: Problem, ceiling: Floats, error: float, upper: float) -> float:
    """The mean loss of π* on these worlds is at least (mean u) − (the solver's upper bound)."""
    return float(np.clip(ceiling, *assumptions.value_limits(problem)).mean() - error - upper)


def _solve_pooled(problem: Problem, time_limit: float, seed: int) -> float:
    assumptions.check_value_range(problem, None)
    if not len(problem.space.start_visible):  # every run ends at once, so no policy loses
        return 0.0
    return _optimal_loss(
        problem, *ceilings(problem), solve(MOMDP(problem), time_limit=time_limit, seed=seed).upper
    )


def _pool(problem: Problem, source: Source, settings: Settings) -> list[float]:
    def job(number: int) -> partial[float]:
        sample = source.draw(problem.num_worlds, "pool", settings.seed, number)
        _require_same_ranges(problem, sample)
        return partial(_solve_pooled, sample.without_source(), settings.pool_time_limit, number)

    count = settings.pooled_samples
    results = dict(
        run_jobs(map(job, range(count)), count, settings.executor, "Solving pooled samples")
    )
    return [results[number] for number in range(count)]


def _with_bounds(
    known: Certificate, problem: Problem, fresh: _Measures, optimal_losses: list[float]
) -> Certificate:
    low, high = assumptions.value_limits(problem)
    width, half = high - low, known.tau / 2
    loss = np.clip(fresh.ceiling, low, high) - fresh.value
    # regret = E loss(π̂) − E loss(π*), and each term gets τ/2
    loss_upper = min(
        float(loss.mean()) + bernstein_margin(loss, 2 * fresh.error, width, half), width
    )
    optimal_loss = float(np.mean(np.maximum(optimal_losses, 0)))
    num_pooled = problem.num_worlds * len(optimal_losses)
    optimal_loss_lower = chernoff_floor(optimal_loss, num_pooled, width, half)
    margin = bernstein_margin(fresh.value, fresh.error, width, half)
    return replace(
        known,
        regret=max(loss_upper - optimal_loss_lower, 0.0),
        value_lower=max(float(fresh.value.mean()) - margin, low),
        value_upper=min(float(fresh.value.mean()) + margin, high),
        loss_upper=loss_upper,
        optimal_loss_lower=optimal_loss_lower,
        num_pooled=num_pooled,
        parts={
            "solver": known.delta,
            "generalisation": float(loss.mean()) - optimal_loss - known.delta,
            "fresh_draws": loss_upper - float(loss.mean()),
            "planning_draws": optimal_loss - optimal_loss_lower,
        },
    )
