"""Loading the kernels before the clock starts, by solving a toy.

On the very first run they have to be compiled. Numba does one at a time, so a second process then
compiles the lower bound's into the cache while this one does the upper bound's.
"""

import math
import subprocess
import sys
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from mcbrl_solver.base.elimination import SLOW_SWEEPS, Elimination
from mcbrl_solver.base.interrupts import cleaning_up, uninterrupted
from mcbrl_solver.base.workers import Workers, available_cores
from mcbrl_solver.beliefs.building import build_space
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.graphs.closing import partial_graph
from mcbrl_solver.config import DEFAULT
from mcbrl_solver.lower.grid_opening import grid_budget
from mcbrl_solver.lower.iteration import LowerBound
from mcbrl_solver.policies.acceleration import FEWEST_EDGES, may_accelerate
from mcbrl_solver.policies.controller import Controller, postorder
from mcbrl_solver.policies.evaluation import Values, solve_values
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.policies.sketch import Sketch
from mcbrl_solver.problem.objective import Objective
from mcbrl_solver.problem.outcomes import Outcomes
from mcbrl_solver.problem.pairs import Pairs
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables
from mcbrl_solver.running.driver import Limits, run_search
from mcbrl_solver.upper.best_first import UpperBound
from mcbrl_solver.upper.revealed import solve_revealed

_MEMORY = 1e8  # bytes, ample for the toy


def load_kernels(space: Space) -> None:
    """Load the kernels that a search of this space needs."""
    is_hidden = bool(space.sizes.max() > 1)
    _load(is_hidden, space.tables.num_worlds > DEFAULT.few_worlds)
    if may_accelerate(space):
        _load_acceleration()
    if grid_budget(space, DEFAULT):
        _load_grids()
    if not space.tables.objective.horizon and space.tables.objective.total(1.0) >= SLOW_SWEEPS:
        loop, half = np.zeros(1, np.int64), np.full((1, 1), 0.5)
        if system := Elimination.within(SLOW_SWEEPS, 1, loop, loop):
            system.solve(half, half)


@cache
def _load_acceleration() -> None:
    toy = _toy(False, 2, FEWEST_EDGES)
    with Workers(1) as workers:
        solve_values(toy, Controller.blind(toy), 0.1, workers)


@cache
def _load_grids() -> None:
    config = replace(
        DEFAULT, least_grid_budget=0, least_grid_branches=0, grid_budget=1e3, finest_grid=2
    )
    run_search(_toy(False, 2), Limits(math.inf, 0, 1, _MEMORY), 0, 1, config, listens=False)


@cache
def load_sketch_kernels() -> None:
    toy = _toy(False, 2)
    blind = Controller.blind(toy)
    with Workers(1) as workers:
        sketch = Sketch.of(toy, blind, toy.empty_beliefs(blind.support).mass, 2, workers)
        sketch.back_up(toy.roots, workers)


@cache
def _load(is_hidden: bool, has_many_worlds: bool) -> None:
    toy = _toy(is_hidden, DEFAULT.few_worlds + 1 if has_many_worlds else 2)
    first_kernel: Any = postorder
    is_loaded = bool(first_kernel.signatures)
    blind = Controller.blind(toy)
    blind.pruned(toy, blind.support)
    if not is_loaded and first_kernel.stats.cache_misses and available_cores() > 1:
        with suppress(OSError):  # whatever the other process fails to do, the search below does
            _compile_in_two_processes(toy, blind)
    run_search(toy, Limits(math.inf, 0, 1, _MEMORY), 0, 1, DEFAULT, listens=False)


def _compile_in_two_processes(toy: Space, blind: Controller) -> None:
    def end_other() -> None:
        other.kill()
        other.wait()

    command, silent = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
    with ExitStack() as stack:
        with uninterrupted():
            other = subprocess.Popen(command, stdout=silent, stderr=silent)
            stack.enter_context(cleaning_up(end_other))
        _run_upper(toy, blind)
        other.wait()


def _toy(is_hidden: bool, count: int, size: int = 2) -> Space:
    rng = np.random.default_rng(0)

    def table(num_rows: int, num_columns: int) -> Table:
        row, column = np.divmod(np.arange(num_rows * num_columns), num_columns)
        probs = rng.dirichlet(np.ones(num_columns), (count, num_rows))
        probs /= probs.sum(axis=2, keepdims=True)  # a certain outcome is exactly 1 in every world
        return Table.from_entries(num_rows, row, column, probs.reshape(count, -1).T)

    num_observations, visible = (2, np.zeros(size, np.int64)) if is_hidden else (1, np.arange(size))
    pairs, weights = Pairs.where(np.ones((size, 2), bool)), np.full(count, 1 / count)
    moves, rewards = table(2 * size, size), table(2 * size, size)
    outcomes = Outcomes.of_moves(pairs, moves, rewards, table(2 * size, num_observations))
    return build_space(
        Tables(pairs, outcomes, Objective(0.5), num_observations, table(1, size), visible, weights)
    )


def _run_upper(toy: Space, blind: Controller) -> None:
    zeros = toy.empty_beliefs(blind.support)
    policy = Policy(blind, blind.support, Values(zeros.mass, 0.0, 0.0), zeros)
    with Workers(1) as workers:
        revealed, rng = solve_revealed(toy, 0.1, workers), np.random.default_rng(0)
        upper = UpperBound(toy, revealed, policy, _MEMORY, rng, workers, DEFAULT)
        upper.improve(policy, 1e6, -math.inf)
        upper.routes(1, 1)


def _run_lower(toy: Space) -> None:
    with Workers(1) as workers:
        lower = LowerBound(toy, 0.1, _MEMORY, np.random.default_rng(0), workers, DEFAULT)
        informed = np.zeros(toy.tables.num_actions * toy.roots.mass.size)
        lower.improve(informed, (np.zeros(2, np.int64), np.full((2, 2), -1)), 1.0)
        roots = lower.policy.entry_nodes[: len(toy.start_visible)]
        partial_graph(toy, lower.policy._replace(entry_nodes=roots))


if __name__ == "__main__":
    _run_lower(_toy(False, 2))
