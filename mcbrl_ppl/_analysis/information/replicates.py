"""Replicates of a prior in which a signal has been seen, to bound the optimal loss with it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._analysis.information.signals import Signal, Sites
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import site_columns
from mcbrl_ppl._inference.draws import join_draws
from mcbrl_ppl._inference.running import ModelRun
from mcbrl_ppl._inference.sharing import Shared, changed_by, is_entrywise, sharing_samples
from mcbrl_ppl._inference.sources import ModelSource
from mcbrl_solver.base.arrays import Floats, Ints

_STREAM = 31  # keeps these random numbers apart from a certificate's
_FEW_VALUES = 8  # so many that a sample has several worlds with each, though they share nothing


class InformedReplicates(NamedTuple):
    """Each is a balanced sample, weighted by the signal that one of its worlds gave at random."""

    source: ModelSource
    signal: Signal
    shared: Shared

    def replicates(self, count: int, size: int, *streams: int) -> list[Problem]:
        samples = sharing_samples(self.source, self.shared, count, size, "pool", _STREAM, *streams)
        rng = np.random.default_rng([_STREAM, *streams])
        chosen = rng.integers(size, size=count)
        if isinstance(self.signal, Sites):
            groups = np.array([self.signal.groups(sample) for sample in samples])
            weights = 1.0 * (groups == groups[np.arange(count), chosen, None])
        else:
            draws = join_draws([(size, dict(sample.draws)) for sample in samples])
            found = np.array(list(self.signal.likelihoods(draws, count * size).values()))
            found = found.reshape(-1, count, size)  # [result, replicate, world]
            result = drawn_results(found[:, np.arange(count), chosen], rng)
            weights = found[result, np.arange(count)]
        return [_weighted(sample, own) for sample, own in zip(samples, weights, strict=True)]


def drawn_results(likelihoods: Floats, rng: np.random.Generator) -> Ints:
    """[world], a result that is drawn by `likelihoods[result, world]`."""
    below = np.cumsum(likelihoods, axis=0)
    return (below[:-1] <= rng.random(below.shape[1]) * below[-1]).sum(axis=0)


def _weighted(sample: Problem, weights: Floats) -> Problem:
    kept = np.flatnonzero(weights)
    sample = sample if len(kept) == len(weights) else sample.select(kept)
    return sample.reweighted(weights[kept] / weights.sum())


def random_sites(problem: Problem, example: ModelRun) -> list[str]:
    """The problem's sites, without those that are seen to be deterministic."""
    return [name for name in problem.draws if name in example.latent or name not in example.sites]


def sites_to_share(
    source: ModelSource, example: ModelRun, worlds: Problem, signals: Sequence[Signal]
) -> list[tuple[Shared, list[str]]]:
    """For each signal, what a replicate must share to agree on it, and what that adds to it.

    A wrong answer cannot make a bound false, since a replicate keeps only the worlds that agree.
    """
    random = random_sites(worlds, example)
    is_needed = any(isinstance(own, Sites) and not own.is_whole_world for own in signals)
    changes = {site: {site} | changed_by(source, site, random) for site in random * is_needed}

    def to_share(signal: Signal) -> tuple[Shared, list[str]]:
        if not isinstance(signal, Sites) or signal.is_whole_world:
            return {}, []
        entries = _entries(worlds, signal)
        causes = [site for site in random if changes[site] & entries.keys()]
        shared = {
            site: entries.get(site)
            if site in example.latent and is_entrywise(example.latent[site])
            and changes[site] & entries.keys() == {site}
            else None
            for site in causes
        }  # fmt: skip
        added = [site for site in causes if shared[site] != entries.get(site, ())]
        if added and signal.groups(worlds).max() < _FEW_VALUES:
            return {}, []
        return shared, added

    return [to_share(signal) for signal in signals]


def _entries(worlds: Problem, signal: Sites) -> Shared:
    """The signal's sites, each with the indices of its entries if it is not learnt whole."""
    found: dict[str, tuple[tuple[int, ...], ...] | None] = {}
    for site, values in worlds.draws.items():
        named = zip(site_columns({site: values[:1]}), np.ndindex(values.shape[1:]), strict=True)
        indices = tuple(index for name, index in named if name in signal.sites)
        if site in signal.sites or indices:
            found[site] = (
                None if site in signal.sites or len(indices) == values[0].size else indices
            )
    return found
