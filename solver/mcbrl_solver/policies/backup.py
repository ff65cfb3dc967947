"""Point-based backups of many beliefs at once, as matrix products."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, offsets
from mcbrl_solver.base.jit import helper, kernel
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs import costs
from mcbrl_solver.beliefs.space import Beliefs, Space, SparseLayout
from mcbrl_solver.beliefs.steps import (
    dot,
    expected_reward,
    observe,
    predict,
    rows_of,
    scale_into,
    size_of,
    total,
)
from mcbrl_solver.config import DEFAULT, PolicyConfig
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.problem import tolerances


class VectorSet(NamedTuple):
    """Alpha-vectors grouped by belief support, with room to add more.

    The float32 copies only choose among vectors; every value comes from the float64 originals.
    Copies are taken relative to the first vector of their belief support, which keeps more digits.
    """

    row_start: Ints  # [node], where its vector begins in `exact`
    exact: Floats  # flat [row, world]
    counts: Ints  # [support]
    slot_start: Ints  # [support + 1]
    node: Ints  # [slot]
    copy_start: Ints  # [support + 1]
    copies: Floats  # flat [support, slot, state, world]

    @staticmethod
    def empty(space: Space, row_start: Ints, vectors: Floats, capacity: Ints) -> VectorSet:
        slot_start = offsets(capacity)
        copy_start = offsets(capacity * space.sizes * vectors.shape[1])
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
    def of(space: Space, controller: Controller, vectors: Floats, nodes: Ints) -> VectorSet:
        """The listed nodes. At a belief without mass, the first in its support is chosen."""
        support = controller.support[nodes]
        capacity = np.bincount(support, minlength=space.num_supports)
        result = VectorSet.empty(space, controller.row_start, vectors, capacity)
        add_vectors(space.layout, result, nodes, support)
        return result


class Backups(NamedTuple):
    """The result of backing up a batch of beliefs."""

    nodes: Controller  # for each belief, the best node that can be built on the vectors
    action_values: Floats  # [belief, its support's choice], scaled by its mass; padded with -inf
    cost: float

    @property
    def values(self) -> Floats:
        """[belief]"""
        best: Floats = self.action_values.max(axis=1)
        return best


def backup_costs(space: Space, vectors: VectorSet) -> Floats:
    """[support], roughly the nanoseconds that a backup takes there."""
    layout = space.layout
    per_branch = costs.scoring(space.sizes * space.tables.num_worlds, vectors.counts)
    running = np.concatenate([[0], np.cumsum(per_branch[layout.branch_support])])
    scoring = np.diff(running[layout.branch_start[layout.choice_start]])
    return scoring + np.bincount(space.choice_support, space.step_cost)


def back_up(
    space: Space,
    vectors: VectorSet,
    beliefs: Beliefs,
    workers: Workers,
    support_costs: Floats,
    choice: Ints | None = None,
    config: PolicyConfig = DEFAULT,
    ceilings: Floats | None = None,
) -> Backups:
    """Q(b, a) = b·R_a + γ Σ_o max_α α·b_{a,o}, and the nodes that reach it.

    With a `choice` for each belief, the nodes make that one instead of the best. With `ceilings`,
    flat [cell, world] upper bounds, a choice that cannot beat the best vector is worth -inf.
    """
    layout, count = space.layout, len(beliefs.support)
    action_values = np.full((count, layout.most_choices), -np.inf)
    children = np.zeros((count, layout.most_branches), np.int64)
    order = np.argsort(beliefs.support, kind="stable")
    entries = layout.widest * beliefs.mass.shape[1]
    batch = int(np.clip(config.batch_entries // entries, *config.batch_beliefs))
    cost = float(support_costs[beliefs.support].sum())
    worthwhile = min(cost // config.task_cost, count // config.fewest_in_a_task)
    num_tasks = int(np.clip(worthwhile, 1, max(2, count // (2 * batch))))
    forced = np.full(count, -1) if choice is None else choice
    ceilings = np.zeros(0) if ceilings is None else ceilings

    def run(part: Ints) -> None:
        back_up_part(
            layout, vectors, ceilings, beliefs, forced, part, batch, action_values, children,
            workers.stop_flag,
        )  # fmt: skip

    workers.map(run, np.array_split(order, num_tasks))
    workers.raise_if_stopped()
    if len(ceilings):
        cost *= share_tried(layout, beliefs, action_values)
    if choice is None:
        choice = layout.choice_start[beliefs.support] + action_values.argmax(axis=1)
    return Backups(Controller.of_padded(space, choice, children), action_values, cost)


def share_tried(layout: SparseLayout, beliefs: Beliefs, action_values: Floats) -> float:
    """The share of these beliefs' choices that were not ruled out."""
    choices = np.diff(layout.choice_start)[beliefs.support].sum()
    return float(np.isfinite(action_values).sum() / max(choices, 1))


def best_vectors(space: Space, vectors: VectorSet, beliefs: Beliefs) -> tuple[Ints, Floats]:
    """For each belief, the node whose vector is worth most there, and that worth."""
    nodes, values = np.empty(len(beliefs.support), np.int64), np.empty(len(beliefs.support))
    order = np.argsort(beliefs.support, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(beliefs.support[order])) + 1):
        if len(group):
            exact = beliefs.take(group).mass.reshape(len(group), -1)
            nodes[group], values[group] = best_of(
                vectors, beliefs.support[group[0]], exact, beliefs.mass.shape[1]
            )
    return nodes, values


@kernel
def add_vectors(layout: SparseLayout, vectors: VectorSet, nodes: Ints, supports: Ints) -> None:
    width = layout.pool.shape[1]
    for index in range(len(nodes)):
        support = supports[index]
        size, slot = size_of(layout, support), vectors.counts[support]
        vectors.node[vectors.slot_start[support] + slot] = nodes[index]
        vectors.counts[support] += 1
        first = vectors.node[vectors.slot_start[support]]
        origin = vectors.exact[vectors.row_start[first] * width :]
        vector = vectors.exact[vectors.row_start[nodes[index]] * width :]
        copy = vectors.copies[vectors.copy_start[support] + slot * size :]
        for i in range(size):
            copy[i] = vector[i] - origin[i]


@helper
def round_belief(belief: Floats, rounded: Floats) -> None:
    """Normalise into float32, flushing what is negligible."""
    factor = 1 / (total(belief) + tolerances.TINY)
    for i in range(len(belief)):
        share = belief[i] * factor
        rounded[i] = share if share > tolerances.FLOAT32_SHARE else 0.0


@kernel
def best_of(vectors: VectorSet, support: int, beliefs: Floats, width: int) -> tuple[Ints, Floats]:
    """`best_vectors` for `beliefs[belief, flat (state, world)]`, all in one support."""
    count, size = beliefs.shape
    slots = np.zeros(count, np.int64)
    if vectors.counts[support] > 1:
        rounded = np.empty((count, size), np.float32)
        for index in range(count):
            round_belief(beliefs[index], rounded[index])
        first = vectors.copy_start[support]
        copies = vectors.copies[first : first + vectors.counts[support] * size].reshape((-1, size))
        scores = np.dot(rounded, copies.T)
        for index in range(count):
            best = scores[index, 0]
            for slot in range(1, scores.shape[1]):
                if scores[index, slot] > best:
                    best, slots[index] = scores[index, slot], slot
    values = np.empty(count)
    for index in range(count):
        node = vectors.node[vectors.slot_start[support] + slots[index]]
        slots[index] = node
        values[index] = dot(beliefs[index], vectors.exact[vectors.row_start[node] * width :])
    return slots, values


@kernel
def back_up_part(
    layout: SparseLayout,
    vectors: VectorSet,
    ceilings: Floats,
    beliefs: Beliefs,
    forced: Ints,
    order: Ints,
    batch: int,
    action_values: Floats,
    children: Ints,
    stop_flag: Ints,
) -> None:
    width, mass = layout.pool.shape[1], beliefs.mass.reshape(-1)
    batch = min(batch, len(order))
    arrivals = np.empty((batch, layout.widest * width))
    buffer = np.empty(batch * layout.widest * width)
    picks = np.empty((batch, layout.most_branches), np.int64)
    best, floors, trying = np.empty(batch), np.empty(batch), np.empty(batch, np.int64)
    hopes = np.zeros((batch, layout.most_choices))
    end = 0
    while end < len(order) and not stop_flag[0]:
        begin, support = end, beliefs.support[order[end]]
        while end < min(len(order), begin + batch) and beliefs.support[order[end]] == support:
            end += 1
        group, size = order[begin:end], size_of(layout, support)
        choices = range(layout.choice_start[support], layout.choice_start[support + 1])
        after = buffer[: len(group) * size].reshape((len(group), size))
        for at, index in enumerate(group):
            best[at], floors[at] = -np.inf, -np.inf
            if len(ceilings):
                scale_into(after[at], rows_of(mass, beliefs.row_start, index, width), 1.0)
        if len(ceilings):
            _, values = best_of(vectors, support, after, width)
            for at in range(len(group)):
                for option, choice in enumerate(choices):
                    hopes[at, option] = dot(
                        after[at], ceilings[layout.cell_start[choice] * width :]
                    )
                    floors[at] = max(floors[at], hopes[at, option])
                floors[at] = min(floors[at], values[at])  # the most hopeful is always tried
        for option, choice in enumerate(choices):
            first, last, count = layout.branch_start[choice], layout.branch_start[choice + 1], 0
            for at, index in enumerate(group):
                if hopes[at, option] >= floors[at]:
                    belief = rows_of(mass, beliefs.row_start, index, width)
                    action_values[index, option] = expected_reward(layout, choice, belief)
                    predict(layout, choice, belief, arrivals[count])
                    trying[count], count = at, count + 1
            for branch in range(first, last if count else first):
                following = layout.branch_support[branch]
                size = size_of(layout, following)
                after = buffer[: count * size].reshape((count, size))
                for place in range(count):
                    observe(layout, branch, arrivals[place], after[place])
                nodes, values = best_of(vectors, following, after, width)
                for place in range(count):
                    picks[place, branch - first] = nodes[place]
                    action_values[group[trying[place]], option] += layout.discount * values[place]
            for place in range(count):
                at, index = trying[place], group[trying[place]]
                is_best = action_values[index, option] > best[at]
                if is_best if forced[index] < 0 else choice == forced[index]:
                    best[at] = action_values[index, option]
                    for edge in range(last - first):
                        children[index, edge] = picks[place, edge]
