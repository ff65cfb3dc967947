"""The belief policy that chooses by a plan's alpha-vectors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.scoring import ExactScorer
from mcbrl_ppl._policies.agents.scoring_chooser import ScoringChooser, repeated_actions, supports_of
from mcbrl_ppl._policies.fewer_worlds import KeptWorlds, kept_problem, kept_space
from mcbrl_ppl._policies.situations import Situations
from mcbrl_ppl._policies.solving import Solution
from mcbrl_solver.acting.lookahead import choice_values
from mcbrl_solver.acting.vector_index import VectorIndex, factors, scoring_costs
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.beliefs.space import Space


def _only_belief(space: Space, now: Situations, support: Ints) -> Floats:
    """[state of the support, world], as `support_beliefs` gives it, but without a kernel."""
    filters, states = now.filters, space.states_of(support)[0]
    places = np.flatnonzero(np.isin(filters.state[0, : filters.counts[0]], states))
    belief = np.zeros((len(states), space.tables.num_worlds))
    slots = np.searchsorted(states, filters.state[0, places])
    belief[slots] = filters.mass[0, places] * filters.scale[0]
    return belief / belief.sum() if belief.any() else belief + 1 / belief.size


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
