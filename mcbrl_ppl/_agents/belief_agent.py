"""The agent that tracks its belief and acts on alpha-vectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcbrl_ppl._agents.base import Agent, Batch, Setting
from mcbrl_ppl._problem import MOMDP, site_moments
from mcbrl_ppl._solving import Solution
from mcbrl_ppl._support.errors import MCBRLError, expect, listing
from mcbrl_ppl._vectors import AlphaVectors
from mcbrl_ppl._worlds.labels import Label
from mcbrl_solver.arrays import Floats, Ints
from mcbrl_solver.backup import back_up, backup_costs, best_vectors
from mcbrl_solver.filtering import Filters, advance, context_beliefs, support_size
from mcbrl_solver.tables import Tables
from mcbrl_solver.workers import Workers

_BATCH_ENTRIES = 1 << 22
_ONLY_RUN = np.zeros(1, np.int64)


class BeliefAgent(Agent):
    """Keeps the exact posterior over the K worlds, and takes the best vector's action there.

    After an observation that none of the K worlds allows, it keeps its weights on the worlds,
    starts its belief over states again from those that could give that observation, and counts
    one more in `surprises`. Where it then has no vector, it repeats its last action.

    Args:
        lookahead: take the action with the largest `action_values` instead. That is slower, and
            often a little better.
    """

    def __init__(self, policy: Solution | AlphaVectors, *, lookahead: bool = False) -> None:
        expect("The policy", policy, (Solution, AlphaVectors), "a Solution or AlphaVectors")
        self._vectors = policy.alpha_vectors if isinstance(policy, Solution) else policy
        self._lookahead = lookahead
        self._own: _Trackers | None = None

    @property
    def problem(self) -> MOMDP:
        return self._vectors.problem

    def reset(self, start: Label = None, *, seed: int = 0) -> None:
        self._own = _Trackers(self._vectors, self._lookahead, self._visible(start))

    def next_episode(self, start: Label = None) -> None:
        if self._own is None:
            self.reset(start)
        else:
            self._own.begin(self._visible(start))

    def act(self) -> Label:
        return self.problem._frame.actions[self._running.act(_ONLY_RUN)[0]]

    def observe(self, action: Label, observation: Label, reward: float = 0.0) -> None:
        frame = self.problem._frame
        taken, seen = frame.actions.number(action), frame.signals.number(observation)
        self._running.observe(_ONLY_RUN, np.array([taken]), np.array([seen]), np.array([reward]))

    @property
    def weights(self) -> Floats:
        """[world], the posterior."""
        return self._running.filters.weights(_ONLY_RUN)[0]

    @property
    def belief(self) -> Floats:
        """[state, world], the joint posterior."""
        filters, tables = self._running.filters, self.problem._tables
        joint, count = np.zeros((tables.num_states, tables.num_hypotheses)), filters.counts[0]
        joint[filters.state[0, :count]] = filters.mass[0, :count] * filters.scale[0]
        return joint / joint.sum()

    @property
    def posterior(self) -> dict[str, dict[str, Any]]:
        """`{site: {"mean": …, "sd": …}}`"""
        return posterior_summary(self.problem, self.weights)

    @property
    def effective_hypotheses(self) -> float:
        """1 / Σ weight², from K at the start down to 1."""
        return float(1 / np.sum(self.weights**2))

    @property
    def surprises(self) -> int:
        return int(self._running.filters.surprises[0])

    @property
    def action_values(self) -> dict[Label, float]:
        """Each action's value by a one-step look-ahead; 0 once the run has ended."""
        values = self._running.action_values(_ONLY_RUN)[0]
        return dict(zip(self.problem.actions, values.tolist(), strict=True))

    @property
    def _running(self) -> _Trackers:
        if self._own is None:
            self._own = _Trackers(self._vectors, self._lookahead, self._visible(None))
        return self._own

    def _visible(self, start: Label) -> Ints:
        parts = self.problem._frame.visible_states
        tables = self.problem._tables if self._own is None else self._own.tables
        possible = np.unique(tables.visible[tables.start.column])
        if start is not None:
            return np.array([parts.number(start)])
        if len(possible) > 1:
            raise MCBRLError(
                "The agent sees its start, so call reset with one of: "
                f"{listing(parts[at] for at in possible)}."
            )
        return possible

    def _resume(self, belief: Floats, tables: Tables, signal: int) -> None:
        """Go on after `signal` from `belief[state, world]`; later episodes start as in `tables`."""
        self._own = _Trackers(
            self._vectors, self._lookahead, np.array([signal // tables.num_observations])
        )
        self._own.tables, self._own.filters = tables, Filters.of_belief(tables, belief)

    def _batch_size(self) -> int:
        tables = self.problem._tables
        return max(1, _BATCH_ENTRIES // ((support_size(tables) + 2) * tables.num_hypotheses))

    def _batch(self, setting: Setting) -> Batch:
        self.problem._frame.require_same_labels(setting.worlds._frame, "The world")
        return _Trackers(self._vectors, self._lookahead, setting.start)


def posterior_summary(problem: MOMDP, weights: Floats) -> dict[str, dict[str, Any]]:
    moments = site_moments(problem, weights[None])
    return {name: {"mean": mean[0], "sd": sd[0]} for name, (mean, sd) in moments.items()}


class _Trackers:
    def __init__(self, vectors: AlphaVectors, lookahead: bool, start: Ints) -> None:
        self._vectors, self._model, self._lookahead = vectors, vectors.problem._model, lookahead
        self.tables = self._model.tables
        self.filters = Filters.of_prior(self.tables, len(start))
        self._last_action = np.zeros(len(start), np.int64)
        self.begin(start)

    def begin(self, start: Ints) -> None:
        tables, contexts, runs = self.tables, self._model.contexts, np.arange(len(start))
        advance(
            tables, self.filters, runs, np.full(len(start), -1), start * tables.num_observations
        )
        by_signal = contexts.of_signal.reshape(tables.num_visible, -1).max(axis=1)
        self._context = np.where(contexts.of_start >= 0, contexts.of_start, by_signal)[start]

    def act(self, runs: Ints) -> Ints:
        placed = runs[self._context[runs] >= 0]
        if self._lookahead:
            self._last_action[placed] = self.action_values(placed).argmax(axis=1)
        else:
            beliefs = context_beliefs(self._model, self.filters, placed, self._context[placed])
            best, _ = best_vectors(self._model, self._vectors._set, beliefs)
            self._last_action[placed] = self._vectors._packed.action[best]
        return self._last_action[runs]

    def action_values(self, runs: Ints) -> Floats:
        """[run, action]"""
        model, vectors, placed = self._model, self._vectors._set, self._context[runs] >= 0
        values = np.zeros((len(runs), model.tables.num_actions))
        beliefs = context_beliefs(model, self.filters, runs[placed], self._context[runs[placed]])
        with Workers(1) as workers:
            values[placed] = back_up(
                model, vectors, beliefs, workers, backup_costs(model, vectors)
            ).action_values
        return values

    def observe(self, runs: Ints, action: Ints, signal: Ints, reward: Floats) -> None:
        advance(self.tables, self.filters, runs, action, signal)
        self._context[runs] = self._model.contexts.of_signal[signal]
        self._last_action[runs] = action
