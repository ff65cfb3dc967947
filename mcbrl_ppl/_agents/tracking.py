"""Runs that each keep a belief, and act on one set of alpha-vectors."""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._problem.face import record_of
from mcbrl_ppl._problem.record import Problem
from mcbrl_ppl._support.errors import MCBRLError, listing
from mcbrl_ppl._vectors import AlphaVectors, nodes_of, searchable
from mcbrl_ppl._worlds.frame import Frame
from mcbrl_ppl._worlds.labels import Label
from mcbrl_solver.acting.filtering import Filters, advance, context_beliefs
from mcbrl_solver.base.arrays import Floats, Ints, members
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.policies.backup import back_up, backup_costs, best_vectors
from mcbrl_solver.problem.tables import Tables

ONLY_RUN = np.zeros(1, np.int64)


def visible_start(frame: Frame, tables: Tables, start: Label) -> Ints:
    """[1], the visible state that the user means."""
    if start is not None:
        return np.array([frame.visible_states.number(start)])
    possible = np.unique(tables.visible[tables.start.column])
    if len(possible) > 1:
        raise MCBRLError(
            "The agent sees its start, so call reset with one of: "
            f"{listing(frame.visible_states[at] for at in possible)}."
        )
    return possible


class Trackers:
    def __init__(self, vectors: AlphaVectors, lookahead: bool, start: Ints) -> None:
        self.vectors, self._lookahead = vectors, lookahead
        self.tables = self.problem.tables  # episodes start as these say
        self.filters = Filters.of_prior(self.tables, len(start))
        self._last_action = np.zeros(len(start), np.int64)
        self.begin(start)

    @property
    def problem(self) -> Problem:
        return record_of(self.vectors.problem)

    @property
    def _space(self) -> Space:
        return self.problem.space_of(nodes_of(self.vectors))

    def begin(self, start: Ints) -> None:
        tables, contexts, runs = self.tables, self._space.contexts, np.arange(len(start))
        signal = start * tables.num_observations
        advance(tables, self.filters, runs, np.full(len(start), -1), signal)
        by_signal = contexts.of_signal.reshape(tables.num_visible, -1).max(axis=1)
        self._context = np.where(contexts.of_start >= 0, contexts.of_start, by_signal)[start]
        self.visible, self.steps = start.copy(), np.zeros(len(start), np.int64)

    def act(self, runs: Ints) -> Ints:
        space, horizon = self._space, self.problem.frame.horizon
        if horizon is not None and (self.steps[runs] >= horizon).any():
            raise MCBRLError(
                f"The agent has taken all {horizon:,} steps of the horizon that it planned for. "
                "Call next_episode or reset, or plan for a longer horizon."
            )
        placed, lost = runs[self._context[runs] >= 0], runs[self._context[runs] < 0]
        if self._lookahead:
            self._last_action[placed] = self.action_values(placed).argmax(axis=1)
        else:
            beliefs = context_beliefs(space, self.filters, placed, self._context[placed])
            best, _ = best_vectors(space, searchable(self.vectors), beliefs)
            choice = nodes_of(self.vectors).nodes.choice[best]
            self._last_action[placed] = space.choice_action[choice]
        barred = lost[~self.tables.available[self.visible[lost], self._last_action[lost]]]
        self._last_action[barred] = self.tables.available[self.visible[barred]].argmax(axis=1)
        return self._last_action[runs]

    def action_values(self, runs: Ints) -> Floats:
        """[run, action], minus infinity where it is not available."""
        space, vectors = self._space, searchable(self.vectors)
        values = np.where(self.tables.available[self.visible[runs]], 0.0, -np.inf)
        placed = np.flatnonzero(self._context[runs] >= 0)
        context = self._context[runs[placed]]
        beliefs = context_beliefs(space, self.filters, runs[placed], context)
        with Workers(1) as workers:
            found = back_up(space, vectors, beliefs, workers, backup_costs(space, vectors))
        choice, owner = members(space.wiring.choice_start, context)
        option = choice - space.wiring.choice_start[context[owner]]
        values[placed[owner], space.choice_action[choice]] = found.action_values[owner, option]
        return values

    def observe(self, runs: Ints, action: Ints, signal: Ints, reward: Floats) -> None:
        space = self._space
        self.problem.frame.require_available(self.visible[runs], action)
        advance(self.tables, self.filters, runs, action, signal)
        self.steps[runs] += 1
        self._context[runs] = space.at_stage(space.contexts.of_signal[signal], self.steps[runs])
        self.visible[runs], self._last_action[runs] = signal // self.tables.num_observations, action

    def observe_labels(self, action: Label, observation: Label) -> tuple[int, int]:
        """In the only run. Returns their numbers."""
        frame = self.problem.frame
        taken, seen = frame.actions.number(action), frame.signals.number(observation)
        self.observe(ONLY_RUN, np.array([taken]), np.array([seen]), np.zeros(1))
        return taken, seen
