"""`certify`. The names follow the proof in docs/regret-bounds.md."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from mcbrl_ppl._bounds import advice, assumptions, terms
from mcbrl_ppl._bounds.assumptions import Cause, Fault
from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.evidence import CertifyOptions, Evidence, gather_estimate, gather_evidence
from mcbrl_ppl._bounds.scores import WorldScores, optimal_loss
from mcbrl_ppl._bounds.theorem import shortfall
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._policies.graphs.convert import Graph, naming_faults, to_automaton
from mcbrl_ppl._policies.graphs.losses import Ceilings, ceilings
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.errors import AssumptionError, expect, warn
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.rounding import figure
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.measures import world_values

_DIGITS = 7
_LUCKY_SAMPLE = 100  # worlds; luck in a smaller sample is no excuse, but a reason for more
_LARGEST_SHARE = 0.5  # of the value, beyond which a percentage says little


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
    effort: float = 1,
) -> Certificate:
    """Bound a graph's regret against the Bayes-optimal policy of the true prior, and its value.

    Any graph will do, if it was chosen without seeing this certificate: to keep the best of
    several, split `tau` among them. The bounds are about the graph, not about `BeliefAgent`, and
    about the average over the prior, not about any one world. A problem that is its whole prior
    needs no fresh worlds: the regret is at most δ, with certainty. Ctrl-C gives the bound so far.

    Args:
        graph: a policy graph, such as that of `policy_graph` or of a `Rulebook`.
        solution: the result of `solve`, whose problem says what the prior is.
        tau: the probability that a bound fails.
        num_fresh: new worlds to evaluate the graph in. By default `effort` decides.
        pooled_samples: each adds a quarter as many replicates again, which never loosens the
            bound. `effort` usually gains more for the same time.
        pool_time_limit: the most that each of those may add, in seconds of counted work.
        seed: picks the fresh worlds and the replicates. They never share a key with the worlds of
            `compile_prior` or `MOMDP.fresh`.
        executor: a `concurrent.futures` executor, such as Dask's, to solve the replicates on. By
            default they run on this machine's cores. The result is the same.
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
    return certified(graph, *with_ceiling(solution), settings)[0]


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
    graph: Graph, solution: Solution, ceiling: Ceilings | None, settings: CertifyOptions
) -> tuple[Certificate, Fault | None]:
    """The certificate, and the fault, if any, that left it without its guarantees.

    The solution and the ceiling are those of `with_ceiling`.
    """
    problem = record_of(solution.problem)
    automaton, fault = to_automaton(graph, problem.spec), _fault(problem)
    with naming_faults(graph, problem.spec):
        with all_cores() as workers:
            values = world_values(problem.space, automaton, workers, _DIGITS)
        known = Certificate(
            tau=settings.tau,
            sample_value=float(values.values @ problem.weights),
            delta=shortfall(values, solution),
            reason=None if fault is None else fault.text,
        )
        try:
            assumptions.check_value_range(problem, values)
            if problem.is_whole_prior:
                return _certain(known, automaton, solution, float(values.error)), None
            if problem.source is None:
                return known, fault
            known = replace(known, could_be_exact=problem.source.is_finite())
            ceiling = ceiling or ceilings(problem)
            own = WorldScores(values.values, ceiling.values, max(values.error, ceiling.error))
            gather = gather_estimate if fault else gather_evidence
            evidence = gather(problem, automaton, own, values.cost / problem.num_worlds, settings)
        except AssumptionError as error:
            return replace(known, reason=Fault.of(error).text), Fault.of(error)
    known = replace(known, was_interrupted=evidence.was_interrupted)
    if evidence.fresh is None:
        fault = fault or Fault(Cause.INTERRUPTED, "Ctrl-C came before the first fresh worlds")
        return replace(known, reason=fault.text), fault
    known = _with_fresh_value(known, own, evidence.fresh)
    if fault:
        return _with_estimate_alone(known, evidence), fault
    try:
        known = _with_bounds(known, solution, own, evidence.fresh, evidence)
    except AssumptionError as error:
        return replace(known, reason=Fault.of(error).text), Fault.of(error)
    gains = advice.sampling_gains(solution, own, evidence, known.parts or {})
    gains |= advice.range_gains(problem, automaton, own, evidence, known)
    if settings.is_refined:  # it gave up value on the K worlds on purpose, and had no limit on size
        del gains["size"]
    remedy = advice.remedy(problem, gains, known.regret or 0.0, own.error + evidence.fresh.error)
    return replace(known, remedy=remedy), None


def _fault(problem: Problem) -> Fault | None:
    if not problem.provenance.is_of_prior:
        return assumptions.provenance_fault(problem)
    if problem.source is None:
        return Fault(
            Cause.NO_MODEL, "a problem loaded from a file has no model to draw fresh worlds from"
        )
    return assumptions.reward_fault(problem) if problem.spec.value_range is None else None


def _certain(
    known: Certificate, automaton: Automaton, solution: Solution, error: float
) -> Certificate:
    """π* is a policy on these very worlds, so the solver's upper bound is above it."""
    nothing_drawn = dict.fromkeys(("generalisation", "fresh_draws", "planning_draws"), 0.0)
    interval = known.sample_value - error, known.sample_value + error
    problem = record_of(solution.problem)
    gains = advice.certain_gains(problem, automaton, solution, known.sample_value)
    return replace(
        known,
        reason=None,
        regret=known.delta,
        relative_regret=_relative(known.delta, interval, problem),
        value_lower=interval[0],
        value_upper=interval[1],
        parts={"solver": known.delta, **nothing_drawn},
        remedy=advice.remedy(problem, gains, known.delta, error + problem.tables.rounding),
    )


def _with_fresh_value(known: Certificate, own: WorldScores, fresh: WorldScores) -> Certificate:
    # Losses vary far less between worlds than values do, so they show overfitting sooner.
    excess = fresh.loss.mean() - own.loss.mean()
    noise = 4 * terms.standard_error(fresh.loss) + 10 * (own.error + fresh.error)
    noise += 2 * fresh.loss.std() / math.sqrt(max(len(own.value), _LUCKY_SAMPLE))
    warning = None
    if excess > max(0.25 * fresh.loss.mean(), noise):
        values = known.sample_value, float(fresh.value.mean())
        warning = (
            f"K = {len(own.value):,} is too small for this prior. The graph is worth "
            f"{figure(values[0], 4, values)} on its own worlds and {figure(values[1], 4, values)} "
            f"on fresh ones, where it falls {figure(fresh.loss.mean(), 3)} short of each world's "
            f"own bound instead of {figure(own.loss.mean(), 3, [fresh.loss.mean()])}. Give plan "
            "some seconds of refine=, or use more samples."
        )
        warn(warning)
    return replace(
        known,
        num_fresh=len(fresh.value),
        fresh_value=float(fresh.value.mean()),
        fresh_standard_error=terms.standard_error(fresh.value),
        warning=warning,
    )


def _with_estimate_alone(known: Certificate, evidence: Evidence) -> Certificate:
    """Both terms are taken in the same worlds, where most of their noise cancels."""
    pairs = zip(evidence.paired, evidence.replicates, strict=False)
    shortfalls = np.array([m.loss.mean() - r.optimal_loss[-1] for m, r in pairs if m and r])
    if len(shortfalls) < 2:
        return known
    estimate, error = max(float(shortfalls.mean()), 0.0), terms.standard_error(shortfalls)
    return replace(known, estimate=estimate, estimate_standard_error=error)


def _with_bounds(
    known: Certificate, solution: Solution, own: WorldScores, fresh: WorldScores, evidence: Evidence
) -> Certificate:
    problem, half = record_of(solution.problem), known.tau / 2
    limits = assumptions.value_limits(problem)
    planning = None
    if problem.provenance is Provenance.INDEPENDENT:
        own_loss = optimal_loss(own.ceiling, own.error, limits, np.array(solution.upper))
        planning = float(own_loss), problem.num_worlds
    # regret = E loss(π̂) − E loss(π*), and each term gets τ/2
    graph_loss = terms.graph_loss(fresh, own, evidence.planned_fresh, limits, half)
    best_loss = terms.best_loss(
        evidence.levels, evidence.replicates, evidence.ends, planning, limits[1] - limits[0], half
    )
    if best_loss.bound > graph_loss.bound + 2 * own.error:
        raise AssumptionError(
            "the graph lost less in fresh worlds than any policy can in the replicates. That is "
            "bad luck with probability at most tau; otherwise the model does not always draw from "
            "one prior"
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
        relative_regret=_relative(regret, interval, problem),
        estimate=max(difference, 0.0),
        estimate_standard_error=math.hypot(graph_loss.standard_error, error),
        value_lower=interval[0],
        value_upper=interval[1],
        loss_upper=graph_loss.bound,
        optimal_loss_lower=best_loss.bound,
        num_pooled=evidence.num_solved + (planning[1] if planning else 0),
        parts=parts,
    )


def _relative(regret: float, interval: tuple[float, float], problem: Problem) -> float | None:
    """A share of a gain, or of a pure cost. That of a net loss, or of nearly 0, means nothing."""
    is_cost = assumptions.value_limits(problem)[1] <= 0
    size = -interval[1] if is_cost else interval[0]
    return regret / size if regret < _LARGEST_SHARE * size else None
