"""A log cut into segments whose probabilities multiply, so that equal ones are computed once.

A segment is an episode or, in a world with no hidden state, the steps from one recorded state to
the next.
"""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._logs.steps import START, UNSTATED, LogSteps
from mcbrl_solver.base.arrays import (
    Bools,
    Ints,
    first_members,
    group_numbers,
    members,
    offsets,
    owners,
)


class Segments:
    """The segments of one log. `has_hidden` says whether the world has a hidden state."""

    def __init__(self, steps: LogSteps, has_hidden: bool) -> None:
        self._steps = steps._replace(ended=steps.endings)
        follows_state = np.roll((steps.visible >= 0) & ~steps.is_start, 1) & (not has_hidden)
        self._bounds = np.append(np.flatnonzero(steps.is_start | follows_state), len(steps.action))

    def holding(self, is_marked: Bools) -> Bools:
        """[entry], whether its segment holds a marked entry."""
        segment = owners(self._bounds)
        return (np.bincount(segment, is_marked) > 0)[segment]

    def distinct(self, is_wanted: Bools) -> tuple[LogSteps, Ints]:
        """One copy of each kind of segment that holds a wanted entry, as an episode of its own.

        Returns them with `[entry]` its copy's position, which means nothing for other segments.
        """
        steps, bounds = self._steps, self._bounds
        segment = owners(bounds)
        wanted = np.flatnonzero(np.bincount(segment, is_wanted))
        kind = np.zeros(len(bounds) - 1, np.int64)
        kind[wanted] = self._kinds(wanted)
        examples = wanted[first_members(kind[wanted])]
        # A segment that begins in mid-episode gets the entry before it for its start.
        lacks_start = ~steps.is_start[bounds[examples]]
        copies = offsets(np.diff(bounds)[examples] + lacks_start)
        firsts = copies[:-1] + lacks_start  # [kind], the copy of the segment's first entry
        found = steps.take(np.arange(copies[-1]) + (bounds[examples] - firsts)[owners(copies)])
        added = copies[:-1][lacks_start]
        found.action[added], found.full_obs[added] = START, found.visible[added]
        found.ended[added] = found.observation[added] = UNSTATED
        found.is_evidence[added] = found.may_be_over[added] = False
        return found, np.arange(len(segment)) + (np.append(firsts, 0)[kind] - bounds[:-1])[segment]

    def _kinds(self, segments: Ints) -> Ints:
        """A number for each, which two share only if they recorded the same."""
        steps, bounds = self._steps, self._bounds
        columns = steps.action, steps.visible, steps.observation, steps.ended, steps.before
        record = group_numbers(
            *(own - own.min(initial=0) for own in columns), steps.is_evidence, steps.may_be_over
        )
        lengths, kind = np.diff(bounds)[segments], record[bounds[segments]]
        for length in np.unique(lengths[lengths > 1]).tolist():
            own = np.flatnonzero(lengths == length)
            rows = record[members(bounds, segments[own])[0]]
            kind[own] = np.unique(rows.view(f"V{rows.itemsize * length}"), return_inverse=True)[1]
        return group_numbers(lengths, kind)
