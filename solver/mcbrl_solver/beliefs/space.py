"""The MOMDP as the kernels read it: K independent blocks, never the (S·K)² matrix.

A *choice* is a context and one of its available actions, with a *cell* for each of the context's
states. Its *moves* lead from those states to its *arrivals*. Each of its *branches* is a signal
that can follow, whose *sightings* lead from the arrivals to the signal's context. Outcomes that
end the run are left out: nothing is earned or decided after them.

Where it saves work the wiring is *direct*: its arrivals are the context's own states, so that moves
change nothing, and a sighting is a move and an observation in one.

With a horizon, contexts, choices and branches come once for each *stage*, or step, in that order.
Branches lead to the next stage, and the last has none. Moves and sightings are stored only for the
first stage, and serve all. So the rest of the solver needs to know nothing of time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints, members, offsets
from mcbrl_solver.beliefs import costs
from mcbrl_solver.beliefs.contexts import Contexts
from mcbrl_solver.problem.tables import Tables


class Links(NamedTuple):
    """Groups of weighted links; link e weighs `scale[e] * pool[source[e], k]`."""

    start: Ints  # [group + 1]
    tail: Ints  # [link]
    head: Ints  # [link]
    source: Ints  # [link]
    scale: Floats  # [link]


class Wiring(NamedTuple):
    discount: float
    leak: float  # the objective's `per_step(1)`, which is 1 − γ without a horizon
    pool: Floats  # [source, hypothesis]
    context_start: Ints  # [context + 1], counting states
    choice_start: Ints  # [context + 1]
    cell_start: Ints  # [choice + 1]
    reward_source: Ints  # [cell of one stage]
    reward_scale: Floats  # [cell of one stage]
    moves: Links  # grouped by the choices of one stage
    num_arrivals: Ints  # [choice of one stage]
    branch_start: Ints  # [choice + 1]
    branch_context: Ints  # [branch]
    sightings: Links  # grouped by the branches of one stage
    widest: int  # the most states in a context, or arrivals of a choice
    most_choices: int
    most_branches: int
    is_direct: bool
    is_plain: bool  # direct, with one state to a context and one sighting to a branch

    def select(self, hypotheses: Ints | slice) -> Wiring:
        return self._replace(pool=np.ascontiguousarray(self.pool[:, hypotheses]))


class Beliefs(NamedTuple):
    """A batch of beliefs, not normalised, each over the states of its own context."""

    context: Ints  # [belief]
    row_start: Ints  # [belief + 1]
    mass: Floats  # [row, hypothesis]

    def take(self, chosen: Ints) -> Beliefs:
        rows, _ = members(self.row_start, chosen)
        return Beliefs(
            self.context[chosen], offsets(np.diff(self.row_start)[chosen]), self.mass[rows]
        )

    def join(self, other: Beliefs) -> Beliefs:
        return Beliefs(
            np.concatenate([self.context, other.context]),
            np.concatenate([self.row_start, self.row_start[-1] + other.row_start[1:]]),
            np.concatenate([self.mass, other.mass]),
        )

    def totals(self) -> Floats:
        """[belief]"""
        return np.add.reduceat(self.mass.sum(axis=1), self.row_start[:-1])

    def dot(self, vectors: Floats) -> Floats:
        """[belief], the product of each belief with its own rows of `vectors[row, hypothesis]`."""
        return np.add.reduceat(np.einsum("rk,rk->r", self.mass, vectors), self.row_start[:-1])


@dataclass(frozen=True, eq=False)
class Space:
    tables: Tables
    contexts: Contexts  # of one stage
    wiring: Wiring
    choice_context: Ints  # [choice]
    choice_action: Ints  # [choice]
    cell_pair: Ints  # [cell of one stage]
    branch_signal: Ints  # [branch of one stage]
    is_idle: Bools | None = None  # [state], once endings have been found

    @cached_property
    def sizes(self) -> Ints:
        """[context], its number of states."""
        return np.diff(self.wiring.context_start)

    @property
    def num_contexts(self) -> int:
        return len(self.sizes)

    @cached_property
    def step_cost(self) -> Floats:
        """[choice], of one step of a belief or a vector."""
        wiring, stages = self.wiring, self.tables.objective.num_stages
        sightings = np.diff(wiring.sightings.start[wiring.branch_start[: len(wiring.moves.start)]])
        rows = np.diff(wiring.cell_start[: len(wiring.moves.start)]) * 2 + wiring.num_arrivals
        operations = sightings + (rows // 3 * 2 if wiring.is_direct else rows)
        operations += 0 if wiring.is_direct else np.diff(wiring.moves.start)
        return np.tile(costs.step(operations, self.tables.num_hypotheses), stages)

    @cached_property
    def context_visible(self) -> Ints:
        """[context]"""
        first_states = self.contexts.state[self.contexts.start[:-1]]
        return np.tile(self.tables.visible[first_states], self.tables.objective.num_stages)

    @cached_property
    def start_visible(self) -> Ints:
        """[root], the visible states that a run can start in."""
        return np.flatnonzero(self.contexts.of_start >= 0)

    @cached_property
    def starts(self) -> Beliefs:
        """P(s | k) at the start, split by what the agent sees of s."""
        tables = self.tables
        entries = np.flatnonzero(~tables.terminal[tables.start.column])
        state = tables.start.column[entries]
        root = np.searchsorted(self.start_visible, tables.visible[state])
        starts = self.empty_beliefs(self.contexts.of_start[self.start_visible])
        rows = starts.row_start[root] + self.contexts.slots(starts.context[root], state)
        starts.mass[rows] = tables.start.values(entries)
        return starts

    @cached_property
    def roots(self) -> Beliefs:
        """P(s, k) at the start, split in the same way."""
        return self.starts._replace(mass=self.starts.mass * self.tables.weights)

    def empty_beliefs(self, context: Ints) -> Beliefs:
        row_start = offsets(self.sizes[context])
        return Beliefs(context, row_start, np.zeros((row_start[-1], self.tables.num_hypotheses)))

    def at_stage(self, context: Ints, stage: Ints | int) -> Ints:
        """A context of the first stage, after so many steps. -1 stays, and marks the horizon."""
        horizon = self.tables.objective.horizon
        if horizon is None:
            return context
        return np.where(
            (context < 0) | (stage >= horizon), -1, context + stage * self.contexts.size
        )

    def stage_of(self, context: Ints) -> tuple[Ints, Ints]:
        """Its stage, and the same context at the first."""
        return np.divmod(context, max(self.contexts.size, 1))

    def states_of(self, context: Ints) -> tuple[Ints, Ints]:
        """The states of these contexts, end to end, and the position in `context` of each."""
        slot, position = members(self.contexts.start, self.stage_of(context)[1])
        return self.contexts.state[slot], position

    def pairs_of(self, choice: Ints) -> tuple[Ints, Ints]:
        """The pairs in these choices' cells, end to end, and the position in `choice` of each."""
        cell, position = members(self.wiring.cell_start, choice)
        return self.cell_pair[cell % max(len(self.cell_pair), 1)], position

    def signals_of(self, branch: Ints) -> Ints:
        return self.branch_signal[branch % max(len(self.branch_signal), 1)]

    def choice_of(self, context: Ints, action: Ints) -> Ints:
        """-1 where the action is not available."""
        pairs = self.tables.pairs
        state = self.contexts.state[self.contexts.start[self.stage_of(context)[1]]]
        pair = pairs.number[state, action]
        return np.where(pair < 0, -1, self.wiring.choice_start[context] + pair - pairs.start[state])

    def choice_or_first(self, context: Ints, action: Ints) -> Ints:
        return np.maximum(self.choice_of(context, action), self.wiring.choice_start[context])

    def mean_world(self) -> Space:
        """With the same contexts."""
        tables, pool = self.tables.mean(), self.wiring.pool @ self.tables.weights[:, None]
        wiring = self.wiring._replace(pool=pool)
        if self.tables.objective.needs_ending:  # the mean world's runs have a length of their own
            objective = tables.objective
            wiring = wiring._replace(discount=objective.discount, leak=objective.per_step(1.0))
        return replace(self, tables=tables, wiring=wiring)

    def heaviest(self, share: float, fewest: int) -> Space:
        """About this share of the worlds, those of most weight."""
        weights = self.tables.weights
        count = max(int(min(share, 1) * len(weights)), fewest)
        if count >= len(weights):
            return self
        return self.select(np.sort(np.argsort(-weights, kind="stable")[:count]))

    def select(self, hypotheses: Ints | slice) -> Space:
        """Some of the worlds, with the same contexts."""
        tables, wiring = self.tables.select(hypotheses), self.wiring.select(hypotheses)
        return replace(self, tables=tables, wiring=wiring)
