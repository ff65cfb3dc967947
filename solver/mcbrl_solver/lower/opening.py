"""The first controller, which is all that a very short solve of a large problem gets."""

import numpy as np

from mcbrl_solver.base.arrays import Ints, first_largest
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import DEFAULT, SolverConfig
from mcbrl_solver.policies.backup import best_vectors
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import Values, solve_values
from mcbrl_solver.policies.policy import entry_beliefs
from mcbrl_solver.policies.reactive import improved_rule, reactive
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.upper.informed import informed_values


def first_controller(
    space: Space,
    workers: Workers,
    rival: Controller | None = None,
    known: Values | None = None,
    config: SolverConfig = DEFAULT,
) -> tuple[Controller, Ints, Values]:
    """The best of a few simple policies and the `rival`, with its entry nodes and its values.

    They are a constant action, the mean world's policy if it needs no memory, and the best rule
    without memory that we find. A few worlds serve to find them, and all to choose among them.
    The rival's values may be `known`.
    """
    tables = space.tables
    tolerance = config.rough_tolerance * tables.tolerance_scale
    sweeps = min(tables.objective.total(1.0), config.longest_trial)
    cost = float(space.step_cost.sum()) * (1 if tables.objective.horizon else sweeps)
    few = space.heaviest(config.rule_budget / cost, config.evaluation_worlds)
    # Where every state is visible, a constant action seldom beats the rules, and gets less effort.
    is_visible = space.sizes.max() == 1
    fewer = space.heaviest(config.rule_budget / cost, config.blind_worlds) if is_visible else few
    blind = Controller.blind(fewer)
    parts = [best_part(fewer, blind, solve_values(fewer, blind, tolerance, workers), config)[0]]
    # With hidden states, a policy without memory is seldom worth a long search.
    if not workers.stopped and (is_visible or cost < config.rule_budget):
        rules = [mean_world_rule(space, config.mean_world_share * tolerance, workers, config)]
        if tables.num_worlds > 1 or not is_visible:
            rules.append(improved_rule(few, rules[0], tolerance, workers, config))
        parts += [reactive(space, rule) for rule in np.unique(rules, axis=0)]
    nodes = parts[0]
    for part in parts[1:]:
        nodes = nodes.beside(space, part)
    values = solve_values(space, nodes, tolerance, workers)
    if rival:
        known = known or solve_values(space, rival, tolerance, workers)
        nodes, vectors = nodes.beside(space, rival), np.vstack([values.vectors, known.vectors])
        values = Values(vectors, max(values.error, known.error), 0.0)
    return best_part(space, nodes, values, config)


def best_part(
    space: Space,
    nodes: Controller,
    values: Values,
    config: SolverConfig,
    to_beat: Ints | None = None,
) -> tuple[Controller, Ints, Values]:
    """The best node at each entry, and all that those lead to.

    The choice is made in float32. With `to_beat[entry]` it is never worse than those nodes.
    """
    vectors = Vectors(nodes, values.vectors).searchable(space)
    entries = entry_beliefs(space, config)
    entry_nodes, worth = best_vectors(space, vectors, entries)
    if to_beat is not None:
        is_better = worth > entries.dot(values.vectors[nodes.rows(to_beat)])
        entry_nodes = np.where(is_better, entry_nodes, to_beat)
    controller, kept, entry_nodes = nodes.pruned(space, entry_nodes)
    return controller, entry_nodes, values._replace(vectors=values.vectors[nodes.rows(kept)])


def mean_world_rule(
    space: Space, tolerance: float, workers: Workers, config: SolverConfig = DEFAULT
) -> Ints:
    """[support], the best choice in the mean world, where the support's states count alike."""
    q = informed_values(space.mean_world().tables, tolerance, workers, config).by_cell(space)
    worth = np.add.reduceat(q, space.layout.cell_start[:-1])
    return first_largest(worth, space.layout.choice_start)
