"""The first controller, which is all that a very short solve of a large problem gets."""

import numpy as np

from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.lower import tuning
from mcbrl_solver.policies.backup import best_vectors
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import Values, solve_values
from mcbrl_solver.policies.policy import entry_beliefs
from mcbrl_solver.policies.reactive import best_choices, improved_rule, reactive
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.upper.informed import informed_values


def first_controller(
    space: Space, workers: Workers, rival: Controller | None = None, known: Values | None = None
) -> tuple[Controller, Ints, Values]:
    """With its entry nodes and values: the best of a few simple policies, and of the `rival`.

    They are a constant action, the mean world's policy if it needs no memory, and the best rule
    without memory that we find. A few worlds serve to find them, and all to choose among them.
    The rival's values may be `known`.
    """
    tables = space.tables
    tolerance = tuning.ROUGH_TOLERANCE * tables.tolerance_scale
    cost = float(space.step_cost.sum()) * (1 if tables.objective.horizon else _sweeps(space))
    few = space.heaviest(tuning.RULE_BUDGET / cost, tuning.EVALUATION_WORLDS)
    blind = Controller.blind(few)
    parts = [_best_part(few, blind, solve_values(few, blind, tolerance, workers))[0]]
    # With hidden states, a policy without memory is seldom worth a long search.
    if not workers.stopped and (space.sizes.max() == 1 or cost < tuning.RULE_BUDGET):
        mean = space.mean_world()
        q = informed_values(mean.tables, tuning.MEAN_WORLD_SHARE * tolerance, workers).q
        rules = [best_choices(mean, q[..., 0])]
        if tables.num_worlds > 1 or space.sizes.max() > 1:
            rules.append(improved_rule(few, rules[0], tolerance, workers))
        parts += [reactive(space, rule) for rule in np.unique(rules, axis=0)]
    nodes = parts[0]
    for part in parts[1:]:
        nodes = nodes.beside(space, part)
    values = solve_values(space, nodes, tolerance, workers)
    if rival:
        known = known or solve_values(space, rival, tolerance, workers)
        nodes, vectors = nodes.beside(space, rival), np.vstack([values.vectors, known.vectors])
        values = Values(vectors, max(values.error, known.error), 0.0)
    return _best_part(space, nodes, values)


def _sweeps(space: Space) -> float:
    return min(space.tables.objective.total(1.0), tuning.LONGEST_TRIAL)


def _best_part(space: Space, nodes: Controller, values: Values) -> tuple[Controller, Ints, Values]:
    vectors = Vectors(nodes, values.vectors).searchable(space)
    entry_nodes, _ = best_vectors(space, vectors, entry_beliefs(space))
    controller, kept, entry_nodes = nodes.pruned(space, entry_nodes)
    return controller, entry_nodes, values._replace(vectors=values.vectors[nodes.rows(kept)])
