"""`certify`. The names follow the proof in docs/regret-bounds.md."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import networkx as nx
import numpy as np

from mcbrl_ppl._bounds import advice, assumptions, finite, terms
from mcbrl_ppl._bounds.assumptions import Cause, Fault
from mcbrl_ppl._bounds.certificate import HELD_OUT, Certificate
from mcbrl_ppl._bounds.evidence import CertifyOptions, Evidence, gather_evidence
from mcbrl_ppl._bounds.held_out import held_out_certificate, held_out_worlds
from mcbrl_ppl._bounds.planned import PlannedScores
from mcbrl_ppl._bounds.scores import WorldScores, optimal_loss
from mcbrl_ppl._bounds.theorem import shortfall
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._policies.belief_policy import BeliefPolicy
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.graphs.losses import Ceilings, ceilings
from mcbrl_ppl._policies.kinds import AnyPolicy, ExactPolicy, prepared
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.errors import AssumptionError, expect

_INTERRUPTED = Fault(Cause.INTERRUPTED, "Ctrl-C came before the first fresh worlds")


class Certified(NamedTuple):
    """A certificate, with the fault that left it without its guarantees, if any."""

    certificate: Certificate
    fault: Fault | None
    planned: PlannedScores


def certify(
    graph: AnyPolicy,
    solution: Solution,
    *,
    tau: float = 0.05,
    num_fresh: int | None = None,
    pooled_samples: int = 0,
    pool_time_limit: float = 5.0,
    seed: int = 0,
    executor: Executor | None = None,
    effort: float = 1,
) -> Certificate:
    """Bound a policy's regret against the Bayes-optimal policy of the true prior, and its value.

    Any policy will do, if it was chosen without seeing this certificate: to keep the best of
    several, split `tau` among them. The bounds are about the average over the prior, not about any
    one world. For a graph on a problem that is its whole prior, the regret is at most δ, with
    certainty. A posterior is certified against held-out draws. Ctrl-C gives the bound so far.

    Args:
        graph: a policy graph, a `Rulebook`, `EstimateRules`, a `BeliefPolicy`, an `Agent`, or a
            function of one argument, `now`. That has each visible variable, `state`, `observation`,
            `last_action`, `steps_left`, and `estimate[name]`, the posterior mean of a site or a
            hidden variable. A graph, a rulebook and a function that reads no estimate are evaluated
            exactly in each world. The others are simulated.
        solution: the result of `solve`, whose problem says what the prior is.
        tau: the probability that a bound fails.
        num_fresh: new worlds to score the policy in. By default `effort` decides.
        pooled_samples: each adds a quarter as many replicates again, which never loosens the
            bound. `effort` usually gains more for the same time.
        pool_time_limit: the most that each of those may add, in seconds of counted work.
        seed: picks the fresh worlds and the replicates. They never share a key with the worlds of
            `compile_prior` or `MOMDP.fresh`.
        executor: a `concurrent.futures` executor, such as Dask's, for the replicates and the
            runs. By default they use this machine's cores. The result is the same.
        effort: a multiple of the usual work, which is at most some 20 s on two cores unless the
            worlds are large. It may be a fraction.

    Returns:
        A `Certificate`. Where no bound holds, its `regret` is None and its `reason` says why.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> solution = mc.solve(mc.compile_prior(mcbrl_models.chain, 64), max_iterations=5)
        >>> certificate = mc.certify(mc.policy_graph(solution), solution, effort=0.05)
        >>> certificate.estimate < certificate.regret
        True
    """
    expect("solution", solution, Solution, "the result of solve")
    settings = CertifyOptions(
        tau, num_fresh, pooled_samples, pool_time_limit, seed, executor, effort
    )
    settings = settings.checked()
    return certified(graph, *with_ceiling(solution), settings).certificate


def with_ceiling(solution: Solution) -> tuple[Solution, Ceilings | None]:
    """The solution with no upper bound above the value of knowing the world, and that value.

    A solve that is stopped early may not have finished this bound for itself. With one world it
    is the solver's own first bound, which is not computed again.
    """
    problem = record_of(solution.problem)
    if problem.num_worlds == 1:
        return solution, None
    ceiling = ceilings(problem)
    most = float(ceiling.values @ problem.weights)
    history = tuple(row._replace(upper=min(row.upper, most)) for row in solution.history)
    return replace(solution, history=history), ceiling


def certified(
    policy: AnyPolicy, solution: Solution, ceiling: Ceilings | None, settings: CertifyOptions
) -> Certified:
    """The solution and the ceiling are those of `with_ceiling`."""
    found = _certified(policy, solution, ceiling, settings)
    if found.certificate.remedy != "size" or isinstance(
        policy, nx.DiGraph | Rulebook | EstimateRules
    ):
        return found
    remedy = "time_limit" if isinstance(policy, BeliefPolicy) else "policy"  # neither has a size
    return found._replace(certificate=replace(found.certificate, remedy=remedy))


def _certified(
    policy: AnyPolicy, solution: Solution, ceiling: Ceilings | None, settings: CertifyOptions
) -> Certified:
    problem, config = record_of(solution.problem), settings.config
    held_out, fault = problem.held_out, _fault(problem)
    ready = prepared(policy, problem, is_all=problem.source is None and held_out is None)
    budget = config.pilot_share * config.budget * min(settings.effort, 1)
    planned = PlannedScores.of(ready, problem, budget, settings.seed)
    known = _on_planning_worlds(planned, solution, settings.tau, fault)
    naming = ready.naming_faults(problem.spec) if isinstance(ready, ExactPolicy) else nullcontext()
    try:
        assumptions.check_value_range(problem, planned.exact)
        if problem.is_whole_prior:
            return Certified(*_of_whole_prior(known, planned, solution, settings), planned)
        if problem.source is None and held_out is None:
            return Certified(known, fault, planned)
        known = replace(known, could_be_exact=bool(problem.source and problem.source.is_finite()))
        ceiling = ceiling or ceilings(problem)
        if fault is None and held_out is None:
            with naming:
                return Certified(*_of_prior(known, planned, solution, ceiling, settings), planned)
        worlds = held_out or held_out_worlds(problem, settings)
        there = ready if worlds.spec == problem.spec else prepared(policy, problem, worlds)
        found = held_out_certificate(
            known,
            planned._replace(policy=there),
            solution,
            planned.beside(ceiling),
            worlds,
            settings,
        )
    except AssumptionError as error:
        return Certified(replace(known, reason=Fault.of(error).text), Fault.of(error), planned)
    if found is None:
        return Certified(_interrupted(known), _INTERRUPTED, planned)
    if held_out is None and problem.provenance.is_of_prior:
        # The question is about the prior, where no bound holds without a range of rewards.
        return Certified(_estimate_alone(known, found), fault, planned)
    return Certified(replace(found, scope=HELD_OUT, reason=None), None, planned)


def _on_planning_worlds(
    planned: PlannedScores, solution: Solution, tau: float, fault: Fault | None
) -> Certificate:
    exact, pilot = planned.exact, planned.pilot
    return Certificate(
        tau=tau,
        sample_value=planned.mean,
        sample_standard_error=pilot.standard_error if pilot else None,
        delta=shortfall(exact, solution) if exact else max(solution.upper - planned.mean, 0.0),
        reason=None if fault is None else fault.text,
    )


def _interrupted(known: Certificate) -> Certificate:
    return replace(known, was_interrupted=True, reason=_INTERRUPTED.text)


def _fault(problem: Problem) -> Fault | None:
    if not problem.provenance.is_of_prior:
        return assumptions.provenance_fault(problem)
    if problem.source is None:
        return Fault(
            Cause.NO_MODEL, "a problem loaded from a file has no model to draw fresh worlds from"
        )
    return assumptions.reward_fault(problem) if problem.spec.value_range is None else None


def _of_whole_prior(
    known: Certificate, planned: PlannedScores, solution: Solution, settings: CertifyOptions
) -> tuple[Certificate, Fault | None]:
    """π* is a policy on these very worlds, so the solver's upper bound is above it."""
    problem = planned.problem
    value, was_interrupted = finite.mean_value(planned, problem, settings)
    if value is None:
        return _interrupted(known), _INTERRUPTED
    regret, error = known.delta, value.upper - value.estimate
    gains = advice.certain_gains(planned, solution, value.estimate)
    if value.num_runs:
        regret, error = max(solution.upper - value.lower, 0.0), 0.0
        known = replace(
            known,
            sample_value=value.estimate,
            sample_standard_error=value.standard_error,
            delta=min(max(solution.upper - value.estimate, 0.0), regret),
        )
        gains["effort"] = (regret - known.delta) / 2
    parts = {"solver": known.delta, "generalisation": 0.0, "fresh_draws": regret - known.delta}
    is_listed = problem.world_names is not None and problem.num_worlds > 1
    return replace(
        known,
        reason=None,
        regret=regret,
        relative_regret=advice.relative(regret, (value.lower, value.upper), problem),
        value_lower=value.lower,
        value_upper=value.upper,
        num_runs=value.num_runs,
        num_listed=problem.num_worlds * is_listed,
        parts=parts | {"planning_draws": 0.0},
        remedy=advice.remedy(problem, gains, regret, error + problem.tables.rounding),
        was_interrupted=was_interrupted,
    ), None


def _of_prior(
    known: Certificate,
    planned: PlannedScores,
    solution: Solution,
    ceiling: Ceilings,
    settings: CertifyOptions,
) -> tuple[Certificate, Fault | None]:
    own = planned.beside(ceiling)
    evidence = gather_evidence(planned, own, settings)
    if (fresh := evidence.fresh) is None:
        return _interrupted(known), _INTERRUPTED
    count = len(fresh.value)
    known = replace(
        known,
        was_interrupted=evidence.was_interrupted,
        num_fresh=count,
        num_runs=count * evidence.runs_in_a_world,
        fresh_value=float(fresh.value.mean()),
        fresh_standard_error=terms.standard_error(fresh.value),
        warning=None
        if settings.is_derived
        else advice.overfitting_warning(planned, own, fresh, np.full(count, 1 / count)),
    )
    try:
        known = _with_bounds(known, solution, ceiling, own, evidence)
    except AssumptionError as error:
        return replace(known, reason=Fault.of(error).text), Fault.of(error)
    gains = advice.sampling_gains(planned, solution, own, evidence, known.parts or {})
    gains |= advice.range_gains(planned, own, evidence, known)
    if settings.is_refined:  # it gave up value on the K worlds on purpose, and had no limit on size
        del gains["size"]
    remedy = advice.remedy(planned.problem, gains, known.regret or 0.0, own.error + fresh.error)
    return replace(known, remedy=remedy), None


def _estimate_alone(known: Certificate, found: Certificate) -> Certificate:
    names = "warning", "num_fresh", "num_runs", "fresh_value", "fresh_standard_error", "estimate"
    error = math.hypot(found.estimate_standard_error or 0, found.held_out_standard_error or 0)
    kept = {name: getattr(found, name) for name in (*names, "was_interrupted")}
    return replace(known, estimate_standard_error=error, **kept)


def _with_bounds(
    known: Certificate, solution: Solution, ceiling: Ceilings, own: WorldScores, evidence: Evidence
) -> Certificate:
    problem, half, fresh = record_of(solution.problem), known.tau / 2, evidence.fresh
    assert fresh is not None
    limits = evidence.limits
    planning = None
    if problem.provenance is Provenance.INDEPENDENT:
        own_loss = optimal_loss(ceiling.values, ceiling.error, limits, np.array(solution.upper))
        planning = float(own_loss), problem.num_worlds
    # regret = E loss(π̂) − E loss(π*), and each term gets τ/2
    graph_loss = terms.graph_loss(fresh, own, evidence.planned_fresh, limits, half)
    best_loss = terms.best_loss(
        evidence.levels, evidence.replicates, evidence.ends, planning, limits[1] - limits[0], half
    )
    if best_loss.bound > graph_loss.bound + 2 * own.error:
        raise AssumptionError(
            "the policy lost less in fresh worlds than any policy can in the replicates. That is "
            "bad luck with probability at most tau; otherwise the model does not always draw from "
            "one prior, or the policy learns from rewards that no observation shows"
        )
    regret = max(graph_loss.bound - best_loss.bound, 0.0)
    difference = graph_loss.estimate - best_loss.estimate
    error = best_loss.standard_error
    error = terms.standard_error(own.loss) if math.isnan(error) else error
    interval = terms.value_interval(fresh, own, evidence.planned_fresh, limits, half)
    parts = {
        "solver": known.delta,
        "generalisation": difference - known.delta,
        "fresh_draws": graph_loss.bound - graph_loss.estimate,
        "planning_draws": best_loss.estimate - best_loss.bound,
    }
    return replace(
        known,
        regret=regret,
        relative_regret=advice.relative(regret, interval, problem),
        estimate=max(difference, 0.0),
        estimate_standard_error=math.hypot(graph_loss.standard_error, error),
        value_lower=interval[0],
        value_upper=interval[1],
        loss_upper=graph_loss.bound,
        optimal_loss_lower=best_loss.bound,
        num_pooled=evidence.num_solved + (planning[1] if planning else 0),
        parts=parts,
    )
