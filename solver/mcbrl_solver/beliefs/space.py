"""The MOMDP as the kernels read it: K independent blocks, never the (S·K)² matrix.

A *choice* is a belief support and one of its available actions. It has a *cell* for each state of
the support, and its *moves* lead from those states to its *arrivals*. Each of its *branches* is a
full observation that can follow, whose *observation entries* lead from the arrivals to the next
support. Outcomes that end the run are left out: nothing is earned or decided after them.

Where it saves work the layout is *direct*: a choice's arrivals are the support's own states, so
that moves change nothing, and an observation entry is a move and an observation in one.

With a horizon, supports, choices and branches come once for each *stage*, or step, in that order.
Branches lead to the next stage, and the last has none. Moves and observation entries are stored
only for the first stage, and serve all. So the rest of the solver needs to know nothing of time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints, members, offsets
from mcbrl_solver.beliefs import costs
from mcbrl_solver.beliefs.supports import BeliefSupports
from mcbrl_solver.problem.tables import Tables


class Links(NamedTuple):
    """Groups of weighted links; link e weighs `scale[e] * pool[source[e], k]`."""

    start: Ints  # [group + 1]
    tail: Ints  # [link]
    head: Ints  # [link]
    source: Ints  # [link]
    scale: Floats  # [link]


class SparseLayout(NamedTuple):
    """The K worlds' probabilities and rewards, in the flat arrays that the kernels read."""

    discount: float
    leak: float  # the objective's `per_step(1)`, which is 1 − γ without a horizon
    pool: Floats  # [source, world]
    support_start: Ints  # [support + 1], counting states
    choice_start: Ints  # [support + 1]
    cell_start: Ints  # [choice + 1]
    reward_source: Ints  # [cell of one stage]; with a final reward, then those of the last stage
    reward_scale: Floats  # the same
    moves: Links  # grouped by the choices of one stage
    num_arrivals: Ints  # [choice of one stage]
    branch_start: Ints  # [choice + 1]
    branch_support: Ints  # [branch]
    obs_entries: Links  # grouped by the branches of one stage
    widest: int  # the most states in a belief support, or arrivals of a choice
    most_choices: int
    most_branches: int
    is_direct: bool
    is_plain: bool  # direct, with one state to a support and one observation entry to a branch

    def select(self, worlds: Ints | slice) -> SparseLayout:
        return self._replace(pool=np.ascontiguousarray(self.pool[:, worlds]))


class Beliefs(NamedTuple):
    """A batch of beliefs, not normalised, each over the states of its own belief support."""

    support: Ints  # [belief]
    row_start: Ints  # [belief + 1]
    mass: Floats  # [row, world]

    def take(self, chosen: Ints) -> Beliefs:
        rows, _ = members(self.row_start, chosen)
        return Beliefs(
            self.support[chosen], offsets(np.diff(self.row_start)[chosen]), self.mass[rows]
        )

    def join(self, other: Beliefs) -> Beliefs:
        return Beliefs(
            np.concatenate([self.support, other.support]),
            np.concatenate([self.row_start, self.row_start[-1] + other.row_start[1:]]),
            np.concatenate([self.mass, other.mass]),
        )

    def totals(self) -> Floats:
        """[belief]"""
        return np.add.reduceat(self.mass.sum(axis=1), self.row_start[:-1])

    def dot(self, vectors: Floats) -> Floats:
        """[belief], the product of each belief with its own rows of `vectors[row, world]`."""
        return np.add.reduceat(np.einsum("rk,rk->r", self.mass, vectors), self.row_start[:-1])


@dataclass(frozen=True, eq=False)
class Space:
    """K worlds, with the belief supports and the choices that both bounds work on."""

    tables: Tables
    supports: BeliefSupports  # of one stage
    layout: SparseLayout
    choice_support: Ints  # [choice]
    choice_action: Ints  # [choice]
    cell_pair: Ints  # [cell of one stage]
    branch_full_obs: Ints  # [branch of one stage]
    is_idle: Bools | None = None  # [state], once endings have been found

    @cached_property
    def sizes(self) -> Ints:
        """[support], its number of states."""
        return np.diff(self.layout.support_start)

    @property
    def num_supports(self) -> int:
        return len(self.sizes)

    @cached_property
    def step_cost(self) -> Floats:
        """[choice], of one step of a belief or a vector."""
        layout, stages = self.layout, self.tables.objective.num_stages
        first_branch = layout.branch_start[: len(layout.moves.start)]
        obs_entries = np.diff(layout.obs_entries.start[first_branch])
        rows = np.diff(layout.cell_start[: len(layout.moves.start)]) * 2 + layout.num_arrivals
        operations = obs_entries + (rows // 3 * 2 if layout.is_direct else rows)
        operations += 0 if layout.is_direct else np.diff(layout.moves.start)
        return np.tile(costs.step(operations, self.tables.num_worlds), stages)

    @cached_property
    def support_visible(self) -> Ints:
        """[support], the visible state that its states share."""
        first_states = self.supports.state[self.supports.start[:-1]]
        return np.tile(self.tables.visible[first_states], self.tables.objective.num_stages)

    @cached_property
    def start_visible(self) -> Ints:
        """[root], the visible states that a run can start in."""
        return np.flatnonzero(self.supports.of_start >= 0)

    @cached_property
    def starts(self) -> Beliefs:
        """P(s | k) at the start, split by what the agent sees of s."""
        tables = self.tables
        entries = np.flatnonzero(~tables.terminal[tables.start.column])
        state = tables.start.column[entries]
        root = np.searchsorted(self.start_visible, tables.visible[state])
        starts = self.empty_beliefs(self.supports.of_start[self.start_visible])
        rows = starts.row_start[root] + self.supports.slots(starts.support[root], state)
        starts.mass[rows] = tables.start.values(entries)
        return starts

    @cached_property
    def roots(self) -> Beliefs:
        """P(s, k) at the start, split in the same way."""
        return self.starts._replace(mass=self.starts.mass * self.tables.weights)

    def empty_beliefs(self, support: Ints) -> Beliefs:
        row_start = offsets(self.sizes[support])
        return Beliefs(support, row_start, np.zeros((row_start[-1], self.tables.num_worlds)))

    def at_stage(self, support: Ints, stage: Ints | int) -> Ints:
        """A support of the first stage, after so many steps. -1 stays, and marks the horizon."""
        horizon = self.tables.objective.horizon
        if horizon is None:
            return support
        is_over = (support < 0) | (stage >= horizon)
        return np.where(is_over, -1, support + stage * self.supports.size)

    def stage_of(self, support: Ints) -> tuple[Ints, Ints]:
        """Each support's stage, and the number that the same support has in the first stage."""
        return np.divmod(support, max(self.supports.size, 1))

    def states_of(self, support: Ints) -> tuple[Ints, Ints]:
        """The states of these supports, end to end, and the position in `support` of each."""
        slot, position = members(self.supports.start, self.stage_of(support)[1])
        return self.supports.state[slot], position

    def pairs_of(self, choice: Ints) -> tuple[Ints, Ints]:
        """The pairs in these choices' cells, end to end, and the position in `choice` of each."""
        cell, position = members(self.layout.cell_start, choice)
        return self.cell_pair[cell % max(len(self.cell_pair), 1)], position

    def full_observations_of(self, branch: Ints) -> Ints:
        return self.branch_full_obs[branch % max(len(self.branch_full_obs), 1)]

    def choice_of(self, support: Ints, action: Ints) -> Ints:
        """The choice that takes each action in each support, or -1 where it is not available."""
        pairs = self.tables.pairs
        state = self.supports.state[self.supports.start[self.stage_of(support)[1]]]
        pair = pairs.number[state, action]
        return np.where(pair < 0, -1, self.layout.choice_start[support] + pair - pairs.start[state])

    def choice_or_first(self, support: Ints, action: Ints) -> Ints:
        return np.maximum(self.choice_of(support, action), self.layout.choice_start[support])

    def mean_world(self) -> Space:
        """The space of the one world that has the mean tables, with the same belief supports."""
        tables, pool = self.tables.mean(), self.layout.pool @ self.tables.weights[:, None]
        layout = self.layout._replace(pool=pool)
        if self.tables.objective.needs_ending:  # the mean world's runs have a length of their own
            objective = tables.objective
            layout = layout._replace(discount=objective.discount, leak=objective.per_step(1.0))
        return replace(self, tables=tables, layout=layout)

    def heaviest(self, share: float, fewest: int) -> Space:
        """The space of about this share of the worlds, which are those of most weight."""
        weights = self.tables.weights
        count = max(int(min(share, 1) * len(weights)), fewest)
        if count >= len(weights):
            return self
        return self.select(np.sort(np.argsort(-weights, kind="stable")[:count]))

    def select(self, worlds: Ints | slice) -> Space:
        """Some of the worlds, with the same belief supports."""
        tables, layout = self.tables.select(worlds), self.layout.select(worlds)
        return replace(self, tables=tables, layout=layout)
