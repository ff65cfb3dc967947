"""The last changes to a list that was found, for its reader. None alters what it earns."""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.estimates.cases import Cases
from mcbrl_ppl._policies.estimates.inputs import Input
from mcbrl_ppl._policies.estimates.lists import Actions, Condition, Linear, Rule, Rules
from mcbrl_ppl._policies.estimates.text import TIE
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._policies.rules.text import action_texts
from mcbrl_solver.base.arrays import Bools

_MOST_NAMED = 4  # actions in one comment


def tied_actions(rules: Rules, cases: Cases, actions: Actions, tolerance: float) -> Bools:
    """[rule, action], whether both teachers find it as good in every case that the rule decides.

    That holds for a rule's own action too. A formula ties with an action only if it always does.
    """
    action, source = actions.decide(rules, cases.readings, cases.visible)
    own = np.take_along_axis(cases.losses, action[None, :, None], axis=2)
    is_tied = (np.abs(cases.losses - own) <= tolerance).all(axis=0)
    is_tied &= actions.available[cases.visible]
    return np.array(
        [is_tied[source == at].all(axis=0) & (at in source) for at in range(len(rules))]
    )


def tie_notes(
    rules: Rules, is_tied: Bools, vocabulary: RuleVocabulary, problem: Problem
) -> list[str]:
    """[rule], which other actions do as well, or ""."""
    texts, notes = action_texts(problem.spec.actions, vocabulary), []
    for row, (_, own) in zip(is_tied, rules, strict=True):
        others = [texts[at] for at in np.flatnonzero(row).tolist() if at != own]
        named = " or ".join(others[:_MOST_NAMED] + ["…"] * (len(others) > _MOST_NAMED))
        which = "any action" if row.all() else f"{vocabulary.action} = {named}"
        notes.append(f"{TIE}{which} does as well" * bool(others))
    return notes


def worded(rules: Rules, inputs: list[Input]) -> Rules:
    """The list over these inputs of the same names, with conditions and terms in their order."""
    place = {own: at for at, own in enumerate(inputs)}

    def condition(old: Condition) -> Condition:
        own = inputs[place[old.input]]
        if own.kind in ("visible", "observation") and own.labels is None:
            values = np.unique(own.values[old.holds(own.values)])
            if len(values) == 1:  # as in stock = 0, for stock ≤ 0
                return Condition(own, "=", (float(f"{values[0]:.12g}"),))
        return old._replace(input=own)

    found = []
    for conditions, outcome in rules:
        ordered = sorted(conditions, key=lambda own: (place[own.input], own.operator != "≥"))
        if isinstance(outcome, Linear):
            terms = sorted(outcome.terms, key=lambda term: (term[0] < 0, place[term[1]]))
            outcome = Linear(outcome.constant, tuple((f, inputs[place[own]]) for f, own in terms))
        found.append(Rule(tuple(map(condition, ordered)), outcome))
    return tuple(found)
