"""Reading rules over estimates from the text that we print, also after a person edited it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, as_momdp, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.estimates.inputs import (
    Input,
    combined,
    mean_input,
    numbers_of,
    seen_inputs,
    steps_since,
    unknown_text,
)
from mcbrl_ppl._policies.estimates.lists import Actions, Condition, Linear, Rule
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.estimates.text import TIE, comparison_text
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._policies.rules import expressions
from mcbrl_ppl._policies.rules.expressions import (
    Assignment,
    Comparison,
    Formula,
    Quantity,
    without_comment,
)
from mcbrl_ppl._policies.rules.meaning import value_place
from mcbrl_ppl._policies.rules.syntax import ESTIMATES_TITLE, ParsedRule, ParsedRules, parse_rules
from mcbrl_ppl._policies.rules.text import value_texts
from mcbrl_ppl._policies.unknowns import LabelledUnknown, SiteUnknown, unknowns_of
from mcbrl_ppl._support.disk import PathLike
from mcbrl_ppl._support.errors import MCBRLError, unknown


def read_estimate_rules(
    text: PathLike | ParsedRules, problem: MOMDP | World | Problem, *, keeps_ties: bool = False
) -> EstimateRules:
    """`text` may also be a path, or already parsed.

    Comments are written anew. Only a text that no one has edited `keeps_ties`, as it says them.
    """
    parsed = text if isinstance(text, ParsedRules) else parse_rules(text)
    reader = _Reader(problem if isinstance(problem, Problem) else record_of(as_momdp(problem)))
    mode, rules = parsed.modes[0], list[Rule]()
    with parsed.at_line(mode.line):
        if not parsed.is_over_estimates:
            raise MCBRLError(f"The first line must be the title {ESTIMATES_TITLE!r}.")
    for own in mode.rules:
        with parsed.at_line(own.line):
            if rules and reader.always_decides(rules[-1]):
                raise MCBRLError("This rule is never reached, as the one before it always holds.")
            rules.append(reader.rule(own))
    with parsed.at_line(mode.rules[-1].line):
        if rules[-1].conditions:
            raise MCBRLError("The last rule must begin with 'otherwise', so that one always holds.")
    lines = text.split("\n") if keeps_ties and isinstance(text, str) else []
    comments = (lines[own.line - 1] for own in mode.rules if lines)
    ties = ["".join(own[len(without_comment(own)) :].partition(TIE)[1:]) for own in comments]
    return EstimateRules(reader.problem, tuple(rules), ties)


class _Reader:
    """Gives the names and values in a parsed rule their meaning in one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._actions = problem, Actions.of(problem)
        vocabulary = RuleVocabulary.of(problem)
        self._action_name, self._unknowns = vocabulary.action, unknowns_of(problem)
        self._seen = {own.name: own for own in seen_inputs(problem, vocabulary)}

    def always_decides(self, rule: Rule) -> bool:
        if isinstance(rule.outcome, Linear):
            may_fail = any(own.may_be_undefined for _, own in rule.outcome.terms)
        else:
            may_fail = not self._actions.available[:, rule.outcome].all()
        return not rule.conditions and not may_fail

    def rule(self, parsed: ParsedRule) -> Rule:
        if not isinstance(parsed.outcome, Assignment):
            raise MCBRLError(f"{ESTIMATES_TITLE} have no modes, so a rule must give an action.")
        return Rule(tuple(map(self._comparison, parsed.conditions)), self._outcome(parsed.outcome))

    def _comparison(self, parsed: Comparison) -> Condition:
        """`estimate(a) ≥ estimate(b) + 0.1` is read as `estimate(a) − estimate(b) ≥ 0.1`."""
        own, right = self._input(parsed.quantity), _formula(parsed.values[0])
        if own.is_estimate and len(parsed.values) == 1 and right and right.terms:
            if right.is_rounded:
                raise MCBRLError("A condition cannot round.")
            own = self._sum([(1, own), *((-f, self._input(q)) for f, q in right.terms)])
            parsed = parsed._replace(values=(repr(right.constant),))
        return _condition(own, parsed)

    def _sum(self, terms: list[tuple[float, Input]]) -> Input:
        (sign, total), *others = terms
        is_plain = sign == 1 and all(abs(factor) == 1 for factor, _ in others)
        if not is_plain or {own.kind for _, own in terms} not in ({"world"}, {"state"}):
            raise MCBRLError(
                "A condition can only add and subtract estimates of sites, or those of hidden "
                "variables, as in estimate(a) − estimate(b) ≥ 0.1."
            )
        for sign, own in others:
            total = combined(total, sign, own)
        return total

    def _outcome(self, own: Assignment) -> int | Linear:
        if own.name.casefold() not in (self._action_name.casefold(), "action"):
            raise MCBRLError(f"The action is called {self._action_name!r}, and not {own.name!r}.")
        formula, labels = own.formula, self.problem.spec.actions
        if not (formula and (formula.terms or formula.is_rounded) and len(self._actions.amounts)):
            return _position("action", own.value, labels)
        terms = tuple((factor, self._input(quantity)) for factor, quantity in formula.terms)
        for _, term in terms:
            if term.labels is not None:
                raise MCBRLError(f"{term.name} is not a number, so a formula cannot use it.")
        return Linear(formula.constant, terms)

    def _input(self, quantity: Quantity) -> Input:
        name, argument, event = quantity
        if argument is None and name not in self._seen and "(" in name:
            formula = _formula(name)
            if formula and len(formula.terms) > 1 and not formula.constant:
                return self._sum([(factor, self._input(own)) for factor, own in formula.terms])
        if argument is None:
            if name not in self._seen and name in self._unknowns:
                raise MCBRLError(f"{name} is not seen. Write estimate({name}) or P({name} = …).")
            if name not in self._seen:
                raise unknown("variable", name, self._seen)
            return self._seen[name]
        if name == "steps_since":
            return steps_since(
                self.problem, _position("action", argument, self.problem.spec.actions)
            )
        if name == "P":
            return self._probability(argument, event)
        if name != "estimate":
            raise unknown("function", name, ["estimate", "P", "steps_since"])
        argument, target = self._unknown(argument)
        if (numbers := numbers_of(target)) is None:
            raise MCBRLError(f"{argument} is not a number. Write P({argument} = …).")
        return mean_input(f"estimate({argument})", target, numbers)

    def _probability(self, argument: str, event: tuple[Comparison, ...]) -> Input:
        if len({own.quantity for own in event}) != 1:
            raise MCBRLError(f"P({argument}) needs a condition on one unknown, as in P(x ≥ 2).")
        name, target = self._unknown(event[0].quantity.name)
        numbers = numbers_of(target)
        if numbers is None and isinstance(target, LabelledUnknown):
            subject = Input(name, "world", np.arange(1.0 * len(target.labels)), target.labels)
        else:
            subject = Input(name, "world", np.asarray(numbers))
        conditions = [_condition(subject, own) for own in event]
        holds = np.all([own.holds(subject.values) for own in conditions], axis=0)
        text = " and ".join(map(comparison_text, conditions))
        if not holds.any() and any(own.operator == "=" for own in conditions):
            raise MCBRLError(f"{text} holds in none of the problem's worlds and states.")
        return mean_input(f"P({text})", target, holds)

    def _unknown(self, text: str) -> tuple[str, SiteUnknown | LabelledUnknown]:
        if not (names := list(self._unknowns)):
            raise MCBRLError(f"This problem has no unknowns, so it has no {text!r}.")
        if (place := value_place(text, names)) is None:
            raise unknown("site or hidden variable", text, names)
        name = names[place]
        target = self._unknowns[name]
        if isinstance(target, SiteUnknown) and target.values.ndim > 1:
            first = ", ".join("0" * (target.values.ndim - 1))
            raise MCBRLError(f"{name} has several numbers. Name one, as in {name}[{first}].")
        return unknown_text(name), target


def _formula(text: str) -> Formula | None:
    outcome = expressions.outcome(f"x = {text}")
    return outcome.formula if isinstance(outcome, Assignment) else None


def _condition(own: Input, parsed: Comparison) -> Condition:
    operator = {"in": "=", "not in": "≠"}.get(parsed.operator, parsed.operator)
    if own.labels is not None:
        if operator not in "=≠":
            raise MCBRLError(f"{own.name} is not a number, so it takes only =, ≠ and in.")
        places = (_position(f"value of {own.name}", text, own.labels) for text in parsed.values)
        return Condition(own, operator, tuple(map(float, places)))
    values = []
    for text in parsed.values:
        if (value := _number(text, own)) is None:
            raise MCBRLError(f"{own.name} must be compared with a number, and not with {text!r}.")
        if own.is_probability and not 0 <= value <= 1:
            raise MCBRLError(f"{own.name} lies from 0 to 1, so {text} cannot be its limit.")
        is_listed = own.kind in ("visible", "observation") and operator in "=≠"
        if is_listed and not Condition(own, "=", (value,)).holds(own.values).any():
            listed = np.unique(own.values[~np.isnan(own.values)])
            raise unknown(f"value of {own.name}", text, [f"{v:.12g}" for v in listed])
        values.append(value)
    return Condition(own, operator, tuple(values))


def _number(text: str, own: Input) -> float | None:
    """A site that is true or false is held as 1 or 0."""
    truth = {"True": 1.0, "False": 0.0} if own.kind == "world" else {}
    return truth.get(text, expressions.number(text))


def _position(kind: str, text: str, labels: Sequence[Label]) -> int:
    if (place := value_place(text, labels)) is None:
        raise unknown(kind, text, value_texts(labels))
    return place
