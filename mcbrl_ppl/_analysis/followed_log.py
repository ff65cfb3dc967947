"""A log as a plan sees it: which steps are new, and where each unit's run and clock stand."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.present import Present
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._logs.by_unit import UnitLikelihood
from mcbrl_ppl._logs.forward import Belief, Forward
from mcbrl_ppl._logs.likelihood import Fit, fit_of
from mcbrl_ppl._logs.log import AnyLog, records_of
from mcbrl_ppl._logs.ongoing import episodes_by_unit, live_belief
from mcbrl_ppl._logs.overlap import already_used, digest_of
from mcbrl_ppl._logs.steps import START, UNSTATED, Episodes
from mcbrl_solver.base.arrays import Bools, Floats


class UnitRun(NamedTuple):
    """A unit's last episode."""

    unit: int
    entries: range  # empty for the start of a new episode
    present: int | None  # the entry at which the plan starts, if that is in this episode
    steps_left: int | None


class FollowedLog:
    """A plan from the present starts in the middle of one episode. The others begin as runs do.

    Attributes:
        is_new: [entry], whether the plan has not taken it in.
        is_whole: whether the log holds all the records that the plan was made from.
        present: the plan's, if it was made from a log.
        presents: for each episode that holds the plan's start, from its first entry to that one.
    """

    def __init__(self, problem: Problem, log: AnyLog) -> None:
        present, self._problem = problem.present, problem
        self.present = present if present and (present.run or problem.records) else None
        spec = self.at_first_start(problem).spec
        steps = records_of(log).steps(spec)
        self.steps = steps if len(steps.action) else Episodes([[(None, None)]]).steps(spec)
        self.is_new = ~already_used(self.steps, problem.records)
        self.is_whole = not (problem.records and self.is_new.all())
        self.episodes, self.presents = episodes_by_unit(self.steps), dict[int, int]()
        # Those steps again, with a start wherever the plan's own start takes over from the log.
        self.onward = self.steps.take(np.arange(len(self.steps.action)))
        self.is_onward = np.zeros_like(self.is_new)
        if self.present and not self._find_logged_run(self.present):
            self._find_continuations(self.present)

    @property
    def is_for_one_unit(self) -> bool:
        """Whether the plan is for a named unit of its log."""
        return self.present is not None and self.present.unit is not None

    def at_first_start(self, worlds: Problem) -> Problem:
        """Any worlds of the plan, as they were before it was moved to the present."""
        return worlds.at_first_start() if self.present else worlds

    def _may_be_its_unit(self, unit: int, present: Present) -> bool:
        names = self.steps.unit_names
        if present.unit is None:
            return present.run is None or len(names) <= 1 or self.is_whole
        return not names or names[unit] == present.unit

    def _find_logged_run(self, present: Present) -> bool:
        if (run := present.run) is None:
            return False
        found = [
            (number != run.episode, entries.start, entries)
            for unit, episodes in self.episodes.items()
            if self._may_be_its_unit(unit, present)
            for number, entries in enumerate(episodes)
            if len(entries) > run.steps
            and (self.is_whole or (present.unit is not None and run.recorded))
            and digest_of(self.steps, entries[: run.recorded + 1]) == run.digest
        ]
        if not found:
            return False
        entries = min(found)[2]
        self.is_new[entries.start : entries.start + run.recorded + 1] = False
        at = self.presents[entries.start] = entries[run.steps]
        # Later steps show where the run went on from, but not what was stated of a hidden state.
        is_last, fits = at == entries[-1], self._fits_start(at)
        if (is_last or fits) if present.is_stated else (is_last and fits and not self.is_new[at]):
            self._start_anew(at, entries)
        return True

    def _find_continuations(self, present: Present) -> None:
        """A log that lacks the plan's records goes on from them, if it begins where they end."""
        for unit, (entries, *_) in self.episodes.items():
            at = entries.start
            if self.is_new[at] and self._may_be_its_unit(unit, present) and self._fits_start(at):
                self.presents[at] = at
                self._start_anew(at, entries)

    def _fits_start(self, at: int) -> bool:
        tables = self._problem.tables
        return bool(
            self.steps.allows(self.steps.visible[at], tables.visible[tables.start.column]).any()
        )

    def _start_anew(self, at: int, entries: range) -> None:
        onward = self.onward
        if not self._fits_start(at):
            onward.visible[at] = UNSTATED
        onward.action[at], onward.full_obs[at] = START, max(onward.visible[at], UNSTATED)
        onward.observation[at] = onward.ended[at] = UNSTATED
        onward.may_be_over[at] = False
        self.is_onward[at : entries.stop] = True

    def last_run(self, unit: int) -> UnitRun:
        entries, horizon = self.episodes[unit][-1], self._problem.spec.horizon
        if (at := self.presents.get(entries.start)) is not None:
            return UnitRun(unit, entries, at, horizon and horizon - (entries[-1] - at))
        whole = self.new_run(unit).steps_left
        return UnitRun(unit, entries, None, whole and whole - (len(entries) - 1))

    def new_run(self, unit: int) -> UnitRun:
        horizon = self._problem.spec.horizon
        return UnitRun(
            unit, range(0), None, (self.present and self.present.first_horizon) or horizon
        )


class LogInWorlds:
    """Follows such a log in the plan's worlds, or in those that its policy believes in."""

    def __init__(self, log: FollowedLog, worlds: Problem) -> None:
        self._log, self._worlds, self.first = log, worlds, log.at_first_start(worlds)
        self._from_first = Forward(self.first.tables, log.steps)
        self._from_present = Forward(worlds.tables, log.onward)

    def fit(self) -> Fit:
        """Of the new steps."""
        log = self._log
        early = fit_of(log.steps, self.first, log.is_new & ~log.is_onward)
        late = fit_of(log.onward, self._worlds, log.is_new & log.is_onward)
        return Fit(
            early.logs + late.logs,
            early.misses + late.misses,
            early.prob * late.prob,
            early.is_impossible | late.is_impossible,
        )

    def unit_logs(self, is_counted: Bools) -> tuple[Floats, Bools]:
        """As `UnitLikelihood.logs`."""
        log, spec = self._log, self._worlds.spec
        logs, is_allowed = UnitLikelihood(log.steps, spec, is_counted & ~log.is_onward).logs(
            self.first.tables
        )
        if (is_late := is_counted & log.is_onward).any():
            late = UnitLikelihood(log.onward, spec, is_late).logs(self._worlds.tables)
            return logs + late[0], is_allowed & late[1]
        return logs, is_allowed

    def belief(self, run: UnitRun) -> Belief:
        """Each world's, without the mass of the runs that have ended."""
        log, worlds = self._log, self._worlds
        if not run.entries:
            return self._from_first.start(UNSTATED)[0]
        if run.present is not None and log.is_onward[run.present]:
            entries = range(run.present, run.entries.stop)
            return live_belief(worlds, log.onward, self._from_present, entries)
        return live_belief(worlds, log.steps, self._from_first, run.entries)

    def visible_after(self, at: int) -> int:
        """An unstated start is known if the worlds have only one."""
        log = self._log
        steps, forward = (
            (log.onward, self._from_present) if log.is_onward[at] else (log.steps, self._from_first)
        )
        if steps.action[at] != START:
            return max(int(steps.visible[at]), UNSTATED)
        starts = np.unique(self._worlds.tables.visible[forward.start(steps.visible[at])[0].state])
        return int(starts[0]) if len(starts) == 1 else UNSTATED
