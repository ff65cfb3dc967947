"""The values of a model's sites in many draws, and the random keys that they come from."""

import hashlib
from typing import Any, NamedTuple, get_args

import jax
import numpy as np

from mcbrl_ppl._compile.problem import Purpose

Draws = dict[str, np.ndarray[Any, Any]]  # site: [draw, *the site's shape]
KEYS = "\0keys"  # among given draws: each one's key, for the randomness that no site shows


class Streams(NamedTuple):
    """The random keys of one problem. `lineage` lists the fresh problems that led to it."""

    seed: int
    lineage: tuple[tuple[int, ...], ...] = ()

    def key(self, purpose: Purpose, *numbers: int) -> Any:
        key = jax.random.PRNGKey(self.seed)
        if self.lineage:  # folding the lineage in would run into the keys of the parent's draws
            digest = hashlib.sha256(repr(tuple(self)).encode()).digest()
            key = jax.numpy.asarray(np.frombuffer(digest, "<u4")[: len(key)])
        for number in (get_args(Purpose).index(purpose), *numbers):
            key = jax.random.fold_in(key, number)
        return key

    def after(self, purpose: Purpose, *numbers: int) -> "Streams":
        """The streams of the new problem that is drawn with this purpose and these numbers."""
        if purpose == "plan":
            return self
        return Streams(self.seed, (*self.lineage, (get_args(Purpose).index(purpose), *numbers)))


def rng_of(key: Any) -> np.random.Generator:
    return np.random.default_rng(np.asarray(key).tolist())


def row_of(draws: Draws, number: int) -> dict[str, Any]:
    """One draw's values, without the padding of `join_draws`."""
    row = {}
    for name, values in draws.items():
        value = values[number]
        if value.dtype.kind == "f" and value.ndim and np.isnan(value).any():
            ends = np.argwhere(~np.isnan(value)).max(axis=0, initial=-1) + 1
            value = value[tuple(map(slice, ends))] if ends.all() else value
        row[name] = jax.numpy.asarray(value)
    return row


def join_draws(chunks: list[tuple[int, Draws]]) -> Draws:
    """A site is padded with NaN where a draw did not reach it, or gave it a smaller shape."""
    joined = {}
    for name in dict.fromkeys(name for _, draws in chunks for name in draws):
        found = [draws[name] for _, draws in chunks if name in draws]
        if len(found) == len(chunks) and len({part.shape[1:] for part in found}) == 1:
            joined[name] = np.concatenate(found)
            continue
        ndim = max(part.ndim for part in found)
        shape = np.max([part.shape + (1,) * (ndim - part.ndim) for part in found], axis=0)[1:]
        joined[name], first = np.full((sum(size for size, _ in chunks), *shape), np.nan), 0
        for size, draws in chunks:
            if name in draws:
                part = np.expand_dims(draws[name], tuple(range(draws[name].ndim, ndim)))
                joined[name][(slice(first, first + size), *map(slice, part.shape[1:]))] = part
            first += size
    return joined
