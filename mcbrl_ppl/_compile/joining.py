"""From the batches' lists of outcomes to the solver's tables."""

from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_ppl._compile.merging import Merger, Part
from mcbrl_ppl._compile.outcomes import OutcomeBatch
from mcbrl_ppl._model.pattern import Pattern, Pools, Scaled
from mcbrl_ppl._model.sparse_rows import rows_up_to_scale
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.table_reader import NEGLIGIBLE
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._support.machine import require_memory
from mcbrl_solver.base.arrays import (
    Bools,
    Floats,
    Ints,
    first_members,
    group_numbers,
    offsets,
    ranks,
)
from mcbrl_solver.problem.outcomes import Arrivals, Outcomes
from mcbrl_solver.problem.pairs import Pairs
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables


class _Possible(NamedTuple):
    """The outcomes that any of some worlds has. Each table has one row, and an entry for each."""

    place: Ints  # [(row, state, observation, ends), outcome]
    prob: Table
    reward: Table


class _Filling(NamedTuple):
    """How some worlds fill a pattern. Each table has one row, and an entry for each source in use.

    Sources that are equal in these worlds share a row of its pool, and constant ones share row 0.
    """

    pattern: Pattern
    is_possible: Bools  # [outcome], in any of them
    prob: Table
    reward: Table

    @staticmethod
    def of(pattern: Pattern, batches: list[Pools]) -> "_Filling":
        """It empties `batches`."""
        pools = Pools(*(np.concatenate(pool, axis=1) for pool in zip(*batches, strict=True)))
        batches.clear()
        is_possible = pattern.prob.of(pools.prob.max(axis=1)) > NEGLIGIBLE

        def shared(numbers: Scaled, pool: Floats) -> Table:
            used = np.flatnonzero(np.bincount(numbers.source[is_possible]))
            own = pool if len(used) == len(pool) else pool[used]
            return Table.from_entries(1, 0 * used, used, own)

        return _Filling(pattern, is_possible, *map(shared, (pattern.prob, pattern.reward), pools))

    def differs_only_in_pools(self, other: "_Filling") -> bool:
        mine, theirs = ((f.is_possible, *f.prob[:-1], *f.reward[:-1]) for f in (self, other))
        return self.pattern is other.pattern and all(map(np.array_equal, mine, theirs))


class LastLayout:
    """Keeps how the outcomes of a step function's last sample of worlds were arranged.

    Arranging them is most of the cost of a sample, and the next one of that model usually differs
    only in the numbers of its pools. What is kept has, in place of each pool, its rows' numbers.
    """

    def __init__(self) -> None:
        self._kept: tuple[ModelSpec, _Filling, Table, Outcomes] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LastLayout, ()

    def filled(self, spec: ModelSpec, pairs: Pairs, filling: _Filling) -> tuple[Table, Outcomes]:
        """The start and the outcomes, which are the same whatever was kept."""
        kept = self._kept
        if kept is None or kept[0] != spec or not kept[1].differs_only_in_pools(filling):
            numbered = (t._replace(pool=np.arange(1.0 * len(t.pool))[:, None]) for t in filling[2:])
            blank = _Filling(filling.pattern, filling.is_possible, *numbered)
            kept = self._kept = spec, blank, *_arranged(spec, pairs, _possible(spec, blank), [])
        start, (prob, reward, arrivals) = kept[2:]

        def fill(table: Table, numbers: Table = filling.prob) -> Table:
            return table._replace(pool=numbers.pool[table.pool[:, 0].astype(np.int64)])

        arrivals = arrivals._replace(observation=fill(arrivals.observation))
        return fill(start), Outcomes(fill(prob), fill(reward, filling.reward), arrivals)


class Joiner:
    """Gathers the outcomes of batches, and joins them into one `Tables`."""

    def __init__(self, layout: LastLayout | None = None) -> None:
        self._groups: list[tuple[Pattern, list[Pools]]] = []  # neighbours that share a pattern
        self._sensors: list[Part] = []
        self._layout = layout

    def add(self, batch: OutcomeBatch) -> None:
        if not self._groups or self._groups[-1][0] is not batch.pattern:
            self._groups.append((batch.pattern, []))
        self._groups[-1][1].append(batch.pools)
        self._sensors += [batch.sensor] if batch.sensor else []

    def tables(self, spec: ModelSpec, weights: Floats) -> Tables:
        """It can be called only once, since it frees the batches' pools as it goes."""
        pairs, fillings = Pairs.where(spec.is_pair), starmap(_Filling.of, self._groups)
        if self._layout and len(self._groups) == 1 and not self._sensors:
            start, outcomes = self._layout.filled(spec, pairs, next(fillings))
        else:
            joined = _merged(spec, [_possible(spec, filling) for filling in fillings])
            start, outcomes = _arranged(spec, pairs, joined, self._sensors)
        visible = spec.visible_of_state
        return Tables(
            pairs, outcomes, spec.objective, spec.num_observations, start.summed(), visible, weights
        )


def _possible(spec: ModelSpec, filling: _Filling) -> _Possible:
    """The outcomes of the pattern that one of these worlds has."""
    pattern, kept = filling.pattern, np.flatnonzero(filling.is_possible)

    def table(numbers: Scaled, sources: Table) -> Table:
        entry = _renumbered(numbers.source[kept])[1]
        scale = numbers.scale[kept] * sources.scale[entry]
        return Table(np.array([0, len(kept)]), kept, sources.source[entry], scale, sources.pool)

    prob, reward = table(pattern.prob, filling.prob), table(pattern.reward, filling.reward)
    if spec.reward_range:  # one that lies outside is in a state that no run reaches
        scale = np.where(reward.source > 0, 1.0, np.clip(reward.scale, *spec.reward_range))
        reward = reward._replace(scale=scale)
    parts = pattern.row, pattern.state, pattern.observation, pattern.ends
    return _Possible(np.stack([part[kept] for part in parts]), prob, reward)


def _arranged(
    spec: ModelSpec, pairs: Pairs, entries: _Possible, sensors: list[Part]
) -> tuple[Table, Outcomes]:
    """The start, which may list a state twice, and the outcomes. Rows of pools are only copied."""
    is_start = entries.place[0] == spec.mask.size
    start = _take(entries.prob, np.flatnonzero(is_start), entries.place[1, is_start])
    steps = np.flatnonzero(~is_start)
    if not sensors:
        return start, _with_own_observations(spec, pairs, entries, steps)
    sensor = Merger(sensors).table(spec.mask.size, spec.num_observations)
    return start, _with_sensor(pairs, entries, steps, sensor)


def _merged(spec: ModelSpec, parts: list[_Possible]) -> _Possible:
    """One list for all. Outcomes in the same place are matched in the order of their rewards."""
    if len(parts) == 1:
        return parts[0]
    slots = [ranks(group_numbers(*part.place)) for part in parts]
    shape = spec.mask.size + 1, len(spec.states), spec.num_observations, 2
    try:
        wide = (*shape, 1 + max(int(slot.max()) for slot in slots))
        keys = [
            np.ravel_multi_index((*p.place, s), wide) for p, s in zip(parts, slots, strict=True)
        ]
    except ValueError:
        raise MCBRLError("These worlds have too many states and observations to join.") from None

    def table(name: str) -> Table:
        own = [(key, getattr(part, name)) for key, part in zip(keys, parts, strict=True)]
        merger = Merger([Part(key, t, t.pool.shape[1]) for key, t in own], name == "reward")
        require_memory(24.0 * merger.numbers, "Joining these worlds", "Use fewer samples.")
        return merger.table(1, int(np.prod(wide)))

    prob = table("prob")
    return _Possible(np.stack(np.unravel_index(prob.column, wide)[:4]), prob, table("reward"))


def _with_sensor(pairs: Pairs, entries: _Possible, steps: Ints, sensor: Table) -> Outcomes:
    row, state = entries.place[:2, steps]
    start = offsets(np.bincount(row, minlength=pairs.number.size))
    prob, reward = (_take(t, steps, state)._replace(start=start) for t in entries[1:])
    return Outcomes.of_moves(pairs, prob, reward, sensor)


def _with_own_observations(
    spec: ModelSpec, pairs: Pairs, entries: _Possible, steps: Ints
) -> Outcomes:
    """Outcomes that differ only in what is seen, in the same shares in every world, become one.

    So a noisy sensor does not multiply the solver's work.
    """
    prob, reward = entries.prob, entries.reward
    row, state, observation, ends = entries.place[:, : len(steps)]  # the start's row is the last
    move = _moves(entries, steps)
    first = first_members(move)
    obs_entries = prob.scale[steps], (move, observation)
    sensors, sensor, total = rows_up_to_scale(
        sparse.csr_array(obs_entries, (len(first), spec.num_observations))
    )

    origin, action = np.divmod(row[first], len(spec.actions))
    arrival = group_numbers(state[first], action, ends[first], sensor)
    example = first_members(arrival)
    seen = sensors[sensor[example]]
    columns = seen.indices.astype(np.int64)
    table = Table(seen.indptr.astype(np.int64), columns, 0 * columns, seen.data, prob.pool[:1])
    arrivals = Arrivals(state[first][example], action[example], ends[first][example] > 0, table)

    pair = pairs.number[origin, action]
    order = np.lexsort((arrival, pair))
    start = offsets(np.bincount(pair, minlength=pairs.size))
    probs, rewards = (
        _take(numbers, steps[first[order]], arrival[order])._replace(start=start)
        for numbers in (prob, reward)
    )
    return Outcomes(probs._replace(scale=total[order]), rewards, arrivals)


def _moves(entries: _Possible, steps: Ints) -> Ints:
    """[step], equal for outcomes that differ only in what is seen and in a constant factor."""
    (row, state, _, ends), reward = entries.place[:, : len(steps)], entries.reward
    amount = np.unique(reward.scale[steps], return_inverse=True)[1]
    move = group_numbers(row, state, ends, reward.source[steps], amount)
    source = entries.prob.source[steps]
    is_mixed = np.bincount(move, source != source[first_members(move)][move]) > 0
    if not is_mixed.any():
        return move
    return group_numbers(move, np.where(is_mixed[move], 1 + np.arange(len(move)), 0))


def _take(table: Table, entries: Ints, column: Ints) -> Table:
    """These entries as one row, in the new `column`s. The pool keeps row 0 and those in use."""
    used, source = _renumbered(np.append(0, table.source[entries]))
    start = np.array([0, len(entries)])
    return Table(start, column.copy(), source[1:], table.scale[entries], table.pool[used])


def _renumbered(source: Ints) -> tuple[Ints, Ints]:
    """The sources in use, and each entry's place among them. It is `np.unique` without a sort."""
    is_used = np.bincount(source) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[source]
