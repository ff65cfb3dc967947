"""Compiling draws that the user brings, such as those of an MCMC or SVI run."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._compile.batch import require_same_spec
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._inference.draws import Draws, Streams, rng_of
from mcbrl_ppl._inference.fits.convergence import disagreement
from mcbrl_ppl._inference.fits.fit import Fit
from mcbrl_ppl._inference.fits.matching import matched_fit
from mcbrl_ppl._inference.sampling import Prior
from mcbrl_ppl._inference.weighing import (
    new_logs,
    weighed,
    weighed_held_out,
    with_log_weight,
)
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._support.errors import MCBRLError, listing, warn, whole_number
from mcbrl_solver.base.arrays import Ints

_USUAL_PLANNING_DRAWS = 1000


class GivenDraws(NamedTuple):
    """The user's draws, checked against the model and divided by their use."""

    planning: Draws
    held_out: Draws | None
    is_foreign: bool  # as in `Fit`


def given_draws(
    samples: Any,
    model: Callable[[], Any],
    streams: Streams,
    num_samples: int | None,
    most_held_out: int,
) -> GivenDraws:
    """`model` is the user's own function. With `most_held_out=0`, any draw may serve to plan."""
    count = None if num_samples is None else whole_number("num_samples", num_samples)
    with model_settings():
        key = streams.key("plan")
        fit = matched_fit(samples, model, key)
    rng, rows = rng_of(key), np.arange(len(fit.chain))
    if count is not None and count > len(rows):
        raise MCBRLError(f"num_samples is {count}, but samples holds only {len(rows)} draws.")
    if fault := disagreement(fit.draws, fit.rows_by_chain()):
        warn(
            f"The chains of samples {fault}, so they may not be draws of the posterior. Run the "
            "sampler for longer, and leave out its warm-up."
        )
    if not most_held_out:
        return GivenDraws(fit.take(_spread(rows, count or len(rows), rng)), None, fit.is_foreign)
    planning, held_out = _divided(fit, count or 1)
    chosen = fit.take(_spread(planning, count or _USUAL_PLANNING_DRAWS, rng))
    if not len(held_out):
        warn(
            f"No draws are left to hold out, so there is no certificate: samples holds "
            f"{len(rows):,}. Give more draws, or a smaller num_samples."
        )
        return GivenDraws(chosen, None, fit.is_foreign)
    return GivenDraws(chosen, fit.take(_spread(held_out, most_held_out, rng)), fit.is_foreign)


def _divided(fit: Fit, fewest: int) -> tuple[Ints, Ints]:
    """The rows to plan on, at least `fewest` and about half of all; and the rows to hold out."""
    chains = fit.rows_by_chain()
    if len(chains) == 1:
        planning, held_out = np.split(chains[0], [max(fewest, (len(chains[0]) + 1) // 2)])
        if fault := disagreement(fit.draws, [planning, held_out]):
            warn(
                f"The earlier draws of samples, which plan, and the later ones, which are held "
                f"out, {fault}. If they are sorted, shuffle them. If they are a chain, run it for "
                "longer, and leave out its warm-up."
            )
        return planning, held_out
    enough = int(np.searchsorted(np.cumsum([*map(len, chains)]), fewest)) + 1
    used = max(enough, len(chains) // 2)
    contents = [[own.tobytes() for own in fit.take(rows).values()] for rows in chains]
    if any(own in contents[:used] for own in contents[used:]):
        warn(
            "A held-out chain of samples has just the same draws as one that plans, so it is no "
            "test. Give each file once, and each chain a seed of its own."
        )
    return np.concatenate(chains[:used]), np.concatenate([chains[0][:0], *chains[used:]])


def _spread(rows: Ints, most: int, rng: np.random.Generator) -> Ints:
    """One row from each of `most` equal stretches. A fixed stride could keep to one chain."""
    count = min(most, len(rows))
    starts = np.arange(count + 1) * len(rows) // count
    return rows[rng.integers(starts[:-1], starts[1:])]


def compile_given(
    prior: Prior, streams: Streams, given: GivenDraws, samples: Any, include_log: bool | None
) -> tuple[Problem, Problem | None]:
    """The problems of the planning draws and of the held-out ones, which have the same spec."""
    draws, held_out = given.planning, None
    with model_settings():
        key = streams.key("plan")
        run = prior.run(key, 0, draws)
        missing = [name for name in run.latent if name not in draws and name not in run.pinned]
        logs = new_logs(prior.model, run, key, draws, samples, include_log)
        if logs.sites:
            prior = Prior(partial(with_log_weight, prior.model, logs), prior.config)
        problem = prior.compile(_count(draws), key, draws, Provenance.GIVEN_DRAWS, None)
    if logs.sites:
        problem = weighed(problem, logs)
    for name, values in draws.items():
        if missing and name in run.sites and name not in run.latent:
            _require_recomputed(name, values, problem.draws[name], missing)
    has_data = given.is_foreign or run.observed.keys() - set(logs.sites)
    if has_data and (missing or (run.takes_key and not run.latent)):
        lacking = listing(missing) or "the randomness that the model takes from its key"
        warn(f"samples lacks {lacking}, drawn from the prior with no regard to the data.")
    if given.held_out is not None:
        # One `Prior` lists a step function once, for any draw, so both problems get its labels.
        with model_settings():
            held_out = prior.compile(
                _count(given.held_out), streams.key("certify"), given.held_out,
                Provenance.GIVEN_DRAWS, None, "held-out draw",
            )  # fmt: skip
        require_same_spec(problem.spec, held_out.spec, "the held-out draws")
        held_out = weighed_held_out(held_out, logs)
    return problem, held_out


def _count(draws: Draws) -> int:
    return len(next(iter(draws.values())))


def _require_recomputed(name: str, given: Any, computed: Any, missing: list[str]) -> None:
    if given.shape != computed.shape or not np.allclose(given, computed, 1e-4, 1e-6, True):
        raise MCBRLError(
            f"samples has {name!r}, but the model computes that site, as it does a reparameterised "
            f"one, so these draws cannot be used. Give draws of {listing(missing)}."
        )
