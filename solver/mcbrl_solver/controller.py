"""A closed finite-state controller whose nodes each belong to one context."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_solver.arrays import Ints, members, offsets
from mcbrl_solver.jit import kernel
from mcbrl_solver.model import Model


class Controller(NamedTuple):
    context: Ints  # [node]
    action: Ints  # [node]
    row_start: Ints  # [node + 1], its rows in an array of values or of occupancy
    edge_start: Ints  # [node + 1], an edge for each branch of its choice
    child: Ints  # [edge]

    @staticmethod
    def build(model: Model, context: Ints, action: Ints, child: Ints) -> Controller:
        choice = context * model.tables.num_actions + action
        branch_start = model.dynamics.branch_start
        edge_start = offsets(branch_start[choice + 1] - branch_start[choice])
        return Controller(context, action, offsets(model.sizes[context]), edge_start, child)

    @staticmethod
    def blind(model: Model) -> Controller:
        """For each context and action, a node that takes that action for ever."""
        dynamics = model.dynamics
        choice = np.arange(len(dynamics.num_arrivals))
        context, action = np.divmod(choice, dynamics.num_actions)
        branch, node = members(dynamics.branch_start, choice)
        child = dynamics.branch_context[branch] * dynamics.num_actions + action[node]
        return Controller.build(model, context, action, child)

    @property
    def size(self) -> int:
        return len(self.context)

    def choices(self, model: Model) -> Ints:
        """[node]"""
        return self.context * model.tables.num_actions + self.action

    def branches(self, model: Model) -> Ints:
        """[edge]"""
        return members(model.dynamics.branch_start, self.choices(model))[0]

    def join(self, model: Model, *others: Controller) -> Controller:
        """With more nodes, whose children are already numbered as in the result."""
        parts = (self, *others)
        return Controller.build(
            model,
            np.concatenate([part.context for part in parts]),
            np.concatenate([part.action for part in parts]),
            np.concatenate([part.child for part in parts]),
        )

    def take(self, model: Model, nodes: Ints) -> Controller:
        """Some of the nodes; their children keep their numbers."""
        edges, _ = members(self.edge_start, nodes)
        return Controller.build(model, self.context[nodes], self.action[nodes], self.child[edges])

    def distinct(self, model: Model) -> tuple[Controller, Ints]:
        """One of each set of identical nodes, and which of those each node is."""
        seen: dict[tuple[int, bytes], int] = {}
        ends = self.edge_start.tolist()
        which = np.array(
            [
                seen.setdefault((choice, self.child[first:last].tobytes()), len(seen))
                for choice, first, last in zip(
                    self.choices(model).tolist(), ends, ends[1:], strict=False
                )
            ],
            np.int64,
        )
        return self.take(model, np.unique(which, return_index=True)[1]), which

    def pruned(self, model: Model, entries: Ints) -> tuple[Controller, Ints, Ints]:
        """The part that `entries` lead to, its old node numbers, and the entries' new ones.

        Parents come before children, cycles apart, which makes sweeps converge sooner.
        """
        kept = postorder(self.edge_start, self.child, entries)[::-1].copy()
        renumbered = np.full(self.size, -1)
        renumbered[kept] = np.arange(len(kept))
        part = self.take(model, kept)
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
