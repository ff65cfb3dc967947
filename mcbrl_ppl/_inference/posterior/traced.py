"""One particle's draw and moves, for a model that JAX can trace.

Continuous sites move together by Hamiltonian Monte Carlo. Discrete sites, and the key behind any
randomness that no site shows, move by Metropolis steps.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from numpyro.distributions import constraints

from mcbrl_ppl._inference.posterior import sites
from mcbrl_ppl._inference.posterior.tempering import Target
from mcbrl_ppl._inference.running import ModelRun, run_model

_WARY_SHARE = 0.15  # of trajectories, which take far smaller steps, for funnels and walls


class Particle(NamedTuple):
    """One point of the sampler: a draw of the model, and the likelihood of the data there."""

    values: dict[str, Any]  # of the continuous and the discrete sites
    key: Any
    log_likelihood: Any


class HmcSettings(NamedTuple):
    """The settings of a trajectory."""

    scale: Any  # [coordinate], or a Cholesky factor [coordinate, coordinate]
    step_size: Any
    num_steps: Any


class TracedModel:
    """A model as functions of one particle, which `Kernels` compiles for many."""

    def __init__(self, model: Callable[[Any], Any], key: Any, data: Any) -> None:
        self._model = model
        run = self._run(key, {}, data)
        kinds = {n: sites.kind_of(s) for n, s in run.latent.items() if n not in run.pinned}
        self.discrete = {
            name: sites.parts_shape(run.latent[name]) for name in kinds if kinds[name] == "discrete"
        }
        self.has_unseen = run.takes_key or "keyed" in kinds.values()
        # A support that depends on a draw has no fixed map, so there its ends are walls.
        self._maps = {
            name: sites.unconstraining(
                constraints.real
                if self._has_moving_support(name, run, key, data)
                else _support(run, name)
            )
            for name in kinds
            if kinds[name] == "continuous"
        }
        self._movable = [*self._maps, *self.discrete]
        position, self._unravel = ravel_pytree(self._unconstrained(run.sites))
        self.num_coordinates = len(position)
        self.num_choices = sum(map(math.prod, self.discrete.values())) + self.has_unseen
        example = Particle({name: run.sites[name] for name in self._movable}, key, 0.0)
        self._example, self.is_smooth = example, True
        try:
            self.entries(data)
        except Exception:  # such as a while_loop; a fault that is not the gradient's shows again
            self.is_smooth = False
            self.entries(data)

    def entries(self, data: Any) -> int:
        """Roughly the numbers that one particle's gradient holds at once."""
        position = jnp.zeros(self.num_coordinates)
        graph = jax.make_jaxpr(self._slope)(position, self._example, Target(1.0), data)
        return sum(math.prod(out.aval.shape) for step in graph.eqns for out in step.outvars)

    def from_prior(self, key: Any, data: Any) -> Particle:
        run = self._run(key, {}, data)
        values = {name: run.sites[name] for name in self._movable}
        return Particle(values, key, sites.log_terms(run, self._movable)[1])

    def position(self, particle: Particle) -> Any:
        return ravel_pytree(self._unconstrained(particle.values))[0]

    def leap(
        self, particle: Particle, key: Any, target: Target, leap: HmcSettings, data: Any
    ) -> tuple[Particle, Any]:
        """One trajectory. Also gives its probability of acceptance, or NaN if it was a wary one."""
        momentum_key, luck_key = jax.random.split(key)
        wary, size, accept = jax.random.uniform(luck_key, (3,))
        is_wary = wary < _WARY_SHARE
        step = leap.step_size * jnp.where(is_wary, 0.01**size, 0.5 + 0.7 * size)
        slope = partial(self._slope, particle=particle, target=target, data=data)

        def scaled(matrix: Any, vector: Any) -> Any:
            return matrix @ vector if matrix.ndim == 2 else matrix * vector

        # Pass 0 only measures the start, so that the model is compiled once.
        def leapfrog(number: Any, state: Any) -> Any:
            position, momentum, first, _, _ = state
            position += jnp.where(number > 0, step, 0) * scaled(leap.scale, momentum)
            density, moved, gradient = slope(position)
            is_end = (number == 0) | (number == leap.num_steps)
            momentum += jnp.where(is_end, 0.5, 1.0) * step * scaled(leap.scale.T, gradient)
            return position, momentum, jnp.where(number > 0, first, density), density, moved

        momentum = jax.random.normal(momentum_key, (self.num_coordinates,))
        start = self.position(particle), momentum, 0.0, 0.0, particle
        _, end, first, last, moved = jax.lax.fori_loop(0, leap.num_steps + 1, leapfrog, start)
        gain = last - first + (momentum @ momentum - end @ end) / 2
        prob = jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
        return _either(accept < prob, moved, particle), jnp.where(is_wary, jnp.nan, prob)

    def jumps(
        self, particle: Particle, key: Any, target: Target, spreads: Any, count: Any, data: Any
    ) -> Particle:
        """`count` Metropolis steps, each on one discrete part or the key and, at times, on more."""

        def jump(number: Any, particle: Particle) -> Particle:
            luck_key, new_key, *keys = jax.random.split(
                jax.random.fold_in(key, number), 2 + len(self.discrete)
            )
            luck = jax.random.uniform(luck_key, (4 + self.num_choices,))
            accept, by_step, others = luck[0], luck[1] < 0.5, luck[4:]
            chosen = (others == others.min()) | (others < (luck[2] < 0.3) * luck[3] ** 2)
            old = self._run(particle.key, particle.values, data)
            values, masks, first = dict(particle.values), {}, 0
            for (name, shape), own_key in zip(self.discrete.items(), keys, strict=True):
                masks[name] = chosen[first : first + math.prod(shape)].reshape(shape)
                first += math.prod(shape)
                values[name] = sites.discrete_proposal(
                    old.latent[name], masks[name], by_step, spreads[name], own_key
                )
            new_key = jnp.where(self.has_unseen & chosen[-1], new_key, particle.key)
            new = self._run(new_key, values, data)
            prior, likelihood = sites.log_terms(new, self._movable)
            gain = target.log_density(prior, likelihood) - target.log_density(
                sites.log_terms(old, self._movable)[0], particle.log_likelihood
            )
            for name, mask in masks.items():
                gain += sites.log_proposal_ratio(old.latent[name], new.latent[name], mask, by_step)
            return _either(jnp.log(accept) < gain, Particle(values, new_key, likelihood), particle)

        return jax.lax.fori_loop(0, count, jump, particle)

    def _run(self, key: Any, values: dict[str, Any], data: Any) -> ModelRun:
        return run_model(partial(self._model, data), key, values)

    def _has_moving_support(self, name: str, run: ModelRun, key: Any, data: Any) -> bool:
        def limits(own_key: Any, values: dict[str, Any]) -> Any:
            return jax.tree.leaves(_support(self._run(own_key, values, data), name))

        if all(isinstance(leaf, int | float) for leaf in jax.tree.leaves(_support(run, name))):
            return False
        # Abstractly, so at no cost: vmap refuses to share an output that its inputs affect.
        shared = jax.vmap(limits, out_axes=None)
        try:
            jax.eval_shape(shared, *jax.tree.map(lambda array: array[None], (key, run.sites)))
        except ValueError:
            return True
        return False

    def _unconstrained(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: onto.inv(values[name].astype(float)) for name, onto in self._maps.items()}

    def _slope(self, position: Any, particle: Particle, target: Target, data: Any) -> Any:
        """The tempered log density at a position, the particle there, and the gradient."""

        def density(position: Any) -> tuple[Any, Particle]:
            values, volume = dict(particle.values), 0.0
            for name, part in self._unravel(position).items():
                value = self._maps[name](part)
                volume += self._maps[name].log_abs_det_jacobian(part, value).sum()
                values[name] = value.astype(particle.values[name].dtype)
            run = self._run(particle.key, values, data)
            prior, likelihood = sites.log_terms(run, self._movable)
            moved = Particle(values, particle.key, likelihood)
            return volume + target.log_density(prior, likelihood), moved

        if not self.is_smooth:
            return *density(position), jnp.zeros_like(position)
        found, gradient = jax.value_and_grad(density, has_aux=True)(position)
        return *found, jnp.where(jnp.isfinite(gradient), gradient, 0.0)


def _support(run: ModelRun, name: str) -> Any:
    return sites.support_of(run.latent[name])


def _either(condition: Any, one: Particle, other: Particle) -> Particle:
    return jax.tree.map(partial(jnp.where, condition), one, other)
