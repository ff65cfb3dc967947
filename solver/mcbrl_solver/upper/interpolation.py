"""Bounding a leaf by nodes near it: sawtooth interpolation, repeated on what it leaves over.

V* is convex and homogeneous, so if b = Σ_i λ_i b_i + r with r ≥ 0, then
V*(b) ≤ Σ_i λ_i V(b_i) + (the revealed value of r). The edge keeps the λ_i, and so gains from
every later fall in a V(b_i).
"""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, offsets
from mcbrl_solver.base.jit import helper, kernel
from mcbrl_solver.beliefs.space import SparseLayout
from mcbrl_solver.beliefs.steps import observe, predict, size_of, total
from mcbrl_solver.problem import tolerances
from mcbrl_solver.upper import constants
from mcbrl_solver.upper.expansion import (
    ARRIVALS,
    CHILD,
    OWN,
    Workspace,
    estimate_lower,
    has_room,
    open_best_action,
)
from mcbrl_solver.upper.graph import (
    COST,
    MIXES,
    NODES,
    BeliefGraph,
    edge_slack,
    edge_value,
    load_belief,
    update_node,
)
from mcbrl_solver.upper.revealed import leaf_bound


class SawtoothPoints(NamedTuple):
    """The nodes to interpolate from, by belief support, those that save most first."""

    start: Ints  # [support + 1]
    node: Ints
    saving: Floats  # how far the node's value is below its leaf bound
    belief_at: Ints
    peak: Ints  # where its belief is largest, the likeliest place to limit λ


def find_points(
    layout: SparseLayout, work: Workspace, graph: BeliefGraph, nodes: Ints
) -> SawtoothPoints:
    records = graph.nodes[nodes]
    saving, peak = _describe(layout, work, graph, nodes)
    order = np.lexsort((-saving, records["support"]))
    counts = np.bincount(records["support"], minlength=len(layout.support_start) - 1)
    return SawtoothPoints(
        offsets(counts), nodes[order], saving[order], records["belief_at"][order], peak[order]
    )


def stored_nodes(graph: BeliefGraph) -> Ints:
    return np.flatnonzero(graph.nodes["belief_at"][: graph.used[NODES]] >= 0)


@kernel
def _describe(
    layout: SparseLayout, work: Workspace, graph: BeliefGraph, nodes: Ints
) -> tuple[Floats, Ints]:
    saving, peak = np.empty(len(nodes)), np.zeros(len(nodes), np.int64)
    for index, node in enumerate(nodes):
        record = graph.nodes[node]
        belief = graph.beliefs[record["belief_at"] :][: size_of(layout, record["support"])]
        leaf = leaf_bound(layout, work.revealed, record["support"], belief)
        saving[index] = leaf - record["value"]
        record["floor"] = estimate_lower(layout, work, record["support"], belief)
        for i in range(len(belief)):
            if belief[i] > belief[peak[index]]:
                peak[index] = i
        guiding = work.guides.counts[record["support"]] // constants.GUIDES_IN_A_COST
        graph.used[COST] += constants.POINT_COST + (constants.POINT_ENTRY_COST + guiding) * len(
            belief
        )
    return saving, peak


@helper
def _best_point(
    graph: BeliefGraph, points: SawtoothPoints, support: int, rest: Floats
) -> tuple[int, float]:
    """The point with the largest λ × saving, where λ = min_s rest(s) / b_i(s)."""
    best, best_weight, best_gain, mass = -1, 0.0, 0.0, total(rest)
    cost = 0
    for index in range(points.start[support], points.start[support + 1]):
        saving = points.saving[index]
        if saving * mass <= best_gain:
            break
        belief, needed = graph.beliefs[points.belief_at[index] :], best_gain / saving
        cost += constants.TRIED_POINT_COST
        peak = points.peak[index]
        if rest[peak] <= needed * belief[peak]:
            continue
        weight = rest[peak] / belief[peak]
        for i in range(len(rest)):
            cost += 1
            if rest[i] < weight * belief[i]:
                weight = rest[i] / belief[i]
                if weight <= needed:
                    break
        if weight > needed:
            best, best_weight, best_gain = index, weight, weight * saving
    graph.used[COST] += cost
    return best, best_weight


@kernel
def interpolate(
    layout: SparseLayout,
    work: Workspace,
    graph: BeliefGraph,
    points: SawtoothPoints,
    chosen: Ints,
    reach: Floats,
    threshold: float,
    cost_limit: int,
    stop_flag: Ints,
) -> float:
    """Look for a better mix for each leaf of the chosen nodes with reach × gap over `threshold`.

    Returns the share of these leaves' gap that mixes close.
    """
    closed, whole = 0.0, tolerances.TINY
    nodes, weights = np.zeros(constants.MIX_WIDTH, np.int64), np.zeros(constants.MIX_WIDTH)
    arrivals = work.scratch[ARRIVALS]
    for node in chosen:
        if stop_flag[0] or graph.used[COST] > cost_limit or not has_room(layout, graph):
            break
        record = graph.nodes[node]
        belief = load_belief(layout, graph, node, work.scratch[OWN], arrivals)
        # Lowering one action's bound helps only once the next best's has been lowered too.
        for _ in range(layout.most_choices):
            best = record["best"]
            action = graph.actions[node * layout.most_choices + best]
            if action["first_edge"] < 0:
                open_best_action(layout, work, graph, node, belief)
            choice = layout.choice_start[record["support"]] + best
            predict(layout, choice, belief, arrivals)
            for edge in range(action["first_edge"], action["first_edge"] + action["num_edges"]):
                if reach[node] * edge_slack(graph, edge) > threshold:
                    branch = layout.branch_start[choice] + edge - action["first_edge"]
                    _improve_mix(layout, work, graph, points, edge, branch, nodes, weights)
                    leaf = graph.edges[edge]
                    closed += reach[node] * (leaf["upper"] - edge_value(graph, edge))
                    whole += reach[node] * (leaf["upper"] - leaf["lower"])
            update_node(layout, graph, node)
            if record["best"] == best:
                break
    return closed / whole


@helper
def _improve_mix(
    layout: SparseLayout,
    work: Workspace,
    graph: BeliefGraph,
    points: SawtoothPoints,
    edge: int,
    branch: int,
    nodes: Ints,
    weights: Floats,
) -> None:
    """The scratch space holds the arrivals of the edge's action."""
    leaf, support = graph.edges[edge], layout.branch_support[branch]
    if leaf["mix"] < 0 and graph.used[MIXES] == len(graph.mixes):
        return
    rest = observe(layout, branch, work.scratch[ARRIVALS], work.scratch[CHILD])
    leaf["lower"] = estimate_lower(layout, work, support, rest)
    best, mixed = edge_value(graph, edge), 0.0
    for term in range(constants.MIX_WIDTH):
        index, weights[term] = _best_point(graph, points, support, rest)
        if index < 0:
            break
        nodes[term], point = points.node[index], graph.beliefs[points.belief_at[index] :]
        for i in range(len(rest)):
            rest[i] = max(rest[i] - weights[term] * point[i], 0.0)
        mixed += weights[term] * graph.nodes[nodes[term]]["value"]
        remainder = leaf_bound(layout, work.revealed, support, rest)
        graph.used[COST] += constants.MIX_COST + constants.MIX_ENTRY_COST * len(rest)
        if mixed + remainder < best:
            best = mixed + remainder
            _store_mix(graph, edge, nodes, weights, term + 1, remainder)


@helper
def _store_mix(
    graph: BeliefGraph, edge: int, nodes: Ints, weights: Floats, count: int, remainder: float
) -> None:
    leaf = graph.edges[edge]
    if leaf["mix"] < 0:
        leaf["mix"] = graph.used[MIXES]
        graph.used[MIXES] += 1
    mix = graph.mixes[leaf["mix"]]
    mix["rest"] = remainder
    for term in range(constants.MIX_WIDTH):
        mix["node"][term] = nodes[min(term, count - 1)]
        mix["weight"][term] = weights[term] if term < count else 0.0
