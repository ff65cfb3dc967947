"""Saved vectors on the solver's belief supports, which may differ from those of their solve."""

import numpy as np

from mcbrl_ppl._io.plans.checked import Lists
from mcbrl_ppl._io.plans.vectors import SavedVectors
from mcbrl_ppl._support.machine import all_cores, require_memory
from mcbrl_solver.base.arrays import Floats, Ints, distinct, offsets, owners
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import solve_values
from mcbrl_solver.policies.vectors import Vectors

_VALUE_TOLERANCE = 1e-10  # of the scale of values; far below what bounds are printed to


def on_supports(space: Space, saved: SavedVectors) -> Vectors:
    """The same policy, with the saved values themselves wherever the belief supports allow."""
    if vectors := _unchanged(space, saved):
        return vectors
    saved.require_closed(space.tables)
    nodes, root_nodes = _unfolded(space, saved)
    needed = 8.0 * nodes.row_start[-1] * space.tables.num_worlds
    require_memory(needed, "its vectors", "Open it with the release that saved it.")
    with all_cores() as workers:
        tolerance = _VALUE_TOLERANCE * space.tables.tolerance_scale
        values = solve_values(space, nodes, tolerance, workers)
    return _with_anchors(space, nodes, values.vectors - values.error, root_nodes)


def _unchanged(space: Space, saved: SavedVectors) -> Vectors | None:
    """The saved vectors, if they already form a closed controller on every support; or None."""
    supports = Lists(space.supports.start, space.supports.state)
    numbers = {states: number for number, states in enumerate(_as_bytes(supports))}
    of_set = np.array([numbers.get(states, -1) for states in _as_bytes(saved.state_sets)])
    support = space.at_stage(of_set[saved.state_set], _stages(space, saved))
    if not np.array_equal(distinct(support), np.arange(space.num_supports)):
        return None
    nodes = Controller.build(space, space.choice_of(support, saved.action), saved.target)
    branch, root_nodes = nodes.branches(space), saved.start[space.start_visible]
    fits = (
        saved.edges.equals(Lists(nodes.edge_start, space.full_observations_of(branch)))
        and np.array_equal(support[saved.target], space.layout.branch_support[branch])
        and np.array_equal(np.flatnonzero(saved.start >= 0), space.start_visible)
        and np.array_equal(support[root_nodes], space.starts.support)
    )
    return _with_anchors(space, nodes, saved.values, root_nodes) if fits else None


def _unfolded(space: Space, saved: SavedVectors) -> tuple[Controller, Ints]:
    """A node for each vector in each belief support that it can be entered in, and the root nodes.

    A support may hold states that a vector did not cover, and so have observations that the vector
    has no edge for. No run meets those, and they lead to the next support's stand-in.
    """
    tables, count = space.tables, space.num_supports
    stand_in = _stand_ins(space, saved)
    action = np.concatenate([saved.action, np.arange(tables.num_actions)])
    edges = owners(saved.edges.start), saved.edges.item, saved.target
    no_fallback = np.full_like(saved.start, -1)
    graph = Automaton(tables.num_observations, action, *edges, saved.start, no_fallback)

    # A key is a vector and a belief support. In their order parents come first, as sweeps prefer.
    entered = space.supports.of_full_obs[graph.full_obs]
    entered = space.at_stage(entered, _stages(space, saved)[graph.head])
    roots = saved.start[space.start_visible] * count + space.starts.support
    heads = (graph.head * count + entered)[entered >= 0]
    keys = distinct(np.concatenate([roots, heads, stand_in * count + np.arange(count)]))
    vector, support = np.divmod(keys, count)
    nodes = Controller.build(space, space.choice_of(support, action[vector]))

    branch = nodes.branches(space)
    edge = graph.edges_for(vector[owners(nodes.edge_start)], space.full_observations_of(branch))
    next_support = space.layout.branch_support[branch]
    next_vector = stand_in[next_support]
    next_vector[edge >= 0] = graph.head[edge[edge >= 0]]
    child = np.searchsorted(keys, next_vector * count + next_support)
    return nodes._replace(child=child), np.searchsorted(keys, roots)


def _stand_ins(space: Space, saved: SavedVectors) -> Ints:
    """[support], the best vector of its stage that covers any of its states.

    Where none does it is the first available action, numbered after the vectors.
    """
    num_states, stages = space.tables.num_states, space.tables.objective.num_stages
    worth = _mean_values(space, saved.values, offsets(saved.state_sets.sizes[saved.state_set]))
    state, vector = saved.state_sets.items_of(saved.state_set)
    places, best_row = _best_of(_stages(space, saved)[vector] * num_states + state, worth[vector])
    best = np.full(stages * num_states, -1)
    best[places] = vector[best_row]

    state, support = space.states_of(np.arange(space.num_supports))
    candidate = best[space.stage_of(support)[0] * num_states + state]
    chosen = candidate[_best_of(support, np.append(worth, -np.inf)[candidate])[1]]
    first_action = space.choice_action[space.layout.choice_start[:-1]]
    return np.where(chosen >= 0, chosen, len(saved.action) + first_action)


def _with_anchors(space: Space, nodes: Controller, values: Floats, root_nodes: Ints) -> Vectors:
    _, anchors = _best_of(nodes.support, _mean_values(space, values, nodes.row_start))
    return Vectors(nodes, values, np.concatenate([root_nodes, anchors]))


def _mean_values(space: Space, values: Floats, row_start: Ints) -> Floats:
    """[vector], over the worlds and its states."""
    return np.add.reduceat(values @ space.tables.weights, row_start[:-1]) / np.diff(row_start)


def _best_of(group: Ints, score: Floats) -> tuple[Ints, Ints]:
    """The distinct groups, and the item of each that scores most."""
    order = np.argsort(-score, kind="stable")
    groups, first = np.unique(group[order], return_index=True)
    return groups, order[first]


def _stages(space: Space, saved: SavedVectors) -> Ints:
    """[vector]"""
    return (space.tables.objective.horizon or 0) - saved.steps_left


def _as_bytes(lists: Lists) -> list[bytes]:
    return [items.tobytes() for items in np.split(lists.item.astype(np.int64), lists.start[1:-1])]
