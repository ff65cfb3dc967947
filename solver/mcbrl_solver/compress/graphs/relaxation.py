"""Gradient ascent on a graph whose edges are relaxed to probabilities.

Every node is paired with every belief support. The exact gradient is occupancy × value, and both are
tracked by a few sweeps after each step rather than solved for.
"""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, offsets
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space, SparseLayout
from mcbrl_solver.beliefs.steps import add_observed, fill, predict, rows_of, size_of, step_back
from mcbrl_solver.compress.graphs import tuning
from mcbrl_solver.compress.graphs.annealing import Annealing, sweeps_per_step
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.problem import tolerances


class RelaxedGraph(NamedTuple):
    """Pair `support * N + node` holds values and occupancy. Its children are the *mixtures*,
    numbered `live full_obs * N + node`: what the node expects, or sends on, after that full observation."""

    size: int
    pairs: Controller
    full_obs_support: Ints  # [live full observation]
    mixture_start: Ints  # [mixture + 1]


def _num_steps(size: int) -> int:
    return min(tuning.STEPS + tuning.STEPS_PER_NODE * size, tuning.MOST_STEPS)


def ascent_cost(space: Space, size: int) -> float:
    """Roughly the nanoseconds that one ascent takes."""
    live = space.supports.of_full_obs[np.unique(space.branch_full_obs)]
    entries = space.sizes[live].sum() * space.tables.num_worlds
    sweep = size * space.step_cost.mean() * space.num_supports + entries * size * (
        tuning.MIXING_COST + tuning.MIXING_NODE_COST * size
    )
    return float(
        _num_steps(size)
        * (
            2 * sweeps_per_step(space.tables.objective) * sweep
            + tuning.LOGIT_COST * len(live) * size**2
        )
    )


def ascend(
    space: Space,
    action: Ints,
    seed_graph: Automaton | None,
    rng: np.random.Generator,
    workers: Workers,
) -> Automaton:
    """Fit the edges of nodes with these actions, from `seed_graph` or at random; then round."""
    size, roots, tables = len(action), space.roots, space.tables
    full_observations, live = np.unique(space.branch_full_obs, return_inverse=True)
    support, node = np.divmod(np.arange(space.num_supports * size), size)
    # Nothing flows to a pair whose action is not available, so any choice can stand in there.
    pairs = Controller.build(space, space.choice_or_first(support, action[node]))
    child = live[pairs.branches(space)] * size + np.repeat(node, np.diff(pairs.edge_start))
    full_obs_support = space.supports.of_full_obs[full_observations]
    mixture_start = offsets(np.repeat(space.sizes[full_obs_support], size))
    relaxed = RelaxedGraph(size, pairs._replace(child=child), full_obs_support, mixture_start)

    # Rows: an edge for each live full observation and node, then a start for each root.
    num_edges = len(full_observations) * size
    logits = rng.normal(size=(num_edges + len(roots.support), size))
    visible = np.append(
        np.repeat(full_observations // tables.num_observations, size), space.start_visible
    )
    barred = np.where(tables.available[visible][:, action], 0, -np.inf)
    if seed_graph is not None:
        edge = np.searchsorted(full_observations, seed_graph.full_obs) * size + seed_graph.tail
        logits *= tuning.SEED_NOISE
        logits[edge, seed_graph.head] += tuning.SEED_LEAD
        logits[
            num_edges + np.arange(len(roots.support)), seed_graph.start[space.start_visible]
        ] += tuning.SEED_LEAD
    values, occupancy, entering = np.zeros((3, pairs.row_start[-1] * tables.num_worlds))
    mixtures = np.zeros(mixture_start[-1] * tables.num_worlds)
    gradient, steps = np.zeros_like(logits), _num_steps(size)
    edges = Annealing(logits, barred, steps, tables.tolerance_scale, tuning.HEAT)

    def block(flat: Floats, root: int) -> Floats:
        first = pairs.row_start[roots.support[root] * size] * tables.num_worlds
        length = space.sizes[roots.support[root]] * tables.num_worlds
        return flat[first : first + size * length].reshape(size, length)

    starts = [mass.ravel() for mass in np.split(roots.mass, roots.row_start[1:-1])]
    for step in range(steps):
        if workers.stopped:
            break
        probs = edges.probs()
        for root, belief in enumerate(starts):
            np.outer(probs[num_edges + root], belief, out=block(entering, root))
        sweeps = sweeps_per_step(tables.objective, is_first=not step)
        _track(
            space.layout, relaxed, probs, entering, sweeps, values, occupancy, mixtures, gradient
        )
        for root, belief in enumerate(starts):
            gradient[num_edges + root] = block(values, root) @ belief
        edges.climb(probs, gradient)
    return _round(space, action, full_observations, edges.best())


def _round(space: Space, action: Ints, full_observations: Ints, head: Ints) -> Automaton:
    tail = np.repeat(np.arange(len(action)), len(full_observations))
    start, fallback = np.full((2, space.tables.num_visible), -1)
    start[space.start_visible] = head[len(tail) :]
    edges = (
        tail,
        np.tile(full_observations, len(action)),
        head[: len(tail)].reshape(-1, len(action)).T.ravel(),
    )
    return Automaton(space.tables.num_observations, action, *edges, start, fallback)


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
            step_back(
                layout,
                pairs.choice[pair],
                children,
                relaxed.mixture_start,
                mixtures,
                arrivals,
                vector,
            )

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
