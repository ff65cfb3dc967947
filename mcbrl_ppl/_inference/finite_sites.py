"""The values that a finite site can take, with their probabilities."""

from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._model.sites.densities import Site, core, log_prior, parameter_rules
from mcbrl_ppl._model.sites.laws.translating import law_of
from mcbrl_ppl._model.sites.supports import TooManyValues
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Floats

MOST_WORLDS = 10_000  # each takes two plain calls of the model
_SUM_TOLERANCE = 1e-4  # as for a world's rows


class FiniteSite(NamedTuple):
    """A site's possible values. It has an independent *part* for each entry of its batch."""

    values: np.ndarray[Any, Any]  # [value, *event]
    log_probs: Floats  # [part, value], minus infinity for a value that the part cannot take
    shape: tuple[int, ...]  # of the site's whole value


def options_of(site: Site) -> FiniteSite:
    name, distribution = site["name"], core(site["fn"])
    for rule, holds in parameter_rules(site["fn"]):
        if not holds:
            raise MCBRLError(f"Site {name!r} is invalid: {rule}.")
    values = _support(name, distribution)
    shape = (*site["kwargs"].get("sample_shape", ()), *site["fn"].shape())
    batch = shape[: len(shape) - distribution.event_dim]
    spread = values.reshape(len(values), *(1,) * len(batch), *values.shape[1:])
    spread = np.broadcast_to(spread, (len(values), *shape))
    probs = np.exp(np.asarray(log_prior(site, spread), float)).reshape(len(values), -1).T
    totals = probs.sum(axis=1, keepdims=True)
    for total in totals[~(np.abs(totals - 1) <= _SUM_TOLERANCE)][:1]:
        raise MCBRLError(f"The probabilities of site {name!r} sum to {total:.6g}, not to 1.")
    with np.errstate(divide="ignore"):
        return FiniteSite(values, np.log(probs / totals), shape)


def too_many_worlds(most: int) -> MCBRLError:
    return MCBRLError(
        f'The prior has more than {most:,} worlds, the limit of sampling="exact". Leave that out, '
        "to draw a sample of them."
    )


def _support(name: str, distribution: Any) -> np.ndarray[Any, Any]:
    try:
        if (values := law_of(distribution).values(MOST_WORLDS)) is not None:
            return values
    except TooManyValues:
        raise too_many_worlds(MOST_WORLDS) from None
    raise MCBRLError(
        f'sampling="exact" needs every site to have finitely many values, but {name!r} is a '
        f"{type(distribution).__name__}. Leave that out, or choose among a few values with a "
        "Categorical or mcbrl_ppl.binned."
    )
