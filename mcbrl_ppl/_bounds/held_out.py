"""The certificate against draws that the policy never saw, which are themselves a finite prior."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mcbrl_ppl._bounds import advice, effort, finite
from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.evidence import CertifyOptions
from mcbrl_ppl._bounds.planned import PlannedScores
from mcbrl_ppl._bounds.scores import WorldScores
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.errors import AssumptionError

_DRAWING_SHARE = 0.5  # of the budget, at most
_FEWEST_DRAWS = 200


def held_out_worlds(problem: Problem, settings: CertifyOptions) -> Problem:
    """New draws from the problem's source: for a posterior, a second run of its sampler."""
    source = problem.source_for("certify")
    costs = effort.Costs.of(problem, source, 0.0, settings.effort, settings.config)
    wanted = settings.config.held_out * settings.effort
    count = max(int(min(wanted, _DRAWING_SHARE * costs.budget / costs.fresh)), _FEWEST_DRAWS)
    return source.draw(settings.num_fresh or count, "certify", settings.seed).without_source()


def held_out_certificate(
    known: Certificate,
    planned: PlannedScores,
    solution: Solution,
    own: WorldScores,
    worlds: Problem,
    settings: CertifyOptions,
) -> Certificate | None:
    """`known` with its bounds for these worlds, or None if Ctrl-C came before any."""
    value, was_interrupted = finite.mean_value(planned, worlds, settings)
    if value is None:
        return None
    # Test worlds have no draws, from which to work out the noise's law.
    source = planned.problem.source if planned.problem.held_out is None else None
    best = finite.best_value(worlds, value, source.noise() if source else None, settings)
    weights = worlds.weights
    if best.upper < value.lower - 2 * own.error:
        raise AssumptionError(
            "the policy earned more on the held-out draws than any policy can. That is bad luck "
            "with probability at most tau; otherwise it learns from rewards that no observation "
            "shows"
        )
    regret, ceiling = max(best.upper - value.lower, 0.0), float(best.ceiling @ weights)
    estimate, scores = best.estimate - value.estimate, WorldScores(value.by_world, best.ceiling, 0)
    spread = math.hypot(
        finite.weighted_error(scores.loss, weights), value.spread * math.sqrt(weights @ weights)
    )
    parts = {
        "solver": known.delta,
        "generalisation": estimate - known.delta,
        "fresh_draws": value.estimate - value.lower,
        "planning_draws": best.upper - best.estimate,
    }
    gains = advice.planning_gains(solution, known.sample_value) | {
        "num_samples": (ceiling - value.estimate - advice.mean_loss(planned, own)) / 2 - spread,
        "effort": best.gain_from_effort + parts["fresh_draws"] / 2,
    }
    return replace(
        known,
        regret=regret,
        relative_regret=advice.relative(regret, (value.lower, value.upper), worlds),
        estimate=max(estimate, 0.0),
        estimate_standard_error=math.hypot(value.standard_error, best.standard_error),
        held_out_standard_error=spread if np.count_nonzero(weights) > 1 else None,
        value_lower=value.lower,
        value_upper=value.upper,
        num_fresh=worlds.num_worlds,
        num_runs=value.num_runs,
        fresh_value=value.estimate,
        fresh_standard_error=math.hypot(
            value.standard_error, finite.weighted_error(value.by_world, weights)
        ),
        loss_upper=ceiling - value.lower,
        optimal_loss_lower=ceiling - best.upper,
        num_pooled=best.num_solved,
        parts=parts,
        warning=None
        if settings.is_derived
        else advice.overfitting_warning(planned, own, scores, weights),
        remedy=advice.remedy(planned.problem, gains, regret, own.error),
        was_interrupted=was_interrupted or best.was_interrupted,
    )
