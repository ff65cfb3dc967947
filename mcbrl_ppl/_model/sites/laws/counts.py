"""Laws on whole numbers, and on a grid of values.

NumPyro moves a probability of 0 or 1 slightly inwards, or gets NaN from it, so the families that
can have a certain outcome have their formulas here.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from numpyro.distributions import constraints

from mcbrl_ppl._model.sites.laws.families import Family
from mcbrl_ppl._model.sites.laws.law import Law, is_in_tail, safe_log, snap
from mcbrl_ppl._model.sites.numpyro_internals import HURDLE_COUNT_CLASS
from mcbrl_ppl._model.sites.structure import (
    UnknownLaw,
    defining_class,
    is_inherited,
    name_of,
    of_its_draws,
)
from mcbrl_ppl._model.spec_checks import is_traced

_MOST_COUNTS = 100_000  # that are added up for a CDF
_FEW_COUNTS = 200  # Poisson's own CDF is an iteration, and far slower than a short sum
NEGATIVE_BINOMIALS = frozenset(
    {"GammaPoisson", "NegativeBinomial2", "NegativeBinomialLogits", "NegativeBinomialProbs"}
    | {HURDLE_COUNT_CLASS}
)


class Count(Family):
    """A family of one whole number."""

    def is_atom(self, x: Any) -> Any:
        return jnp.asarray(x) == jnp.round(jnp.asarray(x, float))

    def snapped(self, x: Any) -> Any:
        return snap(x, jnp.round(x))

    def count_limits(self) -> list[tuple[Any, Any]] | None:
        if self.declared is constraints.boolean:
            return [(0, 1)]
        if isinstance(self.declared, constraints.integer_interval):
            return [(self.declared.lower_bound, self.declared.upper_bound)]
        return None

    def tail(self, x: Any, upper: bool = False, closed: bool = True) -> Any:
        xp = jnp if is_traced(x) else np
        x = xp.asarray(x, float)
        last = xp.floor(x) if closed != upper else xp.ceil(x) - 1  # of the lower tail
        low, high = self._ends()
        inside = self._cdf(xp.where(xp.isfinite(last), last, 0))
        below = jnp.where(last < low, 0.0, jnp.where(last >= high, 1.0, inside))
        return self._if_valid(jnp.where(jnp.isnan(x), jnp.nan, 1 - below if upper else below))

    def _cdf(self, last: Any) -> Any:
        own, family = self.own, self.family or ""
        most = np.inf if is_traced(last) else last.max(initial=0)
        if family.startswith("Geometric"):
            return -jnp.expm1((last + 1) * _log_odds(own, family)[1])
        if family.startswith("Bernoulli"):
            return jnp.exp(_log_odds(own, family)[1])
        if family.startswith(("Categorical", "Ordered")):
            return _listed_tail(np.arange(jnp.shape(own.probs)[-1]), own.probs, last, False, True)
        if family.startswith("Binomial") and most > _MOST_COUNTS:
            failures = jnp.maximum(own.total_count - last, 1.0)
            failure = jnp.exp(_log_odds(own, family)[1])
            return special.betainc(failures, jnp.maximum(last, 0) + 1, failure)
        is_quick = family == "Poisson" and most < _FEW_COUNTS
        has_cdf = defining_class(type(own), "cdf").__name__ != "Distribution"
        if has_cdf and not is_quick and not is_inherited(own, "cdf"):
            return of_its_draws(own, "cdf")(jnp.clip(last, *self._ends()))
        return self._summed(last)

    def _summed(self, last: Any) -> Any:
        first = self._ends()[0]
        is_listable = not is_traced([last, first]) and np.isfinite(first).all()
        if not is_listable or last.max() - np.min(first) > _MOST_COUNTS:
            raise UnknownLaw(
                f"A {self.name} has no CDF, so it is added up count by count. That needs a fixed "
                f"least value, at most {_MOST_COUNTS:,} counts, and no transform."
            )
        first, axes = int(np.min(first)), max(last.ndim, len(self.own.batch_shape))
        counts = np.arange(first, max(int(last.max()), first) + 1).reshape(-1, *(1,) * axes)
        sums = jnp.exp(self.log_prob(jnp.asarray(counts))).cumsum(axis=0)  # [count, *batch]
        places = np.maximum(last.astype(int) - first, 0)
        return jnp.take_along_axis(sums, places[(None,) * (axes + 1 - last.ndim)], axis=0)[0]

    def _log_prob_inside(self, x: Any) -> Any:
        family = self.family or ""
        for start, formula in _LOG_PROBS.items():
            if family.startswith(start):
                return formula(self.own, family, jnp.where(self.contains(x), x, 0))
        return super()._log_prob_inside(x)


class Shares(Family):
    """A multinomial, whose logits may be minus infinity."""

    def _log_prob_inside(self, x: Any) -> Any:
        x = jnp.asarray(x, float)
        each = _times(x, log_shares(self.own, self.family or "")) - special.gammaln(x + 1)
        return special.gammaln(self.own.total_count + 1.0) + each.sum(axis=-1)


class GridLaw(Law):
    """The law of what `binned` or `rounded` returns."""

    has_atoms = True

    def __init__(self, distribution: Any) -> None:
        self._own, self.name = distribution, name_of(distribution)
        self._grid = np.array(distribution.values)

    def log_prob(self, x: Any) -> Any:
        return safe_log((self._own.probs * (jnp.asarray(x)[..., None] == self._grid)).sum(axis=-1))

    def tail(self, x: Any, upper: bool = False, closed: bool = True) -> Any:
        return _listed_tail(self._grid, self._own.probs, x, upper, closed)

    def contains(self, x: Any) -> Any:
        return self._own.support(x)

    def is_atom(self, x: Any) -> Any:
        return self.contains(x)

    def snapped(self, x: Any) -> Any:
        return snap(x, jnp.asarray(self._grid)[jnp.abs(x[..., None] - self._grid).argmin(axis=-1)])

    def values(self, most: int) -> np.ndarray[Any, Any]:
        return self._grid

    @property
    def support(self) -> Any:
        return self._own.support


def _listed_tail(values: Any, probs: Any, x: Any, upper: bool, closed: bool) -> Any:
    inside = is_in_tail(values, jnp.asarray(x)[..., None], upper, closed)
    return share_of((probs * inside).sum(axis=-1), (probs * ~inside).sum(axis=-1))


def share_of(part: Any, rest: Any) -> Any:
    """Exactly 1 if there is no rest, so that rounding gives nothing to an impossible value."""
    return jnp.where((rest == 0) & (part > 0), 1.0, part / (part + rest))


def log_shares(own: Any, family: str) -> Any:
    """[*batch, category]"""
    if family.endswith("Logits"):
        return jax.nn.log_softmax(jnp.asarray(own.logits, float))
    return safe_log(jnp.asarray(own.probs, float))


def log_odds(probs: Any = None, logits: Any = None) -> tuple[Any, Any]:
    """The log probabilities of success and of failure."""
    if logits is not None:
        logits = jnp.asarray(logits, float)
        return jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits)
    probs = jnp.asarray(probs, float)
    return safe_log(probs), jnp.where(probs == 1, -jnp.inf, jnp.log1p(-probs * (probs != 1)))


def _log_odds(own: Any, family: str) -> tuple[Any, Any]:
    return log_odds(logits=own.logits) if family.endswith("Logits") else log_odds(own.probs)


def _times(count: Any, log: Any) -> Any:
    return count * jnp.where(count == 0, 0.0, log)


def _bernoulli(own: Any, family: str, k: Any) -> Any:
    return jnp.where(k == 1, *_log_odds(own, family))


def _binomial(own: Any, family: str, k: Any) -> Any:
    (success, failure), n = _log_odds(own, family), jnp.asarray(own.total_count, float)
    ways = special.gammaln(n + 1) - special.gammaln(k + 1.0) - special.gammaln(n - k + 1)
    return jnp.where((k == 0) | (k == n), 0.0, ways) + _times(k, success) + _times(n - k, failure)


def _geometric(own: Any, family: str, k: Any) -> Any:
    success, failure = _log_odds(own, family)
    return success + _times(k, failure)


def _categorical(own: Any, family: str, k: Any) -> Any:
    logs = log_shares(own, family)
    axes = max(logs.ndim, k.ndim + 1)
    logs, k = logs[(None,) * (axes - logs.ndim)], k.astype(int)[(None,) * (axes - 1 - k.ndim)]
    return jnp.take_along_axis(logs, k[..., None], axis=-1)[..., 0]


def _poisson(own: Any, _: str, k: Any) -> Any:
    rate = jnp.asarray(own.rate, float)
    return _times(k, safe_log(rate)) - jnp.where(k == 0, 0.0, special.gammaln(k + 1.0)) - rate


def _negative_binomial(own: Any, _: str, k: Any) -> Any:
    """A mean of 0 is an infinite rate."""
    size, rate = jnp.asarray(own.concentration, float), jnp.asarray(own.rate, float)
    ways = -special.betaln(size, k + 1.0) - jnp.log(size + k)
    return jnp.where(k == 0, 0.0, ways) - size * jnp.log1p(1 / rate) - _times(k, jnp.log1p(rate))


_LOG_PROBS: dict[str | tuple[str, ...], Callable[[Any, str, Any], Any]] = {  # by how a name starts
    "Bernoulli": _bernoulli,
    "Binomial": _binomial,
    "Geometric": _geometric,
    ("Categorical", "OrderedLogistic"): _categorical,
    "Poisson": _poisson,
    tuple(NEGATIVE_BINOMIALS): _negative_binomial,
}
