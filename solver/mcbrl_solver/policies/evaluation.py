"""A controller's values and occupancy: two linear systems, solved for each world."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64

from mcbrl_solver.base.arrays import Floats, Ints, members, owners
from mcbrl_solver.base.elimination import SLOW_SWEEPS, Elimination
from mcbrl_solver.base.jit import inline, kernel
from mcbrl_solver.base.workers import Workers, world_blocks
from mcbrl_solver.beliefs.space import Beliefs, Space, SparseLayout
from mcbrl_solver.beliefs.steps import (
    add_observed,
    dot,
    in_first_stage,
    most_sweeps,
    observe,
    predict,
    rows_of,
    size_of,
    step_back,
    total,
)
from mcbrl_solver.policies.acceleration import accelerate, may_accelerate
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.problem import tolerances


class Values(NamedTuple):
    """A controller's values in each world, and how exact they are."""

    vectors: Floats  # [row, world], each node's alpha-vector
    error: float  # no entry is further than this from the exact value
    sweeps: float  # the effort spent, in passes over all the nodes

    @property
    def lowered(self) -> Floats:
        """[row, world], never above the exact values."""
        return self.vectors - self.error


class Occupancy(NamedTuple):
    """The discounted visits to each node, state and world, and the sweeps that they took."""

    beliefs: Beliefs  # d(n, s, k) = Σ_t γ^t P(n_t = n, s_t = s, k)
    sweeps: float


class _System(NamedTuple):
    """A controller's linear system, prepared for elimination, which gives sweeps their start."""

    elimination: Elimination
    links: Ints  # among the layout's observation entries

    @staticmethod
    def if_quicker(space: Space, controller: Controller) -> _System | None:
        obs_entries, objective = space.layout.obs_entries, space.tables.objective
        if not space.layout.is_direct or objective.horizon or objective.total(1.0) < SLOW_SWEEPS:
            return None
        link, edge = members(obs_entries.start, controller.branches(space))
        row = controller.row_start[owners(controller.edge_start)[edge]] + obs_entries.tail[link]
        column = controller.row_start[controller.child[edge]] + obs_entries.head[link]
        found = Elimination.within(objective.total(1.0), int(controller.row_start[-1]), row, column)
        return found and _System(found, link)

    def solve(self, layout: SparseLayout, sides: Floats, *, forwards: bool) -> Floats:
        links = layout.obs_entries
        probs = layout.pool[links.source[self.links]]
        probs *= layout.discount * links.scale[self.links, None]
        return self.elimination.solve(probs, sides, is_transposed=forwards)


def solve_values(
    space: Space,
    controller: Controller,
    tolerance: float,
    workers: Workers,
    guess: Floats | None = None,
    rows: Ints | None = None,
) -> Values:
    """Gauss-Seidel sweeps to within `tolerance`. Without a `guess`, a stop still leaves a result.

    With `rows`, only those are returned, and memory does not grow with the number of worlds.
    """
    tables = space.tables
    kept = slice(None) if rows is None else rows
    vectors = np.empty((controller.row_start[-1] if rows is None else len(rows), tables.num_worlds))
    rewarded, _ = space.pairs_of(controller.choice)
    noise = tolerances.SWEEP_NOISE * tables.tolerance_scale
    residual = max(tables.objective.per_step(tolerance), noise)
    system = _System.if_quicker(space, controller)

    def solve_block(block: slice) -> tuple[float, int]:
        layout = space.layout.select(block)
        if guess is not None:
            workers.raise_if_stopped()
        if system and not workers.stopped:  # the sweeps then only measure its error
            rewards = tables.mean_reward.select(block).values(rewarded)
            local = system.solve(layout, rewards, forwards=False)
        elif guess is None:
            local = tables.objective.total(tables.mean_reward.select(block).values(rewarded))
        else:
            local = guess[:, block].copy()
        stop_flag, updates = workers.stop_flag, 0
        if not system and may_accelerate(space) and not workers.stopped:
            updates = controller.size * accelerate(layout, controller, local, residual, stop_flag)
        left, more = _sweep_values(layout, controller, local.ravel(), residual, stop_flag)
        vectors[:, block] = local[kept]
        return left, updates + more

    residuals, updates = zip(*workers.map(solve_block, _blocks(space, controller)), strict=True)
    # ‖v − v*‖ ≤ ‖Tv − v‖ Σ_t γ^t
    error = tables.objective.total(max(residuals)) + tables.rounding
    sweeps = float(np.mean(updates)) / max(controller.size, 1)
    return Values(vectors, error, sweeps + (system.elimination.sweeps if system else 0))


def solve_occupancy(
    space: Space,
    controller: Controller,
    entries: Beliefs,
    entry_nodes: Ints,
    tolerance: float,
    workers: Workers,
) -> Occupancy:
    """Push the entries' mass through the controller, until a share `tolerance` of it is left."""
    occupancy = space.empty_beliefs(controller.support)
    np.add.at(occupancy.mass, controller.rows(entry_nodes), entries.mass)
    cutoff = space.tables.objective.per_step(tolerance)
    system = _System.if_quicker(space, controller)

    def solve_block(block: slice) -> float:
        if workers.stopped:
            return 0
        layout = space.layout.select(block)
        pending = occupancy.mass[:, block].copy()
        if system:
            occupancy.mass[:, block] = system.solve(layout, pending, forwards=True)
            return system.elimination.sweeps * controller.size
        local = np.zeros_like(pending)
        updates = _push_mass(
            layout, controller, pending.ravel(), local.ravel(), cutoff, workers.stop_flag
        )
        np.add(local, pending, out=occupancy.mass[:, block])
        return updates

    updates = workers.map(solve_block, _blocks(space, controller))
    return Occupancy(occupancy, float(np.mean(updates)) / max(controller.size, 1))


def one_step_values(
    layout: SparseLayout, nodes: Controller, row_start: Ints, vectors: Floats
) -> Floats:
    """The vectors of `nodes`, given those of their children, laid out by `row_start`."""
    result = np.empty((nodes.row_start[-1], vectors.shape[1]))
    _step_nodes(layout, nodes, row_start, vectors.ravel(), result.ravel())
    return result


@kernel
def one_step_worth(
    layout: SparseLayout, nodes: Controller, row_start: Ints, vectors: Floats, beliefs: Beliefs
) -> Floats:
    """[node], the product of those vectors with each node's belief."""
    width, values, mass = layout.pool.shape[1], vectors.reshape(-1), beliefs.mass.reshape(-1)
    arrivals, buffer = np.empty(layout.widest * width), np.empty(layout.widest * width)
    worth = np.empty(len(nodes.support))
    for node in range(len(worth)):
        children = nodes.child[nodes.edge_start[node] :]
        vector = buffer[: size_of(layout, nodes.support[node])]
        step_back(layout, nodes.choice[node], children, row_start, values, arrivals, vector)
        worth[node] = dot(vector, rows_of(mass, beliefs.row_start, node, width))
    return worth


@kernel
def edge_worth(
    layout: SparseLayout, nodes: Controller, twins: int, occupancy: Beliefs, vectors: Floats
) -> Floats:
    """[edge, twin], γ (its flow) · (the twin's vector). Nodes come in runs of so many twins."""
    width, mass, values = layout.pool.shape[1], occupancy.mass.reshape(-1), vectors.reshape(-1)
    arrivals, buffer = np.empty(layout.widest * width), np.empty(layout.widest * width)
    worth = np.empty((len(nodes.child), twins))
    for node, choice in enumerate(nodes.choice):
        predict(layout, choice, rows_of(mass, nodes.row_start, node, width), arrivals)
        to_branch = layout.branch_start[choice] - nodes.edge_start[node]
        for edge in range(nodes.edge_start[node], nodes.edge_start[node + 1]):
            flow, first = observe(layout, edge + to_branch, arrivals, buffer), nodes.child[edge]
            for twin in range(twins):
                vector = rows_of(values, nodes.row_start, first - first % twins + twin, width)
                worth[edge, twin] = layout.discount * dot(flow, vector)
    return worth


def _blocks(space: Space, controller: Controller) -> list[slice]:
    return world_blocks(space.tables.num_worlds, controller.row_start[-1])


@kernel
def _step_nodes(
    layout: SparseLayout, nodes: Controller, row_start: Ints, values: Floats, result: Floats
) -> None:
    width = layout.pool.shape[1]
    arrivals = np.empty(layout.widest * width)
    for node in range(len(nodes.support)):
        children = nodes.child[nodes.edge_start[node] :]
        vector = rows_of(result, nodes.row_start, node, width)
        step_back(layout, nodes.choice[node], children, row_start, values, arrivals, vector)


@kernel
def _sweep_values(
    layout: SparseLayout, controller: Controller, values: Floats, residual: float, stop_flag: Ints
) -> tuple[float, int]:
    """Returns a bound on the Bellman residual, and the number of node updates.

    A node's residual is at most γ times how far its children have moved since its last update,
    so a node whose children have settled is skipped.
    """
    width, size = layout.pool.shape[1], len(controller.support)
    row_start, edge_start, child = controller.row_start, controller.edge_start, controller.child
    arrivals, buffer = np.empty(layout.widest * width), np.empty(layout.widest * width)
    travelled, seen = np.zeros(size), np.zeros(len(child))
    loop, stays = _self_loops(layout, controller)
    updates, first_sweep, sweeps_left = 0, True, most_sweeps(layout.leak)
    while True:
        stopping = (stop_flag[0] != 0 or sweeps_left < 0) and not first_sweep
        sweeps_left -= 1
        # Count from 0 again, or a long way travelled would swallow small changes.
        for edge in range(len(child)):
            seen[edge] -= travelled[child[edge]]
        for node in range(size):
            travelled[node] = 0.0
        updates_before, worst = updates, 0.0
        for node in range(size - 1, -1, -1):
            moved = 0.0
            for edge in range(edge_start[node], edge_start[node + 1]):
                moved = max(moved, travelled[child[edge]] - seen[edge])
            worst = max(worst, moved)
            if stopping or (moved <= residual and not first_sweep):
                continue
            for edge in range(edge_start[node], edge_start[node + 1]):
                seen[edge] = travelled[child[edge]]
            old = rows_of(values, row_start, node, width)
            new = buffer[: len(old)]
            children = child[edge_start[node] :]
            step_back(layout, controller.choice[node], children, row_start, values, arrivals, new)
            if loop[node] >= 0:
                for k in range(width):
                    new[k] = old[k] + stays[loop[node], k] * (new[k] - old[k])
            travelled[node] += _replace(old, new)
            for edge in range(edge_start[node], edge_start[node + (loop[node] >= 0)]):
                seen[edge] = travelled[node] if child[edge] == node else seen[edge]
            updates += 1
        if updates == updates_before:
            return layout.discount * worst, updates
        first_sweep = False


@kernel
def _self_loops(layout: SparseLayout, controller: Controller) -> tuple[Ints, Floats]:
    """Each node's row if it can lead to itself, or else -1, and in that row 1 / (1 − γp).

    Solving for such loops at once halves the sweeps. Only a plain sparse layout is so simple.
    """
    links, size = layout.obs_entries, len(controller.support)
    loop, count = np.full(size, -1), 0
    for node in range(size if layout.is_plain else 0):
        for edge in range(controller.edge_start[node], controller.edge_start[node + 1]):
            if controller.child[edge] == node and loop[node] < 0:
                loop[node], count = count, count + 1
    stays = np.ones((count, layout.pool.shape[1]))
    for node in range(size):
        to_branch = layout.branch_start[controller.choice[node]] - controller.edge_start[node]
        for edge in range(controller.edge_start[node], controller.edge_start[node + 1]):
            if controller.child[edge] == node and loop[node] >= 0:
                scale, row = links.scale[edge + to_branch], links.source[edge + to_branch]
                for k in range(stays.shape[1]):
                    stays[loop[node], k] -= layout.discount * scale * layout.pool[row, k]
    for row in range(count):
        for k in range(stays.shape[1]):
            stays[row, k] = 1 / stays[row, k]
    return loop, stays


@inline
def _replace(old: Floats, new: Floats) -> float:
    """Overwrite `old`, and return the largest change."""
    # Non-negative floats are ordered as their bits are, and only an integer maximum vectorises.
    most = np.int64(0)
    for i in range(len(old)):
        most = max(most, np.float64(abs(new[i] - old[i])).view(np.int64))
        old[i] = new[i]
    return float(np.int64(most).view(np.float64))


@kernel
def _push_mass(
    layout: SparseLayout,
    controller: Controller,
    pending: Floats,
    occupancy: Floats,
    cutoff: float,
    stop_flag: Ints,
) -> int:
    width, size = layout.pool.shape[1], len(controller.support)
    arrivals, buffer = np.empty(layout.widest * width), np.empty(layout.widest * width)
    arrivals = buffer if layout.is_direct else arrivals
    loop, stays = _self_loops(layout, controller)
    held, received = np.zeros(size), np.ones(size, np.bool_)
    updates, updates_before, links = 0, -1, layout.obs_entries
    while updates > updates_before and not stop_flag[0]:
        updates_before = updates
        for node in range(size):
            if not received[node]:
                continue
            received[node] = False
            incoming = rows_of(pending, controller.row_start, node, width)
            mass = total(incoming)
            if mass <= cutoff * held[node] + tolerances.NO_MASS:
                continue
            held[node] += mass
            settled = rows_of(occupancy, controller.row_start, node, width)
            if loop[node] >= 0:
                for k in range(width):
                    incoming[k] *= stays[loop[node], k]
            for i in range(len(incoming)):
                settled[i] += incoming[i]
                buffer[i] = layout.discount * incoming[i]
                incoming[i] = 0.0
            choice = controller.choice[node]
            if not layout.is_direct:
                predict(layout, choice, buffer, arrivals)
            to_branch = layout.branch_start[choice] - controller.edge_start[node]
            for edge in range(controller.edge_start[node], controller.edge_start[node + 1]):
                child = controller.child[edge]
                if child == node and loop[node] >= 0:
                    continue
                received[child] = True
                if layout.is_plain:  # the same, without the set-up that dominates among few worlds
                    link = uint64(in_first_stage(links, edge + to_branch))
                    row, scale, at = links.source[link], links.scale[link], uint64(child * width)
                    for world in range(uint64(width)):
                        pending[at + world] += scale * layout.pool[row, world] * buffer[world]
                else:
                    target = pending[controller.row_start[child] * width :]
                    add_observed(layout, edge + to_branch, arrivals, target)
            updates += 1
    return updates
