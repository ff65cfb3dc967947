"""The stages of `plan` under limits, or for a cautious objective."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mcbrl_ppl._analysis.goal_summary import with_comparison
from mcbrl_ppl._bounds.assumptions import Cause, Fault
from mcbrl_ppl._bounds.certify import Certified, with_ceiling
from mcbrl_ppl._bounds.evidence import CertifyOptions
from mcbrl_ppl._bounds.objectives.aiming import allowance
from mcbrl_ppl._bounds.objectives.certificate import limit_lines
from mcbrl_ppl._bounds.objectives.certifying import Planned, goal_certificate
from mcbrl_ppl._bounds.planned import PlannedScores
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._plan.clock import PlanClock
from mcbrl_ppl._plan.policies import PolicyOptions
from mcbrl_ppl._policies.graphs.convert import Graph, to_automaton
from mcbrl_ppl._policies.kinds import ExactPolicy
from mcbrl_ppl._policies.objectives.columns import Column, PolicyKind
from mcbrl_ppl._policies.objectives.goal import Goal
from mcbrl_ppl._policies.objectives.search import GoalSearch
from mcbrl_ppl._policies.objectives.solver import Solver
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.errors import AssumptionError, MCBRLError, listing, warn
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_ppl._support.rounding import figure, round_down, round_up
from mcbrl_solver.base.arrays import Bools, Floats

_NO_THEOREM = Fault(Cause.OTHER_GOAL, "it is about the plain mean, with no limits")
_MOST_AIMS = 3  # times that a policy is scored in fresh worlds, and the aim moved
_FURTHER = 0.2  # of the distance by which an aim was missed, that the next goes beyond it


def kind_for_goal(wanted: PolicyOptions) -> PolicyKind:
    if wanted.policy not in ("graph", "rulebook"):
        raise MCBRLError(
            f'policy="{wanted.policy}" cannot be used with limits, an objective or a frontier. '
            "Those need a policy's exact figures in each world, and one that reads the posterior "
            'is only simulated. Use "graph", or "rulebook" for rules to read.'
        )
    if wanted.refine:
        raise MCBRLError(
            "refine improves the plain mean, and would undo the limits or the objective. Leave it "
            "out, and raise num_samples instead."
        )
    if wanted.policy == "rulebook":
        return PolicyKind.of_rules(**wanted.limits)
    return PolicyKind(wanted.max_nodes)


def planned_for_goal(
    problem: Problem,
    goal: Goal,
    wanted: PolicyOptions,
    settings: dict[str, Any],
    certifying: CertifyOptions,
    clock: PlanClock,
    rivals: Mapping[str, PlannedScores | None],
) -> tuple[Solution, Graph | Rulebook, Certified]:
    """The solution for the plain mean, the policy for the goal, and that policy's certificate."""
    kind, solver = kind_for_goal(wanted), Solver(settings, seconds := clock.begin("solver"))
    with progress_bar("Searching over weights and prices"):
        search = GoalSearch(problem, goal, kind, solver)
        aiming = _Aiming(search, certifying.within(seconds and seconds / 2))
        with solver.until_interrupted():
            aiming.run()
    if not search.candidates:  # Ctrl-C came before the first small policy
        search.add_small(solver.last or search.bayes)
    aims, scorer = aiming.aims, search.scorer
    best, lottery = search.best(aims), search.lottery(aims)
    if not solver.was_interrupted and not scorer.meets(best, np.maximum(aims, goal.bounds)):
        raise _unmet(search, best)
    policy = kind.labelled(best, problem)
    graph = policy.graph if isinstance(policy, Rulebook) else policy
    own = scorer.column(to_automaton(graph, problem.spec))
    prices = np.where(_lottery_meets(search, aims), lottery.dual.prices, np.inf)
    planned = Planned(graph, scorer, own, search.upper(), prices, search.centre(aims)[0].prices)
    certificate = goal_certificate(planned, certifying.within(clock.begin("certificate")))
    exact = {
        name: scorer.column(rival.policy.automaton)
        for name, rival in rivals.items()
        if rival and isinstance(rival.policy, ExactPolicy)
    }
    certificate = with_comparison(certificate, search, own, lottery, exact)
    if solver.was_interrupted:
        certificate = replace(certificate, was_interrupted=True)
    for check in certificate.limits:
        if not check.holds:
            verdict, total = limit_lines(replace(certificate, limits=(check,)))
            warn(f"The limit {verdict} ({total.strip()}).")
    scores = PlannedScores.of(ExactPolicy(own.automaton, graph), problem, 0, solver.seed)
    return with_ceiling(search.bayes)[0], policy, Certified(certificate, _NO_THEOREM, scores)


class _Aiming:
    """Runs a search. Where the worlds are a sample, it moves the `aims` inside the limits."""

    def __init__(self, search: GoalSearch, settings: CertifyOptions) -> None:
        self.search, self.settings, self.aims = search, settings, search.goal.bounds
        self._least: dict[int, float] = {}  # by limit, below every policy's cost

    def run(self) -> None:
        search, problem = self.search, self.search.problem
        is_judged = problem.source is not None or problem.held_out is not None
        is_aimed = bool(search.goal.limits) and is_judged and not problem.is_whole_prior
        self._improve(0.3 if is_aimed else 0.6)
        if is_aimed and not search.solver.was_interrupted:
            likeliest = search.columns[int(search.lottery(self.aims).shares.argmax())]
            self.aims = self._aims_for(likeliest, PolicyKind())
            self._improve(0.5)
        search.tighten(self.aims)
        search.settle(self.aims)
        for _ in range(_MOST_AIMS * is_aimed):
            if search.solver.was_interrupted:
                return
            best = search.best(self.aims)
            wanted = self._aims_for(best, search.kind)
            if search.scorer.meets(best, wanted) or not search.scorer.meets(best, self.aims):
                return
            missed = np.maximum(search.scorer.costs(best) - wanted, 0)
            self.aims = self._attainable(np.minimum(self.aims, wanted - _FURTHER * missed))
            self._improve(0.5)
            search.settle(self.aims)

    def _improve(self, share: float) -> None:
        self._attainable(self.aims)
        self.search.improve(self.aims, share)

    def _aims_for(self, column: Column, kind: PolicyKind) -> Floats:
        search, bounds = self.search, self.search.goal.bounds
        policy = kind.labelled(column, search.problem)
        graph = policy.graph if isinstance(policy, Rulebook) else policy
        column = column._replace(automaton=to_automaton(graph, search.problem.spec))
        with suppress(AssumptionError):  # the certificate will meet it too, and say so
            needed = allowance(column, search.scorer, self.settings)
            wanted = bounds - needed.for_bound
            self._attainable(wanted)
            # A proof is not worth more than half of the room between the limit and the least cost.
            is_dear = needed.for_bound - needed.for_estimate > (bounds - self._least_found()) / 2
            return self._attainable(np.where(is_dear, bounds - needed.for_estimate, wanted))
        return self.aims

    def _least_found(self) -> Floats:
        return np.min([self.search.scorer.costs(own) for own in self.search.columns], axis=0)

    def _attainable(self, aims: Floats) -> Floats:
        """Each aim, or else the least cost that we find. A limit below that is an error."""
        search, bounds = self.search, self.search.goal.bounds
        errors = search.columns[0].cost_errors
        for number in np.flatnonzero(self._least_found() > aims + errors).tolist():
            if number not in self._least and not search.solver.was_interrupted:
                self._least[number] = least = search.least_cost(number)
                found = self._least_found()[number]
                if found > bounds[number] + errors[number] and not search.solver.was_interrupted:
                    raise _impossible(search, number, least, found)
        return np.maximum(aims, self._least_found())


def _impossible(search: GoalSearch, number: int, least: float, found: float) -> MCBRLError:
    limit, problem = search.goal.limits[number], search.problem
    where = "" if problem.is_whole_prior else f" on the {problem.num_worlds:,} worlds planned for"
    extreme, beyond = ("least", "below") if limit.sign > 0 else ("greatest", "above")
    total = figure(limit.sign * found, 5, [limit.bound])
    bound = round_down(least, 5) if limit.sign > 0 else round_up(-least, 5)
    if least <= limit.sign * limit.bound:
        return MCBRLError(
            f"We found no policy with {limit.text}{where}. The {extreme} total that we found is "
            f"{total}, and none is {beyond} {bound}. Loosen the limit, or raise time_limit."
        )
    if found - least > 1e-3 * abs(found):
        total = f"between {total} and {bound}"
    return MCBRLError(
        f"No policy has {limit.text}{where}. The {extreme} achievable total is {total}. Loosen "
        "the limit."
    )


def _lottery_meets(search: GoalSearch, bounds: Floats) -> Bools:
    """[limit], whether the best lottery among the policies found is within it."""
    costs = [search.scorer.costs(own) - 2 * own.cost_errors for own in search.columns]
    excess = np.array(costs) - bounds
    return search.lottery(bounds).shares @ excess <= 1e-5 * abs(excess).max(axis=0)


def _unmet(search: GoalSearch, nearest: Column) -> MCBRLError:
    goal, scorer = search.goal, search.scorer
    totals = ", ".join(
        f"{limit.metric} {figure(limit.sign * cost, 5, [limit.bound])}"
        for limit, cost in zip(goal.limits, scorer.costs(nearest).tolist(), strict=True)
    )
    advice = "Loosen a limit, or raise time_limit."
    if search.kind.is_small and any(scorer.meets(own, goal.bounds) for own in search.columns):
        advice = "A larger policy does. Raise max_nodes, max_modes or max_rules, or leave them out."
    elif _lottery_meets(search, goal.bounds).all():
        advice = "A lottery among several policies would meet them, but a plan has one. " + advice
    return MCBRLError(
        f"We found no single policy that meets {listing(own.text for own in goal.limits)}. The "
        f"nearest has {totals}. {advice}"
    )
