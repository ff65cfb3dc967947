"""A population of a traced model's particles, whose spread tunes their moves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from mcbrl_ppl._inference.draws import KEYS, Draws
from mcbrl_ppl._inference.posterior.tempering import Target
from mcbrl_ppl._inference.posterior.traced import HmcSettings, Particle, TracedModel
from mcbrl_solver.base.arrays import Floats, Ints

_ENTRIES_AT_ONCE = 1 << 24  # over all the particles whose gradients are found together
_TRAJECTORY = 1.8  # a little over a quarter of a turn round a standard normal
_MOST_STEPS = 12
_MOST_JUMPS = 200
_WANTED_ACCEPTANCE = 0.7, 0.3  # with gradients, and without
_MOST_CORRELATED = 300  # coordinates; among more, correlations cost more than they gain


class Kernels:
    """A traced model's functions, compiled for many particles at once."""

    def __init__(self, model: TracedModel) -> None:
        self.model = model
        # Not compiled as a whole: drawing worlds has compiled each of its operations already.
        self.from_prior = jax.vmap(model.from_prior, (0, None))
        self.position = jax.jit(jax.vmap(model.position))
        self.leap = jax.jit(jax.vmap(model.leap, (0, 0, None, None, None)))
        self.jumps = jax.jit(jax.vmap(model.jumps, (0, 0, None, None, None, None)))
        self._entries: dict[Any, int] = {}

    def entries(self, data: Any) -> int:
        if np.shape(data) not in self._entries:
            self._entries[np.shape(data)] = self.model.entries(data)
        return self._entries[np.shape(data)]

    def in_batches(self, kernel: Callable[..., Any], each: tuple[Any, ...], *shared: Any) -> Any:
        """`each` has a row for each particle. The data come last in `shared`."""
        count = len(each[-1])
        size = int(np.clip(_ENTRIES_AT_ONCE // max(self.entries(shared[-1]), 1), 1, count))
        size = -(-count // -(-count // size))
        results = []
        for first in range(0, count, size):
            rows = np.minimum(np.arange(first, first + size), count - 1)
            results.append(kernel(*_rows(each, rows), *shared))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


@dataclass(frozen=True)
class TracedParticles:
    """A population that compiled kernels move all at once."""

    kernels: Kernels
    data: Any
    particles: Particle  # each array with the particle as first axis
    step_size: float = 0.5

    @staticmethod
    def from_prior(
        kernels: Kernels, data: Any, count: int, rng: np.random.Generator
    ) -> TracedParticles:
        drawn = kernels.from_prior(random_keys(count, rng), data)
        return TracedParticles(kernels, data, jax.tree.map(np.asarray, drawn))

    @property
    def log_likelihood(self) -> Floats:
        return self.particles.log_likelihood

    def draws(self) -> Draws:
        unseen = {KEYS: self.particles.key} if self.kernels.model.has_unseen else {}
        return {**self.particles.values, **unseen}

    def take(self, chosen: Ints) -> TracedParticles:
        return replace(self, particles=_rows(self.particles, chosen))

    def join(self, others: list[TracedParticles]) -> TracedParticles:
        parts = [particles.particles for particles in (self, *others)]
        return replace(self, particles=jax.tree.map(lambda *rows: np.concatenate(rows), *parts))

    def moved(self, target: Target, rng: np.random.Generator) -> TracedParticles:
        model = self.kernels.model
        particles = self.jumped(target, rng) if model.num_choices else self
        return particles.leapt(target, rng) if model.num_coordinates else particles

    def jumped(self, target: Target, rng: np.random.Generator) -> TracedParticles:
        kernels, model = self.kernels, self.kernels.model
        spreads = {name: 0.5 + self.particles.values[name].std(axis=0) for name in model.discrete}
        each = self.particles, random_keys(len(self.log_likelihood), rng)
        count = min(4 * model.num_choices, _MOST_JUMPS)
        jumped = kernels.in_batches(kernels.jumps, each, target, spreads, count, self.data)
        return replace(self, particles=jumped)

    def leapt(self, target: Target, rng: np.random.Generator) -> TracedParticles:
        kernels, is_smooth = self.kernels, self.kernels.model.is_smooth
        steps = int(np.clip(np.ceil(_TRAJECTORY / self.step_size), 2, _MOST_STEPS))
        scale = _scale(np.asarray(kernels.position(self.particles)))
        leap = HmcSettings(scale, self.step_size, steps if is_smooth else 1)
        each = self.particles, random_keys(len(self.log_likelihood), rng)
        particles, accepted = kernels.in_batches(kernels.leap, each, target, leap, self.data)
        surplus = np.nanmean(accepted) - _WANTED_ACCEPTANCE[not is_smooth]
        step_size = float(np.clip(self.step_size * np.exp(1.5 * surplus), 1e-9, 3))
        return TracedParticles(kernels, self.data, particles, step_size)


def random_keys(count: int, rng: np.random.Generator) -> Any:
    return rng.integers(1 << 32, size=(count, *jax.random.PRNGKey(0).shape), dtype=np.uint32)


def _rows(arrays: Any, rows: Ints) -> Any:
    return jax.tree.map(lambda array: array[rows], arrays)


def _scale(positions: Floats) -> Floats:
    """A square root of the covariance of `positions[particle, coordinate]`, robust to outliers."""
    count, size = positions.shape
    positions = np.nan_to_num(positions, posinf=700, neginf=-700)
    low, middle, high = np.quantile(positions, [0.1, 0.5, 0.9], axis=0)
    deviation = np.where(high > low, (high - low) / 2.56, 1e-3)  # as for a normal
    if not 1 < size <= _MOST_CORRELATED:
        return deviation
    scores = np.clip((positions - middle) / deviation, -3, 3)
    scores -= scores.mean(axis=0)
    scores /= np.maximum(scores.std(axis=0), 1e-9)
    correlation = scores.T @ scores / count * (1 - np.eye(size))
    # Shrink by the share of the correlations' squares that is noise (Schäfer and Strimmer, 2005).
    noise = 2 * np.sum((1 - correlation**2) ** 2 * (1 - np.eye(size))) / count
    kept = np.clip(1 - noise / max(np.sum(correlation**2), 1e-9), 0, 1 - 1e-9)
    return deviation[:, None] * np.linalg.cholesky(kept * correlation + np.eye(size))
