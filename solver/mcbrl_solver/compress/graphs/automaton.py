"""A policy graph as arrays, and its unfolding on the belief supports of some worlds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Ints, distinct, members, offsets, owners
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.policies.controller import Controller


class TooLarge(Exception):
    """The graph unfolds to more rows than were allowed."""


class MissingEdge(Exception):
    """A run can need an edge that the graph lacks."""

    def __init__(self, node: int, full_obs: int) -> None:
        self.node, self.full_obs = node, full_obs


class Unavailable(Exception):
    """A run can come to a node in a visible state where its action is not available."""

    def __init__(self, node: int, visible: int) -> None:
        self.node, self.visible = node, visible


@dataclass(frozen=True, eq=False)
class Automaton:
    """A policy graph. Its edges know only full observations, so it can run in any world."""

    num_observations: int
    action: Ints  # [node]
    tail: Ints  # [edge], sorted by tail and then full observation
    full_obs: Ints  # [edge]
    head: Ints  # [edge]
    start: Ints  # [visible state], or -1
    fallback: Ints  # [visible state], where a full observation without an edge leads, or -1

    @staticmethod
    def of_controller(space: Space, controller: Controller, root_nodes: Ints) -> Automaton:
        """The controller as a graph, with edges only for the full observations that can occur."""
        start, fallback = np.full((2, space.tables.num_visible), -1)
        start[space.start_visible] = root_nodes
        full_obs = space.full_observations_of(controller.branches(space))
        edges = owners(controller.edge_start), full_obs, controller.child
        action = controller.actions(space)
        return Automaton(space.tables.num_observations, action, *edges, start, fallback)

    @staticmethod
    def of_table(space: Space, action: Ints, head: Ints, root_nodes: Ints | int) -> Automaton:
        """`head[node]` has a column for each full observation that can occur in the space."""
        start, fallback = np.full((2, space.tables.num_visible), -1)
        start[space.start_visible] = root_nodes
        tail, column = np.indices(head.shape).reshape(2, -1)
        edges = tail, np.unique(space.branch_full_obs)[column], head.ravel()
        return Automaton(space.tables.num_observations, action, *edges, start, fallback)

    @property
    def size(self) -> int:
        return len(self.action)

    @property
    def num_full_obs(self) -> int:
        return len(self.start) * self.num_observations

    @cached_property
    def edge_start(self) -> Ints:
        return offsets(np.bincount(self.tail, minlength=self.size))

    @cached_property
    def _keys(self) -> Ints:
        return np.append(self.tail * self.num_full_obs + self.full_obs, np.iinfo(np.int64).max)

    def edges_for(self, node: Ints, full_obs: Ints) -> Ints:
        """The edge that each node has for each full observation, or -1."""
        keys = node * self.num_full_obs + full_obs
        at = np.searchsorted(self._keys, keys)
        return np.where(self._keys[at] == keys, at, -1)

    def successors(self, node: Ints, full_obs: Ints) -> Ints:
        edge = self.edges_for(node, full_obs)
        following = self.fallback[full_obs // self.num_observations]
        following[edge >= 0] = self.head[edge[edge >= 0]]
        for at in np.flatnonzero(following < 0)[:1]:
            raise MissingEdge(int(node[at]), int(full_obs[at]))
        return following

    @staticmethod
    def sorted(
        num_observations: int,
        action: Ints,
        tail: Ints,
        full_obs: Ints,
        head: Ints,
        start: Ints,
        fallback: Ints,
    ) -> Automaton:
        """Build a graph from unsorted edges. Of several for one observation, the first is kept."""
        first = np.unique(tail * len(start) * num_observations + full_obs, return_index=True)[1]
        edges = tail[first], full_obs[first], head[first]
        return Automaton(num_observations, action, *edges, start, fallback)

    def renamed(self, name: Ints) -> Automaton:
        """Give node n the number `name[n]`: equal names merge, and -1 drops the node."""
        action = np.zeros(name.max() + 1, np.int64)
        action[name[name >= 0]] = self.action[name >= 0]
        kept, name = name[self.tail] >= 0, np.append(name, -1)
        edges = name[self.tail[kept]], self.full_obs[kept], name[self.head[kept]]
        return self.sorted(
            self.num_observations, action, *edges, name[self.start], name[self.fallback]
        )


class Unfolded(NamedTuple):
    """A controller with a node for each (graph node, belief support) pair that a run can reach."""

    controller: Controller
    root_nodes: Ints
    graph_node: Ints  # [node]


def unfold(
    space: Space, automaton: Automaton, start: Ints | None = None, most_rows: float = np.inf
) -> Unfolded:
    """`start[..., root]` lists nodes to start from, in place of the automaton's own."""
    layout, num_supports = space.layout, space.num_supports
    start = automaton.start[space.start_visible] if start is None else start
    roots = (start * num_supports + space.starts.support).ravel()
    frontier, seen = distinct(roots), set(roots.tolist())
    pairs: list[Ints] = [roots[:0]]
    children, size = [roots[:0]], 0
    while len(frontier):
        node, support = np.divmod(frontier, num_supports)
        choice = space.choice_of(support, automaton.action[node])
        for at in np.flatnonzero(choice < 0)[:1]:
            raise Unavailable(int(node[at]), int(space.support_visible[support[at]]))
        branch, owner = members(layout.branch_start, choice)
        following = automaton.successors(node[owner], space.full_observations_of(branch))
        pairs.append(frontier)
        children.append(following * num_supports + layout.branch_support[branch])
        frontier = distinct(children[-1])
        if space.tables.objective.horizon is None:  # a stage is never met twice
            found = set(frontier.tolist()) - seen
            seen |= found
            frontier = np.array(sorted(found), np.int64)
        size += int(space.sizes[support].sum())
        if size > most_rows:
            raise TooLarge

    pair = np.concatenate(pairs)
    order = np.argsort(pair)
    child = order[np.searchsorted(pair[order], np.concatenate(children))]
    root_nodes = order[np.searchsorted(pair[order], roots)]
    node, support = np.divmod(pair, max(num_supports, 1))
    controller = Controller.build(space, space.choice_of(support, automaton.action[node]), child)
    controller, kept, entries = controller.pruned(space, root_nodes)
    return Unfolded(controller, entries, node[kept])
