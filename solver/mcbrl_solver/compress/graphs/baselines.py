"""Two policies that take no planning for the prior, as baselines."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.config import GraphConfig
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.closing import measured, partial_graph, without_idle_nodes
from mcbrl_solver.compress.graphs.measures import mean_value
from mcbrl_solver.lower.choosing import mean_world_policy
from mcbrl_solver.lower.opening import first_controller, mean_world_rule
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.policies.reactive import nudged_rule, reactive

_MOST_MERGED = 1000  # nodes
_MEMORY = 1e8  # bytes, for the search of one world


class BaselineGraphs(NamedTuple):
    """The policy for the mean world, and the best rule that we find without memory."""

    mean_world: Automaton
    without_memory: Automaton


def baseline_graphs(space: Space, config: GraphConfig, workers: Workers) -> BaselineGraphs:
    mean, count = space.mean_world(), len(space.start_visible)
    if space.sizes.max() > 1:
        nodes, entries, *_ = mean_world_policy(space, _MEMORY, np.random.default_rng(0), workers)
    else:
        tolerance = config.value_tolerance * mean.tables.tolerance_scale
        nodes = reactive(space, mean_world_rule(space, tolerance, workers))
        entries = space.roots.support
    planned = measured(mean, nodes, entries[:count], workers, config=config)
    planned = without_idle_nodes(mean, planned, config, workers)
    # One world is enough to order the nodes, which is all that the occupancy is needed for.
    nodes, entries, _ = first_controller(space, workers)
    found = [(nodes, entries[:count])]
    tolerance = config.tolerance * space.tables.tolerance_scale
    rule = nudged_rule(space, nodes.choice[entries[count:]], tolerance, workers)
    found.append((reactive(space, rule), space.roots.support))
    graphs = [_graph(mean, measured(mean, *own, workers, config=config)) for own in found]
    best = max(graphs, key=lambda graph: mean_value(space, graph, config, workers))
    return BaselineGraphs(_graph(mean, planned), best)


def _graph(space: Space, policy: Policy) -> Automaton:
    """Merging thousands of nodes in stages takes seconds, and seldom leaves a small graph."""
    if space.tables.objective.horizon and policy.controller.size > _MOST_MERGED:
        return Automaton.of_controller(space, policy.controller, policy.entry_nodes)
    return partial_graph(space, policy)
