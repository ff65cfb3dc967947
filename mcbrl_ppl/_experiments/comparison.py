"""`Comparison`: the runs of several agents in the same worlds, with the same luck."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mcbrl_ppl._agents.simulation import (
    Estimate,
    Runs,
    Units,
    estimate,
    mean_and_error,
    units_of,
    world_shares,
)
from mcbrl_ppl._support.errors import unknown, whole_number
from mcbrl_solver.base.arrays import Floats


def _totals(runs: Runs) -> Floats:
    return runs.totals


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`runs[name]` holds a `Runs` for each repeat.

    Standard errors treat the repeats as the independent units, since the runs of one repeat share
    a policy. With one repeat the worlds are the units, and with one world too, the runs.
    Means and errors use the worlds' weights.
    A `score` maps `Runs` to an array `[world, run]`; by default it is the undiscounted total.
    """

    runs: Mapping[str, Sequence[Runs]]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.runs)

    @property
    def steps(self) -> int:
        return self.runs[self.names[0]][0].rewards.shape[2]

    def mean(self, name: str, score: Callable[[Runs], Floats] = _totals) -> Estimate:
        return estimate(self._units(name, score))

    def difference(
        self, name: str, other: str, score: Callable[[Runs], Floats] = _totals
    ) -> Estimate:
        """`name` less `other`, pair by pair."""
        mine, theirs = self._units(name, score), self._units(other, score)
        return estimate(Units(mine.scores - theirs.scores, mine.weights))

    def curve(self, name: str, *, window: int = 1) -> tuple[Floats, Floats]:
        """The mean reward for a step, and its standard error, in each `window` of steps."""
        starts = np.arange(0, self.steps, whole_number("window", window))
        lengths = np.diff(starts, append=self.steps)
        return mean_and_error(
            self._units(name, lambda runs: np.add.reduceat(runs.rewards, starts, axis=2) / lengths)
        )

    def __repr__(self) -> str:
        width, first = max(map(len, self.names)), self.names[0]
        lines = [f"{'':<{width}} {'total ± 2 s.e.':>22} {'minus the first row':>20}"]
        for name in self.names:
            gap = "" if name == first else repr(self.difference(name, first))
            lines.append(f"{name:<{width}} {self.mean(name)!r:>22} {gap:>20}")
        return "\n".join(lines)

    def _units(self, name: str, score: Callable[[Runs], Floats]) -> Units:
        if name not in self.runs:
            raise unknown("agent", name, self.names)
        repeats = [runs for runs in self.runs[name] if world_shares(runs).any()]
        parts = [units_of(runs, np.asarray(score(runs), float)) for runs in repeats]
        if len(parts) == 1:
            return parts[0]
        means = [mean_and_error(part)[0] for part in parts]
        return Units(np.array(means), np.array([world_shares(runs).sum() for runs in repeats]))
