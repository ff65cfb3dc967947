"""Keeping a graph to available actions, whichever visible state a run comes to."""

from dataclasses import replace

import numpy as np

from mcbrl_solver.base.arrays import Bools, Ints
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.graphs.automaton import Automaton


def fewest_actions(available: Bools, besides: Ints) -> Ints:
    """The fewest actions to add to `besides`, so that each row of `available` has one."""
    needs = np.unique(available[~available[:, besides].any(axis=1)], axis=0)
    if not len(needs):
        return np.zeros(0, np.int64)
    if needs.all(axis=0).any():
        return np.flatnonzero(needs.all(axis=0))[:1]
    from scipy.optimize import LinearConstraint, milp

    ones = np.ones(needs.shape[1])
    cover = milp(ones, integrality=ones, constraints=LinearConstraint(needs * 1.0, lb=1))
    return np.flatnonzero(cover.x > 0.5)


def with_cover(automaton: Automaton, available: Bools) -> tuple[Automaton, Ints]:
    """The graph with new, edgeless nodes for the visible states that allow none of its actions.

    The second result is the first node that each visible state allows.
    """
    extra = fewest_actions(available, np.unique(automaton.action))
    action = np.concatenate([automaton.action, extra])
    first_node = np.full(available.shape[1], len(action))
    np.minimum.at(first_node, action, np.arange(len(action)))
    allowed = np.where(available, first_node, len(action)).min(axis=1)
    return replace(automaton, action=action), allowed


def feasible(space: Space, automaton: Automaton) -> Automaton:
    """The graph, with every edge and start redirected that would lead to an unavailable action."""
    available = space.tables.available
    if available.all():
        return automaton
    graph, allowed = with_cover(automaton, available)
    full_observations = np.unique(space.branch_full_obs)

    def redirected(node: Ints, visible: Ints) -> Ints:
        return np.where((node < 0) | available[visible, graph.action[node]], node, allowed[visible])

    new = np.repeat(np.arange(automaton.size, graph.size), len(full_observations))
    tail, head = np.append(graph.tail, new), np.append(graph.head, new)
    full_obs = np.append(graph.full_obs, np.resize(full_observations, len(new)))
    head = redirected(head, full_obs // graph.num_observations)
    start = redirected(graph.start, np.arange(len(available)))
    return replace(graph, tail=tail, full_obs=full_obs, head=head, start=start)
