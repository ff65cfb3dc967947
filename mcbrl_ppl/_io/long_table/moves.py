"""`Moves`: the rows of a long table as numbers, with the checks that can name a line."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcbrl_ppl._io.long_table.columns import MOVE_NAMES, labels_in, read_columns
from mcbrl_ppl._io.parsing import MOST_ENTRIES
from mcbrl_ppl._logs.numeric_columns import numbers_in
from mcbrl_ppl._logs.roles import key_of
from mcbrl_ppl._logs.table import LogTable
from mcbrl_ppl._model.labels import Label, Names
from mcbrl_ppl._model.table_reader import ROUNDED_BELOW_ZERO, SUM_TOLERANCE
from mcbrl_ppl._support.errors import MCBRLError, counted, listing
from mcbrl_solver.base.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Moves:
    """A long table. Every array is `[row]`, and holds numbers among the labels, or values."""

    table: LogTable
    states: Names
    actions: Names
    worlds: Names | None  # None without such a column, when the table is one world
    world: Ints
    state: Ints
    action: Ints
    next_state: Ints
    prob: Floats
    reward: Floats
    weight: Floats | None

    @staticmethod
    def read(source: Any, sheet: str | None) -> Moves:
        table, columns = read_columns(source, MOVE_NAMES, sheet)
        states, ends = labels_in(table, [columns["state"], columns["next_state"]], "state")
        actions, [action] = labels_in(table, [columns["action"]], "action")
        worlds, world = None, 0 * action
        if "world" in columns:
            worlds, [world] = labels_in(table, [columns["world"]], "world")
        numeric = [columns[role] for role in ("probability", "reward", "weight") if role in columns]
        prob, reward, *weight = numbers_in(table, numeric)
        if key_of(columns["reward"].name).startswith("cost"):
            reward = 0.0 - reward
        moves = Moves(
            table, states, actions, worlds, world, ends[0], action, ends[1], prob, reward,
            weight[0] if weight else None,
        )  # fmt: skip
        moves.require_room(1)
        moves._check_probabilities()
        return moves

    @property
    def shape(self) -> tuple[int, int, int]:
        """[world, state, action]"""
        return len(self.worlds or [0]), len(self.states), len(self.actions)

    @cached_property
    def pair(self) -> Ints:
        """[row], its flat place in `shape`."""
        return np.ravel_multi_index((self.world, self.state, self.action), self.shape)

    @cached_property
    def available(self) -> Bools:
        """[state, action]"""
        mask = np.zeros(self.shape[1:], bool)
        mask[self.state, self.action] = True
        return mask

    def require_room(self, width: int) -> None:
        worlds, states, actions = self.shape
        if (size := worlds * states * actions * width) > MOST_ENTRIES:
            raise MCBRLError(
                f"{self.table.name}: {counted(worlds, 'world')}, {counted(states, 'state')} and "
                f"{counted(actions, 'action')} make {size:,} entries, and the limit is "
                f"{MOST_ENTRIES:,}. Use fewer worlds."
            )

    def weights(self) -> dict[Label, float] | None:
        if self.weight is None:
            return None
        self.table.refuse(self.weight < 0, "a world's weight may not be negative.")
        first = np.unique(self.world, return_index=True)[1]  # [world], a row
        for row in np.flatnonzero(self.weight != self.weight[first][self.world])[:1]:
            other = first[self.world[row]]
            raise MCBRLError(
                f"{self.table.place(row)}: the weight{self._in_world(row)} is "
                f"{self.weight[row]:.15g}, but was {self.weight[other]:.15g} at "
                f"{self._line(other)}. A world has one weight, in all its rows."
            )
        if not self.weight.any():
            raise MCBRLError(f"{self.table.name}: every world has the weight 0.")
        return dict(zip(self.worlds or [0], self.weight[first].tolist(), strict=True))

    def _check_probabilities(self) -> None:
        is_outside = (self.prob < ROUNDED_BELOW_ZERO) | (self.prob > 1 + SUM_TOLERANCE)
        for row in np.flatnonzero(is_outside)[:1]:
            raise MCBRLError(
                f"{self.table.place(row)}: the probability is {self.prob[row]:g}, but must lie "
                "between 0 and 1."
            )
        sums = np.bincount(self.pair, self.prob)[self.pair]
        for row in np.flatnonzero(np.abs(sums - 1) > SUM_TOLERANCE)[:1]:
            rows = np.flatnonzero(self.pair == self.pair[row])
            lines, hint = listing(self.table.lines[rows].tolist(), 6), ""
            if not sums[row]:
                hint = " If the action is not available there, leave those rows out."
            elif len({*self.next_state[rows]}) < len(rows):
                hint = " A next state is listed more than once."
                hint += " For several worlds, add a column 'world'." * (self.worlds is None)
            raise MCBRLError(
                f"{self.table.place(row)}: the probabilities of {self._pair_text(row)}"
                f"{self._in_world(row)} sum to {sums[row]:.6g}, not 1. They are at "
                f"{self._unit}{'s' * (len(rows) > 1)} {lines}.{hint}"
            )
        has_rows = np.zeros(self.shape, bool)
        has_rows.flat[self.pair] = True
        shares = has_rows.mean(axis=0)[self.state, self.action]  # [row], of the worlds
        # A pair that few worlds have is likeliest to be the slip.
        if shares[row := int(shares.argmin())] < 1 and self.worlds:
            other = self.worlds[has_rows[:, self.state[row], self.action[row]].argmin()]
            raise MCBRLError(
                f"{self.table.place(row)}: {self._pair_text(row)} have rows{self._in_world(row)}, "
                f"but none in world {other!r}. All worlds need the same states and actions."
            )

    @property
    def _unit(self) -> str:
        return self.table.where.rpartition(" ")[2]

    def _line(self, row: int) -> str:
        return f"{self._unit} {self.table.lines[row]}"

    def _pair_text(self, row: int) -> str:
        state, action = self.states[self.state[row]], self.actions[self.action[row]]
        return f"state {state!r} and action {action!r}"

    def _in_world(self, row: int) -> str:
        return f" in world {self.worlds[self.world[row]]!r}" if self.worlds else ""
