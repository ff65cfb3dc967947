"""From the tables of some worlds to checked, normalised sparse entries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_ppl._model.caveats import KNOWN, LIMITS, STALE, averaged_tables
from mcbrl_ppl._model.cells import Shape, any_over_shared, shared_axes
from mcbrl_ppl._model.metric_names import metric_key
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import AssumptionError, MCBRLError
from mcbrl_solver.base.arrays import Bools, Floats, Ints

SUM_TOLERANCE = 1.001e-4
ROUNDED_BELOW_ZERO = -2e-7  # what 1 - p - q can come to in float32
NEGLIGIBLE = 1e-40  # smaller probabilities are dropped, since their products are slow subnormals
_AXES = {
    "transition": "state, action, next state",
    "observation": "next state, action, observation",
}
_FORBIDDING = "To forbid an action in a state, give available=, a mask [state, action]."


class Entries(NamedTuple):
    """The cells of one table that are not 0 in every world."""

    key: Ints  # [entry], row * columns + column, rising
    value: Floats  # [entry, world], with one column if the worlds agree


class TableReader:
    """Checks the numbers in the tables of some worlds, and lists their entries.

    `arrays` is as `arrays_of` gives it, with a first axis for the worlds, of length 1 if they
    share the array. `name_of(world)` is what an error calls one of them, and `amounts` what
    it calls the table under "reward".
    """

    def __init__(
        self,
        spec: ModelSpec,
        arrays: dict[str, Any],
        name_of: Callable[[int], str],
        amounts: str = "reward",
    ) -> None:
        self.spec, self.arrays, self._name_of, self._amounts = spec, arrays, name_of, amounts

    def distribution(self, name: str, moves: Entries | None = None) -> Entries:
        """The entries of a table of probabilities. `moves` tell which observations matter."""
        spec, num_columns = self.spec, self._num_columns(name)
        needed = self._needed_rows(name, moves)
        if name == "observation" and spec.is_mdp:
            return Entries(np.arange(len(needed)), np.ones((len(needed), 1)))
        key, value = self._entries(name)
        row = key // num_columns
        sums = np.zeros((len(needed), value.shape[1]))
        rows, first = np.unique(row, return_index=True)
        with np.errstate(invalid="ignore", over="ignore"):
            sums[rows] = np.add.reduceat(value, first) if len(key) else 0
        invalid = ~(np.isfinite(value) & (value >= ROUNDED_BELOW_ZERO))
        faulty = ~(np.abs(sums - 1) <= SUM_TOLERANCE)
        faulty[row[np.nonzero(invalid)[0]], np.nonzero(invalid)[1]] = True
        if (faulty & needed[:, None]).any():
            world, bad_row = np.argwhere((faulty & needed[:, None]).T)[0]
            wrong = np.flatnonzero(invalid[:, world] & (row == bad_row))
            entry = (key[wrong[0]], value[wrong[0], world]) if len(wrong) else None
            raise self._row_error(name, world, bad_row, sums[bad_row, world], entry)

        kept = needed | (~faulty.any(axis=1) & (name == "observation"))
        key, value = key[kept[row]], value[kept[row]]
        value = np.where(value > NEGLIGIBLE, value, 0.0)
        _, first, row = np.unique(key // num_columns, return_index=True, return_inverse=True)
        if len(key):
            # A row that is right to rounding stays as it is, so that shared entries stay shared.
            sums = np.add.reduceat(value, first)
            value /= np.where(np.abs(sums - 1) < 1e-15, 1.0, sums)[row]
        possible = value.any(axis=1)
        key, value = key[possible], value[possible]
        if name == "observation":
            blank = np.flatnonzero(~kept) * num_columns
            at = np.searchsorted(key, blank)
            key, value = np.insert(key, at, blank), np.insert(value, at, 1.0, axis=0)
        return Entries(key, value)

    def rewards(self, moves: Entries) -> tuple[Entries, tuple[float, float]]:
        """The rewards of these transitions, and the least and the most in the whole table."""
        arrays = self.arrays
        self._refuse_stale_means()
        read = self._sparse_rewards if "reward index" in arrays else self._dense_rewards
        gathered, (key, cells) = read(moves.key)
        if KNOWN in arrays:
            # The other cells are mere filling, and the original's limits stand in for them.
            self._refuse_unknown(moves)
            filling = np.clip(0.0, *(self.spec.reward_range or arrays[LIMITS][0]))
            gathered = np.where(moves.value > 0, gathered, filling)
            self._check_rewards(moves.key, gathered.T)
            cells = np.append(gathered, arrays[LIMITS])
        else:
            self._check_rewards(key, cells.T)
        limits = cells.min(initial=np.inf), cells.max(initial=-np.inf)
        return Entries(moves.key, gathered), limits

    def metric(self, name: str, moves: Entries) -> tuple[Entries, tuple[float, float]]:
        """As `rewards`, for one of the metrics."""
        key, spec = metric_key(name), replace(self.spec, reward_range=None)
        own = {
            f"reward{end}": self.arrays[key + end]
            for end in ("", " index")
            if key + end in self.arrays
        }
        return TableReader(spec, own, self._name_of, key).rewards(moves)

    def written_rewards(self) -> tuple[Shape, Entries]:
        """Every reward other than 0, in the smallest shape that holds them."""
        if "reward index" in self.arrays:
            return self.spec.move_shape, self._listed_rewards
        table = shared_axes(self._reward_table())
        cells = table.reshape(len(table), -1)
        key = np.flatnonzero((cells != 0).any(axis=0))
        return table.shape[1:], Entries(key, np.ascontiguousarray(cells[:, key].T))

    @cached_property
    def _listed_rewards(self) -> Entries:
        return self._entries("reward")

    def _reward_table(self) -> Floats:
        """[world, state, action, next state]"""
        table = np.asarray(self.arrays["reward"], float)
        return table if table.ndim == 4 else table[..., None]

    def _refuse_stale_means(self) -> None:
        for table in averaged_tables(self.arrays):
            for world in np.flatnonzero(self.arrays[STALE[table]])[:1]:
                outcome = "next state" if table == "transition" else table
                raise MCBRLError(
                    f"{table} in {self._name_of(world)} was replaced, but the "
                    f"rewards come from a file, as means over the {outcome} under the file's own "
                    f"{table} table. Give replace the reward= that goes with the new table too."
                )

    def _refuse_unknown(self, moves: Entries) -> None:
        unknown = np.stack([~np.isin(moves.key, own) for own in self.arrays[KNOWN]])
        for world, entry in np.argwhere(unknown & (moves.value.T > 0))[:1]:
            row, arrival = divmod(moves.key[entry], len(self.spec.states))
            raise MCBRLError(
                f"{self._place('transition', world, row)} can lead to "
                f"{self.spec.states[arrival]!r}, but the reward of that move is not known: this "
                "world came from a file or a problem that kept only the rewards of the moves that "
                "it could make. Give replace a reward= too."
            )

    def _sparse_rewards(self, moves: Ints) -> tuple[Floats, Entries]:
        """The rewards of these moves, and every reward of an available action."""
        key, value = self._listed_rewards
        is_pair, num_states = self.spec.is_pair.ravel(), len(self.spec.states)
        live = is_pair[key // num_states]
        key, value = key[live], value[live]
        if len(key) == is_pair.sum() * num_states:
            return value[np.searchsorted(key, moves)], Entries(key, value)
        # A last entry stands for all the cells that are not listed.
        at = np.where(np.isin(moves, key), np.searchsorted(key, moves), -1)
        value = np.concatenate([value, np.zeros((1, value.shape[1]))])
        unlisted = np.setdiff1d(np.arange(len(key) + 1), key)[0]
        return value[at], Entries(np.append(key, unlisted), value)

    def _dense_rewards(self, moves: Ints) -> tuple[Floats, Entries]:
        table, full = self._reward_table(), self.spec.move_shape
        state, action, arrival = np.unravel_index(moves, full)
        gathered = np.broadcast_to(table, (len(table), *full))[:, state, action, arrival].T
        position = np.indices(table.shape[1:]).reshape(3, -1)
        live = any_over_shared(self.spec.is_pair, table.shape[1:3])[position[0], position[1]]
        key = np.ravel_multi_index(tuple(position[:, live]), full)
        return gathered, Entries(key, table.reshape(len(table), -1)[:, live].T)

    def _check_rewards(self, key: Ints, cells: Floats) -> None:
        low, high = self.spec.reward_range or (-np.inf, np.inf)
        wrong = ~np.isfinite(cells) | (cells < low) | (cells > high)
        if wrong.any():
            world, cell = np.argwhere(wrong)[0]
            value = cells[world, cell]
            place = self._place("reward", world, key[cell] // len(self.spec.states))
            if np.isfinite(value):
                raise AssumptionError(
                    f"{place} holds {value:.9g}, outside reward_range ({low:g}, {high:g}). Widen "
                    "the range or, if the prior has no limit, truncate it."
                )
            if self._amounts != "reward":
                raise MCBRLError(f"{place} holds {value}. Metrics must be finite: use 0 for none.")
            hint = f" {_FORBIDDING}" if value == -np.inf else ""
            raise MCBRLError(f"{place} holds {value}. Rewards must be finite.{hint}")

    def _needed_rows(self, name: str, moves: Entries | None) -> Bools:
        spec = self.spec
        if name != "observation":
            return np.ones(1, bool) if name == "start" else spec.is_pair.ravel()
        # What is seen on arriving in a terminal state matters to no decision.
        needed = np.ones_like(spec.mask) & ~spec.is_terminal[:, None]
        if spec.available is not None and moves is not None:
            _, action, arrival = np.unravel_index(moves.key, spec.move_shape)
            is_reached = np.zeros_like(needed)
            is_reached[arrival, action] = True
            needed &= is_reached
        return needed.ravel()

    def _num_columns(self, name: str) -> int:
        return self.spec.num_observations if name == "observation" else len(self.spec.states)

    def _entries(self, name: str) -> Entries:
        value = np.asarray(self.arrays[name], float)
        index = self.arrays.get(f"{name} index")
        rows = () if name == "start" else (len(self.spec.states), len(self.spec.actions))
        if index is not None:
            return self._sparse_entries(name, index, value, rows)
        cells = np.broadcast_to(value, (len(value), *rows, value.shape[-1])).reshape(len(value), -1)
        key = np.flatnonzero((cells != 0).any(axis=0))
        return Entries(key, np.ascontiguousarray(cells[:, key].T))

    def _sparse_entries(self, name: str, index: Any, value: Any, rows: tuple[int, ...]) -> Entries:
        index, value = (with_axes(array, 4) for array in (np.asarray(index), value))
        shape = np.broadcast_shapes(index.shape, value.shape, (1, *rows, 1))
        if len(index) > 1:
            index, value = (np.broadcast_to(a, shape).reshape(shape[0], -1) for a in (index, value))
            used = np.nonzero(value != 0)  # (world, place)
            key, entry = self._keys(name, index[used], used[1] // shape[-1], used[0])
            sums = np.bincount(entry * shape[0] + used[0], value[used], len(key) * shape[0])
            return Entries(key, sums.reshape(-1, shape[0]).astype(float))

        # All the worlds share the index, so one sparse product adds up the repeats of all.
        cells = value.reshape(len(value), -1)
        cell = np.broadcast_to(
            np.arange(cells.shape[1]).reshape(value.shape[1:]), shape[1:]
        ).ravel()
        place = np.flatnonzero((cells != 0).any(axis=0)[cell])
        column, world = np.broadcast_to(index[0], shape[1:]).ravel(), (cells != 0).argmax(axis=0)
        key, entry = self._keys(name, column[place], place // shape[-1], world[cell[place]])
        adding = sparse.csr_array(
            (np.ones(len(place)), (entry, cell[place])), shape=(len(key), cells.shape[1])
        )
        return Entries(key, adding @ cells.T)

    def _keys(self, name: str, column: Ints, row: Ints, world: Ints) -> tuple[Ints, Ints]:
        """The distinct keys of a `Sparse` table's places, and which of them each place has."""
        num_columns = self._num_columns(name)
        is_outside = (column < 0) | (column >= num_columns)
        if name != "observation" and is_outside.any():  # a row that is ignored may hold anything
            column = np.where(is_outside & ~self.spec.is_pair.ravel()[row], 0, column)
        for at in np.flatnonzero((column < 0) | (column >= num_columns))[:1]:
            raise MCBRLError(
                f"{self._place(name, world[at], row[at])} has the index {column[at]}, but its "
                f"columns run from 0 to {num_columns - 1}."
            )
        return np.unique(row * num_columns + column.astype(np.int64), return_inverse=True)

    def _place(self, name: str, world: int, row: int) -> str:
        place = f"{self._amounts if name == 'reward' else name} in {self._name_of(world)}"
        if name == "start":
            return place
        state, action = divmod(row, len(self.spec.actions))
        return (
            f"{place}, at state {self.spec.states[state]!r} and action "
            f"{self.spec.actions[action]!r},"
        )

    def _row_error(
        self, name: str, world: int, row: int, total: float, entry: tuple[int, float] | None
    ) -> MCBRLError:
        place = self._place(name, world, row)
        if entry is not None:
            columns = self.spec.observations if name == "observation" else self.spec.states
            column = (columns or ())[entry[0] % self._num_columns(name)]
            return MCBRLError(
                f"{place} gives {column!r} the probability {entry[1]:g}, and sums to {total:g}. "
                "Probabilities must lie between 0 and 1."
            )
        message = f"{place} sums to {total:.6g}, not 1."
        if name == "transition" and total == 0:
            message += f" {_FORBIDDING} To end a run there, list the state in terminal=."
        table = np.asarray(self.arrays[name], float)
        if name != "start" and f"{name} index" not in self.arrays:
            for axis, order in ((1, (2, 1, 0)), (2, (0, 2, 1))):
                if np.allclose(table.sum(axis=axis), 1, atol=SUM_TOLERANCE):
                    return MCBRLError(
                        f"{message} Its axes must be [{_AXES[name]}], and another axis does sum "
                        f"to 1: transposing it may fit, as {name}.transpose{order}."
                    )
        return MCBRLError(message)


def with_axes(stack: Any, count: int) -> Any:
    """Add axes after the first, as broadcasting would have done for a single world."""
    return stack.reshape(len(stack), *[1] * (count - stack.ndim), *stack.shape[1:])
