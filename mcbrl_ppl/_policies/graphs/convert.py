"""Between networkx graphs, in the user's labels, and the solver's arrays."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, TypeAlias

import networkx as nx
import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Label, Names
from mcbrl_ppl._model.named import template_of
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError, expect, listing
from mcbrl_solver.compress.graphs.automaton import Automaton, MissingEdge, Unavailable

Graph: TypeAlias = nx.MultiDiGraph


def to_networkx(automaton: Automaton, spec: ModelSpec) -> Graph:
    graph, labels = nx.MultiDiGraph(), spec.full_observations
    for node, action in enumerate(automaton.action.tolist()):
        graph.add_node(node, action=spec.actions[action])
    edges = automaton.tail.tolist(), automaton.head.tolist(), automaton.full_obs.tolist()
    for tail, head, full_obs in zip(*edges, strict=True):
        graph.add_edge(tail, head, labels[full_obs], observation=labels[full_obs])
    starts, fallback = (
        {spec.visible_states[part]: int(nodes[part]) for part in np.flatnonzero(nodes >= 0)}
        for nodes in (automaton.start, automaton.fallback)
    )
    graph.graph["start"] = min(starts.values())
    if len(starts) > 1:
        graph.graph["start_nodes"] = starts
    if spec.action_name:
        graph.graph["action_name"] = spec.action_name
    if fallback:
        graph.graph["fallback"] = fallback
    return graph


def mark_planned_starts(graph: Graph, problem: Problem) -> None:
    """Record what the agent can see of its start in these worlds, if it sees anything."""
    parts, tables = problem.spec.visible_states, problem.tables
    if parts != (None,):
        start = tables.start
        is_possible = start.scale * start.pool.max(axis=1)[start.source] > 0
        states = start.column[is_possible & tables.terminal[start.column]]
        planned = np.union1d(problem.space.start_visible, tables.visible[states])
        graph.graph["planned_starts"] = tuple(parts[part] for part in planned)


def start_node(graph: Graph, visible: Label) -> Hashable:
    """Where a run begins that sees this of its first state. Evaluation and agents both ask here."""
    roles = graph.graph
    if visible in roles.get("start_nodes", {}):
        return roles["start_nodes"][visible]
    if "planned_starts" in roles and visible not in roles["planned_starts"]:
        return roles.get("fallback", {}).get(visible, roles["start"])
    return roles["start"]


def labelled_edges(graph: Graph) -> Iterator[tuple[Hashable, Hashable, Label, dict[str, Any]]]:
    """(tail, head, observation, attributes). The attribute counts, or else the edge's key."""
    if graph.is_multigraph():
        for tail, head, key, data in graph.edges(keys=True, data=True):
            yield tail, head, data.get("observation", key), data
        return
    for tail, head, data in graph.edges(data=True):
        if "observation" not in data:
            raise MCBRLError(f"The edge from node {tail!r} to {head!r} has no 'observation'.")
        yield tail, head, data["observation"], data


def label_templates(graph: Graph) -> dict[str, Any]:
    """The names of the variables within the graph's observations, actions and starts."""
    by_role = (graph.graph.get(role, ()) for role in ("start_nodes", "fallback", "planned_starts"))
    labels = {
        "observation": (label for _, _, label, _ in labelled_edges(graph)),
        "action": (action for _, action in graph.nodes(data="action")),
        "start": chain.from_iterable(by_role),
    }
    return {
        role: next(filter(None, map(template_of, islice(found, 100))), None)
        for role, found in labels.items()
    }


def check_structure(graph: Graph) -> None:
    """Check all that can be checked without knowing the problem."""
    if graph is None:
        raise MCBRLError(
            'This needs a policy graph, and a plan with policy="belief" or "estimates" has none.'
        )
    expect("The graph", graph, nx.DiGraph, "a networkx.MultiDiGraph")
    if "start" not in graph.graph:
        raise MCBRLError("The graph has no start. Set graph.graph['start'] to a node.")
    named = [("start", graph.graph["start"])]
    for role in ("start_nodes", "fallback"):
        named += [(role, node) for node in graph.graph.get(role, {}).values()]
    for role, node in named:
        if node not in graph:
            raise MCBRLError(
                f"graph.graph[{role!r}] names {node!r}, which is not a node: {listing(graph)}."
            )
    for node, data in graph.nodes(data=True):
        if "action" not in data:
            raise MCBRLError(f"Node {node!r} has no 'action' attribute.")


def to_automaton(graph: Graph, spec: ModelSpec) -> Automaton:
    """Nodes are numbered in the graph's own order."""
    check_structure(graph)
    number = {node: index for index, node in enumerate(graph)}

    def look_up(names: Names, label: Label, node: Hashable) -> int:
        try:
            return names.number(label)
        except MCBRLError as error:
            raise MCBRLError(f"At node {node!r}: {error}") from None

    action = np.array(
        [look_up(spec.actions, label, node) for node, label in graph.nodes(data="action")]
    )
    full_observations = spec.full_observations
    # Edges share their labels, so each object is looked up once. The graph keeps them all alive.
    known: dict[int, int] = {}
    edges = []
    for node, child, label, _ in labelled_edges(graph):
        if id(label) not in known:
            is_absent = _cannot_occur(label, full_observations, spec)
            known[id(label)] = -1 if is_absent else look_up(full_observations, label, node)
        if (found := known[id(label)]) >= 0:
            edges.append((number[node], found, number[child]))
    tail, full_obs, head = np.array(edges, np.int64).reshape(-1, 3).T
    start, fallback = np.full((2, len(spec.visible_states)), [[number[graph.graph["start"]]], [-1]])
    for role, nodes in (("start_nodes", start), ("fallback", fallback)):
        for part, node in graph.graph.get(role, {}).items():
            if not _cannot_occur(part, spec.visible_states, spec):
                nodes[look_up(spec.visible_states, part, node)] = number[node]
    for part in np.flatnonzero(fallback >= 0):
        start[part] = number[start_node(graph, spec.visible_states[part])]
    automaton = Automaton.sorted(
        spec.num_observations, action, tail, full_obs, head, start, fallback
    )
    for at in np.flatnonzero(automaton.head[automaton.edges_for(tail, full_obs)] != head)[:1]:
        raise two_edges(list(graph)[tail[at]], full_observations[full_obs[at]])
    return automaton


def _cannot_occur(label: Label, labels: Names, spec: ModelSpec) -> bool:
    """A graph for a prior has edges for what one of its step function's worlds never shows."""
    if spec.variables is None or label in labels.numbers:
        return False
    if template := template_of(labels[0]):
        return bool(template_of(label) == template)
    return not isinstance(label, tuple) or isinstance(labels[0], tuple)


def two_edges(node: Hashable, observation: Label) -> MCBRLError:
    return MCBRLError(
        f"Node {node!r} has two edges for the observation {observation!r}. Remove one."
    )


def no_edge(node: Hashable, observation: Label) -> MCBRLError:
    return MCBRLError(
        f"Node {node!r} has no edge for the observation {observation!r}, which can follow it."
    )


@contextmanager
def naming_faults(graph: Graph, spec: ModelSpec) -> Iterator[None]:
    try:
        yield
    except MissingEdge as missing:
        raise no_edge(list(graph)[missing.node], spec.full_observations[missing.full_obs]) from None
    except Unavailable as fault:
        node, action = list(graph.nodes(data="action"))[fault.node]
        cause = spec.unavailable(fault.visible, spec.actions.number(action))
        raise MCBRLError(f"Node {node!r} takes {cause}") from None
