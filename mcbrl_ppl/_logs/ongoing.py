"""The run of a log that is still going on: which it is, and where it stands in each world."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._logs.entries import terminal_visible_states
from mcbrl_ppl._logs.forward import Belief, Forward
from mcbrl_ppl._logs.log import Records
from mcbrl_ppl._logs.steps import Episodes, LogSteps
from mcbrl_ppl._model.labels import Label, label_text
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError, unknown


def episodes_by_unit(steps: LogSteps) -> dict[int, list[range]]:
    """The entries of each episode, by the unit's number, in the order of the log."""
    starts, found = np.flatnonzero(steps.is_start).tolist(), dict[int, list[range]]()
    for first, end in zip(starts, [*starts[1:], len(steps.action)], strict=False):
        found.setdefault(int(steps.unit[first]), []).append(range(first, end))
    return found


def has_ended(steps: LogSteps, spec: ModelSpec, entries: range) -> bool:
    """Whether the log itself shows that this episode is over."""
    last = entries[-1]
    is_spent = spec.horizon is not None and len(entries) - 1 >= spec.horizon
    is_terminal = terminal_visible_states(spec, steps.visible[last : last + 1])[0]
    return bool(is_spent or steps.is_cut[last] or steps.ended[last] == 1 or is_terminal)


def live_belief(worlds: Problem, steps: LogSteps, forward: Forward, entries: range) -> Belief:
    """Each world's belief after an episode, without the mass of the runs that have ended."""
    tables, may_end = worlds.tables, worlds.spec.may_end
    is_seen = tables.num_visible == tables.num_states
    last = int(steps.visible[entries[-1]])
    if is_seen and last >= 0 and not may_end:
        belief = forward.anywhere(last)
    else:
        belief = deque(forward.follow(entries), maxlen=1)[0][0]
    is_live = ~np.append(tables.terminal, True)[np.minimum(belief.state, tables.num_states)]
    is_live &= belief.mass.any(axis=1)
    return Belief(belief.state[is_live], belief.mass[is_live])


@dataclass(frozen=True)
class OngoingLog:
    """A log to plan on from. That its present run has not ended is evidence too.

    The present run is the last episode of `unit`, or of the log's only unit. With several units
    and none named, or with `is_for_new_unit`, there is none.
    """

    records: Records | Episodes
    unit: Label
    is_for_new_unit: bool
    may_be_over: bool  # whether the user states where a new run begins

    def steps(self, spec: ModelSpec) -> LogSteps:
        steps = self.records.steps(spec)
        entries = self.present_run(steps, spec)
        if entries is None or len(entries) == 1 or not spec.can_end:
            return steps
        ended = steps.ended.copy()
        ended[entries[-1]] = 0
        return steps._replace(ended=ended)

    def unit_number(self, steps: LogSteps) -> int | None:
        if self.unit is None:
            is_new = self.is_for_new_unit or len(steps.unit_names) > 1 or not len(steps.action)
            return None if is_new else 0
        if not steps.unit_names:
            raise MCBRLError(
                f"unit is {self.unit!r}, but the log names no units. Say which column does, as in "
                "read_log(…, columns={'unit': 'Store'})."
            )
        if (name := label_text(self.unit)) not in steps.unit_names:
            raise unknown("unit in the log named", name, steps.unit_names)
        return steps.unit_names.index(name)

    def present_run(self, steps: LogSteps, spec: ModelSpec) -> range | None:
        if (unit := self.unit_number(steps)) is None:
            return None
        entries = episodes_by_unit(steps)[unit][-1]
        if not has_ended(steps, spec, entries):
            return entries
        if self.may_be_over:
            return None
        raise MCBRLError(
            f"The run has ended at {steps.place(entries[-1])}, so there is no rest of it to plan. "
            "For a new run, give start=, or plan for condition_on(model, log), which is mcbrl run "
            "--log without --from-today."
        )
