"""The log densities of a run's sites."""

from contextlib import suppress
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from numpyro import distributions as dist

from mcbrl_ppl._model.sites.laws.translating import law_of
from mcbrl_ppl._model.sites.numpyro_internals import UNOBSERVED_SUFFIX
from mcbrl_ppl._model.sites.parameters import as_array, is_number, parameter_rules
from mcbrl_ppl._model.sites.structure import UnknownLaw, can_be_compiled, core, layers

__all__ = ["core", "is_number", "layers", "parameter_rules"]  # which others import from here

Site: TypeAlias = dict[str, Any]  # NumPyro's record of a statement


def log_probs(distribution: Any, value: Any, of_data: bool = False) -> Any:
    """[*batch], minus infinity for a value that is impossible, and for invalid parameters.

    `of_data` is as for `law_of`.
    """
    if can_be_compiled(distribution):  # one compiled call is far quicker than its operations
        with suppress(Exception):
            return as_array(_compiled_log_probs(distribution, value, of_data))
    return as_array(_log_probs(distribution, value, of_data))


def _log_probs(distribution: Any, value: Any, of_data: bool) -> Any:
    logs = law_of(distribution, of_data).log_prob(jnp.asarray(value))
    return jnp.where(jnp.isnan(logs), -jnp.inf, logs) + jnp.zeros(distribution.batch_shape)


_compiled_log_probs = jax.jit(_log_probs, static_argnums=2)


def log_density(site: Site) -> Any:
    """The site's term in the model's log density, with its mask and its scale."""
    try:
        law = law_of(site["fn"], of_data=True)
        if law.has_atoms and law.has_density and not law.has_fixed_atoms:
            raise UnknownLaw(
                f"This {law.name} has both a density and single values of positive probability. "
                "Worlds can be compared only if those values are the same in all of them, so give "
                "them as plain numbers, not as JAX arrays."
            )
        logs = log_probs(site["fn"], site["value"], of_data=True)
    except UnknownLaw as error:
        raise UnknownLaw(f"Site {site['name']!r} has no usable likelihood. {error}") from None
    if site["scale"] is not None:
        logs = jnp.where(site["scale"] == 0, 0.0, site["scale"] * logs)
    return logs.sum()


def log_prior(site: Site, value: Any = None) -> Any:
    """For each independent part of the site, the density that forward draws have."""
    return log_probs(core(site["fn"]), site["value"] if value is None else value)


def log_tilt(name: str, site: Site) -> Any:
    """What a mask or a scale makes of a latent site's density, beyond that of forward draws."""
    is_masked = any(isinstance(layer, dist.MaskedDistribution) for layer in layers(site["fn"]))
    # `obs_mask=` masks the values that it throws away, which may as well keep their prior.
    if name.endswith(UNOBSERVED_SUFFIX) or (site["scale"] is None and not is_masked):
        return 0.0
    return log_density(site) - log_prior(site).sum()


def in_support(site: Site) -> Any:
    """Whether a latent site's value is in its support, to the rounding of float32."""
    law, value = law_of(core(site["fn"])), jnp.asarray(site["value"])
    rounded = value.astype(jnp.float32) if value.dtype.kind == "f" else value
    return (law.contains(value) | law.contains(rounded)).all()
