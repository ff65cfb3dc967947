"""The belief graph's storage.

A *node* is a normalised belief. An action of a node is *opened* when it first looks best, which
gives it an *edge* for each branch. An edge either has a target node, or is a leaf bounded by the
revealed value and perhaps by a *mix* of other nodes.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba import int64
from numpy.typing import NDArray

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.jit import helper, inline, kernel, view
from mcbrl_solver.beliefs.space import SparseLayout
from mcbrl_solver.beliefs.steps import observe, predict, scale_into, size_of, total
from mcbrl_solver.upper import constants

Records: TypeAlias = NDArray[Any]

NODE = np.dtype(
    [
        ("value", "f8"),  # never below the optimal value
        ("floor", "f8"),  # an estimate of the lower bound, which only steers the search
        ("key", "i8"),
        ("belief_at", "i8"),  # or -1 where the belief is replayed from the parent's
        ("support", "i4"),
        ("best", "i4"),  # the optimistic one among its support's choices
        ("parent", "i4"),
        ("parent_choice", "i4"),
        ("parent_branch", "i4"),
        ("replay", "i4"),  # steps from the nearest stored belief
    ]
)
ACTION = np.dtype([("value", "f8"), ("reward", "f8"), ("first_edge", "i4"), ("num_edges", "i4")])
# `upper` and `lower` include the edge's mass. With a target, `upper` is the charge for merging.
EDGE = np.dtype(
    [
        ("mass", "f8"),
        ("upper", "f8"),
        ("lower", "f8"),
        ("key", "i8"),
        ("target", "i4"),
        ("mix", "i4"),
    ]
)
MIX = np.dtype(
    [("rest", "f8"), ("weight", "f8", constants.MIX_WIDTH), ("node", "i4", constants.MIX_WIDTH)]
)

NODES, EDGES, MIXES, BELIEFS, COST = range(5)  # places in `BeliefGraph.used`


class BeliefGraph(NamedTuple):
    """The upper bound's beliefs and the edges between them, in arrays with room to grow."""

    nodes: Records
    actions: Records  # [node * most_choices + place among its support's choices], padded with -inf
    edges: Records
    mixes: Records
    beliefs: Floats  # flat
    slots: Ints  # a hash table of nodes by key, -1 where empty
    used: Ints

    @staticmethod
    def empty() -> BeliefGraph:
        nodes, actions, edges, mixes = (np.zeros(0, kind) for kind in (NODE, ACTION, EDGE, MIX))
        slots, used = np.full(2, -1, np.int32), np.zeros(5, np.int64)
        return BeliefGraph(nodes, actions, edges, mixes, np.zeros(0), slots, used)

    def with_room(self, wanted: Ints, most_choices: int, memory_limit: float) -> BeliefGraph:
        """Grow towards room for `wanted` more nodes, edges, mixes and belief entries.

        Arrays are resized in place, as copying would double the peak; nothing holds a view.
        """
        arrays = (self.nodes, self.edges, self.mixes, self.beliefs)
        node_bytes = NODE.itemsize + most_choices * ACTION.itemsize + constants.NODE_BOOKKEEPING
        item_bytes = np.array([node_bytes, EDGE.itemsize, MIX.itemsize, 8])
        held = np.array([len(array) for array in arrays])
        extra = np.maximum(self.used[:COST] + wanted - held, 0)
        spare = max(memory_limit - held @ item_bytes, 0)
        sizes = held + (extra * min(1, spare / max(extra @ item_bytes, 1))).astype(np.int64)
        for array, size in zip(arrays, sizes, strict=True):
            _grow(array, size)
        _grow(self.actions, sizes[NODES] * most_choices)
        if 2 * len(self.nodes) <= len(self.slots):
            return self
        graph = self._replace(slots=np.full(2 << len(self.nodes).bit_length(), -1, np.int32))
        _rehash(graph)
        return graph


def _grow(array: Records, size: int) -> None:
    """NumPy does not clear a read-only array's new part, so it takes no memory until it is used."""
    array.flags.writeable = False
    array.resize(size, refcheck=False)
    array.flags.writeable = True


@inline
def slot_of(graph: BeliefGraph, key: int) -> int:
    """The slot that holds the node with this key, or the empty one where it belongs."""
    mask = len(graph.slots) - 1
    slot = (key ^ (key >> 32)) & mask
    while graph.slots[slot] >= 0 and graph.nodes[graph.slots[slot]]["key"] != key:
        slot = (slot + 1) & mask
    return slot


@kernel
def _rehash(graph: BeliefGraph) -> None:
    for node in range(graph.used[NODES]):
        graph.slots[slot_of(graph, graph.nodes[node]["key"])] = node


@inline
def normalise(target: Floats, source: Floats, mass: float) -> None:
    factor = 1 / mass
    for i in range(len(source)):
        share = source[i] * factor
        target[i] = share if share > constants.FLUSHED_SHARE else 0.0


@view
def load_belief(
    layout: SparseLayout, graph: BeliefGraph, node: int, buffer: Floats, arrivals: Floats
) -> Floats:
    """A node's belief, as a view of `buffer`. Replaying a few steps saves most of the memory.

    A replay may keep entries that were first flushed, which is far within rounding.
    """
    return buffer[: _replay(layout, graph, int64(node), buffer, arrivals)]


@helper
def _replay(
    layout: SparseLayout, graph: BeliefGraph, node: int, buffer: Floats, arrivals: Floats
) -> int:
    steps = graph.nodes[node]["replay"]
    belief = buffer
    for remaining in range(steps, -1, -1):
        ancestor = node
        for _ in range(remaining):
            ancestor = graph.nodes[ancestor]["parent"]
        record = graph.nodes[ancestor]
        if remaining == steps:
            belief = buffer[: size_of(layout, record["support"])]
            scale_into(belief, graph.beliefs[record["belief_at"] :][: len(belief)], 1.0)
        else:
            predict(layout, int64(record["parent_choice"]), belief, arrivals)
            belief = observe(layout, int64(record["parent_branch"]), arrivals, buffer)
            if remaining % constants.UNNORMALISED_STEPS == 0:
                normalise(belief, belief, total(belief))
    graph.used[COST] += (1 + steps) * (constants.REPLAY_COST + len(belief) // 2)
    return len(belief)


@inline
def mix_value(graph: BeliefGraph, mix: int) -> float:
    record = graph.mixes[mix]
    value: float = record["rest"]
    for term in range(constants.MIX_WIDTH):
        value += record["weight"][term] * graph.nodes[record["node"][term]]["value"]
    return value


@inline
def edge_value(graph: BeliefGraph, edge: int) -> float:
    record = graph.edges[edge]
    value: float = record["upper"]
    if record["target"] >= 0:
        value += record["mass"] * graph.nodes[record["target"]]["value"]
    if record["mix"] >= 0:
        value = min(value, mix_value(graph, record["mix"]))
    return value


@inline
def edge_slack(graph: BeliefGraph, edge: int) -> float:
    """The part of the edge's gap that no work on other nodes can close."""
    record = graph.edges[edge]
    if record["target"] >= 0:
        return 0.0
    gap: float = edge_value(graph, edge) - record["lower"]
    slack = gap
    if record["mix"] >= 0:
        mix = graph.mixes[record["mix"]]
        for term in range(constants.MIX_WIDTH):
            node = graph.nodes[mix["node"][term]]
            slack -= mix["weight"][term] * max(node["value"] - node["floor"], 0.0)
    return max(slack, constants.DISTRUST * gap)


@inline
def update_node(layout: SparseLayout, graph: BeliefGraph, node: int) -> float:
    """The Bellman update. Returns how far the value fell.

    A stale action value is still an upper bound, so only the best needs to be fresh.
    """
    record, first = graph.nodes[node], node * layout.most_choices
    best = record["best"]
    while True:
        action = graph.actions[first + best]
        if action["first_edge"] >= 0:
            future = 0.0
            for edge in range(action["first_edge"], action["first_edge"] + action["num_edges"]):
                future += edge_value(graph, edge)
            action["value"] = min(action["value"], action["reward"] + layout.discount * future)
        refreshed = best
        for other in range(layout.most_choices):
            if graph.actions[first + other]["value"] > graph.actions[first + best]["value"]:
                best = other
        if best == refreshed:
            break
    fall: float = max(record["value"] - action["value"], 0.0)
    record["best"], record["value"] = best, min(record["value"], action["value"])
    return fall
