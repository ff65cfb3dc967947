"""The one way to a posterior, for `compile_prior` and for agents."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from mcbrl_ppl._inference.config import Effort
from mcbrl_ppl._inference.draws import KEYS, Draws
from mcbrl_ppl._inference.posterior.plain_particles import PlainParticles
from mcbrl_ppl._inference.posterior.tempering import Impossible, Population, temper
from mcbrl_ppl._inference.posterior.traced import TracedModel
from mcbrl_ppl._inference.posterior.traced_particles import Kernels, TracedParticles, random_keys
from mcbrl_ppl._inference.running import run_model
from mcbrl_ppl._inference.sampling import Prior
from mcbrl_ppl._model.sites.densities import core, log_density, log_probs
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import MCBRLError, warn
from mcbrl_ppl._support.progress import progress_bar

_ENTRIES_IN_A_POPULATION = 1 << 23  # beyond them a costly model gets fewer particles
_FEWEST_PARTICLES = 256
_DRAWS_TO_EXPLAIN = 20


class Sampler:
    """Draws of the posterior of `prior.model`. Must be called within `model_settings`.

    Args:
        observe: adds further evidence, as `observe(world, data)`. It is compiled once for each
            shape of the data.
        is_hurried: for an agent that samples again and again, and can mend a poor sample later.
    """

    def __init__(
        self,
        prior: Prior,
        observe: Callable[[World, Any], None] | None = None,
        is_hurried: bool = False,
    ) -> None:
        self._prior, self._observe, self._is_hurried = prior, observe, is_hurried
        self._kernels: Kernels | None = None
        self._is_prepared = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampler, (self._prior, self._observe, self._is_hurried)

    def draws(self, count: int, key: Any, data: Any = None) -> Draws:
        """Sample the posterior. Each draw's own random key is among the sites, under `KEYS`."""
        rng = np.random.default_rng(np.asarray(key))
        with progress_bar("Sampling the posterior", 1) as update:
            self._prepare(key, data)
            from_prior, effort = self._population(count, data, rng)
            try:
                draws, doubt = temper(from_prior, count, effort, rng, lambda b: update(completed=b))
            except Impossible:
                raise self._impossible(key, data, effort.particles * effort.most_draws) from None
        if doubt and not self._is_hurried:
            slow = "" if self._prior.is_vectorised else "write it in jax.numpy, "
            warn(
                f"The draws may miss part of the posterior: {doubt.replace(repr(KEYS), 'unseen')}. "
                f"Reparameterise the model, {slow}or run your own MCMC and pass it as samples=."
            )
        return {KEYS: random_keys(count, rng)} | draws

    def _model(self, data: Any) -> Any:
        world = self._prior.model()
        if self._observe is not None and isinstance(world, World):
            self._observe(world, data)
        return world

    def _prepare(self, key: Any, data: Any) -> None:
        if self._is_prepared:
            return
        for plate in self._prior.run(key, 0, None).subsampled[:1]:
            raise MCBRLError(
                f"The plate {plate!r} takes a subsample, but a posterior needs all the data. "
                "Remove its subsample_size, or fit the model yourself and pass samples=."
            )
        self._prior.compare_with_plain_calls(key, None)
        self._is_prepared = True
        if self._prior.is_vectorised:
            try:
                self._kernels = Kernels(TracedModel(self._model, key, data))
            except MCBRLError:
                raise
            except Exception:  # Tracing fails in many ways. A true fault shows in a plain call.
                self._kernels = None

    def _population(
        self, count: int, data: Any, rng: np.random.Generator
    ) -> tuple[Callable[[], Population], Effort]:
        config, even = self._prior.config, count + count % 2
        if self._kernels is None or not self._prior.is_vectorised:
            size = int(np.clip(even, config.plain.particles, config.traced.particles // 2))
            particles = PlainParticles(partial(self._model, data), {})
            return partial(particles.from_prior, size, rng), replace(config.plain, particles=size)
        if self._is_hurried:
            effort, size = config.hurried, max(config.hurried.particles, even)
        else:
            affordable = _ENTRIES_IN_A_POPULATION // max(self._kernels.entries(data), 1) // 2 * 2
            effort = config.traced
            size = int(np.clip(affordable, _FEWEST_PARTICLES, effort.particles))
        draw = partial(TracedParticles.from_prior, self._kernels, data, self._prior.chunk_size, rng)
        return draw, replace(effort, particles=size)

    def _impossible(self, key: Any, data: Any, tried: int) -> MCBRLError:
        """Names the first datum that none of a few draws allows."""
        runs = [
            run_model(partial(self._model, data), jax.random.fold_in(key, number), {})
            for number in range(_DRAWS_TO_EXPLAIN)
        ]
        for run in runs:
            for (name, rule), holds in run.checks.items():
                if not holds:
                    return MCBRLError(f"Site {name!r} is invalid in a draw of the prior: {rule}.")
        fault = "The data are"
        for name, site in runs[0].observed.items():
            records = [run.observed[name] for run in runs if name in run.observed]
            if all(not np.isfinite(log_density(record)) for record in records):
                fault = f"The data at site {name!r} are"
                if (value := _impossible_value(records)) is not None:
                    kind = type(core(site["fn"])).__name__.removesuffix("Probs")
                    fault = f"The value {value} at site {name!r}, a {kind}, is"
                break
        return MCBRLError(
            f"{fault} impossible in all {tried:,} draws of the prior that were tried. Check the "
            "data against the model, leave out or mask what is missing, or widen the prior."
        )


def _impossible_value(records: list[dict[str, Any]]) -> Any:
    value = np.asarray(records[0]["value"])
    if not value.size or len({np.shape(record["value"]) for record in records}) > 1:
        return None  # a factor has no value
    logs = np.max([log_probs(core(r["fn"]), r["value"], of_data=True) for r in records], axis=0)
    counted = np.isneginf(log_probs(records[0]["fn"], value, of_data=True))
    places = np.isneginf(logs) & counted.reshape(counted.shape + (1,) * (logs.ndim - counted.ndim))
    event = core(records[0]["fn"]).event_shape
    found = np.broadcast_to(value, places.shape + event)[places]
    return found[0].tolist() if len(found) else None
