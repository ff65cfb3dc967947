"""Policies for a search to start from, which no run of small gains would lead to."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from mcbrl_solver.base.arrays import Bools, largest
from mcbrl_solver.compress.evaluator import Evaluation
from mcbrl_solver.compress.rules.evaluation import RuleEvaluator
from mcbrl_solver.compress.rules.language import Language, Mode, RulePolicy
from mcbrl_solver.compress.rules.lists import (
    Condition,
    DecisionList,
    Rule,
    most_urgent,
    widest_rule,
)
from mcbrl_solver.compress.rules.local_search import RuleLocalSearch, ScoredRules, renumbered
from mcbrl_solver.compress.rules.thresholds import annealed

_MOST_FILLED = 3


def one_mode(actions: DecisionList) -> RulePolicy:
    return (Mode(actions, (Rule((), 0),)),)


def constants(local: RuleLocalSearch, budget: float) -> list[ScoredRules]:
    """The actions that are always available, each as a policy, as far as the budget goes."""
    evaluator, found = local.evaluator, list[ScoredRules]()
    limit = evaluator.cost + budget
    for action in np.flatnonzero(evaluator.space.tables.available.all(axis=0)).tolist():
        if found and local.is_spent(limit):
            break
        found += filter(None, [local.scored(one_mode((Rule((), action),)))])
    return found


def responses(
    local: RuleLocalSearch, blind: list[ScoredRules], budget: float
) -> Iterator[ScoredRules]:
    """For each constant action, the best rule that acts on what it shows: inspect, then repair.

    An inspection is worth nothing to a policy that ignores it, so the best edit of that policy
    would give it up. Here it stays the last rule, and only the most urgent cases get another.
    """
    evaluator, limit = local.evaluator, local.evaluator.cost + budget

    def num_cases(rules: ScoredRules) -> int:
        stage = evaluator.space.stage_of(evaluator.points.support)[0]
        reached = rules.evaluation.controller.child
        return len(np.unique(evaluator.case[reached[stage[reached] <= 1]]))

    for rules in sorted((own for own in blind if num_cases(own) > 1), key=num_cases):
        if local.is_spent(limit):
            return
        (gains, _), (actions, _) = local.gains(rules)[0], rules.policy[0]
        tried = dict.fromkeys(
            most_urgent(gains, gains.of(actions), share, local.scoring.price, local.config)[1]
            for share in local.config.urgent_shares
        )
        evaluator.cost += len(local.config.urgent_shares) * evaluator.editing_cost(gains)
        found = (local.scored(one_mode((own, *actions)), rules) for own in filter(None, tried))
        yield max([rules, *filter(None, found)], key=lambda own: own.score)


def cycles(local: RuleLocalSearch, rules: ScoredRules) -> Iterator[ScoredRules]:
    """The policy with one step in a new mode after each in its last, as in "every other year".

    The new mode takes an action that the policy's own steps could take with the least loss.
    """
    if not local.evaluator.language.reads_observation:  # the state then says all that time would
        return
    policy, new = rules.policy, len(rules.policy)
    gains = local.gains(rules)[-1][0]
    lengthened = (*policy[:-1], policy[-1]._replace(switches=(Rule((), new),)))
    for column in np.argsort(-gains.table.sum(axis=0), kind="stable")[: local.config.cycles_tried]:
        pause = Mode((Rule((), int(gains.outcomes[column])),), (Rule((), 0),))
        if found := local.scored((*lengthened, pause)):
            yield (found := local.with_new_actions(found, new))
            yield local.scored(renumbered(found.policy, [new, *range(new)])) or found


def thresholds(
    local: RuleLocalSearch, table: Evaluation, shortfall: float, budget: float,
    rng: np.random.Generator,
) -> Iterator[ScoredRules | None]:  # fmt: skip
    """Annealed lists that do much as a table does, which the best so far misses by `shortfall`."""
    evaluator, config = local.evaluator, local.config
    (gains, _), size = evaluator.gains(table)[0], min(local.most_rules, config.annealed_rules)
    cost = config.move_cost[0] + config.move_cost[1] * len(gains.cases) * size
    moves = min(config.annealing_moves, int(budget / cost))
    temperatures = shortfall / size * np.geomspace(*config.temperatures, max(moves, 1))
    price, limit = local.scoring.price / config.shortfall_weight, evaluator.cost + budget
    for _ in range(config.annealing_runs):
        if not local.is_spent(limit - cost * moves / 2):
            evaluator.cost += cost * moves
            yield local.scored(one_mode(annealed(gains, size, price, temperatures, rng)))


def exact_copy(evaluator: RuleEvaluator, table: Evaluation) -> RulePolicy | None:
    """One mode with the value of a table that has no memory, unless it takes too many rules.

    Each rule covers as many of the remaining cases as it can, without a mistake. A range has two
    ends only where nothing else will do.
    """
    config, cases = evaluator.config, evaluator.language.cases
    is_reached = evaluator.occupancy(table).totals() > 0
    is_worse = evaluator.largest_changes(table, 0) > 4 * config.tolerance * evaluator.scale
    is_worse &= is_reached[evaluator.option_point]
    gains = evaluator.action_gains(-is_worse.astype(float), [])
    is_right, rules = gains.table == 0, list[Rule]()
    is_open: Bools = np.ones(len(cases), bool)
    while len(rules) < config.longest_copy:
        if (is_enough := is_right[is_open].all(axis=0)).any():
            return one_mode((*rules, Rule((), int(gains.outcomes[is_enough.argmax()]))))
        columns = largest(is_right[is_open].sum(axis=0).astype(float), config.variant_outcomes)
        found = []
        for has_ranges in (False, True):
            for column in columns.tolist():
                own = is_right[:, column]
                if conditions := widest_rule(cases, own & is_open, own | ~is_open, has_ranges):
                    found.append(Rule(conditions, int(gains.outcomes[column])))
            evaluator.cost += len(columns) * evaluator.editing_cost(gains)
            if found:
                break
        else:
            return None
        rules.append(max(found, key=lambda rule: (cases.holds(rule.conditions) & is_open).sum()))
        is_open &= ~cases.holds(rules[-1].conditions)
    return None


def gaps_filled(policy: RulePolicy, language: Language) -> list[RulePolicy]:
    """The policy with two of its rules made one, by a range that covers both and what is between.

    Dropping either rule alone may lose more than its price, so single edits do not find this.
    """
    (mode, *others), found = policy, []
    for (first, one), (second, other) in combinations(enumerate(mode.actions), 2):
        if one.outcome != other.outcome or not len(one.conditions) == len(other.conditions) == 1:
            continue
        (feature, codes), (other_feature, more) = *one.conditions, *other.conditions
        if feature == other_feature and language.inputs[0].is_ordered[feature]:
            hull = tuple(range(min(*codes, *more), max(*codes, *more) + 1))
            rules = [*mode.actions]
            rules[first] = one._replace(conditions=(Condition(feature, hull),))
            del rules[second]
            found.append((mode._replace(actions=tuple(rules)), *others))
    return found[:_MOST_FILLED]
