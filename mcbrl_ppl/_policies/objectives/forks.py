"""Changing a policy at chosen *forks*, where a run goes over to another node for good.

If no run can meet two of the forks, each one's effect on every value and total adds to those of the
others. They can then be chosen like items for a knapsack.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._policies.objectives.columns import Scorer
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.compress.graphs.automaton import Automaton, Unfolded, unfold
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import solve_occupancy, solve_values

HISTORIES = 300  # the first are kept apart, so that a fork can be taken after one and not another
MOST_FORKS = 40  # that are chosen among
MOST_ENTRIES = 1e7  # in one policy's values
_TOLERANCE = 1e-7


def unfolded(space: Space, automaton: Automaton) -> Unfolded:
    """It raises `TooLarge` if the policy's values would take too much memory."""
    return unfold(space, automaton, most_rows=MOST_ENTRIES / space.tables.num_worlds)


class Opening(NamedTuple):
    """The first steps of a policy, as copies of nodes in a library. Its roots come first."""

    library: Controller
    copied: Ints  # [node], in the library
    children: list[list[int] | None]  # [node], in the opening; None where the library takes over

    def controller(self, space: Space) -> tuple[Controller, Ints, Ints]:
        """The library and then the opening, as `Controller.pruned` returns them."""
        nodes, first = self.library.take(space, self.copied), self.library.size
        for edge, own in zip(nodes.edge_start.tolist(), self.children, strict=False):
            if own:
                nodes.child[edge : edge + len(own)] = np.add(own, first)
        roots = first + np.arange(len(space.start_visible))
        return self.library.join(space, nodes).pruned(space, roots)

    def forked(self, space: Space, forks: Ints, targets: Ints) -> Automaton:
        """The policy that goes over to these nodes of the library at these nodes of the opening."""
        copied, taken = self.copied.copy(), set(forks.tolist())
        copied[forks] = targets
        children = [None if at in taken else own for at, own in enumerate(self.children)]
        nodes, _, roots = Opening(self.library, copied, children).controller(space)
        return Automaton.of_controller(space, nodes, roots)


class Worth(NamedTuple):
    """For one reward or metric, how runs reach an opening's nodes, and the library's values."""

    opening: Opening
    visits: Beliefs  # [node], discounted, given each world
    values: Floats  # [row of the library, world]

    @staticmethod
    def of(opening: Opening, space: Space) -> Worth:
        nodes, kept, roots = opening.controller(space)
        with all_cores() as workers:
            visits = solve_occupancy(space, nodes, space.starts, roots, _TOLERANCE, workers).beliefs
            tolerance = _TOLERANCE * space.tables.tolerance_scale
            values = solve_values(space, opening.library, tolerance, workers).vectors
        return Worth(opening, visits.take(np.argsort(kept)[-len(opening.copied) :]), values)

    def effects(self, forks: Ints, targets: Ints) -> Floats:
        """[fork, world], what going over to each target adds."""
        rows, visits = self.opening.library.rows, self.visits.take(forks)
        gains = self.values[rows(targets)] - self.values[rows(self.opening.copied[forks])]
        return np.add.reduceat(visits.mass * gains, visits.row_start[:-1])


def worths(opening: Opening, scorer: Scorer) -> list[Worth]:
    """For the reward, and then for each limit's metric."""
    return [Worth.of(opening, own.space) for own in (scorer.problem, *scorer.measured)]


def fork_effects(
    found: list[Worth], forks: Ints, targets: Ints, scorer: Scorer
) -> tuple[Floats, Floats]:
    """On the scores, `[fork, world]`, and on the mean costs, `[fork, limit]`."""
    scores, *totals = (own.effects(forks, targets) for own in found)
    means = np.reshape([own @ scorer.weights for own in totals], (-1, len(forks)))
    return scores, means.T * scorer.signs


def best_forks(
    base: Floats, scores: Floats, room: Floats, costs: Floats, clash: Bools, scorer: Scorer
) -> tuple[float, Bools]:
    """The objective, or −∞ beyond the limits, and which forks give it.

    It changes one or two at a time: first to get within the `room` that the limits leave, and then
    to gain. `clash[fork, fork]` says which a run could meet both of.
    """
    count, unit = len(scores), np.maximum(abs(costs).sum(axis=0), 1e-300)
    single = np.eye(count + 1, count, -1, dtype=bool)  # its first row changes nothing
    one, other = np.triu_indices(count + 1, 1)
    moves = np.vstack([single[0], single[one] | single[other]])
    taken = np.zeros(count, bool)
    for _ in range(count):
        tried = taken ^ moves
        excess = (np.maximum(tried @ costs - room, 0) / unit).sum(axis=1)
        excess[(tried @ (1.0 * clash) * tried).any(axis=1)] = np.inf
        allowed = np.flatnonzero(excess == excess.min())
        values = scorer.goal.measure(base + tried[allowed] @ scores, scorer.weights)
        best = allowed[values.argmax()]
        taken = tried[best]
        if best == 0:
            break
    return (-np.inf if excess[best] else float(values.max())), taken
