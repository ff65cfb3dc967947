"""The search. As in SARSOP, two bounds on the optimal value close in from either side.

The upper bound's optimistic policy says which beliefs are worth a visit, the lower bound backs up
alpha-vectors there, and each bound's latest state steers the other.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import with_endings_found
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.lower.choosing import lower_bound
from mcbrl_solver.lower.grid_opening import GridOpening, grid_budget
from mcbrl_solver.lower.iteration import LowerBound
from mcbrl_solver.lower.long_horizon import LongHorizonBound
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.upper.best_first import UpperBound
from mcbrl_solver.upper.revealed import leaf_values
from mcbrl_solver.upper.sharing import Sharing
from mcbrl_solver.upper.world_grid import GridBound


def search(
    space: Space,
    precision: float,
    memory: float,
    seed: int,
    workers: Workers,
    config: SolverConfig,
    earlier: Vectors | None,
) -> Iterator[tuple[LowerBound | LongHorizonBound | GridOpening, UpperBound | GridBound]]:
    """Yields both bounds before each round, for as long as the caller asks. They always hold."""
    lower_rng, upper_rng = np.random.default_rng(seed).spawn(2)
    lower: LowerBound | LongHorizonBound
    memory = max(memory - table_bytes(space), 0.0)
    settings = precision, memory / 2, lower_rng, workers, config
    # Begin with a simple policy below, and the value with the world revealed above.
    if grid_budget(space, config):
        revealed = leaf_values(space, precision, workers, config)
        grids = GridOpening(
            GridBound(space, revealed.q, workers, config), revealed.q, earlier, memory
        )
        yield grids, grids.upper
        for resolution in grids.resolutions:
            grids.improve(resolution)
            yield grids, grids.upper
        lower = LowerBound(space, *settings, grids.best)
    else:
        lower = lower_bound(space, *settings)
        if earlier:
            lower.start_from(earlier)
        revealed = leaf_values(space, precision, workers, config)
    left = float(np.clip(memory - round_bytes(space, config), 0, memory / 2))
    upper = UpperBound(space, revealed, lower.policy, left, upper_rng, workers, config)
    sharing = Sharing(space.layout.widest * space.tables.num_worlds)
    while True:
        yield lower, upper
        sharing.note(lower.value, upper.value)
        effort = sharing.upper_share * lower.cost
        # Sample: follow the optimistic policy to where the gap is widest.
        routes = upper.routes(lower.num_trials, lower.trial_length)
        workers.side_by_side(
            # Expand the graph of beliefs there, for as long as that narrows the gap.
            partial(upper.improve, lower.policy, effort, goal=lower.value + precision),
            # Prune idle vectors, back up along the routes and at every node, and evaluate.
            partial(lower.improve, revealed.q, routes, gap=upper.value - lower.value),
        )


def table_bytes(space: Space) -> float:
    """The memory of the action values with the world revealed, which a search holds throughout."""
    tables = space.tables
    rows = len(space.cell_pair) + (tables.pairs.size if tables.class_sizes.max() > 1 else 0)
    return 8.0 * rows * tables.objective.num_stages * tables.num_worlds


def round_bytes(space: Space, config: SolverConfig) -> float:
    """The memory of a round of the lower bound, with only one node in each belief support."""
    row_bytes = 8.0 * (space.tables.num_worlds + config.row_overhead)
    return config.copies * row_bytes * float(space.sizes.sum())


def searched_space(space: Space, config: SolverConfig) -> Space:
    # A long horizon's other spaces are built from the tables, and must keep the same branches.
    is_short = space.tables.objective.num_stages <= config.long_horizon
    return with_endings_found(space) if is_short else space
