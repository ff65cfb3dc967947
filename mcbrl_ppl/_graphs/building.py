"""`policy_graph`."""

import math
from collections import deque

import numpy as np

from mcbrl_ppl._graphs.analysis import mark_use
from mcbrl_ppl._graphs.convert import Graph, mark_planned_starts, to_automaton, to_networkx
from mcbrl_ppl._problem.face import record_of
from mcbrl_ppl._problem.record import Problem
from mcbrl_ppl._solving import Solution
from mcbrl_ppl._support.errors import MCBRLError, expect, listing, seed_number, whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_ppl._vectors import AlphaVectors, nodes_of
from mcbrl_ppl._worlds.labels import Label
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.graphs import closing
from mcbrl_solver.graphs.automaton import Automaton
from mcbrl_solver.graphs.availability import fewest_actions
from mcbrl_solver.graphs.fitting import fit_graph
from mcbrl_solver.graphs.measures import measure_use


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
        max_nodes: find the best graph that we can within this size. It must allow an available
            action in every state.
        seed: for the random starts of that search.
    """
    size = None if max_nodes is None else whole_number("max_nodes", max_nodes)
    with progress_bar("Building the policy graph"), all_cores() as workers:
        return GraphMaker(policy, workers).within(size, seed_number(seed))


class GraphMaker:
    """Graphs of any size for one policy."""

    def __init__(self, policy: Solution | AlphaVectors, workers: Workers) -> None:
        expect("The policy", policy, (Solution, AlphaVectors), "a Solution or AlphaVectors")
        self.problem, self._workers = record_of(policy.problem), workers
        vectors = nodes_of(policy.alpha_vectors if isinstance(policy, Solution) else policy)
        self._policy_space = space = self.problem.space_of(vectors)
        if isinstance(policy, Solution) and vectors.entry_nodes is not None:
            roots = vectors.entry_nodes[: len(space.start_visible)]
            closed = closing.measured(space, vectors.nodes, roots, workers, vectors.values)
        else:
            closed = closing.wire_vectors(space, vectors, workers)
        self._closed = closing.without_idle_nodes(space, closed, workers)
        self._full = closing.partial_graph(space, self._closed)

    def within(self, max_nodes: int | None, seed: int) -> Graph:
        space, partial = self.problem.space, self._full
        require_enough_nodes(self.problem, max_nodes)
        needed = fewest_actions(space.tables.available, partial.action)
        if max_nodes is not None and partial.size + len(needed) > max_nodes:
            rng = np.random.default_rng(seed)
            partial = fit_graph(
                space, self._policy_space, self._closed, max_nodes, rng, self._workers
            )
        graph = total_graph(partial, self.problem, max_nodes)
        return with_use(graph, self.problem, self._workers)


def total_graph(partial: Automaton, problem: Problem, max_nodes: int | None = None) -> Graph:
    total = closing.total_graph(problem.space, partial, max_nodes or math.inf)
    graph = to_networkx(total.renamed(_reading_order(partial, total.size)), problem.frame)
    mark_planned_starts(graph, problem)
    return graph


def with_use(graph: Graph, problem: Problem, workers: Workers) -> Graph:
    automaton = to_automaton(graph, problem.frame)
    mark_use(graph, problem.frame, measure_use(problem.space, automaton, workers, 1e-3))
    return graph


def needed_actions(problem: Problem) -> list[Label]:
    """The fewest that leave no state without an available one. A total graph has them all."""
    chosen = fewest_actions(problem.tables.available, np.zeros(0, np.int64))
    return [problem.frame.actions[action] for action in chosen]


def require_enough_nodes(problem: Problem, max_nodes: int | None) -> None:
    if max_nodes is not None and max_nodes < len(needed := needed_actions(problem)):
        raise MCBRLError(
            f"max_nodes is {max_nodes}, but a graph needs at least {len(needed)} nodes to have an "
            f"available action in every state, such as {listing(needed)}."
        )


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
