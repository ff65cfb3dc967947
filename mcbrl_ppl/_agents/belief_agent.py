"""The agent that tracks its belief and acts on alpha-vectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcbrl_ppl._agents.base import Agent, Batch, Setting
from mcbrl_ppl._agents.tracking import ONLY_RUN, Trackers, visible_start
from mcbrl_ppl._problem.face import MOMDP, record_of
from mcbrl_ppl._problem.record import Problem
from mcbrl_ppl._problem.sites import beliefs
from mcbrl_ppl._solving import Solution
from mcbrl_ppl._support.errors import MCBRLError, expect
from mcbrl_ppl._vectors import AlphaVectors
from mcbrl_ppl._worlds.labels import Label, Names
from mcbrl_solver.acting.filtering import support_size
from mcbrl_solver.base.arrays import Floats, Ints

_BATCH_ENTRIES = 1 << 22


class BeliefAgent(Agent):
    """Keeps the exact posterior over the K worlds, and takes the best vector's action there.

    After an observation that none of the K worlds allows, it keeps its weights on the worlds,
    starts its belief over states again from those that could give that observation, and counts
    one more in `surprises`. Where it then has no vector, it repeats its last action if that is
    available. With a horizon it counts its steps, and cannot act beyond the last.

    Args:
        lookahead: take the action with the largest `action_values` instead. That is slower, and
            often a little better.
    """

    def __init__(self, policy: Solution | AlphaVectors, *, lookahead: bool = False) -> None:
        expect("The policy", policy, (Solution, AlphaVectors), "a Solution or AlphaVectors")
        self._vectors = policy.alpha_vectors if isinstance(policy, Solution) else policy
        self._lookahead = lookahead
        self._own: Trackers | None = None

    @property
    def problem(self) -> MOMDP:
        return self._vectors.problem

    def reset(self, start: Label = None, *, seed: int = 0) -> None:
        self._own = Trackers(self._vectors, self._lookahead, self._visible(start))

    def next_episode(self, start: Label = None) -> None:
        if self._own is None:
            self.reset(start)
        else:
            self._own.begin(self._visible(start))

    def act(self) -> Label:
        return self._record.frame.actions[self._running.act(ONLY_RUN)[0]]

    def observe(self, action: Label, observation: Label, reward: float = 0.0) -> None:
        self._running.observe_labels(action, observation)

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
        """`{site: {"mean": …, "sd": …}}`, and "probabilities" as in `annotate`."""
        return beliefs(record_of(self.problem), self.weights[None])[0]

    @property
    def effective_hypotheses(self) -> float:
        """1 / Σ weight², from K at the start down to 1."""
        return float(1 / np.sum(self.weights**2))

    @property
    def surprises(self) -> int:
        return int(self._running.filters.surprises[0])

    @property
    def action_values(self) -> dict[Label, float]:
        """Each available action's value by a one-step look-ahead; 0 once the run has ended."""
        values = self._running.action_values(ONLY_RUN)[0]
        actions = self.problem.actions
        return {actions[at]: float(values[at]) for at in np.flatnonzero(values > -np.inf)}

    @property
    def _running(self) -> Trackers:
        if self._own is None:
            self._own = Trackers(self._vectors, self._lookahead, self._visible(None))
        return self._own

    @property
    def _record(self) -> Problem:
        return record_of(self.problem)

    def _visible(self, start: Label) -> Ints:
        return visible_start(self._record.frame, self._record.tables, start)

    def _batch_size(self) -> int:
        tables = self._record.tables
        return max(1, _BATCH_ENTRIES // ((support_size(tables) + 2) * tables.num_hypotheses))

    def _batch(self, setting: Setting) -> Batch:
        return _InWorld(self._vectors, self._lookahead, setting)


class _InWorld:
    """Trackers in a world that may number what is seen in its own way."""

    def __init__(self, vectors: AlphaVectors, lookahead: bool, setting: Setting) -> None:
        self._frame = frame = setting.worlds.frame
        visible, self._signal = record_of(vectors.problem).frame.numbers_of(frame, "The world")
        start = _known(visible, setting.start, frame.visible_states)
        self._trackers = Trackers(vectors, lookahead, start)

    def act(self, runs: Ints) -> Ints:
        return self._trackers.act(runs)

    def observe(self, runs: Ints, action: Ints, signal: Ints, reward: Floats) -> None:
        self._trackers.observe(
            runs, action, _known(self._signal, signal, self._frame.signals), reward
        )


def _known(numbers: Ints, theirs: Ints, labels: Names) -> Ints:
    for at in theirs[numbers[theirs] < 0][:1]:
        raise MCBRLError(f"The world showed {labels[at]!r}, which no world of the agent's can.")
    return numbers[theirs]
