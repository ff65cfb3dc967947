"""Whether chains agree, by the R-hat of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

import math
from collections.abc import Sequence

import numpy as np
from numpyro.diagnostics import gelman_rubin
from scipy import special, stats

from mcbrl_ppl._inference.draws import Draws
from mcbrl_ppl._support.errors import listing
from mcbrl_solver.base.arrays import Floats, Ints

_USUAL_LIMIT = 1.05
_SHORTEST_CHAIN = 4


def disagreement(draws: Draws, chains: Sequence[Ints]) -> str | None:
    """The sites about which these sets of rows disagree, as part of a sentence, or None."""
    length = min(map(len, chains))
    if len(chains) < 2 or length < _SHORTEST_CHAIN:
        return None
    rows = np.stack([own[np.arange(length) * len(own) // length] for own in chains])
    found = {name: r_hat(values[rows].reshape(*rows.shape, -1)) for name, values in draws.items()}
    # Independent draws give R² ≈ 1 + (χ²/df − 1) / (length / 2), so short chains need more room.
    limit = max(_USUAL_LIMIT, math.sqrt(1 + 16 / length))
    apart = sorted((name for name in found if found[name] > limit), key=lambda name: -found[name])
    if not apart:
        return None
    most = "up to " * (len(apart) > 1)
    return f"disagree about {listing(apart, 5)} (R-hat is {most}{found[apart[0]]:.2f})"


def r_hat(values: Floats) -> float:
    """The largest rank-normalised split R-hat of `values[chain, draw, element]`."""
    half = values.shape[1] // 2
    split = np.concatenate([values[:, :half], values[:, -half:]]).astype(float)
    split = split[..., np.isfinite(split).all(axis=(0, 1))]  # NaN marks a site that was not reached
    if not split.size:
        return 1.0
    # Distances from the median show chains that have the same centre but another spread.
    both = np.concatenate([split, np.abs(split - np.median(split, axis=(0, 1)))], axis=-1)
    both = both[..., np.ptp(both, axis=(0, 1)) > 0]
    if not both.size:
        return 1.0
    count = len(both) * half
    ranks = stats.rankdata(both.reshape(count, -1), axis=0).reshape(both.shape)
    with np.errstate(divide="ignore"):  # chains that never move
        found = gelman_rubin(special.ndtri((ranks - 3 / 8) / (count + 1 / 4)))
    return float(found.max()) if found.max() < 1e6 else math.inf
