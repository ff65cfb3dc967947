"""Noticing that rules are clearly worse than the best rule without memory."""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._policies.estimates.lists import Rules
from mcbrl_ppl._policies.estimates.trials import Trials
from mcbrl_ppl._support.errors import counted
from mcbrl_ppl._support.rounding import figure
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.lower.opening import first_controller

_CLEAR_PRICES, _CLEAR_ERRORS = 5, 3  # a smaller shortfall is not clear
_MOST_WORK = 5e7  # counted nanoseconds to evaluate every choice once; with more there is no check
_USUAL_SWEEPS = 100


def shortfall_warning(rules: Rules, trials: Trials, price: float, workers: Workers) -> str | None:
    """Both policies are scored in the search's worlds."""
    problem, objective = trials.worlds.problem, trials.worlds.problem.tables.objective
    sweeps = 1 if objective.horizon else min(objective.total(1.0), _USUAL_SWEEPS)
    loss, error = trials.fresh_loss(rules)
    clear = _CLEAR_PRICES * price + _CLEAR_ERRORS * error
    if loss <= clear or problem.space.step_cost.sum() * sweeps > _MOST_WORK:
        return None
    space = problem.space
    nodes, entries, values = first_controller(space, workers)
    vectors = values.vectors[nodes.rows(entries[: len(space.start_visible)])]
    rival = float(np.sum(space.roots.mass * vectors)) - values.error
    # Runs that were cut short count too little of the loss, so the shortfall is not overstated.
    shortfall = rival - (trials.worlds.known_value - loss)
    if shortfall <= clear:
        return None
    return (
        f"These rules over estimates ({counted(len(rules), 'rule')}) earn about "
        f"{figure(shortfall, 2)} less than the best rule that we found without memory, which may "
        'have an action for each state. Raise max_rules, or use policy="graph".'
    )
