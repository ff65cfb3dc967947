"""A graph's exact value in each world."""

from mcbrl_ppl._graphs.convert import Graph, naming_faults, to_automaton
from mcbrl_ppl._problem.face import MOMDP, record_of
from mcbrl_ppl._problem.record import Problem
from mcbrl_ppl._support.errors import whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._worlds.world import World
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.graphs.measures import WorldValues, world_totals, world_values


def evaluate(graph: Graph, problem: MOMDP | World) -> Floats:
    """The graph's expected discounted reward in each of the K worlds, to about eleven digits."""
    return evaluated(graph, record_of(problem), 12).values


def total_reward(graph: Graph, problem: MOMDP | World, steps: int) -> Floats:
    """The graph's exact expected total over its first steps, undiscounted, in each world.

    Steps beyond a horizon earn nothing.
    """
    record = record_of(problem)
    automaton = to_automaton(graph, record.frame)
    with naming_faults(graph, record.frame), all_cores() as workers:
        return world_totals(record.space, automaton, whole_number("steps", steps, 0), workers)


def evaluated(graph: Graph, problem: Problem, digits: int = 8) -> WorldValues:
    automaton = to_automaton(graph, problem.frame)
    with naming_faults(graph, problem.frame), all_cores() as workers:
        return world_values(problem.space, automaton, workers, digits)
