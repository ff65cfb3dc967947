"""How a world moves a belief, which is all that the forward filter needs to know of it.

Tables keep their own shape. As a list of outcomes, like a step function's, their gradients took
1.5 to 2 times as long (a POMDP of 20 states, a `Sparse` MDP of 300), and an MDP's took twice as
long to compile.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from mcbrl_ppl._inference.log_rows import LogRow
from mcbrl_ppl._logs.steps import UNSTATED
from mcbrl_ppl._model.listed import Listed
from mcbrl_ppl._model.pattern import Pattern
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.world import World, arrays_of, spec_of
from mcbrl_solver.base.arrays import offsets, ranks


class BeliefMoves(NamedTuple):
    """One world's start and steps. A belief covers one *block* of states, each at its *place*.

    Either all states are in one block or, if the log always records the visible state, block
    `1 + v` holds those that show `v`. Block 0 then stands for a start that was not stated.
    """

    # From a record and `[place]` a mass, the mass `[has ended, place]` that the action moves and
    # that gives the recorded observation. The first axis has length 1 if no record marks endings.
    move: Callable[[LogRow, Any], Any]
    start: Any  # [block, place], probabilities
    visible: Any  # [block, place], the visible state, or `UNSTATED` where there is no state
    is_pair: Any  # [state, action], whether a run can take that action there

    def block(self, visible: Any) -> Any:
        return visible + 1 if len(self.start) > 1 else 0


class MoveReader:
    """Reads the worlds of one model. It sorts each step function's outcomes only once."""

    def __init__(self) -> None:
        self._sorted: WeakKeyDictionary[Pattern, dict[bool, Any]] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return MoveReader, ()

    def __call__(self, world: World, is_complete: bool) -> Callable[[], BeliefMoves]:
        """The result is to be called within `jax.jit`, for a log that `is_complete` or is not."""
        spec, arrays = spec_of(world), arrays_of(world)
        if isinstance(world, Listed):
            known = self._sorted.setdefault(world.pattern, {})
            if is_complete not in known:
                known[is_complete] = _sorted(spec, world.pattern, is_complete)
            return Partial(_of_list, known[is_complete], arrays["prob"])
        moves = arrays.get("transition index"), arrays["transition"]
        if spec.is_mdp and is_complete:
            return Partial(_of_seen_states, arrays["start"], moves, spec.is_pair)
        seen = None if spec.is_mdp else (arrays.get("observation index"), arrays["observation"])
        visible = spec.visible_of_state.astype(np.int32)
        return Partial(_of_tables, arrays["start"], moves, spec.is_pair, seen, visible)


class _SortedOutcomes(NamedTuple):
    """A step function's outcomes, in order of the block that they leave, the action and `seen`."""

    first: Any  # [block * actions + action], its first outcome; and then the number of outcomes
    seen: Any  # [outcome], the full observation or, with one block, the observation alone
    state: Any  # [outcome], the one before
    target: Any  # [outcome], the place after, plus the number of places if the run ends
    prob: Any  # `Scaled`
    window: Any  # 0, 1, …, for at least as many outcomes as may fit one record
    start: Any  # its states, and their `Scaled` probabilities
    place: Any  # [state]
    states: Any  # [block, place], or -1
    visible: Any  # [block, place]
    is_pair: Any


def _sorted(spec: ModelSpec, pattern: Pattern, has_blocks: bool) -> Any:
    visible, num_actions = spec.visible_of_state, len(spec.actions)
    block = (1 + visible) * has_blocks
    place = ranks(block)
    states = np.full((block.max() + 1, place.max() + 1), -1)
    states[block, place] = np.arange(len(place))
    (state, action), is_start = np.divmod(pattern.row, num_actions), pattern.row == spec.mask.size
    entry = np.flatnonzero(~is_start)
    again = entry[np.isin(state[entry], pattern.state[is_start]) & has_blocks]  # for block 0
    group = np.append(0 * again, block[state[entry]]) * num_actions
    entry = np.append(again, entry)
    group += action[entry]
    seen = has_blocks * visible[pattern.state] * spec.num_observations + pattern.observation
    key = group * len(spec.full_observations) + has_blocks * seen[entry]
    width = int(np.unique(key, return_counts=True)[1].max(initial=1))
    # Worlds that are listed one by one differ a little in size, and each would be compiled anew.
    entry = np.pad(entry[np.argsort(key, kind="stable")], (0, _round_up(len(key)) - len(key)))
    outcomes = _SortedOutcomes(
        first=offsets(np.bincount(group, minlength=len(states) * num_actions)),
        seen=seen[entry],
        state=state[entry],
        target=(place[pattern.state] + states.shape[1] * pattern.ends)[entry],
        prob=jax.tree.map(lambda column: column[entry], pattern.prob),
        window=np.arange(width if has_blocks else _round_up(width)),
        start=jax.tree.map(lambda column: column[is_start], (pattern.state, pattern.prob)),
        place=place,
        states=states,
        visible=np.append(visible, UNSTATED)[states],
        is_pair=spec.is_pair,
    )
    # JAX remembers an int64 constant's width, and fails if it meets it in the other precision.
    return jax.tree.map(lambda own: own.astype(np.int32) if own.dtype == int else own, outcomes)


def _round_up(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _of_list(outcomes: _SortedOutcomes, pool: Any) -> BeliefMoves:
    has_blocks, (first_state, first_prob) = len(outcomes.states) > 1, outcomes.start
    start = jnp.zeros(len(outcomes.place) + 1).at[first_state].add(first_prob.of(pool))

    def move(record: LogRow, mass: Any) -> Any:
        group = found.block(record.before) * outcomes.is_pair.shape[1] + record.action
        first, end = outcomes.first[group], outcomes.first[group + 1]
        seen = record.full_obs if has_blocks else record.observation
        at = outcomes.window + (_bisect(outcomes.seen, first, end, seen) if has_blocks else first)
        fits = (at < end) & ((seen == UNSTATED) | (outcomes.seen[at] == seen))
        before = mass[outcomes.place[outcomes.state[at]]]
        if has_blocks:
            before = jnp.where(record.before == UNSTATED, start[outcomes.state[at]], before)
        flow = jnp.where(fits, before * outcomes.prob.scale[at] * pool[outcomes.prob.source[at]], 0)
        return jnp.zeros(2 * len(mass)).at[outcomes.target[at]].add(flow).reshape(2, -1)

    by_block = start[outcomes.states].at[0, 0].set(1) if has_blocks else start[None, :-1]
    found = BeliefMoves(move, by_block, outcomes.visible, outcomes.is_pair)
    return found


def _bisect(values: Any, low: Any, high: Any, wanted: Any) -> Any:
    """The first position from `low` on whose value is not below `wanted`, or else `high`."""

    def halve(_: Any, ends: Any) -> Any:
        low, high = ends
        middle = (low + high) // 2
        is_below = (low < high) & (values[middle] < wanted)
        return jnp.where(is_below, middle + 1, low), jnp.where(is_below, high, middle)

    return jax.lax.fori_loop(0, len(values).bit_length(), halve, (low, high))[0]


def _of_tables(start: Any, moves: Any, is_pair: Any, seen: Any, visible: Any) -> BeliefMoves:
    after, prob = _columns(moves, is_pair)
    seen = seen and _columns(seen, jnp.ones_like(is_pair))
    by_ending = jnp.stack([is_pair.any(axis=1), ~is_pair.any(axis=1)])

    def move(record: LogRow, mass: Any) -> Any:
        action, observation = record.action, record.observation
        moved = jnp.zeros_like(mass).at[after[:, action]].add(mass[:, None] * prob[:, action])
        if seen is not None:
            noticed = jnp.sum(seen[1][:, action] * (seen[0][:, action] == observation), axis=1)
            moved *= jnp.where(observation == UNSTATED, 1, noticed)
        return moved * by_ending

    return BeliefMoves(move, start[None] / start.sum(), visible[None], is_pair)


def _of_seen_states(start: Any, moves: Any, is_pair: Any) -> BeliefMoves:
    """An MDP's tables, with a block for each state. A state shows whether the run ended."""
    (after, prob), start = _columns(moves, is_pair), start / start.sum()
    first = jnp.zeros(is_pair.shape[::-1])  # [action, next state], from an unstated start
    first = first.at[jnp.arange(len(first))[:, None], after].add(start[:, None, None] * prob)

    def move(record: LogRow, _: Any) -> Any:
        row = record.before, record.action
        known = jnp.sum(prob[row] * (after[row] == record.visible))
        from_start = first[record.action, record.visible]
        return jnp.where(record.before == UNSTATED, from_start, known)[None, None]

    visible = jnp.arange(-1, len(start))[:, None]
    return BeliefMoves(move, jnp.append(1.0, start)[:, None], visible, is_pair)


def _columns(table: tuple[Any, Any], is_used: Any) -> tuple[Any, Any]:
    """(index, probability), each [state, action, entry], for a dense table too.

    A row that `is_used` sums to 1. The others, which may hold anything, become 0.
    """
    index, value = jnp.arange(table[1].shape[-1]) if table[0] is None else table[0], table[1]
    shape = jnp.broadcast_shapes(index.shape, value.shape, (*is_used.shape, 1))
    value = jnp.broadcast_to(value, shape).astype(float)
    value = jnp.where(is_used[..., None] & (value > 0), value, 0.0)
    sums = value.sum(axis=-1, keepdims=True)
    return jnp.broadcast_to(index, shape), value / jnp.where(sums > 0, sums, 1.0)
