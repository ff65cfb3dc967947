"""A symmetric family cut to an interval. Logarithms keep the digits of a far tail."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from mcbrl_ppl._model.sites.laws.families import Continuous
from mcbrl_ppl._model.sites.laws.law import safe_log
from mcbrl_ppl._model.sites.structure import sampling_class

# The log CDF at a location of 0 and a scale of 1, for z <= 0.
_LOG_CDFS: dict[str, Callable[[Any, Any], Any]] = {
    "Cauchy": lambda _, z: jnp.log(jnp.arctan2(1.0, -z) / np.pi),
    "Laplace": lambda _, z: z - np.log(2),
    "Logistic": lambda _, z: jax.nn.log_sigmoid(z),
    "Normal": lambda _, z: special.log_ndtr(z),
    "SoftLaplace": lambda _, z: jnp.log(jnp.arctan(jnp.exp(z)) * 2 / np.pi),
    "StudentT": lambda own, z: jnp.log(
        special.betainc(own.df / 2, 0.5, own.df / (own.df + z**2)) / 2
    ),
}


class Truncated(Continuous):
    """The law of NumPyro's left, right and two-sided truncated distributions."""

    def _log_prob_inside(self, x: Any) -> Any:
        logs = Continuous(self.own.base_dist).log_prob(x)
        return logs - self._log_between(*self._ends())

    def _tail_inside(self, x: Any, upper: bool) -> Any:
        low, high = self._ends()
        part = self._log_between(x, high) if upper else self._log_between(low, x)
        return jnp.exp(part - self._log_between(low, high))

    def _log_between(self, low: Any, high: Any) -> Any:
        """The log probability of an interval before truncation, from the tails beyond its ends."""
        beyond_low, beyond_high = self._log_beyond(low), self._log_beyond(high)
        has_centre = (low < self.own.base_dist.loc) & (self.own.base_dist.loc < high)
        near, far = jnp.maximum(beyond_low, beyond_high), jnp.minimum(beyond_low, beyond_high)
        near = jnp.where(has_centre, 0.0, near)
        outside = jnp.where(
            has_centre, jnp.exp(beyond_low) + jnp.exp(beyond_high), jnp.exp(far - near)
        )
        return near + safe_log(1 - outside)

    def _log_beyond(self, end: Any) -> Any:
        base, is_endless = self.own.base_dist, jnp.isinf(end)
        z = (jnp.where(is_endless, base.loc + base.scale, end) - base.loc) / base.scale
        logs = _LOG_CDFS[sampling_class(base).__name__](base, -jnp.abs(jnp.asarray(z, float)))
        return jnp.where(is_endless, -jnp.inf, logs)
