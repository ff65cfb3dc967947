"""Improving a decision list by simulation: tuning its numbers, and dropping what does not pay."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._policies.estimates.cases import Cases
from mcbrl_ppl._policies.estimates.changes import Changes
from mcbrl_ppl._policies.estimates.fitting import PART_LENGTH, length_of
from mcbrl_ppl._policies.estimates.lists import Rules
from mcbrl_ppl._policies.estimates.trials import Trials

# Shares of a rule's price: what a digit may cost, what counts as no gain, and a standard error that
# is small enough.
_DIGIT, _NOTHING, _FINE = 0.06, 1e-3, 0.04
_TRIED_SPLITS, _KEPT_SPLITS = 32, 4


class Improver(NamedTuple):
    """Compares lists by their loss, their length, and their gross errors in rare states."""

    trials: Trials
    changes: Changes
    rare: Cases | None
    price: float  # of a rule
    length_share: float = 1.0

    def lenient(self, part: float) -> Improver:
        """The same, where length costs only this part of its price."""
        return self._replace(length_share=part)

    def is_better(self, new: Rules, old: Rules, errors: float = 1.0, allowed: float = 0.0) -> bool:
        """Whether it gains so many standard errors. It may lose `allowed` prices of a rule."""
        needed = self._charge(new) - self._charge(old) + (_NOTHING - allowed) * self.price
        return self.trials.gains(new, old, needed, errors, _FINE * self.price)

    def winner(self, lists: list[Rules]) -> Rules:
        best, *others = sorted(
            lists, key=lambda own: self.trials.rough_loss(own) + self._charge(own)
        )
        for own in others:
            best = own if self.is_better(own, best, 0) else best
        return best

    def promising_splits(self, rules: Rules, rng: np.random.Generator) -> list[Rules]:
        """Lists with one more rule, in case the teachers misjudge what learning is worth."""
        splits = list(self.changes.splits(rules))
        tried = [splits[at] for at in rng.permutation(len(splits))[:_TRIED_SPLITS]]
        return sorted(tried, key=self.trials.rough_loss)[:_KEPT_SPLITS]

    def tuned(self, rules: Rules, size: float, share: float) -> Rules:
        """Move each number either way for as long as that gains, within a share of all the work."""
        for at, place in self.changes.numbers(rules):
            before = rules
            for move in (size, -size):
                while self.trials.has(share):
                    tried = self.changes.moved(rules, at, place, move)
                    if tried == rules or not self.is_better(tried, rules):
                        break
                    rules = tried
                if rules != before:
                    break
        return rules

    def pruned(self, rules: Rules, most: int) -> Rules:
        """At most so many rules, without any piece that earns less than its price."""
        while len(rules) > most:
            rules = self.winner(
                [own for own in self.changes.shorter(rules) if len(own) < len(rules)]
            )
        place = 0
        while place < len(options := list(self.changes.shorter(rules))):
            if self.is_better(options[place], rules, 0):
                rules = options[place]
            else:
                place += 1
        return rules

    def ending_in(self, rules: Rules, action: int) -> Rules:
        """The list with this action under `otherwise`, if that is about as good."""
        options = self.changes.ending_in(rules, action)
        return next((own for own in options if self.is_better(own, rules, 0, PART_LENGTH)), rules)

    def rounded(self, rules: Rules) -> Rules:
        """Each number in as few digits as do about as well."""
        for at, place in reversed(self.changes.numbers(rules)):
            options = self.changes.rounder(rules, at, place)
            rules = next((own for own in options if self.is_better(own, rules, 0, _DIGIT)), rules)
        return rules

    def _charge(self, rules: Rules) -> float:
        charge = self.length_share * self.price * length_of(rules)
        if (rare := self.rare) is not None:
            action = self.trials.actions.decide(rules, rare.readings, rare.visible)[0]
            charge += float(rare.weight @ rare.losses[0, np.arange(len(action)), action])
        return charge
