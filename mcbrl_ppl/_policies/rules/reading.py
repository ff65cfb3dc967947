"""Parsed modes of rules, perhaps edited by a person, as a `Rulebook` for a problem."""

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._policies.rules.expressions import Assignment, Switch
from mcbrl_ppl._policies.rules.labelling import labelled
from mcbrl_ppl._policies.rules.meaning import action_outcome, conditions_of
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.rules.syntax import ParsedMode, ParsedRule, ParsedRules
from mcbrl_ppl._policies.rules.text import value_texts
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.disk import file_error
from mcbrl_ppl._support.errors import MCBRLError, unknown, warn
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.compress.config import RuleConfig
from mcbrl_solver.compress.rules.language import MOST_EDGES, Mode
from mcbrl_solver.compress.rules.lists import DecisionList, Rule
from mcbrl_solver.compress.rules.ranges import remainders
from mcbrl_solver.compress.rules.ties import deciding_rules, find_ties


def rulebook_of(parsed: ParsedRules, problem: Problem) -> Rulebook:
    too_large = file_error(
        parsed.source, None, f"their graph would have more than the limit of {MOST_EDGES:,} edges."
    )
    if problem.tables.num_full_obs * len(parsed.modes) > MOST_EDGES:
        raise too_large
    reader = _ModeReader(parsed, problem)
    policy = tuple(Mode(reader.actions(mode), reader.switches(mode)) for mode in parsed.modes)
    names, vocabulary = [mode.name for mode in parsed.modes], reader.vocabulary
    entered = {
        rule.outcome for at, own in enumerate(policy) for rule in own.switches if rule.outcome != at
    }
    for at, mode in enumerate(parsed.modes):
        if at and at not in entered:
            warn(str(file_error(parsed.source, mode.line, f"No switch goes to mode {mode.name}.")))
    with all_cores() as workers:
        ties = find_ties(problem.space, vocabulary.language, policy, config_of(RuleConfig), workers)
        try:
            return labelled(policy, names, ties, vocabulary, problem, workers)
        except OverflowError:
            raise too_large from None


class _ModeReader:
    """Turns the lines of each mode into decision lists that give an outcome for every input."""

    def __init__(self, parsed: ParsedRules, problem: Problem) -> None:
        self.vocabulary = RuleVocabulary.of(problem)
        self._parsed, self._spec = parsed, problem.spec

    def actions(self, mode: ParsedMode) -> DecisionList:
        language = self.vocabulary.language
        lines, rules = self._rules([r for r in mode.rules if isinstance(r.outcome, Assignment)])
        if not rules or rules[-1].conditions:
            is_left = deciding_rules((*rules, Rule((), 0)), language) == len(rules)
            if not rules or is_left.any():
                where = self._where(int(is_left.argmax())) if rules else ""
                cause = (
                    f"Mode {mode.name} gives no action{where}. End its actions with a line such as "
                    f"'otherwise: {self.vocabulary.action} = {value_texts(self._spec.actions)[0]}'."
                )
                raise file_error(self._parsed.source, mode.line, cause)
            rules = (*rules[:-1], rules[-1]._replace(conditions=()))
        for case in np.flatnonzero(language.actions(rules) < 0)[:1].tolist():
            line = lines[deciding_rules(rules, language)[case]]
            assert isinstance(line.outcome, Assignment)
            cause = (
                f"{line.outcome.name} = {line.outcome.value} is not an available action"
                f"{self._where(case)}. Put a rule for that case before this one."
            )
            raise file_error(self._parsed.source, line.line, cause)
        return rules

    def switches(self, mode: ParsedMode) -> DecisionList:
        own = self._parsed.modes.index(mode)
        _, rules = self._rules([r for r in mode.rules if isinstance(r.outcome, Switch)], own)
        return rules if rules and not rules[-1].conditions else (*rules, Rule((), own))

    def _rules(
        self, lines: list[ParsedRule], leaving: int | None = None
    ) -> tuple[list[ParsedRule], DecisionList]:
        """The lines that can apply, and their rules. Switches are `leaving` some mode."""
        vocabulary, rules = self.vocabulary, list[Rule]()
        features = vocabulary.for_actions if leaving is None else vocabulary.for_switches
        for at, (line, comparisons, outcome) in enumerate(lines):
            with self._parsed.at_line(line):
                if at and not rules[-1].conditions:
                    raise MCBRLError(
                        f"This rule can never apply, as that of line {lines[at - 1].line} always "
                        "holds. Move it before that one."
                    )
                conditions = conditions_of(comparisons, features, self._spec)
                if isinstance(outcome, Assignment):
                    rules.append(Rule(conditions, action_outcome(outcome, vocabulary, self._spec)))
                else:
                    rules.append(Rule(conditions, self._mode_number(outcome.mode, leaving or 0)))
        left = remainders(tuple(rules), vocabulary.language.inputs[leaving is not None])
        for own, boxes in zip(lines, left, strict=True):
            if own.conditions and not boxes:
                cause = (
                    "This rule is left out: it holds nowhere, or only where an earlier one does."
                )
                warn(str(file_error(self._parsed.source, own.line, cause)))
        kept = [at for at, boxes in enumerate(left) if boxes]
        return [lines[at] for at in kept], tuple(rules[at] for at in kept)

    def _mode_number(self, name: str | None, present: int) -> int:
        names = [mode.name for mode in self._parsed.modes]
        numbers = {own.casefold(): at for at, own in enumerate(names)}
        if name is not None and name.casefold() not in numbers:
            raise unknown("mode", name, names)
        return present if name is None else numbers[name.casefold()]

    def _where(self, case: int) -> str:
        """Words for one input of the rules for actions."""
        codes = self.vocabulary.language.cases.codes[case]
        parts = [
            f"{own.name} = {value_texts(own.values)[code]}"
            if code >= 0
            else f"there is no {own.name} yet"
            for own, code in zip(self.vocabulary.for_actions, codes.tolist(), strict=True)
            if len(own.values) > 1 and " + " not in own.name
        ]
        return " where " * bool(parts) + " and ".join(parts)
