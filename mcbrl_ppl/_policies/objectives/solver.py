"""The many solves of one search, and the effort that they get."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mcbrl_ppl._compile.momdp import MOMDP
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.solving import Solution, solve
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import not_negative
from mcbrl_solver.base.interrupts import listening


@dataclass(frozen=True)
class GoalConfig:
    """The effort of planning for a goal."""

    seconds: float = 20  # for all the solves together, unless the user sets a limit
    first_rounds: int = 3  # of the solver in one solve; they double when the loop stalls
    most_rounds: int = 48
    warm_nodes: int = 1000  # a larger solution starts no later solve, or each would be slower
    solves_per_iteration: int = 3  # in one loop, for each of the user's `max_iterations`
    most_solves: int = 200
    smoothing: float = 0.5  # the share of the best weights and prices so far, in the next
    small_tries: int = 5  # searches for a rulebook or a small graph, in one loop
    splices: int = 20  # pairs of policies to try
    splice_work: float = 3e9  # counted nanoseconds, for those
    fresh_work: float = 8e9  # for a certificate's own fresh worlds, at an effort of 1
    fresh_worlds: tuple[int, int] = 200, 40_000  # the fewest and the most of those, likewise


class Solver:
    """Solves priced problems in turn, each from an earlier solution, within one budget of time."""

    def __init__(self, settings: dict[str, Any], seconds: float | None = None) -> None:
        """`settings` are arguments of `solve`. `seconds` is a further limit on the time."""
        self.config, self.settings, self.seed = config_of(GoalConfig), settings, settings["seed"]
        self.iterations, own = settings["max_iterations"], settings["time_limit"]
        if own is None:
            own = self.config.seconds if self.iterations is None else math.inf
        self.left = min(not_negative("time_limit", own), math.inf if seconds is None else seconds)
        # A search for rules counts its work, unless the whole plan has a limit on its time.
        self.rule_seconds = None if seconds is None else seconds / self.config.small_tries
        self.last: Solution | None = None
        self._start: Solution | None = None
        self.was_interrupted = False

    def solve(
        self, problem: Problem, share: float, rounds: int | None = None, *, is_extreme: bool = False
    ) -> Solution:
        """With this share of the time that is left, and no more than these rounds.

        An extreme problem ignores the reward, so its solution would be a poor start for others.
        """
        start = self.last if share == 1 and rounds is None else self._start  # the last solve
        limits = [own for own in (rounds, self.iterations) if own is not None]
        own: dict[str, Any] = dict(self.settings, time_limit=share * self.left)
        own["max_iterations"] = min(limits, default=None)
        self.last = solve(MOMDP(problem), **own, warm_start=start)
        if len(self.last.alpha_vectors) <= self.config.warm_nodes and not is_extreme:
            self._start = self.last
        self.left = max(self.left - self.last.history[-1].seconds, 0)
        self.was_interrupted |= self.last.stop_reason == "interrupted"
        return self.last

    @contextmanager
    def timed(self) -> Iterator[None]:
        """All the time within counts against the budget, and not only that of the solves."""
        left, began = self.left, time.perf_counter()
        yield
        self.left = max(left - (time.perf_counter() - began), 0)

    @contextmanager
    def until_interrupted(self) -> Iterator[None]:
        """Ctrl-C ends the block, or in a command sets `was_interrupted`, which loops look at."""
        try:
            with listening(lambda: setattr(self, "was_interrupted", True)):
                yield
        except KeyboardInterrupt:
            self.was_interrupted = True
