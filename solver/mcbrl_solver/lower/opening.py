"""The first controller, which is all that a very short solve of a large problem gets."""

from dataclasses import replace

import numpy as np

from mcbrl_solver.arrays import Ints, members
from mcbrl_solver.backup import VectorSet, best_vectors
from mcbrl_solver.controller import Controller
from mcbrl_solver.evaluation import solve_values
from mcbrl_solver.lower.policy import entry_beliefs
from mcbrl_solver.model import Model
from mcbrl_solver.upper.informed import informed_values
from mcbrl_solver.workers import Workers

_JUDGING_WORLDS = 64


def first_controller(model: Model, workers: Workers) -> tuple[Controller, Ints]:
    """And its entry nodes: the best, in a few worlds, of constant actions and a reactive policy."""
    worlds = np.argsort(-model.tables.weights, kind="stable")[:_JUDGING_WORLDS]
    few = replace(model, tables=model.tables.select(worlds), dynamics=model.dynamics.select(worlds))
    tolerance, nodes = 1e-4 * model.tables.tolerance_scale, Controller.blind(few)
    if model.sizes.max() == 1:  # with hidden states, a policy without memory is seldom any good
        q = informed_values(few.tables, tolerance, workers).q @ few.tables.weights
        nodes = nodes.join(few, _reactive(few, q[model.contexts.state].argmax(axis=1), nodes.size))
    values = solve_values(few, nodes, tolerance, workers).vectors
    vectors = VectorSet.of(few, nodes.context, nodes.row_start, values, np.arange(nodes.size))
    entry_nodes, _ = best_vectors(few, vectors, entry_beliefs(few))
    controller, _, entry_nodes = nodes.pruned(few, entry_nodes)
    return controller, entry_nodes


def _reactive(model: Model, action: Ints, first_node: int) -> Controller:
    """A node for each context, numbered from `first_node`."""
    context, dynamics = np.arange(len(action)), model.dynamics
    branch, _ = members(dynamics.branch_start, context * dynamics.num_actions + action)
    return Controller.build(model, context, action, first_node + dynamics.branch_context[branch])
