"""Growing the belief graph where the optimistic policy leaves the largest gap."""

from typing import NamedTuple

import numpy as np
from numba import int64

from mcbrl_solver.arrays import Floats, Ints
from mcbrl_solver.backup import VectorSet, round_belief
from mcbrl_solver.jit import helper, inline, kernel
from mcbrl_solver.model import Beliefs, Dynamics
from mcbrl_solver.steps import dot, expected_reward, observe, predict, rows_of, scale_into, total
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
from mcbrl_solver.upper.revealed import Revealed, action_vector, leaf_bound

_SAME_BELIEF = 1e-10  # the L1 distance within which two beliefs merge, at a charge
MERGE_EAGERNESS = 8  # merging costs less than expanding, so it is done at this much less priority
_DEEPEST_STACK = 4096
# Rows of the scratch space: a node's belief, its prediction, a child, and two for another node.
OWN, ARRIVALS, CHILD, OTHER, SPARE = range(5)


class Search(NamedTuple):
    """What expansion reads, and its scratch space."""

    revealed: Revealed
    guides: VectorSet  # a few of the lower bound's vectors
    projections: Floats  # [projection, flat belief], scaled so that keys are their whole parts
    value_scale: float
    longest_replay: int
    scratch: Floats  # [5, flat belief]
    rounded: Floats


@inline
def _key(search: Search, context: int, belief: Floats, mass: float) -> int:
    """Equal keys only make a candidate for merging."""
    key = int64(context)
    for projection in range(search.projections.shape[0]):
        whole = int64(dot(belief, search.projections[projection]) / mass)
        key = (key ^ whole) * 0x5851F42D4C957F2D + 1
    return int(key)


@helper
def estimate_lower(dynamics: Dynamics, search: Search, context: int, belief: Floats) -> float:
    guides, size = search.guides, len(belief)
    rounded = search.rounded[:size]
    round_belief(belief, rounded)
    best = np.float32(0)
    for slot in range(1, guides.counts[context]):
        copy, score = guides.copies[guides.copy_start[context] + slot * size :], np.float32(0)
        for i in range(size):
            score += rounded[i] * copy[i]
        best = max(best, score)
    origin = guides.row_start[guides.node[guides.slot_start[context]]] * dynamics.pool.shape[1]
    return dot(belief, guides.exact[origin:]) + total(belief) * float(best)


@helper
def _add_node(
    dynamics: Dynamics,
    search: Search,
    graph: BeliefGraph,
    context: int,
    belief: Floats,
    replay: int,
) -> int:
    node: int = graph.used[NODES]
    graph.used[NODES] += 1
    record = graph.nodes[node]
    record["context"] = context
    record["replay"] = replay
    record["belief_at"] = -1
    record["best"] = 0
    if replay == 0:
        record["belief_at"] = graph.used[BELIEFS]
        scale_into(graph.beliefs[graph.used[BELIEFS] :], belief, 1.0)
        graph.used[BELIEFS] += len(belief)
    for index in range(dynamics.num_actions):
        action = graph.actions[node * dynamics.num_actions + index]
        action["value"] = dot(belief, action_vector(dynamics, search.revealed, context, index))
        action["first_edge"], action["num_edges"] = -1, 0
    graph.used[COST] += 200 + len(belief) * (dynamics.num_actions // 4 + (4 if replay == 0 else 1))
    return node


@helper
def open_best_action(
    dynamics: Dynamics, search: Search, graph: BeliefGraph, node: int, belief: Floats
) -> None:
    context, best = graph.nodes[node]["context"], graph.nodes[node]["best"]
    choice, arrivals = context * dynamics.num_actions + best, search.scratch[ARRIVALS]
    action = graph.actions[node * dynamics.num_actions + best]
    first, last = dynamics.branch_start[choice], dynamics.branch_start[choice + 1]
    action["reward"] = expected_reward(dynamics, context, best, belief)
    action["first_edge"], action["num_edges"] = graph.used[EDGES], last - first
    predict(dynamics, choice, belief, arrivals)
    per_entry = 1.2 + 0.15 * dynamics.num_actions + (16 if search.revealed.grid.values.size else 0)
    for branch in range(first, last):
        edge = graph.edges[graph.used[EDGES]]
        graph.used[EDGES] += 1
        child = observe(dynamics, branch, arrivals, search.scratch[CHILD])
        following = dynamics.branch_context[branch]
        edge["mass"], edge["target"], edge["mix"] = total(child), -1, -1
        edge["upper"], edge["lower"], edge["key"] = 0.0, 0.0, 0
        if edge["mass"] > 1e-100:
            edge["upper"] = leaf_bound(dynamics, search.revealed, following, child)
            edge["lower"] = estimate_lower(dynamics, search, following, child)
            edge["key"] = _key(search, following, child, edge["mass"])
            guides = search.guides.counts[following]
            graph.used[COST] += int(100 + 4 * guides + len(child) * (per_entry + 0.07 * guides))


@helper
def _merge(
    dynamics: Dynamics, search: Search, graph: BeliefGraph, edge: int, context: int, belief: Floats
) -> bool:
    """Point the edge at a node with the same belief, if the one with its key proves to be that.

    V*(b) ≤ V*(b') + ‖b − b'‖₁ max|V|, so what difference there is gets charged.
    """
    record = graph.edges[edge]
    node = graph.slots[slot_of(graph, record["key"])]
    if node < 0 or graph.nodes[node]["context"] != context:
        return False
    other = load_belief(dynamics, graph, node, search.scratch[OTHER], search.scratch[SPARE])
    distance = 0.0
    for i in range(len(belief)):
        distance += abs(belief[i] - other[i])
    if distance > _SAME_BELIEF:
        return False
    record["target"], record["upper"] = node, record["mass"] * distance * search.value_scale
    return True


@inline
def has_room(dynamics: Dynamics, graph: BeliefGraph) -> bool:
    """For all the children of one node, or all its actions."""
    branches, size = dynamics.most_branches, dynamics.widest * dynamics.pool.shape[1]
    return bool(
        graph.used[NODES] + branches <= len(graph.nodes)
        and graph.used[EDGES] + branches * dynamics.num_actions <= len(graph.edges)
        and graph.used[BELIEFS] + branches * size <= len(graph.beliefs)
    )


@kernel
def plant_roots(dynamics: Dynamics, search: Search, graph: BeliefGraph, roots: Beliefs) -> None:
    for root, context in enumerate(roots.context):
        mass = rows_of(roots.mass.reshape(-1), roots.row_start, root, dynamics.pool.shape[1])
        belief = search.scratch[OWN][: len(mass)]
        normalise(belief, mass, total(mass) + 1e-300)
        record = graph.nodes[_add_node(dynamics, search, graph, context, belief, int64(0))]
        record["value"] = leaf_bound(dynamics, search.revealed, context, belief)
        record["floor"] = -search.value_scale
        record["key"] = _key(search, context, belief, 1.0)
        graph.slots[slot_of(graph, record["key"])] = root
        update_node(dynamics, graph, root)


@kernel
def expand(
    dynamics: Dynamics,
    search: Search,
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
    stack, stack_reach = np.empty(_DEEPEST_STACK, np.int64), np.empty(_DEEPEST_STACK)
    visits = 0
    for origin in chosen:
        stack[0], stack_reach[0], depth = origin, reach[origin], 1
        while depth:
            if stop_flag[0] or graph.used[COST] > cost_limit or not has_room(dynamics, graph):
                return visits
            depth -= 1
            visits += 1
            depth = _visit(dynamics, search, graph, threshold, stack, stack_reach, depth)
    return visits


@helper
def _visit(
    dynamics: Dynamics,
    search: Search,
    graph: BeliefGraph,
    threshold: float,
    stack: Ints,
    stack_reach: Floats,
    depth: int,
) -> int:
    """Work on the node at `depth` of the stack, push its new children, and return the new depth."""
    node, flow = stack[depth], dynamics.discount * stack_reach[depth]
    record, arrivals = graph.nodes[node], search.scratch[ARRIVALS]
    belief, predicted = search.scratch[OWN][:0], False
    action = graph.actions[node * dynamics.num_actions + record["best"]]
    while action["first_edge"] < 0:
        if not len(belief):
            belief = load_belief(dynamics, graph, node, search.scratch[OWN], arrivals)
        open_best_action(dynamics, search, graph, node, belief)
        opened = record["best"]
        update_node(dynamics, graph, node)
        action = graph.actions[node * dynamics.num_actions + record["best"]]
        predicted = opened == record["best"]

    choice = record["context"] * dynamics.num_actions + record["best"]
    for edge in range(action["first_edge"], action["first_edge"] + action["num_edges"]):
        leaf, priority = graph.edges[edge], flow * edge_slack(graph, edge)
        if priority * MERGE_EAGERNESS < threshold or priority <= 0:
            continue
        if priority < threshold and graph.slots[slot_of(graph, leaf["key"])] < 0:
            continue
        if not len(belief):
            belief = load_belief(dynamics, graph, node, search.scratch[OWN], arrivals)
        if not predicted:
            predict(dynamics, choice, belief, arrivals)
            predicted = True
        branch = dynamics.branch_start[choice] + edge - action["first_edge"]
        context = dynamics.branch_context[branch]
        child = observe(dynamics, branch, arrivals, search.scratch[CHILD])
        normalise(child, child, leaf["mass"])
        graph.used[COST] += 200 + len(child)
        if _merge(dynamics, search, graph, edge, context, child) or priority < threshold:
            continue
        replay = record["replay"] + 1 if record["replay"] < search.longest_replay else 0
        added = _add_node(dynamics, search, graph, context, child, replay)
        new = graph.nodes[added]
        new["value"] = edge_value(graph, edge) / leaf["mass"]
        new["floor"] = leaf["lower"] / leaf["mass"]
        new["parent"], new["parent_action"], new["parent_branch"] = node, record["best"], branch
        new["key"] = leaf["key"]
        graph.slots[slot_of(graph, leaf["key"])] = added
        leaf["target"], leaf["upper"] = added, 0.0
        update_node(dynamics, graph, added)
        if depth < len(stack):
            stack[depth], stack_reach[depth] = added, flow * leaf["mass"]
            depth += 1
    return depth
