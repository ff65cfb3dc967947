"""One deterministic policy between two others.

It follows both for as long as they agree. Where they first differ, at a *fork*, it commits to one
for the rest of the run. A run meets at most one fork, so each fork's effect on every value and
total adds to those of the others, and the forks can be chosen like items for a knapsack.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._policies.objectives.columns import Column, Scorer
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.graphs.automaton import Automaton, TooLarge, unfold
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import solve_occupancy, solve_values

_HISTORIES = 300  # the first are kept apart, so that a fork can be taken after one and not another
_MOST_NODES = 3000  # that follow both policies; any further one is a fork
_MOST_ENTRIES = 2e7  # in one policy's values
_MOST_FORKS = 40  # those with the largest effects are chosen among
_TOLERANCE = 1e-7


class _Product(NamedTuple):
    """Both controllers side by side, and then the nodes that follow both."""

    both: Controller
    followed: Ints  # [node, 2], the node of each policy that it stands for
    children: list[list[int] | None]  # [node], or None for a fork
    roots: Ints

    @property
    def forks(self) -> Ints:
        return np.array([at for at, own in enumerate(self.children) if own is None], np.int64)

    def controller(self, space: Space, takes_second: Bools) -> Controller:
        """Each fork is a copy of the node that it commits to."""
        copied = self.followed[:, 0].copy()
        copied[self.forks[takes_second]] = self.followed[self.forks[takes_second], 1]
        nodes = self.both.take(space, copied)
        for first, own in zip(nodes.edge_start.tolist(), self.children, strict=False):
            if own:
                nodes.child[first : first + len(own)] = np.add(own, self.both.size)
        return self.both.join(space, nodes)


def spliced(
    first: Column, second: Column, scorer: Scorer, bounds: Floats, to_beat: float
) -> Automaton | None:
    """The best splice that we find within the bounds, if its objective is above `to_beat`."""
    space = scorer.problem.space
    try:
        product = _product(space, first.automaton, second.automaton)
    except TooLarge:
        return None
    if not len(forks := product.forks):
        return None
    scores = _effects(product, space)  # [fork, world]
    costs = np.zeros((len(forks), len(bounds)))
    for at, (sign, own) in enumerate(zip(scorer.signs, scorer.measured, strict=True)):
        costs[:, at] = sign * _effects(product, own.space) @ scorer.weights
    sizes = np.column_stack([abs(scores) @ scorer.weights, abs(costs)])
    size = (sizes / np.maximum(sizes.sum(axis=0), 1e-300)).sum(axis=1)
    free = np.argsort(-size, kind="stable")[:_MOST_FORKS]
    room = bounds - scorer.costs(first)
    value, chosen = _chosen(first.score, scores[free], room, costs[free], scorer)
    if value <= to_beat:
        return None
    nodes = product.controller(space, np.isin(np.arange(len(forks)), free[chosen]))
    nodes, _, roots = nodes.pruned(space, product.roots)
    return Automaton.of_controller(space, nodes, roots)


def _product(space: Space, *automata: Automaton) -> _Product:
    most_rows = _MOST_ENTRIES / space.tables.num_worlds
    first, second = (unfold(space, own, most_rows=most_rows) for own in automata)
    both = first.controller.beside(space, second.controller)
    choice, ends, child = both.choice.tolist(), both.edge_start.tolist(), both.child.tolist()
    starts = first.root_nodes.tolist(), (second.root_nodes + first.controller.size).tolist()
    followed, shared = list(zip(*starts, strict=True)), dict[tuple[int, int], int]()

    def node_for(pair: tuple[int, int]) -> int:
        if len(followed) < _HISTORIES or pair not in shared:
            shared[pair] = len(followed)
            followed.append(pair)
        return shared[pair]

    children: list[list[int] | None] = []
    for one, other in followed:  # which grows as we go
        if choice[one] != choice[other] or len(followed) > _MOST_NODES:
            children.append(None)
            continue
        heads = (child[ends[node] : ends[node + 1]] for node in (one, other))
        children.append([node_for(pair) for pair in zip(*heads, strict=True)])
    return _Product(both, np.array(followed), children, both.size + np.arange(len(starts[0])))


def _effects(product: _Product, space: Space) -> Floats:
    """[fork, world], what taking the second policy there adds to the value in this space."""
    forks, both = product.forks, product.both
    nodes = product.controller(space, np.zeros(len(forks), bool))
    nodes, kept, roots = nodes.pruned(space, product.roots)
    renamed = np.zeros(both.size + len(product.followed), np.int64)
    renamed[kept] = np.arange(len(kept))
    rows = np.concatenate([both.rows(own) for own in product.followed[forks].T.copy()])
    with all_cores() as workers:
        visits = solve_occupancy(space, nodes, space.starts, roots, _TOLERANCE, workers).beliefs
        tolerance = _TOLERANCE * space.tables.tolerance_scale
        first, second = np.split(solve_values(space, both, tolerance, workers, rows=rows).vectors, 2)
    arrived = visits.take(renamed[both.size + forks])
    return np.add.reduceat(arrived.mass * (second - first), arrived.row_start[:-1])


def _chosen(
    base: Floats, scores: Floats, room: Floats, costs: Floats, scorer: Scorer
) -> tuple[float, Bools]:
    """Change one fork or two at a time: first to get within the limits, and then to gain."""
    count, unit = len(scores), np.maximum(abs(costs).sum(axis=0), 1e-300)
    single = np.eye(count + 1, count, -1, dtype=bool)  # its first row changes nothing
    one, other = np.triu_indices(count + 1, 1)
    moves = np.vstack([single[0], single[one] | single[other]])
    taken = np.zeros(count, bool)
    for _ in range(count):
        tried = taken ^ moves
        excess = (np.maximum(tried @ costs - room, 0) / unit).sum(axis=1)
        allowed = np.flatnonzero(excess == excess.min())
        values = scorer.goal.measure(base + tried[allowed] @ scores, scorer.weights)
        best = allowed[values.argmax()]
        taken = tried[best]
        if best == 0:
            break
    return (-np.inf if excess[best] else float(values.max())), taken
