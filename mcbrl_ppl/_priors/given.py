"""Compiling draws that the user brings, such as those of an MCMC or SVI run."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._priors.running import model_settings, run_model
from mcbrl_ppl._priors.sampling import Prior, stream_key
from mcbrl_ppl._problem import MOMDP
from mcbrl_ppl._support.errors import MCBRLError, expect, listing, unknown, warn, whole_number


def compile_given(prior: Prior, samples: Any, num_samples: int | None) -> MOMDP:
    if hasattr(samples, "get_samples"):
        samples = samples.get_samples()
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
        key = stream_key(prior.seed, "plan")
        run = run_model(prior.model, key, {k: jnp.asarray(v[0]) for k, v in given.items()})
        for name, values in given.items():
            if name in run.latent and values.shape[1:] != run.latent[name].shape():
                raise MCBRLError(
                    f"samples[{name!r}] has shape {values.shape}, but must be "
                    f"{(available, *run.latent[name].shape())}: the draw, then the site's shape."
                )
        missing = [name for name in run.latent if name not in given]
        if run.observed and missing:
            warn(
                f"samples lacks {listing(missing)}, drawn from the prior with no regard to the "
                "data."
            )
        problem = prior.compile(count, key, given, "given draws", None)
    for name in given:
        # Names that start with an underscore are an autoguide's own.
        if name not in problem.draws and name not in run.observed and not name.startswith("_"):
            raise unknown("site", name, problem.draws)
    return problem
