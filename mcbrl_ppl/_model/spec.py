"""`ModelSpec`: all that every world of one problem has in common."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcbrl_ppl._model.labels import Label, Names, label_text, plain
from mcbrl_ppl._model.named import names_of, with_names
from mcbrl_ppl._model.variables import Variables
from mcbrl_ppl._support.errors import MCBRLError, listing
from mcbrl_solver.base.arrays import Bools, Ints
from mcbrl_solver.problem.objective import Objective


@dataclass(frozen=True)
class ModelSpec:
    """The labels and the settings that the worlds of one problem share."""

    states: Names
    actions: Names
    observations: Names | None  # None in an MDP
    visible: tuple[Label, ...] | None  # [state], in a POMDP that has a visible part
    terminal: tuple[int, ...]
    discount: float
    reward_range: tuple[float, float] | None
    value_range: tuple[float, float] | None
    horizon: int | None = None
    available: bytes | None = None  # those of `mask`, so that specs compare; None if all are
    variables: Variables | None = None  # of a step function
    may_end: bool = False  # whether, in some world of the prior, a step function ends a run
    undiscounted: tuple[str, ...] = ()  # the metrics whose totals are plain sums
    has_final_reward: bool = False

    @property
    def objective(self) -> Objective:
        return Objective(self.discount, self.horizon)

    @property
    def has_joint_outcomes(self) -> bool:
        """Whether a step draws its next state, observation, reward and ending together.

        A step function does. In tables, the other three follow from the move and its next state.
        """
        return self.variables is not None

    @property
    def action_name(self) -> str | None:
        """What the user calls the action, as in `order=3`, if it has a name."""
        return self.variables.action if self.variables else None

    @property
    def visible_names(self) -> tuple[str, ...]:
        """The variables that the agent sees. A state of tables has no variables."""
        return self.variables.visible if self.variables else ()

    @cached_property
    def mask(self) -> Bools:
        """[state, action], whether the user made the action available there."""
        shape = len(self.states), len(self.actions)
        if self.available is None:
            return np.ones(shape, bool)
        return np.frombuffer(self.available, bool).reshape(shape)

    @cached_property
    def is_pair(self) -> Bools:
        """[state, action], whether a run can take that action there."""
        return self.mask & ~self.is_terminal[:, None]

    @cached_property
    def visible_mask(self) -> Bools:
        """[visible state, action]. Where runs have ended any action will do, as none is taken."""
        mask, live = np.ones((len(self.visible_states), len(self.actions)), bool), ~self.is_terminal
        mask[self.visible_of_state[live]] = self.mask[live]
        return mask

    def unavailable(self, visible: int, action: int) -> str:
        """The end of a sentence about an action that may not be taken."""
        allowed = (self.actions[at] for at in np.flatnonzero(self.visible_mask[visible]))
        part = self.visible_states[visible]
        place = "" if part is None else f" in state {part!r}"
        return (
            f"the action {self.actions[action]!r}, which is not available{place}. Choose from: "
            f"{listing(allowed)}."
        )

    def require_available(self, visible: Ints, action: Ints) -> None:
        if self.available is not None:
            for at in np.flatnonzero(~self.visible_mask[visible, action])[:1]:
                raise MCBRLError(f"The agent took {self.unavailable(visible[at], action[at])}")

    @property
    def can_end(self) -> bool:
        """Whether a run can end before the horizon."""
        return bool(self.terminal) or self.may_end

    def action_text(self, action: Label) -> str:
        name = self.action_name
        return f"{name}={label_text(action)}" if name else label_text(action)

    def last_full_obs(self, observation: Label, visible_before: int | None) -> int:
        """The number of what was seen after a run's last step.

        It may show a value that its variable lacks, which is read as the value's `stand_in`.
        """
        variables, known = self.variables, self.full_observations
        if not (variables and variables.visible) or known.find(observation) is not None:
            return known.number(observation)
        label: Any = with_names(plain(observation, keeps_names=True), known.template)
        is_pair = isinstance(known.template, list) and type(label) is tuple and len(label) == 2
        part = label[0] if is_pair else label
        if names_of(part) == variables.visible:
            before = None if visible_before is None else self.visible_states[visible_before]
            part = variables.with_stand_ins(part, before)
        return known.number((part, label[1]) if is_pair else part)

    @property
    def is_mdp(self) -> bool:
        return self.observations is None

    @cached_property
    def observation_labels(self) -> Names:
        """The observations, where an MDP has the single one None."""
        return self.observations or Names([None], "observation")

    @property
    def num_observations(self) -> int:
        return len(self.observation_labels)

    @property
    def move_shape(self) -> tuple[int, int, int]:
        """[state, action, next state]"""
        return len(self.states), len(self.actions), len(self.states)

    @cached_property
    def visible_states(self) -> Names:
        """What the agent sees of a state. In a plain POMDP that is nothing, written None."""
        if self.is_mdp:
            return self.states
        return Names(dict.fromkeys(self.visible or [None]), "visible state")

    @cached_property
    def visible_of_state(self) -> Ints:
        parts = self.states if self.is_mdp else self.visible or [None] * len(self.states)
        return np.array([self.visible_states.numbers[part] for part in parts])

    @cached_property
    def is_terminal(self) -> Bools:
        return np.isin(np.arange(len(self.states)), self.terminal)

    @cached_property
    def full_observations(self) -> Names:
        """Everything that the agent can see after a step, in the solver's order."""
        if self.observations is None:
            return self.states
        if self.visible is None:
            return self.observations
        if self.has_joint_outcomes and self.observations == (None,):
            return self.visible_states
        pairs = ((part, seen) for part in self.visible_states for seen in self.observations)
        return Names(pairs, "(visible state, observation) pair")

    def numbers_of(self, other: ModelSpec, what: str) -> tuple[Ints, Ints]:
        """This spec's number for each visible state and full observation of another, or -1.

        Step functions with the same variables may differ in what they reach and show.
        """
        is_alike = self.has_joint_outcomes and other.has_joint_outcomes
        self.require_same_labels(
            other, what, ("actions",) if is_alike else ("actions", "states", "full_observations")
        )
        if not is_alike:
            return np.arange(len(other.visible_states)), np.arange(len(other.full_observations))
        visible, seen = (
            np.array([mine.numbers.get(label, -1) for label in theirs])
            for mine, theirs in (
                (self.visible_states, other.visible_states),
                (self.observation_labels, other.observation_labels),
            )
        )
        is_known = (visible[:, None] >= 0) & (seen >= 0)
        full_obs = visible[:, None] * self.num_observations + seen
        return visible, np.where(is_known, full_obs, -1).ravel()

    def require_same_labels(self, other: ModelSpec, what: str, kinds: tuple[str, ...]) -> None:
        for name in kinds:
            mine, theirs = getattr(self, name), getattr(other, name)
            # Hidden states need not agree: the agent never meets them.
            if mine != theirs and (name != "states" or self.is_mdp):
                kind = "observations" if name == "full_observations" else name
                raise MCBRLError(f"{what} has the {kind} {listing(theirs)}, not {listing(mine)}.")
