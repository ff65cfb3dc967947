"""The value of information under a sampled prior, in losses against knowing the world.

With L₀ and L₁ the optimal losses without a signal and with it, its value is L₀ − L₁. Each loss lies
above what replicates show, and below what a policy loses in fresh worlds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._analysis.information.parts import (
    InformationConfig,
    Part,
    PartSolver,
    graph_of,
    informed_values,
    raise_if_interrupted,
)
from mcbrl_ppl._analysis.information.replicates import (
    InformedReplicates,
    drawn_results,
    random_sites,
    sites_to_share,
)
from mcbrl_ppl._analysis.information.result import Finding
from mcbrl_ppl._analysis.information.signals import WHOLE_WORLD, Bins, Signal, Sites
from mcbrl_ppl._bounds import assumptions, effort, terms
from mcbrl_ppl._bounds.evidence import CertifyOptions, solved_replicates, warn_of_failures
from mcbrl_ppl._bounds.jobs import Job, ReplicateSource
from mcbrl_ppl._bounds.scores import WorldScores, measure, require_same_ranges
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._inference.running import ModelRun
from mcbrl_ppl._inference.sharing import example_run, sharing_samples
from mcbrl_ppl._inference.sources import ModelSource
from mcbrl_ppl._policies.graphs.losses import Ceilings, ceilings, has_hidden_states
from mcbrl_ppl._policies.kinds import ExactPolicy
from mcbrl_ppl._policies.values import exact_values
from mcbrl_ppl._support.machine import single_threaded_blas, thread_limit
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Stopped, Workers
from mcbrl_solver.compress.graphs.automaton import Automaton

_STREAM = 31  # keeps these random numbers apart from a certificate's
_BOUNDS = 4  # that one interval rests on, which share τ
_FRESH_SHARE = 0.5  # of a certificate's budget
_REPLICATE_SHARES = 0.5, 1.5  # likewise: at most for one loss, and for all of them
_SMALL_MARGIN = 0.015  # of L₀, at an effort of 1: no work goes into a smaller one
_ALLOCATED_MARGIN = 0.005  # of the value that `allocate` is told of, with which it is content
_MORE_PILOTS = 3  # times a certificate's, since replicates with different signals differ more
_FEWEST_TRAINING = 256  # worlds to fit policies to, however few the plan had
_STUDY_SHARE = 4  # each result of a study weighs every world, so it gets only one in so many
_ENDLESS = 10**15  # fresh worlds, so that replicates get all of their share


class InformedPolicy(NamedTuple):
    """A graph for each part, and the rule that says which part a world's signal falls in."""

    graphs: list[Automaton]
    part_of: Callable[[Problem, np.random.Generator], Ints]


class OnPrior(NamedTuple):
    """Bounds the optimal loss with each signal and without, under the prior of a plan's model."""

    problem: Problem
    source: ModelSource
    example: ModelRun
    ceiling: Ceilings
    solver: PartSolver
    config: InformationConfig
    work: float  # for the parts of one signal
    settings: CertifyOptions

    @staticmethod
    def of(problem: Problem, *others: Any) -> OnPrior:
        assert isinstance(problem.source, ModelSource)
        return OnPrior(problem, problem.source, example_run(problem.source), *others)

    def without_deterministic(self, table: list[Signal]) -> list[Signal]:
        random = random_sites(self.problem, self.example)
        return [signal for signal in table if signal.name in random or signal is WHOLE_WORLD]

    def findings(self, signals: list[Signal]) -> list[Finding]:
        signals = [WHOLE_WORLD if self._is_whole_world(signal) else signal for signal in signals]
        problem, failure = self.problem, self.settings.tau / _BOUNDS
        limits, is_hidden = assumptions.value_limits(problem), has_hidden_states(problem)
        # With visible states, a policy that knows the world loses nothing.
        unsolved = [*{id(s): s for s in signals if is_hidden or s is not WHOLE_WORLD}.values()]
        training = self._training_worlds()
        guide = ceilings(training).values
        policies = [self._policy(signal, training, guide) for signal in unsolved]
        (plain,) = self.solver.each([Part(training, training.weights, self.work)], graph_of)

        values = exact_values(ExactPolicy(plain), problem, 5)
        guess = WorldScores(values.values, self.ceiling.values, values.error)
        scale = max(float(guess.loss.mean()), 0.0)
        evaluation = (1 + len(policies)) * values.cost / problem.num_worlds
        fresh = self._fresh_scores(plain, policies, guess, evaluation + _study_cost(signals))
        before, *after = (
            terms.graph_loss(own, guess, len(own.value), limits, failure) for own in fresh
        )
        share = min(_REPLICATE_SHARES[0], _REPLICATE_SHARES[1] / (1 + len(unsolved)))
        best = self._least_loss(self.source, None, before.estimate, scale, share)
        found, sharing = {}, sites_to_share(self.source, self.example, training, unsolved)
        for signal, loss, (shared, added) in zip(unsolved, after, sharing, strict=True):
            source = InformedReplicates(self.source, signal, shared)
            informed = self._least_loss(source, signal, loss.estimate, scale, share)
            gaps = before.estimate - best.estimate, loss.estimate - informed.estimate
            ends = best.bound - loss.bound, before.bound - informed.bound
            estimate = before.estimate - loss.estimate
            found[id(signal)] = Finding(ends[0], estimate, ends[1], sum(gaps), False, tuple(added))
        known = Finding(best.bound, before.estimate, before.bound, before.estimate - best.estimate)
        return [found.get(id(signal), known) for signal in signals]

    def _is_whole_world(self, signal: Signal) -> bool:
        """Only a trace shows that no draw can meet a site that the example did not."""
        is_shown = self.source.is_vectorised and not self.example.takes_key
        return (
            is_shown and isinstance(signal, Sites) and self.example.latent.keys() <= {*signal.sites}
        )

    def _costs(self, share: float, evaluation: float = 0.0) -> effort.Costs:
        config = self.settings.config
        config = replace(config, pilots=_MORE_PILOTS * config.pilots)
        own = share * self.settings.effort
        return effort.Costs.of(self.problem, self.source, evaluation, own, config)

    def _training_worlds(self) -> Problem:
        """A balanced sample of the prior to fit the policies to. No bound reads it."""
        affordable = effort.replicate_settings(self._costs(1), 0, 0, (0, 0)).size
        wanted = max(2 * self.problem.num_worlds * self.settings.effort**0.5, _FEWEST_TRAINING)
        size = 2 ** round(math.log2(min(self.config.most_bins * affordable, wanted)))
        streams = _STREAM, self.settings.seed
        (worlds,) = sharing_samples(self.source, {}, 1, size, "explore", *streams)
        return require_same_ranges(self.problem, worlds)

    def _policy(self, signal: Signal, worlds: Problem, guide: Floats) -> InformedPolicy:
        if isinstance(signal, Sites):
            columns, count, config = signal.columns(worlds), worlds.num_worlds, self.config
            size = int(np.clip(count / config.worlds_in_a_bin, 2, config.most_bins))
            bins = Bins.fitted(columns, worlds.weights, guide, size)
            likelihoods = bins.members(columns, count)

            def part_of(fresh: Problem, rng: np.random.Generator) -> Ints:
                return bins.of(signal.columns(fresh), fresh.num_worlds)
        else:
            count = max(worlds.num_worlds // _STUDY_SHARE, min(worlds.num_worlds, _FEWEST_TRAINING))
            worlds = worlds.select(np.arange(count))  # the first Sobol points are balanced too
            found = signal.likelihoods(worlds.draws, count)
            likelihoods, number = np.array([*found.values()]), {z: n for n, z in enumerate(found)}
            likeliest = int(likelihoods.sum(axis=1).argmax())  # stands in for a result that is new

            def part_of(fresh: Problem, rng: np.random.Generator) -> Ints:
                own = signal.likelihoods(fresh.draws, fresh.num_worlds)
                part = np.array([number.get(result, likeliest) for result in own])
                return part[drawn_results(np.array([*own.values()]), rng)]

        parts = [Part(worlds, own, self.work * own.mean()) for own in likelihoods]
        return InformedPolicy(self.solver.each(parts, graph_of), part_of)

    def _fresh_scores(
        self, plain: Automaton, policies: list[InformedPolicy], guess: WorldScores, cost: float
    ) -> list[WorldScores]:
        """Each policy's scores in the same fresh worlds, with the uninformed one first."""
        problem, seed, costs = self.problem, self.settings.seed, self._costs(_FRESH_SHARE)
        scale, (low, high) = max(float(guess.loss.mean()), 0.0), assumptions.value_limits(problem)
        odds = math.log(_BOUNDS / self.settings.tau)
        margin = _SMALL_MARGIN * max(scale, 1e-3 * (high - low)) / self.settings.effort or 1.0
        enough = max(2 * odds * float(guess.loss.var()) / margin**2, (high - low) * odds / margin)
        count = min(enough, costs.budget / (costs.world + cost), effort.MOST_FRESH)
        count, digits = int(max(count, costs.fewest_fresh)), effort.digits_for(problem, scale)
        results: list[list[WorldScores]] = []

        def jobs() -> Iterator[Job]:
            for first in range(0, count, costs.chunk):
                streams = _STREAM, seed, first
                drawn = self.source.draw(min(costs.chunk, count - first), "certify", *streams)
                worlds, rng = require_same_ranges(problem, drawn), np.random.default_rng(streams)
                informed = [(policy.graphs, policy.part_of(worlds, rng)) for policy in policies]
                work = partial(_scores, plain, informed, worlds, digits)
                yield Job(first / count, work, results, plain)

        self.solver.run.run(f"Scoring policies in {count:,} fresh worlds", jobs())
        raise_if_interrupted(self.solver.run)
        return [WorldScores.joined(own) for own in zip(*results, strict=True)]

    def _least_loss(
        self,
        source: ReplicateSource,
        signal: Signal | None,
        loss: float,
        scale: float,
        share: float,
    ) -> terms.Term:
        """A bound below the optimal loss. `loss` and `scale` only set how much work it gets."""
        problem, run, costs = self.problem, self.solver.run, self._costs(share)
        costs = costs._replace(world=costs.world + _study_cost([signal] if signal else []))
        low, high = limits = assumptions.value_limits(problem)
        setup = effort.replicate_settings(costs, scale, effort.digits_for(problem, scale), limits)
        if signal is WHOLE_WORLD:
            setup = setup._replace(size=1)
        failure = self.settings.tau / _BOUNDS
        value = _SMALL_MARGIN * scale * share / _ALLOCATED_MARGIN
        expected = effort.Expectation(
            np.array([max(loss, 0.0)]), value, high - low, -math.log(failure), _ENDLESS
        )
        noise = self.source.noise()
        found = solved_replicates(
            run, problem, source, setup, costs, expected, self.settings, noise
        )
        raise_if_interrupted(run)
        warn_of_failures(run)
        run.failures.clear()
        return terms.best_loss(
            found.levels, found.replicates, found.ends, None, high - low, failure
        )


def _study_cost(signals: list[Signal]) -> float:
    return sum(signal.world_cost for signal in signals if not isinstance(signal, Sites))


def _scores(
    plain: Automaton,
    informed: list[tuple[list[Automaton], Ints]],
    worlds: Problem,
    digits: int,
    stop_flag: Ints | None,
) -> list[WorldScores] | None:
    if (first := measure(plain, worlds, digits, stop_flag)) is None:
        return None
    with (
        thread_limit(1),
        single_threaded_blas(),
        Workers(1, stop_flag) as workers,
        suppress(Stopped),
    ):
        values = [informed_values(*own, worlds, digits, workers) for own in informed]
        return [first, *(WorldScores(own, first.ceiling, 0.0) for own in values)]
    return None
