"""What a policy graph is worth in each world, and how it is used."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, members, owners
from mcbrl_solver.base.workers import Workers, hypothesis_blocks
from mcbrl_solver.beliefs.building import build_space
from mcbrl_solver.beliefs.flow import branch_masses
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.graphs import tuning
from mcbrl_solver.graphs.automaton import Automaton, unfold
from mcbrl_solver.policies.evaluation import one_step_values, solve_occupancy, solve_values
from mcbrl_solver.problem.objective import Objective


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
    space: Space, automaton: Automaton, workers: Workers, digits: int = 11
) -> WorldValues:
    controller, root_nodes, _ = unfold(space, automaton)
    rows, _ = members(controller.row_start, root_nodes)
    tolerance = space.tables.tolerance_scale * 10.0**-digits
    values = solve_values(space, controller, tolerance, workers, rows=rows)
    cost = values.sweeps * controller.step_cost(space)
    return WorldValues((space.starts.mass * values.vectors).sum(axis=0), values.error, cost)


def mean_value(space: Space, automaton: Automaton, workers: Workers) -> float:
    return float(
        world_values(space, automaton, workers, tuning.RANKING_DIGITS).values @ space.tables.weights
    )


def best_start_nodes(space: Space, automaton: Automaton, workers: Workers) -> Ints:
    """[root], the node that is worth most from there."""
    allowed = space.tables.available[space.start_visible][:, automaton.action].T  # [node, root]
    start = np.where(allowed, np.arange(automaton.size)[:, None], allowed.argmax(axis=0))
    controller, root_nodes, _ = unfold(space, automaton, start)
    rows, _ = members(controller.row_start, root_nodes)
    tolerance = tuning.VALUE_TOLERANCE * space.tables.tolerance_scale
    values = solve_values(space, controller, tolerance, workers, rows=rows).vectors
    worth = [space.roots.dot(vectors) for vectors in np.split(values, automaton.size)]
    return np.where(allowed, worth, -np.inf).argmax(axis=0)


def world_totals(space: Space, automaton: Automaton, steps: int, workers: Workers) -> Floats:
    """[hypothesis], the expected sum of the first rewards, not discounted."""
    if steps and (horizon := space.tables.objective.horizon):
        tables = replace(space.tables, objective=Objective(1.0, min(steps, horizon)))
        return world_values(build_space(tables), automaton, workers).values
    controller, root_nodes, _ = unfold(space, automaton)
    rows, _ = members(controller.row_start, root_nodes)
    totals = np.empty(space.tables.num_hypotheses)
    for block in hypothesis_blocks(len(totals), controller.row_start[-1]):
        wiring = space.wiring.select(block)
        vectors = np.zeros((controller.row_start[-1], wiring.pool.shape[1]))
        for _ in range(steps):
            vectors = one_step_values(
                wiring._replace(discount=1.0), controller, controller.row_start, vectors
            )
        totals[block] = (space.starts.mass[:, block] * vectors[rows]).sum(axis=0)
    return totals


def measure_use(space: Space, automaton: Automaton, workers: Workers, tolerance: float) -> Use:
    controller, root_nodes, graph_node = unfold(space, automaton)
    occupancy = solve_occupancy(
        space, controller, space.roots, root_nodes, tolerance, workers
    ).beliefs
    visits = np.zeros((automaton.size, space.tables.num_hypotheses))
    np.add.at(visits, graph_node, np.add.reduceat(occupancy.mass, controller.row_start[:-1]))
    return Use(
        visits,
        graph_node[owners(controller.edge_start)],
        space.signals_of(controller.branches(space)),
        graph_node[controller.child],
        branch_masses(space, occupancy, controller.choice, controller.edge_start),
    )
