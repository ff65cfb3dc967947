"""What a problem remembers of where it starts, and of which worlds share their common sites."""

from __future__ import annotations

from typing import NamedTuple

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.problem.table import Table


class LoggedRun(NamedTuple):
    """The episode of a log that a problem goes on from."""

    episode: int  # among those of its unit, from 0
    steps: int
    recorded: int  # those of them up to the last that has an outcome
    digest: str  # of those


class Present(NamedTuple):
    """How a problem was moved from the start of its worlds. Whole logs still begin at that."""

    text: str  # for the summary
    first_start: Table
    first_horizon: int | None
    is_stated: bool  # whether the user gave the state
    unit: str | None
    run: LoggedRun | None

    def select(self, worlds: Ints) -> Present:
        return self._replace(first_start=self.first_start.select(worlds))


class Units(NamedTuple):
    """Each unit has its own draw of `sites`. The worlds of one group agree in all other sites."""

    sites: tuple[str, ...]
    group: Ints  # [world], from 0 and without gaps
    weights: Floats  # [world], for a new unit
