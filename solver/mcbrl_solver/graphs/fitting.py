"""The best graph that we can find within a given number of nodes."""

from collections.abc import Iterator

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints, sample_members
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import build_space, without_stages
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.graphs import tuning
from mcbrl_solver.graphs.automaton import Automaton
from mcbrl_solver.graphs.availability import fewest_actions, lawful
from mcbrl_solver.graphs.closing import measured, partial_graph, thinned
from mcbrl_solver.graphs.measures import Use, compactly_unfolded, mean_value, measure_use
from mcbrl_solver.graphs.relaxation import ascend, ascent_cost
from mcbrl_solver.lower.thinning import find_stand_ins
from mcbrl_solver.policies.policy import Policy


def fit_graph(
    space: Space,
    policy_space: Space,
    policy: Policy,
    size: int,
    rng: np.random.Generator,
    workers: Workers,
) -> Automaton:
    """The best of: constant actions, cut-down copies of `policy`, and gradient ascents.

    The result has edges for the possible signals only, and leaves room for the nodes that other
    visible states need. `size` must be enough for an action in each. `policy_space` is the
    policy's own, which may be `space` without its stages.
    """
    full = partial_graph(policy_space, policy)
    use = measure_use(space, full, workers, tuning.USE_TOLERANCE)
    visits = use.visits.sum(axis=1)
    shares = np.bincount(full.action, visits, minlength=space.tables.num_actions) / visits.sum()

    candidates = [constant_graph(space, action) for action in range(space.tables.num_actions)]
    for graph in _cut_down(policy_space, policy, size, workers):
        candidates.append(_lumped(space, graph, size, workers))
    candidates = [graph for graph in candidates if graph.size <= size]
    values = [mean_value(space, graph, workers) for graph in candidates]
    seed_graph = candidates[int(np.argmax(values))]

    sample = _affordable(space, size, rng)
    if sample is not None and size > 1:

        def run(start: tuple[int, np.random.Generator]) -> Automaton:
            number, own_rng = start
            action = _allot_actions(shares, size, own_rng)
            action = _with_needed(action, space.tables.available)
            if number == 0:
                action[: seed_graph.size] = seed_graph.action
            return ascend(sample, action, None if number else seed_graph, own_rng, workers)

        for graph in workers.map(run, list(enumerate(rng.spawn(tuning.STARTS)))):
            candidates.append(graph)
            values.append(mean_value(space, graph, workers))
    own_space, unfolded = compactly_unfolded(space, candidates[int(np.argmax(values))])
    controller, root_nodes, graph_node = unfolded
    used = Automaton.of_controller(own_space, controller, root_nodes)
    own = used.renamed(np.unique(graph_node, return_inverse=True)[1])
    if controller.size > tuning.UNFOLDED_GROWTH * own.size and own_space.tables.objective.horizon:
        return own  # merging so many stages would only find its loops again
    merged = partial_graph(own_space, measured(own_space, controller, root_nodes, workers))
    return merged if merged.size < own.size else own


def constant_graph(space: Space, action: int) -> Automaton:
    """One action, until a state does not allow it."""
    signals, zeros = np.unique(space.branch_signal), np.zeros(space.tables.num_visible, np.int64)
    edges = 0 * signals, signals, 0 * signals
    graph = Automaton(space.tables.num_observations, np.array([action]), *edges, zeros, zeros - 1)
    return lawful(graph, space.tables.available, signals)


def _cut_down(space: Space, policy: Policy, size: int, workers: Workers) -> Iterator[Automaton]:
    """The full graph, and what is left once the nodes that matter least are thinned out."""
    graph = partial_graph(space, policy)
    yield graph
    while graph.size > size:
        loss = np.sort(find_stand_ins(policy)[1])
        surplus = 1 - size / graph.size
        dropped = loss[: max(1, int(min(surplus, tuning.MOST_CUT) * len(loss)))]
        if not np.isfinite(dropped).all():
            break
        policy = thinned(space, policy, dropped.sum() * (1 + 1e-9), workers)
        graph = partial_graph(space, policy)
    yield graph


def _lumped(space: Space, graph: Automaton, size: int, workers: Workers) -> Automaton:
    """Keep the busiest nodes, and lump the rest by action. A lump's edges go with the most flow."""
    available, signals = space.tables.available, np.unique(space.branch_signal)
    if (whole := lawful(graph, available, signals)).size <= size:
        return whole
    use = measure_use(space, graph, workers, tuning.USE_TOLERANCE)
    room = size
    while True:  # make room for the nodes that states without an available action need
        lumped = lawful(_lumps(space, graph, use, room), available, signals)
        if lumped.size <= size or room == 1:
            return lumped
        room = max(room - (lumped.size - size), 1)


def _lumps(space: Space, graph: Automaton, use: Use, size: int) -> Automaton:
    visits = use.visits.sum(axis=1)
    by_action = np.bincount(graph.action, visits)
    actions = np.argsort(-by_action, kind="stable")[: min(size, np.count_nonzero(by_action))]
    lump = np.zeros(space.tables.num_actions, np.int64)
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
    signals = np.unique(space.branch_signal)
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


def _affordable(space: Space, size: int, rng: np.random.Generator) -> Space | None:
    """The space with as many of its worlds as an ascent can afford, if that is enough.

    An ascent knows no horizon, so it gets an endless task that looks as far ahead.
    """
    tables, total = space.tables, space.tables.num_hypotheses
    if tables.objective.horizon is not None:
        space = without_stages(tables)
        tables = space.tables
    count = int(total * tuning.ASCENT_BUDGET / ascent_cost(space, size))
    if count >= total:
        return space
    fewest = min(total, tuning.FEWEST_HYPOTHESES)
    chosen = np.sort(rng.permutation(total)[: max(count, fewest)])
    sample = build_space(tables.select(chosen))
    is_affordable = ascent_cost(sample, size) < tuning.ASCENT_OVERRUN * tuning.ASCENT_BUDGET
    return sample if is_affordable else None


def _with_needed(action: Ints, available: Bools) -> Ints:
    """The last nodes give way until every visible state has an action."""
    kept = len(action)
    while kept + len(needed := fewest_actions(available, action[:kept])) > len(action):
        kept -= 1
    return np.resize(np.concatenate([action[:kept], needed]), len(action))


def _allot_actions(shares: Floats, size: int, rng: np.random.Generator) -> Ints:
    """A node for each action in use, as far as they go; the rest a little more evenly than used."""
    used = np.flatnonzero(shares > 0)
    first = rng.choice(used, min(size, len(used)), replace=False, p=shares[used] / shares.sum())
    rest = size - len(first)
    evenly = (np.arange(rest) + rng.random()) / max(rest, 1)
    weights, starts = (
        np.tile(shares**tuning.ALLOTMENT_POWER, rest),
        np.arange(rest + 1) * len(shares),
    )
    return np.concatenate([first, sample_members(weights, starts, evenly) % len(shares)])
