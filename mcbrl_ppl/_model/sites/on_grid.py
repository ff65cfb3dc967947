"""The common parent of the distributions that `binned` and `rounded` return."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro.distributions import constraints


class _OneOf(constraints.Constraint):
    """The constraint that a number is one of `values`."""

    is_discrete = True

    def __init__(self, values: tuple[float, ...]) -> None:
        self.values = values

    def __call__(self, x: Any) -> Any:
        return (jnp.asarray(x)[..., None] == np.array(self.values)).any(axis=-1)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.full(jnp.shape(prototype), self.values[0])

    def tree_flatten(self) -> tuple[Any, Any]:
        return (), ((), {"values": self.values})


class OnGrid(dist.Distribution):
    """A distribution on rising `values`, whose `probs` are `[*batch, value]`."""

    has_enumerate_support = True
    pytree_aux_fields = ("values",)
    values: tuple[float, ...]

    @property
    def probs(self) -> Any:
        raise NotImplementedError

    @constraints.dependent_property(is_discrete=True, event_dim=0)  # type: ignore[untyped-decorator]
    def support(self) -> Any:
        return _OneOf(self.values)

    @property
    def mean(self) -> Any:
        return self.probs @ np.array(self.values)

    @property
    def variance(self) -> Any:
        return (self.probs * (np.array(self.values) - self.mean[..., None]) ** 2).sum(axis=-1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        place = dist.CategoricalProbs(self.probs, validate_args=False).sample(key, sample_shape)
        return jnp.asarray(np.array(self.values))[place]

    def log_prob(self, value: Any) -> Any:
        is_it = jnp.asarray(value)[..., None] == np.array(self.values)
        return jnp.log(jnp.where(is_it, self.probs, 0.0).sum(axis=-1))

    def enumerate_support(self, expand: bool = True) -> Any:
        values = np.reshape(self.values, (-1, *(1,) * len(self.batch_shape)))
        return np.broadcast_to(values, (len(values), *self.batch_shape)) if expand else values
