"""The best graph that we can find within a given number of nodes."""

from collections.abc import Iterator

import numpy as np

from mcbrl_solver.arrays import Floats, Ints, sample_members
from mcbrl_solver.graphs.automaton import Automaton, unfold
from mcbrl_solver.graphs.closing import measured, partial_graph, thinned
from mcbrl_solver.graphs.measures import mean_value, measure_use
from mcbrl_solver.graphs.relaxation import ascend, ascent_cost
from mcbrl_solver.lower.policy import Policy
from mcbrl_solver.lower.thinning import find_stand_ins
from mcbrl_solver.model import Model, build_model
from mcbrl_solver.workers import Workers

_STARTS = 8
_ASCENT_BUDGET = 2e9  # nanoseconds for each start
_FEWEST_HYPOTHESES = 48


def fit_graph(
    model: Model,
    policy: Policy,
    size: int,
    rng: np.random.Generator,
    workers: Workers,
) -> Automaton:
    """The best of: constant actions, cut-down copies of `policy`, and gradient ascents.

    The result has edges for the possible signals only.
    """
    full = partial_graph(model, policy)
    use = measure_use(model, full, workers, 0.01)
    visits = use.visits.sum(axis=1)
    shares = np.bincount(full.action, visits, minlength=model.tables.num_actions) / visits.sum()

    candidates = [constant_graph(model, action) for action in range(model.tables.num_actions)]
    for graph in _cut_down(model, policy, size, workers):
        candidates.append(_lumped(model, graph, size, workers))
    values = [mean_value(model, graph, workers) for graph in candidates]
    seed_graph = candidates[int(np.argmax(values))]

    sample = _affordable(model, size, rng)
    if sample is not None and size > 1:

        def run(start: tuple[int, np.random.Generator]) -> Automaton:
            number, own_rng = start
            action = _allot_actions(shares, size, own_rng)
            if number == 0:
                action[: seed_graph.size] = seed_graph.action
            return ascend(sample, action, None if number else seed_graph, own_rng, workers)

        for graph in workers.map(run, list(enumerate(rng.spawn(_STARTS)))):
            candidates.append(graph)
            values.append(mean_value(model, graph, workers))
    controller, root_nodes, graph_node = unfold(model, candidates[int(np.argmax(values))])
    used = Automaton.of_controller(model, controller, root_nodes)
    own = used.renamed(np.unique(graph_node, return_inverse=True)[1])
    merged = partial_graph(model, measured(model, controller, root_nodes, workers))
    return merged if merged.size < own.size else own


def constant_graph(model: Model, action: int) -> Automaton:
    signals, zeros = np.unique(model.branch_signal), np.zeros(model.tables.num_visible, np.int64)
    edges = 0 * signals, signals, 0 * signals
    return Automaton(model.tables.num_observations, np.array([action]), *edges, zeros, zeros - 1)


def _cut_down(model: Model, policy: Policy, size: int, workers: Workers) -> Iterator[Automaton]:
    """The full graph, and what is left once the nodes that matter least are thinned out."""
    graph = partial_graph(model, policy)
    yield graph
    while graph.size > size:
        loss = np.sort(find_stand_ins(policy)[1])
        surplus = 1 - size / graph.size
        dropped = loss[: max(1, int(min(surplus, 0.3) * len(loss)))]
        if not np.isfinite(dropped).all():
            break
        policy = thinned(model, policy, dropped.sum() * (1 + 1e-9), workers)
        graph = partial_graph(model, policy)
    yield graph


def _lumped(model: Model, graph: Automaton, size: int, workers: Workers) -> Automaton:
    """Keep the busiest nodes, and lump the rest by action. A lump's edges go with the most flow."""
    if graph.size <= size:
        return graph
    use = measure_use(model, graph, workers, 0.01)
    visits = use.visits.sum(axis=1)
    by_action = np.bincount(graph.action, visits)
    actions = np.argsort(-by_action, kind="stable")[: min(size, np.count_nonzero(by_action))]
    lump = np.zeros(model.tables.num_actions, np.int64)
    lump[actions] = np.arange(len(actions))
    name, kept = lump[graph.action], np.argsort(-visits, kind="stable")[: size - len(actions)]
    name[kept] = len(actions) + np.arange(len(kept))

    shape = (size, graph.num_signals, size)
    edges, edge = np.unique(
        np.ravel_multi_index((name[use.tail], use.signal, name[use.head]), shape),
        return_inverse=True,
    )
    tail, signal, head = np.unravel_index(
        edges[np.argsort(-np.bincount(edge, use.flow), kind="stable")], shape
    )
    # A signal that a node never met goes where it most often leads from other nodes.
    signals = np.unique(model.branch_signal)
    usual = np.zeros(graph.num_signals, np.int64)
    usual[signal[::-1]] = head[::-1]
    count = len(actions) + len(kept)
    return Automaton.sorted(
        graph.num_observations,
        np.concatenate([actions, graph.action[kept]]),
        np.concatenate([tail, np.repeat(np.arange(count), len(signals))]),
        np.concatenate([signal, np.tile(signals, count)]),
        np.concatenate([head, np.tile(usual[signals], count)]),
        np.append(name, -1)[graph.start],
        graph.fallback,
    )


def _affordable(model: Model, size: int, rng: np.random.Generator) -> Model | None:
    """The model with as many of its worlds as an ascent can afford, if that is enough."""
    total = model.tables.num_hypotheses
    count = int(total * _ASCENT_BUDGET / ascent_cost(model, size))
    if count >= total:
        return model
    fewest = min(total, _FEWEST_HYPOTHESES)
    chosen = np.sort(rng.permutation(total)[: max(count, fewest)])
    sample = build_model(model.tables.select(chosen))
    return sample if ascent_cost(sample, size) < 4 * _ASCENT_BUDGET else None


def _allot_actions(shares: Floats, size: int, rng: np.random.Generator) -> Ints:
    """A node for each action in use, as far as they go; the rest a little more evenly than used."""
    used = np.flatnonzero(shares > 0)
    first = rng.choice(used, min(size, len(used)), replace=False, p=shares[used] / shares.sum())
    rest = size - len(first)
    evenly = (np.arange(rest) + rng.random()) / max(rest, 1)
    weights, starts = np.tile(shares**0.65, rest), np.arange(rest + 1) * len(shares)
    return np.concatenate([first, sample_members(weights, starts, evenly) % len(shares)])
