"""Each world's MDP: its optimal values for an agent that is told the world, and sees the state."""

from dataclasses import replace

import numpy as np

from mcbrl_solver.base.workers import Workers
from mcbrl_solver.problem.tables import Tables
from mcbrl_solver.upper.informed import InformedValues, informed_values


def with_state_revealed(tables: Tables) -> Tables:
    is_hidden = tables.class_sizes.max() > 1
    return replace(tables, visible=np.arange(tables.num_states)) if is_hidden else tables


def values_with_state_revealed(tables: Tables, digits: int, workers: Workers) -> InformedValues:
    """To so many digits in a sum over a run, which has the error of each of its steps."""
    tolerance = tables.objective.per_step(10.0**-digits * tables.tolerance_scale)
    return informed_values(with_state_revealed(tables), tolerance, workers)
