"""The columns that say where an episode ends."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._logs.cells import MISSING, mark_of
from mcbrl_ppl._logs.roles import Roles
from mcbrl_ppl._logs.steps import may_be_unseen
from mcbrl_ppl._logs.table import LogTable
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Bools, Ints

_ROLES = "ended", "terminated", "done", "truncated"


class Marks(NamedTuple):
    """What each row says about the end of its episode. Every array is over rows."""

    ended: Ints  # evidence: 1, 0 or `MISSING`
    is_cut: Bools
    says_ended: Bools  # whether or not that is evidence
    is_vague: Bools  # "done", which at the horizon need not mean a terminal state


def marks_of(table: LogTable, roles: Roles, spec: ModelSpec) -> tuple[Marks, list[int], list[str]]:
    """Where the log marks the ends of episodes, the columns that say so, and any warnings."""
    found, used, warnings = dict.fromkeys(_ROLES, np.full(len(table.lines), MISSING)), [], []
    for role in (own for own in _ROLES if own in roles.of):
        column = table.columns[roles.of[role]]
        own, fault = column.each(mark_of), None
        for row in np.flatnonzero(own < MISSING)[:1]:
            fault = f"{table.place(row)}: {column.name.casefold()!r} must be yes, no or empty, not "
            fault += f"{column.text(row)!r}."
            if role == "ended":
                raise MCBRLError(
                    f"{fault} To leave it out, give columns={{{column.name!r}: None}}."
                )
        is_checklist = role == "done" and len(own) > 1 and (own == 1).all()
        is_checklist &= "episode" in roles.of and len(table.columns[roles.of["episode"]].texts) == 1
        if is_checklist:
            fault = f"{table.name}: {column.name!r} marks every row of the one episode."
        if fault:
            warnings.append(f"{fault} The column was not used.")
        else:
            found[role] = own
            used.append(roles.of[role])
    ended, terminated, done, truncated = found.values()
    is_cut = np.any([own == 1 for own in found.values()], axis=0)
    done = np.where(truncated == 1, MISSING, done)
    said = np.where(ended >= 0, ended, np.where(terminated >= 0, terminated, done))
    is_vague = (ended < 0) & (terminated < 0) & (done == 1)
    # Gymnasium's words also mark episodes of a world that cannot end, or whose state tells.
    evidence = said if spec.can_end and may_be_unseen(spec) else ended
    return Marks(evidence, is_cut, said == 1, is_vague), used, warnings
