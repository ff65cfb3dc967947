"""The sites within a step: their values and probabilities, and the handler that chooses."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro.primitives import Messenger

from mcbrl_ppl._model.labels import Names
from mcbrl_ppl._model.sites.densities import Site, log_probs
from mcbrl_ppl._model.sites.laws.translating import law_of
from mcbrl_ppl._model.sites.on_grid import OnGrid
from mcbrl_ppl._model.sites.structure import can_be_compiled, core, name_of, sampling_class
from mcbrl_ppl._model.sites.supports import TooManyValues, whole_numbers
from mcbrl_ppl._model.table_reader import ROUNDED_BELOW_ZERO, SUM_TOLERANCE
from mcbrl_ppl._model.tracing.hooks import is_tracer
from mcbrl_ppl._model.variables import tolerance_of
from mcbrl_ppl._support.errors import MCBRLError

MOST_OUTCOMES = 100_000  # of one state and action
MOST_SITES = 200  # in one call


class ListingRefused(MCBRLError):
    """Ends the listing at once, whether or not a world would take that branch."""


def too_many_outcomes() -> ListingRefused:
    return ListingRefused(
        f"One step has more than {MOST_OUTCOMES:,} outcomes, which is the limit. Use fewer sites, "
        "or coarser values: one Binomial can stand for many Bernoulli sites."
    )


class Chooser(Messenger):
    """Hands each site of a step to `choose(name, distribution)`, and hides it from the model."""

    def __init__(self, choose: Callable[[str, Any], Any]) -> None:
        super().__init__()
        self._choose = choose

    def process_message(self, msg: Site) -> None:
        msg["stop"], name = True, msg.get("name", "")
        if msg["type"] in ("prng_key", "control_flow"):
            raise MCBRLError(
                "it takes a random key, as numpyro.prng_key, scan and cond do. All the noise of a "
                "step must come from plain numpyro.sample sites."
            )
        if msg["type"] != "sample":
            return
        if msg["is_observed"]:
            raise MCBRLError(
                f"site {name!r} has obs= or is a factor, but sites in a step are noise. Put data "
                "in the model itself, or use condition_on; to show the agent a value, return it as "
                "Step(observation=…)."
            )
        distribution, extra = msg["fn"], msg["kwargs"].get("sample_shape")
        if msg["value"] is None and sampling_class(core(distribution)) is dist.Delta:
            value, shape = core(distribution).v, distribution.shape(tuple(extra or ()))
            xp = jnp if is_tracer(value) else np
            msg["value"] = value if np.shape(value) == shape else xp.broadcast_to(value, shape)
        elif msg["value"] is None:
            msg["value"] = self._choose(
                name, distribution.expand_by(extra) if extra else distribution
            )


def count_limits(distribution: Any) -> tuple[Any, Any] | None:
    """The least and the most of a count, if they are traced."""
    ends = law_of(core(distribution)).count_limits()
    if ends is None or not any(is_tracer(end) for pair in ends for end in pair):
        return None
    lows, highs = [jnp.min(low) for low, _ in ends], [jnp.max(high) for _, high in ends]
    return reduce(jnp.minimum, lows), reduce(jnp.maximum, highs)


def values_of(name: str, distribution: Any, limits: tuple[int, int] | None = None) -> Any:
    """[value, *shape]: for a site of several parts, every combination of theirs."""
    inner = core(distribution)
    try:
        if limits is None:
            each = law_of(inner).values(MOST_OUTCOMES)
        else:
            each = whole_numbers(*limits, MOST_OUTCOMES)
    except TooManyValues:
        raise too_many_outcomes() from None
    if each is None:
        kind = name_of(inner)
        raise MCBRLError(
            f"site {name!r} is a {kind}, which has no end of values, and a step is compiled by "
            f"listing them. Choose a grid: mcbrl_ppl.binned(dist.{kind}(…), range(10))."
        )
    shape = distribution.shape()
    parts = int(np.prod(shape[: len(shape) - inner.event_dim]))
    if parts > 1 and parts * np.log(len(each)) > np.log(MOST_OUTCOMES):
        raise too_many_outcomes()
    return each[_combinations(len(each), parts)].reshape(len(each) ** parts, *shape)


def probs_of(distribution: Any, values: Any) -> Any:
    """[value + 1]. The last is 1, and the rest 0, where the parameters give no distribution."""
    inner = core(distribution)
    given = vars(inner).get("probs", vars(inner).get("x"))
    is_direct = _lists_its_probs(inner)
    if is_direct and given is not None and not is_tracer(given):
        return _probs(distribution, values, np)
    if not can_be_compiled(distribution):
        return _probs(distribution, values, jnp)
    if is_direct or values.ndim > 1 or law_of(inner).count_limits() is None:
        return _compiled_probs(distribution, values)
    # A count's support may change with the state, and each size would be compiled anew.
    spare = (1 << (len(values) - 1).bit_length()) - len(values)
    padded = np.append(values, values[-1] + 1 + np.arange(spare, dtype=values.dtype))
    return _compiled_probs(distribution, padded)


def _lists_its_probs(distribution: Any) -> bool:
    kinds = dist.BernoulliProbs, dist.CategoricalProbs, dist.OrderedLogistic
    return isinstance(distribution, OnGrid) or sampling_class(distribution) in kinds


def _probs(distribution: Any, values: Any, xp: Any) -> Any:
    inner, count = core(distribution), len(values)
    if _lists_its_probs(inner):
        probs = xp.asarray(inner.probs, float)
        probs = (
            xp.stack([1 - probs, probs], -1) if isinstance(inner, dist.BernoulliProbs) else probs
        )
        each = xp.broadcast_to(probs, (*distribution.shape(), probs.shape[-1]))
        each = each.reshape(-1, probs.shape[-1])
        is_valid = (each >= ROUNDED_BELOW_ZERO).all() & (
            abs(each.sum(-1) - 1) <= SUM_TOLERANCE
        ).all()
        raw = xp.maximum(each, 0)
        picks = np.arange(len(each)), _combinations(each.shape[1], len(each))
        raw = raw[0] if len(each) == 1 else raw[picks].prod(axis=1)
    else:
        raw = xp.exp(log_probs(inner, values)).reshape(count, -1).prod(axis=1)
        is_valid = abs(raw.sum() - 1) <= SUM_TOLERANCE
    raw = xp.where(is_valid, raw, 0.0)
    return xp.append(raw / xp.where(is_valid, raw.sum(), 1.0), xp.where(is_valid, 0.0, 1.0))


_compiled_probs = jax.jit(partial(_probs, xp=jnp))


def matches(given: Any, labels: Names) -> Any:
    """[label + 1], like `probs_of`, for a value that depends on a draw: 1 where it is."""
    parts = given if isinstance(given, tuple) else (given,)
    rows = [label if isinstance(label, tuple) else (label,) for label in labels]
    is_it: Any = np.array([len(row) == len(parts) for row in rows])
    for at, part in enumerate(parts):
        column = [row[at] if at < len(row) else None for row in rows]
        if is_tracer(part):
            grid = np.array([v if isinstance(v, int | float) else np.nan for v in column], float)
            known = np.unique(grid[~np.isnan(grid)])
            is_it = is_it & (jnp.abs(part - grid) <= (tolerance_of(known) if len(known) else 0))
        else:
            is_it = is_it & np.array([value == part for value in column])
    return jnp.append(is_it, ~is_it.any()).astype(float)


def _combinations(count: int, parts: int) -> Any:
    """[combination, part]"""
    return np.arange(count**parts)[:, None] // count ** np.arange(parts - 1, -1, -1) % count
