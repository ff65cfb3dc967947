"""A policy's figures in fresh worlds of the prior, and the confidence bounds that they give."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mcbrl_ppl._bounds import assumptions, effort
from mcbrl_ppl._bounds.concentration import Bets, floor_of_mean
from mcbrl_ppl._bounds.evidence import CertifyOptions
from mcbrl_ppl._bounds.scores import require_same_ranges
from mcbrl_ppl._compile.problem import Problem, Purpose
from mcbrl_ppl._policies.objectives.columns import Column, Scorer
from mcbrl_ppl._policies.objectives.goal import Goal, Limit
from mcbrl_ppl._policies.objectives.solver import GoalConfig
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import AssumptionError
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.base.interrupts import listening
from mcbrl_solver.compress.graphs.measures import WorldValues

_STREAM = 2**32 - 2  # apart from those of `certify`, which number their first worlds
UNKNOWN = -math.inf, math.inf


def has_fresh_worlds(problem: Problem) -> bool:
    """Whether the certificate is about the prior, by independent draws of it."""
    is_sample = problem.provenance.is_of_prior and problem.held_out is None
    return is_sample and problem.source is not None


def fresh_count(problem: Problem, column: Column, settings: CertifyOptions) -> int:
    config, costs = config_of(GoalConfig), _costs(problem, column, settings)
    fewest, most = config.fresh_worlds
    afforded = settings.effort * min(config.fresh_work / costs.fresh, most)
    return settings.num_fresh or int(np.clip(afforded, fewest, effort.MOST_FRESH))


def _costs(problem: Problem, column: Column, settings: CertifyOptions) -> effort.Costs:
    evaluation = column.work * (1 + len(column.costs)) / problem.num_worlds
    return effort.Costs.of(problem, problem.source, evaluation, settings.effort, settings.config)


def in_fresh_worlds(
    column: Column, problem: Problem, goal: Goal, purpose: Purpose, settings: CertifyOptions
) -> Column:
    """The figures of a graph that has every edge. Ctrl-C raises, in a command too."""
    count, chunk = fresh_count(problem, column, settings), _costs(problem, column, settings).chunk
    source, parts, stops = problem.source_for("certify"), list[Column](), list[bool]()
    with (
        progress_bar(f"Scoring the policy in {count:,} fresh worlds", count) as update,
        listening(lambda: stops.append(True)),
    ):
        for first in range(0, count, chunk):
            worlds = source.draw(min(chunk, count - first), purpose, settings.seed, _STREAM, first)
            parts.append(Scorer(same_ranges(problem, worlds, goal), goal).column(column.automaton))
            assumptions.check_value_range(worlds, WorldValues(parts[-1].value, parts[-1].error, 0))
            update(completed=first)
            if stops:
                raise KeyboardInterrupt
    return column._replace(
        value=np.concatenate([own.value for own in parts]),
        score=np.concatenate([own.score for own in parts]),
        costs=np.concatenate([own.costs for own in parts], axis=1),
        error=max(own.error for own in parts),
        cost_errors=np.max([own.cost_errors for own in parts], axis=0),
    )


def same_ranges(problem: Problem, drawn: Problem, goal: Goal) -> Problem:
    for limit in goal.limits:
        own, new = problem.metric(limit.metric), drawn.metric(limit.metric)
        (low, high), (least, most) = (
            step_range(problem, limit),
            sorted(limit.sign * np.array(new.limits)),
        )
        is_wider = not low <= least <= most <= high or own.is_final > new.is_final
        if own.vary is False and is_wider:
            raise AssumptionError(f"the range of the metric {limit.metric!r} differs between draws")
    return require_same_ranges(problem, drawn)


def step_range(problem: Problem, limit: Limit) -> tuple[float, float]:
    """Of one step's cost, for the whole prior. It includes 0, for a run that has ended."""
    metric = problem.metric(limit.metric)
    if metric.vary is not False:
        return UNKNOWN
    ends = [0.0, *(limit.sign * end for end in metric.limits)]
    return min(ends), max(ends)


def cost_range(problem: Problem, limit: Limit) -> tuple[float, float]:
    """Of every policy's total cost in every world of the prior."""
    step = step_range(problem, limit)
    if step == UNKNOWN or problem.metric(limit.metric).is_final:
        return step
    measured = problem.measuring(limit.metric)
    facts = measured.rewards._replace(limits=step)
    return assumptions.value_limits(replace(measured, rewards=facts, source=problem.source))


def value_range(problem: Problem) -> tuple[float, float]:
    """Of every policy's value in every world of the prior."""
    is_known = problem.spec.value_range is not None or assumptions.reward_fault(problem) is None
    return assumptions.value_limits(problem) if is_known else UNKNOWN


def mean_above(samples: Floats, error: float, most: float, guess: Floats, failure: float) -> float:
    """Above the mean of independent numbers that never exceed `most`, by betting.

    Each sample is within `error` of its number. An independent `guess` sets the stakes.
    """
    if most == math.inf:
        return math.inf
    bets = Bets.suited_to(most - guess, len(samples), failure)
    return most - floor_of_mean(np.maximum(most - samples - error, 0), bets, failure)


def mean_below(samples: Floats, error: float, least: float, guess: Floats, failure: float) -> float:
    return -mean_above(-samples, error, -least, -guess, failure)


def cvar_below(fresh: Column, own: Column, level: float, least: float, failure: float) -> float:
    """CVaR ≥ z − E (z − x)⁺ / α for any z, which is set from the policy's `own` worlds."""
    if least == -math.inf:
        return least
    z = max(float(np.quantile(own.score, level)), least)
    shortfall, guess = (np.maximum(z - part.score, 0) for part in (fresh, own))
    return max(z - mean_above(shortfall, fresh.error, z - least, guess, failure) / level, least)


def cvar_above(fresh: Column, level: float, most: float, failure: float) -> float:
    """By the DKW inequality, no quantile is above the sample's at a level that is ε higher."""
    count = len(fresh.score)
    shift = math.sqrt(math.log(1 / failure) / (2 * count))
    edges = np.append(np.arange(count + 1) / count, np.inf)
    shares = np.diff(np.clip(edges, shift, shift + level)) / level
    return min(float(shares @ np.append(np.sort(fresh.score), most)) + fresh.error, most)


def quantile_above(fresh: Column, level: float, failure: float) -> float:
    """A score that at least this share of the prior does not exceed."""
    from scipy.stats import binom  # slow to load, which `mcbrl next` would feel

    count = len(fresh.score)
    rank = binom.isf(
        failure, count, level
    )  # P(more than so many fall below the quantile) ≤ failure
    return float(np.sort(fresh.score)[int(rank)]) + 3 * fresh.error if rank < count else math.inf
