"""Beliefs of many running agents, updated step by step without underflow.

Logs have a filter of their own in NumPy, which is too slow for simulation: for 2 hidden states and
500 worlds a step takes about 15 µs there, and 1 µs here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints, distinct
from mcbrl_solver.base.jit import helper, inline, kernel
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.beliefs.steps import fill, scale_into, total
from mcbrl_solver.problem.outcomes import Arrivals
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables

_RESCALE_BELOW = 1e-60  # far from underflow, even after a step of the least probabilities
_LEAST_LOG_SCALE = -400  # a world further behind counts as 0 until it recovers
_OLD_START = 0.01  # keeps a plan ready for the next episode
_RUN_COST, _MOVE_COST, _ENTRY_COST, _PRODUCT_COST = 300, 10.0, 1.2, 0.08  # counted nanoseconds


class Filters(NamedTuple):
    """The beliefs of many runs: P(s, k) ∝ mass[run, place of s, k] · exp(log_scale[run, k]).

    Each world has its own scale, so one that falls far behind keeps all its digits.
    """

    counts: Ints  # [run], the states in its support
    state: Ints  # [run, place]; past the last state, one in which the run has ended
    mass: Floats  # [run, place, world]
    log_scale: Floats  # [run, world]
    scale: Floats  # its exponential
    surprises: Ints  # [run], full observations that no world allowed

    @staticmethod
    def of_prior(tables: Tables, runs: int, room: int = 0) -> Filters:
        shape = runs, max(support_size(tables), room), tables.num_worlds
        filters = Filters(
            np.ones(runs, np.int64), np.zeros(shape[:2], np.int64), np.zeros(shape),
            np.zeros(shape[::2]), np.ones(shape[::2]), np.zeros(runs, np.int64),
        )  # fmt: skip
        filters.mass[:, 0] = tables.weights
        return filters

    @staticmethod
    def of_belief(tables: Tables, belief: Floats) -> Filters:
        """One run, at the joint `belief[state, world]`, which need not be normalised."""
        states = np.flatnonzero(belief.any(axis=1))
        filters = Filters.of_prior(tables, 1, len(states))
        filters.counts[0] = len(states)
        filters.state[0, : len(states)], filters.mass[0, : len(states)] = states, belief[states]
        return filters

    def joint(self, tables: Tables, run: int) -> Floats:
        """[state, world], each world without its scale."""
        joint, count = np.zeros((tables.num_states, tables.num_worlds)), self.counts[run]
        np.add.at(joint, self.state[run, :count] % tables.num_states, self.mass[run, :count])
        return joint

    def endings(self, tables: Tables, run: int) -> tuple[Bools, Floats]:
        """[place], whether the run has ended there, and the place's mass."""
        count, has_ended = self.counts[run], np.append(tables.terminal, True)
        places = np.minimum(self.state[run, :count], tables.num_states)
        return has_ended[places], self.mass[run, :count] @ self.scale[run]

    def see_ending(self, tables: Tables, run: int, done: bool) -> None:
        """Bayes' rule for whether the last step ended the run, unless no world allows it."""
        has_ended, mass = self.endings(tables, run)
        if (kept := mass[has_ended == done].sum()) > 0:
            self.mass[run, : len(mass)] *= (has_ended == done)[:, None]
            self.scale[run] *= mass.sum() / kept
            self.log_scale[run] += np.log(mass.sum() / kept)
        else:
            self.surprises[run] += 1

    def weights(self, runs: Ints) -> Floats:
        """[run, world], the posterior."""
        inside = np.arange(self.mass.shape[1]) < self.counts[runs, None]
        weights = np.einsum("rp,rpk->rk", inside, self.mass[runs]) * self.scale[runs]
        return weights / weights.sum(axis=1, keepdims=True)


def support_size(tables: Tables) -> int:
    """The most states that one full observation, or one start, leaves possible."""
    (arrival, full_obs), width = tables.obs_entries(), 2 * tables.num_states
    arrivals = tables.outcomes.arrivals
    is_over = arrivals.ends[arrival] & ~tables.terminal[arrivals.state[arrival]]
    place = arrivals.state[arrival] + is_over * tables.num_states
    by_full_obs = np.bincount(distinct(full_obs * width + place) // width)
    by_start = np.bincount(tables.visible[tables.start.column])
    return int(max(by_full_obs.max(initial=0), by_start.max()))


def update_cost(tables: Tables) -> float:
    """Counted nanoseconds for `advance` to take one step of one run."""
    places, moves = support_size(tables), len(tables.outcomes.prob.column)
    # Only the moves to the visible state that was seen are followed.
    state, visible = tables.outcomes.next_state, tables.visible
    kinds = len(distinct(tables.outcomes.pair * tables.num_visible + visible[state]))
    followed = places * moves / max(kinds, 1)
    per_world = _ENTRY_COST * (places + 1) + _PRODUCT_COST * followed
    return float(_RUN_COST + _MOVE_COST * followed + per_world * tables.num_worlds)


def advance(tables: Tables, filters: Filters, runs: Ints, action: Ints, full_obs: Ints) -> Bools:
    """Bayes' rule. Action -1 starts an episode, with the full observation of its visible state.

    After a full observation that no world allows, the worlds keep their weights, and the belief
    over states starts again from the states that could give that full observation. Returns which
    full observations were such surprises. A run that is listed again takes its steps in turn.
    """
    return _advance(
        tables.outcomes.prob, tables.outcomes.arrivals, tables.start, tables.visible,
        tables.terminal, tables.pairs.number, tables.num_observations, filters, runs, action,
        full_obs,
    )  # fmt: skip


def state_beliefs(tables: Tables, steps: Sequence[tuple[int, int]]) -> Floats:
    """[state, world], P(s | k) after (action, full observation) pairs; (-1, visible) is a start."""
    first = max(at for at, (action, _) in enumerate(steps) if action < 0)
    # A state that is seen needs no history.
    steps = (
        [(-1, steps[-1][1])]
        if tables.num_visible == tables.num_states and tables.num_observations == 1
        else steps[first:]
    )
    filters, (action, full_obs) = Filters.of_prior(tables, 1), np.array(steps, np.int64).T.copy()
    full_obs[action < 0] *= tables.num_observations
    advance(tables, filters, np.zeros_like(action), action, full_obs)
    mass = filters.joint(tables, 0)
    mass = np.where(mass.any(axis=0), mass, mass.mean(axis=1, keepdims=True))
    return mass / mass.sum(axis=0)


def starting_from(tables: Tables, belief: Floats) -> Tables:
    """The same worlds, which start from `belief[state, world]` or, at times, as they did."""
    start = (1 - _OLD_START) * belief
    start[tables.start.column] += _OLD_START * tables.start.values()
    states = np.flatnonzero(start.any(axis=1))
    return replace(tables, start=Table.from_entries(1, 0 * states, states, start[states]))


def support_beliefs(space: Space, filters: Filters, runs: Ints, support: Ints) -> Beliefs:
    """Normalised beliefs over these belief supports. Mass on other states is left out."""
    beliefs = space.empty_beliefs(support)
    first_stage = beliefs._replace(support=space.stage_of(support)[1])
    _project(filters, runs, space.supports.start, space.supports.state, first_stage)
    return beliefs


@helper
def _find(table: Table, row: int, column: int) -> int:
    for entry in range(table.start[row], table.start[row + 1]):
        if table.column[entry] == column:
            return entry
    return -1


@helper
def _first_move(prob: Table, arrivals: Arrivals, pair: int, state: int) -> int:
    """The pair's first move to this state or a later one, by bisection."""
    low, high = prob.start[pair], prob.start[pair + 1]
    while low < high:
        middle = (low + high) // 2
        if arrivals.state[prob.column[middle]] < state:
            low = middle + 1
        else:
            high = middle
    return int(low)


@inline
def _add_product(
    target: Floats, is_new: bool, factor: float, source: Floats, moved: Floats, noticed: Floats
) -> None:
    if is_new:
        for k in range(len(target)):
            target[k] = factor * source[k] * moved[k] * noticed[k]
    else:
        for k in range(len(target)):
            target[k] += factor * source[k] * moved[k] * noticed[k]


@kernel
def _advance(
    prob: Table,
    arrivals: Arrivals,
    start: Table,
    visible: Ints,
    terminal: Bools,
    pair_of: Ints,
    num_observations: int,
    filters: Filters,
    runs: Ints,
    actions: Ints,
    full_observations: Ints,
) -> Bools:
    _, capacity, width = filters.mass.shape
    observation, num_states = arrivals.observation, len(visible)
    place_of = np.full(2 * num_states, -1)
    state_range = np.full((num_states, 2), -1)  # [visible state], its first state and its last
    for state in range(num_states):
        state_range[visible[state], 1] = state
        state_range[visible[num_states - 1 - state], 0] = num_states - 1 - state
    states, mass = np.empty(capacity, np.int64), np.empty((capacity, width))
    before, after = np.empty(width), np.empty(width)
    is_surprise = np.zeros(len(runs), np.bool_)
    for index, run in enumerate(runs):
        action = actions[index]
        part = full_observations[index] // num_observations
        seen = full_observations[index] % num_observations
        old, count = filters.mass[run], 0
        lowest, highest = state_range[part, 0], state_range[part, 1]
        if action < 0:
            _column_sums(old, filters.counts[run], before)
        table = start if action < 0 else prob
        for place in range(1 if action < 0 else filters.counts[run]):
            origin, row = filters.state[run, place], 0
            if action >= 0:
                row = pair_of[origin, action] if origin < num_states else -1
            if row < 0:
                continue
            source = before if action < 0 else old[place]
            first = table.start[row] if action < 0 else _first_move(prob, arrivals, row, lowest)
            for move in range(first, table.start[row + 1]):
                arrival = table.column[move]
                state = arrival if action < 0 else arrivals.state[arrival]
                if action >= 0 and state > highest:
                    break
                if visible[state] != part:
                    continue
                obs_entry = 0 if action < 0 else _find(observation, arrival, seen)
                if obs_entry < 0:
                    continue
                if action >= 0 and arrivals.ends[arrival] and not terminal[state]:
                    state += num_states
                is_new = place_of[state] < 0
                if is_new:
                    place_of[state], states[count] = count, state
                    count += 1
                factor = table.scale[move] * (1.0 if action < 0 else observation.scale[obs_entry])
                moved = table.pool[table.source[move]]
                noticed = observation.pool[0 if action < 0 else observation.source[obs_entry]]
                target = mass[place_of[state]]
                _add_product(target, is_new, factor, source, moved, noticed)
        for place in range(count):
            place_of[states[place]] = -1

        if _column_sums(mass, count, after) == 0:
            filters.surprises[run] += 1
            is_surprise[index] = True
            _column_sums(old, filters.counts[run], before)
            count = _recover(arrivals, visible, action, part, seen, before, states, mass)
            if count == 0 and visible[filters.state[run, 0] % num_states] != part:
                count = _recover(arrivals, visible, -1, part, seen, before, states, mass)
            if count == 0:
                continue
            _column_sums(mass, count, after)
        filters.counts[run] = count
        for place in range(count):
            filters.state[run, place] = states[place]
            scale_into(old[place], mass[place], 1.0)
        _rescale(filters, run, after)
    return is_surprise


@helper
def _column_sums(mass: Floats, count: int, sums: Floats) -> float:
    fill(sums, 0.0)
    for place in range(count):
        row = mass[place]
        for k in range(len(sums)):
            sums[k] += row[k]
    return total(sums)


@helper
def _recover(
    arrivals: Arrivals,
    visible: Ints,
    action: int,
    part: int,
    seen: int,
    weights: Floats,
    states: Ints,
    mass: Floats,
) -> int:
    count = 0
    for at in range(len(visible) if action < 0 else len(arrivals.state)):
        state = at if action < 0 else arrivals.state[at]
        if visible[state] != part or count == len(states) or (count and states[count - 1] == state):
            continue
        if action < 0 or (
            arrivals.action[at] == action and _find(arrivals.observation, at, seen) >= 0
        ):
            states[count] = state
            count += 1
    for place in range(count):
        for k in range(len(weights)):
            mass[place, k] = weights[k] / count
    return count


@helper
def _rescale(filters: Filters, run: int, sums: Floats) -> None:
    log_scale, scale = filters.log_scale[run], filters.scale[run]
    faint, weight = 0, 0.0
    for k in range(len(sums)):
        faint += (sums[k] > 0) & (sums[k] < _RESCALE_BELOW)
        weight += sums[k] * scale[k]
    if not faint and weight > _RESCALE_BELOW:
        return
    best = -np.inf
    for k in range(len(sums)):
        log_scale[k] += np.log(sums[k])
        best = max(best, log_scale[k])
        for place in range(filters.counts[run]):
            filters.mass[run, place, k] /= sums[k] if sums[k] > 0 else 1.0
    for k in range(len(sums)):
        log_scale[k] -= best
        scale[k] = np.exp(log_scale[k]) if log_scale[k] > _LEAST_LOG_SCALE else 0.0


@kernel
def _project(
    filters: Filters, runs: Ints, support_start: Ints, support_state: Ints, beliefs: Beliefs
) -> None:
    for index, run in enumerate(runs):
        support = beliefs.support[index]
        states = support_state[support_start[support] : support_start[support + 1]]
        target, weight = beliefs.mass[beliefs.row_start[index] : beliefs.row_start[index + 1]], 0.0
        for place in range(filters.counts[run]):
            slot = np.searchsorted(states, filters.state[run, place])
            if slot < len(states) and states[slot] == filters.state[run, place]:
                for k in range(target.shape[1]):
                    target[slot, k] = filters.mass[run, place, k] * filters.scale[run, k]
                    weight += target[slot, k]
        for slot in range(len(states)):
            for k in range(target.shape[1]):
                target[slot, k] = target[slot, k] / weight if weight > 0 else 1 / target.size
