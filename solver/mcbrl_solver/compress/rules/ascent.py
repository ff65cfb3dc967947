"""Gradient ascent on a tabular policy whose actions and switches are probabilities."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, first_members, offsets
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space, SparseLayout
from mcbrl_solver.beliefs.steps import dot, fill, observe, predict, size_of, step_back
from mcbrl_solver.compress.annealing import RelaxedChoices, anneal, num_steps, sweeping_cost
from mcbrl_solver.compress.config import RuleConfig
from mcbrl_solver.compress.evaluator import DecisionPoints, TabularPolicy
from mcbrl_solver.compress.scale import value_level
from mcbrl_solver.problem import tolerances


class ParameterGroups(NamedTuple):
    """Points or links that no rule can tell apart have one number, and share their logits."""

    point: Ints
    link: Ints


def ascent_cost(space: Space, points: DecisionPoints, modes: int, config: RuleConfig) -> float:
    backups = space.step_cost[points.choice].sum() + config.link_cost * len(points.target) / modes
    return sweeping_cost(space, modes, backups, points.support[points.target], config)


def ascend(
    space: Space, points: DecisionPoints, groups: ParameterGroups, options: Ints,
    rng: np.random.Generator, config: RuleConfig, workers: Workers,
) -> TabularPolicy:  # fmt: skip
    """Climb from `options[point, mode]` and random switches; then round.

    Half of all ascents hold their actions at first, or every mode would soon take the safest.
    """
    modes, first, example = options.shape[1], points.option_start, first_members(groups.point)
    acting = config.action_noise * rng.normal(size=(len(example), modes, np.diff(first).max()))
    is_barred = np.arange(acting.shape[2]) >= np.diff(first)[example, None, None]
    place = (options - first[:-1, None])[example, :, None]
    np.put_along_axis(acting, place, config.action_lead, axis=2)
    switching = rng.normal(size=(groups.link.max(initial=0) + 1, modes, modes))
    held = config.held_share * num_steps(modes, config) * rng.integers(2)
    actions = RelaxedChoices(acting, np.where(is_barred, -np.inf, 0), config.action_heat, held)
    switches = RelaxedChoices(switching, config.staying * np.eye(modes), config.heat)

    start = offsets(space.sizes[points.support] * modes * space.tables.num_worlds)
    values, occupancy, entering = np.zeros((3, start[-1]))
    values += value_level(space.tables)
    for root, mass in enumerate(np.split(space.roots.mass, space.roots.row_start[1:-1])):
        entering[start[points.roots[root]] :][: mass.size] = mass.ravel()
    slopes = np.zeros_like(acting[groups.point]), np.zeros_like(switching[groups.link])

    def gradients(sweeps: int, *probs: Floats) -> list[Floats]:
        spread = probs[0][groups.point], probs[1][groups.link]
        _track(space.layout, points, start, *spread, entering, sweeps, values, occupancy, *slopes)
        pooled = [np.zeros_like(own) for own in probs]
        for total, group, slope in zip(pooled, groups, slopes, strict=True):
            np.add.at(total, group, slope)
        return pooled

    action, following = anneal(space, modes, [actions, switches], gradients, config, workers)
    return TabularPolicy(first[:-1, None] + action[groups.point], following[groups.link])


@kernel
def _track(
    layout: SparseLayout,
    points: DecisionPoints,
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
    """Both flat arrays hold a block `[mode, state, world]` for each decision point."""
    width, modes = layout.pool.shape[1], acting.shape[1]
    most = layout.widest * width
    arrivals, vector = np.empty((modes, most)), np.empty(most)
    mixtures, summed = np.empty(layout.most_branches * modes * most), np.empty(modes * most)
    rows, children = np.empty(layout.most_branches, np.int64), np.arange(layout.most_branches)

    def block(flat: Floats, first: int, size: int) -> Floats:
        return flat[first : first + modes * size].reshape((modes, size))

    for _ in range(sweeps):
        moved = entering.copy()
        for here, support in enumerate(points.support):
            own = block(occupancy, start[here], size_of(layout, support))
            for option in range(points.option_start[here], points.option_start[here + 1]):
                choice, first = points.choice[option], points.link_start[option]
                for mode in range(modes):
                    predict(layout, choice, own[mode], arrivals[mode])
                for link in range(first, points.link_start[option + 1]):
                    there, branch = points.target[link], layout.branch_start[choice] + link - first
                    size = size_of(layout, points.support[there])
                    flow = block(mixtures, 0, size)
                    for mode in range(modes):
                        prob = acting[here, mode, option - points.option_start[here]]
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

        for here in range(len(points.support) - 1, -1, -1):
            size = size_of(layout, points.support[here])
            own, total = block(occupancy, start[here], size), block(summed, 0, size)
            fill(summed[: modes * size], 0.0)
            for option in range(points.option_start[here], points.option_start[here + 1]):
                first, place = points.link_start[option], option - points.option_start[here]
                count = points.link_start[option + 1] - first
                for edge in range(count):
                    there = points.target[first + edge]
                    ahead = size_of(layout, points.support[there])
                    mixture = block(mixtures, edge * modes * most, ahead)
                    np.dot(switching[first + edge], block(values, start[there], ahead), mixture)
                for mode in range(modes):
                    for edge in range(count):
                        ahead = size_of(layout, points.support[points.target[first + edge]])
                        rows[edge] = (edge * modes * most + mode * ahead) // width
                    q, row = vector[:size], total[mode]
                    step_back(
                        layout, points.choice[option], children, rows, mixtures, arrivals[0], q
                    )
                    by_action[here, mode, place] = dot(q, own[mode])
                    prob = acting[here, mode, place]
                    for i in range(size):
                        row[i] += prob * q[i]
            target = values[start[here] :]
            for i in range(modes * size):
                target[i] = summed[i]
