"""Moving worlds to the present, by one rule for those that plan and those that certify."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from mcbrl_ppl._compile.present import LoggedRun, Present
from mcbrl_ppl._compile.problem import Noise, Problem, Purpose, Source
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._logs.by_unit import UnitLikelihood, group_means, reweighted
from mcbrl_ppl._logs.forward import Belief, Forward
from mcbrl_ppl._logs.ongoing import OngoingLog, episodes_by_unit, live_belief
from mcbrl_ppl._logs.overlap import digest_of, recorded_steps
from mcbrl_ppl._logs.stated import StatedState
from mcbrl_ppl._logs.steps import LogSteps
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._support.errors import MCBRLError, counted
from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.problem.table import Table


@dataclass(frozen=True)
class Resumption:
    """Gives each world its own belief about the present state, and the steps that are left.

    A world's new start depends on no other world, so draws of a prior stay draws of one prior.
    """

    log: OngoingLog | None
    start: Any
    steps_left: int | None

    def applied(self, problem: Problem) -> Problem:
        """The problem from the present on, with all the worlds that it holds out or will draw."""
        spec, tables = problem.spec, problem.tables
        steps = self.log.steps(spec) if self.log else None
        entries = self.log.present_run(steps, spec) if self.log and steps else None
        belief, horizon = Belief(tables.start.column, tables.start.values()), spec.horizon
        if steps and entries:
            belief = _given_that_it_goes_on(problem, steps, entries)
            horizon = horizon and horizon - (len(entries) - 1)
        if self.start is not None:
            belief = StatedState(spec, self.start, "start").set_in(belief)
        horizon = self.steps_left or horizon
        start = Table.from_entries(1, 0 * belief.state, belief.state, belief.mass)
        is_moved = entries is not None or self.start is not None or horizon != spec.horizon
        moved = problem.starting_at(start, horizon) if is_moved else problem
        if not np.isin(start.column, tables.start.column).all():
            # The limit on a run's length was proved from the old start alone.
            moved = replace(moved, rewards=moved.rewards._replace(longest_run=np.inf))
        return replace(
            moved,
            present=self._present(problem, moved, steps, entries),
            source=problem.source and _Altered(problem.source, self),
            held_out=problem.held_out and self.applied(problem.held_out),
        )

    def _present(
        self, old: Problem, moved: Problem, steps: LogSteps | None, entries: range | None
    ) -> Present:
        unit, run, whose = None, None, ""
        if self.log and steps and (number := self.log.unit_number(steps)) is not None:
            unit = steps.unit_names[number] if steps.unit_names else None
            whose = "" if unit is None else f" of unit {unit}"
            if entries:
                episode = len(episodes_by_unit(steps)[number]) - 1
                recorded = recorded_steps(steps, entries)
                digest = digest_of(steps, entries[: recorded + 1])
                run = LoggedRun(episode, len(entries) - 1, recorded, digest)
        if self.start is not None:
            text = "as stated"
        elif run:
            text = f"where the records{whose} end, after {counted(run.steps, 'step')}"
        else:
            text = ("a new unit, at " if steps and steps.unit_names else "") + "the model's start"
        spec = moved.spec
        visible = np.unique(moved.tables.visible[moved.tables.start.column])
        if len(visible) == 1 and (state := spec.visible_states[visible[0]]) not in (None, ()):
            text = f"{label_text(state)}, {text}"
        text += f", with {counted(spec.horizon, 'step')} left" if spec.horizon else ""
        if spec.value_range != old.spec.value_range:
            text += ". The model's value_range does not hold from here, and was not used"
        return Present(text, old.tables.start, old.spec.horizon, self.start is not None, unit, run)


def _given_that_it_goes_on(problem: Problem, steps: LogSteps, entries: range) -> Belief:
    belief = live_belief(problem, steps, Forward(problem.tables, steps), entries)
    if not (belief.mass @ problem.weights).any():
        raise MCBRLError(
            f"In every world the run has ended by {steps.place(entries[-1])}, so there is no rest "
            "of it to plan."
        )
    mass = np.where(belief.mass.any(axis=0), belief.mass, 1.0)  # such a world has no weight
    return Belief(belief.state, mass / mass.sum(axis=0))


@dataclass(frozen=True)
class Weighing:
    """Bayes' rule on worlds that were not drawn with regard to the log."""

    log: OngoingLog
    is_by_unit: bool = False  # then only the records of the plan's own unit count

    def applied(self, problem: Problem, is_new: Bools | bool = True) -> Problem:
        steps, units = self.log.steps(problem.spec), problem.units
        unit = self.log.unit_number(steps)
        if self.is_by_unit:
            if unit is None:
                return problem
            is_new = is_new & (steps.unit == unit)
        whole = steps._replace(unit=0 * steps.unit, unit_names=[])
        [logs], [is_allowed] = UnitLikelihood(whole, problem.spec, is_new).logs(problem.tables)
        is_allowed &= problem.weights > 0
        if not is_allowed.any():
            raise MCBRLError(
                f"The records are impossible in all {problem.num_worlds:,} worlds. Check them, "
                "with log_likelihood, or widen the prior."
            )
        if units:  # Lᵢ / mᵢ, since the groups' weights have taken in this unit already
            logs = logs - group_means(logs[None], units.group, units.weights)[0, units.group]
        weights = reweighted(problem.weights * is_allowed, logs)
        is_sample = problem.provenance.is_of_prior
        return replace(
            problem,
            tables=replace(problem.tables, weights=weights),
            provenance=Provenance.REWEIGHTED if is_sample else problem.provenance,
            source=problem.source and _Altered(problem.source, self),
            held_out=problem.held_out and self.applied(problem.held_out, is_new),
        )


@dataclass(frozen=True)
class _Altered:
    """A source whose worlds go through the same rule as the problem's own."""

    source: Source
    rule: Resumption | Weighing

    @property
    def is_vectorised(self) -> bool:
        return self.source.is_vectorised

    def is_finite(self) -> bool:
        return self.source.is_finite()

    def noise(self) -> Noise | None:
        return self.source.noise()

    def draw(self, count: int, purpose: Purpose, *streams: int) -> Problem:
        return self.rule.applied(self.source.draw(count, purpose, *streams))

    def replicates(self, count: int, size: int, *streams: int) -> list[Problem]:
        return [self.rule.applied(own) for own in self.source.replicates(count, size, *streams)]


def require_listed_steps(old: Problem, moved: Problem) -> None:
    """A step function was checked only for the steps that runs from its own start can take."""
    horizon, left = old.spec.horizon, moved.spec.horizon
    if not old.spec.has_joint_outcomes:
        return
    before, now = (_fewest_steps(old, own.tables.start.column) for own in (old, moved))
    # A last step may give a value that its variable lacks, so a step counts as checked in full
    # only if another could follow it.
    checked, needed = (horizon or np.inf) - before, (left or np.inf) - now
    is_unchecked = np.isinf(before) | (checked < np.minimum(needed, 2))
    for state in np.flatnonzero(np.isfinite(now) & (needed > 0) & is_unchecked)[:1]:
        raise MCBRLError(
            f"From here a run can take steps from {label_text(old.spec.states[state])} that no run "
            "from the model's own start takes, so they were never checked. Give fewer steps_left, "
            "or make this the model's own start."
        )


def _fewest_steps(problem: Problem, starts: Ints) -> Floats:
    """[state], until a run can be going on there."""
    tables = problem.tables
    outcomes, goes_on = tables.outcomes, ~tables.outcomes.ends
    arcs = tables.pairs.state[outcomes.pair[goes_on]], outcomes.next_state[goes_on]
    graph = sparse.csr_matrix((np.ones(goes_on.sum()), arcs), (tables.num_states,) * 2)
    return dijkstra(graph, indices=starts, unweighted=True, min_only=True)
