"""Policies that choose by alpha-vectors at the posterior."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.scoring import ExactScorer, Scorer
from mcbrl_ppl._policies.fewer_worlds import KeptWorlds, kept_problem, kept_space
from mcbrl_ppl._policies.situations import Situations
from mcbrl_ppl._policies.solving import Solution
from mcbrl_solver.acting.filtering import support_beliefs
from mcbrl_solver.acting.lookahead import choice_values
from mcbrl_solver.acting.vector_index import VectorIndex, factors, scoring_costs
from mcbrl_solver.base.arrays import Floats, Ints, members, owners
from mcbrl_solver.beliefs.space import Space

_SAME_MASS = 1e-9


def supports_of(space: Space, now: Situations, runs: Ints) -> Ints:
    """[run], the belief support at its stage, or -1 where there is none."""
    supports, tables = space.supports, space.tables
    visible, observation = now.visible[runs], now.observation[runs]
    support = supports.of_full_obs[visible * tables.num_observations + np.maximum(observation, 0)]
    unseen = np.flatnonzero(observation < 0)
    support[unseen] = supports.of_start[visible[unseen]]
    # A start that was not planned for, or a belief that was stated, may fit another support.
    doubtful = unseen if len(now.visible) == 1 else unseen[support[unseen] < 0]
    for at in doubtful:
        support[at] = _support_holding(space, now, runs[at], support[at])
    return space.at_stage(support, now.steps[runs])


def _support_holding(space: Space, now: Situations, run: int, usual: int) -> int:
    """The usual support if none holds more of the belief, or else the smallest that holds most."""
    supports = space.supports
    mass = now.filters.joint(now.problem.tables, run) @ now.filters.scale[run]
    held = np.bincount(owners(supports.start), mass[supports.state])
    if not held.any():
        return usual
    fitting = np.flatnonzero(held >= held.max() * (1 - _SAME_MASS))
    return usual if usual in fitting else int(fitting[np.diff(supports.start)[fitting].argmin()])


def repeated_actions(now: Situations, runs: Ints) -> Ints:
    """[run], for where there is no vector: the last action, or else the first that is available."""
    available = now.problem.tables.available[now.visible[runs]]
    last = np.maximum(now.last_action[runs], 0)
    return np.where(available[np.arange(len(runs)), last], last, available.argmax(axis=1))


def _only_belief(space: Space, now: Situations, support: Ints) -> Floats:
    """[state of the support, world], as `support_beliefs` gives it, but without a kernel."""
    filters, states = now.filters, space.states_of(support)[0]
    places = np.flatnonzero(np.isin(filters.state[0, : filters.counts[0]], states))
    belief = np.zeros((len(states), space.tables.num_worlds))
    slots = np.searchsorted(states, filters.state[0, places])
    belief[slots] = filters.mass[0, places] * filters.scale[0]
    return belief / belief.sum() if belief.any() else belief + 1 / belief.size


@dataclass(frozen=True, eq=False)
class ScoringChooser:
    """Takes the action of a scorer's best vector, or the best by a one-step look-ahead."""

    scorer: Scorer
    lookahead: bool

    @property
    def problem(self) -> Problem:
        return record_of(self.scorer.problem)

    @property
    def step_cost(self) -> float:
        return self.scorer.cost(self.lookahead)

    def choose(self, now: Situations, runs: Ints) -> Ints:
        space, action = self.scorer.space, repeated_actions(now, runs)
        support = supports_of(space, now, runs)
        placed = np.flatnonzero(support >= 0)
        if self.lookahead:
            action[placed] = self.action_values(now, runs[placed]).argmax(axis=1)
        else:
            beliefs = support_beliefs(space, now.filters, runs[placed], support[placed])
            action[placed] = space.choice_action[self.scorer.best_choices(beliefs)]
        return action

    def action_values(self, now: Situations, runs: Ints) -> Floats:
        """[run, action], minus infinity where it is not available."""
        space = self.scorer.space
        values = np.where(space.tables.available[now.visible[runs]], 0.0, -np.inf)
        support = supports_of(space, now, runs)
        placed = np.flatnonzero(support >= 0)
        support = support[placed]
        beliefs = support_beliefs(space, now.filters, runs[placed], support)
        found = self.scorer.choice_values(beliefs)
        choice, owner = members(space.layout.choice_start, support)
        option = choice - space.layout.choice_start[support[owner]]
        values[placed[owner], space.choice_action[choice]] = found[owner, option]
        return values


@dataclass(frozen=True, eq=False)
class VectorChooser:
    """A plan's vectors, at the posterior over its worlds or over some that stand for the rest.

    A single run is answered in plain NumPy, so that a saved plan loads no kernel to advise.
    """

    scorer: ExactScorer
    rank: int | None  # the most directions that a support's vectors keep; None to look ahead
    kept: KeptWorlds | None

    @staticmethod
    def of(solution: Solution, rank: int | None, kept: KeptWorlds | None = None) -> VectorChooser:
        whole = ExactScorer.of(solution.alpha_vectors)
        problem, vectors = MOMDP(kept_problem(record_of(whole.problem), kept)), whole.vectors
        if kept is not None:
            vectors = vectors._replace(values=vectors.values.take(kept.worlds, axis=1))
        return VectorChooser(
            ExactScorer(problem, kept_space(whole.space, kept), vectors), rank, kept
        )

    @property
    def problem(self) -> Problem:
        return record_of(self.scorer.problem)

    @cached_property
    def step_cost(self) -> float:
        space, vectors = self.scorer.space, self.scorer.vectors
        if self.rank is None:
            return self.scorer.cost(lookahead=True)
        # Supports with more vectors are visited more.
        return float(scoring_costs(space, vectors, self.rank)[vectors.nodes.support].mean())

    @cached_property
    def _index(self) -> VectorIndex:
        assert self.rank is not None
        return VectorIndex.of(self.scorer.space, [self.scorer.vectors], self.rank)

    def choose(self, now: Situations, runs: Ints) -> Ints:
        is_alone, space = len(now.visible) == 1, self.scorer.space
        if self.rank is None and not is_alone:
            return ScoringChooser(self.scorer, lookahead=True).choose(now, runs)
        support, action = supports_of(space, now, runs), repeated_actions(now, runs)
        placed = np.flatnonzero(support >= 0)
        if not is_alone:
            found = self._index.action_values(
                now.filters, runs[placed], support[placed], space.tables.num_actions
            )
            action[placed] = found.argmax(axis=1)
        elif len(placed):
            action[0] = self._choose_alone(int(support[0]), _only_belief(space, now, support))
        return action

    def _choose_alone(self, support: int, belief: Floats) -> int:
        space, vectors = self.scorer.space, self.scorer.vectors
        if self.rank is None:
            best = np.argmax(choice_values(space, vectors, support, belief))
            return int(space.choice_action[space.layout.choice_start[support] + best])
        nodes = np.flatnonzero(vectors.nodes.support == support)
        coordinates, basis = self._factors(support, nodes)
        values = (basis * belief.ravel()).sum(axis=1)
        values = (coordinates * values).sum(axis=1) if coordinates.size else values
        return int(space.choice_action[vectors.nodes.choice[nodes[values == values.max()]]].min())

    def _factors(self, support: int, nodes: Ints) -> tuple[Floats, Floats]:
        """Those of one support, which are worked out when a run first comes there."""
        assert self.rank is not None
        if support not in self._known_factors:
            self._known_factors[support] = factors(self.scorer.vectors, nodes, self.rank)
        return self._known_factors[support]

    @cached_property
    def _known_factors(self) -> dict[int, tuple[Floats, Floats]]:
        return {}
