"""Where a policy of rules could take another action, with the same value in every world."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Bools, Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.config import RuleConfig
from mcbrl_solver.compress.evaluator import Evaluator
from mcbrl_solver.compress.rules.evaluation import RuleEvaluator, space_for_rules
from mcbrl_solver.compress.rules.language import Language, RulePolicy, num_rules
from mcbrl_solver.compress.rules.lists import DecisionList, Rule, widest_rule
from mcbrl_solver.compress.scale import value_spread

_WORLDS_AT_ONCE, _ENTRIES_AT_ONCE = 128, 1 << 23


class Ties(NamedTuple):
    """The actions that could replace a policy's own. Any number of them can do so together."""

    is_tied: Bools  # [mode, case, action], which holds for the policy's own action too
    is_possible: Bools  # [case], whether some run of some policy can meet it


def find_ties(
    space: Space, language: Language, policy: RulePolicy, config: RuleConfig, workers: Workers
) -> Ties:
    """An action ties if Q(s, a) = V(s) in every world, and every state that the case allows."""
    space, config = space_for_rules(space, language), replace(config, tolerance=config.tie / 4)
    rules = RuleEvaluator(space, language, config, workers)
    table, points = rules.tabulated(policy), rules.points
    assert table is not None
    tolerance = config.tie * value_spread(space.tables) + 4 * space.tables.rounding
    is_equal = np.ones((len(policy), len(points.choice)), bool)  # [mode, option]
    rows = space.sizes[points.support[rules.option_point]].sum()
    width = int(np.clip(_ENTRIES_AT_ONCE // max(rows, 1), 1, _WORLDS_AT_ONCE))
    for first in range(0, space.tables.num_worlds, width):
        if is_equal.sum() <= table.option.size:  # only the policy's own options are left
            break
        block = Evaluator(space.select(slice(first, first + width)), points, config, workers)
        evaluation = block.evaluate(table)
        for mode in range(len(policy)):
            is_equal[mode] &= block.largest_changes(evaluation, mode) <= tolerance
    is_tied = np.tile(space.tables.available[language.case_visible], (len(policy), 1, 1))
    modes, option = np.nonzero(~is_equal)
    case = rules.case[rules.option_point[option]]
    is_tied[modes, case, space.choice_action[points.choice[option]]] = False
    return Ties(is_tied, np.bincount(rules.case, minlength=len(language.cases)) > 0)


def preferring(
    idle: int, policy: RulePolicy, ties: Ties, language: Language, most_rules: int
) -> RulePolicy:
    """The policy with the action `idle` where that ties, as far as the limit on rules allows."""
    for number, mode in enumerate(policy):
        may_idle, applies = ties.is_tied[number, :, idle], deciding_rules(mode.actions, language)
        rules = tuple(
            rule._replace(outcome=idle) if may_idle[applies == at].all() else rule
            for at, rule in enumerate(mode.actions)
        )
        while len(rules) > 1 and rules[-2].outcome == rules[-1].outcome:
            rules = (*rules[:-2], rules[-1])
        is_useless = may_idle & ties.is_possible & (language.actions(rules) != idle)
        has_room = num_rules(policy) + len(rules) - len(mode.actions) < most_rules
        if has_room and (conditions := widest_rule(language.cases, is_useless, may_idle)):
            rules = (Rule(conditions, idle), *rules)
        policy = (*policy[:number], mode._replace(actions=rules), *policy[number + 1 :])
    return policy


def deciding_rules(rules: DecisionList, language: Language) -> Ints:
    """[case], the position of the first rule that holds."""
    numbered = tuple(rule._replace(outcome=at) for at, rule in enumerate(rules))
    return language.cases.outcomes(numbered)
