"""From the batches' lists of outcomes to the solver's tables."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_ppl._compile.merging import Merger, Part
from mcbrl_ppl._compile.outcomes import OutcomeBatch
from mcbrl_ppl._model.pattern import Pattern, Pools, Scaled
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.table_reader import NEGLIGIBLE
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._support.machine import require_memory
from mcbrl_solver.base.arrays import Floats, Ints, first_members, group_numbers, offsets, ranks
from mcbrl_solver.problem.outcomes import Arrivals, Outcomes
from mcbrl_solver.problem.pairs import Pairs
from mcbrl_solver.problem.table import Table, proportional_rows
from mcbrl_solver.problem.tables import Tables


class _Possible(NamedTuple):
    """The outcomes that any of some worlds has. Each table has one row, and an entry for each."""

    place: Ints  # [(row, state, observation, ends), outcome]
    prob: Table
    reward: Table


class Joiner:
    """Gathers the outcomes of batches, and joins them into one `Tables`."""

    def __init__(self) -> None:
        self._groups: list[tuple[Pattern, list[Pools]]] = []  # neighbours that share a pattern
        self._sensors: list[Part] = []

    def add(self, batch: OutcomeBatch) -> None:
        if not self._groups or self._groups[-1][0] is not batch.pattern:
            self._groups.append((batch.pattern, []))
        self._groups[-1][1].append(batch.pools)
        self._sensors += [batch.sensor] if batch.sensor else []

    def tables(self, spec: ModelSpec, weights: Floats) -> Tables:
        """It can be called only once, since it frees the batches' pools as it goes."""
        joined = _merged(spec, [_possible(spec, *group) for group in self._groups])
        pairs, is_start = Pairs.where(spec.is_pair), joined.place[0] == spec.mask.size
        start = _take(joined.prob, np.flatnonzero(is_start), joined.place[1, is_start]).summed()
        steps = np.flatnonzero(~is_start)
        if self._sensors:
            sensor = Merger(self._sensors).table(spec.mask.size, spec.num_observations)
            outcomes = _with_sensor(pairs, joined, steps, sensor)
        else:
            outcomes = _with_own_observations(spec, pairs, joined, steps)
        visible = spec.visible_of_state
        return Tables(
            pairs, outcomes, spec.objective, spec.num_observations, start, visible, weights
        )


def _possible(spec: ModelSpec, pattern: Pattern, batches: list[Pools]) -> _Possible:
    """The outcomes of the pattern that one of these worlds has. It empties `batches`."""
    pools = Pools(*(np.concatenate(pool, axis=1) for pool in zip(*batches, strict=True)))
    batches.clear()
    kept = np.flatnonzero(pattern.prob.of(pools.prob.max(axis=1)) > NEGLIGIBLE)
    prob = _shared(pattern.prob, kept, pools.prob)
    reward = _shared(pattern.reward, kept, pools.reward)
    if spec.reward_range:  # one that lies outside is in a state that no run reaches
        scale = np.where(reward.source > 0, 1.0, np.clip(reward.scale, *spec.reward_range))
        reward = reward._replace(scale=scale)
    place = np.stack([pattern.row, pattern.state, pattern.observation, pattern.ends])
    return _Possible(place[:, kept], prob, reward)


def _shared(numbers: Scaled, kept: Ints, pool: Floats) -> Table:
    """The numbers of the `kept` outcomes, with equal rows of the pool stored once."""
    used, source = np.unique(numbers.source[kept], return_inverse=True)
    rows = Table.from_entries(1, 0 * used, used, pool if len(used) == len(pool) else pool[used])
    scale = numbers.scale[kept] * rows.scale[source]
    return Table(np.array([0, len(kept)]), kept, rows.source[source], scale, rows.pool)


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
    row, state, observation, ends = entries.place[:, steps]
    paid = reward.source[steps], np.unique(reward.scale[steps], return_inverse=True)[1]
    move = group_numbers(row, state, ends, *paid)
    source = prob.source[steps]
    is_mixed = np.bincount(move, source != source[first_members(move)][move]) > 0
    move = group_numbers(move, np.where(is_mixed[move], 1 + np.arange(len(move)), 0))
    first = first_members(move)
    obs_entries = prob.scale[steps], (move, observation)
    sensors, sensor, total = proportional_rows(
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


def _take(table: Table, entries: Ints, column: Ints) -> Table:
    """These entries as one row, in the new `column`s. The pool keeps row 0 and those in use."""
    used, source = np.unique(np.append(0, table.source[entries]), return_inverse=True)
    start = np.array([0, len(entries)])
    return Table(start, column.copy(), source[1:], table.scale[entries], table.pool[used])
