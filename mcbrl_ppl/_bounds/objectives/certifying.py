"""The certificate for a goal: on a whole prior, on held-out draws, or on a sampled prior."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._bounds import assumptions, finite, terms
from mcbrl_ppl._bounds.assumptions import Fault
from mcbrl_ppl._bounds.certificate import HELD_OUT, Certificate
from mcbrl_ppl._bounds.certify import certified, with_ceiling
from mcbrl_ppl._bounds.evidence import CertifyOptions
from mcbrl_ppl._bounds.held_out import held_out_worlds
from mcbrl_ppl._bounds.objectives import fresh
from mcbrl_ppl._bounds.objectives.certificate import GoalCertificate, LimitCheck
from mcbrl_ppl._bounds.objectives.sources import PricedSource, TailSource
from mcbrl_ppl._compile.momdp import MOMDP
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.graphs.convert import Graph, to_automaton
from mcbrl_ppl._policies.objectives.columns import Column, Scorer
from mcbrl_ppl._policies.objectives.master import Dual
from mcbrl_ppl._policies.objectives.search import at_dual
from mcbrl_ppl._policies.solving import solve
from mcbrl_ppl._support.errors import AssumptionError
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.compress.graphs.measures import WorldValues

_COST_SHARE = 0.3  # of τ, for the costs in the regret under limits
_SMALLEST_TAIL = 0.02  # of the prior, to draw from by rejection
_NO_RANGE = "a metric that has a price depends on a draw, or JAX cannot trace the model to see"


class Planned(NamedTuple):
    """A policy for a goal, and what the search knows of it. None of it saw a scored world."""

    graph: Graph
    scorer: Scorer  # of the K worlds
    own: Column  # there
    upper: float  # on the objective there, of any policy within the limits
    prices: Floats  # [limit], as they are reported
    bounding_prices: Floats  # [limit], those that are likely to give the best bound


def goal_certificate(planned: Planned, settings: CertifyOptions) -> GoalCertificate:
    scorer, own = planned.scorer, planned.own
    problem, goal, value = scorer.problem, scorer.goal, scorer.objective(own)
    known = GoalCertificate(
        tau=settings.tau,
        sample_value=value,
        delta=max(planned.upper - value + own.error, 0.0),
        level=goal.level,
        is_regret=goal.is_regret,
        limits=_exact_checks(planned, scorer, own, is_bound=problem.is_whole_prior),
    )
    try:
        assumptions.check_value_range(problem, WorldValues(own.value, own.error, 0))
        if problem.is_whole_prior:
            is_listed = problem.world_names is not None and problem.num_worlds > 1
            return replace(
                known, regret=known.delta, value_lower=value - own.error,
                value_upper=value + own.error, num_listed=problem.num_worlds * is_listed,
            )  # fmt: skip
        if fresh.has_fresh_worlds(problem):
            return _of_prior(known, planned, settings)
        if problem.held_out is not None or problem.source is not None:
            worlds = problem.held_out or held_out_worlds(problem, settings)
            return _of_held_out(known, planned, worlds, settings)
    except AssumptionError as error:
        return replace(known, reason=Fault.of(error).text)
    except KeyboardInterrupt:
        return replace(known, reason="Ctrl-C came before the fresh worlds", was_interrupted=True)
    fault = assumptions.provenance_fault(problem)
    text = "a problem loaded from a file has no model to draw fresh worlds from"
    return replace(known, reason=fault.text if fault else text)


def _exact_checks(
    planned: Planned, scorer: Scorer, column: Column, *, is_bound: bool
) -> tuple[LimitCheck, ...]:
    """On a finite set of worlds. `is_bound` says whether the certificate is about that set."""
    costs, is_whole = scorer.costs(column), planned.scorer.problem.is_whole_prior
    errors = [
        0.0 if is_whole else finite.weighted_error(row, scorer.weights) for row in column.costs
    ]
    most = costs if is_bound else costs + math.inf
    return _checks(planned, costs, np.array(errors), most, 2 * column.cost_errors)


def _checks(
    planned: Planned, costs: Floats, errors: Floats, most: Floats, tolerances: Floats
) -> tuple[LimitCheck, ...]:
    rows = np.column_stack([planned.prices, costs, errors, most, tolerances]).tolist()
    return tuple(
        LimitCheck(
            limit.metric, limit.bound, limit.sign > 0, price, limit.sign * cost, error,
            limit.sign * high if high < math.inf else None,
            high <= limit.sign * limit.bound + tolerance,
        )
        for limit, (price, cost, error, high, tolerance) in zip(
            planned.scorer.goal.limits, rows, strict=True
        )
    )  # fmt: skip


def _of_held_out(
    known: GoalCertificate, planned: Planned, worlds: Problem, settings: CertifyOptions
) -> GoalCertificate:
    """Any weights within the caps give a bound, even those that this set's own scores suggest."""
    goal, prices = planned.scorer.goal, planned.bounding_prices
    scorer = Scorer(worlds, goal)
    there = scorer.column(to_automaton(planned.graph, worlds.spec))
    value = scorer.objective(there)
    weights = goal.worst_weights(there.score, worlds.weights) if goal.level < 1 else worlds.weights
    problem = at_dual(worlds, goal, Dual(weights, prices))
    own = float(weights @ there.value - prices @ scorer.costs(there))
    best = finite.best_value(
        problem.select(np.flatnonzero(problem.weights)),
        finite.MeanValue(own, own, own, there.value),
        None,
        settings,
    )
    rest = float(prices @ goal.bounds - weights @ scorer.offset) - value
    return replace(
        known,
        scope=HELD_OUT,
        regret=max(best.upper + rest + 2 * there.error, 0.0),
        estimate=max(best.estimate + rest, 0.0),
        value_lower=value - there.error,
        value_upper=value + there.error,
        num_fresh=worlds.num_worlds,
        fresh_value=value,
        num_pooled=best.num_solved,
        limits=_exact_checks(planned, scorer, there, is_bound=True),
        was_interrupted=best.was_interrupted,
    )


def _of_prior(
    known: GoalCertificate, planned: Planned, settings: CertifyOptions
) -> GoalCertificate:
    problem, goal, own = planned.scorer.problem, planned.scorer.goal, planned.own
    new = fresh.in_fresh_worlds(own, problem, goal, "certify", settings)
    count, tau = len(new.score), settings.tau
    most = [
        fresh.mean_above(
            row, error, fresh.cost_range(problem, limit)[1], guess, tau / len(own.costs)
        )
        for limit, row, error, guess in zip(
            goal.limits, new.costs, new.cost_errors, own.costs, strict=True
        )
    ]
    errors = np.array([terms.standard_error(row) for row in new.costs])
    known = replace(
        known,
        num_fresh=count,
        fresh_value=float(goal.measure(new.score, np.full(count, 1 / count))),
        could_be_exact=problem.source_for("certify").is_finite(),
        limits=_checks(planned, new.costs.mean(axis=1), errors, np.array(most), 0 * errors),
    )
    bounded = _with_tail if goal.is_cautious else _with_prices
    return bounded(known, planned, new, settings)


def _with_prices(
    known: GoalCertificate, planned: Planned, new: Column, settings: CertifyOptions
) -> GoalCertificate:
    """regret ≤ ε + λ · (b − the policy's cost), where ε is its regret for the reward r − λ · c."""
    problem, goal, own = planned.scorer.problem, planned.scorer.goal, planned.own
    prices, tau = planned.bounding_prices, settings.tau
    if (ends := fresh.value_range(problem)) != fresh.UNKNOWN:
        known = replace(
            known,
            value_lower=fresh.mean_below(new.value, new.error, ends[0], own.value, tau / 2),
            value_upper=fresh.mean_above(new.value, new.error, ends[1], own.value, tau / 2),
        )
    for_costs, unused = _COST_SHARE * tau * bool(prices.any()), 0.0
    for at in np.flatnonzero(prices):
        least, failure = fresh.cost_range(problem, goal.limits[at])[0], for_costs / len(prices)
        cost = fresh.mean_below(new.costs[at], new.cost_errors[at], least, own.costs[at], failure)
        unused += float(prices[at] * (goal.bounds[at] - cost))
    source = PricedSource(problem, goal, prices)
    found = _usual(planned.graph, source.planned(), settings._replace(tau=tau - for_costs))
    known = _with_findings(known, found, float(prices @ (goal.bounds - new.costs.mean(axis=1))))
    if ends != fresh.UNKNOWN and unused == math.inf:
        return replace(known, reason=_NO_RANGE)
    return known if found.regret is None else replace(known, regret=max(found.regret + unused, 0.0))


def _with_tail(
    known: GoalCertificate, planned: Planned, new: Column, settings: CertifyOptions
) -> GoalCertificate:
    """No policy's CVaR is above its mean over a set A of worlds, if P(A) ≥ α."""
    problem, goal, own, tau = planned.scorer.problem, planned.scorer.goal, planned.own, settings.tau
    share = max(goal.level, _SMALLEST_TAIL)
    threshold = fresh.quantile_above(new, share, tau / 8)
    share = float(np.mean(new.score <= threshold))
    source = TailSource(problem, goal._replace(limits=()), own.automaton, threshold, share)
    # Each world of the tail takes 1 / share draws, which the usual budget does not allow for.
    tail_settings = settings._replace(
        tau=tau / 2,
        num_fresh=max(int(share * len(new.score)), 2),
        effort=settings.effort * min(2 * share, 1),
    )
    found = _usual(planned.graph, source.planned(own.score), tail_settings)
    in_tail = float(new.score[new.score <= threshold].mean())
    known = _with_findings(known, found, in_tail - (known.fresh_value or 0.0))
    if (ends := fresh.value_range(problem)) == fresh.UNKNOWN:
        return known
    least, most = (ends[0] - ends[1], 0.0) if goal.is_regret else ends
    lower = fresh.cvar_below(new, own, goal.level, least, tau / 8)
    upper = fresh.cvar_above(new, goal.level, most, tau / 2)
    known = replace(known, value_lower=lower, value_upper=upper)
    if found.regret is None or found.value_upper is None or found.optimal_loss_lower is None:
        return known
    best = -found.optimal_loss_lower if goal.is_regret else found.value_upper + found.regret
    return replace(known, regret=max(best - lower, 0.0))


def _usual(graph: Graph, problem: Problem, settings: CertifyOptions) -> Certificate:
    """The certificate for the mean. Its bounds do not use the solution, so the first one serves."""
    solution, ceiling = with_ceiling(solve(MOMDP(problem), max_iterations=0))
    return certified(graph, solution, ceiling, settings._replace(is_derived=True)).certificate


def _with_findings(known: GoalCertificate, found: Certificate, added: float) -> GoalCertificate:
    return replace(
        known,
        reason=found.reason,
        estimate=None if found.estimate is None else max(found.estimate + added, 0.0),
        num_pooled=found.num_pooled,
        was_interrupted=found.was_interrupted,
    )
