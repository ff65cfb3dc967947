"""Laws of distributions that are not built from others: NumPyro's simple families, and users'."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy import special
from numpyro.distributions import constraints

from mcbrl_ppl._model.sites.laws.law import Law
from mcbrl_ppl._model.sites.parameters import is_nearly_valid, satisfies
from mcbrl_ppl._model.sites.structure import (
    is_from_numpyro,
    is_inherited,
    name_of,
    of_its_draws,
    sampling_class,
)
from mcbrl_ppl._model.sites.supports import finite_support

SYMMETRIC = frozenset({"Cauchy", "Laplace", "Logistic", "Normal", "SoftLaplace", "StudentT"})
# One minus the CDF is 0 far in the tail, where censored data may lie.
_UPPER_TAILS: dict[str, Callable[[Any, Any], Any]] = {
    "Exponential": lambda own, x: jnp.exp(-own.rate * x),
    "Gamma": lambda own, x: special.gammaincc(own.concentration, own.rate * x),
    "LogNormal": lambda own, x: special.ndtr((own.loc - jnp.log(x)) / own.scale),
    "Weibull": lambda own, x: jnp.exp(-((x / own.scale) ** own.concentration)),
}


class Family(Law):
    """A law that the distribution's own `log_prob` describes, within its own `support`."""

    def __init__(self, distribution: Any) -> None:
        self.own, self.name = distribution, name_of(distribution)
        self.event_dim = len(distribution.event_shape)
        kind = sampling_class(distribution)
        self.family = kind.__name__ if is_from_numpyro(kind) else None
        self.declared = declared_support(distribution)
        is_discrete = self.declared is not None and self.declared.is_discrete
        self.has_atoms = bool(is_discrete or distribution.has_enumerate_support)
        self.has_density = not self.has_atoms

    def log_prob(self, x: Any) -> Any:
        try:
            logs = self._log_prob_inside(x)
        except NotImplementedError:
            return super().log_prob(x)
        return self._if_valid(jnp.where(self.contains(x), logs, -jnp.inf))

    def contains(self, x: Any) -> Any:
        if self.declared is None or not jnp.size(x):
            return jnp.asarray(True)
        return satisfies(self.declared, x)

    def values(self, most: int) -> np.ndarray[Any, Any] | None:
        return finite_support(self.own, self.declared, most)

    @property
    def support(self) -> Any:
        if self.declared is not constraints.real and is_inherited(self.own, "support"):
            return None
        return None if is_inherited(self.own, "log_prob") else self.declared

    def _log_prob_inside(self, x: Any) -> Any:
        return call_log_prob(of_its_draws(self.own, "log_prob"), x)

    def _if_valid(self, result: Any) -> Any:
        return jnp.where(is_nearly_valid(self.own), result, jnp.nan)

    def _ends(self) -> tuple[Any, Any]:
        """The least and the greatest value, on which a CDF relies."""
        if self.declared is not constraints.real and is_inherited(self.own, "support"):
            of_its_draws(self.own, "support")  # which refuses
        return ends_of(self.declared)


class Continuous(Family):
    """A family of one real number. NumPyro's CDFs are wrong or NaN outside the support."""

    def tail(self, x: Any, upper: bool = False, closed: bool = True) -> Any:
        low, high = self._ends()
        is_over, is_under = x >= high, x <= low
        try:
            inside = self._tail_inside(self._moved_inside(x, ~(is_over | is_under)), upper)
        except NotImplementedError:
            return super().tail(x, upper, closed)
        if self.family in SYMMETRIC:  # with a scale of 0, the location is certain
            is_certain = (self.own.scale == 0) & (x == self.own.loc)
            inside = jnp.where(is_certain, float(closed), inside)
        outside = jnp.where(is_over & is_under, closed, is_under if upper else is_over)
        return self._if_valid(jnp.where(is_over | is_under, outside, inside))

    def _tail_inside(self, x: Any, upper: bool) -> Any:
        cdf = of_its_draws(self.own, "cdf")
        if not upper:
            return cdf(x)
        if self.family in _UPPER_TAILS:
            return _UPPER_TAILS[self.family](self.own, x)
        return cdf(2 * self.own.loc - x) if self.family in SYMMETRIC else 1 - cdf(x)

    def _log_prob_inside(self, x: Any) -> Any:
        if self.family is not None and self.declared is not constraints.real:
            x = self._moved_inside(x, self.contains(x))
        return super()._log_prob_inside(x)

    def _moved_inside(self, x: Any, is_inside: Any) -> Any:
        """A NaN would reach the gradient even from a result that is not used."""
        low, high = ends_of(self.declared)
        middle = jnp.where(
            jnp.isinf(high), low + 1, jnp.where(jnp.isinf(low), high - 1, low / 2 + high / 2)
        )
        return jnp.where(is_inside, x, jnp.where(jnp.isfinite(middle), middle, 0.0))


class AsWritten(Family):
    """A likelihood that is given by a `log_prob` alone, such as that of a factor."""

    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution)
        self.declared = _usable(distribution.support)

    def _log_prob_inside(self, x: Any) -> Any:
        return call_log_prob(self.own.log_prob, x)


def declared_support(distribution: Any) -> Any:
    """The support that a distribution declares, or None if it declares none."""
    if sampling_class(distribution).__name__ == "Levy" and hasattr(distribution, "loc"):
        return constraints.greater_than(distribution.loc)  # its own is lost in `jax.jit`
    if is_inherited(distribution, "support"):
        return _usable(distribution.support)
    return _usable(of_its_draws(distribution, "support"))


def _usable(support: Any) -> Any:
    return None if support is None or constraints.is_dependent(support) else support


def ends_of(constraint: Any) -> tuple[Any, Any]:
    if constraint is constraints.boolean:
        return 0, 1
    return getattr(constraint, "lower_bound", -np.inf), getattr(constraint, "upper_bound", np.inf)


def call_log_prob(log_prob: Callable[[Any], Any], x: Any) -> Any:
    try:
        return log_prob(x)
    except ValueError:  # some make other distributions on the way, which check their parameters
        with numpyro.validation_enabled(False):
            return log_prob(x)
