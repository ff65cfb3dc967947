"""Compiling draws that the user brings, such as those of an MCMC or SVI run."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._inference.draws import Draws, Streams, rng_of
from mcbrl_ppl._inference.running import ModelRun
from mcbrl_ppl._inference.sampling import Prior
from mcbrl_ppl._inference.weighing import new_logs, weighed, with_log_weight
from mcbrl_ppl._model.sites.numpyro_internals import is_autoguide_site
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._support.errors import MCBRLError, expect, listing, unknown, warn, whole_number
from mcbrl_solver.base.arrays import Ints


def compile_given(
    prior: Prior, streams: Streams, fit: Any, num_samples: int | None, include_log: bool | None
) -> Problem:
    samples = fit.get_samples() if hasattr(fit, "get_samples") else fit
    expect("samples", samples, Mapping, "a dict from site to array, or a finished MCMC")
    given = {name: np.asarray(values) for name, values in samples.items()}
    given = {k: v.astype(float) if v.dtype.kind == "f" else v for k, v in given.items()}
    lengths = {name: len(values) if values.ndim else 0 for name, values in given.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise MCBRLError(
            f"Each site in samples needs the same number of draws on its first axis: {lengths}."
        )
    available = max(lengths.values())
    count = available if num_samples is None else whole_number("num_samples", num_samples)
    if count > available:
        raise MCBRLError(f"num_samples is {count}, but samples holds only {available} draws.")

    with model_settings():
        key = streams.key("plan")
        chosen = _spread(count, available, rng_of(key))
        given = {name: values[chosen] for name, values in given.items()}
        # A wrong shape may crash the model, so a draw of its own is asked first, if it has any.
        own = None
        with suppress(Exception):  # an improper prior has none
            own = prior.run(key, 0, None)
        if own is not None:
            _require_shapes(given, own, available)
        run = prior.run(key, 0, given)
        _require_shapes(given, run, available)
        missing = [name for name in run.latent if name not in given and name not in run.pinned]
        logs = new_logs(prior.model, run, key, given, fit, include_log)
        if logs.sites:
            prior = Prior(partial(with_log_weight, prior.model, logs), prior.config)
        problem = prior.compile(count, key, given, Provenance.GIVEN_DRAWS, None)
    if logs.sites:
        problem = weighed(problem, logs)
    for name, values in given.items():
        if name not in problem.draws and name not in run.observed and not is_autoguide_site(name):
            raise unknown("site", name, problem.draws)
        if missing and name in run.sites and name not in run.latent:
            _require_recomputed(name, values, problem.draws[name], missing)
    if run.observed.keys() - set(logs.sites) and (missing or (run.takes_key and not run.latent)):
        lacking = listing(missing) or "the randomness that the model takes from its key"
        warn(f"samples lacks {lacking}, drawn from the prior with no regard to the data.")
    return problem


def _spread(count: int, available: int, rng: np.random.Generator) -> Ints:
    """One draw from each of `count` equal stretches. A fixed stride could keep to one chain."""
    starts = np.arange(count + 1) * available // count
    return rng.integers(starts[:-1], starts[1:])


def _require_shapes(given: Draws, run: ModelRun, available: int) -> None:
    for name in given.keys() & run.latent.keys():
        site, shape = run.latent[name], (available, *given[name].shape[1:])
        wanted = (*site["kwargs"].get("sample_shape", ()), *site["fn"].shape())
        if shape[1:] != wanted:
            by_chain = len(shape) > 1 and shape[2:] == wanted
            hint = " If its first axis is the chain, join the chains." if by_chain else ""
            raise MCBRLError(
                f"samples[{name!r}] has shape {shape}, but must be {(shape[0], *wanted)}: the "
                f"draw, then the site's shape.{hint}"
            )


def _require_recomputed(name: str, given: Any, computed: Any, missing: list[str]) -> None:
    if given.shape != computed.shape or not np.allclose(given, computed, 1e-4, 1e-6, True):
        raise MCBRLError(
            f"samples has {name!r}, but the model computes that site, as it does a reparameterised "
            f"one, so these draws cannot be used. Give draws of {listing(missing)}."
        )
