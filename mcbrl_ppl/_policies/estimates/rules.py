"""`EstimateRules`: a decision list over estimates, as users get it."""

from __future__ import annotations

from collections.abc import Sequence

from mcbrl_ppl._compile.momdp import MOMDP
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.estimates.lists import Actions, ListChooser, Rules
from mcbrl_ppl._policies.estimates.text import rule_texts
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._policies.rules.rulebook import PrintedRules
from mcbrl_ppl._policies.rules.syntax import ESTIMATES_TITLE
from mcbrl_ppl._policies.rules.text import ModeText, action_texts


class _OnlyMode(ModeText):
    """The one list of rules, under its own title."""

    @property
    def title(self) -> str:
        return self.name


class EstimateRules(PrintedRules):
    """A policy as a few rules over the visible state and running estimates of the unknowns.

    At each step, the first rule that holds and gives an available action decides. `round` gives
    the nearest available action. What is printed is the whole policy, so `print` it or `plot` it.

    Args:
        problem, rules, notes: made by `plan` or `read_rulebook`, which are the ways to get one.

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

    def __init__(self, problem: Problem, rules: Rules, notes: Sequence[str] = ()) -> None:
        self.problem = MOMDP(problem)
        self._chooser = ListChooser(problem.without_source(), rules, Actions.of(problem))
        vocabulary = RuleVocabulary.of(problem)
        texts, available = action_texts(problem.spec.actions, vocabulary), problem.tables.available
        lines = rule_texts(rules, vocabulary.action, texts, available, notes)
        self.modes = (_OnlyMode(ESTIMATES_TITLE, "", lines, ()),)

    def __chooser__(self) -> ListChooser:
        return self._chooser
