"""What rules can speak of, and the graph that a rulebook of them stands for.

A *sight* is what the agent has just seen: a full observation or, numbered after those, a visible state alone.
Rules for actions read the sight's features, and then the steps left. Rules for switches read the
visible features before the step, the action, the full observation's features after it, and the steps left.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints, group_numbers
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.rules import tuning
from mcbrl_solver.compress.rules.lists import Cases, StepModel, length_of
from mcbrl_solver.problem.tables import Tables


class Mode(NamedTuple):
    actions: StepModel
    switches: StepModel  # their outcomes are modes; a last rule that stays is not printed


DecisionLists: TypeAlias = tuple[Mode, ...]  # runs start in the first


def num_rules(book: DecisionLists) -> int:
    return sum(
        len(mode.actions) + len(mode.switches) - (mode.switches[-1].outcome == number)
        for number, mode in enumerate(book)
    )


def book_length(book: DecisionLists) -> float:
    lists = [rules for mode in book for rules in mode]
    return num_rules(book) + sum(length_of(rules) - len(rules) for rules in lists)


class Sum(NamedTuple):
    """The action whose number is `constant + signs @ amounts`."""

    signs: tuple[int, ...]
    constant: float


@dataclass(frozen=True, eq=False)
class Language:
    """An outcome of an action's rule is an action or, numbered after those, one of `sums`."""

    tables: Tables
    seen: Cases  # [sight], with the visible state's features first
    num_visible_features: int
    amounts: Floats  # [visible state, variable], of those that a sum may take
    action_amounts: Floats | None  # [action], if they are numbers
    sums: dict[Sum, int] = field(default_factory=dict)

    @cached_property
    def reads_observation(self) -> bool:
        """Where nothing is hidden, the last observation says nothing of the present."""
        return bool(self.tables.class_sizes.max() > 1)

    @cached_property
    def sights(self) -> Ints:
        """Those that the rules for actions tell apart, in states where a run can go on."""
        tables = self.tables
        sights = np.arange(0 if self.reads_observation else tables.num_full_obs, len(self.seen))
        return sights[tables.class_sizes[self.visible_of(sights)] > 0]

    @cached_property
    def num_stages(self) -> int:
        """1 if rules do not read the steps left."""
        stages = self.tables.objective.num_stages
        is_short = stages <= tuning.LONGEST_CLOCK and stages * len(self.sights) <= tuning.MOST_CASES
        return stages if is_short else 1

    @cached_property
    def cases(self) -> Cases:
        """[stage, sight among `sights`], flat."""
        stage, sight = np.indices((self.num_stages, len(self.sights))).reshape(2, -1)
        count = len(self.seen.sizes) if self.reads_observation else self.num_visible_features
        return self._with_clock(stage, [(self.seen, self.sights[sight], count)])

    @cached_property
    def case_visible(self) -> Ints:
        return np.tile(self.visible_of(self.sights), self.num_stages)

    def visible_of(self, sight: Ints) -> Ints:
        full_observations = self.tables.num_full_obs
        return np.where(
            sight < full_observations,
            sight // self.tables.num_observations,
            sight - full_observations,
        )

    def case_of(self, stage: Ints | int, sight: Ints) -> Ints:
        """Meaningless for a sight of a terminal state."""
        if not self.reads_observation:
            sight = self.tables.num_full_obs + self.visible_of(sight)
        place = np.minimum(np.searchsorted(self.sights, sight), len(self.sights) - 1)
        return np.minimum(stage, self.num_stages - 1) * len(self.sights) + place

    def steps(self, case: Ints, action: Ints, full_obs: Ints) -> Cases:
        """What the rules for switches are about."""
        stage, place = np.divmod(case, len(self.sights))
        count, amounts = self.tables.num_actions, self.action_amounts
        order = np.arange(count) if amounts is None else np.argsort(np.argsort(amounts))
        actions = Cases(order[:, None], np.array([count]), np.array([amounts is not None]))
        before = self.seen, self.sights[place], self.num_visible_features
        after = self.seen, full_obs, len(self.seen.sizes)
        return self._with_clock(stage, [before, (actions, action, 1), after])

    def _with_clock(self, stage: Ints, parts: list[tuple[Cases, Ints, int]]) -> Cases:
        """Each part gives so many of its first features, for these of its cases."""
        stages = self.num_stages
        clock = Cases(np.arange(stages)[::-1, None], np.array([stages]), np.ones(1, bool))
        parts = [*parts, (clock, stage, 1)]
        return Cases(
            np.hstack([cases.codes[own, :count] for cases, own, count in parts]),
            np.concatenate([cases.sizes[:count] for cases, _, count in parts]),
            np.concatenate([cases.is_ordered[:count] for cases, _, count in parts]),
        )

    def actions_of(self, outcome: int) -> Ints:
        """[visible state], -1 where the outcome is no available action."""
        if outcome not in self._actions:
            self._actions[outcome] = self._work_out(outcome)
        return self._actions[outcome]

    def actions(self, rules: StepModel) -> Ints:
        """[case], likewise."""
        outcomes, action = self.cases.outcomes(rules), np.empty(len(self.cases), np.int64)
        for outcome in {rule.outcome for rule in rules}:
            action[outcomes == outcome] = self.actions_of(outcome)[self.case_visible][
                outcomes == outcome
            ]
        return action

    def without_idle_sums(self, mode: Mode) -> Mode:
        """A sum that comes to one action wherever its rule applies is that action."""
        numbered = tuple(rule._replace(outcome=at) for at, rule in enumerate(mode.actions))
        applies, action = self.cases.outcomes(numbered), self.actions(mode.actions)
        rules = []
        for at, rule in enumerate(mode.actions):
            own = np.unique(action[applies == at])
            is_one = len(own) == 1 and own[0] >= 0
            rules.append(rule._replace(outcome=int(own[0])) if is_one else rule)
        return mode._replace(actions=tuple(rules))

    def sums_giving(self, visible: Ints, action: Ints) -> list[int]:
        """The outcomes that give one of these actions in its state."""
        if self.action_amounts is None:
            return []
        found = []
        for signs in list(product((0, 1, -1), repeat=self.amounts.shape[1]))[1:]:
            constants = self.action_amounts[action] - self.amounts[visible] @ np.array(signs)
            for constant in np.unique(constants.round(tuning.DIGITS)).tolist():
                number = self.tables.num_actions + len(self.sums)
                found.append(self.sums.setdefault(Sum(signs, constant + 0.0), number))
        return found

    @cached_property
    def _actions(self) -> dict[int, Ints]:
        return {}

    def _work_out(self, outcome: int) -> Ints:
        tables = self.tables
        is_it: Bools = np.arange(tables.num_actions) == outcome
        if outcome >= tables.num_actions and self.action_amounts is not None:
            signs, constant = list(self.sums)[outcome - tables.num_actions]
            wanted = constant + self.amounts @ np.array(signs)
            is_it = np.abs(wanted[:, None] - self.action_amounts) < 10.0 ** (1 - tuning.DIGITS)
        is_it = is_it & tables.available
        return np.where(is_it.any(axis=1), is_it.argmax(axis=1), -1)

    def automaton(self, book: DecisionLists) -> tuple[Automaton, Ints]:
        """A total graph that follows the rulebook, and each node's mode.

        Cases share a node if they have one action, and meet the same switches halfway.
        """
        tables, cases = self.tables, np.arange(len(self.cases))
        has_clock = any(
            condition.feature == count - 1
            for mode in book
            for rules, count in zip(mode, self._feature_counts, strict=True)
            for rule in rules
            for condition in rule.conditions
        )
        cases = cases if has_clock else cases[: len(self.sights)]
        stage, node_of = cases // len(self.sights), []
        nodes: list[Ints] = []
        for number, mode in enumerate(book):
            action = self.actions(mode.actions)[cases]
            before = self.steps(cases, action, 0 * cases)
            known = self.num_visible_features  # the action's feature, which comes after those
            firsts = ([c for c in rule.conditions if c.feature <= known] for rule in mode.switches)
            halves = (before.holds(tuple(own)) for own in firsts)
            kind = group_numbers(stage, action, *halves)
            first = np.unique(kind, return_index=True)[1]
            node_of.append(sum(part.shape[1] for part in nodes) + kind)
            nodes.append(np.stack([0 * first + number, first, action[first]]))
        node_mode, node_case, node_action = np.hstack(nodes)
        if len(node_mode) * tables.num_full_obs > tuning.MOST_EDGES:
            raise OverflowError
        tail, full_obs = np.indices((len(node_mode), tables.num_full_obs)).reshape(2, -1)
        steps = self.steps(node_case[tail], node_action[tail], full_obs)
        following = np.array([steps.outcomes(mode.switches) for mode in book])
        following = following[node_mode[tail], np.arange(len(tail))]
        later = self.case_of(has_clock * (stage[node_case[tail]] + 1), full_obs)
        starts = tables.num_full_obs + np.arange(tables.num_visible)
        start = node_of[0][self.case_of(0, starts)]
        head = np.array(node_of)[following, later]
        graph = Automaton(
            tables.num_observations, node_action, tail, full_obs, head, start, start * 0 - 1
        )
        return graph, node_mode

    @property
    def _feature_counts(self) -> tuple[int, int]:
        return len(self.cases.sizes), self.num_visible_features + len(self.seen.sizes) + 2
