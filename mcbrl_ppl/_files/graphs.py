"""`export_graph` and `load_graph`."""

import json
from collections.abc import Hashable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from mcbrl_ppl._files.names import json_fallback, label_json
from mcbrl_ppl._files.node_link import VERSION, from_node_link, to_node_link
from mcbrl_ppl._files.parsing import Malformed, index_at, reading
from mcbrl_ppl._files.policies import load_policy
from mcbrl_ppl._graphs.convert import (
    Graph,
    check_structure,
    labelled_edges,
    mark_planned_starts,
    to_automaton,
    to_networkx,
)
from mcbrl_ppl._problem.face import MOMDP, record_of
from mcbrl_ppl._support.disk import PathLike, replacing, suffix_of, write_lines
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._support.escaping import dot_string, printable, shortened
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._worlds.labels import label_text
from mcbrl_ppl._worlds.world import World
from mcbrl_solver.graphs.automaton import Automaton
from mcbrl_solver.graphs.measures import best_start_nodes
from mcbrl_solver.policies.backup import best_vectors


def export_graph(graph: Graph, path: PathLike, problem: MOMDP | World | None = None) -> None:
    """Write the whole graph as `.json` (node-link), `.graphml`, `.dot`, or pomdp-solve's `.pg`.

    `.pg` numbers actions and observations, so it needs the `problem`. Only JSON keeps everything.
    """
    check_structure(graph)
    suffix = suffix_of(path, (".json", ".graphml", ".dot", ".gv", ".pg"))
    if suffix == ".json":
        write_lines(path, [json.dumps(to_node_link(graph), default=json_fallback)])
    elif suffix == ".graphml":
        with replacing(path) as file:
            nx.write_graphml_xml(_with_flat_attributes(graph), file, named_key_ids=True)
    elif suffix == ".pg":
        write_lines(path, _pg_lines(to_automaton(graph, _needed(problem)._frame)))
    else:
        write_lines(path, _dot_lines(graph))


def load_graph(path: PathLike, problem: MOMDP | World | None = None) -> Graph:
    """Read a graph from our JSON, or, given its `problem`, from a `.pg` file.

    A `.pg` file has no start. We take the node with the best vector in the `.alpha` file beside
    it, and if there is none the node that is worth most. A missing successor is the node itself.
    """
    with reading(path) as text:
        if text.lstrip().startswith("{"):
            return _read_json(text)
        problem = _needed(problem)
        automaton, start = _read_pg(text, problem), np.full(problem.tables.num_visible, -1)
        start[problem.space.start_visible] = _start_nodes(
            automaton, problem, Path(path).with_suffix(".alpha")
        )
        graph = to_networkx(replace(automaton, start=start), problem.frame)
        mark_planned_starts(graph, problem)
        return graph


def _needed(problem: MOMDP | World | None) -> MOMDP:
    if problem is None:
        raise MCBRLError(
            "A .pg file holds numbers for actions and observations, so pass its problem too."
        )
    return record_of(problem)


def _read_json(text: str) -> Graph:
    try:
        graph = from_node_link(json.loads(text))
        check_structure(graph)
    except json.JSONDecodeError as error:
        raise Malformed(error.lineno, f"this is not JSON ({error.msg}).") from None
    except MCBRLError as error:
        raise Malformed(1, error) from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise Malformed(1, f"this is not a policy graph in node-link JSON ({error!r}).") from None
    return graph


def _read_pg(text: str, problem: MOMDP) -> Automaton:
    tables = problem.tables
    rows = [(line, row.split()) for line, row in enumerate(text.split("\n"), 1) if row.strip()]
    if not rows:
        raise Malformed(1, "there is no node in this file.")
    action, head = np.full(len(rows), -1), {}
    for line, words in rows:
        if len(words) != 2 + tables.num_signals:
            raise Malformed(
                line,
                f"expected a node, its action and {tables.num_signals} successors, but found "
                f"{len(words)} words.",
            )
        node = index_at(words[0], line, "a node", len(rows))
        if action[node] >= 0:
            raise Malformed(line, f"node {node} is given twice.")
        action[node] = index_at(words[1], line, "an action", tables.num_actions)
        head[node] = [
            node if word in ("X", "-") else index_at(word, line, "a node", len(rows))
            for word in words[2:]
        ]
    tail, signal = np.divmod(np.arange(len(rows) * tables.num_signals), tables.num_signals)
    heads = np.ravel([head[node] for node in range(len(rows))])
    none = np.full(tables.num_visible, -1)
    return Automaton(tables.num_observations, action, tail, signal, heads, none, none)


def _start_nodes(automaton: Automaton, problem: MOMDP, alpha_path: Path) -> Any:
    model = problem.space
    if alpha_path.is_file() and problem.tables.num_visible == 1:
        vectors = load_policy(alpha_path, problem)
        if np.array_equal(vectors._action, automaton.action):
            return best_vectors(model, vectors._set, model.roots)[0] % automaton.size
    with all_cores() as workers:
        return best_start_nodes(model, automaton, workers)


def _pg_lines(automaton: Automaton) -> Iterator[str]:
    successors = np.tile(
        np.repeat(automaton.fallback, automaton.num_observations), (automaton.size, 1)
    )
    successors[automaton.tail, automaton.signal] = automaton.head
    for node, row in enumerate(successors.tolist()):
        yield f"{node} {automaton.action[node]}  " + " ".join(
            str(head) if head >= 0 else "X" for head in row
        )


def _flat(data: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in data.items():
        name = printable(f"{prefix}{key}")
        if isinstance(value, dict):
            yield from _flat(value, f"{name}.")
        elif name in ("action", "observation"):
            yield name, printable(label_text(value))
        else:
            yield name, value if isinstance(value, bool | int | float) else printable(str(value))


def _node_names(graph: Graph) -> dict[Hashable, str]:
    names = {node: printable(label_text(node)) for node in graph}
    return (
        names
        if len(set(names.values())) == len(names)
        else {node: printable(repr(node)) for node in graph}
    )


def _roles(graph: Graph, names: dict[Hashable, str]) -> dict[str, Any]:
    roles = {
        role: label_json(tuple((part, names[node]) for part, node in graph.graph[role].items()))
        for role in ("start_nodes", "fallback")
        if role in graph.graph
    }
    return {"mcbrl_graph_version": VERSION, "start": names[graph.graph["start"]], **roles}


def _with_flat_attributes(graph: Graph) -> Graph:
    names, flat = _node_names(graph), nx.MultiDiGraph()
    flat.graph.update(_roles(graph, names))
    flat.add_nodes_from((names[node], dict(_flat(data))) for node, data in graph.nodes(data=True))
    for number, (tail, head, label, data) in enumerate(labelled_edges(graph)):
        flat.add_edges_from(
            [(names[tail], names[head], number, dict(_flat({**data, "observation": label})))]
        )
    return flat


def _dot_lines(graph: Graph) -> Iterator[str]:
    def attributes(data: dict[str, Any]) -> str:
        return ", ".join(
            f"{dot_string(name)}={dot_string(str(value))}" for name, value in _flat(data)
        )

    names = _node_names(graph)
    starts = {graph.graph["start"], *graph.graph.get("start_nodes", {}).values()}
    roles = {
        name.replace("start", "start_node") if name == "start" else name: v
        for name, v in _roles(graph, names).items()
    }
    yield f"digraph policy {{\ngraph [{attributes(roles)}];"  # Graphviz has its own use for "start"
    for node, data in graph.nodes(data=True):
        shown = {
            "label": shortened(label_text(data["action"])),
            "peripheries": 1 + (node in starts),
        }
        yield f"{dot_string(names[node])} [{attributes({**data, **shown})}];"
    for tail, head, label, data in labelled_edges(graph):
        shown = {"observation": label, "label": shortened(label_text(label))}
        yield (
            f"{dot_string(names[tail])} -> {dot_string(names[head])} "
            f"[{attributes({**data, **shown})}];"
        )
    yield "}"
