"""Beliefs one step on: where the mass of a belief goes along the branches of a choice."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.beliefs.space import Beliefs, Space, SparseLayout
from mcbrl_solver.beliefs.steps import add_observed, observe, predict, rows_of, total


def follow(space: Space, beliefs: Beliefs, index: Ints, choice: Ints, branch: Ints) -> Beliefs:
    """b_{a,o}, not normalised, for each listed belief, choice and branch."""
    result = space.empty_beliefs(space.layout.branch_support[branch])
    add_following(space.layout, beliefs, index, choice, branch, np.arange(len(index)), result)
    return result


def branch_masses(space: Space, beliefs: Beliefs, choice: Ints, edge_start: Ints) -> Floats:
    """[edge], the total of b_{a,o} for every branch of each belief's choice."""
    masses = np.empty(edge_start[-1])
    _branch_masses(space.layout, beliefs, choice, edge_start, masses)
    return masses


@kernel
def add_following(
    layout: SparseLayout,
    beliefs: Beliefs,
    index: Ints,
    choice: Ints,
    branch: Ints,
    into: Ints,
    result: Beliefs,
) -> None:
    """Add b_{a,o} of each listed belief, choice and branch to the belief `into` of `result`."""
    width = layout.pool.shape[1]
    source, target = beliefs.mass.reshape(-1), result.mass.reshape(-1)
    arrivals = np.empty(layout.widest * width)
    for at in range(len(index)):
        if at == 0 or index[at] != index[at - 1] or choice[at] != choice[at - 1]:
            belief = rows_of(source, beliefs.row_start, index[at], width)
            predict(layout, choice[at], belief, arrivals)
        add_observed(
            layout, branch[at], arrivals, rows_of(target, result.row_start, into[at], width)
        )


@kernel
def _branch_masses(
    layout: SparseLayout, beliefs: Beliefs, choice: Ints, edge_start: Ints, masses: Floats
) -> None:
    width, source = layout.pool.shape[1], beliefs.mass.reshape(-1)
    arrivals, buffer = np.empty(layout.widest * width), np.empty(layout.widest * width)
    for index in range(len(choice)):
        predict(layout, choice[index], rows_of(source, beliefs.row_start, index, width), arrivals)
        to_branch = layout.branch_start[choice[index]] - edge_start[index]
        for edge in range(edge_start[index], edge_start[index + 1]):
            masses[edge] = total(observe(layout, edge + to_branch, arrivals, buffer))
