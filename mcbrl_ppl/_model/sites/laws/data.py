"""Likelihoods of data that are not plain draws: masked data, and censored data."""

from typing import Any

import jax.numpy as jnp

from mcbrl_ppl._model.sites.laws.law import Law, safe_log
from mcbrl_ppl._model.sites.numpyro_internals import mask_of


class _OfData(Law):
    """A likelihood that is derived from the law `base`."""

    def __init__(self, base: Law, distribution: Any) -> None:
        self.base, self.own, self.name = base, distribution, base.name
        self.event_dim = len(distribution.event_shape)
        self.has_atoms, self.has_density = base.has_atoms, base.has_density
        self.has_fixed_atoms = base.has_fixed_atoms

    def is_atom(self, x: Any) -> Any:
        return self.base.is_atom(x)


class Masked(_OfData):
    """Data that count only where a mask is true. The others may be anything, even NaN."""

    def log_prob(self, x: Any) -> Any:
        mask = jnp.asarray(mask_of(self.own), bool)
        if jnp.issubdtype(jnp.result_type(x), jnp.floating):  # a NaN would reach the gradient
            is_used = mask.reshape(mask.shape + (1,) * self.event_dim)
            x = jnp.where(is_used | jnp.isfinite(x), x, 1.0)
        return jnp.where(mask, self.base.log_prob(x), 0.0)


class LeftCensored(_OfData):
    """A censored datum says that the draw was at most that value."""

    def log_prob(self, x: Any) -> Any:
        return jnp.where(self.own.censored, safe_log(self.base.tail(x)), self.base.log_prob(x))


class RightCensored(_OfData):
    """A censored datum says that the draw was above that value."""

    def log_prob(self, x: Any) -> Any:
        above = self.base.tail(x, upper=True, closed=False)
        return jnp.where(self.own.censored, safe_log(above), self.base.log_prob(x))


class IntervalCensored(_OfData):
    """A datum is two ends. The draw was between them, unless it is censored on a side.

    Censored on the left it was at most the upper end, on the right above the lower end, and on both
    sides outside the two. Equal ends that are not censored are an exact observation.
    """

    def log_prob(self, x: Any) -> Any:
        left, right = self.own.left_censored, self.own.right_censored
        low = jnp.where(left & ~right, -jnp.inf, x[..., 0])
        high = jnp.where(right & ~left, jnp.inf, x[..., 1])
        below, until = self.base.tail(low), self.base.tail(high)
        beyond, above = (self.base.tail(end, upper=True, closed=False) for end in (low, high))
        inside = jnp.maximum(jnp.where(below < 0.5, until - below, beyond - above), 0)
        is_exact = jnp.isclose(low, high) & ~left & ~right
        exact = self.base.log_prob(
            jnp.where(jnp.isfinite(low), low, jnp.nan_to_num(high, posinf=1))
        )
        return jnp.where(is_exact, exact, safe_log(jnp.where(left & right, below + above, inside)))
