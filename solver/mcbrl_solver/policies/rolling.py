"""A controller without a clock, over a horizon: one step at a time, in the memory of one stage.

The step is that of `evaluation.py`, whose `solve_values` needs a node for every stage. Over 1,000
steps a graph of 15 nodes for Chain unfolds to 24,893 nodes there, and to 25 here.
"""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, owners
from mcbrl_solver.base.workers import Workers, world_blocks
from mcbrl_solver.beliefs.flow import add_following
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import one_step_values
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.problem import tolerances
from mcbrl_solver.problem.objective import Objective
from mcbrl_solver.problem.tables import Tables


def rolled_values(
    space: Space, controller: Controller, objective: Objective, workers: Workers, rows: Ints
) -> Floats:
    """[row, world], with the whole horizon ahead. `space` has no stages."""
    vectors = np.empty((len(rows), space.tables.num_worlds))
    state = space.states_of(controller.support)[0]  # [row]

    def solve_block(block: slice) -> None:
        layout = space.layout.select(block)._replace(discount=float(objective.discount))
        local = space.tables.final_values(state, block)
        for _ in range(objective.num_stages):
            workers.raise_if_stopped()
            local = one_step_values(layout, controller, controller.row_start, local)
        vectors[:, block] = local[rows]

    workers.map(solve_block, world_blocks(vectors.shape[1], controller.row_start[-1]))
    return vectors


def rolled_vectors(
    space: Space, controller: Controller, entry_nodes: Ints, tables: Tables, workers: Workers
) -> Vectors:
    """All the controller's values over the horizon of `tables`, lowered by their rounding."""
    rows = np.arange(controller.row_start[-1])
    values = rolled_values(space, controller, tables.objective, workers, rows)
    return Vectors(controller, values - tables.rounding, entry_nodes, is_clockless=True)


def rolled_occupancy(
    space: Space, controller: Controller, root_nodes: Ints, objective: Objective, workers: Workers
) -> tuple[Beliefs, Beliefs]:
    """The discounted visits in all the steps, and in those that another step follows."""
    every, followed = (space.empty_beliefs(controller.support) for _ in range(2))
    np.add.at(every.mass, controller.rows(root_nodes), space.roots.mass)
    tail = owners(controller.edge_start)
    edges = tail, controller.choice[tail], controller.branches(space), controller.child

    def solve_block(block: slice) -> None:
        layout = space.layout.select(block)._replace(discount=float(objective.discount))
        mass = every.mass[:, block].copy()
        before = np.zeros_like(mass)
        for _ in range(objective.num_stages - 1):
            before += mass
            after = np.zeros_like(mass)
            add_following(layout, every._replace(mass=mass), *edges, every._replace(mass=after))
            mass = np.where(after > tolerances.NO_MASS, layout.discount * after, 0.0)
        every.mass[:, block], followed.mass[:, block] = before + mass, before

    workers.map(solve_block, world_blocks(every.mass.shape[1], controller.row_start[-1]))
    return every, followed
