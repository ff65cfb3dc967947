"""Comments that say where a rule's action is only one of several that do equally well."""

import numpy as np

from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._policies.rules.text import condition_text
from mcbrl_solver.base.arrays import Bools
from mcbrl_solver.compress.rules.lists import Condition, DecisionList
from mcbrl_solver.compress.rules.ties import deciding_rules

_MOST_NAMED = 4  # actions in one comment


def tie_notes(
    rules: DecisionList,
    is_tied: Bools,
    is_possible: Bools,
    vocabulary: RuleVocabulary,
    actions: list[str],
) -> list[str]:
    """[rule], a comment or "". `is_tied[case, action]` is that of the rules' mode."""
    language, notes = vocabulary.language, []
    applies = np.where(is_possible, deciding_rules(rules, language), -1)
    available = language.tables.available[language.case_visible]
    is_other = np.arange(len(actions)) != language.actions(rules)[:, None]
    has_choice = is_possible & (available.sum(axis=1) > 1)
    is_free = (is_tied == available).all(axis=1)  # [case], whether every action ties
    for at in range(len(rules)):
        own = applies == at
        others = [actions[a] for a in np.flatnonzero(is_tied[own].all(0) & is_other[own].any(0))]
        if is_free[own].all() and (own & has_choice).any():
            notes.append("tie: any action does as well")
        elif others:
            named = [*others[:_MOST_NAMED], *["…"] * (len(others) > _MOST_NAMED)]
            notes.append(f"tie: {vocabulary.action} = {' or '.join(named)} does as well")
        else:
            notes.append("")

    # A tie may also cut across the rules, as the price does once the stock is sold.
    is_unsaid = is_free & has_choice & ~np.array([*map(bool, notes), True])[applies]
    for place, feature in enumerate(vocabulary.for_actions):
        code = language.cases.codes[:, place]
        codes = np.setdiff1d(code[is_unsaid], [-1, *code[is_possible & ~is_free]])
        if len(codes):
            where = condition_text(Condition(place, tuple(codes.tolist())), feature)
            first = applies[is_unsaid & np.isin(code, codes)].min()
            notes[first] = f"tie: wherever {where}, any action does as well"
            break
    return notes
