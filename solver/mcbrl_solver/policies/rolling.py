"""A controller without a clock, over a horizon: one step at a time, in the memory of one stage."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, members
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.base.workers import Workers, world_blocks
from mcbrl_solver.beliefs.space import Beliefs, Space, SparseLayout
from mcbrl_solver.beliefs.steps import add_observed, predict, rows_of
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import one_step_values
from mcbrl_solver.problem import tolerances
from mcbrl_solver.problem.objective import Objective


def rolled_values(
    space: Space, controller: Controller, objective: Objective, workers: Workers, rows: Ints
) -> Floats:
    """[row, world], with the whole horizon ahead. `space` has no stages."""
    vectors = np.empty((len(rows), space.tables.num_worlds))

    def solve_block(block: slice) -> None:
        layout = space.layout.select(block)._replace(discount=float(objective.discount))
        local = np.zeros((controller.row_start[-1], layout.pool.shape[1]))
        for _ in range(objective.num_stages):
            workers.raise_if_stopped()
            local = one_step_values(layout, controller, controller.row_start, local)
        vectors[:, block] = local[rows]

    workers.map(solve_block, world_blocks(vectors.shape[1], controller.row_start[-1]))
    return vectors


def rolled_occupancy(
    space: Space, controller: Controller, root_nodes: Ints, objective: Objective, workers: Workers
) -> tuple[Beliefs, Beliefs]:
    """The discounted visits in all the steps, and in those that another step follows."""
    every, followed = (space.empty_beliefs(controller.support) for _ in range(2))
    np.add.at(every.mass, members(controller.row_start, root_nodes)[0], space.roots.mass)

    def solve_block(block: slice) -> None:
        layout = space.layout.select(block)._replace(discount=float(objective.discount))
        mass = every.mass[:, block].copy()
        before = np.zeros_like(mass)
        for _ in range(objective.num_stages - 1):
            before += mass
            mass = _step_on(layout, controller, mass.ravel()).reshape(mass.shape)
        every.mass[:, block], followed.mass[:, block] = before + mass, before

    workers.map(solve_block, world_blocks(every.mass.shape[1], controller.row_start[-1]))
    return every, followed


@kernel
def _step_on(layout: SparseLayout, controller: Controller, mass: Floats) -> Floats:
    width, result = layout.pool.shape[1], np.zeros_like(mass)
    arrivals = np.empty(layout.widest * width)
    for node, choice in enumerate(controller.choice):
        predict(layout, choice, rows_of(mass, controller.row_start, node, width), arrivals)
        to_branch = layout.branch_start[choice] - controller.edge_start[node]
        for edge in range(controller.edge_start[node], controller.edge_start[node + 1]):
            target = result[controller.row_start[controller.child[edge]] * width :]
            add_observed(layout, edge + to_branch, arrivals, target)
    for i in range(len(result)):
        result[i] = layout.discount * result[i] if result[i] > tolerances.NO_MASS else 0.0
    return result
