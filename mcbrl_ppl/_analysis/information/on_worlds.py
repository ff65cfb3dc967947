"""The value of information on a finite set of worlds, which needs no sample of them."""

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
from mcbrl_ppl._analysis.results import PlanResults
from mcbrl_ppl._bounds.evidence import CertifyOptions
from mcbrl_ppl._bounds.finite import mean_value
from mcbrl_ppl._bounds.planned import PlannedScores
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.graphs.losses import Ceilings, has_hidden_states
from mcbrl_ppl._policies.kinds import prepared
from mcbrl_ppl._policies.passive import passive_chooser
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.base.arrays import Floats, Ints

_DIGITS = 7
_WIDE_GAP = 0.2  # of the loss against knowing the world; and of that gap, for what runs must gain
_NO_GAP = 1e-4  # of the tables' `tolerance_scale`
_PASSIVE_SHARE = 0.3  # of a certificate's budget, to set up passive management
_REPEATS = 4  # of each value, on average, for a site of sampled worlds to count as discrete


class UninformedValue(NamedTuple):
    """Bounds on the best value without a signal, which fail with probability `tau` at most."""

    lower: float
    upper: float
    tau: float = 0.0


def uninformed_value(
    plan: PlanResults, ceiling: Ceilings, settings: CertifyOptions
) -> UninformedValue:
    """The solver's bounds, unless its gap is wide and runs of another policy close much of it.

    In a large problem, a policy that tracks the posterior can beat every controller that is found.
    """
    problem, solution = record_of(plan.problem), plan.solution
    solved, gap = UninformedValue(solution.lower, solution.upper), solution.upper - solution.lower
    loss = float(ceiling.values @ problem.weights) - solution.lower
    if gap <= max(_WIDE_GAP * loss, _NO_GAP * problem.tables.tolerance_scale):
        return solved
    policy, budget = plan.policy, settings.config.budget * settings.effort
    if plan.graph is not None:
        if (passive := passive_chooser(problem, settings.seed, _PASSIVE_SHARE * budget)) is None:
            return solved
        policy = ChooserAgent(passive)
    pilot_work = settings.config.pilot_share * budget
    pilot = PlannedScores.of(prepared(policy, problem), problem, pilot_work, settings.seed)
    if pilot.mean < solution.lower + _WIDE_GAP * gap:
        return solved
    value, was_interrupted = mean_value(pilot, problem, settings)
    if was_interrupted:
        raise KeyboardInterrupt
    if value is None or not solution.lower + _WIDE_GAP * gap < value.lower <= solution.upper:
        return solved
    return UninformedValue(value.lower, solution.upper, settings.tau)


class OnWorlds(NamedTuple):
    """Bounds the best value with each signal and without, on the plan's own worlds."""

    worlds: Problem
    ceiling: Ceilings
    solver: PartSolver
    config: InformationConfig
    work: float  # for the parts of one signal
    settings: CertifyOptions

    def findings(self, signals: list[Signal], plain: UninformedValue) -> list[Finding]:
        # A study is listed first, so that a fault in it does not wait for a solve.
        chances = [self._likelihoods(signal) for signal in signals]
        least, most, found = plain.lower, plain.upper, []
        # At the usual effort a new solve would seldom get as far as the plan's own did.
        if most - least > self.solver.precision and self.settings.effort > 1:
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
            gap = most - least + (0.0 if is_binned else upper - lower)
            estimate = lower - least if is_binned else (lower + upper - least - most) / 2
            found.append(Finding(lower - most, estimate, upper - least, gap, is_binned))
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
            half = np.random.default_rng(self.settings.seed).permutation(group.max() + 1)[group] % 2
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
