"""Whether a distribution's parameters are valid. NumPyro skips its own checks under tracing."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro.distributions import constraints

from mcbrl_ppl._model.sites.on_grid import OnGrid
from mcbrl_ppl._model.sites.structure import layers
from mcbrl_ppl._model.spec_checks import is_traced

_SIMPLEX_TOLERANCE = 1e-4  # float32 rows miss NumPyro's own
_JUST_ABOVE_ZERO = 1e-12


def parameter_rules(distribution: Any) -> Iterator[tuple[str, Any]]:
    """Each rule that its parameters must obey, in words, and whether they do."""
    found: dict[str, Any] = {}  # the parts of a mixture may share a rule
    for layer in layers(distribution):
        for rule, holds in _own_rules(layer, satisfies):
            found[rule] = holds.all() & found[rule] if rule in found else holds.all()
        if isinstance(layer, OnGrid):
            rule = f"what is {type(layer).__name__.lower()} must be valid, and not NaN"
            found[rule] = is_number(layer.probs) & found.get(rule, True)
    return iter(found.items())


def is_nearly_valid(distribution: Any) -> Any:
    """[*batch]. Limits count, such as an infinite logit, or LogNormal(log 0, 1) for no stock."""
    valid = jnp.asarray(True)
    for layer in layers(distribution):
        for _, holds in _own_rules(layer, _nearly_satisfies):
            valid &= holds if holds.ndim <= len(distribution.batch_shape) else holds.all()
    return valid


def _own_rules(layer: Any, test: Any) -> Iterator[tuple[str, Any]]:
    kind, given = type(layer).__name__, vars(layer)
    if kind == "Unit":  # a factor, which may be minus infinity
        return
    for name, constraint in getattr(layer, "arg_constraints", {}).items():
        if name in given and not constraints.is_dependent(constraint):
            yield f"{kind}'s {name} must be {constraint}", test(constraint, given[name])
    if isinstance(layer, dist.Distribution) and all(
        given.get(end) is not None for end in ("low", "high")
    ):
        yield f"{kind}'s low must not exceed its high", as_array(layer.low <= layer.high)


def _nearly_satisfies(constraint: Any, value: Any) -> Any:
    holds = satisfies(constraint, value)
    if constraint.event_dim and constraint is not constraints.real_vector:
        return holds
    value = jnp.asarray(value, float)
    limits = jnp.finfo(value.dtype)
    near = jnp.where(value == 0, _JUST_ABOVE_ZERO, jnp.clip(value, limits.min, limits.max))
    return holds | satisfies(constraint, near)


def as_array(value: Any) -> Any:
    """On a few known numbers NumPy is far quicker than JAX."""
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def satisfies(constraint: Any, value: Any) -> Any:
    value = jnp.asarray(value) if is_traced(jax.tree.leaves(constraint)) else as_array(value)
    if constraint is constraints.simplex:
        return (value >= 0).all(axis=-1) & (abs(value.sum(axis=-1) - 1) < _SIMPLEX_TOLERANCE)
    with np.errstate(invalid="ignore"):
        return as_array(constraint(value))


def is_number(value: Any) -> Any:
    value = as_array(value)
    return (value == value).all()
