"""Distributions on a grid of values: what `binned` and `rounded` return.

Making one computes nothing, since a step function makes it again for each of its outcomes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro.distributions import constraints

from mcbrl_ppl._sites.densities import core, layers, satisfies
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._worlds.framing import is_traced

_MOST_COUNTS = 100_000  # that are added up, for a count distribution without a CDF
_FEW_COUNTS = 200
_JUST_INSIDE = 1e-12


class _OneOf(constraints.Constraint):
    is_discrete = True

    def __init__(self, values: tuple[float, ...]) -> None:
        self.values = values

    def __call__(self, x: Any) -> Any:
        return (jnp.asarray(x)[..., None] == np.array(self.values)).any(axis=-1)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.full(jnp.shape(prototype), self.values[0])

    def tree_flatten(self) -> tuple[Any, Any]:
        return (), ((), {"values": self.values})


class OnGrid(dist.Distribution):
    """`values` rise, and `probs` is `[*batch, value]`."""

    has_enumerate_support = True
    pytree_aux_fields = ("values",)
    values: tuple[float, ...]

    @property
    def probs(self) -> Any:
        raise NotImplementedError

    @constraints.dependent_property(is_discrete=True, event_dim=0)  # type: ignore[untyped-decorator]
    def support(self) -> Any:
        return _OneOf(self.values)

    @property
    def mean(self) -> Any:
        return self.probs @ np.array(self.values)

    @property
    def variance(self) -> Any:
        return (self.probs * (np.array(self.values) - self.mean[..., None]) ** 2).sum(axis=-1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        place = dist.CategoricalProbs(self.probs, validate_args=False).sample(key, sample_shape)
        return jnp.asarray(np.array(self.values))[place]

    def log_prob(self, value: Any) -> Any:
        is_it = jnp.asarray(value)[..., None] == np.array(self.values)
        return jnp.log(jnp.where(is_it, self.probs, 0.0).sum(axis=-1))

    def enumerate_support(self, expand: bool = True) -> Any:
        values = np.reshape(self.values, (-1, *(1,) * len(self.batch_shape)))
        return np.broadcast_to(values, (len(values), *self.batch_shape)) if expand else values


class Binned(OnGrid):
    pytree_data_fields = ("whole",)

    def __init__(self, whole: Any, values: tuple[float, ...]) -> None:
        if not isinstance(whole, dist.Distribution) or whole.event_shape:
            raise MCBRLError(
                "binned needs a NumPyro distribution of one number, such as dist.Poisson(3), not "
                f"{type(whole).__name__}."
            )
        self.whole, self.values = whole, values
        super().__init__(whole.batch_shape, validate_args=False)

    @property
    def probs(self) -> Any:
        return _binned_probs(self) if is_numpyros_own(self) else _bin(self)


class Rounded(OnGrid):
    pytree_data_fields = ("x",)

    def __init__(self, x: Any, values: tuple[float, ...]) -> None:
        if not is_traced(x) and np.asarray(x).dtype.kind not in "biuf":
            raise MCBRLError(f"rounded needs a number, not {x!r:.60}.")
        self.x, self.values = jnp.asarray(x) if isinstance(x, list | tuple) else x, values
        super().__init__(np.shape(self.x), validate_args=False)

    @property
    def probs(self) -> Any:
        """The hat functions of linear interpolation."""
        xp, grid = jnp if is_traced(self.x) else np, np.array(self.values, float)
        x = xp.clip(xp.asarray(self.x, float), grid[0], grid[-1])[..., None]
        gaps = np.concatenate([[1.0], np.diff(grid), [1.0]])
        return xp.maximum(1 - xp.maximum((grid - x) / gaps[:-1], (x - grid) / gaps[1:]), 0)


def is_numpyros_own(distribution: Any) -> bool:
    """Or ours. Only those are sure to come through `jax.jit` whole."""
    return all(
        is_numpyros_own(layer.whole)
        if isinstance(layer, Binned)
        else type(layer).__module__.startswith(("numpyro.", __name__))
        for layer in layers(distribution)
    )


def _bin(binned: Binned) -> Any:
    """NaN where the parameters are not valid."""
    whole, grid = core(binned.whole), np.array(binned.values, float)
    edges = ((grid[1:] + grid[:-1]) / 2).reshape(-1, *(1,) * len(binned.batch_shape))
    below = jnp.broadcast_to(jnp.clip(_cdf(whole, edges), 0, 1), (len(edges), *binned.batch_shape))
    ends = jnp.zeros((1, *binned.batch_shape))
    probs = jnp.maximum(jnp.diff(jnp.concatenate([ends, below, ends + 1]), axis=0), 0)
    return jnp.where(_is_nearly_valid(whole), jnp.moveaxis(probs, 0, -1), jnp.nan)


_binned_probs = jax.jit(_bin)


def _cdf(whole: Any, edges: Any) -> Any:
    """NumPyro's own is wrong or NaN outside the support, and missing for most counts."""
    if type(whole) is dist.TransformedDistribution:  # whose `support` may be too wide
        rises = True
        for transform in reversed(whole.transforms):
            limits = (
                getattr(transform.codomain, f"{end}_bound", None) for end in ("lower", "upper")
            )
            edges, rises = transform.inv(jnp.clip(edges, *limits)), rises ^ (transform.sign < 0)
        below = _cdf(core(whole.base_dist), edges)
        return jnp.where(rises, below, 1 - below)
    support = whole.support
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if support.is_discrete and isinstance(whole, OnGrid):
        return (whole.probs * (np.array(whole.values) <= edges[..., None])).sum(axis=-1)
    at = np.floor(edges) if support.is_discrete else edges
    is_under = at < low if support.is_discrete else at <= low
    # Poisson's own is an iteration, and far slower than a short sum.
    is_quick = isinstance(whole, dist.Poisson) and at.max(initial=0) < _FEW_COUNTS
    try:
        safe = jnp.where(is_under | (at >= high), support.feasible_like(at), at)
        inside = _summed(whole, at) if is_quick else whole.cdf(safe)
    except NotImplementedError:
        inside = _summed(whole, at)
    return jnp.where(is_under, 0.0, jnp.where(at >= high, 1.0, inside))


def _summed(whole: Any, at: Any) -> Any:
    kind, first = type(whole).__name__, getattr(whole.support, "lower_bound", 0)
    if not whole.support.is_discrete:
        raise MCBRLError(f"binned needs a CDF, and NumPyro's {kind} has none.")
    if at.max(initial=0) > _MOST_COUNTS:
        raise MCBRLError(f"binned adds up a {kind} count by count, to at most {_MOST_COUNTS:,}.")
    first = 0 if is_traced(first) else min(int(np.min(first)), 0)
    counts = jnp.arange(first, int(at.max(initial=0)) + 1).reshape(-1, *at.shape[1:])
    chances = jnp.where(whole.support(counts), jnp.exp(whole.log_prob(counts)), 0.0)
    return chances.cumsum(axis=0)[np.maximum(at.ravel().astype(int) - first, 0)]


def _is_nearly_valid(whole: Any) -> Any:
    """Limits count, such as Poisson(0), or LogNormal(log 0, 1) for a stock that is gone."""
    holds = jnp.asarray(True)
    for layer in layers(whole):
        for name, constraint in layer.arg_constraints.items():
            if name in vars(layer) and not constraints.is_dependent(constraint):
                value = jnp.asarray(vars(layer)[name], float)
                limits = jnp.finfo(value.dtype)
                near = jnp.clip(value, limits.min, limits.max) + _JUST_INSIDE
                holds &= (satisfies(constraint, value) | satisfies(constraint, near)).all()
    return holds
