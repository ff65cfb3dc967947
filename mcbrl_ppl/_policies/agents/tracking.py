"""Runs that each keep a belief, and act on one set of alpha-vectors."""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Label, Names
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._policies.agents.scoring import Scorer
from mcbrl_ppl._support.errors import MCBRLError, listing, warn
from mcbrl_solver.acting.filtering import Filters, advance, support_beliefs
from mcbrl_solver.base.arrays import Floats, Ints, members, owners
from mcbrl_solver.problem.tables import Tables

ONLY_RUN = np.zeros(1, np.int64)


def visible_start(spec: ModelSpec, tables: Tables, start: Label) -> Ints:
    """[1], the visible state that the user means."""
    if start is not None:
        return np.array([spec.visible_states.number(start)])
    possible = np.unique(tables.visible[tables.start.column])
    if len(possible) > 1:
        raise MCBRLError(
            "The agent sees its start, so call reset with one of: "
            f"{listing(spec.visible_states[at] for at in possible)}."
        )
    return possible


def require_steps_left(spec: ModelSpec, steps: Ints) -> None:
    if spec.horizon is not None and (steps >= spec.horizon).any():
        raise MCBRLError(
            f"The agent has taken all {spec.horizon:,} steps of the horizon that it planned for. "
            "Call next_episode or reset, or plan for a longer horizon."
        )


def step_numbers(
    spec: ModelSpec, action: Label, observation: Label, done: bool | None, visible: int, steps: int
) -> tuple[int, int]:
    """The numbers of a step's action and full observation. `visible` and `steps` are before it."""
    if done not in (None, False, True):
        raise MCBRLError(f"done must be True, False or None, not {done!r}.")
    taken = spec.actions.number(action)
    if done or steps + 1 == spec.horizon:
        return taken, spec.last_full_obs(observation, visible)
    return taken, spec.full_observations.number(observation)


def known_numbers(numbers: Ints, theirs: Ints, labels: Names) -> Ints:
    """The agent's own numbers for what a world showed, from `ModelSpec.numbers_of`."""
    for at in theirs[numbers[theirs] < 0][:1]:
        raise MCBRLError(f"The world showed {labels[at]!r}, which no world of the agent's can.")
    return numbers[theirs]


class Trackers:
    """The beliefs of many runs, and the actions that alpha-vectors choose at them."""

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
        tables, supports, runs = self.tables, self.scorer.space.supports, np.arange(len(start))
        full_obs = start * tables.num_observations
        advance(tables, self.filters, runs, np.full(len(start), -1), full_obs)
        by_full_obs = supports.of_full_obs.reshape(tables.num_visible, -1).max(axis=1)
        self._support = np.where(supports.of_start >= 0, supports.of_start, by_full_obs)[start]
        self.visible, self.steps = start.copy(), np.zeros(len(start), np.int64)

    def act(self, runs: Ints) -> Ints:
        space = self.scorer.space
        require_steps_left(self.problem.spec, self.steps[runs])
        placed, lost = runs[self._support[runs] >= 0], runs[self._support[runs] < 0]
        if self._lookahead:
            self._last_action[placed] = self.action_values(placed).argmax(axis=1)
        else:
            beliefs = support_beliefs(space, self.filters, placed, self._support[placed])
            self._last_action[placed] = space.choice_action[self.scorer.best_choices(beliefs)]
        barred = lost[~self.tables.available[self.visible[lost], self._last_action[lost]]]
        self._last_action[barred] = self.tables.available[self.visible[barred]].argmax(axis=1)
        return self._last_action[runs]

    def action_values(self, runs: Ints) -> Floats:
        """[run, action], minus infinity where it is not available."""
        space = self.scorer.space
        values = np.where(self.tables.available[self.visible[runs]], 0.0, -np.inf)
        placed = np.flatnonzero(self._support[runs] >= 0)
        support = self._support[runs[placed]]
        beliefs = support_beliefs(space, self.filters, runs[placed], support)
        found = self.scorer.choice_values(beliefs)
        choice, owner = members(space.layout.choice_start, support)
        option = choice - space.layout.choice_start[support[owner]]
        values[placed[owner], space.choice_action[choice]] = found[owner, option]
        return values

    def update(self, runs: Ints, action: Ints, full_obs: Ints) -> None:
        space = self.scorer.space
        self.problem.spec.require_available(self.visible[runs], action)
        advance(self.tables, self.filters, runs, action, full_obs)
        self.steps[runs] += 1
        self._support[runs] = space.at_stage(space.supports.of_full_obs[full_obs], self.steps[runs])
        self.visible[runs] = full_obs // self.tables.num_observations
        self._last_action[runs] = action

    def observe_labels(
        self, action: Label, observation: Label, done: bool | None
    ) -> tuple[int, int]:
        """Like the methods below, this is for a single run. It returns the labels' numbers."""
        spec = self.problem.spec
        taken, seen = step_numbers(
            spec, action, observation, done, int(self.visible[0]), int(self.steps[0])
        )
        self.update(ONLY_RUN, np.array([taken]), np.array([seen]))
        if done is not None and spec.can_end:
            self.filters.see_ending(self.tables, 0, bool(done))
        return taken, seen

    def warn_of_unmarked_ending(self) -> None:
        has_ended, mass = self.filters.endings(self.tables, 0)
        if mass[has_ended].any() and mass[~has_ended].any():
            warn(
                "The last observation does not show whether that episode ended, which is evidence "
                "about the world. Say so with observe(…, done=True), or done=False if it was cut "
                "short."
            )

    def believe(self, belief: Floats) -> None:
        """`belief[state, world]` must lie within one belief support."""
        space, states = self.scorer.space, np.flatnonzero(belief.any(axis=1))
        supports = space.supports
        held = np.bincount(owners(supports.start), np.isin(supports.state, states))
        if held.max() < len(states):
            names = listing(self.problem.spec.states[state] for state in states)
            raise MCBRLError(
                f"The policy has no vectors for a belief over {names}. A run must be able to go on "
                "in each, and one observation to leave them all possible."
            )
        self.filters = Filters.of_belief(self.tables, belief)
        self._support = np.array([held.argmax()])
        self.visible = self.tables.visible[states[:1]]
