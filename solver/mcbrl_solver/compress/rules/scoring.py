"""What the search for rules raises: a policy's value, less a price for its length."""

from itertools import starmap
from typing import NamedTuple

from mcbrl_solver.compress.rules.language import Language, RulePolicy, num_rules
from mcbrl_solver.compress.rules.lists import length_of, num_ranges


class Scoring(NamedTuple):
    """Rules are cheaper while a policy is worth less than the best rule without memory."""

    price: float  # the value that a rule has to add
    baseline: float  # the value of that rule without memory
    shortfall_weight: float  # how many times over each unit of value below the baseline counts
    range_price: float = 0.0  # more for a range with two ends, where the limit on rules binds

    def score(self, value: float, policy: RulePolicy, language: Language) -> float:
        lists = [own for mode in policy for own in zip(mode, language.inputs, strict=True)]
        length = num_rules(policy) + sum(length_of(rules, on) - len(rules) for rules, on in lists)
        cost = self.price * length + self.range_price * sum(starmap(num_ranges, lists))
        return value - (self.shortfall_weight - 1) * max(self.baseline - value, 0.0) - cost

    def price_at(self, value: float) -> float:
        """The value that a further rule has to add to a policy of this value."""
        return self.price / (self.shortfall_weight if value < self.baseline else 1)
