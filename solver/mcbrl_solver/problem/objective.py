"""What is maximised: the expected sum of discounted rewards, over a horizon or for ever."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeVar

from mcbrl_solver.base.arrays import Floats

Amount = TypeVar("Amount", float, Floats)

_LIGHT_DISCOUNT = 0.1  # the share of its value that a reward loses over the longest run


@dataclass(frozen=True)
class Objective:
    """How rewards add up to a value, and so how large values and their errors can become."""

    discount: float
    horizon: int | None = None  # steps
    longest_run: float = math.inf  # steps that no policy can expect a run to outlast

    @property
    def needs_ending(self) -> bool:
        """Whether only `longest_run` keeps values finite. `Tables` then work it out."""
        return self.discount == 1 and self.horizon is None

    @property
    def num_stages(self) -> int:
        """How many steps differ in what lies ahead of them. Without a horizon all are alike."""
        return self.horizon or 1

    def total(self, reward: Amount) -> Amount:
        """The value of this reward at every step, Σ_t γ^t r. Also the most that an error grows."""
        return reward / self.per_step(1.0)

    def per_step(self, value: float) -> float:
        """The reward at every step that is worth this value."""
        if self.horizon is None or self.discount == 0:
            return value * max(1 - self.discount, 1 / self.longest_run)
        if self.discount == 1:
            return value / self.horizon
        return value * (1 - self.discount) / -math.expm1(self.horizon * math.log(self.discount))

    def value_range(
        self, low: float, high: float, can_end: bool, final: tuple[float, float] = (0.0, 0.0)
    ) -> tuple[float, float]:
        """The range of any policy's value, if every reward lies from `low` to `high`.

        `final` has the limits of a reward at the horizon, which is at least one step away.
        """
        if can_end:
            low, high = min(low, 0.0), max(high, 0.0)
        least, most = self.discount * min(final[0], 0.0), self.discount * max(final[1], 0.0)
        return self.total(low) + least, self.total(high) + most

    def endless(self, reach: float | None = None) -> Objective:
        """An objective without a horizon that looks about as far ahead, or else `reach` steps."""
        if self.horizon is None:
            return self
        return Objective(self.discount * (1 - 1 / (reach or self.horizon)))

    def discounted(self) -> Objective:
        """A lightly discounted objective, for worlds whose runs need not end. No bound uses it."""
        return Objective(1 - _LIGHT_DISCOUNT / self.longest_run) if self.needs_ending else self
