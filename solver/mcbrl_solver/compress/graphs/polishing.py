"""Local search on a small graph's actions and edges. First-order gains propose, values decide."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, largest, members, owners
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.graphs import tuning
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import (
    edge_worth,
    one_step_worth,
    solve_occupancy,
    solve_values,
)


class _Table(NamedTuple):
    action: Ints  # [node]
    head: Ints  # [node, live full observation or root]; only the first node's entries for the roots count


class Polisher:
    """Every node is paired with every belief support, as pair `support * N + node`. No horizon."""

    def __init__(self, space: Space, workers: Workers) -> None:
        self._space, self._workers, tables = space, workers, space.tables
        self._full_observations, self._live = np.unique(space.branch_full_obs, return_inverse=True)
        visible = np.append(self._full_observations // tables.num_observations, space.start_visible)
        self._allowed = tables.available[visible]  # [live full observation or root, action]
        self._support = np.append(
            space.supports.of_full_obs[self._full_observations], space.roots.support
        )
        self._tolerance, self.cost = tuning.POLISH_TOLERANCE * tables.tolerance_scale, 0.0

    def polished(self, graph: Automaton, size: int, budget: float) -> Automaton:
        """With at most `size` nodes. `graph` needs an available action for every state."""
        table, limit = self._table(graph), self.cost + budget
        value, pairs, vectors = self._valued(table, None)
        while self.cost < limit:
            for change in self._changes(table, pairs, vectors, size):
                if self.cost > limit or (other := self._lawful(change)) is None:
                    continue
                found = self._valued(
                    other, vectors if len(other.action) == len(table.action) else None
                )
                if found[0] > value + self._tolerance:
                    table, (value, pairs, vectors) = other, found
                    break
            else:
                break
        return self._graph(table)

    def _table(self, graph: Automaton) -> _Table:
        count = len(self._full_observations)
        node, full_obs = np.indices((graph.size, count))
        edge = graph.edges_for(node, self._full_observations[full_obs])
        usual = np.zeros(count, np.int64)
        usual[full_obs[edge >= 0][::-1]] = graph.head[edge[edge >= 0]][::-1]
        head = np.where(edge >= 0, graph.head[edge] if len(graph.head) else 0, usual)
        starts = np.tile(graph.start[self._space.start_visible], (graph.size, 1))
        table = self._lawful(_Table(graph.action, np.hstack([head, starts])))
        assert table is not None
        return table

    def _graph(self, table: _Table) -> Automaton:
        tables, count = self._space.tables, len(self._full_observations)
        tail, full_obs = np.indices((len(table.action), count)).reshape(2, -1)
        start, fallback = np.full((2, tables.num_visible), -1)
        start[self._space.start_visible] = table.head[0, count:]
        edges = tail, self._full_observations[full_obs], table.head[:, :count].ravel()
        return Automaton(tables.num_observations, table.action, *edges, start, fallback)

    def _lawful(self, table: _Table) -> _Table | None:
        allowed = self._allowed[:, table.action]
        if not allowed.any(axis=1).all():
            return None
        is_fine = allowed[np.arange(len(allowed)), table.head]
        return table._replace(head=np.where(is_fine, table.head, allowed.argmax(axis=1)))

    def _pairs(self, table: _Table, choice: Ints, node: Ints) -> Controller:
        branch, owner = members(self._space.layout.branch_start, choice)
        child = self._space.layout.branch_support[branch] * len(table.action)
        return Controller.build(
            self._space, choice, child + table.head[node[owner], self._live[branch]]
        )

    def _roots(self, table: _Table) -> Ints:
        return (
            self._space.roots.support * len(table.action)
            + table.head[0, len(self._full_observations) :]
        )

    def _valued(self, table: _Table, guess: Floats | None) -> tuple[float, Controller, Floats]:
        space = self._space
        support, node = np.indices((space.num_supports, len(table.action))).reshape(2, -1)
        pairs = self._pairs(table, space.choice_or_first(support, table.action[node]), node)
        vectors, _, sweeps = solve_values(space, pairs, self._tolerance, self._workers, guess)
        self.cost += tuning.PYTHON_COST + (2 + sweeps) * pairs.step_cost(space)
        return (
            float(np.sum(space.roots.mass * vectors[pairs.rows(self._roots(table))])),
            pairs,
            vectors,
        )

    def _changes(
        self, table: _Table, pairs: Controller, vectors: Floats, most: int
    ) -> Iterator[_Table]:
        space, layout, (size, columns) = self._space, self._space.layout, table.head.shape
        occupancy, sweeps = solve_occupancy(
            space, pairs, space.roots, self._roots(table), tuning.POLISH_OCCUPANCY, self._workers
        )
        self.cost += 2 * tuning.PYTHON_COST + (
            sweeps + size + layout.most_choices
        ) * pairs.step_cost(space)
        by_edge = np.zeros((size, columns, size))
        places = owners(pairs.edge_start) % size, self._live[pairs.branches(space)]
        np.add.at(by_edge, places, edge_worth(layout, pairs, size, occupancy, vectors))
        for node in range(size):
            rows = pairs.rows(space.roots.support * size + node)
            by_edge[0, len(self._full_observations) :, node] = space.roots.dot(vectors[rows])
        by_edge -= np.take_along_axis(by_edge, table.head[..., None], axis=2)
        by_edge[:, ~self._allowed[:, table.action]] = -np.inf
        edges = largest(by_edge.max(axis=2).ravel() - self._tolerance / columns, by_edge.size)

        by_action = np.full((size, space.num_supports, space.tables.num_actions), np.nan)
        choices, held = np.arange(len(space.choice_action)), occupancy.dot(vectors)
        for node in range(size):
            own = space.choice_support * size + node
            options = self._pairs(table, choices, 0 * choices + node)
            worth = one_step_worth(layout, options, pairs.row_start, vectors, occupancy.take(own))
            by_action[node, space.choice_support, space.choice_action] = worth - held[own]

        def redirected(chosen: Ints) -> _Table:
            head = table.head.copy()
            head.flat[chosen] = by_edge.reshape(-1, size)[chosen].argmax(axis=1)
            return table._replace(head=head)

        if (
            size < most
        ):  # a twin with another action takes over the belief supports where that gains
            gains = np.nansum(np.maximum(by_action, 0), axis=1)
            for node, action in zip(
                *np.divmod(largest(gains.ravel(), tuning.TRIES), gains.shape[1]), strict=True
            ):
                moves = (table.head == node) & (by_action[node, self._support, action] > 0)
                head = np.where(moves, size, table.head)
                yield _Table(np.append(table.action, action), np.vstack([head, head[node]]))
        count = len(edges)
        while count > 1:
            yield redirected(edges[:count])
            count //= 3
        gains = np.nansum(by_action, axis=1) - self._tolerance
        for node, action in zip(
            *np.divmod(largest(gains.ravel(), tuning.TRIES), gains.shape[1]), strict=True
        ):
            yield table._replace(action=np.where(np.arange(size) == node, action, table.action))
        for at in range(min(len(edges), 2 * tuning.TRIES)):
            yield redirected(edges[at : at + 1])
