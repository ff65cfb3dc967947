"""Draws in xarray's arrays, whose axes have names, as ArviZ and PyMC keep them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcbrl_ppl._inference.fits.fit import Fit, num_draws
from mcbrl_ppl._support.errors import MCBRLError, listing


def is_tree(samples: Any) -> bool:
    """Whether this is an `InferenceData` or a `DataTree` whose draws lie in groups."""
    if hasattr(samples, "data_vars"):
        return bool(getattr(samples, "children", ()))
    return isinstance(samples, Mapping) and any(map(_is_group, samples.values()))


def _is_group(value: Any) -> bool:
    return isinstance(value, Mapping)


def has_named_axes(values: Any) -> bool:
    return bool({"draw", "sample"} & {*getattr(values, "dims", ())})


def fit_of_tree(tree: Any, name: str) -> Fit:
    if "posterior" not in tree:
        raise MCBRLError(
            f"{name} has no group 'posterior', but has {listing(tree)}. To use another group, "
            "give that alone, as in samples=fit['prior']."
        )
    return fit_of_group(tree["posterior"], name)


def fit_of_group(group: Any, name: str) -> Fit:
    """An array without names for its axes is `[chain, draw, ...]`, as ArviZ takes it."""
    draws, chains = {}, []
    for site, values in getattr(group, "data_vars", group).items():
        if hasattr(values, "dims") and not has_named_axes(values):
            continue  # a constant
        draws[str(site)], chain = _by_draw(values, f"{site!r} in {name}")
        chains.append(chain)
    if not draws:
        raise MCBRLError(f"{name} has no array with an axis 'draw'. It has {listing(group)}.")
    num_draws(draws)
    return Fit(draws, np.unique(chains[0], return_inverse=True)[1], is_foreign=True)


def _by_draw(values: Any, name: str) -> tuple[Any, Any]:
    """The values as `[draw, ...]`, and each draw's chain."""
    dims = getattr(values, "dims", ())
    if dims and not {"chain", "draw"} <= {*dims}:
        # One chain, or all chains along the axis "sample", as `arviz.extract` gives them.
        array = np.asarray(values.transpose("sample" if "sample" in dims else "draw", ...))
        return array, np.broadcast_to(values.coords.get("chain", 0), len(array))
    array = np.asarray(values.transpose("chain", "draw", ...) if dims else values)
    if array.ndim < 2:
        raise MCBRLError(f"{name} has shape {array.shape}, but needs the axes [chain, draw, …].")
    chains, length, *shape = array.shape
    return array.reshape(chains * length, *shape), np.repeat(np.arange(chains), length)
