"""Filling a graph's spare room with copies of its busy nodes, which an ascent can tell apart."""

import numpy as np

from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.graphs.automaton import Automaton


def with_copies(
    space: Space, graph: Automaton, visits: Floats, size: int, rng: np.random.Generator
) -> Automaton:
    """A graph of `size` nodes that acts alike. Each edge leads to a random copy of its head."""
    copied = rng.choice(graph.size, size - graph.size, p=visits / visits.sum())
    original = np.append(np.arange(graph.size), copied)  # [node]
    full_obs = np.unique(space.branch_full_obs)
    edge = graph.edges_for(original[:, None], full_obs)  # [node, column]
    # Where no edge is needed, any node with an available action will do.
    is_allowed = space.tables.available[full_obs // graph.num_observations][:, graph.action]
    head = np.where(edge >= 0, np.append(graph.head, 0)[edge], is_allowed.argmax(axis=1))
    draws = (original == head[..., None]) * (1 + rng.random((*head.shape, size)))
    starts = graph.start[space.start_visible]
    return Automaton.of_table(space, graph.action[original], draws.argmax(axis=2), starts)
