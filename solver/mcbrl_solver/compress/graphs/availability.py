"""Keeping a graph to available actions, whichever visible state a run comes to."""

from dataclasses import replace

import numpy as np

from mcbrl_solver.base.arrays import Bools, Ints
from mcbrl_solver.compress.graphs.automaton import Automaton


def fewest_actions(available: Bools, besides: Ints) -> Ints:
    """The fewest more that leave no row of `available[visible state, action]` without one."""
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
    """With nodes added until each visible state allows one; and the first such for each.

    The new nodes have no edges yet.
    """
    extra = fewest_actions(available, np.unique(automaton.action))
    action = np.concatenate([automaton.action, extra])
    first_node = np.full(available.shape[1], len(action))
    np.minimum.at(first_node, action, np.arange(len(action)))
    allowed = np.where(available, first_node, len(action)).min(axis=1)
    return replace(automaton, action=action), allowed


def lawful(automaton: Automaton, available: Bools, full_observations: Ints) -> Automaton:
    """Every edge and start that would take an unavailable action goes to a node that does not.

    New nodes get edges for `full_observations`.
    """
    if available.all():
        return automaton
    graph, allowed = with_cover(automaton, available)

    def redirected(node: Ints, visible: Ints) -> Ints:
        return np.where((node < 0) | available[visible, graph.action[node]], node, allowed[visible])

    new = np.repeat(np.arange(automaton.size, graph.size), len(full_observations))
    tail, head = np.append(graph.tail, new), np.append(graph.head, new)
    full_obs = np.append(graph.full_obs, np.resize(full_observations, len(new)))
    return replace(
        graph,
        tail=tail,
        full_obs=full_obs,
        head=redirected(head, full_obs // graph.num_observations),
        start=redirected(graph.start, np.arange(len(available))),
    )
