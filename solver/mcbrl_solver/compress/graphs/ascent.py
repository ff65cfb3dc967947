"""Gradient ascent on a graph whose actions are fixed, and whose edges are probabilities."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, offsets
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space, SparseLayout
from mcbrl_solver.beliefs.steps import add_observed, fill, predict, rows_of, size_of, step_back
from mcbrl_solver.compress.annealing import RelaxedChoices, anneal, num_steps, sweeping_cost
from mcbrl_solver.compress.config import GraphConfig
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.scale import value_level
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.problem import tolerances


class RelaxedGraph(NamedTuple):
    """Every node paired with every belief support, as pair `support * size + node`.

    A pair's children are *mixtures*, numbered `full_obs * size + node` over the full observations
    that can occur. A mixture holds what the node expects, or sends on, after that observation.
    """

    size: int
    pairs: Controller
    full_obs_support: Ints  # [full observation]
    mixture_start: Ints  # [mixture + 1]


def ascent_cost(space: Space, size: int, config: GraphConfig) -> float:
    mixed = space.supports.of_full_obs[np.unique(space.branch_full_obs)]
    sweeping = sweeping_cost(
        space, size, space.step_cost.mean() * space.num_supports, mixed, config
    )
    return sweeping + num_steps(size, config) * config.logit_cost * len(mixed) * size**2


def ascend(
    space: Space, action: Ints, seed_graph: Automaton | None, rng: np.random.Generator,
    config: GraphConfig, workers: Workers,
) -> Automaton:  # fmt: skip
    """Fit the edges of nodes with these actions, from `seed_graph` or at random; then round."""
    size, roots, tables = len(action), space.roots, space.tables
    full_obs, column = np.unique(space.branch_full_obs, return_inverse=True)
    support, node = np.divmod(np.arange(space.num_supports * size), size)
    # Nothing flows to a pair whose action is not available, so any choice can stand in there.
    pairs = Controller.build(space, space.choice_or_first(support, action[node]))
    child = column[pairs.branches(space)] * size + np.repeat(node, np.diff(pairs.edge_start))
    full_obs_support = space.supports.of_full_obs[full_obs]
    mixture_start = offsets(np.repeat(space.sizes[full_obs_support], size))
    relaxed = RelaxedGraph(size, pairs._replace(child=child), full_obs_support, mixture_start)

    # Rows: an edge for each full observation and node, then a start for each root.
    num_edges = len(full_obs) * size
    logits = rng.normal(size=(num_edges + len(roots.support), size))
    visible = np.append(np.repeat(full_obs // tables.num_observations, size), space.start_visible)
    barred = np.where(tables.available[visible][:, action], 0, -np.inf)
    if seed_graph is not None:
        edge = np.searchsorted(full_obs, seed_graph.full_obs) * size + seed_graph.tail
        first_nodes = seed_graph.start[space.start_visible]
        logits *= config.seed_noise
        logits[edge, seed_graph.head] += config.seed_lead
        logits[np.arange(num_edges, len(logits)), first_nodes] += config.seed_lead
    values, occupancy, entering = np.zeros((3, pairs.row_start[-1] * tables.num_worlds))
    values += value_level(tables)
    mixtures, gradient = np.zeros(mixture_start[-1] * tables.num_worlds), np.zeros_like(logits)
    starts = [mass.ravel() for mass in np.split(roots.mass, roots.row_start[1:-1])]

    def block(flat: Floats, root: int) -> Floats:
        first = pairs.row_start[roots.support[root] * size] * tables.num_worlds
        return flat[first : first + size * len(starts[root])].reshape(size, -1)

    def gradients(sweeps: int, probs: Floats) -> list[Floats]:
        for root, belief in enumerate(starts):
            np.outer(probs[num_edges + root], belief, out=block(entering, root))
        _track(
            space.layout, relaxed, probs, entering, sweeps, values, occupancy, mixtures, gradient
        )
        for root, belief in enumerate(starts):
            gradient[num_edges + root] = block(values, root) @ belief
        return [gradient]

    edges = RelaxedChoices(logits, barred, config.heat)
    (head,) = anneal(space, size, [edges], gradients, config, workers)
    return Automaton.of_table(space, action, head[:num_edges].reshape(-1, size).T, head[num_edges:])


@kernel
def _track(
    layout: SparseLayout,
    relaxed: RelaxedGraph,
    probs: Floats,
    entering: Floats,
    sweeps: int,
    values: Floats,
    occupancy: Floats,
    mixtures: Floats,
    gradient: Floats,
) -> None:
    width, size, pairs = layout.pool.shape[1], relaxed.size, relaxed.pairs
    arrivals = np.empty(layout.widest * width)
    moved = np.empty(size * layout.widest * width)

    def matrix(flat: Floats, row: int, length: int) -> Floats:
        return flat[row * width : row * width + size * length].reshape((size, length))

    for _ in range(sweeps):
        for full_obs, support in enumerate(relaxed.full_obs_support):
            length, edges = size_of(layout, support), probs[full_obs * size : (full_obs + 1) * size]
            mixture = matrix(mixtures, relaxed.mixture_start[full_obs * size], length)
            np.dot(edges, matrix(values, pairs.row_start[support * size], length), mixture)
        for pair in range(len(pairs.support)):
            children = pairs.child[pairs.edge_start[pair] :]
            vector = rows_of(values, pairs.row_start, pair, width)
            choice = pairs.choice[pair]
            step_back(layout, choice, children, relaxed.mixture_start, mixtures, arrivals, vector)

    for sweep in range(sweeps):
        fill(mixtures, 0.0)
        for pair in range(len(pairs.support)):
            choice = pairs.choice[pair]
            predict(layout, choice, rows_of(occupancy, pairs.row_start, pair, width), arrivals)
            to_branch = layout.branch_start[choice] - pairs.edge_start[pair]
            for edge in range(pairs.edge_start[pair], pairs.edge_start[pair + 1]):
                target = mixtures[relaxed.mixture_start[pairs.child[edge]] * width :]
                add_observed(layout, edge + to_branch, arrivals, target)
        for i in range(len(occupancy)):
            occupancy[i] = entering[i]
        for full_obs, support in enumerate(relaxed.full_obs_support):
            length, own = size_of(layout, support), slice(full_obs * size, (full_obs + 1) * size)
            flow = matrix(mixtures, relaxed.mixture_start[full_obs * size], length)
            row = pairs.row_start[support * size]
            np.dot(probs[own].T, flow, matrix(moved, 0, length))
            target = occupancy[row * width :]
            for i in range(size * length):
                target[i] += layout.discount * moved[i] if moved[i] > tolerances.NO_MASS else 0.0
            if sweep == sweeps - 1:  # ∂V/∂P(m | n, z) ∝ (the flow out of n on z) · (the value of m)
                np.dot(flow, matrix(values, row, length).T, gradient[own])
