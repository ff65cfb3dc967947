"""The agent that tracks its belief and acts on alpha-vectors."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy, deepcopy
from typing import Any, Self

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import beliefs
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.table_reader import SUM_TOLERANCE
from mcbrl_ppl._policies.agents.base import Agent, Runner
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.agents.scoring import ExactScorer, SketchedScorer
from mcbrl_ppl._policies.agents.scoring_chooser import ScoringChooser
from mcbrl_ppl._policies.agents.tracking import (
    NO_SEED,
    ONLY_RUN,
    chosen_label,
    observe_labels,
    visible_start,
    warn_of_unmarked_ending,
)
from mcbrl_ppl._policies.situations import Situations
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import AlphaVectors
from mcbrl_ppl._support.errors import MCBRLError, expect, listing, seed_number, whole_number
from mcbrl_solver.acting.filtering import Filters, support_size
from mcbrl_solver.base.arrays import Floats, Ints, owners

_BATCH_ENTRIES = 1 << 22
_SKETCHED_ENTRIES = 1 << 25  # each batch reads the whole sketch, so it has to be large


class BeliefAgent(Agent):
    """Keeps the exact posterior over the K worlds, and takes the best vector's action there.

    After an observation that none of the K worlds allows, it keeps its weights on the worlds,
    starts its belief over states again from those that could give that observation, and counts
    one more in `surprises`. Where it then has no vector, it repeats its last action if that is
    available. With a horizon it counts its steps, and cannot act beyond the last.

    Args:
        policy: the result of `solve`, or `AlphaVectors`.
        lookahead: take the action with the largest `action_values` instead. That is slower, and
            often a little better.
        num_worlds: keep the posterior over this many new draws instead, such as 40,000 for a prior
            with many unknowns. The policy's graph is evaluated in them, and its nodes' values serve
            as the vectors, compressed. `problem` is then those worlds.
        seed: picks them.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> worlds = {"firm": mcbrl_models.chain_world(0.1), "icy": mcbrl_models.chain_world(0.9)}
        >>> agent = mc.BeliefAgent(mc.solve(mc.compile_worlds(worlds), max_iterations=3))
        >>> agent.observe("a", 1)  # it did not slip
        >>> agent.weights.round(3)
        array([0.9, 0.1])
    """

    def __init__(
        self,
        policy: Solution | AlphaVectors,
        *,
        lookahead: bool = False,
        num_worlds: int | None = None,
        seed: int = 0,
    ) -> None:
        expect("The policy", policy, (Solution, AlphaVectors), "a Solution or AlphaVectors")
        scorer = (
            ExactScorer.of(policy.alpha_vectors if isinstance(policy, Solution) else policy)
            if num_worlds is None
            else SketchedScorer(policy, whole_number("num_worlds", num_worlds), seed_number(seed))
        )
        self._chooser = ScoringChooser(scorer, lookahead)
        self._own: Situations | None = None

    @property
    def problem(self) -> MOMDP:
        """The worlds that its belief is about."""
        return self._chooser.scorer.problem

    def reset(self, start: Label = None, *, seed: int = 0, belief: Any = None) -> None:
        """Forget everything, and begin a run.

        Args:
            start: what the agent sees of its first state.
            seed: not used, since it makes no random choice.
            belief: in place of that, probabilities over `[state]` or `[state, world]`, or a dict
                from state to probability. Without a world axis, worlds keep their prior weights.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> agent = mc.BeliefAgent(mc.solve(mcbrl_models.tiger_world()))
            >>> agent.reset(belief=[0.99, 0.01])
            >>> agent.act()
            'open-right'
        """
        if belief is None:
            self._own = self._starting(start)
            return
        if start is not None:
            raise MCBRLError("Give reset a start or a belief, not both.")
        joint, tables = _joint_belief(self._record, belief), self._record.tables
        states = np.flatnonzero(joint.any(axis=1))
        supports = self._chooser.scorer.space.supports
        held = np.bincount(owners(supports.start), np.isin(supports.state, states))
        if held.max() < len(states):
            names = listing(self._record.spec.states[state] for state in states)
            raise MCBRLError(
                f"The policy has no vectors for a belief over {names}. A run must be able to go on "
                "in each, and one observation to leave them all possible."
            )
        filters, visible = Filters.of_belief(tables, joint), tables.visible[states[:1]]
        self._own = Situations(self._record, filters, visible, NO_SEED)

    def next_episode(self, start: Label = None) -> None:
        if self._own is None:
            self.reset(start)
        else:
            warn_of_unmarked_ending(self._own)
            self._own.begin(self._visible(start))

    def act(self) -> Label:
        return chosen_label(self._chooser, self._running)

    def observe(
        self, action: Label, observation: Label, reward: float = 0.0, *, done: bool | None = None
    ) -> None:
        """Take in one step, by Bayes' rule.

        Args:
            action, observation, reward: as in `Agent.observe`.
            done: whether the step ended the run, if the observation does not show it.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> agent = mc.BeliefAgent(mc.solve(mcbrl_models.tiger_world()))
            >>> agent.observe("listen", "hear-left")
            >>> agent.belief.ravel().round(3)
            array([0.85, 0.15])
        """
        observe_labels(self._running, action, observation, done)

    @property
    def weights(self) -> Floats:
        """[world], the posterior."""
        return self._running.filters.weights(ONLY_RUN)[0]

    @property
    def belief(self) -> Floats:
        """[state, world], the joint posterior."""
        filters = self._running.filters
        joint = filters.joint(self._record.tables, 0) * filters.scale[0]
        return joint / joint.sum()

    @property
    def posterior(self) -> dict[str, dict[str, Any]]:
        """For each site, a dict of its "mean" and "sd", and "probabilities" as in `annotate`."""
        return beliefs(record_of(self.problem), self.weights[None])[0]

    @property
    def effective_hypotheses(self) -> float:
        """1 / Σ weight², from K at the start down to 1."""
        return float(1 / np.sum(self.weights**2))

    @property
    def surprises(self) -> int:
        """How many observations none of its worlds allowed."""
        return int(self._running.filters.surprises[0])

    @property
    def action_values(self) -> dict[Label, float]:
        """Each available action's value by a one-step look-ahead; 0 once the run has ended."""
        values = self._chooser.action_values(self._running, ONLY_RUN)[0]
        actions = self.problem.actions
        return {actions[at]: float(values[at]) for at in np.flatnonzero(values > -np.inf)}

    @property
    def _running(self) -> Situations:
        if self._own is None:
            self._own = self._starting(None)
        return self._own

    def _starting(self, start: Label) -> Situations:
        return Situations.starting(self._record, self._visible(start), NO_SEED)

    @property
    def _record(self) -> Problem:
        return record_of(self.problem)

    def _visible(self, start: Label) -> Ints:
        return visible_start(self._record.spec, self._record.tables, start)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self._record)] = self._record  # it never changes
        other = memo[id(self)] = copy(self)
        vars(other).update(deepcopy(vars(self), memo))
        return other

    def __runner__(self) -> Runner:
        tables = self._record.tables
        is_sketched = isinstance(self._chooser.scorer, SketchedScorer)
        entries = _SKETCHED_ENTRIES if is_sketched else _BATCH_ENTRIES
        size = max(1, entries // ((support_size(tables) + 2) * tables.num_worlds))
        return ChooserAgent(self._chooser).__runner__()._replace(batch_size=size)


def _joint_belief(problem: Problem, belief: Any) -> Floats:
    """[state, world]"""
    states, shape = problem.spec.states, (len(problem.spec.states), problem.num_worlds)
    if isinstance(belief, Mapping):
        given = {states.number(state): prob for state, prob in belief.items()}
        belief = [given.get(state, 0) for state in range(len(states))]
    try:
        joint = np.array(belief, float)
    except (TypeError, ValueError):
        joint = np.zeros(0)
    if joint.shape not in (shape, shape[:1]):
        raise MCBRLError(
            f"belief must be numbers over [state] or [state, world], which are {shape}, or a dict."
        )
    if not (joint >= 0).all() or not abs(joint.sum() - 1) <= SUM_TOLERANCE:
        raise MCBRLError(
            f"belief must be probabilities that sum to 1, but they sum to {joint.sum():g}."
        )
    return joint if joint.ndim == 2 else np.outer(joint, problem.weights)
