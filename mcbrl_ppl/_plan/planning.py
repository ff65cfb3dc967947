"""`plan`, which runs the stages in order."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from mcbrl_ppl._analysis.baselines import Baseline, baseline_rows
from mcbrl_ppl._analysis.metrics import plan_metrics
from mcbrl_ppl._analysis.results import policy_fields
from mcbrl_ppl._analysis.rivals import require_rivals, rival_rows, rival_scores
from mcbrl_ppl._bounds.assumptions import Cause, Fault
from mcbrl_ppl._bounds.certify import Certified, certified, with_ceiling
from mcbrl_ppl._bounds.evidence import CertifyOptions
from mcbrl_ppl._bounds.theorem import PacBound, theorem_for
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._logs.log import AnyLog
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.world import World
from mcbrl_ppl._plan.clock import PlanClock
from mcbrl_ppl._plan.goals import kind_for_goal, planned_for_goal
from mcbrl_ppl._plan.policies import PolicyOptions, best_policy
from mcbrl_ppl._plan.result import Plan
from mcbrl_ppl._plan.today import Today
from mcbrl_ppl._plan.worlds import WorldOptions, planning_worlds
from mcbrl_ppl._policies.kinds import AnyPolicy, ExactPolicy
from mcbrl_ppl._policies.objectives.goal import CVaR, Goal, WorstCase
from mcbrl_ppl._policies.search import PolicySearch
from mcbrl_ppl._policies.solving import solve
from mcbrl_ppl._support.errors import not_negative, whole_number
from mcbrl_ppl._support.machine import thread_limit
from mcbrl_ppl._support.progress import progress_setting


def plan(
    model: Callable[..., Any] | MOMDP | World | Mapping[Any, World] | list[World],
    num_samples: int | None = None,
    *,
    seed: int = 0,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    precision: float = 1e-3,
    max_iterations: int | None = None,
    memory_limit: float | None = None,
    max_nodes: int | None = None,
    tau: float = 0.05,
    num_fresh: int | None = None,
    pooled_samples: int = 0,
    progress: bool | None = None,
    sampling: str = "independent",
    weights: Any = None,
    refine: float = 0,
    max_modes: int | None = None,
    max_rules: int | None = None,
    effort: float = 1,
    executor: Executor | None = None,
    threads: int | None = None,
    policy: str | None = None,
    baselines: Mapping[str, AnyPolicy | Path] | None = None,
    test: MOMDP | World | Mapping[Any, World] | list[World] | None = None,
    samples: Any = None,
    samples_include_log: bool | None = None,
    total_time: float | None = None,
    log: AnyLog | None = None,
    unit: Label = None,
    start: Any = None,
    steps_left: int | None = None,
    per_unit: Sequence[str] | None = None,
    objective: CVaR | WorstCase | None = None,
    at_most: Mapping[str, float] | None = None,
    at_least: Mapping[str, float] | None = None,
) -> Plan:
    """From a prior to a policy, with a bound on its regret.

    It compiles the prior, solves it, finds a policy of the kind asked for, and certifies that.
    Regret is the expected discounted reward that the policy gives up against the Bayes-optimal one.

    Args:
        model: a NumPyro model that returns a world. Or what `compile_worlds` takes: one world, or a
            dict or a list of them. Or a compiled problem.
        num_samples: K, the number of worlds to draw; 1,000 by default.
        seed: for every random choice.
        model_args, model_kwargs: passed to the model.
        time_limit: seconds for the solver alone. By default 10, or no limit if `max_iterations` is
            given.
        precision: the solver stops once its bounds are this close.
        max_iterations: it stops after so many rounds, which makes the plan repeat exactly.
        memory_limit: bytes for its search.
        max_nodes: makes the policy the best graph that we find within this size.
        tau: the probability that a bound fails.
        num_fresh: new draws of the prior to evaluate the policy in. By default `effort` decides.
        pooled_samples: more work on the certificate's second term, as in `certify`.
        progress: whether to show it. By default, on a terminal only.
        sampling: "independent", which Theorem 1 needs; "balanced", to spread the draws evenly; or
            "exact", to list every world of a finite prior.
        weights: the probabilities of given worlds, which are otherwise equal.
        refine: seconds to improve the graph on new draws, for a prior with many unknowns.
        max_modes, max_rules: the limits of a `Rulebook`, 3 and 20 unless given. Without `policy`,
            either makes the policy one. Rules over estimates have at most 8 unless given.
        effort: a multiple of the certificate's usual work. More gives a tighter bound.
        executor: a `concurrent.futures` executor for that work. By default, this machine's cores.
        threads: how many the solver, the policy's search and the certificate use. By default, all
            the cores that this process may use. The result does not depend on it.
        policy: "graph", the default; "estimates", a few rules over the state and running estimates;
            "rulebook", rules with a few modes for memory; or "belief", which tracks the posterior
            and earns most. The bounds are about that policy.
        baselines: your own policies by name, such as present practice, to show beside the plan's.
            Each is anything that `certify` takes, or the `Path` of a file of rules.
        test: worlds to certify against, which planning never sees. They have the same labels.
        samples, samples_include_log: your own draws, such as a fit from Stan or PyMC, as for
            `compile_prior`. Half of the chains are held out, to certify against.
        total_time: seconds for the whole plan. Compiling the model takes what it needs, and the
            other stages share the rest. The bounds hold however short it is.
        log: the records so far, as for `condition_on`. The plan is for their posterior, and starts
            where they end: from the last state, with the steps that are left.
        unit: whose run to go on with, if the log has several units. By default, a new unit.
        start, steps_left: the present, stated by hand: a state or a dict of some variables, and the
            steps to go. They are no evidence.
        per_unit: the sites that each unit has its own draw of, given the others, which all share.
        objective: `CVaR` or `WorstCase`, in place of the mean over the worlds.
        at_most, at_least: limits on metrics' expected totals, by name. With these or an objective
            the policy is a graph or a rulebook, the certificate is about that goal, and
            `time_limit`, by default 20, is shared among many solves.

    Returns:
        A `Plan`, which prints as a summary.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> plan = mc.plan(mcbrl_models.chain, 64, max_iterations=5, effort=0.05)
        >>> plan.graph.nodes[plan.graph.graph["start"]]["action"], plan.certificate.regret < 20
        ('a', True)
    """
    settings: dict[str, Any] = {
        "seed": seed, "time_limit": time_limit, "precision": precision,
        "max_iterations": max_iterations, "memory_limit": memory_limit,
    }  # fmt: skip
    clock = PlanClock(total_time)
    # What is used last is checked first, so that a slip does not waste a long solve.
    certifying = CertifyOptions(
        tau, num_fresh, pooled_samples or 0, seed=seed, executor=executor, effort=effort
    ).checked()
    wanted = PolicyOptions(policy, max_nodes, refine, max_modes, max_rules).checked()
    if goal := Goal.checked(objective, at_most, at_least):
        kind_for_goal(wanted)
    require_rivals(baselines := {} if baselines is None else baselines)
    threads = None if threads is None else whole_number("threads", threads)
    worlds = WorldOptions(
        num_samples,
        seed,
        model_args,
        model_kwargs,
        sampling,
        weights,
        test,
        samples,
        samples_include_log,
        Today.checked(log, unit, start, steps_left, per_unit),
    )
    with progress_setting(progress), thread_limit(threads):
        problem = planning_worlds(model, worlds)
        wanted.require_fit(record_of(problem))
        if goal:
            goal.require_fit(record_of(problem))
        rivals = rival_scores(baselines, record_of(problem), seed, clock.begin("rivals"))
        if goal is None:
            limits = _within(settings, clock.begin("solver"))
            solution, ceiling = with_ceiling(solve(problem, **limits))
            search = PolicySearch(solution, seed)
            found = best_policy(wanted, solution, search, clock.begin("policy"))
            certifying = certifying._replace(is_refined=bool(refine))
            within = certifying.within(clock.begin("certificate"))
            result = certified(found, solution, ceiling, within)
        else:
            stages = wanted, settings, certifying, clock, rivals
            solution, found, result = planned_for_goal(record_of(problem), goal, *stages)
            ceiling, search = None, PolicySearch(solution, seed)
        certificate, planned = result.certificate, result.planned
        value = certificate.sample_value, certificate.sample_standard_error or 0.0
        value = (planned.mean, 0.0) if goal else value
        seconds, compared = clock.begin("baselines"), tuple[Baseline, ...]()
        if goal is None:
            compared = baseline_rows(planned.by_world, *value, solution, ceiling, search, seconds)
        others = {name: baselines.get(name, own.policy) for name, own in rivals.items() if own}
        metrics = plan_metrics(record_of(problem), found, others, tau, seed, seconds)
    settings |= {
        **wanted._asdict(), "tau": tau, "num_fresh": num_fresh, "pooled_samples": pooled_samples,
        "sampling": sampling, "effort": certifying.effort, "total_time": clock.total,
    }  # fmt: skip
    theorem = _theorem(result)
    return Plan(
        solution=solution,
        certificate=certificate,
        theorem=None if isinstance(theorem, Fault) else theorem,
        pac_reason=theorem.text if isinstance(theorem, Fault) else None,
        settings=settings,
        yardsticks=compared,
        baselines=rival_rows(planned, *value, rivals),
        metrics=metrics,
        _seconds=clock.end(),
        **policy_fields(found),
    )


def _within(settings: dict[str, Any], seconds: float | None) -> dict[str, Any]:
    """The solver's settings, with the shorter of its own time limit and its share of the total."""
    if seconds is None:
        return settings
    own = settings["time_limit"]
    return settings | {
        "time_limit": seconds if own is None else min(not_negative("time_limit", own), seconds)
    }


def _theorem(result: Certified) -> PacBound | Fault:
    certificate, fault, (policy, problem, _) = result
    if fault and fault.cause in (Cause.FAILED_CHECK, Cause.OTHER_GOAL):
        return fault
    if not isinstance(policy, ExactPolicy):
        text = "it counts the nodes of a graph, and a policy that reads the posterior has none"
        return Fault(Cause.NO_GRAPH, text)
    return theorem_for(policy.automaton.size, certificate.delta, problem, certificate.tau)
