"""`sensitivity`: the plan's value, the best value and the best first action, as a prior shifts."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._analysis.information.parts import InformationConfig, Part, PartSolver
from mcbrl_ppl._analysis.information.sensitivity_result import Change, Sensitivity, ShiftedPrior
from mcbrl_ppl._analysis.information.shifts import Shift
from mcbrl_ppl._analysis.information.valuing import scope_of
from mcbrl_ppl._analysis.results import PlanResults
from mcbrl_ppl._bounds.evidence import CertifyOptions
from mcbrl_ppl._bounds.jobs import job_runner
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._policies.graphs.losses import ceilings
from mcbrl_ppl._policies.kinds import ExactPolicy, prepared
from mcbrl_ppl._policies.run_budget import run_cost
from mcbrl_ppl._policies.simulated_values import RunDesign, run_keys
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.values import exact_values, known_values, sampled_values
from mcbrl_ppl._policies.vectors import nodes_of
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.rounding import round_up
from mcbrl_solver.base.arrays import Floats

_REFINEMENTS, _MOST_REFINED = 2, 3  # rounds of solves where the action changes, and solves in each
_SCANNED = 200  # means at which the policies that were found are compared
_TIE = 1e-6  # of the tables' `tolerance_scale`
_RUN_SHARE, _MOST_RUNS = 0.25, 20_000  # for a policy that is simulated
_WIDE = 0.25  # of the loss against knowing the world


class _Solved(NamedTuple):
    """The policy that was found for one prior, with its values in every world."""

    upper: float
    values: Floats  # [world], never overstated
    action: int  # from the likeliest start
    from_start: Floats  # [world], the part of `values` that is earned from that start


def sensitivity(
    plan: PlanResults, site: Any, value: Any, at: Iterable[float] | None, effort: float, seed: int
) -> Sensitivity:
    problem = record_of(plan.problem)
    settings = CertifyOptions(plan.certificate.tau, None, 0, seed=seed, effort=effort).checked()
    shift, config = Shift.of(problem, site, value), config_of(InformationConfig)
    means, ceiling = shift.points(at), ceilings(problem).values
    work = config.budget(problem, settings.effort) / (len(means) + _REFINEMENTS)
    root = int(problem.space.roots.totals().argmax())
    scanned = np.union1d(np.linspace(means[0], means[-1], _SCANNED), means)
    weights = np.array([shift.weights(mean) for mean in scanned])  # [scanned mean, world]
    tie = _TIE * problem.tables.tolerance_scale

    with job_runner(None, math.inf) as run:
        solver = PartSolver.of(run, plan.solution, ceiling, settings.effort)

        def solved(points: Iterable[float]) -> list[_Solved]:
            parts = [Part(problem, shift.weights(mean), work, keeps_all=True) for mean in points]
            return solver.each(parts, lambda solution, _: _kept(solution, root))

        found = solved(means)
        if nodes_of(plan.solution.alpha_vectors).entry_nodes is not None:
            found.append(_kept(plan.solution, root))
        for _ in range(_REFINEMENTS):
            changes = _best_actions(found, scanned, weights, tie)[1]
            found += solved(mean for mean, _, _ in changes[:_MOST_REFINED])
    actions, changes = _best_actions(found, scanned, weights, tie)
    own, variance = _policy_values(
        plan, _RUN_SHARE * settings.effort * config.solving, settings.seed
    )

    rows, labels = [], problem.spec.actions
    # The first policies in `found` are those for the rows.
    for mean, place, there in zip(means, np.searchsorted(scanned, means), found, strict=False):
        shares = weights[place]
        lower = max(float(policy.values @ shares) for policy in found)
        upper = max(min(there.upper, float(ceiling @ shares)), lower)
        error = math.sqrt(variance @ shares**2)
        action = labels[actions[place]]
        rows.append(ShiftedPrior(float(mean), float(own @ shares), error, lower, upper, action))
    loss = float(ceiling @ problem.weights) - plan.solution.lower
    return Sensitivity(
        shift.label,
        shift.present,
        tuple(rows),
        tuple(Change(mean, labels[below], labels[above]) for mean, below, above in changes),
        scope_of(problem),
        tuple(_notes(problem, root, rows, max(loss, 100 * tie))),
    )


def _kept(solution: Solution, root: int) -> _Solved:
    problem, vectors = record_of(solution.problem), nodes_of(solution.alpha_vectors)
    space = problem.space_of(vectors)
    assert vectors.entry_nodes is not None
    starts, nodes = space.starts, vectors.entry_nodes[: len(space.start_visible)]
    earned = starts.mass * vectors.values[vectors.nodes.rows(nodes)]  # [state of a root, world]
    from_start = earned[slice(*starts.row_start[root : root + 2])].sum(axis=0)
    action = int(vectors.nodes.actions(space)[nodes[root]])
    return _Solved(solution.upper, earned.sum(axis=0), action, from_start)


def _best_actions(
    found: list[_Solved], means: Floats, weights: Floats, tie: float
) -> tuple[list[int], list[tuple[float, int, int]]]:
    """The best policy's first action at each mean, and where it changes from one to another."""
    worth: dict[int, Floats] = {}  # action: [mean], the most that a policy that begins so earns
    for policy in found:
        own = weights @ policy.from_start
        worth[policy.action] = np.maximum(worth.get(policy.action, own), own)
    best = np.max([*worth.values()], axis=0)

    def lasting(place: int) -> int:
        """Of the actions that tie for the best here, the one that stays so for longest."""
        is_best = {action: (own >= best - tie)[place:] for action, own in worth.items()}
        return max(worth, key=lambda action: np.append(is_best[action], False).argmin())

    actions, changes = [lasting(0)], []
    for place in range(1, len(means)):
        if worth[before := actions[-1]][place] >= best[place] - tie:
            actions.append(before)
            continue
        actions.append(lasting(place))
        lead = (worth[actions[-1]] - worth[before])[place - 1 : place + 1]
        crossing = float(np.interp(0, np.sort(lead), means[place - 1 : place + 1]))
        changes.append((crossing, before, actions[-1]))
    return actions, changes


def _policy_values(plan: PlanResults, budget: float, seed: int) -> tuple[Floats, Floats]:
    """[world], the value of the plan's policy and the variance that simulation adds."""
    problem = record_of(plan.problem)
    policy, count = prepared(plan.policy, problem), problem.num_worlds
    if isinstance(policy, ExactPolicy):
        return exact_values(policy, problem, 9).values, np.zeros(count)
    known = known_values(problem)
    cost = run_cost(policy, known)
    runs = max(int(min(budget / cost, _MOST_RUNS) / count), 2)
    keys = run_keys(count * runs, np.random.default_rng(seed))
    found = sampled_values(policy, known, RunDesign(np.repeat(np.arange(count), runs), keys), cost)
    return found.by_world, found.gaps.reshape(count, runs).var(axis=1, ddof=1) / runs


def _notes(problem: Problem, root: int, rows: list[ShiftedPrior], loss: float) -> list[str]:
    notes, starts = [], problem.space.start_visible
    if not problem.is_whole_prior:
        notes.append("Other draws would give somewhat other figures, most of all at the two ends.")
    if len(starts) > 1:
        start = label_text(problem.spec.visible_states[starts[root]])
        notes.append(f"The first action is that for the likeliest start, {start}.")
    if (gap := max(row.best_upper - row.best_lower for row in rows)) > _WIDE * loss:
        notes.append(
            f"The solver's gap is up to {round_up(gap, 2)}, so another first action may be better "
            "by that much. To narrow it, raise effort, or plan with a longer time_limit."
        )
    return notes
