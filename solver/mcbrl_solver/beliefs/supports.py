"""Belief supports: the states that the agent can be in, given only its latest full observation.

A belief or an alpha-vector needs numbers for the states of one support and no others. In an MDP
each state is a support. In a large POMDP with a local sensor a support is a few neighbouring
states, far fewer than share a visible state.
"""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Ints, distinct, offsets, owners
from mcbrl_solver.problem.tables import Tables

SMALL_CLASS = 8  # visible states that hide no more states than this are not worth splitting
_MOST_OVERLAP = 24  # supports that a state may belong to on average, before splitting costs more


class BeliefSupports(NamedTuple):
    """The states of each belief support, and the support that each observation leads to."""

    start: Ints  # [support + 1]
    state: Ints  # [slot], each belief support's states, rising
    of_full_obs: Ints  # [full observation], or -1 for one that cannot occur
    of_start: Ints  # [visible state], or -1 where no run starts

    @property
    def size(self) -> int:
        return len(self.start) - 1

    def slots(self, support: Ints, state: Ints) -> Ints:
        """The position of each state within its belief support."""
        width = int(self.state.max(initial=0)) + 1
        keys = owners(self.start) * width + self.state
        return np.searchsorted(keys, support * width + state) - self.start[support]


def find_supports(tables: Tables, most_overlap: int = _MOST_OVERLAP) -> BeliefSupports:
    """Small visible states are kept whole, so their belief supports do not depend on the draws."""
    split = tables.class_sizes.max() > SMALL_CLASS
    live = tables.reachable() if split else ~tables.terminal

    # An *event* is a full observation or, numbered after those, a start in some visible state.
    arrivals, (arrival, full_obs) = tables.outcomes.arrivals, tables.obs_entries()
    goes_on = ~arrivals.ends[arrival]
    starts = tables.num_full_obs + tables.visible[tables.start.column]
    event = np.concatenate([full_obs[goes_on], starts])
    state = np.concatenate([arrivals.state[arrival[goes_on]], tables.start.column])
    event, state = np.divmod(
        distinct((event * tables.num_states + state)[live[state]]), tables.num_states
    )
    events, first = np.unique(event, return_index=True)

    groups: list[Ints] = []
    if split and len(events):
        groups, group_of_event = _cover(np.split(state, first[1:]))
    of_event = np.full(tables.num_full_obs + tables.num_visible, -1)
    if groups and sum(map(len, groups)) <= most_overlap * live.sum():
        of_event[events] = group_of_event
        sizes, states = np.array([len(group) for group in groups]), np.concatenate(groups)
    else:
        states = np.flatnonzero(live)
        states = states[np.argsort(tables.visible[states], kind="stable")]
        classes, sizes = np.unique(tables.visible[states], return_counts=True)
        of_event[events] = np.searchsorted(classes, tables.visible[state[first]])
    return BeliefSupports(offsets(sizes), states, *np.split(of_event, [tables.num_full_obs]))


def _cover(supports: list[Ints]) -> tuple[list[Ints], Ints]:
    """Let a set of states join a larger one that it half fills, so that they share vectors."""
    groups: list[Ints] = []
    sets: list[set[int]] = []
    holding: dict[int, list[int]] = {}
    chosen = np.empty(len(supports), np.int64)
    for index in sorted(range(len(supports)), key=lambda index: -len(supports[index])):
        support = set(supports[index].tolist())
        for group in holding.get(int(supports[index][0]), []):
            if len(sets[group]) <= 2 * len(support) and support <= sets[group]:
                break
        else:
            group = len(groups)
            groups.append(supports[index])
            sets.append(support)
            for state in support:
                holding.setdefault(state, []).append(group)
        chosen[index] = group
    return groups, chosen
