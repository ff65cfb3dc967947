"""What a policy graph is worth in each world, and how it is used."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.arrays import Floats, Ints, members, owners
from mcbrl_solver.evaluation import one_step_values, solve_occupancy, solve_values
from mcbrl_solver.flow import branch_masses
from mcbrl_solver.graphs.automaton import Automaton, unfold
from mcbrl_solver.model import Model
from mcbrl_solver.workers import Workers, hypothesis_blocks


class WorldValues(NamedTuple):
    values: Floats  # [hypothesis]
    error: float
    cost: float  # roughly, in nanoseconds


class Use(NamedTuple):
    """Discounted visits. Each pass of the graph is listed, also one that takes the fallback."""

    visits: Floats  # [node, hypothesis]
    tail: Ints  # [pass]
    signal: Ints
    head: Ints
    flow: Floats


def world_values(
    model: Model, automaton: Automaton, workers: Workers, digits: int = 11
) -> WorldValues:
    controller, root_nodes, _ = unfold(model, automaton)
    rows, _ = members(controller.row_start, root_nodes)
    tolerance = model.tables.tolerance_scale * 10.0**-digits
    values = solve_values(model, controller, tolerance, workers, rows=rows)
    cost = values.sweeps * model.step_cost[controller.choices(model)].sum()
    return WorldValues((model.starts.mass * values.vectors).sum(axis=0), values.error, cost)


def mean_value(model: Model, automaton: Automaton, workers: Workers) -> float:
    return float(world_values(model, automaton, workers, 7).values @ model.tables.weights)


def best_start_nodes(model: Model, automaton: Automaton, workers: Workers) -> Ints:
    """[root], the node that is worth most from there."""
    roots = model.roots
    controller, root_nodes, _ = unfold(model, automaton, np.arange(automaton.size)[:, None])
    rows, _ = members(controller.row_start, root_nodes)
    values = solve_values(
        model, controller, 1e-9 * model.tables.tolerance_scale, workers, rows=rows
    )
    return np.argmax(
        [roots.dot(vectors) for vectors in np.split(values.vectors, automaton.size)], axis=0
    )


def world_totals(model: Model, automaton: Automaton, steps: int) -> Floats:
    """[hypothesis], the expected sum of the first rewards, not discounted."""
    controller, root_nodes, _ = unfold(model, automaton)
    rows, _ = members(controller.row_start, root_nodes)
    totals = np.empty(model.tables.num_hypotheses)
    for block in hypothesis_blocks(len(totals), controller.row_start[-1]):
        dynamics = model.dynamics.select(block)
        vectors = np.zeros((controller.row_start[-1], dynamics.pool.shape[1]))
        for _ in range(steps):
            vectors = one_step_values(
                dynamics._replace(discount=1.0), controller, controller.row_start, vectors
            )
        totals[block] = (model.starts.mass[:, block] * vectors[rows]).sum(axis=0)
    return totals


def measure_use(model: Model, automaton: Automaton, workers: Workers, tolerance: float) -> Use:
    controller, root_nodes, graph_node = unfold(model, automaton)
    occupancy = solve_occupancy(
        model, controller, model.roots, root_nodes, tolerance, workers
    ).beliefs
    visits = np.zeros((automaton.size, model.tables.num_hypotheses))
    np.add.at(visits, graph_node, np.add.reduceat(occupancy.mass, controller.row_start[:-1]))
    return Use(
        visits,
        graph_node[owners(controller.edge_start)],
        model.branch_signal[controller.branches(model)],
        graph_node[controller.child],
        branch_masses(model, occupancy, controller.action, controller.edge_start),
    )
