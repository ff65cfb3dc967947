"""A graph as networkx's node-link JSON, with labels and roles that survive the trip."""

from typing import Any

import networkx as nx

from mcbrl_ppl._io.label_objects import encoded, has_objects
from mcbrl_ppl._io.names import label_json
from mcbrl_ppl._model.labels import plain, told_apart
from mcbrl_ppl._model.named import with_names
from mcbrl_ppl._model.objects import SCALARS, as_label
from mcbrl_ppl._policies.graphs.convert import Graph, label_templates, labelled_edges
from mcbrl_ppl._support.disk import require_version

VERSION = 2
PLAIN_VERSION = 1  # written if all labels are numbers, strings or plain tuples
_ROLES = ("start_nodes", "fallback")  # stored as pairs, since JSON keys can only be strings


def to_node_link(graph: Graph) -> dict[str, Any]:
    roles = {role: list(graph.graph[role].items()) for role in _ROLES if role in graph.graph}
    content = {
        **({"names": names} if any((names := label_templates(graph)).values()) else {}),
        "directed": True,
        "multigraph": True,
        "graph": {**graph.graph, **roles},
        "nodes": [{**data, "id": node} for node, data in graph.nodes(data=True)],
        "edges": [
            {
                **data,
                "observation": label,
                "source": tail,
                "target": head,
                "key": label if type(label) in SCALARS else label_json(label),
            }
            for tail, head, label, data in labelled_edges(graph)
        ],
    }
    content = encoded(content)
    return {"mcbrl_graph_version": VERSION if has_objects(content) else PLAIN_VERSION, **content}


def from_node_link(content: dict[str, Any]) -> Graph:
    require_version(content.get("mcbrl_graph_version", VERSION), VERSION)
    graph, names = nx.MultiDiGraph(), content.get("names", {})

    distinct = {}  # for each role, its labels in the form in which no two print alike
    for role, saved in (
        ("action", [data["action"] for data in content["nodes"]]),
        ("observation", [data.get("observation", data["key"]) for data in content["edges"]]),
    ):
        labels = told_apart(list(dict.fromkeys(map(as_label, saved))))
        distinct[role] = {label: label for label in labels}

    def label_of(saved: Any, role: str) -> Any:
        label = as_label(saved)
        return with_names(distinct.get(role, {}).get(label, label), names.get(role))

    graph.graph.update(content["graph"], start=plain(content["graph"]["start"]))
    for role in _ROLES:
        if role in graph.graph:
            graph.graph[role] = {label_of(p, "start"): plain(node) for p, node in graph.graph[role]}
    if "planned_starts" in graph.graph:
        parts = graph.graph["planned_starts"]
        graph.graph["planned_starts"] = tuple(label_of(part, "start") for part in parts)
    for data in content["nodes"]:
        node = plain(data.pop("id"))
        graph.add_nodes_from([(node, {**data, "action": label_of(data["action"], "action")})])
    for data in content["edges"]:
        tail, head, key = plain(data.pop("source")), plain(data.pop("target")), data.pop("key")
        label = label_of(data.get("observation", key), "observation")
        graph.edges[tail, head, graph.add_edge(tail, head, label)].update(data, observation=label)
    return graph
