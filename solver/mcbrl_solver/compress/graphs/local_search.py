"""Local search on a small graph. First-order gains propose a change, and exact values decide."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, largest
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.config import GraphConfig
from mcbrl_solver.compress.evaluator import DecisionPoints, Evaluation, Evaluator, TabularPolicy
from mcbrl_solver.compress.graphs.automaton import Automaton


class _DenseGraph(NamedTuple):
    """A graph with a column for each full observation that can occur, and then for each root."""

    action: Ints  # [node]
    head: Ints  # [node, column]; for the roots, only the first node's entries count


class GraphLocalSearch:
    """Changes a graph's actions and edges, and splits its nodes, on a problem with no horizon."""

    def __init__(self, space: Space, config: GraphConfig, workers: Workers) -> None:
        layout, tables, roots = space.layout, space.tables, space.roots.support
        self._full_obs, switch = np.unique(space.branch_full_obs, return_inverse=True)
        points = DecisionPoints(
            np.arange(space.num_supports), roots, layout.choice_start,
            np.arange(len(space.choice_action)), layout.branch_start, layout.branch_support, switch,
        )  # fmt: skip
        self._space, self._config = space, config
        self._evaluator = Evaluator(space, points, config, workers)
        visible = np.append(self._full_obs // tables.num_observations, space.start_visible)
        self._allowed = tables.available[visible]  # [column, action]
        self._support = np.append(space.supports.of_full_obs[self._full_obs], roots)  # [column]
        self._tolerance = config.tolerance * self._evaluator.scale

    def improved(self, start: Automaton, size: int, budget: float) -> Automaton:
        """A graph of at most `size` nodes. `start` needs an available action for every state."""
        graph, limit = self._dense(start), self._evaluator.cost + budget
        best = self._evaluate(graph)
        while self._evaluator.cost < limit:
            for change in self._changes(graph, best, size):
                if self._evaluator.cost > limit or (other := self._feasible(change)) is None:
                    continue
                if (found := self._evaluate(other, best)).value > best.value + self._tolerance:
                    graph, best = other, found
                    break
            else:
                break
        head, starts = np.hsplit(graph.head, [len(self._full_obs)])
        return Automaton.of_table(self._space, graph.action, head, starts[0])

    def _dense(self, graph: Automaton) -> _DenseGraph:
        """A missing edge leads where the first node that has such an edge does."""
        node, column = np.indices((graph.size, len(self._full_obs)))
        edge = graph.edges_for(node, self._full_obs[column])
        usual = np.zeros(len(self._full_obs), np.int64)
        usual[column[edge >= 0][::-1]] = graph.head[edge[edge >= 0]][::-1]
        head = np.where(edge >= 0, graph.head[edge] if len(graph.head) else 0, usual)
        starts = np.tile(graph.start[self._space.start_visible], (graph.size, 1))
        dense = self._feasible(_DenseGraph(graph.action, np.hstack([head, starts])))
        assert dense is not None
        return dense

    def _feasible(self, graph: _DenseGraph) -> _DenseGraph | None:
        """The graph with every edge led to an available action, or None if one cannot be."""
        allowed = self._allowed[:, graph.action]
        if not allowed.any(axis=1).all():
            return None
        is_fine = allowed[np.arange(len(allowed)), graph.head]
        return graph._replace(head=np.where(is_fine, graph.head, allowed.argmax(axis=1)))

    def _evaluate(self, graph: _DenseGraph, like: Evaluation | None = None) -> Evaluation:
        support, node = np.indices((self._space.num_supports, len(graph.action)))
        choice = self._space.choice_or_first(support, graph.action[node])
        table = TabularPolicy(choice, graph.head.T, graph.head[0, len(self._full_obs) :])
        return self._evaluator.evaluate(table, like)

    def _gains(self, graph: _DenseGraph, present: Evaluation) -> tuple[Floats, Floats]:
        """[node, column, new head] and [node, support, new action], both to first order."""
        space, evaluator, (size, columns) = self._space, self._evaluator, graph.head.shape
        occupancy, (_, controller, vectors, _) = evaluator.occupancy(present), present
        evaluator.cost += 2 * self._config.python_cost
        evaluator.cost += (size + space.layout.most_choices) * controller.step_cost(space)
        by_edge = np.zeros((size, columns, size))
        values, column, tail = evaluator.edge_values(present, occupancy)
        np.add.at(by_edge, (tail, column), values)
        by_action = np.full((size, space.num_supports, space.tables.num_actions), np.nan)
        held = occupancy.dot(vectors).reshape(-1, size)[space.choice_support]
        for node in range(size):
            rows = controller.rows(space.roots.support * size + node)
            by_edge[0, len(self._full_obs) :, node] = space.roots.dot(vectors[rows])
            values = evaluator.option_values(present, occupancy, node)
            by_action[node, space.choice_support, space.choice_action] = values - held[:, node]
        by_edge -= np.take_along_axis(by_edge, graph.head[..., None], axis=2)
        by_edge[:, ~self._allowed[:, graph.action]] = -np.inf
        return by_edge, by_action

    def _changes(self, graph: _DenseGraph, present: Evaluation, most: int) -> Iterator[_DenseGraph]:
        (by_edge, by_action), (size, columns) = self._gains(graph, present), graph.head.shape
        edges = largest(by_edge.max(axis=2).ravel() - self._tolerance / columns, by_edge.size)

        def redirected(chosen: Ints) -> _DenseGraph:
            head = graph.head.copy()
            head.flat[chosen] = by_edge.reshape(-1, size)[chosen].argmax(axis=1)
            return graph._replace(head=head)

        def best_actions(gains: Floats) -> list[tuple[int, int]]:
            return [divmod(at, gains.shape[1]) for at in largest(gains.ravel(), self._config.tries)]

        # A copy of a node, with another action, takes over the belief supports where that gains.
        if size < most:
            for node, action in best_actions(np.nansum(np.maximum(by_action, 0), axis=1)):
                moves = (graph.head == node) & (by_action[node, self._support, action] > 0)
                head = np.where(moves, size, graph.head)
                yield _DenseGraph(np.append(graph.action, action), np.vstack([head, head[node]]))
        count = len(edges)
        while count > 1:
            yield redirected(edges[:count])
            count //= 3
        for node, action in best_actions(np.nansum(by_action, axis=1) - self._tolerance):
            yield graph._replace(action=np.where(np.arange(size) == node, action, graph.action))
        for at in range(min(len(edges), 2 * self._config.tries)):
            yield redirected(edges[at : at + 1])
