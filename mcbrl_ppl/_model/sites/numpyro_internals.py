"""All that we read or patch of NumPyro's private parts. `test_numpyro_internals.py` pins each."""

# ruff: noqa: SLF001

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from numpyro import distributions as dist

from mcbrl_ppl._model.tracing.hooks import hooked

HURDLE_COUNT_CLASS = "_HurdleNegativeBinomial2"  # the name of one hurdle distribution's base
INVALID_PARAMETER = "distribution got invalid"  # in the ValueError of a distribution's own check
UNOBSERVED_SUFFIX = "_unobserved"  # of the latent site that `obs_mask=` adds


def samples_validated_by(is_in_support: Callable[[Any, Any], Any]) -> AbstractContextManager[None]:
    """Within, every `log_prob` calls `is_in_support(distribution, value)` to mask its result."""
    return hooked([(dist.Distribution, "_validate_sample", lambda _, *own: is_in_support(*own))])


def mask_of(masked: Any) -> Any:
    return masked._mask


def fitted_model(mcmc: Any) -> Callable[[], Any]:
    """The model of an MCMC that has run, with the arguments that it ran with."""
    return partial(mcmc.sampler.model, *mcmc._args, **mcmc._kwargs)


def is_autoguide_site(name: str) -> bool:
    return name.startswith("_")
