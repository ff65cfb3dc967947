"""`export_graph` and `load_graph`."""

import json
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import networkx as nx

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._io.label_objects import decoded
from mcbrl_ppl._io.names import json_fallback, label_json
from mcbrl_ppl._io.node_link import PLAIN_VERSION, from_node_link, to_node_link
from mcbrl_ppl._io.parsing import Malformed, reading
from mcbrl_ppl._io.pg import pg_lines, read_pg
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.graphs.convert import Graph, check_structure, labelled_edges
from mcbrl_ppl._support.disk import PathLike, replacing, suffix_of, write_lines
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._support.escaping import dot_string, printable, shortened


def export_graph(graph: Graph, path: PathLike, problem: MOMDP | World | None = None) -> None:
    """Write the whole graph. Only JSON keeps everything.

    Args:
        graph: a policy graph.
        path: ending in `.json` (node-link), `.graphml`, `.dot`, or pomdp-solve's `.pg`.
        problem: needed for `.pg`, which numbers the actions and observations.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.export_graph(mcbrl_models.pavlov(), "pavlov.graphml")
    """
    check_structure(graph)
    suffix = suffix_of(path, (".json", ".graphml", ".dot", ".gv", ".pg"))
    if suffix == ".json":
        write_lines(path, [json.dumps(to_node_link(graph), default=json_fallback)])
    elif suffix == ".graphml":
        with replacing(path) as file:
            nx.write_graphml_xml(_with_flat_attributes(graph), file, named_key_ids=True)
    elif suffix == ".pg":
        write_lines(path, pg_lines(graph, _needed(problem).spec))
    else:
        write_lines(path, _dot_lines(graph))


def load_graph(path: PathLike, problem: MOMDP | World | None = None) -> Graph:
    """Read a policy graph.

    A `.pg` file has no start. We take the node with the best vector in the `.alpha` file beside it,
    and if there is none the node that is worth most. A missing successor is the node itself, or, if
    its action is not available there, the first node whose action is.

    Args:
        path: our JSON, or pomdp-solve's `.pg`.
        problem: needed for `.pg`, which numbers the actions and observations.

    Returns:
        A `networkx.MultiDiGraph`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.export_graph(mcbrl_models.pavlov(), "pavlov.json")
        >>> len(mc.load_graph("pavlov.json"))
        2
    """
    with reading(path) as text:
        if text.lstrip().startswith("{"):
            return _read_json(text)
        return read_pg(text, _needed(problem), Path(path).with_suffix(".alpha"))


def _needed(problem: MOMDP | World | None) -> Problem:
    if problem is None:
        raise MCBRLError(
            "A .pg file holds numbers for actions and observations, so pass its problem too."
        )
    return record_of(problem)


def _read_json(text: str) -> Graph:
    try:
        graph = from_node_link(json.loads(text, object_hook=decoded))
        check_structure(graph)
    except json.JSONDecodeError as error:
        raise Malformed(error.lineno, f"this is not JSON ({error.msg}).") from None
    except MCBRLError as error:
        raise Malformed(1, error) from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise Malformed(1, f"this is not a policy graph in node-link JSON ({error!r}).") from None
    return graph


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
    are_distinct = len(set(names.values())) == len(names)
    return names if are_distinct else {node: printable(repr(node)) for node in graph}


def _roles(graph: Graph, names: dict[Hashable, str]) -> dict[str, Any]:
    roles = {
        role: label_json(tuple((part, names[node]) for part, node in graph.graph[role].items()))
        for role in ("start_nodes", "fallback")
        if role in graph.graph
    }
    return {"mcbrl_graph_version": PLAIN_VERSION, "start": names[graph.graph["start"]], **roles}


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
    roles = {"start_node" if k == "start" else k: v for k, v in _roles(graph, names).items()}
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
