"""`value_of_information`: which signals are meant, which worlds they are valued on, and advice."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from mcbrl_ppl._analysis.information.on_worlds import OnWorlds, uninformed_value
from mcbrl_ppl._analysis.information.parts import InformationConfig, PartSolver
from mcbrl_ppl._analysis.information.result import Finding, Interval, ValueOfInformation
from mcbrl_ppl._analysis.information.signals import WHOLE_WORLD, Signal, Sites, sites_meant
from mcbrl_ppl._analysis.results import PlanResults
from mcbrl_ppl._bounds.assumptions import Fault
from mcbrl_ppl._bounds.evidence import CertifyOptions
from mcbrl_ppl._bounds.jobs import job_runner
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.graphs.losses import ceilings
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import AssumptionError, MCBRLError, listing
from mcbrl_ppl._support.rounding import figure

_WIDE = 0.25  # of the value of knowing the world: a wider interval is of little use
_NEGLIGIBLE = 1e-3  # of the plan's value: a narrower one is always of use


def value_of_information(
    plan: PlanResults,
    sites: str | Iterable[str] | None,
    study: Callable[[Mapping[str, Any]], Any] | None,
    effort: float,
    tau: float | None,
    seed: int,
) -> ValueOfInformation:
    problem, config = record_of(plan.problem), config_of(InformationConfig)
    tau = plan.certificate.tau if tau is None else tau
    settings = CertifyOptions(tau, None, 0, seed=seed, effort=effort).checked()
    signals, is_table = _signals(problem, sites, study), sites is None and study is None
    is_of_prior = problem.provenance.is_of_prior and problem.held_out is None
    can_draw = is_of_prior and problem.source is not None and plan.certificate.reason is None
    ceiling = ceilings(problem)
    work = config.budget(problem, settings.effort) / max(1 + len(signals) - 2 * is_table, 1)
    plain = None if can_draw else uninformed_value(plan, ceiling, settings)
    with job_runner(None, settings.deadline) as run:
        solver = PartSolver.of(run, plan.solution, ceiling.values, settings.effort)
        if plain is None:
            from mcbrl_ppl._analysis.information.on_prior import OnPrior  # loads JAX

            prior = OnPrior.of(problem, ceiling, solver, config, work, settings)
            signals = prior.without_deterministic(signals) if is_table else signals
            try:
                findings = prior.findings(signals)
            except AssumptionError as error:
                raise MCBRLError(f"No bound holds, because {Fault.of(error).text}.") from error
        else:
            worlds = OnWorlds(problem, ceiling, solver, config, work, settings)
            findings = worlds.findings(signals, plain)
    found = {signal.name: own for signal, own in zip(signals, findings, strict=True)}
    rows = {name: _interval(own) for name, own in found.items()}
    if is_table:
        order = sorted([*rows][:-1], key=lambda name: -rows[name].estimate)
        rows = {name: rows[name] for name in (*order, WHOLE_WORLD.name)}
    loss = float(ceiling.values @ problem.weights) - plan.solution.lower
    notes = [*_limits(found), *_advice(found, loss, plan.solution.lower)]
    if plain is None:
        return ValueOfInformation(rows, settings.tau, "the prior", tuple(notes))
    if is_of_prior:
        reason = plan.certificate.reason or "a plan that was loaded has no model to draw from"
        notes.insert(0, f"These are not bounds for the prior itself, because {reason}.")
    return ValueOfInformation(rows, plain.tau, scope_of(problem), tuple(notes))


def scope_of(problem: Problem) -> str:
    """A problem's own worlds, in words."""
    if problem.is_whole_prior:
        is_listed = problem.world_names is not None
        return f"the {problem.num_worlds:,} listed worlds" if is_listed else "the whole prior"
    return f"the plan's own {problem.num_worlds:,} {problem.provenance.noun}"


def _signals(problem: Problem, sites: Any, study: Any) -> list[Signal]:
    if study is None:
        each = [Sites(name, (name,)) for name in problem.draws if name != WHOLE_WORLD.name]
        return [*each, WHOLE_WORLD] if sites is None else [sites_meant(problem, sites)]
    if sites is not None:
        raise MCBRLError("Give sites or study, not both.")
    if not callable(study):
        raise MCBRLError(
            "study must be a function that takes a dict of the sites' values, and samples and "
            f"returns a result, not a {type(study).__name__}."
        )
    from mcbrl_ppl._inference.studies import Study  # loads JAX

    return [Study(study)]


def _interval(found: Finding) -> Interval:
    """Information can be ignored, so its value is never negative."""
    lower, upper = max(found.lower, 0.0), max(found.upper, 0.0)
    if lower > upper:
        raise MCBRLError(
            "The bounds on the value of information crossed. That is bad luck with probability at "
            "most tau; otherwise the model does not always draw from one prior."
        )
    return Interval(*map(float, (lower, np.clip(found.estimate, lower, upper), upper)))


def _limits(found: Mapping[str, Finding]) -> list[str]:
    """What an upper end has to count as learnt, beside what was asked about."""
    notes = [
        f"The upper end for {name!r} counts all of {listing(own.added)} as learnt too, because "
        "they depend on each other."
        for name, own in found.items()
        if own.added
    ]
    if binned := [n for n, own in found.items() if own.is_binned and n != WHOLE_WORLD.name]:
        notes.append(
            f"Too few of these worlds share a value of {listing(binned, 4)}, so the upper end is "
            "that of knowing the world. The estimate and the lower end are for learning a range."
        )
    return notes


def _advice(found: Mapping[str, Finding], loss: float, value: float) -> list[str]:
    """`loss` is the most that knowing the world would add to the plan's `value`."""

    def width(own: Finding) -> float:
        return own.gap if own.is_binned else max(own.upper, 0) - max(own.lower, 0)

    widest = max(found.values(), key=width)
    if width(widest) <= max(_WIDE * loss, _NEGLIGIBLE * abs(value), 1e-9):
        return []
    if widest.gap < width(widest) / 2:
        return ["The margins for sampling make this wide. To narrow them, raise effort."]
    return [
        f"The solver's gaps, {figure(widest.gap, 2)} in all, are too wide for a sharp answer. To "
        "narrow them, raise effort, or plan with a longer time_limit."
    ]
