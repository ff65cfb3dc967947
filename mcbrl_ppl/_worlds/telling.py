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
    sighting, outcome = members(seen.start, outcomes.chance.column)
    state = outcomes.next_state[outcome]
    told = 2 * seen.column[sighting] + outcomes.ends[outcome]
    chance = outcomes.chance._replace(
        source=outcomes.chance.source[outcome],
        scale=outcomes.chance.scale[outcome] * seen.scale[sighting],
    )

    def marks(part: Ints) -> tuple[Floats, Floats]:
        """Of each pair and of the start, if this much were seen of each state."""
        steps = _marks(chance, outcomes.pair[outcome], group_numbers(part[state], told))
        return steps, _marks(start, 0 * start.column, part[start.column])

    shown = marks(tables.visible)
    if any(map(_varies, shown)):
        return False
    if not any(map(_varies, marks(np.arange(tables.num_states)))):
        return _varies(tables.mean_reward.values() / tables.value_scale)
    # Hidden states move differently, which shows later unless all of them look alike.
    kind = group_numbers(tables.visible[pairs.state], pairs.action)
    return bool(np.abs(shown[0][:, 0] - shown[0][first_members(kind)[kind], 0]).max() < _ROUNDING)


def _marks(chance: Table, row: Ints, event: Ints) -> Floats:
    """[row, world], a number that changes with the row's distribution of events."""
    weights = chance.scale * np.cos(1.0 + event), (row, chance.source)
    return sparse.csr_array(weights, (row.max() + 1, len(chance.pool))) @ chance.pool


def _varies(values: Floats) -> bool:
    return bool(np.ptp(values, axis=1).max() > _ROUNDING)
