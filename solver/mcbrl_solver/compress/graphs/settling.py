"""Where runs of a policy graph end up, and when: absorption in a Markov chain, not discounted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mcbrl_solver.base.arrays import Floats, Ints, members
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import build_space
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.graphs.automaton import Automaton, unfold
from mcbrl_solver.compress.graphs.measures import measure_use
from mcbrl_solver.problem.objective import Objective

# A world can trap a run outside every settled set. This leak keeps the system solvable.
_LEAK = 1e-10
_UNKNOWNS_AT_ONCE = 20_000  # in one sparse factorisation


class Absorption(NamedTuple):
    """How likely a run is to enter each settled set, and how long it takes."""

    prob: Floats  # [set + 1], the last for ending first
    mean_steps: float  # among the runs that settle or end


def settled_sets(size: int, tail: Ints, head: Ints) -> Ints:
    """[node], which closed set of nodes it is in, or -1. The arguments list the possible edges."""
    arcs = sparse.csr_array((np.ones(len(tail)), (tail, head)), shape=(size, size))
    _, part = connected_components(arcs, connection="strong")
    closed = np.setdiff1d(part[tail], part[tail[part[tail] != part[head]]])
    return np.where(np.isin(part, closed), np.searchsorted(closed, part), -1)


def absorption(
    space: Space, automaton: Automaton, settled_set: Ints, workers: Workers
) -> Absorption:
    if horizon := space.tables.objective.horizon:  # every run ends, after all its visits
        counting = build_space(replace(space.tables, objective=Objective(1.0, horizon)))
        return Absorption(np.ones(1), measure_use(counting, automaton, workers, 0).visits.sum())
    tables, num_sets = space.tables, int(settled_set.max()) + 1
    controller, root_nodes, graph_node = unfold(space, automaton)
    moves, _, arrivals = tables.outcomes
    pair, node = space.pairs_of(controller.choice)  # [row]
    outcome, size = settled_set[graph_node[node]], len(pair)

    row = np.flatnonzero(outcome < 0)
    move, owner = members(moves.start, pair[row])
    row, arrival = row[owner], moves.column[move]
    obs_entry, owner = members(arrivals.observation.start, arrival)
    row, move, arrival = row[owner], move[owner], arrival[owner]
    going = np.flatnonzero(~arrivals.ends[arrival])
    full_obs = tables.obs_entries()[1][obs_entry[going]]
    unfolded = Automaton.of_controller(space, controller, root_nodes)
    child = unfolded.successors(node[row[going]], full_obs)
    target = np.full(len(row), size)  # one more row stands for every end
    target[going] = controller.row_start[child] + space.supports.slots(
        controller.support[child], arrivals.state[arrival[going]]
    )
    outcome = np.append(outcome, num_sets)

    prob, steps = np.zeros(num_sets + 1), 0.0
    prob[-1] = max(1 - space.roots.mass.sum(), 0.0)
    width = max(1, _UNKNOWNS_AT_ONCE // (size + 1))
    for first in range(0, tables.num_worlds, width):
        block = slice(first, first + width)
        weight = moves.select(block).values(move)
        weight *= arrivals.observation.select(block).values(obs_entry)
        shift = (size + 1) * np.arange(weight.shape[1])
        places = (target[:, None] + shift).ravel(), (row[:, None] + shift).ravel()
        shape = (len(shift) * (size + 1),) * 2
        onward = sparse.csc_array(((1 - _LEAK) * weight.ravel(), places), shape=shape)
        entering = np.zeros((len(shift), size + 1))
        entering[:, controller.rows(root_nodes)] = space.roots.mass[:, block].T
        factors = splu(sparse.eye_array(shape[0], format="csc") - onward)
        visits = factors.solve(entering.ravel())  # Σ_t Pᵗ b
        timed = factors.solve(onward @ visits)  # Σ_t t Pᵗ b
        by_row = visits.reshape(len(shift), -1).sum(axis=0)
        prob += np.bincount(outcome[outcome >= 0], by_row[outcome >= 0], minlength=num_sets + 1)
        steps += timed.reshape(len(shift), -1).sum(axis=0)[outcome >= 0].sum()
    return Absorption(prob, steps / prob.sum() if prob.sum() > 0 else np.inf)
