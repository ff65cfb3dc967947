"""Rewriting a decision list so that no rule names a value that earlier rules have all taken."""

from typing import TypeAlias

from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.compress.rules.language import Language, Mode, RulePolicy
from mcbrl_solver.compress.rules.lists import Condition, DecisionList, Rule

Box: TypeAlias = tuple[frozenset[int], ...]  # [feature], the codes that it allows

_MOST_BOXES = 2000  # of what is left of one rule; beyond them the rule stays as it is


def without_dead_values(policy: RulePolicy, language: Language) -> RulePolicy:
    """The same outcomes for every input, with each condition cut to the values that it decides."""
    sizes = [cases.sizes for cases in language.inputs]
    return tuple(Mode(*map(_trimmed, mode, sizes)) for mode in policy)


def _trimmed(rules: DecisionList, sizes: Ints) -> DecisionList:
    kept = []
    for rule, boxes in zip(rules[:-1], remainders(rules[:-1], sizes), strict=True):
        conditions = tuple(
            Condition(feature, tuple(sorted(set().union(*(box[feature] for box in boxes)))))
            for feature, _ in rule.conditions
        )
        kept += [Rule(conditions, rule.outcome)] if boxes else []
    return (*kept, rules[-1])


def remainders(rules: DecisionList, sizes: Ints) -> list[list[Box]]:
    """[rule], the inputs that meet its conditions and those of no earlier rule."""
    anything = [frozenset(range(-1, size)) for size in sizes.tolist()]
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
