"""`policy_graph`."""

import math
from collections import deque

import numpy as np

from mcbrl_ppl._graphs.analysis import mark_use
from mcbrl_ppl._graphs.convert import Graph, mark_planned_starts, to_networkx
from mcbrl_ppl._solving import Solution
from mcbrl_ppl._support.errors import expect, seed_number, whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_ppl._vectors import AlphaVectors
from mcbrl_solver.graphs import closing
from mcbrl_solver.graphs.automaton import Automaton
from mcbrl_solver.graphs.fitting import fit_graph
from mcbrl_solver.graphs.measures import measure_use
from mcbrl_solver.workers import Workers


def policy_graph(
    policy: Solution | AlphaVectors, *, max_nodes: int | None = None, seed: int = 0
) -> Graph:
    """Turn a policy into a closed, total `networkx.MultiDiGraph`.

    A node has an `action`. An edge has its observation as key and as attribute `observation`.
    Both have a `use`, as in `annotate`. `graph.graph["start"]` is the first node; where the agent
    sees which of several states it starts in, `graph.graph["start_nodes"]` maps each to its own.
    `graph.graph["planned_starts"]` lists the visible starts that the graph was made for.
    With very many observations, those that cannot follow a node have no edge there, and lead to
    `graph.graph["fallback"][visible state]`.

    A solution's graph is worth its lower bound. A graph of bare vectors need not be worth what
    they claim, so `evaluate` it.

    Args:
        max_nodes: find the best graph that we can within this size.
        seed: for the random starts of that search.
    """
    size = None if max_nodes is None else whole_number("max_nodes", max_nodes)
    with progress_bar("Building the policy graph"), all_cores() as workers:
        return GraphMaker(policy, workers).within(size, seed_number(seed))


class GraphMaker:
    """Graphs of any size for one policy."""

    def __init__(self, policy: Solution | AlphaVectors, workers: Workers) -> None:
        expect("The policy", policy, (Solution, AlphaVectors), "a Solution or AlphaVectors")
        self.problem, self._workers = policy.problem, workers
        model = self.problem._model
        if isinstance(policy, Solution):
            roots = policy._entry_nodes[: len(model.start_visible)]
            guess = policy.alpha_vectors._packed.values
            closed = closing.measured(model, policy._controller, roots, workers, guess)
        else:
            closed = closing.wire_vectors(model, policy._packed, workers)
        self._closed = closing.without_idle_nodes(model, closed, workers)
        self._full = closing.partial_graph(model, self._closed)

    def within(self, max_nodes: int | None, seed: int) -> Graph:
        model, partial = self.problem._model, self._full
        if max_nodes is not None and partial.size > max_nodes:
            rng = np.random.default_rng(seed)
            partial = fit_graph(model, self._closed, max_nodes, rng, self._workers)
        total = closing.total_graph(model, partial, max_nodes or math.inf)
        automaton = total.renamed(_reading_order(partial, total.size))
        graph = to_networkx(automaton, self.problem._frame)
        mark_planned_starts(graph, self.problem)
        mark_use(graph, self.problem._frame, measure_use(model, automaton, self._workers, 1e-3))
        return graph


def _reading_order(automaton: Automaton, size: int) -> np.ndarray[tuple[int], np.dtype[np.int64]]:
    """[node], its number when nodes are listed as a run would first meet them."""
    ends, head = automaton.edge_start.tolist(), automaton.head.tolist()
    met = dict.fromkeys(automaton.start[automaton.start >= 0].tolist())
    queue = deque(met)
    while queue:
        node = queue.popleft()
        for following in head[ends[node] : ends[node + 1]]:
            if following not in met:
                met[following] = None
                queue.append(following)
    return np.argsort([*met, *(node for node in range(size) if node not in met)])
