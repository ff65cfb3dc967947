"""The exact value of a policy with a few memory states, and the first-order gain of each change.

A memory state is called a *mode* here; in a small graph it is a node. Every mode is evaluated at
every decision point, also where no run goes, because a change may send runs there.
"""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, members, owners
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.compress.config import OptimiserConfig
from mcbrl_solver.compress.krylov import DenseSystem
from mcbrl_solver.compress.scale import value_spread
from mcbrl_solver.policies import evaluation
from mcbrl_solver.policies.controller import Controller


class DecisionPoints(NamedTuple):
    """The places where a policy chooses: belief supports, split by what else the policy reads.

    An *option* is a point with one of its choices. A *link* is an option with one of its branches.
    """

    support: Ints  # [point]
    roots: Ints  # [root], a point
    option_start: Ints  # [point + 1]
    choice: Ints  # [option]
    link_start: Ints  # [option + 1]
    target: Ints  # [link], a point
    switch: Ints  # [link]; links with the same switch lead to the same next mode


class TabularPolicy(NamedTuple):
    """A policy as tables of its option and its next mode."""

    option: Ints  # [point, mode]
    following: Ints  # [switch, mode], the next mode
    start: Ints | int = 0  # [root], the first mode

    @property
    def num_modes(self) -> int:
        return self.option.shape[1]


class Evaluation(NamedTuple):
    """A policy with its values. Node `point * modes + mode` of the controller has a vector."""

    table: TabularPolicy
    controller: Controller
    vectors: Floats
    value: float


class Evaluator:
    """Evaluates tabular policies in some worlds. `cost` counts its work, and that of its user."""

    def __init__(
        self, space: Space, points: DecisionPoints, config: OptimiserConfig, workers: Workers
    ) -> None:
        self.space, self.points, self.cost = space, points, 0.0
        self.option_point = owners(points.option_start)
        self.scale = value_spread(space.tables)
        self._config, self._workers = config, workers

    def evaluate(self, table: TabularPolicy, like: Evaluation | None = None) -> Evaluation:
        """The values of a similar policy, `like`, may spare sweeps."""
        space, mode = self.space, np.arange(table.option.size) % table.num_modes
        controller = self._nodes(table, table.option.ravel(), mode)
        guess = like.vectors if like and like.controller.size == controller.size else None
        tolerance = self._config.tolerance * self.scale
        self.cost += self._config.python_cost + self._config.edge_cost * len(controller.child)
        vectors = None
        if system := DenseSystem.if_quicker(space, controller):
            rewards = space.tables.mean_reward.values(space.pairs_of(controller.choice)[0])
            residual = space.tables.objective.per_step(tolerance)
            vectors, cost = system.solve(rewards, residual, forwards=False)
            self.cost += cost
        if vectors is None:
            values = evaluation.solve_values(space, controller, tolerance, self._workers, guess)
            vectors = values.vectors
            self.cost += (values.sweeps + 2) * controller.step_cost(space)
        value = float(np.sum(space.roots.mass * vectors[controller.rows(self._root_nodes(table))]))
        return Evaluation(table, controller, vectors, value)

    def occupancy(self, policy: Evaluation, exploring: float = 0.0) -> Beliefs:
        """The discounted visits to each node. A further mass, `exploring`, starts anywhere."""
        space, controller = self.space, policy.controller
        entries, nodes = space.roots, self._root_nodes(policy.table)
        if exploring:
            anywhere = space.empty_beliefs(controller.support)
            anywhere.mass[:] = space.tables.weights * exploring / len(anywhere.mass)
            entries, nodes = entries.join(anywhere), np.append(nodes, np.arange(controller.size))
        if system := DenseSystem.if_quicker(space, controller):
            entering = space.empty_beliefs(controller.support)
            np.add.at(entering.mass, controller.rows(nodes), entries.mass)
            mass, cost = system.solve(entering.mass, self._config.mass_residual, forwards=True)
            self.cost += cost
            if mass is not None:
                return entering._replace(mass=np.maximum(mass, 0))
        occupancy, sweeps = evaluation.solve_occupancy(
            space, controller, entries, nodes, self._config.occupancy_tolerance, self._workers
        )
        self.cost += sweeps * controller.step_cost(space)
        return occupancy

    def edge_values(self, policy: Evaluation, occupancy: Beliefs) -> tuple[Floats, Ints, Ints]:
        """[edge, next mode], its flow times that mode's value; and each edge's switch and mode."""
        (table, controller, vectors, _), modes = policy, policy.table.num_modes
        values = evaluation.edge_worth(self.space.layout, controller, modes, occupancy, vectors)
        link, node = members(self.points.link_start, table.option.ravel())
        return values, self.points.switch[link], node % modes

    def option_values(self, policy: Evaluation, occupancy: Beliefs, mode: int) -> Floats:
        """[option], the mode's occupancy there times the value of taking the option once."""
        (table, controller, vectors, _), point = policy, self.option_point
        options = self._nodes(table, np.arange(len(point)), np.full(len(point), mode))
        beliefs = occupancy.take(point * table.num_modes + mode)
        layout = self.space.layout
        return evaluation.one_step_worth(layout, options, controller.row_start, vectors, beliefs)

    def largest_changes(self, policy: Evaluation, mode: int) -> Floats:
        """[option], the most that taking it once changes a value, in any state or world."""
        (table, controller, vectors, _), point = policy, self.option_point
        options = self._nodes(table, np.arange(len(point)), np.full(len(point), mode))
        q = evaluation.one_step_values(self.space.layout, options, controller.row_start, vectors)
        changes = np.abs(q - q[options.rows(table.option[point, mode])]).max(axis=1)
        return np.maximum.reduceat(changes, options.row_start[:-1])

    def _root_nodes(self, table: TabularPolicy) -> Ints:
        return self.points.roots * table.num_modes + table.start

    def _nodes(self, table: TabularPolicy, option: Ints, mode: Ints) -> Controller:
        link, owner = members(self.points.link_start, option)
        child = self.points.target[link] * table.num_modes
        child += table.following[self.points.switch[link], mode[owner]]
        return Controller.build(self.space, self.points.choice[option], child)
