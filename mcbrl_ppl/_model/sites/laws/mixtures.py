"""Mixtures, which include zero-inflated and hurdle distributions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from mcbrl_ppl._model.sites.laws.counts import share_of
from mcbrl_ppl._model.sites.laws.law import Law, is_in_tail
from mcbrl_ppl._model.sites.structure import UnknownLaw
from mcbrl_ppl._model.sites.supports import TooManyValues


class Mixture(Law):
    """A draw from one of `parts`, chosen by `log_weights()`, which is `[*batch, part]`.

    If `is_stacked`, there is one law in `parts`, and its last batch axis runs over the parts.
    """

    def __init__(
        self, name: str, log_weights: Callable[[], Any], parts: list[Law], is_stacked: bool = False
    ) -> None:
        self.name, self._log_weights = name, log_weights
        self._parts, self._is_stacked = parts, is_stacked
        self.event_dim = parts[0].event_dim
        self.has_atoms = any(part.has_atoms for part in parts)
        self.has_density = any(part.has_density for part in parts)
        self.has_fixed_atoms = all(part.has_fixed_atoms for part in parts)

    def log_prob(self, x: Any) -> Any:
        logs, weights = self._each(lambda part, x: part.log_prob(x), x), self._log_weights()
        if self.has_atoms and self.has_density:
            if self.event_dim:
                raise UnknownLaw(
                    f"This {self.name} of vectors has both discrete and continuous parts, so it "
                    "has no density. Draw the choice of part at a site of its own."
                )
            logs = atoms_first(logs, self._each(lambda part, x: part.is_atom(x), x))
        return log_sum(jnp.where(weights == -jnp.inf, -jnp.inf, weights + logs))

    def tail(self, x: Any, upper: bool = False, closed: bool = True) -> Any:
        weights = jnp.exp(self._log_weights())
        tails = self._each(lambda part, x: part.tail(x, upper, closed), x)
        tails = jnp.where(weights == 0, 0.0, tails)
        return share_of((weights * tails).sum(axis=-1), (weights * (1 - tails)).sum(axis=-1))

    def contains(self, x: Any) -> Any:
        return self._each(lambda part, x: part.contains(x), x).any(axis=-1)

    def is_atom(self, x: Any) -> Any:
        return self._each(lambda part, x: part.is_atom(x), x).any(axis=-1)

    def snapped(self, x: Any) -> Any:
        moved = self._each(lambda part, x: part.snapped(x), x)
        furthest = jnp.abs(moved - x[..., None]).argmax(axis=-1, keepdims=True)
        return jnp.take_along_axis(moved, furthest, axis=-1)[..., 0]

    def values(self, most: int) -> np.ndarray[Any, Any] | None:
        each = [values for part in self._parts if (values := part.values(most)) is not None]
        if len(each) < len(self._parts):
            return None
        if len(values := np.unique(np.concatenate(each), axis=0)) > most:
            raise TooManyValues
        return values

    def count_limits(self) -> list[tuple[Any, Any]] | None:
        each = [part.count_limits() for part in self._parts]
        return None if None in each else [ends for limits in each for ends in limits or ()]

    @property
    def support(self) -> Any:
        first, *others = each = [part.support for part in self._parts]
        if any(support is None for support in each) or (self.has_atoms and self.has_density):
            return None
        is_fixed = isinstance(first, constraints.ParameterFreeConstraint)
        if is_fixed and all(support is first for support in others):
            return first
        if self.has_atoms:
            return _Atoms(self)
        if not all(map(fills_space, each)):
            return None
        return constraints.independent(constraints.real, self.event_dim)

    def _each(self, ask: Callable[[Law, Any], Any], x: Any) -> Any:
        """[*batch, part]"""
        if self._is_stacked:
            x = x if hasattr(x, "ndim") else np.asarray(x)
            return jnp.atleast_1d(
                ask(self._parts[0], x[(..., None, *(slice(None),) * self.event_dim)])
            )
        return jnp.stack(jnp.broadcast_arrays(*(ask(part, x) for part in self._parts)), axis=-1)


class _Atoms(constraints.Constraint):
    """The support of a discrete law."""

    is_discrete = True

    def __init__(self, law: Law) -> None:
        self._law = law

    def __call__(self, x: Any) -> Any:
        return self._law.contains(x)

    def tree_flatten(self) -> tuple[Any, Any]:  # NumPyro 0.20 asks it of every constraint
        return (), ((), {"_law": self._law})


class Nonzero(Law):
    """A draw of `base` given that it is not 0."""

    def __init__(self, base: Law) -> None:
        self._base, self.name = base, base.name
        self.has_atoms, self.has_density = base.has_atoms, base.has_density
        self.has_fixed_atoms = base.has_fixed_atoms

    def log_prob(self, x: Any) -> Any:
        logs = self._base.log_prob(x) - jnp.log(-jnp.expm1(self._log_zero()))
        return jnp.where(x == 0, -jnp.inf, logs)

    def tail(self, x: Any, upper: bool = False, closed: bool = True) -> Any:
        zero, whole = jnp.exp(self._log_zero()), self._base.tail(x, upper, closed)
        has_zero = is_in_tail(0, x, upper, closed)
        part, rest = whole - zero * has_zero, 1 - whole - zero * ~has_zero
        return share_of(jnp.maximum(part, 0), jnp.maximum(rest, 0))

    def contains(self, x: Any) -> Any:
        return self._base.contains(x) & (x != 0)

    def is_atom(self, x: Any) -> Any:
        return self._base.is_atom(x)

    def snapped(self, x: Any) -> Any:
        return self._base.snapped(x)

    def values(self, most: int) -> np.ndarray[Any, Any] | None:
        return self._base.values(most)

    def count_limits(self) -> list[tuple[Any, Any]] | None:
        return self._base.count_limits()

    @property
    def support(self) -> Any:
        return self._base.support

    def _log_zero(self) -> Any:
        zero = jnp.asarray(0)
        return jnp.where(self._base.is_atom(zero), self._base.log_prob(zero), -jnp.inf)


def atoms_first(logs: Any, is_atom: Any) -> Any:
    """[*batch, part]. Where some part has an atom, the density of another counts for nothing."""
    return jnp.where(is_atom.any(axis=-1, keepdims=True) & ~is_atom, -jnp.inf, logs)


def log_sum(logs: Any) -> Any:
    """Over the last axis, with a usable gradient where every term is minus infinity."""
    is_empty = (logs == -jnp.inf).all(axis=-1)
    total = jax.nn.logsumexp(jnp.where(is_empty[..., None], 0.0, logs), axis=-1)
    return jnp.where(is_empty, -jnp.inf, total)


def fills_space(support: Any) -> bool:
    """Whether it is an interval in each coordinate, unlike a simplex or a sphere."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support is not None and support.event_dim == 0
