"""The law of a function of a draw."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints, transforms

from mcbrl_ppl._model.sites.laws.families import ends_of
from mcbrl_ppl._model.sites.laws.law import IndependentParts, Law, Point, all_of_last
from mcbrl_ppl._model.sites.laws.mixtures import atoms_first, fills_space, log_sum
from mcbrl_ppl._model.sites.parameters import satisfies
from mcbrl_ppl._model.sites.structure import UnknownLaw
from mcbrl_ppl._model.sites.supports import TooManyValues


def transformed(base: Law, transform: Any, batch_dims: int) -> Law:
    """`batch_dims` is at least the number of axes that the transform's parameters have."""
    if type(transform) is transforms.ComposeTransform:
        for step in transform.parts:
            base = transformed(base, step, batch_dims)
        return base
    is_elementwise = transform.domain.event_dim == transform.codomain.event_dim == 0
    if is_elementwise and isinstance(base, IndependentParts):
        return IndependentParts(transformed(base.part, transform, batch_dims), base.shape)
    if is_elementwise and not base.event_dim:
        return _SPECIAL.get(type(transform), Monotone)(base, transform, batch_dims)
    return Transformed(base, transform, batch_dims)


class Transformed(Law):
    """The law of `transform(x)`, for a draw x of `base` and a transform that has an inverse."""

    def __init__(self, base: Law, transform: Any, batch_dims: int) -> None:
        self.base, self.transform, self._batch_dims = base, transform, batch_dims
        self.name = f"{type(transform).__name__} of a {base.name}"
        self.event_dim = base.event_dim + transform.codomain.event_dim - transform.domain.event_dim
        self.has_atoms, self.has_density = base.has_atoms, base.has_density
        is_fixed = not any(isinstance(v, jax.Array) for v in vars(transform).values())
        self.has_fixed_atoms = not base.has_atoms or (base.has_fixed_atoms and is_fixed)
        self.domain, self.image = _domain_and_image(transform)

    def log_prob(self, y: Any) -> Any:
        if self.has_atoms or self._is_many_to_one:
            return super().log_prob(y)
        x, axes = self.transform.inv(y), self.event_dim - self.image.event_dim
        growth = self.transform.log_abs_det_jacobian(x, y)
        logs = self.base.log_prob(x) - jnp.sum(growth, axis=tuple(range(-axes, 0)))
        return jnp.where(all_of_last(satisfies(self.image, y), axes), logs, -jnp.inf)

    def contains(self, y: Any) -> Any:
        return all_of_last(satisfies(self.image, y), self.event_dim - self.image.event_dim)

    def values(self, most: int) -> np.ndarray[Any, Any] | None:
        if not self.has_density:
            raise UnknownLaw(f"The values of this {self.name} cannot be listed.")
        return None

    @property
    def support(self) -> Any:
        if self.has_atoms or self._is_many_to_one or (inner := self.base.support) is None:
            return None
        if not fills_space(inner) and inner is not self.domain:
            return None
        axes = self.event_dim - self.image.event_dim
        return constraints.independent(self.image, axes) if axes else self.image

    @property
    def _is_many_to_one(self) -> bool:
        return isinstance(self.transform, transforms.AbsTransform | transforms.PowerTransform)


class Monotone(Transformed):
    """A function of one number. Its `sign` says whether it rises or falls over its domain."""

    def preimages(self, y: Any) -> Iterator[tuple[Any, Any]]:
        """Each x that may give y, and whether it does."""
        low, high = ends_of(self.image)
        is_inside = (low < y) & (y < high)
        inside = self.transform(self.domain.feasible_like(jnp.zeros(())))
        yield self.transform.inv(jnp.where(is_inside, y, inside)), is_inside

    def log_growth(self, x: Any) -> Any:
        return self.transform.log_abs_det_jacobian(x, self.transform(x))

    def log_prob(self, y: Any) -> Any:
        logs, atoms = [], []
        for x, gives in self._snapped_preimages(y):
            atoms.append(self.base.is_atom(x) & gives)
            growth = jnp.where(atoms[-1], 0.0, self.log_growth(x)) if self.has_density else 0.0
            logs.append(jnp.where(gives, self.base.log_prob(x) - growth, -jnp.inf))
        if len(logs) == 1:
            return logs[0]
        each, is_atom = (jnp.stack(jnp.broadcast_arrays(*v), axis=-1) for v in (logs, atoms))
        return log_sum(atoms_first(each, is_atom))

    def tail(self, y: Any, upper: bool = False, closed: bool = True) -> Any:
        try:
            sign = self.transform.sign
        except NotImplementedError:
            return super().tail(y, upper, closed)
        (low, high), (first, last) = ends_of(self.image), ends_of(self.domain)
        x = self.base.snapped(self.transform.inv(jnp.clip(jnp.asarray(y, float), low, high)))
        if isinstance(sign, int):
            found = self.base.tail(x, upper == (sign > 0), closed)
        else:
            rising, falling = (self.base.tail(x, side, closed) for side in (upper, not upper))
            found = jnp.where(sign > 0, rising, jnp.where(sign < 0, falling, jnp.nan))
        found = jnp.where(y < low, float(upper), jnp.where(y > high, float(not upper), found))
        if self.domain is constraints.real:
            return found
        stray = self.base.tail(np.asarray(first), False, False)
        stray += self.base.tail(np.asarray(last), True, False)
        return jnp.where(stray == 0, found, jnp.nan)

    def contains(self, y: Any) -> Any:
        # An end of the image counts, since a draw may round to it.
        low, high = ends_of(self.image)
        found = (y == low) | (y == high)
        for x, gives in self._snapped_preimages(y):
            found |= gives & self.base.contains(x)
        return found

    def is_atom(self, y: Any) -> Any:
        found = jnp.asarray(False)
        for x, gives in self._snapped_preimages(y):
            found |= gives & self.base.is_atom(x)
        return found

    def values(self, most: int) -> np.ndarray[Any, Any] | None:
        if (values := self.base.values(most)) is None:
            return None
        with jax.ensure_compile_time_eval():
            images = np.unique(self.transform(values.reshape(-1, *(1,) * self._batch_dims)))
        if len(images) > most:
            raise TooManyValues
        return images

    @property
    def support(self) -> Any:
        return None if self.has_atoms or self.base.support is None else self.image

    def _snapped_preimages(self, y: Any) -> Iterator[tuple[Any, Any]]:
        for x, gives in self.preimages(jnp.asarray(y, float)):
            yield self.base.snapped(x), gives


class Affine(Monotone):
    """A shift and a scale. With a scale of 0, the shift is certain."""

    def log_prob(self, y: Any) -> Any:
        certain = -jnp.inf if self.has_density else Point(self.transform.loc).log_prob(y)
        return jnp.where(self.transform.scale == 0, certain, super().log_prob(y))

    def tail(self, y: Any, upper: bool = False, closed: bool = True) -> Any:
        certain = Point(self.transform.loc).tail(y, upper, closed)
        return jnp.where(self.transform.scale == 0, certain, super().tail(y, upper, closed))


class Absolute(Monotone):
    """The absolute value, which is monotone on each side of 0."""

    def preimages(self, y: Any) -> Iterator[tuple[Any, Any]]:
        yield y, y >= 0
        yield -y, y > 0

    def log_growth(self, x: Any) -> Any:
        return 0.0

    def snapped(self, y: Any) -> Any:
        return -self.base.snapped(-self.base.snapped(y))

    def tail(self, y: Any, upper: bool = False, closed: bool = True) -> Any:
        # The upper tail lies beyond y on either side, and the lower is the rest.
        ends = closed == upper
        beyond = self.base.tail(y, True, ends) + self.base.tail(-y, False, ends)
        beyond = jnp.where(y < 0, beyond * 0 + 1, jnp.minimum(beyond, 1))
        return beyond if upper else 1 - beyond


class Power(Monotone):
    """A power. A whole exponent also takes negative numbers, though then there is no `tail`."""

    def preimages(self, y: Any) -> Iterator[tuple[Any, Any]]:
        root, parity = jnp.abs(y) ** (1 / self.transform.exponent), self.transform.exponent % 2
        yield root, y >= 0
        yield -root, jnp.where(y > 0, parity == 0, (y < 0) & (parity == 1))

    @property
    def support(self) -> Any:
        inner = self.base.support
        if self.has_atoms or inner is None:
            return None
        is_positive = inner is constraints.positive or inner is constraints.unit_interval
        return constraints.positive if is_positive else constraints.real


_SPECIAL: dict[type, type[Monotone]] = {
    transforms.AbsTransform: Absolute,
    transforms.AffineTransform: Affine,
    transforms.PowerTransform: Power,
}


def _domain_and_image(transform: Any) -> tuple[Any, Any]:
    """Two of NumPyro's transforms are told their domain, and apply to any number all the same."""
    if type(transform) is transforms.AffineTransform and not transform.domain.event_dim:
        return constraints.real, constraints.real
    if type(transform) is transforms.ExpTransform and not transform.domain.event_dim:
        return constraints.real, constraints.positive
    return transform.domain, transform.codomain
