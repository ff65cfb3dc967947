"""From a controller or bare vectors to a small, closed and total policy graph."""

import numpy as np

from mcbrl_solver.arrays import Floats, Ints, members, owners
from mcbrl_solver.backup import back_up, backup_costs, best_vectors
from mcbrl_solver.controller import Controller
from mcbrl_solver.evaluation import solve_occupancy, solve_values
from mcbrl_solver.flow import branch_masses, follow
from mcbrl_solver.graphs.automaton import Automaton, unfold
from mcbrl_solver.graphs.merging import merged_names
from mcbrl_solver.lower.policy import Policy
from mcbrl_solver.lower.thinning import find_stand_ins, replacements
from mcbrl_solver.model import Beliefs, Model
from mcbrl_solver.vectors import Vectors
from mcbrl_solver.workers import Workers

_WIRING_PASSES = 6
_SIGNALS_WITH_EDGES = 100, 1000  # always, and never beyond
_MOST_EDGES = 200_000


def measured(
    model: Model,
    controller: Controller,
    root_nodes: Ints,
    workers: Workers,
    guess: Floats | None = None,
) -> Policy:
    """The part of a controller that runs from the start can reach, with values and occupancy."""
    part, kept, entries = controller.pruned(model, root_nodes)
    guess = None if guess is None else guess[members(controller.row_start, kept)[0]]
    values = solve_values(model, part, 1e-8 * model.tables.tolerance_scale, workers, guess)
    occupancy = solve_occupancy(model, part, model.roots, entries, 0.01, workers)
    return Policy(part, entries, values, occupancy.beliefs)


def wire_vectors(model: Model, vectors: Vectors, workers: Workers) -> Policy:
    """Make each vector a node, whose edges lead to the best vectors at its next beliefs.

    A vector is best at many beliefs, and they need not agree. The first pass takes the belief at
    which a run first meets it, and later passes its mean belief under the graph so far.
    """
    searchable = vectors.searchable(model)
    costs = backup_costs(model, searchable)
    root_nodes, _ = best_vectors(model, searchable, model.roots)
    controller = Controller.build(model, vectors.context, vectors.action, root_nodes[:0])
    controller = controller._replace(child=np.zeros(controller.edge_start[-1], np.int64))
    nodes, beliefs, policies = root_nodes, model.roots, []
    for _ in range(_WIRING_PASSES):
        wired = np.zeros(controller.size, bool)
        while len(nodes):
            wired[nodes] = True
            part = back_up(model, searchable, beliefs, workers, costs, vectors.action[nodes]).nodes
            controller.child[members(controller.edge_start, nodes)[0]] = part.child
            nodes, beliefs = _first_meetings(model, part, beliefs, ~wired[part.child])
        policies.append(measured(model, controller, root_nodes, workers))
        nodes, beliefs = controller.pruned(model, root_nodes)[1], policies[-1].occupancy
        policies = [max(policies, key=lambda policy: policy.guaranteed(model.roots))]
    return policies[0]


def _first_meetings(
    model: Model, part: Controller, beliefs: Beliefs, is_new: Ints
) -> tuple[Ints, Beliefs]:
    """The new children, each with the belief on its likeliest edge."""
    mass = branch_masses(model, beliefs, part.action, part.edge_start)
    edges = np.flatnonzero(is_new)
    edges = edges[np.argsort(-mass[edges], kind="stable")]
    nodes, first = np.unique(part.child[edges], return_index=True)
    parent = owners(part.edge_start)[edges[first]]
    return nodes, follow(
        model, beliefs, parent, part.action[parent], part.branches(model)[edges[first]]
    )


def without_idle_nodes(model: Model, policy: Policy, workers: Workers) -> Policy:
    """Replace nodes by busier ones for as long as that costs no value, to seven digits."""
    allowance = 1e-7 * model.tables.tolerance_scale
    least = policy.guaranteed(model.roots) - allowance
    while True:
        smaller = thinned(model, policy, allowance / 4, workers)
        if smaller.guaranteed(model.roots) < least:
            return policy
        if smaller.controller.size > 0.9 * policy.controller.size:
            return smaller
        policy = smaller


def thinned(model: Model, policy: Policy, budget: float, workers: Workers) -> Policy:
    replacement = replacements(*find_stand_ins(policy), budget)
    merged = policy.controller._replace(child=replacement[policy.controller.child])
    return measured(model, merged, replacement[policy.entry_nodes], workers, policy.values.vectors)


def partial_graph(model: Model, policy: Policy) -> Automaton:
    """The merged graph, with possible edges only and its busiest nodes first."""
    rank = np.argsort(policy.busiest_first())
    automaton = Automaton.of_controller(model, policy.controller, policy.entry_nodes).renamed(rank)
    return automaton.renamed(merged_names(automaton))


def total_graph(model: Model, automaton: Automaton, most_nodes: float = np.inf) -> Automaton:
    """Give each node a successor for the signals that it cannot meet in these worlds.

    Such a signal leads to the first node that is used in its context. With many signals it gets
    there by way of a fallback node for its visible state, to spare the edges.
    """
    tables, size = model.tables, automaton.size
    controller, _, graph_node = unfold(model, automaton)
    usual = np.full(len(model.sizes) + 1, size)  # the last stands for a signal with no context
    np.minimum.at(usual, controller.context, graph_node)
    by_signal = usual[model.contexts.of_signal]
    by_visible = np.full(tables.num_visible, size)
    np.minimum.at(by_visible, model.context_visible, usual[:-1])
    known = by_signal < size
    by_visible[by_visible == size] = 0
    by_signal = np.where(known, by_signal, np.repeat(by_visible, tables.num_observations))

    action, fallback = automaton.action, automaton.fallback
    if tables.num_signals <= np.clip(_MOST_EDGES // size, *_SIGNALS_WITH_EDGES):
        tail, signal = np.divmod(np.arange(size * tables.num_signals), tables.num_signals)
    else:
        # Where a visible state has several contexts, a node of its own finds the way back.
        varied = by_signal.reshape(tables.num_visible, -1) != by_visible[:, None]
        split = np.flatnonzero(varied.any(axis=1))
        split = split if size + len(split) <= most_nodes else split[:0]
        fallback, action = by_visible.copy(), np.concatenate([action, action[by_visible[split]]])
        fallback[split] = size + np.arange(len(split))
        tail = np.repeat(fallback[split], known.sum())
        signal = np.tile(np.flatnonzero(known), len(split))
    tail = np.concatenate([automaton.tail, tail])
    head = np.concatenate([automaton.head, by_signal[signal]])
    signal = np.concatenate([automaton.signal, signal])
    return Automaton.sorted(
        tables.num_observations, action, tail, signal, head, automaton.start, fallback
    )
