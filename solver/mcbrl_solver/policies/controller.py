"""A closed finite-state controller whose nodes each belong to one belief support."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Ints, members, offsets
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.beliefs.space import Space


class Controller(NamedTuple):
    """Nodes that each make one choice, with an edge to a child for each of its branches."""

    choice: Ints  # [node]
    support: Ints  # [node]
    row_start: Ints  # [node + 1], its rows in an array of values or of occupancy
    edge_start: Ints  # [node + 1], an edge for each branch of its choice
    child: Ints  # [edge]

    @staticmethod
    def build(space: Space, choice: Ints, child: Ints | None = None) -> Controller:
        """A node for each of these choices. Without `child`, the edges lead nowhere yet."""
        branch_start, support = space.layout.branch_start, space.choice_support[choice]
        edge_start = offsets(branch_start[choice + 1] - branch_start[choice])
        child = np.zeros(0, np.int64) if child is None else child
        return Controller(choice, support, offsets(space.sizes[support]), edge_start, child)

    @staticmethod
    def of_padded(space: Space, choice: Ints, children: Ints) -> Controller:
        """`build` from `children[node, edge]`, whose rows are padded to one length."""
        nodes = Controller.build(space, choice)
        used = np.arange(children.shape[1]) < np.diff(nodes.edge_start)[:, None]
        return nodes._replace(child=children[: nodes.size][used])

    @staticmethod
    def blind(space: Space) -> Controller:
        """For each choice, a node that keeps to its action for as long as that is available."""
        layout, choice = space.layout, np.arange(len(space.choice_action))
        branch, node = members(layout.branch_start, choice)
        child = space.choice_or_first(layout.branch_support[branch], space.choice_action[node])
        return Controller.build(space, choice, child)

    @property
    def size(self) -> int:
        return len(self.choice)

    def actions(self, space: Space) -> Ints:
        """[node]"""
        return space.choice_action[self.choice]

    def branches(self, space: Space) -> Ints:
        """[edge]"""
        return members(space.layout.branch_start, self.choice)[0]

    def rows(self, nodes: Ints) -> Ints:
        return members(self.row_start, nodes)[0]

    def step_cost(self, space: Space) -> float:
        """The cost of one sweep over the nodes."""
        return float(space.step_cost[self.choice].sum())

    def join(self, space: Space, *others: Controller) -> Controller:
        """Append more nodes, whose children are already numbered as in the result."""
        parts = (self, *others)
        return Controller.build(
            space,
            np.concatenate([part.choice for part in parts]),
            np.concatenate([part.child for part in parts]),
        )

    def beside(self, space: Space, other: Controller) -> Controller:
        """Append the nodes of another closed controller, and renumber their children."""
        return self.join(space, other._replace(child=other.child + self.size))

    def take(self, space: Space, nodes: Ints) -> Controller:
        """Some of the nodes; their children keep their numbers."""
        edges, _ = members(self.edge_start, nodes)
        return Controller.build(space, self.choice[nodes], self.child[edges])

    def distinct(self, space: Space) -> tuple[Controller, Ints]:
        """One of each set of identical nodes, and which of those each node is."""
        seen: dict[tuple[int, bytes], int] = {}
        ends = self.edge_start.tolist()
        which = np.array(
            [
                seen.setdefault((choice, self.child[first:last].tobytes()), len(seen))
                for choice, first, last in zip(self.choice.tolist(), ends, ends[1:], strict=False)
            ],
            np.int64,
        )
        return self.take(space, np.unique(which, return_index=True)[1]), which

    def pruned(self, space: Space, entries: Ints) -> tuple[Controller, Ints, Ints]:
        """The part that `entries` lead to, its old node numbers, and the entries' new ones.

        Parents come before children, cycles apart, which makes sweeps converge sooner.
        """
        kept = postorder(self.edge_start, self.child, entries)[::-1].copy()
        renumbered = np.full(self.size, -1)
        renumbered[kept] = np.arange(len(kept))
        part = self.take(space, kept)
        return part._replace(child=renumbered[part.child]), kept, renumbered[entries]


@kernel
def postorder(edge_start: Ints, child: Ints, entries: Ints) -> Ints:
    size = len(edge_start) - 1
    next_edge = np.full(size, -1)
    order, stack = np.empty(size, np.int64), np.empty(size, np.int64)
    count = 0
    for entry in entries:
        if next_edge[entry] >= 0:
            continue
        stack[0], depth, next_edge[entry] = entry, 0, edge_start[entry]
        while depth >= 0:
            node = stack[depth]
            if next_edge[node] == edge_start[node + 1]:
                order[count] = node
                count += 1
                depth -= 1
                continue
            following = child[next_edge[node]]
            next_edge[node] += 1
            if next_edge[following] < 0:
                depth += 1
                stack[depth], next_edge[following] = following, edge_start[following]
    return order[:count]
