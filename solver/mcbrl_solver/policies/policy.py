"""A controller together with its values and its occupancy."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.config import PolicyConfig
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import Values


class Policy(NamedTuple):
    """A closed controller, the nodes that it is entered at, its values and its occupancy."""

    controller: Controller
    entry_nodes: Ints  # [entry], for the beliefs of `entry_beliefs`
    values: Values
    occupancy: Beliefs  # [node]

    def vectors_of(self, nodes: Ints) -> Floats:
        return self.values.vectors[self.controller.rows(nodes)]

    def guaranteed(self, entries: Beliefs) -> float:
        """A lower bound on the policy's value from these beliefs, which are its first entries."""
        vectors = self.vectors_of(self.entry_nodes[: len(entries.support)])
        return float(np.sum(entries.mass * (vectors - self.values.error)))

    def busiest_first(self) -> Ints:
        return np.argsort(-self.occupancy.totals(), kind="stable")


def entry_beliefs(space: Space, config: PolicyConfig) -> Beliefs:
    """The roots, and then a faint *anchor* in every belief support.

    Anchors keep a sensible node in belief supports that the policy avoids. Backups need one there
    to weigh other actions, and agents need one when the true world is not among the K.
    """
    anchors = space.empty_beliefs(np.arange(space.num_supports))
    anchors.mass[:] = space.tables.weights * config.anchor_weight / len(anchors.mass)
    return space.roots.join(anchors)
