"""What a policy graph is worth in each world, and how it is used."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, members, owners
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import build_space, without_stages
from mcbrl_solver.beliefs.flow import branch_masses
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.graphs import tuning
from mcbrl_solver.compress.graphs.automaton import (
    Automaton,
    MissingEdge,
    TooLarge,
    Unavailable,
    Unfolded,
    unfold,
)
from mcbrl_solver.policies.evaluation import Values, solve_occupancy, solve_values
from mcbrl_solver.policies.rolling import rolled_occupancy, rolled_values
from mcbrl_solver.problem.objective import Objective


class WorldValues(NamedTuple):
    values: Floats  # [world]
    error: float
    cost: float  # roughly, in nanoseconds


class Use(NamedTuple):
    """Discounted visits. Each pass of the graph is listed, also one that takes the fallback."""

    visits: Floats  # [node, world]
    tail: Ints  # [pass]
    full_obs: Ints
    head: Ints
    flow: Floats


def world_values(
    space: Space, automaton: Automaton, workers: Workers, digits: int = 11
) -> WorldValues:
    tables, (own, (controller, root_nodes, _)) = space.tables, compactly_unfolded(space, automaton)
    rows, _ = members(controller.row_start, root_nodes)
    if own is space:
        tolerance = tables.tolerance_scale * 10.0**-digits
        values = solve_values(space, controller, tolerance, workers, rows=rows)
    else:
        vectors = rolled_values(own, controller, tables.objective, workers, rows)
        values = Values(vectors, tables.rounding, tables.objective.num_stages)
    cost = values.sweeps * controller.step_cost(own)
    return WorldValues((space.starts.mass * values.vectors).sum(axis=0), values.error, cost)


def compactly_unfolded(space: Space, automaton: Automaton) -> tuple[Space, Unfolded]:
    """On this space or, for a graph that loops through a long horizon, on one without stages."""
    tables = space.tables
    if tables.objective.num_stages <= tuning.UNFOLDED_GROWTH:
        return space, unfold(space, automaton)
    small = min(tuning.UNFOLDED_ENTRIES / tables.num_worlds, tuning.UNFOLDED_ROWS)
    in_stages = tuning.UNFOLDED_GROWTH * automaton.size * space.sizes.max(initial=1)
    try:
        return space, unfold(space, automaton, most_rows=max(small, in_stages))
    except TooLarge:
        endless = without_stages(tables)
    try:
        return endless, unfold(endless, automaton)
    except (MissingEdge, Unavailable):  # perhaps only beyond the horizon
        return space, unfold(space, automaton)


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
    """[world], the expected sum of the first rewards, not discounted."""
    tables = space.tables
    objective = Objective(1.0, min(steps, tables.objective.horizon or steps))
    if not steps:
        return np.zeros(tables.num_worlds)
    if tables.objective.horizon is not None:
        shorter = build_space(replace(tables, objective=objective))
        return world_values(shorter, automaton, workers).values
    controller, root_nodes, _ = unfold(space, automaton)
    rows, _ = members(controller.row_start, root_nodes)
    vectors = rolled_values(space, controller, objective, workers, rows)
    return (space.starts.mass * vectors).sum(axis=0)


def measure_use(space: Space, automaton: Automaton, workers: Workers, tolerance: float) -> Use:
    own, (controller, root_nodes, graph_node) = compactly_unfolded(space, automaton)
    if own is space:
        occupancy = followed = solve_occupancy(
            space, controller, space.roots, root_nodes, tolerance, workers
        ).beliefs
    else:
        objective = space.tables.objective
        occupancy, followed = rolled_occupancy(own, controller, root_nodes, objective, workers)
    visits = np.zeros((automaton.size, space.tables.num_worlds))
    np.add.at(visits, graph_node, np.add.reduceat(occupancy.mass, controller.row_start[:-1]))
    return Use(
        visits,
        graph_node[owners(controller.edge_start)],
        own.full_observations_of(controller.branches(own)),
        graph_node[controller.child],
        branch_masses(own, followed, controller.choice, controller.edge_start),
    )
