"""Gradient ascent on a graph whose edges are relaxed to probabilities.

Every node is paired with every context. The exact gradient is occupancy × value, and both are
tracked by a few sweeps after each step rather than solved for.
"""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, offsets
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space, Wiring
from mcbrl_solver.beliefs.steps import add_observed, fill, predict, rows_of, size_of, step_back
from mcbrl_solver.graphs import tuning
from mcbrl_solver.graphs.annealing import Annealing, sweeps_per_step
from mcbrl_solver.graphs.automaton import Automaton
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.problem import tolerances


class Layout(NamedTuple):
    """Pair `context * N + node` holds values and occupancy. Its children are the *mixtures*,
    numbered `live signal * N + node`: what the node expects, or sends on, after that signal."""

    size: int
    pairs: Controller
    signal_context: Ints  # [live signal]
    mixture_start: Ints  # [mixture + 1]


def _num_steps(size: int) -> int:
    return min(tuning.STEPS + tuning.STEPS_PER_NODE * size, tuning.MOST_STEPS)


def ascent_cost(space: Space, size: int) -> float:
    """Roughly the nanoseconds that one ascent takes."""
    live = space.contexts.of_signal[np.unique(space.branch_signal)]
    entries = space.sizes[live].sum() * space.tables.num_hypotheses
    sweep = size * space.step_cost.mean() * space.num_contexts + entries * size * (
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
    signals, live = np.unique(space.branch_signal, return_inverse=True)
    context, node = np.divmod(np.arange(space.num_contexts * size), size)
    # Nothing flows to a pair whose action is not available, so any choice can stand in there.
    pairs = Controller.build(space, space.choice_or_first(context, action[node]))
    child = live[pairs.branches(space)] * size + np.repeat(node, np.diff(pairs.edge_start))
    signal_context = space.contexts.of_signal[signals]
    mixture_start = offsets(np.repeat(space.sizes[signal_context], size))
    layout = Layout(size, pairs._replace(child=child), signal_context, mixture_start)

    # Rows: an edge for each live signal and node, then a start for each root.
    num_edges = len(signals) * size
    logits = rng.normal(size=(num_edges + len(roots.context), size))
    visible = np.append(np.repeat(signals // tables.num_observations, size), space.start_visible)
    barred = np.where(tables.available[visible][:, action], 0, -np.inf)
    if seed_graph is not None:
        edge = np.searchsorted(signals, seed_graph.signal) * size + seed_graph.tail
        logits *= tuning.SEED_NOISE
        logits[edge, seed_graph.head] += tuning.SEED_LEAD
        logits[
            num_edges + np.arange(len(roots.context)), seed_graph.start[space.start_visible]
        ] += tuning.SEED_LEAD
    values, occupancy, entering = np.zeros((3, pairs.row_start[-1] * tables.num_hypotheses))
    mixtures = np.zeros(mixture_start[-1] * tables.num_hypotheses)
    gradient, steps = np.zeros_like(logits), _num_steps(size)
    edges = Annealing(logits, barred, steps, tables.tolerance_scale, tuning.HEAT)

    def block(flat: Floats, root: int) -> Floats:
        first = pairs.row_start[roots.context[root] * size] * tables.num_hypotheses
        length = space.sizes[roots.context[root]] * tables.num_hypotheses
        return flat[first : first + size * length].reshape(size, length)

    starts = [mass.ravel() for mass in np.split(roots.mass, roots.row_start[1:-1])]
    for step in range(steps):
        if workers.stopped:
            break
        chances = edges.chances()
        for root, belief in enumerate(starts):
            np.outer(chances[num_edges + root], belief, out=block(entering, root))
        sweeps = sweeps_per_step(tables.objective, is_first=not step)
        _track(
            space.wiring, layout, chances, entering, sweeps, values, occupancy, mixtures, gradient
        )
        for root, belief in enumerate(starts):
            gradient[num_edges + root] = block(values, root) @ belief
        edges.climb(chances, gradient)
    return _round(space, action, signals, edges.best())


def _round(space: Space, action: Ints, signals: Ints, head: Ints) -> Automaton:
    tail = np.repeat(np.arange(len(action)), len(signals))
    start, fallback = np.full((2, space.tables.num_visible), -1)
    start[space.start_visible] = head[len(tail) :]
    edges = (
        tail,
        np.tile(signals, len(action)),
        head[: len(tail)].reshape(-1, len(action)).T.ravel(),
    )
    return Automaton(space.tables.num_observations, action, *edges, start, fallback)


@kernel
def _track(
    wiring: Wiring,
    layout: Layout,
    chances: Floats,
    entering: Floats,
    sweeps: int,
    values: Floats,
    occupancy: Floats,
    mixtures: Floats,
    gradient: Floats,
) -> None:
    width, size, pairs = wiring.pool.shape[1], layout.size, layout.pairs
    arrivals = np.empty(wiring.widest * width)
    moved = np.empty(size * wiring.widest * width)

    def matrix(flat: Floats, row: int, length: int) -> Floats:
        return flat[row * width : row * width + size * length].reshape((size, length))

    for _ in range(sweeps):
        for signal, context in enumerate(layout.signal_context):
            length, edges = size_of(wiring, context), chances[signal * size : (signal + 1) * size]
            mixture = matrix(mixtures, layout.mixture_start[signal * size], length)
            np.dot(edges, matrix(values, pairs.row_start[context * size], length), mixture)
        for pair in range(len(pairs.context)):
            children = pairs.child[pairs.edge_start[pair] :]
            vector = rows_of(values, pairs.row_start, pair, width)
            step_back(
                wiring,
                pairs.choice[pair],
                children,
                layout.mixture_start,
                mixtures,
                arrivals,
                vector,
            )

    for sweep in range(sweeps):
        fill(mixtures, 0.0)
        for pair in range(len(pairs.context)):
            choice = pairs.choice[pair]
            predict(wiring, choice, rows_of(occupancy, pairs.row_start, pair, width), arrivals)
            to_branch = wiring.branch_start[choice] - pairs.edge_start[pair]
            for edge in range(pairs.edge_start[pair], pairs.edge_start[pair + 1]):
                target = mixtures[layout.mixture_start[pairs.child[edge]] * width :]
                add_observed(wiring, edge + to_branch, arrivals, target)
        for i in range(len(occupancy)):
            occupancy[i] = entering[i]
        for signal, context in enumerate(layout.signal_context):
            length, own = size_of(wiring, context), slice(signal * size, (signal + 1) * size)
            flow = matrix(mixtures, layout.mixture_start[signal * size], length)
            row = pairs.row_start[context * size]
            np.dot(chances[own].T, flow, matrix(moved, 0, length))
            target = occupancy[row * width :]
            for i in range(size * length):
                target[i] += wiring.discount * moved[i] if moved[i] > tolerances.NO_MASS else 0.0
            if sweep == sweeps - 1:  # ∂V/∂P(m | n, z) ∝ (the flow out of n on z) · (the value of m)
                np.dot(flow, matrix(values, row, length).T, gradient[own])
