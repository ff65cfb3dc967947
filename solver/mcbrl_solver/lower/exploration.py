"""Trials: runs of beliefs away from the current policy, which lead out of its local optima."""

from typing import NamedTuple

import numpy as np
from numba import int64

from mcbrl_solver.base.arrays import Floats, Ints, offsets
from mcbrl_solver.base.jit import helper, inline, kernel
from mcbrl_solver.beliefs.space import Beliefs, Links, Space, SparseLayout
from mcbrl_solver.beliefs.steps import in_first_stage, observe, predict, rows_of, scale_into, total
from mcbrl_solver.config import LowerConfig
from mcbrl_solver.problem import tolerances
from mcbrl_solver.problem.objective import Objective

_BELIEF_FLOOR = 1e-60  # keeps a trial's belief proper, and clear of slow subnormal numbers


class Trials(NamedTuple):
    """The beliefs that a round's trials pass through."""

    beliefs: Beliefs  # normalised, those of each step together
    step_start: Ints  # [step + 1]


def trial_length(objective: Objective, config: LowerConfig) -> int:
    reach = 2 + config.trial_reach * objective.total(1.0)
    return int(min(config.longest_trial, reach, objective.horizon or np.inf))


def sample_trials(
    space: Space,
    informed: Floats,
    origins: Beliefs,
    routes: Ints,
    rng: np.random.Generator,
    stop_flag: Ints,
    config: LowerConfig,
) -> Trials:
    """A trial first follows its row of `routes[trial, step]`, branches ended by -1.

    Then it draws a true state and world, and acts as if it knew them (by the flat `informed`
    values of `Revealed`), or by a random habit.
    """
    layout, (count, length) = space.layout, routes.shape
    changes = np.cumsum(rng.random((count, length)) < config.habit_change, axis=1).astype(np.int64)
    habits = rng.integers(space.tables.num_actions, size=(count, length + 1))
    at_random = rng.random((count, length)) < rng.choice(config.random_action_rates, (count, 1))
    habit, routes = np.where(at_random, np.take_along_axis(habits, changes, 1), -1), routes.copy()
    _finish_routes(layout, informed, origins, routes, habit, rng.random((count, length, 3)))
    step, trial = np.nonzero(routes.T >= 0)
    place = np.full(routes.shape, -1)
    place[trial, step] = np.arange(len(step))
    beliefs = space.empty_beliefs(layout.branch_support[routes[trial, step]])
    _follow_routes(layout, origins, routes, place, beliefs, stop_flag)
    return Trials(beliefs, offsets(np.bincount(step)))


@helper
def _advance(
    layout: SparseLayout, branch: int, belief: Floats, arrivals: Floats, after: Floats
) -> int:
    """`after` may be the belief's own buffer. Returns the length of the result."""
    low, high = 0, len(layout.branch_start) - 1  # the branch's choice, by bisection
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if layout.branch_start[middle] <= branch else (low, middle)
    predict(layout, low, belief, arrivals)
    child = observe(layout, branch, arrivals, after)
    factor = 1 / (total(child) + tolerances.TINY)
    for i in range(len(child)):
        child[i] = max(child[i] * factor, _BELIEF_FLOOR)
    return len(child)


@inline
def _draw_link(
    links: Links, first: int, last: int, tail: int, probs: Floats, uniform: float
) -> int:
    """One of these links from `tail`, by its weight in one world; -1 if none has any."""
    remaining, chosen = 0.0, -1
    for link in range(first, last):
        if links.tail[link] == tail:
            remaining += uniform * links.scale[link] * probs[links.source[link]]
    for link in range(first, last):
        weight = links.scale[link] * probs[links.source[link]]
        if links.tail[link] == tail and weight > 0 and remaining >= 0:
            chosen, remaining = link, remaining - weight
    return chosen


@kernel
def _finish_routes(
    layout: SparseLayout,
    informed: Floats,
    origins: Beliefs,
    routes: Ints,
    habit: Ints,
    uniform: Floats,
) -> None:
    width, moves, obs_entries = layout.pool.shape[1], layout.moves, layout.obs_entries
    buffer, arrivals = np.empty(layout.widest * width), np.empty(layout.widest * width)
    for trial, route in enumerate(routes):
        origin = rows_of(origins.mass.reshape(-1), origins.row_start, trial, width)
        scale_into(buffer, origin, 1 / (total(origin) + tolerances.TINY))
        support, size, guided = origins.support[trial], len(origin), 0
        while guided < len(route) and route[guided] >= 0:
            size = _advance(layout, route[guided], buffer, arrivals, buffer)
            support, guided = layout.branch_support[route[guided]], guided + 1
        entry, remaining = 0, uniform[trial, 0, 2]
        while entry < size - 1 and remaining >= buffer[entry]:
            entry, remaining = entry + 1, remaining - buffer[entry]
        slot, world = divmod(entry, width)
        for step in range(guided, len(route)):
            first, last = layout.choice_start[support], layout.choice_start[support + 1]
            choice, best = first + habit[trial, step] % (last - first), -np.inf
            for other in range(first, last if habit[trial, step] < 0 else first):
                value = informed[(layout.cell_start[other] + slot) * width + world]
                if value > best:
                    choice, best = other, value
            own, probs = in_first_stage(moves, choice), layout.pool[:, world]
            begin, end = moves.start[own], moves.start[own + 1]
            move = _draw_link(moves, begin, end, slot, probs, uniform[trial, step, 0])
            count = layout.branch_start[choice + 1] - layout.branch_start[choice]
            starts = obs_entries.start[layout.branch_start[own] :]
            arrival = int64(moves.head[move]) if move >= 0 else -1
            seen = _draw_link(
                obs_entries, starts[0], starts[count], arrival, probs, uniform[trial, step, 1]
            )
            if seen < 0:
                break
            edge = 0
            while starts[edge + 1] <= seen:
                edge += 1
            route[step] = layout.branch_start[choice] + edge
            support, slot = layout.branch_support[route[step]], int64(obs_entries.head[seen])


@kernel
def _follow_routes(
    layout: SparseLayout,
    origins: Beliefs,
    routes: Ints,
    place: Ints,
    beliefs: Beliefs,
    stop_flag: Ints,
) -> None:
    width, mass = layout.pool.shape[1], beliefs.mass.reshape(-1)
    arrivals = np.empty(layout.widest * width)
    for trial, route in enumerate(routes):
        belief = rows_of(origins.mass.reshape(-1), origins.row_start, trial, width)
        for step, branch in enumerate(route):
            if branch < 0 or stop_flag[0]:
                break
            after = rows_of(mass, beliefs.row_start, place[trial, step], width)
            _advance(layout, branch, belief, arrivals, after)
            belief = after
