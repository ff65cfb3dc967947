"""Gradient ascent on a graph whose edges are relaxed to probabilities.

Every node is paired with every context. The exact gradient is occupancy × value, and both are
tracked by a few sweeps after each step rather than solved for.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mcbrl_solver.arrays import Floats, Ints, offsets
from mcbrl_solver.controller import Controller
from mcbrl_solver.graphs.automaton import Automaton
from mcbrl_solver.jit import kernel
from mcbrl_solver.model import Dynamics, Model
from mcbrl_solver.steps import add_observed, fill, predict, rows_of, size_of, step_back
from mcbrl_solver.workers import Workers

_LEARNING_RATE = 0.7
_HEAT = 0.06


class Layout(NamedTuple):
    """Pair `context * N + node` holds values and occupancy. Its children are the *mixtures*,
    numbered `live signal * N + node`: what the node expects, or sends on, after that signal."""

    size: int
    pairs: Controller
    signal_context: Ints  # [live signal]
    mixture_start: Ints  # [mixture + 1]


def _num_steps(size: int) -> int:
    return min(200 + 50 * size, 1100)


def _sweeps_per_step(discount: float) -> int:
    return int(np.clip(0.15 / (1 - discount), 2, 20))


def ascent_cost(model: Model, size: int) -> float:
    """Roughly the nanoseconds that one ascent takes."""
    live = model.contexts.of_signal[np.unique(model.branch_signal)]
    entries = model.sizes[live].sum() * model.tables.num_hypotheses
    sweep = size * model.step_cost.sum() / model.tables.num_actions + entries * size * (
        0.3 + 0.08 * size
    )
    return float(
        _num_steps(size)
        * (2 * _sweeps_per_step(model.tables.discount) * sweep + 40 * len(live) * size**2)
    )


def ascend(
    model: Model,
    action: Ints,
    seed_graph: Automaton | None,
    rng: np.random.Generator,
    workers: Workers,
) -> Automaton:
    """Fit the edges of nodes with these actions, from `seed_graph` or at random; then round."""
    size, roots, tables = len(action), model.roots, model.tables
    signals, live = np.unique(model.branch_signal, return_inverse=True)
    context, node = np.divmod(np.arange(len(model.sizes) * size), size)
    pairs = Controller.build(model, context, action[node], node[:0])
    child = live[pairs.branches(model)] * size + np.repeat(node, np.diff(pairs.edge_start))
    signal_context = model.contexts.of_signal[signals]
    mixture_start = offsets(np.repeat(model.sizes[signal_context], size))
    layout = Layout(size, pairs._replace(child=child), signal_context, mixture_start)

    # Rows: an edge for each live signal and node, then a start for each root.
    num_edges = len(signals) * size
    logits = rng.normal(size=(num_edges + len(roots.context), size))
    if seed_graph is not None:
        edge = np.searchsorted(signals, seed_graph.signal) * size + seed_graph.tail
        logits *= 0.3
        logits[edge, seed_graph.head] += 3
        logits[
            num_edges + np.arange(len(roots.context)), seed_graph.start[model.start_visible]
        ] += 3
    values, occupancy, entering = np.zeros((3, pairs.row_start[-1] * tables.num_hypotheses))
    mixtures = np.zeros(mixture_start[-1] * tables.num_hypotheses)
    gradient, mean, square = np.zeros((3, *logits.shape))

    def block(flat: Floats, root: int) -> Floats:
        first = pairs.row_start[roots.context[root] * size] * tables.num_hypotheses
        length = model.sizes[roots.context[root]] * tables.num_hypotheses
        return flat[first : first + size * length].reshape(size, length)

    starts = [mass.ravel() for mass in np.split(roots.mass, roots.row_start[1:-1])]
    steps = _num_steps(size)
    for step in range(1, steps + 1):
        if workers.stopped:
            break
        chances = softmax(logits, axis=1)
        for root, belief in enumerate(starts):
            np.outer(chances[num_edges + root], belief, out=block(entering, root))
        sweeps = _sweeps_per_step(tables.discount) * (20 if step == 1 else 1)
        _track(
            model.dynamics, layout, chances, entering, sweeps, values, occupancy, mixtures, gradient
        )
        for root, belief in enumerate(starts):
            gradient[num_edges + root] = block(values, root) @ belief
        slope = chances * (gradient - (chances * gradient).sum(axis=1, keepdims=True))
        mean += 0.2 * (slope - mean)  # Adam, with a short memory
        square += 0.3 * (slope**2 - square)
        logits += _LEARNING_RATE * mean / (np.sqrt(square) + 1e-12 * tables.tolerance_scale)
        # Annealing. Shrinking the logits keeps every node in play, where they would otherwise
        # collapse to a constant action; growing them at the end leaves less for rounding to spoil.
        cooled = step / (0.9 * steps)
        factor = 1 - _HEAT * (1 - cooled) if cooled < 1 else 1.03
        logits = np.maximum((logits - logits.max(axis=1, keepdims=True)) * factor, -25)
    return _round(model, action, signals, logits.argmax(axis=1))


def _round(model: Model, action: Ints, signals: Ints, head: Ints) -> Automaton:
    tail = np.repeat(np.arange(len(action)), len(signals))
    start, fallback = np.full((2, model.tables.num_visible), -1)
    start[model.start_visible] = head[len(tail) :]
    edges = (
        tail,
        np.tile(signals, len(action)),
        head[: len(tail)].reshape(-1, len(action)).T.ravel(),
    )
    return Automaton(model.tables.num_observations, action, *edges, start, fallback)


@kernel
def _track(
    dynamics: Dynamics,
    layout: Layout,
    chances: Floats,
    entering: Floats,
    sweeps: int,
    values: Floats,
    occupancy: Floats,
    mixtures: Floats,
    gradient: Floats,
) -> None:
    width, size, pairs = dynamics.pool.shape[1], layout.size, layout.pairs
    arrivals = np.empty(dynamics.widest * width)
    moved = np.empty(size * dynamics.widest * width)

    def matrix(flat: Floats, row: int, length: int) -> Floats:
        return flat[row * width : row * width + size * length].reshape((size, length))

    for _ in range(sweeps):
        for signal, context in enumerate(layout.signal_context):
            length, edges = size_of(dynamics, context), chances[signal * size : (signal + 1) * size]
            mixture = matrix(mixtures, layout.mixture_start[signal * size], length)
            np.dot(edges, matrix(values, pairs.row_start[context * size], length), mixture)
        for pair in range(len(pairs.context)):
            children = pairs.child[pairs.edge_start[pair] :]
            vector = rows_of(values, pairs.row_start, pair, width)
            context, action = pairs.context[pair], pairs.action[pair]
            step_back(
                dynamics,
                context,
                action,
                children,
                layout.mixture_start,
                mixtures,
                arrivals,
                vector,
            )

    for sweep in range(sweeps):
        fill(mixtures, 0.0)
        for pair in range(len(pairs.context)):
            choice = pairs.context[pair] * dynamics.num_actions + pairs.action[pair]
            predict(dynamics, choice, rows_of(occupancy, pairs.row_start, pair, width), arrivals)
            to_branch = dynamics.branch_start[choice] - pairs.edge_start[pair]
            for edge in range(pairs.edge_start[pair], pairs.edge_start[pair + 1]):
                target = mixtures[layout.mixture_start[pairs.child[edge]] * width :]
                add_observed(dynamics, edge + to_branch, arrivals, target)
        for i in range(len(occupancy)):
            occupancy[i] = entering[i]
        for signal, context in enumerate(layout.signal_context):
            length, own = size_of(dynamics, context), slice(signal * size, (signal + 1) * size)
            flow = matrix(mixtures, layout.mixture_start[signal * size], length)
            row = pairs.row_start[context * size]
            np.dot(chances[own].T, flow, matrix(moved, 0, length))
            target = occupancy[row * width :]
            for i in range(size * length):
                target[i] += dynamics.discount * moved[i] if moved[i] > 1e-100 else 0.0
            if sweep == sweeps - 1:  # ∂V/∂P(m | n, z) ∝ (the flow out of n on z) · (the value of m)
                np.dot(flow, matrix(values, row, length).T, gradient[own])
