"""Two policies that take no planning for the prior, as baselines."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.graphs import tuning
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.closing import measured, partial_graph, without_idle_nodes
from mcbrl_solver.compress.graphs.measures import mean_value
from mcbrl_solver.lower.choosing import mean_world_policy
from mcbrl_solver.lower.opening import first_controller
from mcbrl_solver.policies.reactive import mean_world_rule, nudged_rule, reactive

_MEMORY = 1e8  # bytes, for the search of one world


class Obvious(NamedTuple):
    mean_world: Automaton
    without_memory: Automaton


def obvious_graphs(space: Space, workers: Workers) -> Obvious:
    mean, count = space.mean_world(), len(space.start_visible)
    if space.sizes.max() > 1:
        nodes, entries, *_ = mean_world_policy(space, _MEMORY, np.random.default_rng(0), workers)
    else:
        tolerance = tuning.VALUE_TOLERANCE * mean.tables.tolerance_scale
        nodes = reactive(space, mean_world_rule(space, tolerance, workers))
        entries = space.roots.support
    planned = without_idle_nodes(mean, measured(mean, nodes, entries[:count], workers), workers)
    # One world is enough to order the nodes, which is all that the occupancy is needed for.
    nodes, entries, _ = first_controller(space, workers)
    found = [(nodes, entries[:count])]
    tolerance = tuning.POLISH_TOLERANCE * space.tables.tolerance_scale
    rule = nudged_rule(space, nodes.choice[entries[count:]], tolerance, workers)
    found.append((reactive(space, rule), space.roots.support))
    graphs = [partial_graph(mean, measured(mean, *own, workers)) for own in found]
    best = max(graphs, key=lambda graph: mean_value(space, graph, workers))
    return Obvious(partial_graph(mean, planned), best)
