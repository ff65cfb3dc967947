"""Weighing given draws by the logs of `condition_on` that they do not yet include."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import numpyro
from numpyro import handlers

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._inference.draws import Draws, row_of
from mcbrl_ppl._inference.running import ModelRun, run_model
from mcbrl_ppl._model.sites.densities import log_density
from mcbrl_ppl._model.sites.numpyro_internals import fitted_model
from mcbrl_ppl._support.errors import MCBRLError, counted, warn

_LOG_SITE = re.compile(r"(.*/)?(_log)+")  # how `Conditioned` names its factor, in any scope
_LOG_WEIGHT = "\0log weight"
_COMPARED_DRAWS = 3
_FEWEST_EFFECTIVE = 100  # or half of the draws, if that is fewer


class NewLogs(NamedTuple):
    """The logs that draws must still be weighed by."""

    sites: list[str]
    is_known: bool  # False if the draws may include them after all


def new_logs(
    model: Callable[[], Any],
    run: ModelRun,
    key: Any,
    given: Draws,
    fit: Any,
    are_included: bool | None,
) -> NewLogs:
    """`run` is a call of the model, and `fit` is what the user gave as `samples`.

    If the user has not said whether the logs `are_included`, an MCMC's own model may tell.
    """
    sites = _log_sites(run)
    if are_included is not None or not sites:
        return NewLogs([] if are_included else sites, is_known=True)
    numbers = np.linspace(0, min(map(len, given.values())) - 1, _COMPARED_DRAWS).astype(int)
    rows = [row_of(given, number) for number in numbers]
    try:
        theirs = [run_model(fitted_model(fit), key, row) for row in rows]
    except Exception:  # it is no MCMC, or its model returns no world
        return NewLogs(sites, is_known=False)
    ours = [run_model(model, key, row) for row in rows]
    # A log is recognised by its likelihood, since it may have been read twice or wrapped.
    unmatched = _log_sites(theirs[0])
    for site in list(sites):
        for other in unmatched:
            if np.allclose(_likelihoods(ours, site), _likelihoods(theirs, other), 1e-9, 0):
                sites.remove(site)
                unmatched.remove(other)
                break
    other_data = theirs[0].observed.keys() - ours[0].observed.keys() - {*_log_sites(theirs[0])}
    return NewLogs(sites, is_known=not unmatched and not other_data)


def with_log_weight(model: Callable[[], Any], logs: NewLogs) -> Any:
    """Call the model, and keep the log likelihood of these logs among the draw's values."""
    with handlers.trace() as trace:
        world = model()
    numpyro.deterministic(_LOG_WEIGHT, sum(log_density(trace[site]) for site in logs.sites))
    return world


def weighed(problem: Problem, logs: NewLogs) -> Problem:
    """`problem` was compiled from `with_log_weight`."""
    count, found = problem.num_worlds, _with_weights(problem)
    if found is None:
        raise MCBRLError(
            f"The log is impossible in all {count:,} of the given draws. Check the log, or leave "
            "samples out, to sample the posterior."
        )
    if np.ptp(found.weights) > 0 and not logs.is_known:
        warn(
            "The given draws were weighed by the log. If they were fitted to it, it now counts "
            "twice: pass samples_include_log=True. If not, pass samples_include_log=False."
        )
    if (effective := _effective_draws(found)) < min(_FEWEST_EFFECTIVE, count / 2):
        warn(
            f"After weighing by the log, the {count:,} given draws count for only {effective:.1f}. "
            "Use more draws, or leave samples out, to sample the posterior."
        )
    return found


def weighed_held_out(problem: Problem, logs: NewLogs) -> Problem | None:
    """Weigh held-out draws as the planning draws were, and warn if they count for too few."""
    count, found = problem.num_worlds, _with_weights(problem) if logs.sites else problem
    if found is None:
        warn(f"The log is impossible in all {count:,} held-out draws, so there is no certificate.")
    elif round(effective := _effective_draws(found), 1) < _FEWEST_EFFECTIVE:
        worth = f", which count for {effective:.1f} after the log" * bool(np.ptp(found.weights))
        warn(
            f"Only {counted(count, 'draw')} of samples could be held out{worth}. A certificate "
            "against so few says little about the posterior. Give more draws."
        )
    return found


def _with_weights(problem: Problem) -> Problem | None:
    """The problem with weights in place of its log likelihoods; None if all would be 0."""
    draws = dict(problem.draws)
    log_weights = draws.pop(_LOG_WEIGHT)
    if log_weights.max() == -np.inf:
        return None
    problem, weights = replace(problem, draws=draws), np.exp(log_weights - log_weights.max())
    return problem.reweighted(weights / weights.sum()) if np.ptp(weights) > 0 else problem


def _effective_draws(problem: Problem) -> float:
    return float(1 / (problem.weights**2).sum())


def _log_sites(run: ModelRun) -> list[str]:
    return [name for name in run.observed if _LOG_SITE.fullmatch(name)]


def _likelihoods(runs: list[ModelRun], site: str) -> list[float]:
    return [float(log_density(run.observed[site])) for run in runs]
