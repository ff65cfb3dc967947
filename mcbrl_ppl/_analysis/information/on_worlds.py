"""The value of information on a finite set of worlds, where the bounds are certain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._analysis.information.parts import (
    InformationConfig,
    Part,
    PartSolver,
    bounds_of,
    graph_of,
    informed_values,
)
from mcbrl_ppl._analysis.information.result import Finding
from mcbrl_ppl._analysis.information.signals import Bins, Signal, Sites
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.graphs.losses import Ceilings, has_hidden_states
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.base.arrays import Floats, Ints

_DIGITS = 7
_REPEATS = 4  # of each value, on average, for a site of sampled worlds to count as discrete


class OnWorlds(NamedTuple):
    """Bounds the best value with each signal and without, on the plan's own worlds."""

    worlds: Problem
    ceiling: Ceilings
    solver: PartSolver
    config: InformationConfig
    work: float  # for the parts of one signal
    seed: int

    def findings(self, signals: list[Signal]) -> list[Finding]:
        # A study is listed first, so that a fault in it does not wait for a solve.
        chances = [self._likelihoods(signal) for signal in signals]
        start, found = self.solver.start, []
        least, most = start.lower, start.upper
        if most - least > self.solver.precision:
            lower, upper = self._solved(np.ones((1, self.worlds.num_worlds)))
            least, most = max(least, lower), min(most, upper)
        for signal, own in zip(signals, chances, strict=True):
            if own is not None and len(own) == 1:  # nothing is learnt
                found.append(Finding(0.0, 0.0, 0.0))
                continue
            is_binned = own is None and not self._is_known(signal)
            if own is not None:
                lower, upper = self._solved(own)
            else:
                assert isinstance(signal, Sites)
                upper = float(self.ceiling.values @ self.worlds.weights)
                lower = self._binned(signal) if is_binned else upper - self.ceiling.error
            gaps = most - least, 0.0 if is_binned else upper - lower
            found.append(Finding(lower - most, lower - least, upper - least, sum(gaps), is_binned))
        return found

    def _is_known(self, signal: Signal) -> bool:
        """Whether the ceiling is the best value with this signal."""
        if not isinstance(signal, Sites) or has_hidden_states(self.worlds):
            return False
        is_exact = signal.is_whole_world or self.worlds.is_whole_prior
        return is_exact and signal.groups(self.worlds).max() + 1 == self.worlds.num_worlds

    def _likelihoods(self, signal: Signal) -> Floats | None:
        """[result, world], its probability; or None if the results are not solved one by one."""
        if not isinstance(signal, Sites):
            given = self.worlds.draws, self.worlds.num_worlds, self.worlds.world_names
            return np.array([*signal.likelihoods(*given).values()])
        group, most = signal.groups(self.worlds), self.config.most_groups
        if not (self.worlds.is_whole_prior or signal.is_whole_world):
            most = min(most, max(self.worlds.num_worlds // _REPEATS, 1))
        if group.max() >= most or (group.any() and self._is_known(signal)):
            return None
        return 1.0 * (group == np.arange(group.max() + 1)[:, None])

    def _solved(self, likelihoods: Floats) -> tuple[float, float]:
        """V = Σ_z P(z) V*(the worlds, weighted by P(z | world)), from below and from above."""
        joint = likelihoods * self.worlds.weights
        joint = joint[joint.sum(axis=1) > 0]
        parts = [Part(self.worlds, own, self.work * own.sum()) for own in joint]
        lower, upper = np.transpose(self.solver.each(parts, bounds_of)) * joint.sum(axis=1)
        return float(lower.sum()), float(np.minimum(upper, joint @ self.ceiling.values).sum())

    def _binned(self, signal: Sites) -> float:
        """What policies for bins of the signal's values earn.

        A few draws in a bin can be learnt by heart, which would make any site seem of value. So
        unless these are the whole prior, each half of the draws gets policies fitted to the other.
        """
        worlds, config = self.worlds, self.config
        columns, count = signal.columns(worlds), worlds.num_worlds
        folds: list[tuple[Floats, Ints]] = [(worlds.weights, np.arange(count))]
        if not worlds.is_whole_prior:
            group = signal.groups(worlds)  # whole groups, so that the signal settles the policy
            half = np.random.default_rng(self.seed).permutation(group.max() + 1)[group] % 2
            folds = [(worlds.weights * (half != n), np.flatnonzero(half == n)) for n in (0, 1)]
        size = int(np.clip(count / len(folds) / config.worlds_in_a_bin, 2, config.most_bins))
        value = 0.0
        for weights, scored in folds:
            weights = weights if weights.any() else worlds.weights
            bins = Bins.fitted(columns, weights, self.ceiling.values, size)
            joint = bins.members(columns, count) * weights
            graphs = self.solver.each(
                [Part(worlds, own, self.work * own.sum()) for own in joint], graph_of
            )
            with all_cores() as workers:
                part, there = bins.of(columns, count)[scored], worlds.select(scored)
                values = informed_values(graphs, part, there, _DIGITS, workers)
            value += float(values @ worlds.weights[scored])
        return value
