"""How exported worlds and policies number their states, and how they say a horizon.

State s after t steps is number t·S + s, and the end comes last. Visible states are numbered alike.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcbrl_ppl._model.labels import Label
from mcbrl_solver.base.arrays import Floats, ranks
from mcbrl_solver.problem.objective import Objective
from mcbrl_solver.problem.tables import Tables


def written_discount(objective: Objective) -> float:
    """SARSOP needs a discount below 1. With β = H / (H + 1), no reward grows by as much as e."""
    if objective.horizon is None or objective.discount < 1:
        return objective.discount
    return objective.horizon / (objective.horizon + 1)


def stage_scales(objective: Objective) -> Floats:
    """[stage], the factor on its rewards and values. For a discount of 1, β^t · β^−t r = r."""
    growth = 1 / written_discount(objective) if objective.discount == 1 else 1.0
    return growth ** np.arange(objective.num_stages, dtype=float)


def staged_count(count: int, objective: Objective) -> int:
    """How many states an export has for `count` of the problem's. Likewise for visible states."""
    return count if objective.horizon is None else objective.horizon * count + 1


def staged_labels(labels: Sequence[Label], horizon: int) -> list[Label]:
    """(label, steps left), and then the end."""
    return [*((label, left) for left in range(horizon, 0, -1) for label in labels), "end"]


def by_visible_state(tables: Tables, values: Any, padding: int = 0) -> Any:
    """`values[state]` laid out as `[visible state, hidden state]`, as policy files have it."""
    hidden = ranks(tables.visible)
    found = np.full((tables.num_visible, hidden.max() + 1), padding, values.dtype)
    found[tables.visible, hidden] = values
    return found
