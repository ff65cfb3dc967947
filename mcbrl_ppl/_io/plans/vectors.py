"""The alpha-vectors of a saved plan, in terms that hold however the solver groups states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._io.plans.checked import Arrays, Lists, floats, indices, require
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Floats, Ints, distinct, members, owners
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.problem.tables import Tables


class SavedVectors(NamedTuple):
    """A controller's vectors and edges, as a saved plan holds them."""

    state_sets: Lists
    state_set: Ints  # [vector], the states that it covers
    action: Ints  # [vector]
    steps_left: Ints  # [vector], 0 without a horizon
    values: Floats  # [row, world], a row for each state of each vector
    edges: Lists  # the full observations that can follow each vector
    target: Ints  # [edge]
    start: Ints  # [visible state], the first vector, or -1

    @staticmethod
    def of(space: Space, vectors: Vectors) -> SavedVectors:
        if vectors.entry_nodes is None:
            raise MCBRLError(
                "This plan's vectors are not the solver's own. Save them with export_policy."
            )
        nodes, horizon = vectors.nodes, space.tables.objective.horizon
        stage, state_set = space.stage_of(nodes.support)
        start = np.full(space.tables.num_visible, -1)
        start[space.start_visible] = vectors.entry_nodes[: len(space.start_visible)]
        return SavedVectors(
            Lists(space.supports.start, space.supports.state),
            state_set,
            nodes.actions(space),
            (horizon or 0) - stage,
            vectors.values,
            Lists(nodes.edge_start, space.full_observations_of(nodes.branches(space))),
            nodes.child,
            start,
        )

    def arrays(self) -> Arrays:
        return {
            **self.state_sets.arrays("state_sets", "state"),
            "vectors/state_set": self.state_set,
            "vectors/action": self.action,
            "vectors/steps_left": self.steps_left,
            "vectors/values": self.values,
            **self.edges.arrays("edges", "observation"),
            "edges/target": self.target,
            "start_vectors": self.start,
        }

    @staticmethod
    def read(arrays: Arrays, tables: Tables) -> SavedVectors:
        """Checks each vector by itself. `require_closed` checks where the edges lead."""
        state_sets, state_set, action = read_choices(arrays, tables)
        count, horizon = len(action), tables.objective.horizon or 0
        num_rows = int(state_sets.sizes[state_set].sum())
        edges = Lists.read(arrays, "edges", "observation", count, tables.num_full_obs)
        return SavedVectors(
            state_sets,
            state_set,
            action,
            indices(arrays, "vectors/steps_left", count, horizon + 1, least=min(horizon, 1)),
            floats(arrays, "vectors/values", (num_rows, tables.num_worlds)),
            edges,
            indices(arrays, "edges/target", len(edges.item), count),
            indices(arrays, "start_vectors", tables.num_visible, count, least=-1),
        )

    def require_closed(self, tables: Tables) -> None:
        """Wherever a run goes, an edge leads to a vector that covers its state and its step."""
        horizon, goes_on = tables.objective.horizon, np.flatnonzero(self.steps_left != 1)
        after = Successors.of(
            tables, self.state_sets, self.state_set[goes_on], self.action[goes_on]
        )
        tail = goes_on[owners(after.edges.start)]
        expected = Lists.of_entries(len(self.action), tail, after.edges.item)
        require(self.edges.equals(expected), "edges/observation")
        steps_after = self.steps_left[tail] - (horizon is not None)
        require(np.array_equal(self.steps_left[self.target], steps_after), "edges/target")
        num_sets = len(self.state_sets.sizes)
        links = distinct(after.branch * num_sets + self.state_set[self.target])
        state, link = after.states.items_of(links // num_sets)
        require(self._covers(links[link] % num_sets, state, tables), "edges/target")

        state = start_states(tables)
        first = self.start[tables.visible[state]]
        is_start = np.isin(np.arange(tables.num_visible), tables.visible[state])
        require(
            np.array_equal(self.start >= 0, is_start)
            and (self.steps_left[first] == (horizon or 0)).all()
            and self._covers(self.state_set[first], state, tables),
            "start_vectors",
        )

    def _covers(self, state_set: Ints, state: Ints, tables: Tables) -> bool:
        covered = owners(self.state_sets.start) * tables.num_states + self.state_sets.item
        return bool(np.isin(state_set * tables.num_states + state, covered).all())


def read_choices(arrays: Arrays, tables: Tables) -> tuple[Lists, Ints, Ints]:
    """The sets of states, and each vector's set and action."""
    sets = Lists.read(arrays, "state_sets", "state", None, tables.num_states)
    require(sets.sizes.all(), "state_sets/offsets")
    visible = tables.visible[sets.item[sets.start[:-1]]]  # [set]
    look_alike = np.array_equal(tables.visible[sets.item], visible[owners(sets.start)])
    require(look_alike and not tables.terminal[sets.item].any(), "state_sets/state")
    state_set = indices(arrays, "vectors/state_set", None, len(visible))
    action = indices(arrays, "vectors/action", len(state_set), tables.num_actions)
    require(len(action) and tables.available[visible[state_set], action].all(), "vectors/action")
    return sets, state_set, action


def start_states(tables: Tables) -> Ints:
    """The states where a run can start and have something to decide."""
    return tables.start.column[~tables.terminal[tables.start.column]]


class Successors(NamedTuple):
    """What can follow each vector's action. Vectors of one set and one action share branches."""

    edges: Lists  # each vector's full observations
    branch: Ints  # [edge]
    states: Lists  # those that each branch can lead to

    @staticmethod
    def of(tables: Tables, state_sets: Lists, state_set: Ints, action: Ints) -> Successors:
        prob, _, arrivals = tables.outcomes
        choices, choice_of = np.unique(state_set * tables.num_actions + action, return_inverse=True)
        state, choice = state_sets.items_of(choices // tables.num_actions)
        pair = tables.pairs.number[state, choices[choice] % tables.num_actions]
        arrival, at = Lists(prob.start, prob.column).items_of(pair)
        reached = distinct((choice[at] * len(arrivals.state) + arrival)[~arrivals.ends[arrival]])
        choice, arrival = np.divmod(reached, len(arrivals.state))

        obs_entry, at = members(arrivals.observation.start, arrival)
        full_obs, state = tables.obs_entries()[1][obs_entry], arrivals.state[arrival[at]]
        branches, branch = np.unique(
            choice[at] * tables.num_full_obs + full_obs, return_inverse=True
        )
        landings = np.divmod(distinct(branch * tables.num_states + state), tables.num_states)
        seen = Lists.of_entries(len(choices), *np.divmod(branches, tables.num_full_obs))
        edge_branch, tail = members(seen.start, choice_of)
        edges = Lists.of_entries(len(action), tail, seen.item[edge_branch])
        return Successors(edges, edge_branch, Lists.of_entries(len(branches), *landings))
