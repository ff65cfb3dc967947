"""From batches of listed worlds to the solver's tables."""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_ppl._compile.batch import Batch, Noun, called, require_same_spec
from mcbrl_ppl._compile.ending import longest_run_of_patterns
from mcbrl_ppl._compile.merging import Merger, Part
from mcbrl_ppl._compile.pools import Pools, checked_pools, possible_outcomes
from mcbrl_ppl._compile.written_rewards import RewardFacts
from mcbrl_ppl._model.listed import Pattern
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError, counted
from mcbrl_ppl._support.machine import require_memory
from mcbrl_solver.base.arrays import Floats, Ints, first_members, group_numbers, offsets, ranks
from mcbrl_solver.problem.outcomes import Arrivals, Outcomes
from mcbrl_solver.problem.pairs import Pairs
from mcbrl_solver.problem.table import Table, proportional_rows
from mcbrl_solver.problem.tables import Tables


class _Entries(NamedTuple):
    """The outcomes of several worlds."""

    place: Ints  # [(row, state, observation, ends), outcome]
    prob: Table
    reward: Table


def join_listed(
    batches: Iterable[Batch], count: int, noun: Noun, weights: Floats
) -> tuple[ModelSpec, Tables, RewardFacts]:
    checked: list[tuple[Pattern, Pools]] = []
    done = 0
    for batch in batches:
        if not done:
            spec = batch.spec
            # As for tables: three copies while joining, and eight arrays for the first bounds.
            numbers = 3 * sum(batch.arrays[name].shape[1] for name in Pools._fields)
            needed = 8.0 * count * (numbers + 8 * spec.mask.size)
            require_memory(needed, f"A problem of {counted(count, 'world')}", "Use fewer samples.")
        require_same_spec(spec, batch.spec, called(noun, done))
        assert batch.pattern is not None  # since the spec has variables
        checked.append((batch.pattern, checked_pools(batch, batch.pattern, noun, done)))
        done += batch.size
    parts = [
        _entries(spec, pattern, [pools for _, pools in alike])
        for pattern, alike in groupby(checked, lambda part: part[0])
    ]
    entries = parts[0] if len(parts) == 1 else _merged(spec, parts)

    pairs, is_start = Pairs.where(spec.is_pair), entries.place[0] == spec.mask.size
    start = _take(entries.prob, np.flatnonzero(is_start), entries.place[1, is_start])
    outcomes = _outcomes(spec, pairs, entries, np.flatnonzero(~is_start))
    tables = Tables(
        pairs, outcomes, spec.objective, spec.num_observations, start.summed(),
        spec.visible_of_state, weights,
    )  # fmt: skip
    drawn = outcomes.reward.pool[1:]
    low = min(drawn.min(initial=np.inf), *(pattern.limits[0] for pattern, _ in checked))
    high = max(drawn.max(initial=-np.inf), *(pattern.limits[1] for pattern, _ in checked))
    vary = any(len(pools.reward) > 1 for _, pools in checked)
    steps = longest_run_of_patterns(spec, [pattern for pattern, _ in checked])
    return spec, tables, RewardFacts((float(low), float(high)), vary, longest_run=steps)


def _entries(spec: ModelSpec, pattern: Pattern, batches: list[Pools]) -> _Entries:
    pools = Pools(*(np.concatenate(pool, axis=1) for pool in zip(*batches, strict=True)))
    kept, prob, reward = possible_outcomes(spec, pattern, pools)
    place = np.stack([pattern.row, pattern.state, pattern.observation, pattern.ends])
    return _Entries(place[:, kept], prob, reward)


def _merged(spec: ModelSpec, parts: list[_Entries]) -> _Entries:
    """Outcomes in the same place are matched in the order of their rewards."""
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
    return _Entries(np.stack(np.unravel_index(prob.column, wide)[:4]), prob, table("reward"))


def _outcomes(spec: ModelSpec, pairs: Pairs, entries: _Entries, steps: Ints) -> Outcomes:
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
    """As a single row, with no more of the pool than it needs."""
    used, source = np.unique(np.append(0, table.source[entries]), return_inverse=True)
    start = np.array([0, len(entries)])
    return Table(start, column.copy(), source[1:], table.scale[entries], table.pool[used])
