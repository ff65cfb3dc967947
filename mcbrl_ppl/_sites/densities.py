"""What a site's distribution allows, and the log densities of a run's sites."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.distributions import constraints

from mcbrl_ppl._worlds.framing import is_traced

Site: TypeAlias = dict[str, Any]  # NumPyro's record of a statement

_SIMPLEX_TOLERANCE = 1e-4  # float32 rows miss NumPyro's own


def layers(distribution: Any) -> Iterator[Any]:
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def core(distribution: Any) -> Any:
    """Without the wrappers that only reshape or mask it."""
    wrappers = dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution
    return next(layer for layer in layers(distribution) if not isinstance(layer, wrappers))


def parameter_rules(distribution: Any) -> Iterator[tuple[str, Any]]:
    """(what must hold, whether it does)"""
    for layer in layers(distribution):
        for rule, holds in _own_rules(layer):
            yield rule, holds.all()


def _own_rules(layer: Any) -> Iterator[tuple[str, Any]]:
    kind = type(layer).__name__
    if kind == "Unit":  # a factor, which may be minus infinity
        return
    for name, constraint in getattr(layer, "arg_constraints", {}).items():
        if name in vars(layer) and not constraints.is_dependent(constraint):
            yield f"{kind}'s {name} must be {constraint}", satisfies(constraint, vars(layer)[name])
    if isinstance(layer, dist.Uniform):
        yield "Uniform's low must not exceed its high", _array(layer.low <= layer.high)


def _array(value: Any) -> Any:
    """On a few known numbers NumPy is far quicker than JAX."""
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def satisfies(constraint: Any, value: Any) -> Any:
    value = jnp.asarray(value) if is_traced(jax.tree.leaves(constraint)) else _array(value)
    if constraint is constraints.simplex:
        return (value >= 0).all(axis=-1) & (abs(value.sum(axis=-1) - 1) < _SIMPLEX_TOLERANCE)
    with np.errstate(invalid="ignore"):
        return _array(constraint(value))


def is_number(value: Any) -> Any:
    value = _array(value)
    return (value == value).all()


def log_chances(distribution: Any, value: Any) -> Any:
    """[*batch], minus infinity for a value that is impossible, and for invalid parameters."""
    # One compiled call is far quicker than its operations in turn. Only NumPyro's own
    # distributions are sure to come through it whole.
    if all(type(layer).__module__.startswith("numpyro.") for layer in layers(distribution)):
        with suppress(Exception):
            return _array(_compiled_log_chances(distribution, value))
    return _array(_log_chances(distribution, value))


def _log_chances(distribution: Any, value: Any) -> Any:
    try:
        logs = distribution.log_prob(value)
    except ValueError:  # some make other distributions on the way, which check their parameters
        with numpyro.validation_enabled(False):
            logs = distribution.log_prob(value)
    allowed = _allowed(distribution, jnp.asarray(value))
    return jnp.where(allowed & ~jnp.isnan(logs), logs, -jnp.inf)


_compiled_log_chances = jax.jit(_log_chances)


def _allowed(distribution: Any, value: Any) -> Any:
    """[*batch]. A distribution of the user's own need not check its support."""
    if isinstance(distribution, dist.MaskedDistribution):
        counts = jnp.asarray(distribution._mask, bool)  # noqa: SLF001
        return _allowed(distribution.base_dist, value) | ~counts
    if isinstance(distribution, dist.ExpandedDistribution):
        return _allowed(distribution.base_dist, value)
    if isinstance(distribution, dist.Independent):
        allowed = _allowed(distribution.base_dist, value)
        allowed &= jnp.ones(distribution.base_dist.batch_shape, bool)
        return allowed.all(axis=tuple(range(-distribution.reinterpreted_batch_ndims, 0)))
    support, allowed = distribution.support, jnp.asarray(True)
    if value.size and support is not None and not constraints.is_dependent(support):
        allowed = satisfies(support, value)
    if isinstance(distribution, dist.BernoulliProbs | dist.BinomialProbs):
        # NumPyro moves a chance of 0 or 1 slightly inwards, so the impossible would be merely rare.
        chance, trials = distribution.probs, getattr(distribution, "total_count", 1)
        allowed &= ((chance > 0) | (value == 0)) & ((chance < 1) | (value == trials))
    for _, holds in _own_rules(distribution):
        allowed &= holds if holds.ndim <= len(distribution.batch_shape) else holds.all()
    return allowed


def log_density(site: Site) -> Any:
    """The site's term in the model's log density, with its mask and its scale."""
    logs = log_chances(site["fn"], site["value"])
    if site["scale"] is not None:
        logs = jnp.where(site["scale"] == 0, 0.0, site["scale"] * logs)
    return logs.sum()


def log_prior(site: Site, value: Any = None) -> Any:
    """For each independent part of the site, the density that forward draws have."""
    return log_chances(core(site["fn"]), site["value"] if value is None else value)


def log_tilt(name: str, site: Site) -> Any:
    """What a mask or a scale makes of a latent site's density, beyond that of forward draws."""
    is_masked = any(isinstance(layer, dist.MaskedDistribution) for layer in layers(site["fn"]))
    # `obs_mask=` masks the values that it throws away, which may as well keep their prior.
    if name.endswith("_unobserved") or (site["scale"] is None and not is_masked):
        return 0.0
    return log_density(site) - log_prior(site).sum()


def in_support(site: Site) -> Any:
    """Whether a latent site's value is, to the rounding of float32."""
    support, value = core(site["fn"]).support, jnp.asarray(site["value"])
    if isinstance(core(site["fn"]), dist.Delta):
        return jnp.allclose(value, core(site["fn"]).v)
    if support is None or constraints.is_dependent(support):
        return jnp.asarray(True)
    rounded = value.astype(jnp.float32) if value.dtype.kind == "f" else value
    return (satisfies(support, value) | satisfies(support, rounded)).all()
