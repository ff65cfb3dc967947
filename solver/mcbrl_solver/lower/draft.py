"""The nodes that one round of improvement has to choose from."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.policies.backup import Backups, VectorSet, add_vectors, back_up, backup_costs
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import one_step_values, one_step_worth
from mcbrl_solver.policies.policy import Policy


class Draft:
    """A policy's nodes, and new ones built on them, each with its exact vector."""

    def __init__(self, space: Space, policy: Policy, room: Ints | None, workers: Workers) -> None:
        """`room` lists a context for each node that `add` may have to offer to later backups.

        Without it there can be no backups.
        """
        workers.raise_if_stopped()
        self.space, self.workers = space, workers
        controller = policy.controller
        self._parts = [controller]
        self.size = controller.size
        self.cost = 0.0
        self._row_start, self._vectors = controller.row_start, policy.values.vectors
        if room is None:
            return
        rows = controller.row_start[-1]
        self._row_start = np.concatenate([controller.row_start, np.zeros_like(room)])
        self._vectors = np.empty((rows + space.sizes[room].sum(), space.tables.num_hypotheses))
        self._vectors[:rows] = policy.values.vectors
        capacity = np.bincount(np.concatenate([controller.context, room]))
        self.offered = VectorSet.empty(space, self._row_start, self._vectors, capacity)
        order = policy.busiest_first()
        add_vectors(space.wiring, self.offered, order, controller.context[order])
        self.backup_costs = backup_costs(space, self.offered)

    def back_up(self, beliefs: Beliefs) -> Backups:
        backups = back_up(self.space, self.offered, beliefs, self.workers, self.backup_costs)
        self.cost += backups.cost
        return backups

    def step_back(self, nodes: Controller) -> Floats:
        """The vectors that these nodes would have."""
        self.workers.raise_if_stopped()
        self.cost += 2 * nodes.step_cost(self.space)  # the step, and its use
        return one_step_values(self.space.wiring, nodes, self._row_start, self._vectors)

    def worth(self, nodes: Controller, beliefs: Beliefs) -> Floats:
        """[node], what its vector would be worth at its own belief."""
        self.workers.raise_if_stopped()
        self.cost += 2 * nodes.step_cost(self.space)
        return one_step_worth(self.space.wiring, nodes, self._row_start, self._vectors, beliefs)

    def add(self, nodes: Controller, *, offer: bool = False) -> Ints:
        """Returns the nodes' numbers. With `offer`, later backups may choose them as children."""
        numbers = self.size + np.arange(nodes.size)
        vectors, first_row = self.step_back(nodes), self._row_start[self.size]
        row_start = first_row + nodes.row_start
        if offer:
            self._row_start[self.size : self.size + nodes.size + 1] = row_start
            self._vectors[first_row : row_start[-1]] = vectors
            add_vectors(self.space.wiring, self.offered, numbers, nodes.context)
        else:
            self._row_start = np.concatenate([self._row_start[: self.size], row_start])
            self._vectors = np.concatenate([self._vectors[:first_row], vectors])
        self._parts.append(nodes)
        self.size += nodes.size
        return numbers

    def nodes(self) -> Controller:
        return self._parts[0].join(self.space, *self._parts[1:])
