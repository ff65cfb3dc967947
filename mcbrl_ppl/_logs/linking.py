"""How each row follows from the one above: by a step, across a gap, or in a new episode."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcbrl_ppl._logs.cells import MISSING
from mcbrl_ppl._logs.entries import Rows, terminal_visible_states
from mcbrl_ppl._logs.episode_ends import Marks
from mcbrl_ppl._logs.layouts import Contents, RowLayout, has_observation
from mcbrl_ppl._logs.order import Arranged, Order
from mcbrl_ppl._logs.steps import UNSTATED, may_be_unseen
from mcbrl_ppl._logs.table import filled_down
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_solver.base.arrays import Bools, Ints, first_members, group_numbers

LONGEST_GAP = 1000  # steps that are summed over. After more, a new episode begins


def skipped_periods(order: Order, layout: RowLayout) -> Ints:
    """[row], the steps before it that have no row. Rows that seem to be events have none."""
    spacing = order.spacing
    is_by_period = layout.uses_next_row and not spacing.is_within_days
    return spacing.skipped * (spacing.is_clear or is_by_period)


def _outlasting_gaps(skipped: Ints, begins: Bools, takes_step: Bools, spec: ModelSpec) -> Bools:
    """[row], whether the gap before it is too long, or runs past the horizon, to be bridged."""
    is_apart = (skipped > LONGEST_GAP) & ~begins
    if spec.horizon is None:
        return is_apart
    begins = begins | is_apart
    total = np.cumsum(skipped * ~begins + takes_step)
    origin = filled_down(total - takes_step, begins)
    rows = np.flatnonzero((skipped > 0) & ~begins & (total - origin > spec.horizon))
    # Each new episode restarts the clock for the gaps after it, so these go one by one.
    latest = 0
    for row in rows.tolist():
        if total[row] - max(origin[row], latest) > spec.horizon:
            is_apart[row], latest = True, total[row] - takes_step[row]
    return is_apart


def steps_taken(rows: Rows) -> Ints:
    """[row], the steps of its episode up to its own, with those that have no row."""
    total = np.cumsum(rows.skipped + rows.is_step)
    return total - filled_down(total - rows.is_step, rows.begins)


def _below(values: NDArray[Any]) -> NDArray[Any]:
    return np.roll(values, -1)


def _above(values: NDArray[Any]) -> NDArray[Any]:
    return np.roll(values, 1)


class Linking:
    """Joins a table's rows, which are in order, into episodes. Every array is over rows.

    In a log that `keeps_time`, a row with no action is a step all the same.
    """

    def __init__(
        self,
        records: Arranged,
        layout: RowLayout,
        spec: ModelSpec,
        contents: Contents,
        marks: Marks,
        keeps_time: bool,
    ) -> None:
        self._table, self._roles, groups, order = records
        self._order, self._layout, self._unit = order, layout, groups.unit[order.rows]
        self._spec, self._contents, self._marks = spec, contents, marks
        self._skipped, self._is_timed = skipped_periods(order, layout), bool(order.columns)
        self._has_action, self._keeps_time = contents.action >= 0, keeps_time
        is_empty = ~self._has_action & (contents.before == MISSING) & (contents.after == MISSING)
        is_empty &= (marks.ended != 1) | (layout.action is not None)
        if has_observation(spec):
            is_empty &= contents.observation < 0
        # Rows that are waiting to be filled in, such as next year's, say nothing.
        is_last = _below(order.is_first)
        self._is_waiting = filled_down(is_empty[::-1], (is_last | ~is_empty)[::-1])[::-1] & is_empty
        self._is_last = is_last | _below(self._is_waiting) | self._is_waiting
        # Whether the gap before a row ends its episode. It is known once `rows` has been called.
        self.is_apart = np.zeros(len(is_last), bool)

    def rows(self) -> Rows:
        rows = self._by_period() if self._layout.uses_next_row else self._by_step()
        # At the horizon "done" need not mean a terminal state.
        is_spent = self._marks.is_vague & (steps_taken(rows) == (self._spec.horizon or 0))
        is_seen = (rows.after >= 0) & (rows.observation >= 0)
        return rows._replace(ended=np.where(is_spent & is_seen, UNSTATED, rows.ended))

    def _by_period(self) -> Rows:
        """One row a period. A last state has a row with no action, which may hold the mark."""
        contents, marks, spec = self._contents, self._marks, self._spec
        is_terminal = terminal_visible_states(spec, contents.before)
        acts = self._has_action
        if self._layout.action is None:
            acts = ~is_terminal & ~marks.is_cut
        elif self._keeps_time:
            is_over = is_terminal | marks.is_cut | _above(marks.is_cut) | self._is_at_horizon()
            acts = acts | ~is_over
        else:  # a row that records nothing cannot be an episode's last state
            acts = acts | ((contents.before == MISSING) & _above(acts) & ~marks.is_cut)
        acts = acts & ~self._is_waiting
        closes = ~_below(self._has_action | (acts & ~marks.is_cut & ~_above(marks.is_cut)))
        goes_on = acts & ~self._is_last & (~marks.is_cut | closes)
        goes_on &= ~(is_terminal & _above(goes_on) & spec.is_mdp & self._ends_by_state())
        self.is_apart = _outlasting_gaps(
            self._skipped, ~_above(goes_on), acts & ~self._is_last | self._has_action, spec
        )
        goes_on &= ~_below(self.is_apart)
        takes_mark = goes_on & closes & _below(marks.is_cut)
        self._marks = marks = Marks(*(np.where(takes_mark, _below(own), own) for own in marks))
        # The row of a run that has ended may be repeated to the end of the survey.
        is_repeat = is_terminal & ~acts & ~self._order.is_first
        is_repeat &= _above(contents.before) == contents.before
        begins = ~_above(goes_on) & ~self._is_waiting & ~is_repeat
        skipped = self._skipped * _above(goes_on)
        after = np.where(goes_on & (_below(skipped) == 0), _below(contents.before), MISSING)
        is_marked = self._has_action & ~goes_on
        after = self._with_terminal_state(after, is_marked)
        is_step = goes_on | (is_marked & ((after >= 0) | self._is_unseen_ending()))
        # After a gap, the mark belongs to a step that has no row.
        is_own_mark = _below(skipped) == 0
        return Rows(
            begins=begins,
            skipped=skipped,
            is_step=is_step,
            before=contents.before,
            is_before_evidence=~begins,
            is_adrift=contents.before < 0,
            action=contents.action,
            after=after,
            observation=contents.observation,
            ended=np.where(is_own_mark, marks.ended, UNSTATED),
            ended_in_gap=np.where(_above(takes_mark), _above(marks.ended), UNSTATED),
            is_after_evidence=np.ones(len(begins), bool),
            is_cut=marks.is_cut & is_own_mark,
            is_cut_in_gap=_above(takes_mark),
            unit=self._unit,
        )

    def _by_step(self) -> Rows:
        """Each row has its own outcome."""
        contents, marks, table = self._contents, self._marks, self._table
        before, is_first = contents.before, self._order.is_first
        after = self._with_terminal_state(contents.after, self._has_action)
        acts = self._has_action | (self._layout.action is None)
        may_start = is_first | _above(marks.is_cut) | (not self._keeps_time)
        # A row with no action gives the state seen at the start, or else only the present state.
        is_told = contents.may_be_start & ((after != MISSING) | (is_first & (before == MISSING)))
        is_told &= ~self._is_waiting
        has_outcome = (after != MISSING) | self._is_unseen_ending()
        if has_observation(self._spec):
            has_outcome |= contents.observation >= 0
        is_open = ~has_outcome & (before != MISSING) & (self._is_last | (~acts & may_start))
        is_step = ~is_told & ~is_open & ~self._is_waiting

        begins = self._beginnings(after, is_step, is_told) & ~self._is_waiting
        self.is_apart = _outlasting_gaps(self._skipped, begins, is_step, self._spec)
        self.is_apart &= ~self._is_waiting
        begins |= self.is_apart
        table.refuse(is_told & ~begins, "this step has no action.")
        skipped = self._skipped * (~begins & ~self._is_waiting)
        # The next row may say where a step led. That is evidence only if the rows are of one run,
        # as a time shows, or states that always follow from the row above.
        is_compared = (before != MISSING) & _above((after != MISSING) & ~marks.is_cut) & ~is_first
        is_one_run = self._is_timed or (is_compared.any() and not begins[is_compared].any())
        is_filled = is_step & (after < 0) & _below(~begins & (skipped == 0) & (before != MISSING))
        is_filled &= (after == MISSING) | _below(before >= 0)
        return Rows(
            begins=begins,
            skipped=skipped,
            is_step=is_step,
            before=np.where(is_told, after, before),
            is_before_evidence=is_told & (after >= 0),
            is_adrift=(np.where(is_told, after, before) < MISSING) | self.is_apart & (before < 0),
            action=contents.action,
            after=np.where(is_filled, _below(before), after),
            observation=contents.observation,
            ended=marks.ended,
            ended_in_gap=np.full(len(begins), UNSTATED),
            is_after_evidence=~is_filled | is_one_run,
            is_cut=marks.is_cut,
            is_cut_in_gap=np.zeros(len(begins), bool),
            unit=self._unit,
        )

    def _beginnings(self, after: Ints, is_step: Bools, is_told: Bools) -> Bools:
        contents, marks, order = self._contents, self._marks, self._order
        is_timed, acts = self._is_timed, self._has_action | (self._layout.action is None)
        was_cut = _above(marks.is_cut & is_step)
        # An episode's name may come again, but only after other rows or with a new start.
        is_apart = np.abs(np.diff(order.rows, prepend=0)) > 1
        if {"episode", "ended"} <= self._roles.of.keys():
            was_cut &= is_apart | ~acts | (_above(marks.ended) != 1)
        is_next = self._skipped == 0
        follows_step = _above(is_step | is_told)
        jumps = is_next & (self._disagree(_above(after), contents.before) | contents.breaks)
        jumps |= ~follows_step & (contents.before != MISSING)
        is_again = is_told & is_apart & (not is_timed)
        stays = ~acts & (contents.before != MISSING) & ~jumps  # only the present state
        begins = order.is_first | (was_cut & ~stays) | jumps | is_again
        if self._spec.is_mdp and self._ends_by_state():
            begins |= _above(is_step & terminal_visible_states(self._spec, after)) & acts
        return begins

    def _disagree(self, one: Ints, other: Ints) -> Bools:
        """Whether no visible state fits both records."""
        found = (one >= 0) & (other >= 0) & (one != other)
        subsets = self._contents.subsets
        rows = np.flatnonzero(
            (np.minimum(one, other) < MISSING) & (one != MISSING) & (other != MISSING)
        )
        if len(rows):
            low, high = np.minimum(one, other)[rows], np.maximum(one, other)[rows]
            kind = group_numbers(MISSING - low, high - high.min())
            first = first_members(kind)
            agrees = [
                subsets[MISSING - 1 - a, b]
                if b >= 0
                else (subsets[MISSING - 1 - a] & subsets[MISSING - 1 - b]).any()
                for a, b in zip(low[first].tolist(), high[first].tolist(), strict=True)
            ]
            found[rows] = ~np.array(agrees)[kind]
        return found

    def _ends_by_state(self) -> bool:
        return not self._roles.of.keys() & {"episode", "ended"}

    def _is_unseen_ending(self) -> Bools:
        return (self._marks.ended == 1) & may_be_unseen(self._spec)

    def _place_in_series(self) -> Ints:
        """The periods before each row, since its series began or the last mark."""
        total = np.cumsum(self._skipped + 1)
        return total - filled_down(total, self._order.is_first | _above(self._marks.is_cut))

    def _is_at_horizon(self) -> Bools:
        horizon = self._spec.horizon
        if horizon is None:
            return np.zeros(len(self._skipped), bool)
        return self._place_in_series() % (horizon + 1) == horizon

    def _with_terminal_state(self, after: Ints, acts: Bools) -> Ints:
        """A mark says where a step led, in a world that has one terminal state."""
        spec, marks = self._spec, self._marks
        if may_be_unseen(spec) or len(spec.terminal) != 1:
            return after
        is_spent = marks.is_vague & (self._place_in_series() + 1 == (spec.horizon or 0))
        is_over = acts & (after < 0) & marks.says_ended & ~is_spent
        return np.where(is_over, spec.terminal[0], after)
