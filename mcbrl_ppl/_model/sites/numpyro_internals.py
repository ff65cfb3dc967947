"""All that we read or patch of NumPyro's private parts. `test_numpyro_internals.py` pins each."""

# ruff: noqa: SLF001

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from numpyro import distributions as dist

HURDLE_COUNT_CLASS = "_HurdleNegativeBinomial2"  # the name of one hurdle distribution's base
INVALID_PARAMETER = "distribution got invalid"  # in the ValueError of a distribution's own check
UNOBSERVED_SUFFIX = "_unobserved"  # of the latent site that `obs_mask=` adds


@contextmanager
def samples_validated_by(is_in_support: Callable[[Any, Any], Any]) -> Iterator[None]:
    """Within, every `log_prob` calls `is_in_support(distribution, value)` to mask its result."""
    usual, dist.Distribution._validate_sample = dist.Distribution._validate_sample, is_in_support
    try:
        yield
    finally:
        dist.Distribution._validate_sample = usual


def mask_of(masked: Any) -> Any:
    return masked._mask


def fitted_model(mcmc: Any) -> Callable[[], Any]:
    """The model of an MCMC that has run, with the arguments that it ran with."""
    return partial(mcmc.sampler.model, *mcmc._args, **mcmc._kwargs)


def is_autoguide_site(name: str) -> bool:
    return name.startswith("_")
