"""What a search needs before its first round, and first bounds for limits that do not allow that.

A search holds every action value in every world, and several copies of its vectors. The first
bounds alone need one vector for each belief support, since worlds can be solved a few at a time.
"""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import members, offsets
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import without_stages
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.lower.opening import first_controller
from mcbrl_solver.policies.evaluation import solve_values
from mcbrl_solver.policies.rolling import rolled_vectors
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.search import round_bytes, table_bytes
from mcbrl_solver.upper.informed import informed_values

_BYTE_SECONDS = 1.5e-9  # to get memory and pass over it a few times
_SWEEPS = 3  # over all choices, that no stop can cut short


class Needs(NamedTuple):
    """The memory that some work takes, and the time on one core that no stop can cut short."""

    memory: float  # bytes
    seconds: float

    @staticmethod
    def of_search(space: Space, config: SolverConfig) -> "Needs":
        return Needs._with_sweeps(space, table_bytes(space) + round_bytes(space, config))

    @staticmethod
    def of_first_bounds(space: Space, config: SolverConfig) -> "Needs":
        stages = space.tables.objective.num_stages
        rows = len(space.supports.state) * (stages if stages <= config.long_horizon else 1)
        return Needs._with_sweeps(space, 8.0 * rows * space.tables.num_worlds)

    @staticmethod
    def _with_sweeps(space: Space, memory: float) -> "Needs":
        return Needs(memory, _BYTE_SECONDS * memory + _SWEEPS * 1e-9 * float(space.step_cost.sum()))


class FirstBounds(NamedTuple):
    """A simple policy with a lower bound on its value, and the bound with the world revealed."""

    vectors: Vectors
    lower: float
    upper: float


def first_bounds(
    space: Space, memory: float, workers: Workers, config: SolverConfig, earlier: Vectors | None
) -> FirstBounds:
    """The bounds that a search begins with. A stop leaves them valid, but looser."""
    tables = space.tables
    found = [_simple_policy(space, memory, workers, config), *([earlier] if earlier else [])]
    lowers = [_worth(space, vectors) for vectors in found]
    lower = max(*lowers, tables.value_limits[0] - tables.rounding)
    return FirstBounds(
        found[int(np.argmax(lowers))], lower, _revealed_value(space, workers, config)
    )


def _simple_policy(space: Space, memory: float, workers: Workers, config: SolverConfig) -> Vectors:
    """The opening of as many worlds as memory allows, with its values in all of them."""
    tables = space.tables
    is_long = tables.objective.num_stages > config.long_horizon
    own = without_stages(tables, config.first_reach) if is_long else space
    affordable = config.opening_share * memory / Needs.of_search(own, config).memory
    few = own.heaviest(min(affordable, config.evaluation_worlds / tables.num_worlds), 1)
    controller, entry_nodes, _ = first_controller(few, workers, config=config)
    if is_long:
        with Workers(workers.threads) as unstopped:
            return rolled_vectors(own, controller, entry_nodes, tables, unstopped)
    tolerance = config.rough_tolerance * tables.tolerance_scale
    vectors, error, _ = solve_values(space, controller, tolerance, workers)
    vectors -= error
    return Vectors(controller, vectors, entry_nodes)


def _worth(space: Space, vectors: Vectors) -> float:
    """From the start. A space without stages has the same roots."""
    if vectors.entry_nodes is None:
        return -np.inf
    rows = vectors.nodes.rows(vectors.entry_nodes[: len(space.start_visible)])
    return float(np.sum(space.roots.mass * vectors.values[rows]))


def _revealed_value(space: Space, workers: Workers, config: SolverConfig) -> float:
    """Σ_root max_a b·Q_a"""
    tables, roots = space.tables, space.roots
    choice, root = members(space.layout.choice_start, roots.support)
    tolerance = config.rough_tolerance * tables.tolerance_scale
    q = informed_values(tables, tolerance, workers, config, kept=space.pairs_of(choice)[0]).q
    best = np.maximum.reduceat(roots.take(root).dot(q[0]), offsets(np.bincount(root))[:-1])
    return float(best.sum()) + tables.rounding
