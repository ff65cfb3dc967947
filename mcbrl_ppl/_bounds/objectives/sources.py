"""Two priors that are made from a model's own, so that the usual certificate can serve them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mcbrl_ppl._bounds import assumptions
from mcbrl_ppl._bounds.objectives import fresh
from mcbrl_ppl._compile.problem import Noise, Problem, Purpose, Source
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._policies.objectives.columns import Scorer
from mcbrl_ppl._policies.objectives.goal import Goal
from mcbrl_ppl._policies.objectives.pricing import priced
from mcbrl_ppl._policies.objectives.search import charges
from mcbrl_ppl._support.errors import AssumptionError
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.compress.graphs.automaton import Automaton

_MOST_ATTEMPTS = 5


@dataclass(frozen=True, eq=False)
class _DerivedSource:
    """What a source has in common with that of the problem that it was made from."""

    problem: Problem
    goal: Goal

    @property
    def source(self) -> Source:
        return self.problem.source_for("certify")

    @property
    def is_vectorised(self) -> bool:
        return self.source.is_vectorised

    def is_finite(self) -> bool:
        return self.source.is_finite()

    def noise(self) -> Noise | None:
        return self.source.noise()


@dataclass(frozen=True, eq=False)
class PricedSource(_DerivedSource):
    """The prior's worlds, with each limit's cost charged to the reward at a fixed price."""

    prices: Floats  # [limit]

    def planned(self) -> Problem:
        """The K worlds chose the prices, so they must not count as independent draws."""
        return replace(self._priced(self.problem), source=self, provenance=Provenance.BALANCED)

    def draw(self, count: int, purpose: Purpose, *streams: int) -> Problem:
        return self._priced(self.source.draw(count, purpose, *streams))

    def replicates(self, count: int, size: int, *streams: int) -> list[Problem]:
        return list(map(self._priced, self.source.replicates(count, size, *streams)))

    def _priced(self, worlds: Problem) -> Problem:
        """With the ranges that hold for the whole prior, where those are known."""
        problem, worlds = self.problem, fresh.same_ranges(self.problem, worlds, self.goal)
        if not self.prices.any():
            return worlds
        found = priced(worlds, 1.0, charges(self.goal, self.prices))
        is_known = assumptions.reward_fault(problem) is None
        step = np.array(assumptions.reward_limits(problem) if is_known else fresh.UNKNOWN)
        # A stated range must also hold the final reward, and the 0 that follows a hidden switch.
        ends = [*step, *problem.tables.final_limits] if problem.spec.has_final_reward else [*step]
        ends += [0.0] * (found.spec.discount != problem.spec.discount)
        step = np.array([min(ends), max(ends)])
        total = np.array(fresh.value_range(problem))
        for limit, price in zip(self.goal.limits, self.prices, strict=True):
            if price:
                step = step - price * np.array(fresh.step_range(problem, limit))[::-1]
                total = total - price * np.array(fresh.cost_range(problem, limit))[::-1]
        if np.isfinite(step).all():
            return replace(found, spec=replace(found.spec, reward_range=tuple(step.tolist())))
        if np.isfinite(total).all():
            return replace(found, spec=replace(found.spec, value_range=tuple(total.tolist())))
        return found


@dataclass(frozen=True, eq=False)
class TailSource(_DerivedSource):
    """The prior, given that a fixed policy's score is at most a threshold."""

    automaton: Automaton
    threshold: float
    share: float  # about the probability of that

    def planned(self, scores: Floats) -> Problem:
        """The worst of the K worlds. They only set stakes and counts, and never enter a bound."""
        worst = np.argsort(scores, kind="stable")[: max(math.ceil(self.share * len(scores)), 2)]
        return replace(self.problem.select(worst), source=self, provenance=Provenance.BALANCED)

    def draw(self, count: int, purpose: Purpose, *streams: int) -> Problem:
        size = math.ceil((count + 3 * math.sqrt(count) + 3) / self.share)
        for attempt in range(_MOST_ATTEMPTS):
            worlds = self.source.draw(size << attempt, purpose, *streams, attempt)
            worlds = fresh.same_ranges(self.problem, worlds, self.goal)
            scores = Scorer(worlds, self.goal).column(self.automaton).score
            if len(kept := np.flatnonzero(scores <= self.threshold)) >= count:
                return worlds.select(kept[:count])
        raise AssumptionError("the worst worlds are far rarer than the first fresh worlds showed")

    def replicates(self, count: int, size: int, *streams: int) -> list[Problem]:
        """Independent draws, since the tail of a balanced sample need not have this law."""
        return [self.draw(size, "pool", *streams, number) for number in range(count)]
