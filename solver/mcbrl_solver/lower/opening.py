"""The first controller, which is all that a very short solve of a large problem gets."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, first_largest, members
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.lower import tuning
from mcbrl_solver.policies.backup import best_vectors
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import solve_values
from mcbrl_solver.policies.policy import entry_beliefs
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.upper.informed import informed_values


def first_controller(space: Space, workers: Workers) -> tuple[Controller, Ints]:
    """And its entry nodes: the best, in a few worlds, of constant actions and a reactive policy."""
    few = space.select(np.argsort(-space.tables.weights, kind="stable")[: tuning.JUDGING_WORLDS])
    tolerance, nodes = tuning.ROUGH_TOLERANCE * space.tables.tolerance_scale, Controller.blind(few)
    if space.sizes.max() == 1:  # with hidden states, a policy without memory is seldom any good
        q = informed_values(few.tables, tolerance, workers).q @ few.tables.weights
        nodes = nodes.join(few, _reactive(few, q[:, few.cell_pair].ravel(), nodes.size))
    vectors = Vectors(nodes, solve_values(few, nodes, tolerance, workers).vectors)
    entry_nodes, _ = best_vectors(few, vectors.searchable(few), entry_beliefs(few))
    controller, _, entry_nodes = nodes.pruned(few, entry_nodes)
    return controller, entry_nodes


def _reactive(space: Space, worth: Floats, first_node: int) -> Controller:
    """A node for each context, numbered from `first_node`, with its choice of most `worth`."""
    wiring = space.wiring
    choice = first_largest(worth, wiring.choice_start)
    branch, _ = members(wiring.branch_start, choice)
    return Controller.build(space, choice, first_node + wiring.branch_context[branch])
