"""The MOMDP as the kernels read it: K independent blocks, never the (S·K)² matrix.

A *choice* is a context and an action, numbered `context * A + action`. Its *moves* lead from the
context's states to its *arrivals*, the states that it can reach. Each of its *branches* is a
signal that can follow, whose *sightings* lead from the arrivals to the signal's context.
Moves into a terminal state are left out: nothing is earned or decided after them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcbrl_solver.arrays import Floats, Ints, members, offsets
from mcbrl_solver.contexts import Contexts, find_contexts
from mcbrl_solver.tables import Table, Tables


class Links(NamedTuple):
    """Groups of weighted links; link e weighs `scale[e] * pool[source[e], k]`."""

    start: Ints  # [group + 1]
    tail: Ints  # [link]
    head: Ints  # [link]
    source: Ints  # [link]
    scale: Floats  # [link]


class Dynamics(NamedTuple):
    discount: float
    num_actions: int
    pool: Floats  # [source, hypothesis]
    context_start: Ints  # [context + 1]
    context_state: Ints  # [slot]
    reward_source: Ints  # [state * A + action]
    reward_scale: Floats  # [state * A + action]
    moves: Links  # grouped by choice
    num_arrivals: Ints  # [choice]
    branch_start: Ints  # [choice + 1]
    branch_context: Ints  # [branch]
    sightings: Links  # grouped by branch
    widest: int  # the most states in a context, or arrivals of a choice
    most_branches: int

    def select(self, hypotheses: Ints | slice) -> Dynamics:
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
class Model:
    tables: Tables
    contexts: Contexts
    dynamics: Dynamics
    branch_signal: Ints  # [branch]

    @cached_property
    def sizes(self) -> Ints:
        """[context], its number of states."""
        return np.diff(self.contexts.start)

    @cached_property
    def step_cost(self) -> Floats:
        """[choice], roughly the nanoseconds that one step of a belief or a vector takes.

        The search shares out its effort by such counts and never by the clock, to be repeatable.
        """
        dynamics = self.dynamics
        sightings = np.diff(dynamics.sightings.start[dynamics.branch_start])
        rows = np.repeat(self.sizes, dynamics.num_actions) * 2 + dynamics.num_arrivals
        operations = np.diff(dynamics.moves.start) + sightings + rows
        return 30 + operations * (1.0 + 0.2 * self.tables.num_hypotheses)

    @cached_property
    def context_visible(self) -> Ints:
        """[context]"""
        return self.tables.visible[self.contexts.state[self.contexts.start[:-1]]]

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


def build_model(tables: Tables) -> Model:
    contexts = find_contexts(tables)
    num_states, num_actions = tables.num_states, tables.num_actions
    transition, observation, reward = tables.transition, tables.observation, tables.mean_reward
    num_choices = (len(contexts.start) - 1) * num_actions

    slot, choice = members(contexts.start, np.arange(num_choices) // num_actions)
    move, owner = members(
        transition.start, contexts.state[slot] * num_actions + choice % num_actions
    )
    continues = ~tables.terminal[transition.column[move]]
    move, slot, choice = move[continues], slot[owner[continues]], choice[owner[continues]]
    arrivals, arrival = np.unique(
        choice * num_states + transition.column[move], return_inverse=True
    )
    arrival_choice, arrival_state = np.divmod(arrivals, num_states)
    num_arrivals = np.bincount(arrival_choice, minlength=num_choices)
    arrival_slot = np.arange(len(arrivals)) - offsets(num_arrivals)[arrival_choice]
    tail = slot - contexts.start[choice // num_actions]
    moves = _links(num_choices, choice, tail, arrival_slot[arrival], transition, move, 0)

    sighting, owner = members(
        observation.start, arrival_state * num_actions + arrival_choice % num_actions
    )
    state = arrival_state[owner]
    signal = tables.visible[state] * tables.num_observations + observation.column[sighting]
    branches, branch = np.unique(
        arrival_choice[owner] * tables.num_signals + signal, return_inverse=True
    )
    branch_choice, branch_signal = np.divmod(branches, tables.num_signals)
    head = contexts.slots(contexts.of_signal[signal], state)
    shift = len(transition.pool)
    sightings = _links(
        len(branches), branch, arrival_slot[owner], head, observation, sighting, shift
    )

    num_branches = np.bincount(branch_choice, minlength=num_choices)
    dynamics = Dynamics(
        discount=float(tables.discount),
        num_actions=int(num_actions),
        pool=np.concatenate([transition.pool, observation.pool, reward.pool]),
        context_start=contexts.start,
        context_state=contexts.state,
        reward_source=reward.source + shift + len(observation.pool),
        reward_scale=reward.scale,
        moves=moves,
        num_arrivals=num_arrivals,
        branch_start=offsets(num_branches),
        branch_context=contexts.of_signal[branch_signal],
        sightings=sightings,
        widest=int(max(np.diff(contexts.start).max(initial=1), num_arrivals.max(initial=1))),
        most_branches=int(num_branches.max(initial=1)),
    )
    return Model(tables, contexts, dynamics, branch_signal)


def _links(
    num_groups: int, group: Ints, tail: Ints, head: Ints, table: Table, entry: Ints, shift: int
) -> Links:
    """`shift` is where the table's pool begins within the model's."""
    order = np.argsort(group, kind="stable")
    source = table.source[entry[order]]
    return Links(
        offsets(np.bincount(group, minlength=num_groups)),
        tail[order].astype(np.uint32),
        head[order].astype(np.uint32),
        np.where(source > 0, source + shift, 0).astype(np.uint32),
        table.scale[entry[order]],
    )
