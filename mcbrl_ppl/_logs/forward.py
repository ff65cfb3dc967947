"""The probability of each logged step in each world, by the forward algorithm.

It is plain NumPy, so that a saved plan can answer without JAX, which takes over 1 s to import, and
without the agents' kernel, which takes 3 s to compile. That kernel also cannot sum over gaps.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_ppl._logs.steps import START, UNKNOWN_ACTION, UNSTATED, LogSteps
from mcbrl_solver.base.arrays import Bools, Floats, Ints, members
from mcbrl_solver.problem.tables import Tables

_KEPT_MOVES = 512


class Belief(NamedTuple):
    """The state's distribution in each world. State `s + num_states` is `s` after the run ended."""

    state: Ints  # [place]
    mass: Floats  # [place, world]


class _Moves(NamedTuple):
    """The moves from some states that agree with what one entry recorded."""

    origin: Ints  # [move], a place before
    probability: Floats  # [move, world]
    state: Ints  # [place] after
    gather: sparse.csr_array  # [place, move]


class Forward:
    """Follows a log's entries in all worlds at once, and sums over what they do not record."""

    def __init__(self, tables: Tables, steps: LogSteps) -> None:
        self._tables, self._steps = tables, steps
        self._moves = lru_cache(_KEPT_MOVES)(self._find_moves)

    def follow(self, entries: range) -> Iterator[tuple[Belief, Floats]]:
        """The belief after each entry, and `[world]` its probability. The first is a start."""
        steps = self._steps.take(slice(entries.start, entries.stop))
        columns = steps.action, steps.visible, steps.observation, steps.endings, steps.may_be_over
        records = zip(*(column.tolist() for column in columns), strict=True)
        for record, is_evidence in zip(records, steps.is_evidence.tolist(), strict=True):
            action, visible, *_ = record
            if action == START:
                belief, probability = self.start(visible)
            else:
                moves = self._moves(belief.state.tobytes(), *record)
                belief, probability = self._step(belief, moves, visible, is_evidence)
            yield belief, probability

    def start(self, visible: int) -> tuple[Belief, Floats]:
        """A world that cannot start there was put there, in any hidden state.

        A start that no world has was set by hand, and has probability 1.
        """
        table = self._tables.start
        entries = np.flatnonzero(self._fits(visible, table.column))
        state, mass = table.column[entries].astype(np.int64), table.values(entries)
        total = mass.sum(axis=0)
        probability = total if total.any() and visible != UNSTATED else np.ones_like(total)
        return self._normalised(Belief(state, mass), visible), probability

    def anywhere(self, visible: int) -> Belief:
        """The uniform belief over the states that fit."""
        state = np.flatnonzero(self._fits(visible, slice(None)))
        return Belief(state, np.full((len(state), self._tables.num_worlds), 1 / len(state)))

    def _fits(self, visible: int, states: Ints | slice) -> Bools:
        return self._steps.allows(visible, self._tables.visible[states])

    def _normalised(self, belief: Belief, visible: int) -> Belief:
        """A world that has no mass gets the uniform belief."""
        total = belief.mass.sum(axis=0)
        if total.all():
            return Belief(belief.state, belief.mass / total)
        anywhere = self.anywhere(visible)
        state = np.union1d(anywhere.state, belief.state)
        mass = np.zeros((len(state), len(total)))
        mass[np.searchsorted(state, anywhere.state)] = anywhere.mass * (total == 0)
        mass[np.searchsorted(state, belief.state)] += belief.mass / np.where(total > 0, total, 1)
        return Belief(state, mass)

    def _step(
        self, belief: Belief, moves: _Moves, visible: int, is_evidence: bool
    ) -> tuple[Belief, Floats]:
        mass = moves.gather @ (belief.mass[moves.origin] * moves.probability)
        probability = mass.sum(axis=0)
        if is_evidence and not probability.all():
            # A world that misses the step goes on from where the others are.
            mass = np.where(probability > 0, mass, mass.sum(axis=1, keepdims=True))
        return self._normalised(Belief(moves.state, mass), visible), probability

    def _find_moves(
        self, states: bytes, action: int, visible: int, seen: int, ended: int, may_be_over: bool
    ) -> _Moves:
        tables, before = self._tables, np.frombuffer(states, np.int64)
        table, arrivals, size = tables.moves, tables.outcomes.arrivals, tables.num_states
        actions = slice(None) if action == UNKNOWN_ACTION else slice(action, action + 1)
        pairs = np.where(before[:, None] < size, tables.pairs.number[before % size, actions], -1)
        is_taken = pairs >= 0  # [place, action]
        move, owner = members(table.start, pairs[is_taken])
        origin, arrival = np.nonzero(is_taken)[0][owner], table.column[move]
        fits = (ended < 0) | (arrivals.ends[arrival] == (ended == 1))
        kept = np.flatnonzero(fits & self._fits(visible, arrivals.state[arrival]))
        noticed: Floats = np.ones(1)
        if seen != UNSTATED:
            entry, at = members(arrivals.observation.start, arrival[kept])
            is_it = arrivals.observation.column[entry] == seen
            kept, noticed = kept[at[is_it]], arrivals.observation.values(entry[is_it])
        origin, after = (
            origin[kept],
            (arrivals.state[arrival] + size * arrivals.ends[arrival])[kept],
        )
        probability = table.values(move[kept]) * noticed / is_taken.sum(axis=1)[origin, None]
        if may_be_over:
            stays = np.flatnonzero((before >= size) & self._fits(visible, before % size))
            origin, after = np.append(origin, stays), np.append(after, before[stays])
            probability = np.vstack([probability, np.ones((len(stays), tables.num_worlds))])
        state, place = np.unique(after.astype(np.int64), return_inverse=True)
        gather = sparse.csr_array(
            (np.ones(len(place)), (place, np.arange(len(place)))), (len(state), len(place))
        )
        return _Moves(origin, probability, state, gather)
