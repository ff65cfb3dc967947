"""Choosing by a scorer's alpha-vectors, in the belief support that each run has come to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.scoring import Scorer
from mcbrl_ppl._policies.situations import Situations
from mcbrl_solver.acting.filtering import support_beliefs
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
