"""`EstimateRules`: a decision list over estimates, as users get it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from mcbrl_ppl._compile.momdp import MOMDP
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.estimates.lists import Actions, Linear, ListChooser, Rules
from mcbrl_ppl._policies.estimates.text import rule_texts
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.rules.syntax import ESTIMATES_TITLE
from mcbrl_ppl._policies.rules.text import ModeText, value_texts
from mcbrl_ppl._support.disk import PathLike
from mcbrl_ppl._support.escaping import printable


class _OnlyMode(ModeText):
    """The one list of rules, under its own title."""

    @property
    def title(self) -> str:
        return self.name


class EstimateRules:
    """A policy as a few rules over the visible state and running estimates of the unknowns.

    At each step, the first rule that holds and gives an available action decides. `round` gives
    the nearest available action. What is printed is the whole policy, so `print` it or `plot` it.

    Args:
        problem, rules, ties: made by `plan` or `read_rulebook`, which are the ways to get one.

    Attributes:
        problem: the worlds that the estimates average over.
        modes: the rules in words, as the one mode of a rulebook.

    Example:
        >>> import mcbrl_ppl as mc
        >>> world = mc.MDP([[[1], [1]]], [[1, 3]], 0.5, actions=["rest", "go"])
        >>> print(mc.plan(world, policy="estimates").policy)
        Rules over estimates
          always: action = go
    """

    def __init__(self, problem: Problem, rules: Rules, ties: Sequence[Sequence[int]] = ()) -> None:
        self.problem = MOMDP(problem)
        self._chooser = ListChooser(problem.without_source(), rules, Actions.of(problem))
        vocabulary = RuleVocabulary.of(problem)
        texts = value_texts(problem.spec.actions, {own.name for own in vocabulary.for_actions})
        lines = rule_texts(rules, vocabulary.action, texts, ties)
        self.modes: tuple[ModeText, ...] = (_OnlyMode(ESTIMATES_TITLE, "", lines, ()),)
        self._notes = _availability_notes(self._chooser, texts)

    @property
    def num_rules(self) -> int:
        """The lines that give an action."""
        return len(self._chooser.rules)

    def __chooser__(self) -> ListChooser:
        return self._chooser

    def __repr__(self) -> str:
        notes = [printable(f"  # {note}") for note in self._notes]
        return "\n".join([Rulebook.__repr__(cast(Rulebook, self)), *notes])

    def to_markdown(self) -> str:
        """The rules as a heading and a table."""
        return Rulebook.to_markdown(cast(Rulebook, self))

    def to_csv(self) -> str:
        """The rules, with a row for each."""
        return Rulebook.to_csv(cast(Rulebook, self))

    def save(self, path: PathLike) -> None:
        """Write the rules to a path that ends in `.md`, `.csv` or `.txt`."""
        Rulebook.save(cast(Rulebook, self), path)

    def _repr_html_(self) -> str:
        return Rulebook._repr_html_(cast(Rulebook, self))


def _availability_notes(chooser: ListChooser, texts: list[str]) -> list[str]:
    """Say what happens where a rule's own words do not give an available action."""
    rules, available = chooser.rules, chooser.actions.available
    named = [rule.outcome for rule in rules if not isinstance(rule.outcome, Linear)]
    notes = []
    if len(named) < len(rules):
        notes.append("round gives the nearest available action.")
    if not available[:, named].all():
        notes.append("A rule is skipped where its action is not available.")
    last = [rule.outcome for rule in rules if not rule.conditions]
    if not any(isinstance(own, Linear) for own in last):
        if len(left := available[~available[:, last].any(axis=1)]):
            order = ", ".join(texts[at] for at in sorted(set(left.argmax(axis=1).tolist())))
            notes.append(f"If none gives an action, take the first available of: {order}.")
    return notes
