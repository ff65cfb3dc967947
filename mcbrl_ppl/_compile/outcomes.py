"""The compiler's boundary: a batch of any kind of world becomes one checked list of outcomes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mcbrl_ppl._compile.batch import Batch, Noun, called, require_same_spec
from mcbrl_ppl._compile.merging import Part
from mcbrl_ppl._compile.warnings import REWARD_CHECKS, reward_warnings
from mcbrl_ppl._compile.written_rewards import BatchRewards
from mcbrl_ppl._model.caveats import KNOWN, averaged_tables
from mcbrl_ppl._model.final_reward import FINAL_REWARD, checked_final_rewards
from mcbrl_ppl._model.metric_names import metric_key, metrics_among
from mcbrl_ppl._model.pattern import Pattern, Pools, Scaled, checked_pools
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.table_reader import Entries, TableReader
from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.problem.table import Table

_Named: TypeAlias = Iterable[tuple[Batch, Callable[[int], str]]]  # with what errors call a world


class OutcomeBatch(NamedTuple):
    """The checked outcomes of some worlds, and what else their source tells of them."""

    spec: ModelSpec
    pattern: Pattern
    pools: Pools
    # The observations by [next state, action], if the pattern leaves them out, as that of tables
    # does. Multiplied in, they would turn the 2,039 outcomes of Hallway.pomdp into 30,464.
    sensor: Part | None
    rewards: BatchRewards
    metrics: Mapping[str, BatchRewards]  # as much is known of each metric
    final: Part | None  # the final rewards, with the state as their key
    # All that any draw can do, judging by the batches so far; None if that is not known or needed.
    prior_pattern: Pattern | None
    warnings: Iterable[str] = ()  # worked out only if they are read


def outcome_batches(batches: Iterable[Batch], noun: Noun) -> Iterator[OutcomeBatch]:
    """This is the one place where the compiler asks which kind of world it has."""
    batches = iter(batches)
    first = next(batches)

    def named() -> _Named:
        done = 0
        for batch in chain([first], batches):
            require_same_spec(first.spec, batch.spec, called(noun, done))
            yield batch, lambda world, done=done: called(noun, done + world)  # type: ignore[misc]
            done += batch.size

    return (_of_tables if first.pattern is None else _of_patterns)(first, named())


def _of_patterns(first: Batch, batches: _Named) -> Iterator[OutcomeBatch]:
    common = first.pattern
    for batch, name_of in batches:
        spec, size, arrays, pattern = batch
        assert pattern is not None  # since the specs are the same
        pools = checked_pools(spec, pattern, arrays, size, name_of)
        common = common if pattern is common else None
        rewards = BatchRewards(size, pattern.limits, len(pools.reward) > 1)
        metrics = {
            name: BatchRewards(size, _constant_limits(spec, pattern, own), len(pool) > 1)
            for (name, own), pool in zip(pattern.metrics.items(), pools.metrics, strict=True)
        }
        yield OutcomeBatch(
            spec, pattern, pools, None, rewards, metrics, _final(batch, name_of), common
        )


def _final(batch: Batch, name_of: Callable[[int], str]) -> Part | None:
    if not batch.spec.has_final_reward:
        return None
    values = checked_final_rewards(batch.spec, batch.arrays[FINAL_REWARD], name_of)
    return Part.of(Entries(np.arange(len(values)), values), batch.size)


def _constant_limits(spec: ModelSpec, pattern: Pattern, metric: Scaled) -> tuple[float, float]:
    own = metric.scale[(metric.source == 0) & (pattern.row < spec.mask.size)]
    return float(own.min(initial=np.inf)), float(own.max(initial=-np.inf))


def _of_tables(first: Batch, batches: _Named) -> Iterator[OutcomeBatch]:
    spec, checks, pattern, first_sensor = first.spec, list(REWARD_CHECKS), None, None
    # A batch of one world does not show which of its arrays use a draw.
    shared = {"transition", "transition index", "start"} if first.size > 1 else set()
    for number, (batch, name_of) in enumerate(batches):
        reader = TableReader(spec, batch.arrays, name_of)
        moves = reader.distribution("transition")
        paid, limits = reader.rewards(moves)
        if first_sensor and spec.available is None and _shares(first, batch, "observation"):
            sensor = first_sensor._replace(size=batch.size)
        else:
            sensor = Part.of(reader.distribution("observation", moves), batch.size)
        first_sensor = first_sensor or sensor
        amounts, metrics = {}, {}
        for name in metrics_among(batch.arrays):
            amounts[name], ends = reader.metric(name, moves)
            is_shared = _shares(first, batch, metric_key(name))
            metrics[name] = BatchRewards(batch.size, ends, not is_shared)
        start = reader.distribution("start")
        own, pools = _listed(spec, moves, paid, amounts, start, limits, batch.size)
        # Neighbours on one pattern are joined without matching their outcomes.
        pattern = pattern if pattern and _are_alike(pattern, own) else own

        vary = not _shares(first, batch, "reward")
        written = None if KNOWN in batch.arrays else reader.written_rewards
        rewards = BatchRewards(batch.size, limits, vary, written, averaged_tables(batch.arrays))
        shared = {name for name in shared if _shares(first, batch, name)}
        prior = _prior_pattern(first, pattern, shared) if spec.objective.needs_ending else None
        warnings = reward_warnings(reader, checks) if vary or not number else ()
        yield OutcomeBatch(
            spec, pattern, pools, sensor, rewards, metrics, _final(batch, name_of), prior, warnings
        )


def _listed(
    spec: ModelSpec,
    moves: Entries,
    paid: Entries,
    metrics: Mapping[str, Entries],
    start: Entries,
    limits: tuple[float, float],
    size: int,
) -> tuple[Pattern, Pools]:
    """An outcome for each possible move, and then for each possible start."""
    key = np.append(moves.key, spec.mask.size * len(spec.states) + start.key)
    unpaid = Entries(start.key, np.zeros((len(start.key), 1)))
    (prob, prob_pool), (reward, reward_pool), *others = (
        _end_to_end(Part.of(steps, size).table, Part.of(starts, size).table, size)
        for steps, starts in ((moves, start), *((own, unpaid) for own in (paid, *metrics.values())))
    )
    amounts = {name: own for name, (own, _) in zip(metrics, others, strict=True)}
    pattern = replace(_pattern(spec, key, prob, reward, limits), metrics=amounts)
    return pattern, Pools(prob_pool, reward_pool, tuple(pool for _, pool in others))


def _end_to_end(head: Table, tail: Table, size: int) -> tuple[Scaled, Any]:
    source = np.append(head.source, np.where(tail.source > 0, tail.source + len(head.pool) - 1, 0))
    pools = [np.broadcast_to(pool, (len(pool), size)) for pool in (head.pool, tail.pool[1:])]
    return Scaled(source, np.append(head.scale, tail.scale)), np.concatenate(pools)


def _pattern(
    spec: ModelSpec, key: Ints, prob: Scaled, reward: Scaled, limits: tuple[float, float]
) -> Pattern:
    """`key[outcome]` is `row * states + next state`."""
    row, state = np.divmod(key, len(spec.states))
    return Pattern(row, state, 0 * row, spec.is_terminal[state], row < 0, prob, reward, limits)


def _are_alike(one: Pattern, other: Pattern) -> bool:
    mine, theirs = (
        chain((p.row, p.state), p.prob, p.reward, *p.metrics.values()) for p in (one, other)
    )
    return list(one.metrics) == list(other.metrics) and all(map(np.array_equal, mine, theirs))


def _prior_pattern(first: Batch, own: Pattern, shared: set[str]) -> Pattern | None:
    """What any draw can do, if every world has the same arrays under the names in `shared`.

    A zero in a table that depends on a draw proves nothing, since the next draw may have another
    number there. So a move is ruled out only by a shared table, or a shared index of a `Sparse`.
    """
    spec, num_states = first.spec, len(first.spec.states)
    key, is_step = own.row * num_states + own.state, own.row < spec.mask.size
    if "transition" in shared:
        steps, known = key[is_step], own.prob.scale[is_step]
    elif "transition index" in shared and "transition index" in first.arrays:
        index = first.arrays["transition index"][0]
        index = np.broadcast_to(index, (*spec.mask.shape, index.shape[-1]))[spec.is_pair]
        if ((index < 0) | (index >= num_states)).any():
            return None
        steps = np.ravel(np.flatnonzero(spec.is_pair)[:, None] * num_states + index.astype(int))
        known = np.zeros(0)
    else:
        return None
    every_start = spec.mask.size * num_states + np.arange(num_states)
    key = np.append(steps, key[~is_step] if "start" in shared else every_start)
    is_drawn = np.arange(len(key)) >= len(known)
    prob = Scaled(1 * is_drawn, np.append(known, np.ones(is_drawn.sum())))
    return _pattern(spec, key, prob, prob, own.limits)  # its rewards are never read


def _shares(first: Batch, other: Batch, table: str) -> bool:
    """Whether every world of both batches has the same table."""
    for name in (table, f"{table} index"):
        mine, theirs = first.arrays.get(name), other.arrays.get(name)
        if mine is None or theirs is None:
            if mine is not theirs:
                return False
        elif len(mine) > 1 or not np.array_equal(mine, theirs, equal_nan=True):
            return False
    return True
