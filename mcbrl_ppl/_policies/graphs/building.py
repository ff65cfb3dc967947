"""`policy_graph`."""

import math
from collections import deque
from weakref import WeakKeyDictionary

import numpy as np

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._policies.graphs.analysis import mark_use
from mcbrl_ppl._policies.graphs.convert import Graph, mark_planned_starts, to_automaton, to_networkx
from mcbrl_ppl._policies.rules.writing import DEFAULT_MODES, DEFAULT_RULES, written_books
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import AlphaVectors, nodes_of
from mcbrl_ppl._support.errors import MCBRLError, expect, listing, seed_number, warn, whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_ppl._support.rounding import figure, round_up
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.compress.graphs import closing
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.availability import fewest_actions
from mcbrl_solver.compress.graphs.baselines import Obvious, obvious_graphs
from mcbrl_solver.compress.graphs.fitting import Candidate, Fitter
from mcbrl_solver.compress.graphs.measures import measure_use

_NEGLIGIBLE, _NOTICEABLE = 1e-5, 1e-4  # of the tables' `tolerance_scale`
_FITTERS: WeakKeyDictionary[AlphaVectors, dict[tuple[int, float], Fitter]] = WeakKeyDictionary()
_OBVIOUS: WeakKeyDictionary[AlphaVectors, Obvious] = WeakKeyDictionary()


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
    size = None if max_nodes is None else whole_number("max_nodes", max_nodes)
    with progress_bar("Building the policy graph"), all_cores() as workers:
        maker = GraphMaker(policy, seed_number(seed), workers)
        graph = maker.within(size)
        if size is not None:
            maker.warn_if_costly(size)
        return graph


class GraphMaker:
    """Graphs of any size for one policy."""

    def __init__(self, policy: Solution | AlphaVectors, seed: int, workers: Workers) -> None:
        expect("The policy", policy, (Solution, AlphaVectors), "a Solution or AlphaVectors")
        self.problem, self._workers = record_of(policy.problem), workers
        self._vectors = policy.alpha_vectors if isinstance(policy, Solution) else policy
        vectors = nodes_of(self._vectors)
        self._policy_space = space = self.problem.space_of(vectors)
        if isinstance(policy, Solution) and vectors.entry_nodes is not None:
            roots = vectors.entry_nodes[: len(space.start_visible)]
            closed = closing.measured(space, vectors.nodes, roots, workers, vectors.values)
        else:
            closed = closing.wire_vectors(space, vectors, workers)
        self._closed = closing.without_idle_nodes(space, closed, workers)
        self._full = closing.partial_graph(space, self._closed)
        self._policy, self._seed = policy, seed
        tables = self.problem.tables
        self._full_size = self._full.size + len(fewest_actions(tables.available, self._full.action))
        self._slack = _NEGLIGIBLE * tables.tolerance_scale
        self._goal = policy.upper - self._slack if isinstance(policy, Solution) else math.inf

    def within(self, max_nodes: int | None) -> Graph:
        require_enough_nodes(self.problem, max_nodes)
        is_whole = max_nodes is None or self._needs_no_fit(max_nodes)
        partial = self._full if is_whole else self._best(max_nodes or 0).graph
        return with_use(total_graph(partial, self.problem, max_nodes), self.problem, self._workers)

    def warn_if_costly(self, max_nodes: int) -> None:
        if self._needs_no_fit(max_nodes):
            return
        candidates, kept = self._fitter.candidates, self._best(max_nodes).value
        top = max(own.value for own in candidates)
        simple = obvious_for(self._vectors, self._workers).without_memory
        gain = top - self._fitter.candidate(simple).value
        allowed = max(gain / 10, _NOTICEABLE * self.problem.tables.tolerance_scale)
        if top - kept > allowed:
            enough = min(own.size for own in candidates if top - own.value <= allowed)
            warn(
                f"max_nodes={max_nodes} costs {figure(top - kept, 3)} of a value of "
                f"{figure(top, 5)}, which is {figure(max(gain, 0), 3, [top - kept])} above the "
                f"best rule found without memory. With max_nodes={enough} the cost would be at "
                f"most {round_up(allowed, 2)}."
            )

    def _needs_no_fit(self, max_nodes: int) -> bool:
        is_optimal = isinstance(self._policy, Solution) and self._policy.lower >= self._goal
        return is_optimal and self._full_size <= max_nodes

    @property
    def _fitter(self) -> Fitter:
        """Kept with the policy, so that a larger limit goes on from a smaller one."""
        known, workers = _FITTERS.setdefault(self._vectors, {}), self._workers
        if (key := (self._seed, self._goal)) not in known:
            known[key] = Fitter(
                self.problem.space, self._policy_space, self._closed,
                obvious_for(self._vectors, workers), self._goal, self._seed, workers,
            )  # fmt: skip
        known[key].workers = workers
        return known[key]

    def _best(self, size: int) -> Candidate:
        """A rulebook has at least a node for each mode."""
        best = self._fitter.best(size)
        if best.value >= self._goal:
            return best
        books = written_books(
            self._policy, min(size, DEFAULT_MODES), DEFAULT_RULES, self._seed, self._workers
        )
        rivals = [self._fitter.candidate(book.automaton, book.value) for book in books]
        return max([best, *(own for own in rivals if own.size <= size)], key=lambda own: own.value)


def obvious_for(vectors: AlphaVectors, workers: Workers) -> Obvious:
    if vectors not in _OBVIOUS:
        _OBVIOUS[vectors] = obvious_graphs(record_of(vectors.problem).space, workers)
    return _OBVIOUS[vectors]


def total_graph(partial: Automaton, problem: Problem, max_nodes: int | None = None) -> Graph:
    total = closing.total_graph(problem.space, partial, max_nodes or math.inf)
    graph = to_networkx(total.renamed(_reading_order(partial, total.size)), problem.spec)
    mark_planned_starts(graph, problem)
    return graph


def with_use(graph: Graph, problem: Problem, workers: Workers) -> Graph:
    automaton = to_automaton(graph, problem.spec)
    mark_use(graph, problem.spec, measure_use(problem.space, automaton, workers, 1e-3))
    return graph


def needed_actions(problem: Problem) -> list[Label]:
    """The fewest that leave no state without an available one. A total graph has them all."""
    chosen = fewest_actions(problem.tables.available, np.zeros(0, np.int64))
    return [problem.spec.actions[action] for action in chosen]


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
