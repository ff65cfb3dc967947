"""A model's sites as a function of a point of the unit cube, for many points at once.

Unlike a balanced sample's, this function is smooth also where one site's distribution depends on
another, so that the same points can serve as a quadrature rule for any values of the earlier sites.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from scipy import special

from mcbrl_ppl._inference.draws import Draws
from mcbrl_ppl._inference.running import ModelRun, run_model
from mcbrl_ppl._model.sites.densities import Site, core
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Floats

_TINY, _BELOW_ONE = 1e-150, 1 - np.finfo(float).epsneg
Outside = Callable[..., Any]  # outside(function, *arguments) is a SciPy function's result


class _Stop(BaseException):
    """Ends a call of the model. No `except Exception` of the model's may catch it."""


class Quantiles:
    """`run` is a plain call of `model`. Must be used within `model_settings`."""

    def __init__(self, model: Callable[[], Any], run: ModelRun) -> None:
        self._model, self.columns, used = model, dict[str, range](), 0
        for name, site in run.latent.items():
            if name not in run.pinned and not isinstance(core(site["fn"]), dist.Delta):
                size = math.prod(_level_shape(site["fn"], jnp.shape(site["value"])))
                self.columns[name], used = range(used, used + size), used + size
        self.size = used

    def draws(self, points: Floats) -> Draws:
        """The sites' values at `points[draw, coordinate]`.

        SciPy cannot be traced, so the model is traced up to each function that it needs of SciPy.
        """
        results: list[Any] = []
        wanted: list[Any] = []

        def one(point: Any, known: list[Any]) -> Any:
            values, left = {}, iter(known)

            def outside(function: Any, *arguments: Any) -> Any:
                if (result := next(left, None)) is None:
                    wanted.append(function)
                    raise _Stop(jnp.broadcast_arrays(*arguments))
                return result

            def choose(site: Site) -> Any:
                if (columns := self.columns.get(name := site["name"])) is None:
                    return None
                shape = site["fn"].shape(site["kwargs"]["sample_shape"])
                levels = point[columns.start : columns.stop].reshape(
                    _level_shape(site["fn"], shape)
                )
                values[name] = _quantile(name, site["fn"], levels, outside)
                if len(values) == len(self.columns):
                    raise _Stop(values)
                return values[name]

            try:
                run_model(self._model, jax.random.PRNGKey(0), choose)
            except _Stop as stop:
                return stop.args[0]
            raise untraceable()

        while True:
            try:
                found = jax.vmap(one)(points, results)
            except jax.errors.JAXTypeError as error:
                raise untraceable() from error
            if not wanted:
                return {name: np.asarray(values) for name, values in found.items()}
            results.append(wanted.pop()(*map(np.asarray, found)))


def untraceable() -> MCBRLError:
    return MCBRLError(
        "With shared sites, per_unit needs a model that JAX can trace, and that has the same sites "
        "in every draw. Write it in jax.numpy, with jnp.where in place of an if."
    )


def _level_shape(distribution: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    inner = core(distribution)
    if isinstance(inner, dist.TransformedDistribution):
        for transform in reversed(inner.transforms):
            shape = transform.inverse_shape(shape)
        return _level_shape(inner.base_dist, shape)
    return shape


def _quantile(name: str, distribution: Any, levels: Any, outside: Outside) -> Any:
    """A value with this distribution, if the levels are uniform."""
    own = core(distribution)
    if isinstance(own, dist.TransformedDistribution):
        value = _quantile(name, own.base_dist, levels, outside)
        for transform in own.transforms:
            value = transform(value)
        return value
    if isinstance(own, dist.Beta):
        shares = outside(special.betaincinv, own.concentration1, own.concentration0, levels)
        return jnp.clip(shares, _TINY, _BELOW_ONE)
    if isinstance(own, dist.Gamma | dist.Dirichlet):
        sizes = jnp.maximum(outside(special.gammaincinv, own.concentration, levels), _TINY)
        return sizes / (own.rate if isinstance(own, dist.Gamma) else sizes.sum(-1, keepdims=True))
    if isinstance(own, dist.MultivariateNormal):
        return own.loc + (own.scale_tril @ jax.scipy.special.ndtri(levels)[..., None])[..., 0]
    if own.has_enumerate_support and not own.event_shape:
        options = own.enumerate_support(expand=False).ravel()
        each = jnp.broadcast_to(
            options.reshape(-1, *[1] * levels.ndim), (len(options), *levels.shape)
        )
        below = jnp.cumsum(jnp.exp(own.log_prob(each)), axis=0)
        return options[(below[:-1] <= levels * below[-1]).sum(axis=0)]
    try:
        return jnp.broadcast_to(own.icdf(levels), levels.shape)
    except (NotImplementedError, ImportError):
        raise MCBRLError(
            f"per_unit needs each site's quantiles, and {name!r}, a {type(own).__name__}, has none "
            "that we know. Compute it from a Normal, Uniform, Beta, Gamma or Dirichlet site."
        ) from None
