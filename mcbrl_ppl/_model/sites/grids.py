"""Distributions on a grid of values: what `binned` and `rounded` return.

Making one computes nothing, since a step function makes it again for each of its outcomes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from mcbrl_ppl._model.sites.laws.translating import law_of
from mcbrl_ppl._model.sites.on_grid import OnGrid
from mcbrl_ppl._model.sites.structure import can_be_compiled
from mcbrl_ppl._model.spec_checks import is_traced
from mcbrl_ppl._support.errors import MCBRLError


class Binned(OnGrid):
    """The value that is nearest to a draw of `whole`."""

    pytree_data_fields = ("whole",)

    def __init__(self, whole: Any, values: tuple[float, ...]) -> None:
        if not isinstance(whole, dist.Distribution) or whole.event_shape:
            raise MCBRLError(
                "binned needs a NumPyro distribution of one number, such as dist.Poisson(3), not "
                f"{type(whole).__name__}."
            )
        self.whole, self.values = whole, values
        super().__init__(whole.batch_shape, validate_args=False)

    @property
    def probs(self) -> Any:
        return _binned_probs(self) if can_be_compiled(self) else _bin(self)


class Rounded(OnGrid):
    """One of the two values around `x`, drawn so that the mean is `x`."""

    pytree_data_fields = ("x",)

    def __init__(self, x: Any, values: tuple[float, ...]) -> None:
        if not is_traced(x) and np.asarray(x).dtype.kind not in "biuf":
            raise MCBRLError(f"rounded needs a number, not {x!r:.60}.")
        self.x, self.values = jnp.asarray(x) if isinstance(x, list | tuple) else x, values
        super().__init__(np.shape(self.x), validate_args=False)

    @property
    def probs(self) -> Any:
        """The hat functions of linear interpolation."""
        xp, grid = jnp if is_traced(self.x) else np, np.array(self.values, float)
        x = xp.clip(xp.asarray(self.x, float), grid[0], grid[-1])[..., None]
        gaps = np.concatenate([[1.0], np.diff(grid), [1.0]])
        return xp.maximum(1 - xp.maximum((grid - x) / gaps[:-1], (x - grid) / gaps[1:]), 0)


def _bin(binned: Binned) -> Any:
    """[*batch, value], all NaN where the parameters give no distribution."""
    grid, batch = np.array(binned.values, float), binned.batch_shape
    # A grid of one value has no edge, but its parameters are still checked.
    edges = (grid[1:] + grid[:-1]) / 2 if len(grid) > 1 else np.array([-np.inf])
    below = law_of(binned.whole).tail(edges.reshape(-1, *(1,) * len(batch)))
    below = jnp.broadcast_to(jnp.clip(below, 0, 1), (len(edges), *batch))
    ends = jnp.zeros((1, *batch))
    steps = jnp.concatenate([ends, below[: len(grid) - 1], ends + 1])
    probs = jnp.maximum(jnp.diff(steps, axis=0), 0)
    return jnp.moveaxis(jnp.where(jnp.isnan(below).any(axis=0), jnp.nan, probs), 0, -1)


_binned_probs = jax.jit(_bin)
