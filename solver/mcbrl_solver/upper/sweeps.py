"""Passes over the whole belief graph: values up from the leaves, reach down from the roots."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.jit import inline, kernel
from mcbrl_solver.beliefs.space import SparseLayout
from mcbrl_solver.upper import constants
from mcbrl_solver.upper.graph import (
    COST,
    NODES,
    BeliefGraph,
    edge_slack,
    edge_value,
    update_node,
)


@kernel
def sweep_values(
    layout: SparseLayout, graph: BeliefGraph, reach: Floats, most_sweeps: int, stop_flag: Ints
) -> None:
    """Update all nodes until a sweep gains little. Values only fall, and stay upper bounds."""
    size, first_fall = graph.used[NODES], 0.0
    for sweep in range(most_sweeps):
        fall = 0.0
        for node in range(size - 1, -1, -1):
            step = update_node(layout, graph, node)
            if node < len(reach):
                fall += step * reach[node]
        graph.used[COST] += constants.SWEEP_COST * size
        first_fall = fall if sweep == 0 else first_fall
        if fall <= constants.SPENT_SWEEP * first_fall or stop_flag[0]:
            return


@kernel
def find_reach(layout: SparseLayout, graph: BeliefGraph, root_mass: Floats) -> Floats:
    """[node], discounted visits under the optimistic policy. The roots are the first nodes."""
    size = graph.used[NODES]
    reach, pending = np.zeros(size), np.zeros(size)
    for root, mass in enumerate(root_mass):
        pending[root] = mass
    cutoff, moving = constants.REACH_CUTOFF * layout.leak, 1.0
    while moving > constants.REACH_LEFT * layout.leak:
        moving = 0.0
        for node in range(size):
            if pending[node] <= cutoff * reach[node]:
                continue
            flow = layout.discount * pending[node]
            reach[node] += pending[node]
            pending[node] = 0.0
            moving += flow
            action = graph.actions[node * layout.most_choices + graph.nodes[node]["best"]]
            graph.used[COST] += (
                constants.REACH_COST + constants.REACH_EDGE_COST * action["num_edges"]
            )
            for edge in range(action["first_edge"], action["first_edge"] + action["num_edges"]):
                record = graph.edges[edge]
                if record["target"] >= 0:
                    pending[record["target"]] += flow * record["mass"]
                elif record["mix"] >= 0:
                    mix = graph.mixes[record["mix"]]
                    for term in range(constants.MIX_WIDTH):
                        pending[mix["node"][term]] += flow * mix["weight"][term]
        graph.used[COST] += size
    return reach


@kernel
def find_priorities(layout: SparseLayout, graph: BeliefGraph, reach: Floats) -> Floats:
    """[node], reach × the largest gap that work on the node itself could close."""
    priority = np.zeros(len(reach))
    for node in range(len(reach)):
        if reach[node] == 0:
            continue
        record = graph.nodes[node]
        action = graph.actions[node * layout.most_choices + record["best"]]
        gap = record["value"] - record["floor"] if action["first_edge"] < 0 else 0.0
        for edge in range(action["first_edge"], action["first_edge"] + action["num_edges"]):
            gap = max(gap, layout.discount * edge_slack(graph, edge))
        priority[node] = reach[node] * gap
    graph.used[COST] += constants.PRIORITY_COST * len(reach)
    return priority


@inline
def _edge_gap(graph: BeliefGraph, edge: int) -> float:
    record = graph.edges[edge]
    gap: float = edge_value(graph, edge) - record["lower"]
    return max(gap, 0.0) + constants.ROUTE_FLOOR * float(record["mass"])


@kernel
def sample_routes(layout: SparseLayout, graph: BeliefGraph, roots: Ints, uniform: Floats) -> Ints:
    """[route, step], branches along the optimistic policy, drawn by their gap; -1 past a leaf."""
    routes = np.full(uniform.shape, -1)
    for route, node in enumerate(roots):
        for step in range(uniform.shape[1]):
            record = graph.nodes[node]
            action = graph.actions[node * layout.most_choices + record["best"]]
            first, remaining = action["first_edge"], 0.0
            for edge in range(first, first + action["num_edges"]):
                remaining += _edge_gap(graph, edge)
            if remaining == 0:
                break
            remaining *= uniform[route, step]
            edge = first
            while edge < first + action["num_edges"] - 1 and remaining >= _edge_gap(graph, edge):
                remaining -= _edge_gap(graph, edge)
                edge += 1
            choice = layout.choice_start[record["support"]] + record["best"]
            routes[route, step] = layout.branch_start[choice] + edge - first
            node = graph.edges[edge]["target"]
            if node < 0:
                break
    return routes
