"""The settings that users' NumPyro code runs under."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpyro

from mcbrl_ppl._model.sites.laws.translating import MIXTURES, law_of
from mcbrl_ppl._model.sites.numpyro_internals import samples_validated_by
from mcbrl_ppl._model.tracing.compiling import quick_compiling

# NumPyro keeps its handlers and its validation flag in globals, which all threads share.
_NUMPYRO = threading.RLock()


@contextmanager
def model_settings() -> Iterator[None]:
    """One thread at a time, in float64, with no density outside a distribution's support."""
    validation = samples_validated_by(_in_own_support)
    with (
        _NUMPYRO,
        jax.enable_x64(True),
        numpyro.validation_enabled(True),
        validation,
        quick_compiling(),
    ):
        yield


def _in_own_support(distribution: Any, value: Any) -> Any:
    """NumPyro's own check warns at every miss, and fails on a plain number between traced ends."""
    if type(distribution).__name__ in MIXTURES:  # whose `support` is that of one part only
        return law_of(distribution).contains(jnp.asarray(value))
    return distribution.support(jnp.asarray(value))
