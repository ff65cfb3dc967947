"""The chance of each logged step in each world, by the forward algorithm.

It is plain NumPy, so that a saved plan can answer without first compiling a kernel.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_solver.base.arrays import Floats, Ints, members
from mcbrl_solver.problem.tables import Tables

_KEPT_MOVES = 512


class Where(NamedTuple):
    """P(state | the episode so far, hypothesis). Past the last state, one where the run ended."""

    state: Ints  # [place]
    mass: Floats  # [place, hypothesis]


class _Moves(NamedTuple):
    origin: Ints  # [move], a place before
    chance: Floats  # [move, hypothesis]
    state: Ints  # [place] after
    gather: sparse.csr_array  # [place, move]


class Forward:
    """A signal, a visible state or an ending of -1 was not stated."""

    def __init__(self, tables: Tables) -> None:
        self.tables, self._moves = tables, lru_cache(_KEPT_MOVES)(self._find_moves)

    def start(self, visible: int) -> tuple[Where, Floats]:
        """With its chance. A world that cannot start there was put there, in any hidden state."""
        table = self.tables.start
        entries = np.flatnonzero((visible < 0) | (self.tables.visible[table.column] == visible))
        state, mass = table.column[entries], table.values(entries)
        chance = mass.sum(axis=0)
        if chance.all():
            return Where(state, mass / chance), chance
        anywhere = self.anywhere(visible)
        is_own = np.searchsorted(anywhere.state, state)
        joint = anywhere.mass * (chance == 0)
        joint[is_own] += mass / np.where(chance > 0, chance, 1)
        return Where(anywhere.state, joint), chance

    def anywhere(self, visible: int) -> Where:
        state = np.flatnonzero((visible < 0) | (self.tables.visible == visible))
        return Where(state, np.full((len(state), self.tables.num_hypotheses), 1 / len(state)))

    def step(self, where: Where, action: int, signal: int, ended: int) -> tuple[Where, Floats]:
        """With its chance. A world in which that is 0 goes on from where the others are."""
        moves = self._moves(where.state.tobytes(), action, signal, ended)
        mass = moves.gather @ (where.mass[moves.origin] * moves.chance)
        chance = mass.sum(axis=0)
        if chance.all():
            return Where(moves.state, mass / chance), chance
        if not chance.any():
            return self.anywhere(signal // self.tables.num_observations), chance
        mass = np.where(chance > 0, mass, mass.sum(axis=1, keepdims=True))
        return Where(moves.state, mass / mass.sum(axis=0)), chance

    def _find_moves(self, states: bytes, action: int, signal: int, ended: int) -> _Moves:
        tables, before = self.tables, np.frombuffer(states, np.int64)
        table, arrivals = tables.moves, tables.outcomes.arrivals
        pair = tables.pairs.number[before % tables.num_states, action]
        places = np.flatnonzero((pair >= 0) & (before < tables.num_states))
        move, owner = members(table.start, pair[places])
        arrival = table.column[move]
        fits = (ended < 0) | (arrivals.ends[arrival] == (ended == 1))
        seen: Floats = np.ones(1)
        if signal < 0:
            kept = np.flatnonzero(fits)
        else:
            part, observation = divmod(signal, tables.num_observations)
            kept = np.flatnonzero(fits & (tables.visible[arrivals.state[arrival]] == part))
            sighting, at = members(arrivals.observation.start, arrival[kept])
            is_it = arrivals.observation.column[sighting] == observation
            kept, seen = kept[at[is_it]], arrivals.observation.values(sighting[is_it])
        after = arrivals.state[arrival[kept]] + tables.num_states * arrivals.ends[arrival[kept]]
        state, place = np.unique(after.astype(np.int64), return_inverse=True)
        gather = sparse.csr_array(
            (np.ones(len(kept)), (place, np.arange(len(kept)))), (len(state), len(kept))
        )
        return _Moves(places[owner[kept]], table.values(move[kept]) * seen, state, gather)
