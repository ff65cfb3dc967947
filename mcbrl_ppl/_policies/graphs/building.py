"""`policy_graph`: the graph that a search found, made total and given the user's labels."""

import math
from collections import deque

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._policies.graphs.analysis import mark_use
from mcbrl_ppl._policies.graphs.convert import Graph, mark_planned_starts, to_automaton, to_networkx
from mcbrl_ppl._policies.search import PolicySearch
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import AlphaVectors
from mcbrl_ppl._support.errors import MCBRLError, listing, whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.compress.config import GraphConfig
from mcbrl_solver.compress.graphs import closing
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.availability import fewest_actions
from mcbrl_solver.compress.graphs.measures import measure_use


def policy_graph(
    policy: Solution | AlphaVectors, *, max_nodes: int | None = None, seed: int = 0
) -> Graph:
    """Turn a policy into a policy graph, which is also called a finite-state controller.

    A node has an `action`. An edge has its observation as key and as attribute `observation`. Both
    have a `use`, as in `annotate`. `graph.graph["start"]` is the first node; where the agent sees
    which of several states it starts in, `graph.graph["start_nodes"]` maps each to its own.
    `graph.graph["planned_starts"]` lists the visible starts that the graph was made for. With very
    many observations, those that cannot follow a node have no edge there, and lead to
    `graph.graph["fallback"][visible state]`.

    A solution's graph is worth its lower bound, to within 10⁻⁷ of the largest possible value. A
    graph of bare vectors need not be worth what they claim, so `evaluate` it.

    Args:
        policy: the result of `solve`, or `AlphaVectors`.
        max_nodes: find the best graph that we can within this size. It must allow an available
            action in every state. A larger limit never gives a worse graph on the K worlds. A
            warning says if the limit costs over a tenth of the lead over a rule without memory.
        seed: for the random starts of that search.

    Returns:
        A `networkx.MultiDiGraph`, in which every observation leads to a node.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> graph = mc.policy_graph(mc.solve(mcbrl_models.tiger_world()))
        >>> len(graph), graph.nodes[graph.graph["start"]]["action"]
        (5, 'listen')
    """
    return best_graph(PolicySearch(policy, seed), max_nodes)


def best_graph(search: PolicySearch, max_nodes: int | None, *, may_thin: bool = False) -> Graph:
    problem, config = search.problem, search.graph_config
    limit = None if max_nodes is None else whole_number("max_nodes", max_nodes)
    require_enough_nodes(problem, limit)
    with progress_bar("Building the policy graph"), all_cores() as workers:
        partial = search.affordable_graph(workers) if may_thin and limit is None else None
        partial = partial or next(search.graphs([limit], workers, warns=True))
        return with_use(total_graph(partial, problem, limit, config), problem, config, workers)


def total_graph(
    partial: Automaton, problem: Problem, max_nodes: int | None, config: GraphConfig
) -> Graph:
    total = closing.total_graph(problem.space, partial, max_nodes or math.inf, config)
    graph = to_networkx(total.renamed(_reading_order(partial, total.size)), problem.spec)
    mark_planned_starts(graph, problem)
    return graph


def with_use(graph: Graph, problem: Problem, config: GraphConfig, workers: Workers) -> Graph:
    automaton = to_automaton(graph, problem.spec)
    mark_use(graph, problem.spec, measure_use(problem.space, automaton, workers, 1e-3, config))
    return graph


def needed_actions(problem: Problem) -> list[Label]:
    """The fewest actions that leave no state without an available one."""
    chosen = fewest_actions(problem.tables.available, np.zeros(0, np.int64))
    return [problem.spec.actions[action] for action in chosen]


def require_enough_nodes(problem: Problem, max_nodes: int | None) -> None:
    if max_nodes is not None and max_nodes < len(needed := needed_actions(problem)):
        raise MCBRLError(
            f"max_nodes is {max_nodes}, but a graph needs at least {len(needed)} nodes to have an "
            f"available action in every state, such as {listing(needed)}."
        )


def _reading_order(automaton: Automaton, size: int) -> Ints:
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
