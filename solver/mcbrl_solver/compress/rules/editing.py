"""Local search over rulebooks. First-order gains propose an edit, and exact values decide."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcbrl_solver.compress.rules import tuning
from mcbrl_solver.compress.rules.evaluation import EvaluatedRules, RuleEvaluator
from mcbrl_solver.compress.rules.language import DecisionLists, Mode, book_length, num_rules
from mcbrl_solver.compress.rules.lists import StepModel, Worth, edits, fitted, length_of, nudges


class Entry(NamedTuple):
    book: DecisionLists
    evaluated: EvaluatedRules
    score: float  # its value, less the price of its length


class Edit(NamedTuple):
    gain: float  # in score, to first order
    mode: int
    kind: int  # a field of `Mode`
    rules: StepModel

    def of(self, book: DecisionLists) -> DecisionLists:
        mode = Mode._make(
            self.rules if at == self.kind else old for at, old in enumerate(book[self.mode])
        )
        return (*book[: self.mode], mode, *book[self.mode + 1 :])


class Editor:
    """`price` is the value that a rule has to add."""

    def __init__(self, evaluator: RuleEvaluator, price: float, most_rules: int) -> None:
        self.evaluator, self.price, self.most_rules = evaluator, price, most_rules

    def entry(self, book: DecisionLists, like: Entry | None = None) -> Entry | None:
        """None for a rulebook that can come to an unavailable action."""
        if (tabled := self.evaluator.tabled(book)) is None:
            return None
        evaluated = self.evaluator.evaluated(tabled, like and like.evaluated)
        return Entry(book, evaluated, evaluated.value - self.price * book_length(book))

    def written(self, evaluated: EvaluatedRules) -> Entry | None:
        """Rules that do much as these tables do. They may be too many."""
        # First-order losses miss what a run of small departures adds up to.
        loyalty = tuning.LOYALTY * self.evaluator.space.tables.tolerance_scale
        worths, most = (
            self.evaluator.worths(evaluated, (), loyalty),
            min(self.most_rules, tuning.LONGEST_LIST),
        )
        modes = (
            Mode(
                self.actions_for(actions),
                fitted(switches, self.price, np.array([number]), most + 1),
            )
            for number, (actions, switches) in enumerate(worths)
        )
        return self.entry(tuple(modes))

    def actions_for(self, worth: Worth) -> StepModel:
        # A last rule need not be good, or available, where an earlier one can take over.
        promise = np.maximum(
            worth.table,
            np.where(worth.table > worth.table.min(), worth.table, 0).min(axis=1, keepdims=True),
        )
        order = np.argsort(-promise.sum(axis=0), kind="stable")
        defaults = worth.outcomes[order[: tuning.DEFAULTS_TRIED]]
        self.evaluator.cost += tuning.FITTING_EDITS * self._editing_cost(worth)
        return fitted(worth, self.price, defaults, min(self.most_rules, tuning.LONGEST_LIST))

    def joined(self, entry: Entry, share: float) -> DecisionLists | None:
        """With the switch that suits the last mode best, for about this share of a mode's steps."""
        book, found = entry.book, []
        for number, (_, worth) in enumerate(self.evaluator.worths(entry.evaluated, book)[:-1]):
            assert worth.flow is not None
            rules, table = book[number].switches, worth.table.copy()
            lead = (table[:, -1] - worth.of(rules)) / worth.flow
            order = np.argsort(-lead, kind="stable")
            if not len(order):
                continue
            level = lead[order][
                np.searchsorted(np.cumsum(worth.flow[order]), share * worth.flow.sum())
            ]
            gains = np.column_stack([0 * lead, (lead - level) * worth.flow])
            best = fitted(
                Worth(worth.cases, gains, np.arange(2)), self.price, np.zeros(1, np.int64), 2
            )
            if len(best) == 2 and best[0].outcome:
                gain = gains[worth.cases.holds(best[0].conditions), 1].sum()
                found.append(
                    Edit(gain, number, 1, (best[0]._replace(outcome=len(book) - 1), *rules))
                )
        return max(found).of(book) if found else None

    def improved(self, entry: Entry, budget: float) -> Entry:
        """Until no edit gains, or this much work is done."""
        limit, tried = self.evaluator.cost + budget, {entry.book}
        is_thorough = False
        while self.evaluator.cost < limit:
            before, began = entry, self.evaluator.cost
            changed: set[tuple[int, int]] = set()
            found = sorted(self._edits(entry, is_thorough), key=lambda edit: -edit.gain)
            patience = self.evaluator.cost + max(
                self.evaluator.cost - began, budget / tuning.PASSES
            )
            for edit in found:
                is_tired = self.evaluator.cost > (patience if changed else limit)
                if is_tired or (edit.gain <= 0 and not is_thorough):
                    break
                if (edit.mode, edit.kind) in changed:
                    continue
                book = self._with_room(edit, entry.book, found, changed)
                if book is not None and book not in tried:
                    tried.add(book)
                    new = self.entry(book, entry)
                    if new and new.score > entry.score + self.price * tuning.LEAST_GAIN:
                        changed |= {
                            (at, kind) for at, mode in enumerate(book) for kind in (0, 1)
                            if mode[kind] != entry.book[at][kind]
                        }  # fmt: skip
                        entry = new
            if entry is before and is_thorough:
                break
            is_thorough = entry is before
            entry = self.tidied(entry)
        return entry

    def acting_better(self, entry: Entry, mode: int) -> Entry:
        """With one mode's actions written anew for the runs that come to it, if that gains."""
        actions = self.actions_for(self.evaluator.worths(entry.evaluated, entry.book)[mode][0])
        new = self.entry(Edit(0.0, mode, 0, actions).of(entry.book), entry)
        return new if new and new.score > entry.score else entry

    def shortened(self, entry: Entry, budget: float) -> Entry | None:
        """To the number of rules allowed, by dropping those that are missed least."""
        while (surplus := num_rules(entry.book) - self.most_rules) > 0:
            limit = self.evaluator.cost + budget / surplus
            options: list[Entry] = []
            worths = self.evaluator.worths(entry.evaluated, entry.book)
            for edit in sorted(self._cuts(entry.book, worths), key=lambda edit: -edit.gain):
                if options and self.evaluator.cost > limit:
                    break
                options += filter(None, [self.entry(edit.of(entry.book), entry)])
            if not options:
                return None
            budget -= budget / surplus
            entry = self.tidied(max(options, key=lambda option: option.score))
        return entry

    def tidied(self, entry: Entry) -> Entry:
        """Without the modes that no rule leads to."""
        book, kept = entry.book, [0]
        for mode in kept:
            kept += [
                m for m in dict.fromkeys(r.outcome for r in book[mode].switches) if m not in kept
            ]
        if len(kept) == len(book):
            return entry
        return self.entry(renumbered(book, kept)) or entry

    def _edits(self, entry: Entry, is_thorough: bool) -> Iterator[Edit]:
        for number, worths in enumerate(self.evaluator.worths(entry.evaluated, entry.book)):
            for kind, (rules, worth) in enumerate(zip(entry.book[number], worths, strict=True)):
                if kind and len(entry.book) == 1:
                    continue
                found = [*edits(rules, worth, self.price)]
                if is_thorough:
                    found += nudges(rules, worth.cases, worth.outcomes[: tuning.OUTCOMES_NUDGED])
                    found += [] if kind else [self.actions_for(worth)]
                self.evaluator.cost += len(rules) * self._editing_cost(worth)
                yield from self._rated(number, kind, rules, worth, found)

    def _cuts(self, book: DecisionLists, worths: list[tuple[Worth, Worth]]) -> Iterator[Edit]:
        for number, mode in enumerate(book):
            for kind, rules in enumerate(mode):
                found = [rules[:at] + rules[at + 1 :] for at in range(len(rules) - 1)]
                found += [(*rules[:-2], rules[-2]._replace(conditions=()))] if found else []
                found += [(*rules[:-1], rules[-1]._replace(outcome=number))] * kind
                for edit in self._rated(number, kind, rules, worths[number][kind], found):
                    if num_rules(edit.of(book)) < num_rules(book):
                        yield edit

    def _rated(
        self, mode: int, kind: int, rules: StepModel, worth: Worth, found: list[StepModel]
    ) -> Iterator[Edit]:
        def score(own: StepModel) -> float:
            unprinted = kind and own[-1].outcome == mode
            return float(worth.of(own).sum()) - self.price * (length_of(own) - unprinted)

        present = score(rules)
        for new in dict.fromkeys(found):
            if new != rules and all(rule.outcome in worth.outcomes for rule in new):
                yield Edit(score(new) - present, mode, kind, new)

    def _with_room(
        self, edit: Edit, book: DecisionLists, others: list[Edit], changed: set[tuple[int, int]]
    ) -> DecisionLists | None:
        """A rulebook that is full gives up a rule of another list."""
        if num_rules(longer := edit.of(book)) <= max(self.most_rules, num_rules(book)):
            return longer
        for other in others:
            is_apart = other[1:3] != edit[1:3] and other[1:3] not in changed
            if is_apart and len(other.rules) < len(book[other.mode][other.kind]):
                shorter = other.of(longer)
                return shorter if num_rules(shorter) <= self.most_rules else None
        return None

    def _editing_cost(self, worth: Worth) -> float:
        return (
            tuning.PYTHON_COST
            + tuning.CASE_COST * worth.cases.codes.size * worth.cases.codes.shape[1]
        )


def renumbered(book: DecisionLists, kept: list[int]) -> DecisionLists:
    return tuple(
        book[mode]._replace(
            switches=tuple(r._replace(outcome=kept.index(r.outcome)) for r in book[mode].switches)
        )
        for mode in kept
    )
