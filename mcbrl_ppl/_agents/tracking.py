"""Runs that each keep a belief, and act on one set of alpha-vectors."""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._agents.scoring import Scorer
from mcbrl_ppl._problem.face import record_of
from mcbrl_ppl._problem.record import Problem
from mcbrl_ppl._support.errors import MCBRLError, listing, warn
from mcbrl_ppl._worlds.frame import Frame
from mcbrl_ppl._worlds.labels import Label
from mcbrl_solver.acting.filtering import Filters, advance, context_beliefs
from mcbrl_solver.base.arrays import Floats, Ints, members, owners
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
    def __init__(self, scorer: Scorer, lookahead: bool, start: Ints) -> None:
        self.scorer, self._lookahead = scorer, lookahead
        self.tables = self.problem.tables  # episodes start as these say
        self.filters = Filters.of_prior(self.tables, len(start))
        self._last_action = np.zeros(len(start), np.int64)
        self.begin(start)

    @property
    def problem(self) -> Problem:
        return record_of(self.scorer.problem)

    def begin(self, start: Ints) -> None:
        tables, contexts, runs = self.tables, self.scorer.space.contexts, np.arange(len(start))
        signal = start * tables.num_observations
        advance(tables, self.filters, runs, np.full(len(start), -1), signal)
        by_signal = contexts.of_signal.reshape(tables.num_visible, -1).max(axis=1)
        self._context = np.where(contexts.of_start >= 0, contexts.of_start, by_signal)[start]
        self.visible, self.steps = start.copy(), np.zeros(len(start), np.int64)

    def act(self, runs: Ints) -> Ints:
        space, horizon = self.scorer.space, self.problem.frame.horizon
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
            self._last_action[placed] = space.choice_action[self.scorer.best_choices(beliefs)]
        barred = lost[~self.tables.available[self.visible[lost], self._last_action[lost]]]
        self._last_action[barred] = self.tables.available[self.visible[barred]].argmax(axis=1)
        return self._last_action[runs]

    def action_values(self, runs: Ints) -> Floats:
        """[run, action], minus infinity where it is not available."""
        space = self.scorer.space
        values = np.where(self.tables.available[self.visible[runs]], 0.0, -np.inf)
        placed = np.flatnonzero(self._context[runs] >= 0)
        context = self._context[runs[placed]]
        beliefs = context_beliefs(space, self.filters, runs[placed], context)
        found = self.scorer.choice_values(beliefs)
        choice, owner = members(space.wiring.choice_start, context)
        option = choice - space.wiring.choice_start[context[owner]]
        values[placed[owner], space.choice_action[choice]] = found[owner, option]
        return values

    def observe(self, runs: Ints, action: Ints, signal: Ints, reward: Floats) -> None:
        space = self.scorer.space
        self.problem.frame.require_available(self.visible[runs], action)
        advance(self.tables, self.filters, runs, action, signal)
        self.steps[runs] += 1
        self._context[runs] = space.at_stage(space.contexts.of_signal[signal], self.steps[runs])
        self.visible[runs], self._last_action[runs] = signal // self.tables.num_observations, action

    def observe_labels(
        self, action: Label, observation: Label, done: bool | None
    ) -> tuple[int, int]:
        """In the only run, as are the methods below. Returns their numbers."""
        frame = self.problem.frame
        if done not in (None, False, True):
            raise MCBRLError(f"done must be True, False or None, not {done!r}.")
        taken = frame.actions.number(action)
        if done or self.steps[0] + 1 == frame.horizon:
            seen = frame.last_signal(observation, int(self.visible[0]))
        else:
            seen = frame.signals.number(observation)
        self.observe(ONLY_RUN, np.array([taken]), np.array([seen]), np.zeros(1))
        if done is not None and frame.can_end:
            self.filters.see_ending(self.tables, 0, bool(done))
        return taken, seen

    def warn_of_unmarked_ending(self) -> None:
        has_ended, mass = self.filters.chances_of_ending(self.tables, 0)
        if mass[has_ended].any() and mass[~has_ended].any():
            warn(
                "The last observation does not show whether that episode ended, which is evidence "
                "about the world. Say so with observe(…, done=True), or done=False if it was cut "
                "short."
            )

    def believe(self, belief: Floats) -> None:
        """`belief[state, world]` must lie within one context."""
        space, states = self.scorer.space, np.flatnonzero(belief.any(axis=1))
        contexts = space.contexts
        held = np.bincount(owners(contexts.start), np.isin(contexts.state, states))
        if held.max() < len(states):
            names = listing(self.problem.frame.states[state] for state in states)
            raise MCBRLError(
                f"The policy has no vectors for a belief over {names}. A run must be able to go on "
                "in each, and one observation to leave them all possible."
            )
        self.filters, self._context = (
            Filters.of_belief(self.tables, belief),
            np.array([held.argmax()]),
        )
        self.visible = self.tables.visible[states[:1]]
