"""How `total_time` is shared among the stages of a plan."""

from __future__ import annotations

import math
import time

from mcbrl_ppl._support.errors import not_negative, warn

# Each stage's part of the time that is left when it begins. What it does not use goes to the rest.
_PARTS = {"rivals": 0.08, "solver": 0.4, "policy": 0.35, "certificate": 0.75, "baselines": 0.9}
_LEAST_SHARE = 0.1  # of the total, that is taken to be left however late it is
_GRACE = 1.2  # times the total, beyond which an overrun is reported


class PlanClock:
    """The time that a plan has left. Without a total, each stage keeps its own usual limit."""

    def __init__(self, total: float | None) -> None:
        self.total = None if total is None else not_negative("total_time", total)
        self._began = self._last = time.perf_counter()
        self._stage, self._spent = "compiling", dict[str, float]()

    def begin(self, stage: str) -> float | None:
        """The seconds that this stage may take."""
        now = self._note(stage)
        if self.total is None or self.total == math.inf:
            return None
        left = self.total - (now - self._began)
        return _PARTS[stage] * max(left, _LEAST_SHARE * self.total * (stage != "baselines"))

    def end(self) -> dict[str, float]:
        """The seconds that each stage took."""
        taken = self._note("") - self._began
        if self.total is not None and taken > _GRACE * self.total + 1:
            stage = max(self._spent, key=lambda name: self._spent[name])
            warn(
                f"The plan took {taken:.0f} s, though total_time is {self.total:g}. The stage "
                f'"{stage}" took {self._spent[stage]:.0f} s, and could not be cut shorter. Allow '
                f"{math.ceil(1.5 * taken)} s, or use fewer samples."
            )
        return self._spent

    def _note(self, following: str) -> float:
        now = time.perf_counter()
        self._spent[self._stage] = now - self._last
        self._stage, self._last = following, now
        return now
