"""The values of a model's sites over a problem's worlds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcbrl_solver.base.arrays import Floats


def site_moments(draws: Mapping[str, Any], weights: Floats) -> dict[str, tuple[Floats, Floats]]:
    """Each site's mean and standard deviation, [row, *site shape], under `weights[row, world]`."""
    return {name: _moments(weights, values) for name, values in draws.items()}


def _moments(weights: Floats, draws: Floats) -> tuple[Floats, Floats]:
    """Draws that are NaN are skipped."""
    values = draws.reshape(len(draws), -1).astype(float)
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        centre = np.where(present, values, 0).sum(axis=0) / present.sum(axis=0)
        offset, total = np.where(present, values - centre, 0), weights @ present
        mean = weights @ offset / total
        sd = np.sqrt(np.maximum(weights @ offset**2 / total - mean**2, 0))
    shape = (len(weights), *draws.shape[1:])
    return (centre + mean).reshape(shape), sd.reshape(shape)


def site_columns(draws: Mapping[str, Any]) -> dict[str, Floats]:
    """A column for each number of each site, named like `slip[0]`."""
    columns = {}
    for name, values in draws.items():
        for index in np.ndindex(values.shape[1:]):
            suffix = f"[{', '.join(map(str, index))}]" if index else ""
            columns[name + suffix] = values[(slice(None), *index)].astype(float)
    return columns
