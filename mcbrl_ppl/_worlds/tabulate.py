"""From batches of worlds to the solver's tables, with one pattern for all of them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._support.machine import require_memory
from mcbrl_ppl._worlds.batch import Batch, require_same_frame
from mcbrl_ppl._worlds.entries import Entries, Reader
from mcbrl_ppl._worlds.labels import Frame
from mcbrl_solver.arrays import Floats, Ints, distinct, offsets
from mcbrl_solver.tables import Table, Tables


class Tabulated(NamedTuple):
    frame: Frame
    tables: Tables
    reward_limits: tuple[float, float]  # over the whole reward table of all these worlds
    rewards_differ: bool


class _Part(NamedTuple):
    """One batch's entries of one table, with their values already shared."""

    key: Ints
    table: Table
    size: int


def tabulate(
    batches: Iterable[Batch], count: int, noun: str, weights: Floats | None = None
) -> Tabulated:
    parts: dict[str, list[_Part]] = {"transition": [], "reward": [], "observation": [], "start": []}
    low, high, done, rewards_differ = np.inf, -np.inf, 0, False
    for batch in batches:
        if not done:
            first = batch
        require_same_frame(first.frame, batch.frame, f"{noun} {done}")
        reader = Reader(batch, noun, done)
        entries = {"transition": reader.distribution("transition")}
        entries["reward"], limits = reader.rewards(entries["transition"].key)
        for name in ("observation", "start"):
            if not done or not _shares(first, batch, name):
                entries[name] = reader.distribution(name)
        for name, found in parts.items():
            part = _share(entries[name]) if name in entries else found[0]
            found.append(part._replace(size=batch.size))
        if not done:
            _require_room(batch.frame, [found[0] for found in parts.values()], count)
        low, high = min(low, limits[0]), max(high, limits[1])
        rewards_differ = rewards_differ or not _shares(first, batch, "reward")
        done += batch.size

    frame = first.frame
    num_states, num_rows = len(frame.states), len(frame.states) * len(frame.actions)
    tables = Tables(
        num_actions=len(frame.actions),
        num_observations=frame.num_observations,
        discount=frame.discount,
        transition=_merge(parts["transition"], num_rows, num_states),
        reward=_merge(parts["reward"], num_rows, num_states, absent_is_free=True),
        observation=_merge(parts["observation"], num_rows, frame.num_observations),
        start=_merge(parts["start"], 1, num_states),
        terminal=frame.is_terminal,
        visible=frame.visible_of_state,
        weights=np.full(count, 1 / count) if weights is None else weights,
    )
    return Tabulated(frame, tables, (float(low), float(high)), rewards_differ)


def _shares(first: Batch, other: Batch, table: str) -> bool:
    """Whether every world of both batches has the same table."""
    pairs: list[tuple[Any, Any]] = [
        (first.arrays.get(name), other.arrays.get(name)) for name in (table, f"{table} index")
    ]
    return all(
        (mine is None and theirs is None)
        or (mine is not None and len(mine) == 1 and np.array_equal(mine, theirs))
        for mine, theirs in pairs
    )


def _share(entries: Entries) -> _Part:
    zeros = np.zeros_like(entries.key)
    return _Part(entries.key, Table.from_entries(1, zeros, zeros, entries.value), 0)


def _require_room(frame: Frame, parts: list[_Part], count: int) -> None:
    # Three copies of the tables while merging; the solver's first bounds hold about eight arrays
    # over states and actions.
    numbers = 3 * sum(len(part.table.pool) for part in parts)
    numbers += 8 * len(frame.states) * len(frame.actions)
    require_memory(8.0 * numbers * count, f"A problem of {count:,} worlds", "Use fewer samples.")


def _merge(
    parts: list[_Part], num_rows: int, num_columns: int, absent_is_free: bool = False
) -> Table:
    """An entry that a batch lacks is 0, or with `absent_is_free` whatever keeps it shared."""
    distinct_parts = list({id(part.table): part for part in parts}.values())
    key = distinct(np.concatenate([part.key for part in distinct_parts]))
    absent = np.zeros(len(key))
    if absent_is_free:
        for part in distinct_parts:
            table = part.table
            absent[np.searchsorted(key, part.key)] = table.scale * table.pool[table.source, 0]

    def spread(part: _Part, among: Ints) -> tuple[Ints, Floats]:
        source, scale = np.zeros(len(key), np.int64), absent.copy()
        at = np.searchsorted(key, part.key)
        source[at], scale[at] = part.table.source, part.table.scale
        return source[among], scale[among]

    # Entries of one kind have equal values in every batch, so one of each kind stands for all.
    everything, kind = np.arange(len(key)), np.zeros(len(key), np.int64)
    for part in distinct_parts:
        for feature in spread(part, everything):
            code = np.unique(feature, return_inverse=True)[1]
            kind = np.unique(kind * len(key) + code, return_inverse=True)[1]
    examples = np.unique(kind, return_index=True)[1]
    ends = offsets(np.array([part.size for part in parts]))
    values = np.empty((len(examples), ends[-1]))
    for part, begin, end in zip(parts, ends, ends[1:], strict=False):
        source, scale = spread(part, examples)
        values[:, begin:end] = scale[:, None] * part.table.pool[source]
    kinds = _share(Entries(examples, values)).table
    row, column = np.divmod(key, num_columns)
    start = offsets(np.bincount(row, minlength=num_rows))
    return Table(start, column, kinds.source[kind], kinds.scale[kind], kinds.pool)
