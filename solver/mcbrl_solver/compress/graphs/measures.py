"""A policy graph's value in each world, and how it is used.

Only the pairs of a node and a belief support that a run can reach are evaluated. The local
searches' `Evaluator` needs all pairs, which for a full graph of `ricker` are 924 against 47.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, owners
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import build_space, without_stages
from mcbrl_solver.beliefs.flow import branch_masses
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.config import GRAPH_DEFAULTS, GraphConfig
from mcbrl_solver.compress.graphs.automaton import (
    Automaton,
    MissingEdge,
    TooLarge,
    Unavailable,
    Unfolded,
    unfold,
)
from mcbrl_solver.compress.scale import value_spread
from mcbrl_solver.policies.evaluation import Values, solve_occupancy, solve_values
from mcbrl_solver.policies.rolling import rolled_occupancy, rolled_values
from mcbrl_solver.problem.objective import Objective


class WorldValues(NamedTuple):
    """A graph's value in each world, with a bound on its numerical error."""

    values: Floats  # [world]
    error: float
    cost: float  # roughly, in nanoseconds


class Use(NamedTuple):
    """The discounted visits to each node, and the flow of each move, by an edge or a fallback."""

    visits: Floats  # [node, world]
    tail: Ints  # [move]
    full_obs: Ints
    head: Ints
    flow: Floats


def world_values(
    space: Space,
    automaton: Automaton,
    workers: Workers,
    digits: float = 11,
    config: GraphConfig = GRAPH_DEFAULTS,
) -> WorldValues:
    own, (controller, root_nodes, _) = compactly_unfolded(space, automaton, config)
    tables, rows = space.tables, controller.rows(root_nodes)
    if own is space:
        tolerance = tables.tolerance_scale * 10.0**-digits
        values = solve_values(space, controller, tolerance, workers, rows=rows)
    else:
        vectors = rolled_values(own, controller, tables.objective, workers, rows)
        values = Values(vectors, tables.rounding, tables.objective.num_stages)
    cost = values.sweeps * controller.step_cost(own)
    return WorldValues((space.starts.mass * values.vectors).sum(axis=0), values.error, cost)


def compactly_unfolded(
    space: Space, automaton: Automaton, config: GraphConfig = GRAPH_DEFAULTS
) -> tuple[Space, Unfolded]:
    """Unfold on this space or, if the graph loops through a long horizon, on one without stages."""
    tables = space.tables
    if tables.objective.num_stages <= config.unfolded_growth:
        return space, unfold(space, automaton)
    small = min(config.unfolded_entries / tables.num_worlds, config.unfolded_rows)
    in_stages = config.unfolded_growth * automaton.size * space.sizes.max(initial=1)
    try:
        return space, unfold(space, automaton, most_rows=max(small, in_stages))
    except TooLarge:
        endless = without_stages(tables)
    try:
        return endless, unfold(endless, automaton)
    except (MissingEdge, Unavailable):  # perhaps only beyond the horizon
        return space, unfold(space, automaton)


def mean_value(space: Space, automaton: Automaton, config: GraphConfig, workers: Workers) -> float:
    digits = config.ranking_digits + np.log10(
        space.tables.tolerance_scale / value_spread(space.tables)
    )
    values = world_values(space, automaton, workers, digits, config).values
    return float(values @ space.tables.weights)


def best_start_nodes(space: Space, automaton: Automaton, workers: Workers) -> Ints:
    """[root], the node that has the highest value from there."""
    allowed = space.tables.available[space.start_visible][:, automaton.action].T  # [node, root]
    start = np.where(allowed, np.arange(automaton.size)[:, None], allowed.argmax(axis=0))
    controller, root_nodes, _ = unfold(space, automaton, start)
    tolerance = GRAPH_DEFAULTS.value_tolerance * value_spread(space.tables)
    values = solve_values(space, controller, tolerance, workers, rows=controller.rows(root_nodes))
    by_node = [space.roots.dot(vectors) for vectors in np.split(values.vectors, automaton.size)]
    return np.where(allowed, by_node, -np.inf).argmax(axis=0)


def world_totals(space: Space, automaton: Automaton, steps: int, workers: Workers) -> Floats:
    """[world], the expected sum of the first rewards, not discounted."""
    tables = space.tables
    objective = Objective(1.0, min(steps, tables.objective.horizon or steps))
    if not steps:
        return np.zeros(tables.num_worlds)
    if tables.objective.horizon is not None:
        final = tables.final_reward if steps >= tables.objective.horizon else None
        shorter = build_space(replace(tables, objective=objective, final_reward=final))
        return world_values(shorter, automaton, workers).values
    controller, root_nodes, _ = unfold(space, automaton)
    vectors = rolled_values(space, controller, objective, workers, controller.rows(root_nodes))
    return (space.starts.mass * vectors).sum(axis=0)


def measure_use(
    space: Space,
    automaton: Automaton,
    workers: Workers,
    tolerance: float,
    config: GraphConfig = GRAPH_DEFAULTS,
) -> Use:
    own, (controller, root_nodes, graph_node) = compactly_unfolded(space, automaton, config)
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
