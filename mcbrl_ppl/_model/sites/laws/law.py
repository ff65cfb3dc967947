"""What can be asked of a law, and the two simplest: a certain value, and independent parts."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from mcbrl_ppl._model.sites.structure import UnknownLaw


class Law:
    """A probability law. Making one computes nothing, and its parameters may be traced.

    An *atom* is a single value with positive probability. Results are `[*batch]`, broadcast with
    the argument, and are NaN where the parameters are not valid. A question that cannot be answered
    raises `UnknownLaw`.
    """

    name = "distribution"
    event_dim = 0
    has_atoms = False
    has_density = False
    has_fixed_atoms = True  # False if a draw may decide where they lie

    def log_prob(self, x: Any) -> Any:
        """The log of the probability where `is_atom`, and of the density elsewhere."""
        raise UnknownLaw(f"The density of the draws of this {self.name} is not known.")

    def tail(self, x: Any, upper: bool = False, closed: bool = True) -> Any:
        """The probability below `x` or, if `upper`, above it. If `closed`, `x` itself counts."""
        raise UnknownLaw(f"binned needs a CDF, and this {self.name} has none.")

    def contains(self, x: Any) -> Any:
        """Whether `x` is in the support, if that is known."""
        return jnp.asarray(True)

    def is_atom(self, x: Any) -> Any:
        """Whether an atom may lie at `x`, even if these parameters give it no probability."""
        return jnp.asarray(self.has_atoms)

    def snapped(self, x: Any) -> Any:
        """`x`, or the atom that it misses only by rounding."""
        return x

    def values(self, most: int) -> np.ndarray[Any, Any] | None:
        """[value, *event], all that it can take and perhaps others. None if they are infinite."""
        return None

    def count_limits(self) -> list[tuple[Any, Any]] | None:
        """The ends of each range, if the values are whole numbers in a few finite ranges."""
        return None

    @property
    def support(self) -> Any:
        """A constraint that all draws obey, for a sampler to move in. None if it cannot move."""
        return None


class Point(Law):
    """A certain value, whose last `event_dim` axes are one event."""

    name = "Delta"
    has_atoms = True

    def __init__(self, value: Any, event_dim: int = 0, log_weight: Any = 0.0) -> None:
        self._value, self.event_dim, self._log_weight = value, event_dim, log_weight
        self.has_fixed_atoms = not isinstance(value, jax.Array)

    def log_prob(self, x: Any) -> Any:
        logs = jnp.where(self.is_atom(x), self._log_weight, -jnp.inf)
        return jnp.where(all_of_last(jnp.isnan(self._value), self.event_dim), jnp.nan, logs)

    def tail(self, x: Any, upper: bool = False, closed: bool = True) -> Any:
        inside = is_in_tail(jnp.asarray(self._value), x, upper, closed)
        return jnp.where(jnp.isnan(self._value), jnp.nan, inside)

    def contains(self, x: Any) -> Any:
        return all_of_last(jnp.isclose(x, self._value), self.event_dim)

    def is_atom(self, x: Any) -> Any:
        return all_of_last(jnp.equal(x, self._value), self.event_dim)

    def snapped(self, x: Any) -> Any:
        return snap(x, self._value)

    def values(self, most: int) -> np.ndarray[Any, Any]:
        value = np.asarray(self._value)
        return np.unique(value.reshape(-1, *value.shape[value.ndim - self.event_dim :]), axis=0)


class Zero(Point):
    """The added zero of a zero-inflated or hurdle distribution, which is also a count."""

    def __init__(self) -> None:
        super().__init__(0)

    def count_limits(self) -> list[tuple[Any, Any]]:
        return [(0, 0)]

    @property
    def support(self) -> Any:
        return constraints.nonnegative_integer


class IndependentParts(Law):
    """Independent draws of `part`, which together make one event with leading axes `shape`."""

    def __init__(self, part: Law, shape: tuple[int, ...]) -> None:
        self.part, self.shape = part, shape
        self.name, self.event_dim = part.name, part.event_dim + len(shape)
        self.has_atoms, self.has_density = part.has_atoms, part.has_density
        self.has_fixed_atoms = part.has_fixed_atoms

    def log_prob(self, x: Any) -> Any:
        logs = self.part.log_prob(x) + jnp.zeros(self.shape)
        return logs.sum(axis=tuple(range(-len(self.shape), 0)))

    def contains(self, x: Any) -> Any:
        return all_of_last(self.part.contains(x) & jnp.ones(self.shape, bool), len(self.shape))

    def values(self, most: int) -> None:
        if not self.has_density:
            raise UnknownLaw(
                f"The values of a vector of {self.name} cannot be listed inside a mixture or a "
                "transform. Draw the steps at sites of their own."
            )

    @property
    def support(self) -> Any:
        each = self.part.support
        return None if each is None else constraints.independent(each, len(self.shape))


def is_in_tail(value: Any, x: Any, upper: bool, closed: bool) -> Any:
    if upper:
        return value >= x if closed else value > x
    return value <= x if closed else value < x


def all_of_last(holds: Any, count: int) -> Any:
    return jnp.all(holds, axis=tuple(range(-count, 0))) if count else holds


def snap(x: Any, atom: Any) -> Any:
    tolerance = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.75
    return jnp.where(jnp.abs(x - atom) <= tolerance * (1 + jnp.abs(atom)), atom, x)


def safe_log(x: Any) -> Any:
    """The logarithm, with a gradient at 0 that does not turn a whole sum into NaN."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1.0, x)))
