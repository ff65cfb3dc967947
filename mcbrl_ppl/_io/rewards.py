"""A file's rewards as a world's table, with those of impossible moves wherever they fit."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._compile.rebuild import MOST_CELLS, is_small, table_from_keys
from mcbrl_ppl._io.export_notes import ExportNote
from mcbrl_ppl._model.caveats import Caveats
from mcbrl_ppl._model.cells import Shape, shared_axes
from mcbrl_solver.base.arrays import Floats, Ints


class FileRewards(NamedTuple):
    """A file's reward function, which can be read at any moves without listing all of them."""

    at: Callable[[Ints, Ints, Ints], Floats]  # (state, action, next state): mean over observations
    varying: set[str]  # which of "state", "action", "next" and "observation" may matter
    spread: int  # the most observations that one mean takes in
    limits: tuple[float, float]  # no reward is less, or more
    nonzero: Callable[[], Ints | None] = lambda: None  # keys of all that may not be 0, if few


def reward_table(
    rewards: FileRewards, full: Shape, moves: Ints, note: ExportNote | None
) -> tuple[Any, Caveats]:
    """`moves` are the flat keys of the possible ones, and `note` is that of our own export."""
    note = note or ExportNote(True, (), ())
    averaged = ["observation"] * ("observation" in rewards.varying)
    caveats = Caveats(means_over=tuple(sorted({*note.means_over, *averaged})))
    table = _whole_table(rewards, full) if note.is_whole else None
    if table is not None:
        return table, caveats
    known, limits = np.sort(moves), (*rewards.limits, *note.limits)
    table = table_from_keys(full, known, _values(rewards, known, full))
    return table, caveats._replace(known=known, limits=(min(limits), max(limits)))


def _values(rewards: FileRewards, key: Ints, shape: Shape) -> Floats:
    return rewards.at(*np.unravel_index(key, shape)) + 0.0  # a cost of 0 is not -0


def _whole_table(rewards: FileRewards, full: Shape) -> Any:
    """The rewards of all moves, or None if they are too many."""
    # The probabilities of observations depend on the action and the next state.
    varying = rewards.varying | ({"action", "next"} if "observation" in rewards.varying else set())
    shape = (
        full[0] if "state" in varying else 1,
        full[1] if "action" in varying else 1,
        full[2] if "next" in varying else 1,
    )
    size = math.prod(shape)
    if not is_small(shape) and shape[0] > 1 and shape[2] > 1:
        key = rewards.nonzero()
        if key is not None and len(key) * rewards.spread <= MOST_CELLS:
            return table_from_keys(full, key, _values(rewards, key, full))
    if size * rewards.spread > max(MOST_CELLS, full[0] * full[1]):
        return None
    table = shared_axes(_values(rewards, np.arange(size), shape).reshape(shape))
    if table.shape[2] == 1:
        return np.broadcast_to(table[..., 0], full[:2])
    key = np.flatnonzero(table)
    return table_from_keys(table.shape, key, table.ravel()[key])
