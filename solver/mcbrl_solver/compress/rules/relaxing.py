"""Gradient ascent on tables of actions and switches that are relaxed to probabilities.

As for a graph's edges, the exact gradient is occupancy × value, and a few sweeps track both.
"""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, first_members, offsets
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.beliefs.space import Space, SparseLayout
from mcbrl_solver.beliefs.steps import dot, fill, observe, predict, size_of, step_back
from mcbrl_solver.compress.graphs.annealing import Annealing, sweeps_per_step
from mcbrl_solver.compress.rules import tuning
from mcbrl_solver.compress.rules.evaluation import Situations, Tabled
from mcbrl_solver.problem import tolerances


class Ties(NamedTuple):
    """Equal numbers share their probabilities, as what no rule can tell apart must."""

    situation: Ints
    link: Ints


def relaxing_cost(space: Space, situations: Situations, modes: int) -> float:
    entries = space.sizes[situations.support[situations.target]].sum() * space.tables.num_worlds
    sweep = modes * (space.step_cost[situations.choice].sum() + entries * (0.3 + 0.08 * modes))
    sweep += tuning.LINK_COST * len(situations.target)
    return float(_num_steps(modes) * 2 * sweeps_per_step(space.tables.objective) * sweep)


def _num_steps(modes: int) -> int:
    return min(tuning.STEPS + tuning.STEPS_PER_MODE * modes, tuning.MOST_STEPS)


def relaxed(
    space: Space, situations: Situations, ties: Ties, options: Ints, rng: np.random.Generator
) -> Tabled:
    """From `options[situation, mode]`, and switches at random.

    Half of all ascents hold their actions at first, or every mode would soon take the safest.
    """
    modes, width, first = options.shape[1], space.tables.num_worlds, situations.option_start
    example = first_members(ties.situation)
    acting = tuning.ACTION_NOISE * rng.normal(size=(len(example), modes, np.diff(first).max()))
    is_barred = np.arange(acting.shape[2]) >= np.diff(first)[example, None, None]
    place = (options - first[:-1, None])[example, :, None]
    np.put_along_axis(acting, place, tuning.ACTION_LEAD, axis=2)
    switching = rng.normal(size=(ties.link.max(initial=0) + 1, modes, modes))
    steps, scale = _num_steps(modes), space.tables.tolerance_scale
    actions = Annealing(acting, np.where(is_barred, -np.inf, 0), steps, scale, tuning.ACTION_HEAT)
    switches = Annealing(switching, tuning.STAYING * np.eye(modes), steps, scale, tuning.HEAT)

    start = offsets(space.sizes[situations.support] * modes * width)
    values, occupancy, entering = np.zeros((3, start[-1]))
    for root, mass in enumerate(np.split(space.roots.mass, space.roots.row_start[1:-1])):
        entering[start[situations.roots[root]] :][: mass.size] = mass.ravel()
    slopes = np.zeros_like(acting[ties.situation]), np.zeros_like(switching[ties.link])
    held = tuning.HELD_SHARE * steps * rng.integers(2)
    for step in range(steps):
        sweeps = sweeps_per_step(space.tables.objective, is_first=not step)
        probs = actions.probs(), switches.probs()
        _track(
            space.layout, situations, start, probs[0][ties.situation], probs[1][ties.link],
            entering, sweeps, values, occupancy, *slopes,
        )  # fmt: skip
        for at, annealing in list(enumerate((actions, switches)))[int(step < held) :]:
            pooled = np.zeros_like(probs[at])
            np.add.at(pooled, ties[at], slopes[at])
            annealing.climb(probs[at], pooled)
    return Tabled(first[:-1, None] + actions.best()[ties.situation], switches.best()[ties.link])


@kernel
def _track(
    layout: SparseLayout,
    situations: Situations,
    start: Ints,
    acting: Floats,
    switching: Floats,
    entering: Floats,
    sweeps: int,
    values: Floats,
    occupancy: Floats,
    by_action: Floats,
    by_switch: Floats,
) -> None:
    """Both flat arrays hold a block `[mode, state, world]` for each situation."""
    width, modes = layout.pool.shape[1], acting.shape[1]
    most = layout.widest * width
    arrivals, vector = np.empty((modes, most)), np.empty(most)
    mixtures, summed = np.empty(layout.most_branches * modes * most), np.empty(modes * most)
    rows, children = np.empty(layout.most_branches, np.int64), np.arange(layout.most_branches)

    def block(flat: Floats, first: int, size: int) -> Floats:
        return flat[first : first + modes * size].reshape((modes, size))

    for _ in range(sweeps):
        moved = entering.copy()
        for here, support in enumerate(situations.support):
            own = block(occupancy, start[here], size_of(layout, support))
            for option in range(situations.option_start[here], situations.option_start[here + 1]):
                choice, first = situations.choice[option], situations.link_start[option]
                for mode in range(modes):
                    predict(layout, choice, own[mode], arrivals[mode])
                for link in range(first, situations.link_start[option + 1]):
                    there, branch = (
                        situations.target[link],
                        layout.branch_start[choice] + link - first,
                    )
                    size = size_of(layout, situations.support[there])
                    flow = block(mixtures, 0, size)
                    for mode in range(modes):
                        prob = acting[here, mode, option - situations.option_start[here]]
                        seen, row = observe(layout, branch, arrivals[mode], vector), flow[mode]
                        for i in range(size):
                            row[i] = prob * seen[i] if seen[i] > tolerances.NO_MASS else 0.0
                    np.dot(flow, block(values, start[there], size).T, by_switch[link])
                    np.dot(switching[link].T, flow, block(summed, 0, size))
                    target = moved[start[there] :]
                    for i in range(modes * size):
                        target[i] += layout.discount * summed[i]
        for i in range(len(moved)):
            occupancy[i] = moved[i]

        for here in range(len(situations.support) - 1, -1, -1):
            size = size_of(layout, situations.support[here])
            own, total = block(occupancy, start[here], size), block(summed, 0, size)
            fill(summed[: modes * size], 0.0)
            for option in range(situations.option_start[here], situations.option_start[here + 1]):
                first, place = situations.link_start[option], option - situations.option_start[here]
                count = situations.link_start[option + 1] - first
                for edge in range(count):
                    there = situations.target[first + edge]
                    ahead = size_of(layout, situations.support[there])
                    mixture = block(mixtures, edge * modes * most, ahead)
                    np.dot(switching[first + edge], block(values, start[there], ahead), mixture)
                for mode in range(modes):
                    for edge in range(count):
                        ahead = size_of(layout, situations.support[situations.target[first + edge]])
                        rows[edge] = (edge * modes * most + mode * ahead) // width
                    q, row = vector[:size], total[mode]
                    step_back(
                        layout, situations.choice[option], children, rows, mixtures, arrivals[0], q
                    )
                    by_action[here, mode, place], prob = (
                        dot(q, own[mode]),
                        acting[here, mode, place],
                    )
                    for i in range(size):
                        row[i] += prob * q[i]
            target = values[start[here] :]
            for i in range(modes * size):
                target[i] = summed[i]
