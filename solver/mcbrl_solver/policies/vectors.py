"""Alpha-vectors: a row of values for each state of each node."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.policies.backup import VectorSet
from mcbrl_solver.policies.controller import Controller


class Vectors(NamedTuple):
    """Alpha-vectors, one to a node. The solver's nodes have edges, and imported ones do not."""

    nodes: Controller
    values: Floats  # [row, world]
    entry_nodes: Ints | None = None  # for the beliefs of `entry_beliefs`, if nodes have edges
    is_clockless: bool = False  # there is a horizon, but they belong to its `without_stages` space

    @staticmethod
    def bare(space: Space, choice: Ints, values: Floats) -> Vectors:
        """Vectors without edges. A support that has none gets one of the least possible value."""
        missing = np.setdiff1d(np.arange(space.num_supports), space.choice_support[choice])
        filler = space.empty_beliefs(missing).mass + space.tables.value_limits[0]
        choice = np.concatenate([choice, space.layout.choice_start[missing]])
        return Vectors(Controller.build(space, choice), np.concatenate([values, filler]))

    def searchable(self, space: Space) -> VectorSet:
        return VectorSet.of(space, self.nodes, self.values, np.arange(self.nodes.size))
