"""Choosing among a few policies by simulation on common random numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.gaps import KnownValues, step_cost, usual_steps
from mcbrl_ppl._policies.simulated_values import RunDesign, run_values
from mcbrl_ppl._policies.situations import Chooser
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.acting.mean_solving import mdp_cost
from mcbrl_solver.base.arrays import Floats

_SOLVING_SHARE = 0.3  # of the budget, for the optimal values of the worlds that runs are in
_WORLDS = 32, 3000  # the fewest that are worth a contest, and the most
_MOST_VALUES = 1 << 23  # action values of those worlds
_RUNS = 32, 4000  # likewise, of each policy in a round
_DIGITS = 4
_CLEARLY_WORSE, _BETTER = 3.0, 1.0  # standard errors of a difference


def best_of_choosers(
    choosers: Sequence[Chooser], problem: Problem, budget: float, seed: int
) -> int:
    """The number of the best, by successive halving. The first stays unless another earns more."""
    rng, tables = np.random.default_rng([seed, 1]), problem.tables
    runners = [ChooserAgent(chooser).__runner__() for chooser in choosers]
    run_costs = usual_steps(tables) * np.array([step_cost(own, tables) for own in runners])
    rounds = max(math.ceil(math.log2(len(choosers))), 1)
    each = (1 - _SOLVING_SHARE) * budget / rounds
    if len(choosers) == 1 or each < _RUNS[0] * run_costs.sum():
        return 0
    if (worlds := _worlds(problem, _SOLVING_SHARE * budget, seed, rng)) is None:
        return 0
    left, values = np.arange(len(choosers)), np.zeros((len(choosers), 0))  # [chooser, run]
    with all_cores() as workers:
        if worlds is problem:
            known = KnownValues.from_values(problem, problem.revealed_values)
        else:
            known = KnownValues.of(worlds, _DIGITS, workers)
        for _ in range(rounds):
            count = int(min(each / run_costs[left].sum(), _RUNS[1]))
            design = RunDesign.spread(worlds.weights, count, rng)
            found = [run_values(runners[at], known, design, workers) for at in left]
            values = np.hstack([values, found])
            order = np.argsort(-values.mean(axis=1), kind="stable")
            kept = order[: max(math.ceil(len(order) / 2), 2)]
            kept = np.union1d(kept, np.flatnonzero(left == 0))
            kept = kept[_lead(values[order[0]], values[kept]) <= _CLEARLY_WORSE]
            left, values = left[kept], values[kept]
            if len(left) == 1:
                break
    best = values.mean(axis=1).argmax()
    return 0 if left[0] == 0 and _lead(values[best], values[:1])[0] <= _BETTER else int(left[best])


def _lead(best: Floats, others: Floats) -> Floats:
    """[other], in standard errors of the paired differences."""
    gain = best - others
    error = gain.std(axis=1) / math.sqrt(gain.shape[1])
    return gain.mean(axis=1) / np.maximum(error, 1e-9 * np.abs(best).mean() + np.finfo(float).tiny)


def _worlds(problem: Problem, budget: float, seed: int, rng: np.random.Generator) -> Problem | None:
    """Fresh worlds if they are cheap, since vectors do too well in the worlds of their solve."""
    tables = problem.tables
    room = _MOST_VALUES / (tables.objective.num_stages * max(tables.pairs.size, 1))
    fixed = mdp_cost(tables, 0)
    count = int(min((budget - fixed) / (mdp_cost(tables, 1) - fixed), room, _WORLDS[1]))
    if count < min(_WORLDS[0], problem.num_worlds):
        return None
    if problem.provenance.is_of_prior and problem.source and problem.source.is_vectorised:
        return problem.source.draw(count, "act", seed)
    if count >= problem.num_worlds:
        return problem
    worlds, times = np.unique(
        RunDesign.spread(problem.weights, count, rng).world, return_counts=True
    )
    return problem.select(worlds).reweighted(times / count)
