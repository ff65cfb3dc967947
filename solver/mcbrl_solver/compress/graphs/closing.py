"""From a controller or bare vectors to a small, closed and total policy graph."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, members, owners
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.flow import branch_masses, follow
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.compress.config import GRAPH_DEFAULTS, GraphConfig
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.availability import with_cover
from mcbrl_solver.compress.graphs.measures import compactly_unfolded
from mcbrl_solver.compress.graphs.merging import merged_names
from mcbrl_solver.compress.scale import value_spread
from mcbrl_solver.lower.thinning import find_stand_ins, replacements
from mcbrl_solver.policies.backup import back_up, backup_costs, best_vectors
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import Values, solve_occupancy, solve_values
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.policies.vectors import Vectors


def measured(
    space: Space,
    controller: Controller,
    root_nodes: Ints,
    workers: Workers,
    guess: Floats | None = None,
    config: GraphConfig = GRAPH_DEFAULTS,
) -> Policy:
    """The part of a controller that runs from the start can reach, with values and occupancy."""
    part, kept, entries = controller.pruned(space, root_nodes)
    guess = None if guess is None else guess[controller.rows(kept)]
    tolerance = config.value_tolerance * value_spread(space.tables) / 2
    values = solve_values(space, part, tolerance, workers, guess)
    occupancy = solve_occupancy(space, part, space.roots, entries, config.use_tolerance, workers)
    return Policy(part, entries, values, occupancy.beliefs)


def link_vectors(space: Space, vectors: Vectors, config: GraphConfig, workers: Workers) -> Policy:
    """Make each vector a node, whose edges lead to the best vectors at its next beliefs.

    A vector is best at many beliefs, and they need not agree. The first pass takes the belief at
    which a run first meets it, and later passes its mean belief under the graph so far.
    """
    searchable = vectors.searchable(space)
    costs = backup_costs(space, searchable)
    root_nodes, _ = best_vectors(space, searchable, space.roots)
    controller = vectors.nodes._replace(child=np.zeros(vectors.nodes.edge_start[-1], np.int64))
    nodes, beliefs, policies = root_nodes, space.roots, []
    for _ in range(config.linking_passes):
        linked = np.zeros(controller.size, bool)
        while len(nodes):
            linked[nodes] = True
            choices = controller.choice[nodes]
            part = back_up(space, searchable, beliefs, workers, costs, choices).nodes
            controller.child[members(controller.edge_start, nodes)[0]] = part.child
            nodes, beliefs = _first_meetings(space, part, beliefs, ~linked[part.child])
        policies.append(measured(space, controller, root_nodes, workers, config=config))
        nodes, beliefs = controller.pruned(space, root_nodes)[1], policies[-1].occupancy
        policies = [max(policies, key=lambda policy: policy.guaranteed(space.roots))]
    return policies[0]


def _first_meetings(
    space: Space, part: Controller, beliefs: Beliefs, is_new: Ints
) -> tuple[Ints, Beliefs]:
    """The new children, each with the belief on its likeliest edge."""
    mass = branch_masses(space, beliefs, part.choice, part.edge_start)
    edges = np.flatnonzero(is_new)
    edges = edges[np.argsort(-mass[edges], kind="stable")]
    nodes, first = np.unique(part.child[edges], return_index=True)
    parent = owners(part.edge_start)[edges[first]]
    branch = part.branches(space)[edges[first]]
    return nodes, follow(space, beliefs, parent, part.choice[parent], branch)


def without_idle_nodes(
    space: Space, policy: Policy, config: GraphConfig, workers: Workers
) -> Policy:
    """Replace nodes by busier ones for as long as that costs next to no value."""
    allowance = config.idle_loss * value_spread(space.tables) / 2
    least = policy.guaranteed(space.roots) - allowance
    while True:
        smaller = thinned(space, policy, allowance / config.idle_passes, config, workers)
        if smaller.guaranteed(space.roots) < least:
            return policy
        if smaller.controller.size > config.worthwhile_shrinking * policy.controller.size:
            return smaller
        policy = smaller


def thinned(
    space: Space, policy: Policy, budget: float, config: GraphConfig, workers: Workers
) -> Policy:
    replacement = replacements(*find_stand_ins(policy), budget)
    merged = policy.controller._replace(child=replacement[policy.controller.child])
    root_nodes = replacement[policy.entry_nodes]
    return measured(space, merged, root_nodes, workers, policy.values.vectors, config)


def within_edges(
    space: Space, vectors: Vectors, root_nodes: Ints, config: GraphConfig, workers: Workers
) -> Policy:
    """Replace the nodes that matter least, until about `affordable_edges` are left."""
    part, kept, entries = vectors.nodes.pruned(space, root_nodes)
    values = Values(vectors.values[vectors.nodes.rows(kept)], 0.0, 0.0)
    occupancy = solve_occupancy(space, part, space.roots, entries, config.use_tolerance, workers)
    policy = Policy(part, entries, values, occupancy.beliefs)
    stand_in, loss = find_stand_ins(policy)
    order = np.argsort(loss, kind="stable")
    left = len(part.child) - np.cumsum(np.diff(part.edge_start)[order])
    dropped = order[(left > config.affordable_edges) & np.isfinite(loss[order])]
    replacement = replacements(stand_in, loss, float(loss[dropped].sum()))
    merged = part._replace(child=replacement[part.child])
    return measured(space, merged, replacement[entries], workers, values.vectors, config)


def partial_graph(space: Space, policy: Policy) -> Automaton:
    """The merged graph, with possible edges only and its busiest nodes first."""
    rank = np.argsort(policy.busiest_first())
    automaton = Automaton.of_controller(space, policy.controller, policy.entry_nodes).renamed(rank)
    return automaton.renamed(merged_names(automaton, space.tables.objective.horizon is not None))


def total_graph(
    space: Space, automaton: Automaton, most_nodes: float, config: GraphConfig
) -> Automaton:
    """Give each node a successor for the full observations that it cannot meet in these worlds.

    Such an observation leads to the first node that is used in its belief support. If there are
    many, they get there through a fallback node for their visible state, which spares the edges.
    A visible state that allows no node's action gets a new node.
    """
    tables = space.tables
    _, (controller, _, graph_node) = compactly_unfolded(space, automaton, config)
    automaton, allowed = with_cover(automaton, tables.available)
    size = automaton.size
    usual = np.full(space.supports.size + 1, size)  # the last is for having no belief support
    np.minimum.at(usual, space.stage_of(controller.support)[1], graph_node)
    by_full_obs = usual[space.supports.of_full_obs]
    by_visible = np.full(tables.num_visible, size)
    np.minimum.at(by_visible, space.support_visible[: space.supports.size], usual[:-1])
    known = by_full_obs < size
    by_visible = np.where(by_visible < size, by_visible, allowed)
    by_full_obs = np.where(known, by_full_obs, np.repeat(by_visible, tables.num_observations))

    action, fallback = automaton.action, automaton.fallback
    if tables.num_full_obs <= np.clip(config.most_edges // size, *config.edges_per_node):
        tail, full_obs = np.divmod(np.arange(size * tables.num_full_obs), tables.num_full_obs)
        if not tables.available.all():  # an unplanned start may not allow the first node's action
            fallback = by_visible
    else:
        # Where a visible state has several belief supports, a node of its own finds the way back.
        varied = by_full_obs.reshape(tables.num_visible, -1) != by_visible[:, None]
        split = np.flatnonzero(varied.any(axis=1))
        split = split if size + len(split) <= most_nodes else split[:0]
        fallback, action = by_visible.copy(), np.concatenate([action, action[by_visible[split]]])
        fallback[split] = size + np.arange(len(split))
        tail = np.repeat(fallback[split], known.sum())
        full_obs = np.tile(np.flatnonzero(known), len(split))
    tail = np.concatenate([automaton.tail, tail])
    head = np.concatenate([automaton.head, by_full_obs[full_obs]])
    full_obs = np.concatenate([automaton.full_obs, full_obs])
    return Automaton.sorted(
        tables.num_observations, action, tail, full_obs, head, automaton.start, fallback
    )
