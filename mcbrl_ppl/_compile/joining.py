"""From the batches' lists of outcomes to the solver's tables."""

from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_ppl._compile.merging import Merger, Part
from mcbrl_ppl._compile.metrics import zeros_like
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
    metrics: dict[str, Table]


class _Arranged(NamedTuple):
    """The start, which may list a state twice, the outcomes, and each metric on their entries."""

    start: Table
    outcomes: Outcomes
    metrics: dict[str, Table]


class _Filling(NamedTuple):
    """How some worlds fill a pattern. Each table has one row, and an entry for each source in use.

    Sources that are equal in these worlds share a row of its pool, and constant ones share row 0.
    """

    pattern: Pattern
    is_possible: Bools  # [outcome], in any of them
    prob: Table
    reward: Table
    metrics: dict[str, Table]

    @property
    def tables(self) -> tuple[Table, ...]:
        return self.prob, self.reward, *self.metrics.values()

    def with_tables(self, prob: Table, reward: Table, *metrics: Table) -> "_Filling":
        named = dict(zip(self.pattern.metrics, metrics, strict=True))
        return self._replace(prob=prob, reward=reward, metrics=named)

    @staticmethod
    def of(pattern: Pattern, batches: list[Pools]) -> "_Filling":
        """It empties `batches`."""
        each = ((own.prob, own.reward, *own.metrics) for own in batches)
        pools = [np.concatenate(pool, axis=1) for pool in zip(*each, strict=True)]
        batches.clear()
        is_possible = pattern.prob.of(pools[0].max(axis=1)) > NEGLIGIBLE

        def shared(numbers: Scaled, pool: Floats) -> Table:
            used = np.flatnonzero(np.bincount(numbers.source[is_possible]))
            own = pool if len(used) == len(pool) else pool[used]
            return Table.from_entries(1, 0 * used, used, own)

        numbers = pattern.prob, pattern.reward, *pattern.metrics.values()
        prob, reward, *metrics = map(shared, numbers, pools)
        named = dict(zip(pattern.metrics, metrics, strict=True))
        return _Filling(pattern, is_possible, prob, reward, named)

    def differs_only_in_pools(self, other: "_Filling") -> bool:
        mine, theirs = (
            (f.is_possible, *(part for t in f.tables for part in t[:-1])) for f in (self, other)
        )
        return self.pattern is other.pattern and all(map(np.array_equal, mine, theirs))


class LastLayout:
    """Keeps how the outcomes of a step function's last sample of worlds were arranged.

    Arranging them is most of the cost of a sample, and the next one of that model usually differs
    only in the numbers of its pools. What is kept has, in place of each pool, its rows' numbers.
    """

    def __init__(self) -> None:
        self._kept: tuple[ModelSpec, _Filling, _Arranged] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LastLayout, ()

    def filled(self, spec: ModelSpec, pairs: Pairs, filling: _Filling) -> _Arranged:
        """The result is the same whatever was kept."""
        kept = self._kept
        if kept is None or kept[0] != spec or not kept[1].differs_only_in_pools(filling):
            numbered = (
                t._replace(pool=np.arange(1.0 * len(t.pool))[:, None]) for t in filling.tables
            )
            blank = filling.with_tables(*numbered)
            kept = self._kept = spec, blank, _arranged(spec, pairs, _possible(spec, blank), [])
        start, (prob, reward, arrivals), metrics = kept[2]

        def fill(table: Table, numbers: Table = filling.prob) -> Table:
            return table._replace(pool=numbers.pool[table.pool[:, 0].astype(np.int64)])

        arrivals = arrivals._replace(observation=fill(arrivals.observation))
        outcomes = Outcomes(fill(prob), fill(reward, filling.reward), arrivals)
        metrics = {name: fill(table, filling.metrics[name]) for name, table in metrics.items()}
        return _Arranged(fill(start), outcomes, metrics)


class Joiner:
    """Gathers the outcomes of batches, and joins them into one `Tables`."""

    def __init__(self, layout: LastLayout | None = None) -> None:
        self._groups: list[tuple[Pattern, list[Pools]]] = []  # neighbours that share a pattern
        self._sensors: list[Part] = []
        self._finals: list[Part] = []
        self._layout = layout

    def add(self, batch: OutcomeBatch) -> None:
        if not self._groups or self._groups[-1][0] is not batch.pattern:
            self._groups.append((batch.pattern, []))
        self._groups[-1][1].append(batch.pools)
        self._sensors += [batch.sensor] if batch.sensor else []
        self._finals += [batch.final] if batch.final else []

    def tables(self, spec: ModelSpec, weights: Floats) -> tuple[Tables, dict[str, Table]]:
        """With each metric's table. Call it only once, since it frees the batches' pools."""
        pairs, fillings = Pairs.where(spec.is_pair), starmap(_Filling.of, self._groups)
        if self._layout and len(self._groups) == 1 and not self._sensors:
            start, outcomes, metrics = self._layout.filled(spec, pairs, next(fillings))
        else:
            joined = _merged(spec, [_possible(spec, filling) for filling in fillings])
            start, outcomes, metrics = _arranged(spec, pairs, joined, self._sensors)
        visible = spec.visible_of_state
        final = Merger(self._finals).table(1, len(visible)) if self._finals else None
        return Tables(
            pairs,
            outcomes,
            spec.objective,
            spec.num_observations,
            start.summed(),
            visible,
            weights,
            final,
        ), metrics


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
    metrics = {name: table(own, filling.metrics[name]) for name, own in pattern.metrics.items()}
    return _Possible(np.stack([part[kept] for part in parts]), prob, reward, metrics)


def _arranged(spec: ModelSpec, pairs: Pairs, entries: _Possible, sensors: list[Part]) -> _Arranged:
    """Rows of pools are only copied."""
    is_start = entries.place[0] == spec.mask.size
    start = _take(entries.prob, np.flatnonzero(is_start), entries.place[1, is_start])
    steps = np.flatnonzero(~is_start)
    if not sensors:
        outcomes, taken = _with_own_observations(spec, pairs, entries, steps)
    else:
        sensor = Merger(sensors).table(spec.mask.size, spec.num_observations)
        outcomes, taken = _with_sensor(pairs, entries, steps, sensor), steps
    prob = outcomes.prob
    metrics = {
        name: _take(table, taken, prob.column)._replace(start=prob.start)
        for name, table in entries.metrics.items()
    }
    return _Arranged(start, outcomes, metrics)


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

    def table(tables: list[Table], is_amount: bool = True) -> Table:
        own = zip(keys, tables, strict=True)
        merger = Merger([Part(key, t, t.pool.shape[1]) for key, t in own], is_amount)
        require_memory(24.0 * merger.numbers, "Joining these worlds", "Use fewer samples.")
        return merger.table(1, int(np.prod(wide)))

    prob, reward = table([p.prob for p in parts], False), table([p.reward for p in parts])
    metrics = {
        name: table([part.metrics.get(name) or zeros_like(part.reward) for part in parts])
        for name in dict.fromkeys(name for part in parts for name in part.metrics)
    }
    return _Possible(np.stack(np.unravel_index(prob.column, wide)[:4]), prob, reward, metrics)


def _with_sensor(pairs: Pairs, entries: _Possible, steps: Ints, sensor: Table) -> Outcomes:
    row, state = entries.place[:2, steps]
    start = offsets(np.bincount(row, minlength=pairs.number.size))
    prob, reward = (_take(t, steps, state)._replace(start=start) for t in entries[1:3])
    return Outcomes.of_moves(pairs, prob, reward, sensor)


def _with_own_observations(
    spec: ModelSpec, pairs: Pairs, entries: _Possible, steps: Ints
) -> tuple[Outcomes, Ints]:
    """Outcomes that differ only in what is seen, in the same shares in every world, become one.

    So a noisy sensor does not multiply the solver's work. It also returns an entry of each outcome.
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
    return Outcomes(probs._replace(scale=total[order]), rewards, arrivals), steps[first[order]]


def _moves(entries: _Possible, steps: Ints) -> Ints:
    """[step], equal for outcomes that differ only in what is seen and in a constant factor."""
    (row, state, _, ends), amounts = entries.place[:, : len(steps)], []
    for table in (entries.reward, *entries.metrics.values()):
        amounts += [table.source[steps], np.unique(table.scale[steps], return_inverse=True)[1]]
    move = group_numbers(row, state, ends, *amounts)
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
