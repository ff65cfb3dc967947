"""A graph's exact value in each world."""

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.graphs.convert import Graph, naming_faults, to_automaton
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.compress.config import GraphConfig
from mcbrl_solver.compress.graphs.measures import WorldValues, world_totals, world_values


def total_reward(graph: Graph, problem: MOMDP | World, steps: int) -> Floats:
    """The graph's exact expected total over its first steps, undiscounted.

    Args:
        graph: a policy graph.
        problem: a compiled problem, or one world.
        steps: how many. Those beyond a horizon earn nothing.

    Returns:
        `[world]`, the totals.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> pushover = mcbrl_models.ipd_world([1, 1, 1, 1])
        >>> mc.total_reward(mcbrl_models.tit_for_tat(), pushover, 10).round(3)
        array([30.])
    """
    record = record_of(problem)
    automaton = to_automaton(graph, record.spec)
    with naming_faults(graph, record.spec), all_cores() as workers:
        return world_totals(record.space, automaton, whole_number("steps", steps, 0), workers)


def evaluated(graph: Graph, problem: Problem, digits: int = 8) -> WorldValues:
    automaton = to_automaton(graph, problem.spec)
    with naming_faults(graph, problem.spec), all_cores() as workers:
        return world_values(problem.space, automaton, workers, digits, config_of(GraphConfig))
