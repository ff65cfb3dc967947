"""Each unit's own likelihood, and what follows from it where units need not share one world."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, softmax

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._logs.forward import Forward
from mcbrl_ppl._logs.likelihood import FALSE_ALARM, allowance, fit_of, misfit
from mcbrl_ppl._logs.segments import Segments
from mcbrl_ppl._logs.steps import LogSteps
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Bools, Floats, Ints, offsets
from mcbrl_solver.problem.tables import Tables

# Stands for the probability of a step that a world does not allow. Where no world allows all of a
# unit's steps, those that miss the fewest then get the weight.
_MISSED = 1e-300
_BLOCK_ENTRIES = 1 << 22  # probabilities that are held at once


class UnitLikelihood:
    """The likelihood of each unit's records, for any worlds with one spec.

    Units that had each kind of step equally often are of one *kind*, and are worked out once.
    """

    def __init__(self, steps: LogSteps, spec: ModelSpec, is_counted: Bools | bool = True) -> None:
        is_counted = steps.is_evidence & is_counted
        has_hidden = len(spec.visible_states) < len(spec.states)
        self._examples, copy = Segments(steps, has_hidden).distinct(is_counted)
        shape = max(len(steps.unit_names), 1), len(self._examples.action)
        entries = np.ones(is_counted.sum()), (steps.unit[is_counted], copy[is_counted])
        times = sparse.csr_array(entries, shape)  # [unit, example]
        times.sum_duplicates()
        rows = (slice(*ends) for ends in pairwise(times.indptr.tolist()))
        known: dict[bytes, int] = {}
        keys = (times.indices[own].tobytes() + times.data[own].tobytes() for own in rows)
        self.kind = np.array([known.setdefault(key, len(known)) for key in keys])  # [unit]
        self._times = sparse.csc_array(times[np.unique(self.kind, return_index=True)[1]])

    def logs(self, tables: Tables) -> tuple[Floats, Bools]:
        """[unit, world]: the log likelihood, and whether the world allows all the unit's steps."""
        logs, is_allowed = self.logs_by_kind(tables)
        return logs[self.kind], is_allowed[self.kind]

    def logs_by_kind(self, tables: Tables) -> tuple[Floats, Bools]:
        """The same, as [kind, world]."""
        (kinds, count), width = self._times.shape, tables.num_worlds
        logs, is_allowed = np.zeros((kinds, width)), np.ones((kinds, width), bool)
        followed = Forward(tables, self._examples).follow(range(count))
        for first in range(0, count, size := max(_BLOCK_ENTRIES // width, 1)):
            probs = np.array([prob for _, prob in islice(followed, size)])  # [example, world]
            times = self._times[:, first : first + size]
            logs += times @ np.log(np.maximum(probs, _MISSED))
            if not probs.all():
                is_allowed &= times @ (1.0 * (probs == 0)) == 0
        return logs, is_allowed


def group_means(logs: Floats, group: Ints, weights: Floats) -> Floats:
    """[unit, group], ln mᵢ = ln Σₖ P(k | group) Lᵢ(k), from `logs[unit, world]`."""
    order, firsts = np.argsort(group, kind="stable"), offsets(np.bincount(group))[:-1]
    within = np.maximum(weights, _MISSED)
    terms = logs[:, order] + np.log(within / np.bincount(group, within)[group])[order]
    largest = np.maximum.reduceat(terms, firsts, axis=1)
    terms -= largest[:, group[order]]
    return largest + np.log(np.add.reduceat(np.exp(terms, out=terms), firsts, axis=1))


def units_differ(steps: LogSteps, prior: Problem, best: Problem) -> bool:
    """Whether a world of `prior` for each unit explains the log far better than any one of `best`.

    The first is a predictor of the log, so its ratio to the true world's likelihood has mean 1,
    and Markov's inequality applies. The allowance is for a true world that is not among `best`.
    """
    if len(steps.unit_names) < 2 or prior.num_worlds == 1:
        return False
    likelihood = UnitLikelihood(steps, prior.spec)
    logs = likelihood.logs(prior.tables)[0]
    apart = logsumexp(logs, axis=1, b=prior.weights).sum()
    together = (logs if best is prior else likelihood.logs(best.tables)[0]).sum(axis=0).max()
    margin = (steps.is_evidence & ~steps.is_start).sum() * allowance(best)
    return bool(apart - together - margin > -math.log(FALSE_ALARM))


def differing_units_text(steps: LogSteps) -> str:
    return (
        f"The {len(steps.unit_names):,} units clearly do not share one world: a world for each "
        "explains the records far better than any one for all. Name the sites that differ between "
        "units, with plan(log=…, per_unit=[…]) or mcbrl run --per-unit."
    )


def with_shared_weights(problem: Problem, steps: LogSteps) -> Problem:
    """Bayes' rule for the groups, whose likelihood is ∏ᵢ mᵢ. The result is for a new unit."""
    units = problem.units
    assert units is not None
    logs = UnitLikelihood(steps, problem.spec).logs(problem.tables)[0]
    by_group = group_means(logs, units.group, units.weights).sum(axis=0)
    weights = reweighted(units.weights, by_group[units.group])
    tables = replace(problem.tables, weights=weights)
    return replace(problem, tables=tables, units=units._replace(weights=weights))


def reweighted(weights: Floats, logs: Floats) -> Floats:
    """[..., world], proportional to weights · exp(logs)."""
    return softmax(np.where(weights > 0, np.log(np.maximum(weights, _MISSED)) + logs, -np.inf), -1)


def require_possible_units(steps: LogSteps, problem: Problem) -> None:
    is_allowed = UnitLikelihood(steps, problem.spec).logs(problem.tables)[1]
    for unit in np.flatnonzero(~is_allowed.any(axis=1))[:1]:
        is_own = steps.unit == unit
        text = misfit(steps, problem, fit_of(steps, problem, is_own), is_own)
        raise MCBRLError(f"Unit {steps.unit_names[unit]}: {text}" if steps.unit_names else text)
