"""Balanced samples of a prior whose worlds share the random numbers of some sites.

Each site of a world still gets random numbers that are independent of its other sites'. So every
world alone has exactly the prior's distribution, however the sites depend on each other.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from mcbrl_ppl._compile.problem import Problem, Purpose
from mcbrl_ppl._inference.balancing import balanced_points
from mcbrl_ppl._inference.draws import Draws, join_draws, rng_of
from mcbrl_ppl._inference.running import ModelRun, has_our_key
from mcbrl_ppl._inference.sampling import Prior
from mcbrl_ppl._inference.sources import ModelSource
from mcbrl_ppl._model.sites.densities import Site, core, layers
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_solver.base.arrays import Floats

# For each site, the indices of the entries that are shared, or None for all of them.
Shared: TypeAlias = Mapping[str, tuple[tuple[int, ...], ...] | None]

_TRIAL_SAMPLES, _TRIAL_SIZE = 16, 4  # to see which sites another's random numbers change
# By exact type, the distributions whose entries are independent, given their parameters.
_ENTRYWISE = (
    dist.Uniform, dist.Normal, dist.LogNormal, dist.HalfNormal, dist.Gamma, dist.Exponential,
    dist.Beta, dist.BernoulliProbs, dist.CategoricalProbs, dist.DiscreteUniform,
)  # fmt: skip


def sharing_samples(
    source: ModelSource, shared: Shared, count: int, size: int, purpose: Purpose, *streams: int
) -> list[Problem]:
    """Independent samples of `size` worlds, with their draws."""
    with model_settings():
        prior = _SharingPrior(source, shared, size, purpose, *streams)
        return prior.balanced_samples(size, prior.key, prior.points(count))


def example_run(source: ModelSource) -> ModelRun:
    with model_settings():
        return source.prior.run(source.streams.key("explore"), 0, None)


def changed_by(source: ModelSource, site: str, others: list[str]) -> set[str]:
    """The sites that are seen to change when only this one's random numbers do."""
    shared = dict.fromkeys(other for other in others if other != site)
    with model_settings():
        draws = _SharingPrior(source, shared, _TRIAL_SIZE, "explore").draws(_TRIAL_SAMPLES)
    grouped = {name: own.reshape(_TRIAL_SAMPLES, _TRIAL_SIZE, -1) for name, own in draws.items()}
    return {
        name
        for name, own in grouped.items()
        if not np.array_equal(own, np.broadcast_to(own[:, :1], own.shape), equal_nan=True)
    }


def is_entrywise(site: Site) -> bool:
    """Whether entries from two draws of the site may be mixed without changing its law."""
    kinds, inner = [type(layer) for layer in layers(site["fn"])], type(core(site["fn"]))
    wrappers = set(kinds[: kinds.index(inner)])
    return inner in _ENTRYWISE and wrappers <= {dist.ExpandedDistribution, dist.Independent}


class _SharingPrior(Prior):
    """A copy of a prior, in which each `size` draws in a row share the keys of some sites."""

    def __init__(
        self, source: ModelSource, shared: Shared, size: int, purpose: Purpose, *streams: int
    ) -> None:
        vars(self).update(vars(source.prior))  # so that its checks of the model are not repeated
        self.key, self._shared_key = jax.random.split(source.streams.key(purpose, *streams))
        self._shared, self._size = shared, size

    def points(self, count: int) -> Floats:
        rngs = rng_of(self.key).spawn(count)
        return np.concatenate([balanced_points(self._size, rng) for rng in rngs])

    def draws(self, count: int) -> Draws:
        """The sites of so many samples, whose worlds are not compiled."""
        chunks = self._chunks(count * self._size, self.key, None, self.points(count))
        return join_draws([(sum(batch.size for batch in found), own) for found, own in chunks])

    def _run(
        self, key: Any, number: Any, values: Mapping[str, Any], balancer: Any = None
    ) -> ModelRun:
        def choose(site: Site) -> Any:
            if site["name"] not in self._shared or not has_our_key(site):
                return balancer(site)
            own_key = jax.random.fold_in(self._shared_key, number // self._size)
            own_key = jax.random.fold_in(own_key, list(self._shared).index(site["name"]))
            shape, entries = site["kwargs"]["sample_shape"], self._shared[site["name"]]
            common = site["fn"](rng_key=own_key, sample_shape=shape)
            if entries is None or not is_entrywise(site):
                return common
            if (own := balancer(site)) is None:
                own = site["fn"](rng_key=site["kwargs"]["rng_key"], sample_shape=shape)
            is_shared = [index in entries for index in np.ndindex(common.shape)]
            return jnp.where(np.reshape(is_shared, common.shape), common, own)

        chooser: Any = balancer and choose
        return super()._run(key, number, values, chooser)
