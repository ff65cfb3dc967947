"""A graph's exact value in each world."""

from mcbrl_ppl._graphs.convert import Graph, naming_missing_edges, to_automaton
from mcbrl_ppl._problem import MOMDP, as_problem
from mcbrl_ppl._support.errors import whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._worlds.world import World
from mcbrl_solver.arrays import Floats
from mcbrl_solver.graphs.measures import WorldValues, world_totals, world_values


def evaluate(graph: Graph, problem: MOMDP | World) -> Floats:
    """The graph's expected discounted reward in each of the K worlds, to about eleven digits."""
    return evaluated(graph, as_problem(problem), 12).values


def total_reward(graph: Graph, problem: MOMDP | World, steps: int) -> Floats:
    """The graph's exact expected total over its first steps, undiscounted, in each world."""
    problem = as_problem(problem)
    automaton = to_automaton(graph, problem._frame)
    with naming_missing_edges(graph, problem._frame):
        return world_totals(problem._model, automaton, whole_number("steps", steps, 0))


def evaluated(graph: Graph, problem: MOMDP, digits: int = 8) -> WorldValues:
    automaton = to_automaton(graph, problem._frame)
    with naming_missing_edges(graph, problem._frame), all_cores() as workers:
        return world_values(problem._model, automaton, workers, digits)
