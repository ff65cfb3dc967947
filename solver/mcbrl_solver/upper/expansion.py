"""Growing the belief graph where the optimistic policy leaves the largest gap."""

from typing import NamedTuple

import numpy as np
from numba import int64

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.jit import helper, inline, kernel
from mcbrl_solver.beliefs.space import Beliefs, SparseLayout
from mcbrl_solver.beliefs.steps import (
    dot,
    expected_reward,
    observe,
    predict,
    rows_of,
    scale_into,
    total,
)
from mcbrl_solver.policies.backup import VectorSet, round_belief
from mcbrl_solver.problem import tolerances
from mcbrl_solver.upper import constants
from mcbrl_solver.upper.graph import (
    BELIEFS,
    COST,
    EDGES,
    NODES,
    BeliefGraph,
    edge_slack,
    edge_value,
    load_belief,
    normalise,
    slot_of,
    update_node,
)
from mcbrl_solver.upper.revealed import Revealed, choice_vector, leaf_bound

# Rows of the scratch space: a node's belief, its prediction, a child, and two for another node.
OWN, ARRIVALS, CHILD, OTHER, SPARE = range(5)


class Workspace(NamedTuple):
    """What the kernels that grow the belief graph read, and their scratch space."""

    revealed: Revealed
    guides: VectorSet  # a few of the lower bound's vectors
    projections: Floats  # [projection, flat belief], scaled so that keys are their whole parts
    value_scale: float
    longest_replay: int
    scratch: Floats  # [5, flat belief]
    rounded: Floats


@inline
def _key(work: Workspace, support: int, belief: Floats, mass: float) -> int:
    """Hash a belief. Beliefs with equal keys are only candidates for merging."""
    key = int64(support)
    for projection in range(work.projections.shape[0]):
        whole = int64(dot(belief, work.projections[projection]) / mass)
        key = (key ^ whole) * 0x5851F42D4C957F2D + 1
    return int(key)


@helper
def estimate_lower(layout: SparseLayout, work: Workspace, support: int, belief: Floats) -> float:
    guides, size = work.guides, len(belief)
    rounded = work.rounded[:size]
    round_belief(belief, rounded)
    best = np.float32(0)
    for slot in range(1, guides.counts[support]):
        copy, score = guides.copies[guides.copy_start[support] + slot * size :], np.float32(0)
        for i in range(size):
            score += rounded[i] * copy[i]
        best = max(best, score)
    origin = guides.row_start[guides.node[guides.slot_start[support]]] * layout.pool.shape[1]
    return dot(belief, guides.exact[origin:]) + total(belief) * float(best)


@helper
def _add_node(
    layout: SparseLayout,
    work: Workspace,
    graph: BeliefGraph,
    support: int,
    belief: Floats,
    replay: int,
) -> int:
    node: int = graph.used[NODES]
    graph.used[NODES] += 1
    record = graph.nodes[node]
    record["support"] = support
    record["replay"] = replay
    record["belief_at"] = -1
    record["best"] = 0
    if replay == 0:
        record["belief_at"] = graph.used[BELIEFS]
        scale_into(graph.beliefs[graph.used[BELIEFS] :], belief, 1.0)
        graph.used[BELIEFS] += len(belief)
    first = layout.choice_start[support]
    count = layout.choice_start[support + 1] - first
    for option in range(layout.most_choices):
        action = graph.actions[node * layout.most_choices + option]
        action["value"], action["first_edge"], action["num_edges"] = -np.inf, -1, 0
        if option < count:
            action["value"] = dot(belief, choice_vector(layout, work.revealed, first + option))
    storing = constants.STORED_ENTRY_COST if replay == 0 else 1
    per_entry = count // constants.ACTIONS_IN_A_COST + storing
    graph.used[COST] += constants.NEW_NODE_COST + len(belief) * per_entry
    return node


@helper
def open_best_action(
    layout: SparseLayout, work: Workspace, graph: BeliefGraph, node: int, belief: Floats
) -> None:
    support, best = graph.nodes[node]["support"], graph.nodes[node]["best"]
    choice, arrivals = layout.choice_start[support] + best, work.scratch[ARRIVALS]
    action = graph.actions[node * layout.most_choices + best]
    first, last = layout.branch_start[choice], layout.branch_start[choice + 1]
    action["reward"] = expected_reward(layout, choice, belief)
    action["first_edge"], action["num_edges"] = graph.used[EDGES], last - first
    predict(layout, choice, belief, arrivals)
    per_entry = constants.LEAF_ENTRY_COST + constants.LEAF_ACTION_COST * layout.most_choices
    per_entry += constants.GRID_ENTRY_COST if work.revealed.grid.values.size else 0
    for branch in range(first, last):
        edge = graph.edges[graph.used[EDGES]]
        graph.used[EDGES] += 1
        child = observe(layout, branch, arrivals, work.scratch[CHILD])
        following = layout.branch_support[branch]
        edge["mass"], edge["target"], edge["mix"] = total(child), -1, -1
        edge["upper"], edge["lower"], edge["key"] = 0.0, 0.0, 0
        if edge["mass"] > tolerances.NO_MASS:
            edge["upper"] = leaf_bound(layout, work.revealed, following, child)
            edge["lower"] = estimate_lower(layout, work, following, child)
            edge["key"] = _key(work, following, child, edge["mass"])
            guides = work.guides.counts[following]
            entries = len(child) * (per_entry + constants.GUIDE_ENTRY_COST * guides)
            graph.used[COST] += int(constants.LEAF_COST + constants.GUIDE_COST * guides + entries)


@helper
def _merge(
    layout: SparseLayout,
    work: Workspace,
    graph: BeliefGraph,
    edge: int,
    support: int,
    belief: Floats,
) -> bool:
    """Point the edge at a node with the same belief, if the one with its key proves to be that.

    V*(b) ≤ V*(b') + ‖b − b'‖₁ max|V|, so what difference there is gets charged.
    """
    record = graph.edges[edge]
    node = graph.slots[slot_of(graph, record["key"])]
    if node < 0 or graph.nodes[node]["support"] != support:
        return False
    other = load_belief(layout, graph, node, work.scratch[OTHER], work.scratch[SPARE])
    distance = 0.0
    for i in range(len(belief)):
        distance += abs(belief[i] - other[i])
    if distance > constants.SAME_BELIEF:
        return False
    record["target"], record["upper"] = node, record["mass"] * distance * work.value_scale
    return True


@inline
def has_room(layout: SparseLayout, graph: BeliefGraph) -> bool:
    """Whether the graph has room for all the children of one node, or all its actions."""
    branches, size = layout.most_branches, layout.widest * layout.pool.shape[1]
    return bool(
        graph.used[NODES] + branches <= len(graph.nodes)
        and graph.used[EDGES] + branches * layout.most_choices <= len(graph.edges)
        and graph.used[BELIEFS] + branches * size <= len(graph.beliefs)
    )


@kernel
def plant_roots(layout: SparseLayout, work: Workspace, graph: BeliefGraph, roots: Beliefs) -> None:
    for root, support in enumerate(roots.support):
        mass = rows_of(roots.mass.reshape(-1), roots.row_start, root, layout.pool.shape[1])
        belief = work.scratch[OWN][: len(mass)]
        normalise(belief, mass, total(mass) + tolerances.TINY)
        record = graph.nodes[_add_node(layout, work, graph, support, belief, int64(0))]
        record["value"] = leaf_bound(layout, work.revealed, support, belief)
        record["floor"] = -work.value_scale
        record["key"] = _key(work, support, belief, 1.0)
        graph.slots[slot_of(graph, record["key"])] = root
        update_node(layout, graph, root)


@kernel
def expand(
    layout: SparseLayout,
    work: Workspace,
    graph: BeliefGraph,
    chosen: Ints,
    reach: Floats,
    threshold: float,
    cost_limit: int,
    stop_flag: Ints,
) -> int:
    """Go down from each chosen node for as long as reach × gap stays above `threshold`.

    Returns the number of nodes worked on.
    """
    stack, stack_reach = (
        np.empty(constants.DEEPEST_STACK, np.int64),
        np.empty(constants.DEEPEST_STACK),
    )
    visits = 0
    for origin in chosen:
        stack[0], stack_reach[0], depth = origin, reach[origin], 1
        while depth:
            if stop_flag[0] or graph.used[COST] > cost_limit or not has_room(layout, graph):
                return visits
            depth -= 1
            visits += 1
            depth = _visit(layout, work, graph, threshold, stack, stack_reach, depth)
    return visits


@helper
def _visit(
    layout: SparseLayout,
    work: Workspace,
    graph: BeliefGraph,
    threshold: float,
    stack: Ints,
    stack_reach: Floats,
    depth: int,
) -> int:
    """Work on the node at `depth` of the stack, push its new children, and return the new depth."""
    node, flow = stack[depth], layout.discount * stack_reach[depth]
    record, arrivals = graph.nodes[node], work.scratch[ARRIVALS]
    belief, predicted = work.scratch[OWN][:0], False
    action = graph.actions[node * layout.most_choices + record["best"]]
    while action["first_edge"] < 0:
        if not len(belief):
            belief = load_belief(layout, graph, node, work.scratch[OWN], arrivals)
        open_best_action(layout, work, graph, node, belief)
        opened = record["best"]
        update_node(layout, graph, node)
        action = graph.actions[node * layout.most_choices + record["best"]]
        predicted = opened == record["best"]

    choice = layout.choice_start[record["support"]] + record["best"]
    for edge in range(action["first_edge"], action["first_edge"] + action["num_edges"]):
        leaf, priority = graph.edges[edge], flow * edge_slack(graph, edge)
        if priority * constants.MERGE_EAGERNESS < threshold or priority <= 0:
            continue
        if priority < threshold and graph.slots[slot_of(graph, leaf["key"])] < 0:
            continue
        if not len(belief):
            belief = load_belief(layout, graph, node, work.scratch[OWN], arrivals)
        if not predicted:
            predict(layout, choice, belief, arrivals)
            predicted = True
        branch = layout.branch_start[choice] + edge - action["first_edge"]
        support = layout.branch_support[branch]
        child = observe(layout, branch, arrivals, work.scratch[CHILD])
        normalise(child, child, leaf["mass"])
        graph.used[COST] += constants.MERGE_COST + len(child)
        if _merge(layout, work, graph, edge, support, child) or priority < threshold:
            continue
        replay = record["replay"] + 1 if record["replay"] < work.longest_replay else 0
        added = _add_node(layout, work, graph, support, child, replay)
        new = graph.nodes[added]
        new["value"] = edge_value(graph, edge) / leaf["mass"]
        new["floor"] = leaf["lower"] / leaf["mass"]
        new["parent"], new["parent_choice"], new["parent_branch"] = node, choice, branch
        new["key"] = leaf["key"]
        graph.slots[slot_of(graph, leaf["key"])] = added
        leaf["target"], leaf["upper"] = added, 0.0
        update_node(layout, graph, added)
        if depth < len(stack):
            stack[depth], stack_reach[depth] = added, flow * leaf["mass"]
            depth += 1
    return depth
