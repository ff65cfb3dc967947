"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

Draws of the prior are led through the targets prior × likelihood^β, for β from 0 to 1. Each stage
resamples them by their weights and then moves them by MCMC. They live on two *islands* that are
resampled apart, so that a posterior which was not found shows as a disagreement.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from mcbrl_ppl._inference.config import Effort
from mcbrl_ppl._inference.draws import Draws, join_draws
from mcbrl_solver.base.arrays import Floats, Ints

_KEPT_SHARE = 0.6  # the effective share of the particles that a stage's weights leave
_STAGE_MEMORY = 0.4  # the correlation with where the particles stood that ends a stage's moves
_FINAL_MEMORY = 0.1
_MOST_STAGES = 500
_FLATTENED = 0.02  # the prior's power in a search of its tails: a normal gets 7 times as wide
_FEWEST_POSSIBLE = 10
_MOST_DISAGREEMENT = 6  # standard errors of the difference between two independent islands


class Impossible(Exception):
    """No draw of the prior allows the data."""


class Target(NamedTuple):
    """prior^power × likelihood^β. With a power below 1 the data play no part at all."""

    beta: Any
    power: Any = 1.0

    def log_density(self, log_prior: Any, log_likelihood: Any) -> Any:
        """What is impossible stays so, even at β = 0."""
        xp = np if isinstance(log_likelihood, float) else jnp
        is_possible = log_likelihood > -np.inf
        tempered = self.beta * xp.where(is_possible, log_likelihood, 0.0)
        return self.power * log_prior + xp.where(is_possible | (self.power < 1), tempered, -np.inf)


class Population(Protocol):
    """Particles with their moves."""

    @property
    def log_likelihood(self) -> Floats: ...

    def draws(self) -> Draws: ...

    def take(self, chosen: Ints) -> Any: ...

    def join(self, others: list[Any]) -> Any: ...

    def moved(self, target: Target, rng: np.random.Generator) -> Any: ...


def temper(
    from_prior: Callable[[], Population],
    count: int,
    effort: Effort,
    rng: np.random.Generator,
    report: Callable[[float], None],
) -> tuple[Draws, str | None]:
    """Draws of the posterior and, if there is one, a reason why they may be wrong."""
    population = _possible_draws(from_prior, effort, rng)
    num_possible, beta = len(population.log_likelihood), 0.0
    if num_possible <= effort.particles:  # too few to be a sample, until they have moved
        population = population.take(np.arange(effort.particles) % num_possible)
        for _ in range(effort.final_moves):
            population = population.moved(Target(0.0), rng)
    for _ in range(_MOST_STAGES):
        step = _longest_step(population.log_likelihood, 1 - beta, _KEPT_SHARE * effort.particles)
        beta = 1.0 if step == 1 - beta else beta + step
        chosen = _resample(step * population.log_likelihood, effort.particles, rng)
        population = population.take(chosen)
        if beta == 1:
            break
        population, _ = _mixed(population, beta, _STAGE_MEMORY, effort.stage_moves, rng)
        report(beta)

    rounds: list[Draws] = []
    for _ in range(-(-count // effort.particles)):
        population, memory = _mixed(population, 1.0, _FINAL_MEMORY, effort.final_moves, rng)
        rounds.append(population.draws())
    draws = join_draws([(effort.particles, part) for part in rounds])
    kept = rng.permutation(effort.particles * len(rounds))[:count]
    doubt = _doubt(rounds[-1], beta, num_possible, memory)
    return {name: values[kept] for name, values in draws.items()}, doubt


def _possible_draws(
    from_prior: Callable[[], Population], effort: Effort, rng: np.random.Generator
) -> Population:
    """Draws of the prior that allow the data or, failing those, points in its far tails that do."""
    pools: list[Population] = []
    tried = found = 0
    while tried < effort.particles * (
        effort.first_draws if found > effort.particles else effort.most_draws
    ):
        pool = from_prior()
        pools.append(_possible(pool))
        tried, found = tried + len(pool.log_likelihood), found + len(pools[-1].log_likelihood)
    if found < _FEWEST_POSSIBLE:
        pool = pool.take(np.arange(effort.particles) % len(pool.log_likelihood))
        for _ in range(effort.final_moves):
            pool = pool.moved(Target(0.0, _FLATTENED), rng)
            if np.isfinite(pool.log_likelihood).mean() > 0.05:
                break
        pools = [_possible(pool)] if np.isfinite(pool.log_likelihood).sum() > found else pools
    population: Population = pools[0].join(pools[1:])
    if not len(population.log_likelihood):
        raise Impossible
    return population


def _possible(population: Population) -> Population:
    return population.take(np.flatnonzero(np.isfinite(population.log_likelihood)))


def _longest_step(log_likelihood: Floats, most: float, effective: float) -> float:
    """The largest rise of β whose weights leave this many effective particles, 1 / Σ w²."""

    def is_safe(step: float) -> bool:
        return bool(np.sum(softmax(step * log_likelihood) ** 2) * effective <= 1)

    if is_safe(most):
        return most
    safe, unsafe = -700.0, float(np.log(most))  # a step can be of any order of magnitude
    for _ in range(24):
        middle = (safe + unsafe) / 2
        safe, unsafe = (middle, unsafe) if is_safe(np.exp(middle)) else (safe, middle)
    return float(np.exp(safe))


def _resample(log_weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Systematically, each half from its own island."""
    chosen = []
    for island in np.array_split(np.arange(len(log_weights)), 2):
        places = (np.arange(count // 2) + rng.random()) / (count // 2)
        running = np.cumsum(softmax(log_weights[island]))
        chosen.append(island[np.searchsorted(running / running[-1], places)])
    return np.concatenate(chosen)


def _mixed(
    population: Population, beta: float, memory: float, most_moves: int, rng: np.random.Generator
) -> tuple[Population, float]:
    """Moved until the particles have forgotten where they stood; and how far they have not."""
    before, left = _scores(population), 1.0
    noise = 2 / np.sqrt(len(population.log_likelihood))
    for _ in range(most_moves):
        population = population.moved(Target(beta), rng)
        after = _scores(population)
        shared = [
            name for name in before if name in after and before[name].shape == after[name].shape
        ]
        left = max((before[name] * after[name]).mean(axis=0).max(initial=0) for name in shared)
        if left < memory + noise:
            break
    return population, float(left)


def _scores(population: Population) -> dict[Any, Floats]:
    named: dict[Any, Any] = {**population.draws(), None: population.log_likelihood}
    return {name: _rank_scores(values) for name, values in named.items()}


def _rank_scores(values: Floats) -> Floats:
    """[particle, number], ranks with mean 0 and deviation 1, which heavy tails cannot upset."""
    from scipy.stats import rankdata

    ranks = rankdata(np.nan_to_num(values.reshape(len(values), -1), nan=-np.inf), axis=0)
    ranks -= ranks.mean(axis=0)
    return ranks / np.maximum(ranks.std(axis=0), 1e-9)


def _doubt(draws: Draws, beta: float, num_possible: int, memory: float) -> str | None:
    if beta < 1:
        return f"the data were not all taken in after {_MOST_STAGES} stages"
    if num_possible < _FEWEST_POSSIBLE:
        return f"only {num_possible} of the prior's draws that were tried allow the data"
    for name, values in draws.items():
        one, other = np.split(_rank_scores(values), 2)
        gap = np.abs(one.mean(axis=0) - other.mean(axis=0)).max(initial=0)
        # Particles that the moves cannot free stay kin, so there the islands differ more by chance.
        if gap > _MOST_DISAGREEMENT * np.sqrt(4 / len(values)) * (1 + max(memory, 0) / 2):
            return f"two independent runs disagree at site {name!r}"
    return None
