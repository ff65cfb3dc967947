"""Trials: runs of beliefs away from the current policy, which lead out of its local optima."""

from typing import NamedTuple

import numpy as np
from numba import int64

from mcbrl_solver.base.arrays import Floats, Ints, offsets
from mcbrl_solver.base.jit import helper, inline, kernel
from mcbrl_solver.beliefs.space import Beliefs, Links, Space, Wiring
from mcbrl_solver.beliefs.steps import in_first_stage, observe, predict, rows_of, scale_into, total
from mcbrl_solver.lower import tuning
from mcbrl_solver.problem import tolerances
from mcbrl_solver.problem.objective import Objective


class Trials(NamedTuple):
    beliefs: Beliefs  # normalised, those of each step together
    step_start: Ints  # [step + 1]


def trial_length(objective: Objective) -> int:
    reach = 2 + tuning.TRIAL_REACH * objective.total(1.0)
    return int(min(tuning.LONGEST_TRIAL, reach, objective.horizon or np.inf))


def sample_trials(
    space: Space,
    informed: Floats,
    origins: Beliefs,
    routes: Ints,
    rng: np.random.Generator,
    stop_flag: Ints,
) -> Trials:
    """A trial first follows its row of `routes[trial, step]`, branches ended by -1.

    Then it draws a true state and hypothesis, and acts as if it knew them (by the flat `informed`
    values of `Revealed`), or by a random habit.
    """
    wiring, (count, length) = space.wiring, routes.shape
    changes = np.cumsum(rng.random((count, length)) < tuning.HABIT_CHANGE, axis=1).astype(np.int64)
    habits = rng.integers(space.tables.num_actions, size=(count, length + 1))
    at_random = rng.random((count, length)) < rng.choice(tuning.RANDOM_ACTION_RATES, (count, 1))
    habit, routes = np.where(at_random, np.take_along_axis(habits, changes, 1), -1), routes.copy()
    _finish_routes(wiring, informed, origins, routes, habit, rng.random((count, length, 3)))
    step, trial = np.nonzero(routes.T >= 0)
    place = np.full(routes.shape, -1)
    place[trial, step] = np.arange(len(step))
    beliefs = space.empty_beliefs(wiring.branch_context[routes[trial, step]])
    _follow_routes(wiring, origins, routes, place, beliefs, stop_flag)
    return Trials(beliefs, offsets(np.bincount(step)))


@helper
def _advance(wiring: Wiring, branch: int, belief: Floats, arrivals: Floats, after: Floats) -> int:
    """`after` may be the belief's own buffer. Returns the length of the result."""
    low, high = 0, len(wiring.branch_start) - 1  # the branch's choice, by bisection
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if wiring.branch_start[middle] <= branch else (low, middle)
    predict(wiring, low, belief, arrivals)
    child = observe(wiring, branch, arrivals, after)
    factor = 1 / (total(child) + tolerances.TINY)
    for i in range(len(child)):
        child[i] = max(child[i] * factor, tuning.BELIEF_FLOOR)
    return len(child)


@inline
def _draw_link(
    links: Links, first: int, last: int, tail: int, chances: Floats, uniform: float
) -> int:
    """One of these links from `tail`, by its weight in one world; -1 if none has any."""
    remaining, chosen = 0.0, -1
    for link in range(first, last):
        if links.tail[link] == tail:
            remaining += uniform * links.scale[link] * chances[links.source[link]]
    for link in range(first, last):
        weight = links.scale[link] * chances[links.source[link]]
        if links.tail[link] == tail and weight > 0 and remaining >= 0:
            chosen, remaining = link, remaining - weight
    return chosen


@kernel
def _finish_routes(
    wiring: Wiring, informed: Floats, origins: Beliefs, routes: Ints, habit: Ints, uniform: Floats
) -> None:
    width, moves, sightings = wiring.pool.shape[1], wiring.moves, wiring.sightings
    buffer, arrivals = np.empty(wiring.widest * width), np.empty(wiring.widest * width)
    for trial, route in enumerate(routes):
        origin = rows_of(origins.mass.reshape(-1), origins.row_start, trial, width)
        scale_into(buffer, origin, 1 / (total(origin) + tolerances.TINY))
        context, size, guided = origins.context[trial], len(origin), 0
        while guided < len(route) and route[guided] >= 0:
            size = _advance(wiring, route[guided], buffer, arrivals, buffer)
            context, guided = wiring.branch_context[route[guided]], guided + 1
        entry, remaining = 0, uniform[trial, 0, 2]
        while entry < size - 1 and remaining >= buffer[entry]:
            entry, remaining = entry + 1, remaining - buffer[entry]
        slot, world = divmod(entry, width)
        for step in range(guided, len(route)):
            first, last = wiring.choice_start[context], wiring.choice_start[context + 1]
            choice, best = first + habit[trial, step] % (last - first), -np.inf
            for other in range(first, last if habit[trial, step] < 0 else first):
                value = informed[(wiring.cell_start[other] + slot) * width + world]
                if value > best:
                    choice, best = other, value
            own, chances = in_first_stage(moves, choice), wiring.pool[:, world]
            move = _draw_link(
                moves,
                moves.start[own],
                moves.start[own + 1],
                slot,
                chances,
                uniform[trial, step, 0],
            )
            count = wiring.branch_start[choice + 1] - wiring.branch_start[choice]
            starts = sightings.start[wiring.branch_start[own] :]
            arrival = int64(moves.head[move]) if move >= 0 else -1
            seen = _draw_link(
                sightings, starts[0], starts[count], arrival, chances, uniform[trial, step, 1]
            )
            if seen < 0:
                break
            edge = 0
            while starts[edge + 1] <= seen:
                edge += 1
            route[step] = wiring.branch_start[choice] + edge
            context, slot = wiring.branch_context[route[step]], int64(sightings.head[seen])


@kernel
def _follow_routes(
    wiring: Wiring, origins: Beliefs, routes: Ints, place: Ints, beliefs: Beliefs, stop_flag: Ints
) -> None:
    width, mass = wiring.pool.shape[1], beliefs.mass.reshape(-1)
    arrivals = np.empty(wiring.widest * width)
    for trial, route in enumerate(routes):
        belief = rows_of(origins.mass.reshape(-1), origins.row_start, trial, width)
        for step, branch in enumerate(route):
            if branch < 0 or stop_flag[0]:
                break
            after = rows_of(mass, beliefs.row_start, place[trial, step], width)
            _advance(wiring, branch, belief, arrivals, after)
            belief = after
