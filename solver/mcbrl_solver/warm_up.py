"""Loading the kernels before the clock starts, by solving a toy.

On the very first run they have to be compiled. Numba does one at a time, so a second process then
compiles the lower bound's into the cache while this one does the upper bound's.
"""

import math
import subprocess
import sys
from contextlib import ExitStack, suppress
from functools import cache
from typing import Any

import numpy as np

from mcbrl_solver.controller import Controller, postorder
from mcbrl_solver.evaluation import Values
from mcbrl_solver.graphs.closing import partial_graph
from mcbrl_solver.interrupts import cleaning_up, uninterrupted
from mcbrl_solver.lower.iteration import LowerBound
from mcbrl_solver.lower.policy import Policy
from mcbrl_solver.model import Model, build_model
from mcbrl_solver.search import Limits, search
from mcbrl_solver.tables import Table, Tables
from mcbrl_solver.upper.best_first import FEW_HYPOTHESES, UpperBound
from mcbrl_solver.upper.revealed import solve_revealed
from mcbrl_solver.workers import Workers, available_cores


def load_kernels(model: Model) -> None:
    """Those that this model needs."""
    is_hidden = bool(model.sizes.max() > 1)
    _load(is_hidden, model.tables.num_hypotheses > FEW_HYPOTHESES)


@cache
def _load(is_hidden: bool, has_many_hypotheses: bool) -> None:
    toy = _toy(is_hidden, FEW_HYPOTHESES + 1 if has_many_hypotheses else 2)
    first_kernel: Any = postorder
    is_loaded = bool(first_kernel.signatures)
    blind = Controller.blind(toy)
    blind.pruned(toy, blind.context)
    if not is_loaded and first_kernel.stats.cache_misses and available_cores() > 1:
        with suppress(OSError):  # whatever the other process fails to do, the search below does
            _compile_in_two_processes(toy, blind)
    search(toy, Limits(math.inf, 0, 1, 1e8), 0, 1, listens=False)


def _compile_in_two_processes(toy: Model, blind: Controller) -> None:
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


def _toy(is_hidden: bool, count: int) -> Model:
    rng = np.random.default_rng(0)

    def table(num_rows: int, num_columns: int) -> Table:
        row, column = np.divmod(np.arange(num_rows * num_columns), num_columns)
        chances = rng.dirichlet(np.ones(num_columns), (count, num_rows))
        return Table.from_entries(num_rows, row, column, chances.reshape(count, -1).T)

    num_observations, visible = (2, np.zeros(2, np.int64)) if is_hidden else (1, np.arange(2))
    tables = table(4, 2), table(4, 2), table(4, num_observations), table(1, 2)
    weights = np.full(count, 1 / count)
    return build_model(
        Tables(2, num_observations, 0.5, *tables, np.zeros(2, bool), visible, weights)
    )


def _run_upper(toy: Model, blind: Controller) -> None:
    zeros = toy.empty_beliefs(blind.context)
    policy = Policy(blind, blind.context, Values(zeros.mass, 0.0, 0.0), zeros)
    with Workers(1) as workers:
        revealed = solve_revealed(toy, 0.1, workers)
        upper = UpperBound(toy, revealed, policy, 1e8, np.random.default_rng(0), workers)
        upper.improve(policy, 1e6, -math.inf)
        upper.routes(1, 1)


def _run_lower(toy: Model) -> None:
    with Workers(1) as workers:
        lower = LowerBound(toy, 0.1, 1e8, np.random.default_rng(0), workers)
        informed = np.zeros(toy.tables.num_actions * toy.roots.mass.size)
        lower.improve(informed, (np.zeros(2, np.int64), np.full((2, 2), -1)), 1.0)
        partial_graph(toy, lower.policy)


if __name__ == "__main__":
    _run_lower(_toy(False, 2))
