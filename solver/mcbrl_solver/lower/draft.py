"""The nodes that one round of improvement has to choose from."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Beliefs, Space, SparseLayout
from mcbrl_solver.beliefs.steps import rows_of, step_back
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.lower.exploration import Trials
from mcbrl_solver.policies.backup import (
    Backups,
    VectorSet,
    add_vectors,
    back_up,
    back_up_part,
    backup_costs,
    best_of,
    share_tried,
)
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import one_step_values, one_step_worth
from mcbrl_solver.policies.policy import Policy

_TRIAL_BATCH_ENTRIES = 1 << 18  # numbers in the beliefs that are backed up together


class Draft:
    """A policy's nodes, and new ones built on them, each with its exact vector."""

    def __init__(
        self,
        space: Space,
        policy: Policy,
        room: Ints | None,
        workers: Workers,
        config: SolverConfig,
        ceilings: Floats | None = None,
    ) -> None:
        """`room` lists a belief support for each node that `learn_from` may add.

        Without it there can be no backups. `ceilings` are as for `back_up`.
        """
        workers.raise_if_stopped()
        self.space, self.workers, self.config = space, workers, config
        layout, controller = space.layout, policy.controller
        has_many = layout.most_choices >= config.pruned_choices
        is_dense = len(layout.branch_support) >= config.pruned_branches * len(space.choice_action)
        self._ceilings = ceilings if ceilings is not None and has_many and is_dense else np.zeros(0)
        self._parts, self.size, self.cost = [controller], controller.size, 0.0
        self._row_start, self._vectors = controller.row_start, policy.values.vectors
        if room is None:
            return
        rows = controller.row_start[-1]
        self._row_start = np.concatenate([controller.row_start, np.zeros_like(room)])
        spare = space.sizes[room].sum() + rows // 2  # takes no memory until it is used
        self._vectors = np.empty((rows + spare, space.tables.num_worlds))
        self._vectors[:rows] = policy.values.vectors
        capacity = np.bincount(np.concatenate([controller.support, room]))
        self.offered = VectorSet.empty(space, self._row_start, self._vectors, capacity)
        order = policy.busiest_first()
        add_vectors(space.layout, self.offered, order, controller.support[order])
        self.backup_costs = backup_costs(space, self.offered)

    def back_up(self, beliefs: Beliefs) -> Backups:
        space, costs = self.space, self.backup_costs
        backups = back_up(
            space, self.offered, beliefs, self.workers, costs, None, self.config, self._ceilings
        )
        self.cost += backups.cost
        return backups

    def step_back(self, nodes: Controller) -> Floats:
        """The vectors that these nodes would have."""
        self.workers.raise_if_stopped()
        self.cost += 2 * nodes.step_cost(self.space)  # the step, and its use
        return one_step_values(self.space.layout, nodes, self._row_start, self._vectors)

    def worth(self, nodes: Controller, beliefs: Beliefs) -> Floats:
        """[node], what its vector would be worth at its own belief."""
        self.workers.raise_if_stopped()
        self.cost += 2 * nodes.step_cost(self.space)
        return one_step_worth(self.space.layout, nodes, self._row_start, self._vectors, beliefs)

    def learn_from(self, trials: Trials, least_gain: float) -> None:
        """Back up the trials from their ends, and keep each new node that gains so much."""
        layout, count = self.space.layout, len(trials.beliefs.support)
        found = np.full(count, -1), np.empty((count, layout.most_branches), np.int64)
        action_values = np.full((count, layout.most_choices), -np.inf)
        _learn(
            layout, self.offered, self._ceilings, trials, least_gain, self.size, action_values,
            *found, self.workers.stop_flag,
        )  # fmt: skip
        self.workers.raise_if_stopped()
        self._append(Controller.of_padded(self.space, found[0][found[0] >= 0], found[1]))
        self.backup_costs = backup_costs(self.space, self.offered)
        counted = self.backup_costs[trials.beliefs.support].sum()
        tried = share_tried(layout, trials.beliefs, action_values)
        self.cost += self.config.small_batch_factor * counted * tried

    def add(self, nodes: Controller) -> Ints:
        """Add these nodes, and return their numbers. Backups do not choose them as children."""
        vectors, first_row = self.step_back(nodes), self._row_start[self.size]
        self._row_start = np.append(self._row_start[: self.size], first_row + nodes.row_start)
        if first_row + len(vectors) > len(self._vectors):
            self._vectors = np.concatenate([self._vectors[:first_row], vectors])
        else:
            self._vectors[first_row : first_row + len(vectors)] = vectors
        return self._append(nodes)

    def _append(self, nodes: Controller) -> Ints:
        self._parts.append(nodes)
        self.size += nodes.size
        return np.arange(self.size - nodes.size, self.size)

    def nodes(self) -> Controller:
        return self._parts[0].join(self.space, *self._parts[1:])


@kernel
def _learn(
    layout: SparseLayout,
    offered: VectorSet,
    ceilings: Floats,
    trials: Trials,
    least_gain: float,
    first_node: int,
    action_values: Floats,
    choices: Ints,
    children: Ints,
    stop_flag: Ints,
) -> None:
    """The new nodes go into `choices` and `children`, and their vectors into `offered`."""
    beliefs, width, count = trials.beliefs, layout.pool.shape[1], len(choices)
    picks, free = np.zeros((count, layout.most_branches), np.int64), np.full(count, -1)
    arrivals, added, row_start = np.empty(layout.widest * width), 0, offered.row_start
    for step in range(len(trials.step_start) - 2, -1, -1):
        own = np.arange(trials.step_start[step], trials.step_start[step + 1])
        for at in range(1, len(own)):  # by belief support
            while at and beliefs.support[own[at]] < beliefs.support[own[at - 1]]:
                own[at], own[at - 1], at = own[at - 1], own[at], at - 1
        batch = max(_TRIAL_BATCH_ENTRIES // len(arrivals), 1)
        back_up_part(
            layout, offered, ceilings, beliefs, free, own, batch, action_values, picks, stop_flag
        )
        for index in own:
            if stop_flag[0]:
                return
            support, best = beliefs.support[index], 0
            for option, value in enumerate(action_values[index]):
                best = option if value > action_values[index, best] else best
            belief = rows_of(beliefs.mass.reshape(-1), beliefs.row_start, index, width)
            _, before = best_of(offered, support, belief.reshape((1, -1)), width)
            if action_values[index, best] - before[0] <= least_gain:
                continue
            node, choices[added] = first_node + added, layout.choice_start[support] + best
            for edge, child in enumerate(picks[index]):
                children[added, edge] = child
            row_start[node + 1] = row_start[node] + len(belief) // width
            vector = rows_of(offered.exact, row_start, node, width)
            step_back(
                layout, choices[added], picks[index], row_start, offered.exact, arrivals, vector
            )
            add_vectors(layout, offered, np.full(1, node), beliefs.support[index : index + 1])
            added += 1
