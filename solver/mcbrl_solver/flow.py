"""Beliefs one step on: where the mass of a belief goes along the branches of an action."""

import numpy as np

from mcbrl_solver.arrays import Floats, Ints
from mcbrl_solver.jit import kernel
from mcbrl_solver.model import Beliefs, Dynamics, Model
from mcbrl_solver.steps import add_observed, observe, predict, rows_of, total


def follow(model: Model, beliefs: Beliefs, index: Ints, action: Ints, branch: Ints) -> Beliefs:
    """b_{a,o}, not normalised, for each listed belief, action and branch."""
    result = model.empty_beliefs(model.dynamics.branch_context[branch])
    _follow(model.dynamics, beliefs, index, action, branch, result)
    return result


def branch_masses(model: Model, beliefs: Beliefs, action: Ints, edge_start: Ints) -> Floats:
    """[edge], the total of b_{a,o} for every branch of each belief's action."""
    masses = np.empty(edge_start[-1])
    _branch_masses(model.dynamics, beliefs, action, edge_start, masses)
    return masses


@kernel
def _follow(
    dynamics: Dynamics, beliefs: Beliefs, index: Ints, action: Ints, branch: Ints, result: Beliefs
) -> None:
    width = dynamics.pool.shape[1]
    source, target = beliefs.mass.reshape(-1), result.mass.reshape(-1)
    arrivals = np.empty(dynamics.widest * width)
    for at in range(len(index)):
        if at == 0 or index[at] != index[at - 1] or action[at] != action[at - 1]:
            choice = beliefs.context[index[at]] * dynamics.num_actions + action[at]
            predict(
                dynamics, choice, rows_of(source, beliefs.row_start, index[at], width), arrivals
            )
        add_observed(dynamics, branch[at], arrivals, rows_of(target, result.row_start, at, width))


@kernel
def _branch_masses(
    dynamics: Dynamics, beliefs: Beliefs, action: Ints, edge_start: Ints, masses: Floats
) -> None:
    width, source = dynamics.pool.shape[1], beliefs.mass.reshape(-1)
    arrivals, buffer = np.empty(dynamics.widest * width), np.empty(dynamics.widest * width)
    for index in range(len(action)):
        choice = beliefs.context[index] * dynamics.num_actions + action[index]
        predict(dynamics, choice, rows_of(source, beliefs.row_start, index, width), arrivals)
        to_branch = dynamics.branch_start[choice] - edge_start[index]
        for edge in range(edge_start[index], edge_start[index + 1]):
            masses[edge] = total(observe(dynamics, edge + to_branch, arrivals, buffer))
