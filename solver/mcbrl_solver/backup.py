"""Point-based backups of many beliefs at once, as matrix products."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_solver.arrays import Floats, Ints, offsets
from mcbrl_solver.controller import Controller
from mcbrl_solver.jit import helper, kernel
from mcbrl_solver.model import Beliefs, Dynamics, Model
from mcbrl_solver.steps import dot, expected_reward, observe, predict, rows_of, size_of, total
from mcbrl_solver.workers import Workers

_NEGLIGIBLE = 1e-14  # a smaller share of a belief is flushed, as float32 subnormals are slow
_BATCH_ENTRIES = 1 << 17  # numbers in a batch of beliefs
_TASK_COST = 2e6  # nanoseconds of work that are worth handing to a thread


class VectorSet(NamedTuple):
    """Alpha-vectors grouped by context, with room to add more.

    The float32 copies only choose among vectors; every value comes from the float64 originals.
    Copies are taken relative to the first vector of their context, which keeps more digits.
    """

    row_start: Ints  # [node], where its vector begins in `exact`
    exact: Floats  # flat [row, hypothesis]
    counts: Ints  # [context]
    slot_start: Ints  # [context + 1]
    node: Ints  # [slot]
    copy_start: Ints  # [context + 1]
    copies: Floats  # flat [context, slot, state, hypothesis]

    @staticmethod
    def empty(model: Model, row_start: Ints, vectors: Floats, capacity: Ints) -> VectorSet:
        slot_start = offsets(capacity)
        copy_start = offsets(capacity * model.sizes * vectors.shape[1])
        return VectorSet(
            row_start,
            vectors.ravel(),
            np.zeros(len(capacity), np.int64),
            slot_start,
            np.empty(slot_start[-1], np.int64),
            copy_start,
            np.empty(copy_start[-1], np.float32),
        )

    @staticmethod
    def of(model: Model, context: Ints, row_start: Ints, vectors: Floats, nodes: Ints) -> VectorSet:
        """The listed nodes. Where a belief has no mass, the first of its context is chosen."""
        capacity = np.bincount(context[nodes], minlength=len(model.sizes))
        result = VectorSet.empty(model, row_start, vectors, capacity)
        add_vectors(model.dynamics, result, nodes, context[nodes])
        return result


class Backups(NamedTuple):
    nodes: Controller  # for each belief, the best node that can be built on the vectors
    action_values: Floats  # [belief, action], scaled by the belief's mass
    cost: float

    @property
    def values(self) -> Floats:
        """[belief]"""
        best: Floats = self.action_values.max(axis=1)
        return best


def backup_costs(model: Model, vectors: VectorSet) -> Floats:
    """[context], roughly the nanoseconds that a backup takes there."""
    dynamics, num_actions = model.dynamics, model.tables.num_actions
    lengths = model.sizes * model.tables.num_hypotheses
    per_branch = lengths * (1.2 + 0.04 * vectors.counts) + 0.7 * vectors.counts + 40
    running = np.concatenate([[0], np.cumsum(per_branch[dynamics.branch_context])])
    scoring = np.diff(running[dynamics.branch_start[::num_actions]])
    costs: Floats = scoring + model.step_cost.reshape(-1, num_actions).sum(axis=1)
    return costs


def back_up(
    model: Model,
    vectors: VectorSet,
    beliefs: Beliefs,
    workers: Workers,
    costs: Floats,
    action: Ints | None = None,
) -> Backups:
    """Q(b, a) = b·R_a + γ Σ_o max_α α·b_{a,o}, and the choices that reach it.

    With an `action` for each belief, the nodes take that action instead of the best.
    """
    dynamics, count = model.dynamics, len(beliefs.context)
    action_values = np.zeros((count, dynamics.num_actions))
    children = np.zeros((count, dynamics.most_branches), np.int64)
    order = np.argsort(beliefs.context, kind="stable")
    batch = int(np.clip(_BATCH_ENTRIES // (dynamics.widest * beliefs.mass.shape[1]), 16, 128))
    cost = float(costs[beliefs.context].sum())
    num_tasks = int(np.clip(min(cost // _TASK_COST, count // 8), 1, max(2, count // (2 * batch))))

    forced = np.full(count, -1) if action is None else action

    def run(part: Ints) -> None:
        _back_up(
            dynamics,
            vectors,
            beliefs,
            forced,
            part,
            batch,
            action_values,
            children,
            workers.stop_flag,
        )

    workers.map(run, np.array_split(order, num_tasks))
    workers.raise_if_stopped()
    chosen = action_values.argmax(axis=1) if action is None else action
    nodes = Controller.build(model, beliefs.context, chosen, order[:0])
    used = np.arange(dynamics.most_branches) < np.diff(nodes.edge_start)[:, None]
    return Backups(nodes._replace(child=children[used]), action_values, cost)


def best_vectors(model: Model, vectors: VectorSet, beliefs: Beliefs) -> tuple[Ints, Floats]:
    """For each belief, the node whose vector is worth most there, and that worth."""
    nodes, values = np.empty(len(beliefs.context), np.int64), np.empty(len(beliefs.context))
    order = np.argsort(beliefs.context, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(beliefs.context[order])) + 1):
        if len(group):
            exact = beliefs.take(group).mass.reshape(len(group), -1)
            nodes[group], values[group] = _best_of(
                vectors, beliefs.context[group[0]], exact, beliefs.mass.shape[1]
            )
    return nodes, values


@kernel
def add_vectors(dynamics: Dynamics, vectors: VectorSet, nodes: Ints, contexts: Ints) -> None:
    width = dynamics.pool.shape[1]
    for index in range(len(nodes)):
        context = contexts[index]
        size, slot = size_of(dynamics, context), vectors.counts[context]
        vectors.node[vectors.slot_start[context] + slot] = nodes[index]
        vectors.counts[context] += 1
        first = vectors.node[vectors.slot_start[context]]
        origin = vectors.exact[vectors.row_start[first] * width :]
        vector = vectors.exact[vectors.row_start[nodes[index]] * width :]
        copy = vectors.copies[vectors.copy_start[context] + slot * size :]
        for i in range(size):
            copy[i] = vector[i] - origin[i]


@helper
def round_belief(belief: Floats, rounded: Floats) -> None:
    """Normalise into float32, flushing what is negligible."""
    factor = 1 / (total(belief) + 1e-300)
    for i in range(len(belief)):
        share = belief[i] * factor
        rounded[i] = share if share > _NEGLIGIBLE else 0.0


@kernel
def _best_of(vectors: VectorSet, context: int, beliefs: Floats, width: int) -> tuple[Ints, Floats]:
    """`beliefs` is [belief, flat (state, hypothesis)], all in one context."""
    count, size = beliefs.shape
    slots = np.zeros(count, np.int64)
    if vectors.counts[context] > 1:
        rounded = np.empty((count, size), np.float32)
        for index in range(count):
            round_belief(beliefs[index], rounded[index])
        first = vectors.copy_start[context]
        copies = vectors.copies[first : first + vectors.counts[context] * size].reshape((-1, size))
        scores = np.dot(rounded, copies.T)
        for index in range(count):
            best = scores[index, 0]
            for slot in range(1, scores.shape[1]):
                if scores[index, slot] > best:
                    best, slots[index] = scores[index, slot], slot
    values = np.empty(count)
    for index in range(count):
        node = vectors.node[vectors.slot_start[context] + slots[index]]
        slots[index] = node
        values[index] = dot(beliefs[index], vectors.exact[vectors.row_start[node] * width :])
    return slots, values


@kernel
def _back_up(
    dynamics: Dynamics,
    vectors: VectorSet,
    beliefs: Beliefs,
    forced: Ints,
    order: Ints,
    batch: int,
    action_values: Floats,
    children: Ints,
    stop_flag: Ints,
) -> None:
    width, mass = dynamics.pool.shape[1], beliefs.mass.reshape(-1)
    batch = min(batch, len(order))
    arrivals = np.empty((batch, dynamics.widest * width))
    buffer = np.empty(batch * dynamics.widest * width)
    picks = np.empty((batch, dynamics.most_branches), np.int64)
    best = np.empty(batch)
    end = 0
    while end < len(order) and not stop_flag[0]:
        begin, context = end, beliefs.context[order[end]]
        while end < min(len(order), begin + batch) and beliefs.context[order[end]] == context:
            end += 1
        group = order[begin:end]
        for action in range(dynamics.num_actions):
            choice = context * dynamics.num_actions + action
            first, last = dynamics.branch_start[choice], dynamics.branch_start[choice + 1]
            for at, index in enumerate(group):
                belief = rows_of(mass, beliefs.row_start, index, width)
                action_values[index, action] = expected_reward(dynamics, context, action, belief)
                predict(dynamics, choice, belief, arrivals[at])
            for branch in range(first, last):
                following = dynamics.branch_context[branch]
                size = size_of(dynamics, following)
                after = buffer[: len(group) * size].reshape((len(group), size))
                for at in range(len(group)):
                    observe(dynamics, branch, arrivals[at], after[at])
                nodes, values = _best_of(vectors, following, after, width)
                for at, index in enumerate(group):
                    picks[at, branch - first] = nodes[at]
                    action_values[index, action] += dynamics.discount * values[at]
            for at, index in enumerate(group):
                is_best = action == 0 or action_values[index, action] > best[at]
                if is_best if forced[index] < 0 else action == forced[index]:
                    best[at] = action_values[index, action]
                    for edge in range(last - first):
                        children[index, edge] = picks[at, edge]
