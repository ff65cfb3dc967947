"""Whether anything that the agent sees can tell a problem's worlds apart."""

import numpy as np
from scipy import sparse

from mcbrl_solver.base.arrays import Floats, Ints, first_members, group_numbers, members
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables

_ROUNDING = 1e-11


def is_blind(tables: Tables) -> bool:
    """True only if the worlds differ, and yet surely look alike. For listed worlds."""
    outcomes, pairs, start = tables.outcomes, tables.pairs, tables.start
    seen = outcomes.arrivals.observation
    obs_entry, outcome = members(seen.start, outcomes.prob.column)
    state = outcomes.next_state[outcome]
    told = 2 * seen.column[obs_entry] + outcomes.ends[outcome]
    prob = outcomes.prob._replace(
        source=outcomes.prob.source[outcome],
        scale=outcomes.prob.scale[outcome] * seen.scale[obs_entry],
    )

    def marks(part: Ints) -> tuple[Floats, Floats]:
        """Of each pair and of the start, if this much were seen of each state."""
        steps = _marks(prob, outcomes.pair[outcome], group_numbers(part[state], told))
        return steps, _marks(start, 0 * start.column, part[start.column])

    shown = marks(tables.visible)
    if any(map(_varies, shown)):
        return False
    if not any(map(_varies, marks(np.arange(tables.num_states)))):
        return _varies(tables.mean_reward.values() / tables.value_scale)
    # Hidden states move differently, which shows later unless all of them look alike.
    kind = group_numbers(tables.visible[pairs.state], pairs.action)
    return bool(np.abs(shown[0][:, 0] - shown[0][first_members(kind)[kind], 0]).max() < _ROUNDING)


def _marks(prob: Table, row: Ints, event: Ints) -> Floats:
    """[row, world], a number that changes with the row's distribution of events."""
    weights = prob.scale * np.cos(1.0 + event), (row, prob.source)
    return sparse.csr_array(weights, (row.max() + 1, len(prob.pool))) @ prob.pool


def _varies(values: Floats) -> bool:
    return bool(np.ptp(values, axis=1).max() > _ROUNDING)
