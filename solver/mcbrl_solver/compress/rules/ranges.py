"""Rewriting a decision list so that no rule names a value that earlier rules have all taken."""

from typing import TypeAlias

from mcbrl_solver.compress.rules.language import Language, Mode, RulePolicy
from mcbrl_solver.compress.rules.lists import Cases, Condition, DecisionList, Rule

Box: TypeAlias = tuple[frozenset[int], ...]  # [feature], the codes that it allows

_MOST_BOXES = 2000  # of what is left of one rule; beyond them the rule stays as it is


def without_dead_values(policy: RulePolicy, language: Language) -> RulePolicy:
    """The same outcomes for every input, with each condition cut to the values that it decides."""
    return tuple(Mode(*map(trimmed, mode, language.inputs)) for mode in policy)


def trimmed(rules: DecisionList, cases: Cases) -> DecisionList:
    kept = []
    for rule, boxes in zip(rules, remainders(rules, cases), strict=True):
        conditions = tuple(
            Condition(feature, tuple(sorted(set().union(*(box[feature] for box in boxes)))))
            for feature, _ in rule.conditions
        )
        kept += [Rule(conditions, rule.outcome)] if boxes else []
    return (*kept[:-1], kept[-1]._replace(conditions=()))


def remainders(rules: DecisionList, cases: Cases) -> list[list[Box]]:
    """[rule], the combinations of codes that meet its conditions and those of no earlier rule."""
    lowest = cases.codes.min(axis=0, initial=0).tolist()  # -1 if a feature can lack a value
    anything = [frozenset(range(*ends)) for ends in zip(lowest, cases.sizes.tolist(), strict=True)]
    boxes = [
        tuple(frozenset(dict(rule.conditions).get(at, codes)) for at, codes in enumerate(anything))
        for rule in rules
    ]
    found = []
    for at, box in enumerate(boxes):
        left = [box] if all(box) else []
        for earlier in boxes[:at]:
            if len(left) <= _MOST_BOXES:
                left = [part for own in left for part in _difference(own, earlier)]
        found.append(left)
    return found


def _difference(box: Box, other: Box) -> list[Box]:
    shared = tuple(own & theirs for own, theirs in zip(box, other, strict=True))
    if not all(shared):
        return [box]
    outside = ((at, box[at] - other[at]) for at in range(len(box)))
    return [(*shared[:at], codes, *box[at + 1 :]) for at, codes in outside if codes]
