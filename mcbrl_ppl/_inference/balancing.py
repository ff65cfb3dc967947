"""Balanced samples: spread evenly over the prior, while each world alone has just that prior.

Each draw gets a point of the unit cube, and its sites turn the coordinates into values. A point is
uniform, so a coordinate is independent of those before it, whatever branch the model has taken.
A site that cannot use the point is drawn as usual, which costs only balance.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from scipy import special

from mcbrl_ppl._inference.running import has_our_key
from mcbrl_ppl._model.sites.densities import Site, core, layers
from mcbrl_ppl._model.sites.structure import WRAPPERS, is_from_numpyro
from mcbrl_ppl._model.spec_checks import is_traced
from mcbrl_ppl._model.tracing.indexing import entry_of
from mcbrl_solver.base.arrays import Floats

Quantiles: TypeAlias = Callable[[Any, Floats], Any]  # None where the parameters do not suit

DIMENSIONS = 32  # a site that would need more is not balanced
_GRID_BITS = 30
_HALVINGS = 5  # of the candidates for a site without a quantile function
_MOST_RANKED = 16  # numbers in such a site
_TAME = 0.05, 1e6  # concentrations; beyond them SciPy's inverses lose their digits
_TINY, _BELOW_ONE = np.finfo(float).tiny, 1 - np.finfo(float).epsneg


def balanced_points(count: int, rng: np.random.Generator) -> Floats:
    """[draw, coordinate], scrambled Sobol points."""
    from scipy.stats import qmc

    engine = qmc.Sobol(DIMENSIONS, bits=_GRID_BITS, rng=rng)
    corners = engine.random_base2((count - 1).bit_length())[:count]
    # Scrambling makes each point uniform over a grid's corners, and jitter over the whole cube.
    return np.clip(corners + rng.random(corners.shape) / 2**_GRID_BITS, _TINY, _BELOW_ONE)


class Balancer:
    """Chooses the values of the draw at `points[row]`. The row may be traced."""

    def __init__(self, points: Floats, row: Any) -> None:
        self._points, self._row = points, row
        self._first: dict[str, int] = {}  # by name, so that a repeated call chooses alike
        self._used = 0

    def __call__(self, site: Site) -> Any:
        distribution, kinds = site["fn"], [type(layer) for layer in layers(site["fn"])]
        # A user's own key may tie two sites together, and a user's own class may sample anyhow.
        if not has_our_key(site) or not all(map(is_from_numpyro, kinds)):
            return None
        shape = distribution.shape(site["kwargs"]["sample_shape"])
        inner = core(distribution)
        is_wrapped_plainly = all(kind in WRAPPERS for kind in kinds[: kinds.index(type(inner))])
        quantiles = _QUANTILES.get(type(inner)) if is_wrapped_plainly else None
        if quantiles and not is_traced(jax.tree.leaves(inner)):
            free = (*shape[:-1], shape[-1] - 1) if type(inner) is dist.Dirichlet else shape
            if (levels := self._coordinates(site["name"], free)) is None:
                return None
            if (values := quantiles(inner, levels)) is not None:
                return entry_of(values, self._row)
        size = int(np.prod(shape))
        levels = self._coordinates(site["name"] + "\0ranked", (min(size, _HALVINGS),))
        if levels is None or size > _MOST_RANKED:
            return None
        return _ranked(site, entry_of(levels, self._row))

    def _coordinates(self, name: str, shape: tuple[int, ...]) -> Floats | None:
        """[draw, *shape], which no other site has used."""
        count = int(np.prod(shape))
        if name not in self._first:
            if not 0 < count <= DIMENSIONS - self._used:
                return None
            self._first[name], self._used = self._used, self._used + count
        return self._points[:, self._first[name] :][:, :count].reshape(-1, *shape)


def _ranked(site: Site, levels: Any) -> Any:
    """One of many ordinary draws. Each is as likely to be picked as any other, so this is exact."""
    distribution, shape = site["fn"], site["kwargs"]["sample_shape"]
    keys = jax.random.split(site["kwargs"]["rng_key"], 2**_HALVINGS)
    try:  # not as one larger sample, which a user's transform or component may get wrong
        values = jax.vmap(lambda key: distribution.sample(key, shape))(keys)
    except Exception:  # Tracing fails in many ways. A true fault shows again in the usual draw.
        return None
    numbers = values.reshape(len(values), -1)
    return entry_of(values, _pick(numbers[:, : len(levels)], levels))


@jax.jit
def _pick(numbers: Any, levels: Any) -> Any:
    """Halve the candidates at a median of each number in turn, by the next bit of its level."""
    left = jnp.arange(len(numbers))
    for halving in range(_HALVINGS):
        bit, axis = divmod(halving, len(levels))
        halves = left[jnp.argsort(numbers[left, axis])].reshape(2, -1)
        left = halves[jnp.floor(levels[axis] * 2 ** (bit + 1)).astype(int) % 2]
    return left[0]


def _plain(parameter: Any) -> Floats:
    return np.asarray(parameter, float)


def _is_tame(*concentrations: Any) -> bool:
    return all(((_TAME[0] <= _plain(c)) & (_plain(c) <= _TAME[1])).all() for c in concentrations)


def _uniform(own: Any, levels: Floats) -> Floats:
    return _plain(own.low) + levels * (_plain(own.high) - _plain(own.low))


def _normal(own: Any, levels: Floats) -> Floats:
    return _plain(own.loc) + _plain(own.scale) * special.ndtri(levels)


def _gamma(own: Any, levels: Floats) -> Floats | None:
    if not _is_tame(own.concentration):
        return None
    unit = special.gammaincinv(_plain(own.concentration), levels)
    return np.maximum(unit, _TINY) / _plain(own.rate)


def _beta(own: Any, levels: Floats) -> Floats | None:
    if not _is_tame(own.concentration1, own.concentration0):
        return None
    shares = special.betaincinv(_plain(own.concentration1), _plain(own.concentration0), levels)
    return np.clip(shares, _TINY, _BELOW_ONE)


def _dirichlet(own: Any, levels: Floats) -> Floats | None:
    """Break a stick: x_j / (x_j + … + x_n) is Beta(a_j, a_j+1 + … + a_n), apart from the rest."""
    if not _is_tame(own.concentration):
        return None
    weights = _plain(own.concentration)
    later = np.cumsum(weights[..., :0:-1], axis=-1)[..., ::-1]
    first, later, levels = np.broadcast_arrays(weights[..., :-1], later, levels)
    broken = special.betaincinv(first, later, levels)
    kept, is_close = 1 - broken, broken > 0.999  # where the difference has lost its digits
    kept[is_close] = special.betainccinv(later[is_close], first[is_close], levels[is_close])
    whole = np.ones((*broken.shape[:-1], 1))
    sticks = np.concatenate([whole, np.cumprod(kept, axis=-1)], axis=-1)
    return np.clip(sticks * np.concatenate([broken, whole], axis=-1), _TINY, _BELOW_ONE)


def _bernoulli(own: Any, levels: Floats) -> Any:
    return (levels < _plain(own.probs)).astype(np.int64)


def _categorical(own: Any, levels: Floats) -> Any:
    below = np.cumsum(_plain(own.probs), axis=-1)
    return (below[..., :-1] <= levels[..., None] * below[..., -1:]).sum(axis=-1)


def _whole_number(own: Any, levels: Floats) -> Any:
    low, high = np.asarray(own.low, np.int64), np.asarray(own.high, np.int64)
    if (high - low > _TAME[1]).any():  # a level would not settle its last digits
        return None
    return np.minimum(low + (levels * (high - low + 1)).astype(np.int64), high)


_QUANTILES: dict[type, Quantiles] = {  # by exact type, since a subclass may sample otherwise
    dist.Uniform: _uniform,
    dist.Normal: _normal,
    dist.LogNormal: lambda own, levels: np.exp(_normal(own, levels)),
    dist.Gamma: _gamma,
    dist.Beta: _beta,
    dist.Dirichlet: _dirichlet,
    dist.BernoulliProbs: _bernoulli,
    dist.CategoricalProbs: _categorical,
    dist.DiscreteUniform: _whole_number,
}
