"""The features that rules can read, and the graph that a policy of such rules stands for.

A *percept* is what the agent has just seen: a full observation or, numbered after those, a visible
state alone. Rules for actions read the percept's features, and then the steps left. Rules for
switches read the visible features before the step, the action, the features of the full
observation after it, and the steps left.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints, group_numbers
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.rules.lists import Cases, DecisionList
from mcbrl_solver.problem.tables import Tables

MOST_CASES = 20_000  # that one list is fitted to
MOST_EDGES = 3_000_000  # of a rulebook's graph
_LONGEST_CLOCK = 100  # steps; over a longer horizon rules do not read the steps left
_DIGITS = 9  # after the point, within which a sum is an action


class Mode(NamedTuple):
    """One memory state of a policy, with decision lists for the action and for the next mode."""

    actions: DecisionList
    switches: DecisionList  # their outcomes are modes; a last rule that stays is not printed


RulePolicy: TypeAlias = tuple[Mode, ...]  # runs start in the first


def num_rules(policy: RulePolicy) -> int:
    return sum(
        len(mode.actions) + len(mode.switches) - (mode.switches[-1].outcome == number)
        for number, mode in enumerate(policy)
    )


class Sum(NamedTuple):
    """The action whose number is `constant + factors @ amounts`."""

    factors: tuple[float, ...]  # the search tries only 0, 1 and -1
    constant: float


@dataclass(frozen=True, eq=False)
class Language:
    """The conditions and outcomes that rules can have in one problem.

    The outcome of a rule for actions is an action or, numbered after those, one of `sums`.
    """

    tables: Tables
    seen: Cases  # [percept], with the visible state's features first
    num_visible_features: int
    amounts: Floats  # [visible state, variable], of those that a sum may take
    action_amounts: Floats | None  # [action], if they are numbers
    sums: dict[Sum, int] = field(default_factory=dict)
    _actions: dict[int, Ints] = field(default_factory=dict)  # by outcome

    @cached_property
    def reads_observation(self) -> bool:
        """Where nothing is hidden, the last observation says nothing of the present."""
        return bool(self.tables.class_sizes.max() > 1)

    @cached_property
    def percepts(self) -> Ints:
        """The percepts that rules for actions tell apart, in states where a run can go on."""
        tables = self.tables
        percepts = np.arange(0 if self.reads_observation else tables.num_full_obs, len(self.seen))
        return percepts[tables.class_sizes[self.visible_of(percepts)] > 0]

    @cached_property
    def num_stages(self) -> int:
        """The stages that rules tell apart, which is 1 if they do not read the steps left."""
        stages = self.tables.objective.num_stages
        is_short = stages <= _LONGEST_CLOCK and stages * len(self.percepts) <= MOST_CASES
        return stages if is_short else 1

    @cached_property
    def cases(self) -> Cases:
        """The inputs of the rules for actions: [stage, percept among `percepts`], flat."""
        stage, percept = np.indices((self.num_stages, len(self.percepts))).reshape(2, -1)
        count = len(self.seen.sizes) if self.reads_observation else self.num_visible_features
        return self._with_clock(stage, [(self.seen, self.percepts[percept], count)])

    @cached_property
    def inputs(self) -> tuple[Cases, Cases]:
        """The features of a mode's two lists. Those of the switches come with no cases."""
        return self.cases, self.steps(*np.zeros((3, 0), np.int64))

    @cached_property
    def case_visible(self) -> Ints:
        return np.tile(self.visible_of(self.percepts), self.num_stages)

    def visible_of(self, percept: Ints) -> Ints:
        alone = percept - self.tables.num_full_obs
        return np.where(alone < 0, percept // self.tables.num_observations, alone)

    def case_of(self, stage: Ints | int, percept: Ints) -> Ints:
        """Meaningless for a percept of a terminal state."""
        if not self.reads_observation:
            percept = self.tables.num_full_obs + self.visible_of(percept)
        place = np.minimum(np.searchsorted(self.percepts, percept), len(self.percepts) - 1)
        return np.minimum(stage, self.num_stages - 1) * len(self.percepts) + place

    def steps(self, case: Ints, action: Ints, full_obs: Ints) -> Cases:
        """The inputs of the rules for switches, for these steps."""
        stage, place = np.divmod(case, len(self.percepts))
        count, amounts = self.tables.num_actions, self.action_amounts
        order = np.arange(count) if amounts is None else np.argsort(np.argsort(amounts))
        actions = Cases(order[:, None], np.array([count]), np.array([amounts is not None]))
        before = self.seen, self.percepts[place], self.num_visible_features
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

    def actions(self, rules: DecisionList) -> Ints:
        """[case], -1 where the rules give no available action."""
        outcomes, action = self.cases.outcomes(rules), np.empty(len(self.cases), np.int64)
        for outcome in {rule.outcome for rule in rules}:
            applies = outcomes == outcome
            action[applies] = self.actions_of(outcome)[self.case_visible[applies]]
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
            for constant in np.unique(constants.round(_DIGITS)).tolist():
                found.append(self.outcome_of(Sum(signs, constant + 0.0)))
        return found

    def outcome_of(self, own: Sum) -> int:
        return self.sums.setdefault(own, self.tables.num_actions + len(self.sums))

    def _work_out(self, outcome: int) -> Ints:
        tables = self.tables
        is_it: Bools = np.arange(tables.num_actions) == outcome
        if outcome >= tables.num_actions and self.action_amounts is not None:
            factors, constant = list(self.sums)[outcome - tables.num_actions]
            wanted = constant + self.amounts @ np.array(factors)
            is_it = np.abs(wanted[:, None] - self.action_amounts) < 10.0 ** (1 - _DIGITS)
        is_it = is_it & tables.available
        return np.where(is_it.any(axis=1), is_it.argmax(axis=1), -1)

    def automaton(self, policy: RulePolicy) -> tuple[Automaton, Ints]:
        """A total graph that follows the rulebook, and each node's mode.

        Cases share a node if they have one action, and agree on those conditions of the switches
        that are known before the step.
        """
        tables, cases = self.tables, np.arange(len(self.cases))
        counts = len(self.cases.sizes), self.num_visible_features + len(self.seen.sizes) + 2
        has_clock = any(
            condition.feature == count - 1
            for mode in policy
            for rules, count in zip(mode, counts, strict=True)
            for rule in rules
            for condition in rule.conditions
        )
        cases = cases if has_clock else cases[: len(self.percepts)]
        stage, node_of = cases // len(self.percepts), []
        nodes: list[Ints] = []
        for number, mode in enumerate(policy):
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
        if len(node_mode) * tables.num_full_obs > MOST_EDGES:
            raise OverflowError
        tail, full_obs = np.indices((len(node_mode), tables.num_full_obs)).reshape(2, -1)
        steps = self.steps(node_case[tail], node_action[tail], full_obs)
        following = np.array([steps.outcomes(mode.switches) for mode in policy])
        following = following[node_mode[tail], np.arange(len(tail))]
        later = self.case_of(has_clock * (stage[node_case[tail]] + 1), full_obs)
        starts = tables.num_full_obs + np.arange(tables.num_visible)
        start = node_of[0][self.case_of(0, starts)]
        head = np.array(node_of)[following, later]
        edges, fallback = (tail, full_obs, head), np.full_like(start, -1)
        return Automaton(tables.num_observations, node_action, *edges, start, fallback), node_mode
