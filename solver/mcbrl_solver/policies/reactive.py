"""Rules without memory: one choice for each belief support."""

import numpy as np

from mcbrl_solver.base.arrays import Ints, first_largest, largest, members
from mcbrl_solver.base.workers import Stopped, Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import DEFAULT, SolverConfig
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import one_step_values, solve_occupancy, solve_values
from mcbrl_solver.policies.policy import entry_beliefs


def reactive(space: Space, choice: Ints) -> Controller:
    """A node for each choice. An edge into belief support n leads to node n."""
    branch, _ = members(space.layout.branch_start, choice)
    return Controller.build(space, choice, space.layout.branch_support[branch])


def improved_rule(
    space: Space, choice: Ints, tolerance: float, workers: Workers, config: SolverConfig = DEFAULT
) -> Ints:
    """Policy iteration, in which the states and worlds of a support count by their occupancy.

    The changes move that occupancy, so fewer are made if all together do not gain.
    """
    layout, entries = space.layout, entry_beliefs(space, config)
    options = reactive(space, np.arange(len(space.choice_action)))
    roots, _ = members(layout.support_start, space.roots.support)
    vectors = solve_values(space, reactive(space, choice), tolerance, workers).vectors
    changed, better = choice[:0], choice
    for _ in range(config.rule_tries):
        if not len(changed):
            occupancy = solve_occupancy(
                space, reactive(space, choice), entries, entries.support, config.rule_occupancy,
                workers,
            ).beliefs  # fmt: skip
            ahead = one_step_values(layout, options, layout.support_start, vectors)
            worth = occupancy.take(options.support).dot(ahead)
            better = first_largest(worth, layout.choice_start)
            changed = largest(worth[better] - worth[choice], len(choice))
        if not len(changed) or workers.stopped:
            break
        tried = choice.copy()
        tried[changed] = better[changed]
        try:
            found = solve_values(space, reactive(space, tried), tolerance, workers, vectors).vectors
        except Stopped:
            break
        if np.sum(space.roots.mass * (found - vectors)[roots]) > 0:
            choice, vectors, changed = tried, found, changed[:0]
        elif not len(changed := changed[: len(changed) // 3]):
            break
    return choice


def nudged_rule(
    space: Space, choice: Ints, tolerance: float, workers: Workers, config: SolverConfig = DEFAULT
) -> Ints:
    """Try single changes at random. One that is met again and again may gain at second order."""
    roots, _ = members(space.layout.support_start, space.roots.support)
    rng, best, spent = np.random.default_rng(0), -np.inf, 0.0
    tried, waiting = choice, rng.permutation(len(space.choice_action)).tolist()
    while spent < config.nudging_budget:
        rule = reactive(space, tried)
        vectors, _, sweeps = solve_values(space, rule, tolerance, workers)
        spent += config.nudge_cost + (2 + sweeps) * rule.step_cost(space)
        if (value := float(np.sum(space.roots.mass * vectors[roots]))) > best + tolerance:
            best, choice, waiting = value, tried, rng.permutation(len(space.choice_action)).tolist()
        if not waiting:
            break
        tried = choice.copy()
        tried[space.choice_support[waiting[-1]]] = waiting[-1]
        waiting.pop()
    return choice
