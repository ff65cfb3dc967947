"""The weights of a plan's worlds after a log, for all its units together or for each."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._analysis.followed_log import FollowedLog, LogInWorlds
from mcbrl_ppl._compile.present import Units
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._logs.by_unit import differing_units_text, group_means, reweighted, units_differ
from mcbrl_ppl._logs.likelihood import misfit
from mcbrl_ppl._support.errors import counted, listing
from mcbrl_solver.base.arrays import Floats

_FEWEST_WORLDS, _LEAST_SHARE = 30, 0.2  # that still carry weight, whichever is less
_FEWEST_GROUPS = 4
_FEWEST_IN_A_GROUP = 2.5  # effective worlds; with fewer, Lᵢ / mᵢ leans towards the prior


class LogWeights(NamedTuple):
    """What a log says about the worlds."""

    shared: Floats  # [world], for a new unit
    by_unit: Floats | None  # [unit, world], if units have sites of their own
    faults: list[str]  # reasons to plan again
    cautions: list[str]


def effective(weights: Floats) -> Floats:
    return 1 / np.sum(weights**2, axis=-1)


def carry(count: float) -> str:
    return "carries" if round(count) == 1 else "carry"


def log_weights(problem: Problem, log: FollowedLog, followed: LogInWorlds) -> LogWeights:
    if problem.units:
        return _by_unit(problem, problem.units, log, followed)
    fit = followed.fit()
    weights = fit.posterior(problem.weights)
    faults, left = [misfit(log.steps, followed.first, fit, log.is_new)], float(effective(weights))
    if left < min(_FEWEST_WORLDS, _LEAST_SHARE * problem.num_worlds) and not problem.is_whole_prior:
        faults.append(
            f"Too few worlds are left: about {left:.0f} of {problem.num_worlds:,} {carry(left)} "
            "the weight. It is time to plan again, with condition_on or mcbrl run --log."
        )
    differ = not problem.records and units_differ(log.steps, followed.first, followed.first)
    cautions = [differing_units_text(log.steps)] if differ else []
    return LogWeights(weights, None, list(filter(None, faults)), cautions)


def _by_unit(problem: Problem, units: Units, log: FollowedLog, followed: LogInWorlds) -> LogWeights:
    """Unit i's weights are P(group | all records) · P(k | group) · Lᵢ(k) / mᵢ(group)."""
    group, shared, faults = units.group, units.weights, []
    logs, is_allowed = followed.unit_logs(np.ones_like(log.is_new))
    before = followed.unit_logs(~log.is_new)[0]
    for at in log.presents.values() if log.is_for_one_unit else ():
        # The plan's weights hold its own unit's earlier records, which this log may lack.
        unit, tiny = log.steps.unit[at], np.finfo(float).tiny
        earlier = np.log(problem.weights.clip(tiny) / shared.clip(tiny))
        logs[unit] = earlier + followed.unit_logs(log.is_new)[0][unit]
        before[unit] = earlier
    means = group_means(logs, group, shared)
    if log.is_whole and group.any():  # otherwise we cannot tell which steps the groups have had
        used = group_means(before, group, shared)
        shared = reweighted(shared, (means - used).sum(axis=0)[group])
    weights, names = reweighted(shared, logs - means[:, group]), log.steps.unit_names

    def named(is_meant: Any) -> str:
        own = [names[at] for at in np.flatnonzero(is_meant) if names]
        return f"{counted(len(own), 'unit')}: {listing(own, 5)}" if own else "this unit"

    if (is_impossible := ~is_allowed.any(axis=1)).any():
        faults.append(f"No world allows all the records of {named(is_impossible)}. Check them.")
    cautions, count = [], int(group.max()) + 1
    if not problem.is_whole_prior:
        left = float(effective(1.0 * np.bincount(group, shared)))
        if left < min(_FEWEST_GROUPS, _LEAST_SHARE * count):
            faults.append(
                f"About {left:.0f} of {count} values of the shared sites {carry(left)} the weight. "
                "It is time to plan again, with all the records."
            )
        least = max(_FEWEST_IN_A_GROUP * left, min(_FEWEST_WORLDS, _LEAST_SHARE * len(group)))
        if (is_rough := effective(weights) < least).any():
            cautions.append(
                f"Few worlds fit the records of {named(is_rough)}, so the advice there is rough. "
                "Plan with more samples."
            )
    return LogWeights(shared, weights, faults, cautions)
