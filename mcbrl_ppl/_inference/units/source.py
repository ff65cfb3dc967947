"""Worlds for a new unit or for one of a log's, where each unit has its own draw of some sites."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from mcbrl_ppl._compile.present import Units
from mcbrl_ppl._compile.problem import Noise, Problem, Purpose
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._inference.draws import Streams, rng_of
from mcbrl_ppl._inference.sampling import Prior
from mcbrl_ppl._inference.sources import ModelSource
from mcbrl_ppl._inference.units.quantiles import Quantiles, untraceable
from mcbrl_ppl._inference.units.shared_sites import (
    SharedDraws,
    UnitsConfig,
    shared_posterior,
    sobol_points,
)
from mcbrl_ppl._logs.by_unit import UnitLikelihood
from mcbrl_ppl._logs.ongoing import OngoingLog
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError, listing
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.arrays import Floats

_BLOCK_ENTRIES = 1 << 23  # likelihoods of units in worlds, that are held at once


@dataclass(frozen=True)
class UnitSource:
    """Draws the shared sites from their posterior, and a unit's own sites given those."""

    prior: Prior
    quantiles: Quantiles
    streams: Streams
    sites: tuple[str, ...]  # a unit's own
    spec: ModelSpec
    log: OngoingLog | None
    config: UnitsConfig

    @property
    def is_vectorised(self) -> bool:
        return self.prior.is_vectorised

    def is_finite(self) -> bool:
        return False

    def noise(self) -> Noise | None:
        return ModelSource(self.prior, self.streams).noise()

    def replicates(self, count: int, size: int, *streams: int) -> list[Problem]:
        raise AssertionError("the replicates of a posterior come from its held-out draws")

    def planning_worlds(self, count: int) -> Problem:
        """Worlds for a new unit, in about √K groups, so that advice can find mᵢ in each group."""
        with model_settings():
            rng = rng_of(self.streams.key("plan"))
            sizes = [len(own) for own in np.array_split(np.arange(count), math.isqrt(count))]
            if self.log is None:
                levels = sobol_points(len(sizes), self._sizes[0], rng)
            else:
                shared = self._posterior(rng)
                levels = shared.levels[shared.resampled(len(sizes), rng)]
            group = np.repeat(np.arange(len(sizes)), sizes)
            own = np.concatenate([sobol_points(size, self._sizes[1], rng) for size in sizes])
            worlds = self._compiled(levels[group], own, "draw")
        for name in self.quantiles.columns.keys() - self.sites:
            values = worlds.draws[name]
            if not np.allclose(values, values[np.searchsorted(group, group)], 1e-9, 0):
                raise MCBRLError(
                    f"All units share the site {name!r}, but its distribution depends on "
                    f"{listing(self.sites)}, which each has for itself. Add it to per_unit."
                )
        return replace(worlds, units=Units(self.sites, group, worlds.weights), source=self)

    def draw(self, count: int, purpose: Purpose, *numbers: int) -> Problem:
        """Worlds of the plan's own unit, from a new run of the sampler."""
        assert self.log is not None
        with model_settings():
            rng = rng_of(self.streams.key(purpose, *numbers))
            shared = self._posterior(rng)
            chosen = rng.permutation(shared.resampled(count, rng))
            own = sobol_points(count, self._sizes[1], rng)
            worlds = self._compiled(shared.levels[chosen], own, "fresh draw")
            steps = self.log.steps(self.spec)
            if (unit := self.log.unit_number(steps)) is not None:
                steps = steps.take(steps.unit == unit)
                steps = steps._replace(unit=0 * steps.unit, unit_names=[])
                likelihood = UnitLikelihood(steps, self.spec)
                means = self._likelihood(likelihood, shared.levels, shared.points)[:, 0]
                weights = softmax(likelihood.logs(worlds.tables)[0][0] - means[chosen])  # Lᵢ / mᵢ
                worlds = replace(worlds, tables=replace(worlds.tables, weights=weights))
        return replace(worlds, source=replace(self, streams=self.streams.after(purpose, *numbers)))

    @property
    def _is_own(self) -> Any:
        """[coordinate]"""
        columns = self.quantiles.columns
        return np.concatenate(
            [np.full(len(own), name in self.sites) for name, own in columns.items()]
        )

    @property
    def _sizes(self) -> tuple[int, int]:
        return int((~self._is_own).sum()), int(self._is_own.sum())

    def _posterior(self, rng: np.random.Generator) -> SharedDraws:
        assert self.log is not None
        steps = self.log.steps(self.spec)
        with progress_bar("Sampling the shared sites"):
            likelihood = partial(self._likelihood, UnitLikelihood(steps, self.spec))
            return shared_posterior(likelihood, self._sizes, self.config, rng)

    def _likelihood(
        self,
        units: UnitLikelihood,
        levels: Floats,
        points: Floats,
    ) -> Floats:
        """[draw, 2]: Σᵢ ln mᵢ over all the points, and over the first half of them."""
        found, times = [], np.bincount(units.kind)
        for logs in self._unit_logs(units, levels, points):
            halves = logs.reshape(len(logs), -1, 2, len(points) // 2)  # [kind, draw, half, point]
            largest = halves.max(axis=-1, keepdims=True)
            halves -= largest
            means = largest[..., 0] + np.log(np.exp(halves, out=halves).mean(axis=-1))
            whole = np.logaddexp(means[..., 0], means[..., 1]) - math.log(2)
            found.append(np.tensordot(times, np.stack([whole, means[..., 0]], axis=-1), 1))
        return np.concatenate(found)

    def _unit_logs(self, units: UnitLikelihood, levels: Floats, points: Floats) -> Iterator[Floats]:
        """[kind of unit, world] for each draw with each point, some draws at a time."""
        draws = max(self.config.block // len(points), 1)
        width = max(_BLOCK_ENTRIES // ((units.kind.max() + 1) * len(points)), 1) * len(points)
        for first in range(0, len(levels), draws):
            own = levels[first : first + draws]
            pairs = own.repeat(len(points), axis=0), np.tile(points, (len(own), 1))
            tables = self._compiled(*pairs, "fresh draw").tables
            for begin in range(0, tables.num_worlds, width):
                yield units.logs_by_kind(tables.select(slice(begin, begin + width)))[0]

    def _compiled(self, shared: Floats, own: Floats, noun: str) -> Problem:
        points = np.empty((len(own), self.quantiles.size))
        points[:, ~self._is_own], points[:, self._is_own] = shared, own
        # Full blocks, so that JAX compiles each operation for one shape.
        padded = np.pad(points, ((0, -len(points) % self.config.block), (0, 0)), mode="edge")
        draws = {name: own[: len(points)] for name, own in self.quantiles.draws(padded).items()}
        key = self.streams.key("plan")
        worlds = self.prior.compile(len(points), key, draws, Provenance.POSTERIOR, None, noun)
        if not self.prior.is_vectorised:
            raise untraceable()
        return worlds
