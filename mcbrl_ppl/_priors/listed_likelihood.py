"""The likelihood of a log in a listed world, where what is seen may depend on a step's luck."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._priors.log_rows import SET_BY_HAND, START, log_total
from mcbrl_ppl._priors.summed_likelihood import Incomplete, summed_log_likelihood
from mcbrl_ppl._worlds.frame import Frame
from mcbrl_ppl._worlds.listed import Listed, Pattern
from mcbrl_ppl._worlds.world import frame_of
from mcbrl_solver.base.arrays import ranks


class _Index(NamedTuple):
    """Outcomes by their *key*: the visible state before, the action and the signal.

    An outcome is listed again under -1 for a start that the log does not state, and under -1 for an
    ending whose observation it does not state.
    """

    key: Any  # [entry], rising
    source: Any  # [entry]
    scale: Any  # [entry]
    state: Any  # [entry], the one before
    place_after: Any  # [entry], of the next state among those with its visible part
    ends: Any  # [entry]
    window: Any  # 0, 1, …, as many as share a key
    place: Any  # [state]
    states: Any  # [visible state, place], or -1
    start: Any  # [(state, source), entry]
    start_scale: Any  # [entry]
    shape: Any  # of the keys, each from -1


_INDEXES: WeakKeyDictionary[Pattern, _Index] = WeakKeyDictionary()


def listed_log_likelihood(world: Listed, rows: Any) -> Any:
    if world.pattern not in _INDEXES:
        _INDEXES[world.pattern] = _indexed(frame_of(world), world.pattern)
    index = _INDEXES[world.pattern]
    return _log_likelihood(index, world.arrays["chance"], rows, index.states.shape[1] > 1)


def listed_summed_log_likelihood(world: Listed, log: Incomplete) -> Any:
    frame, pattern = frame_of(world), world.pattern
    state, action = np.divmod(pattern.row, len(frame.actions))
    is_start = pattern.row == frame.mask.size
    entry = np.flatnonzero(~is_start)
    place = ranks(action[entry])
    by_action = np.full((len(frame.actions), _round_up(int(place.max(initial=0)) + 1)), -1)
    by_action[action[entry], place] = entry
    after = pattern.state + len(frame.states) * pattern.ends
    columns = state, after, pattern.observation, pattern.chance.source
    start = pattern.state[is_start], pattern.chance.source[is_start]
    return _summed_log_likelihood(
        world.arrays["chance"],
        np.where(by_action >= 0, np.stack(columns)[:, by_action], 0).astype(np.int32),
        np.where(by_action >= 0, pattern.chance.scale[by_action], 0),
        (*np.array(start, np.int32), pattern.chance.scale[is_start]),
        frame.is_pair,
        frame.visible_of_state.astype(np.int32),
        log,
    )


@jax.jit
def _summed_log_likelihood(
    pool: Any, outcomes: Any, scale: Any, start: Any, is_pair: Any, visible: Any, log: Incomplete
) -> Any:
    """`outcomes` is [(state, state after, observation, source), action, place]."""
    before, after, seen, source = outcomes
    probability, size = scale * pool[source], len(visible)

    def move(mass: Any, action: Any, observation: Any) -> Any:
        flow = mass[before[action]] * probability[action]
        flow *= (observation < 0) | (seen[action] == observation)
        return jnp.zeros(2 * size).at[after[action]].add(flow).reshape(2, size)

    first = jnp.zeros(size).at[start[0]].add(start[2] * pool[start[1]])
    return summed_log_likelihood(move, first, is_pair, visible, log)


def _indexed(frame: Frame, pattern: Pattern) -> _Index:
    visible, place = frame.visible_of_state, ranks(frame.visible_of_state)
    state, action = np.divmod(pattern.row, len(frame.actions))
    is_start = pattern.row == frame.mask.size
    entry = np.flatnonzero(~is_start)
    before = visible[state[entry]]
    signal = visible[pattern.state[entry]] * frame.num_observations + pattern.observation[entry]
    again = np.isin(state[entry], pattern.state[is_start])
    entry, signal = np.append(entry, entry[again]), np.append(signal, signal[again])
    before = np.append(before, np.full(again.sum(), -1))
    again = pattern.ends[entry]
    entry, before = np.append(entry, entry[again]), np.append(before, before[again])
    signal = np.append(signal, np.full(again.sum(), -1))
    shape = len(frame.visible_states) + 1, len(frame.actions) + 1, len(frame.signals) + 1
    key = np.ravel_multi_index((before + 1, action[entry] + 1, signal + 1), shape)
    order = np.argsort(key, kind="stable")
    # Worlds that are listed one by one differ a little in size, and each would be compiled anew.
    spare = _round_up(len(order)) - len(order)
    entry = np.pad(entry[order], (0, spare))
    key = np.pad(key[order], (0, spare), constant_values=np.prod(shape))
    states = np.full((len(frame.visible_states), place.max() + 1), -1)
    states[visible, place] = np.arange(len(place))
    source, scale = pattern.chance
    return _Index(
        key, source[entry], scale[entry], state[entry], place[pattern.state[entry]],
        pattern.ends[entry], np.arange(np.unique(key[: len(order)], return_counts=True)[1].max()),
        place, states, np.stack([pattern.state[is_start], source[is_start]]), scale[is_start],
        np.array(shape),
    )  # fmt: skip


def _round_up(count: int) -> int:
    return 1 << (count - 1).bit_length()


@partial(jax.jit, static_argnums=3)
def _log_likelihood(index: _Index, pool: Any, rows: Any, has_hidden: bool) -> Any:
    # One more place, for the -1 in `index.states`.
    first, source = index.start
    start = jnp.zeros(len(index.place) + 1).at[first].add(index.start_scale * pool[source])

    def step(belief: Any, row: Any) -> tuple[Any, Any]:
        action, signal, before, _, ended = row
        key = ((before + 1) * index.shape[1] + action + 1) * index.shape[2] + signal + 1
        at = jnp.searchsorted(index.key, key) + index.window
        fits = (at < len(index.key)) & (index.key[at] == key)
        fits &= (ended < 0) | (index.ends[at] == (ended == 1))
        state = index.state[at]
        flow = jnp.where(before < 0, start[state], belief[index.place[state]])
        flow = jnp.where(fits, flow * index.scale[at] * pool[index.source[at]], 0.0)
        moved = jnp.zeros_like(belief).at[index.place_after[at]].add(flow)
        alike = index.states[signal]
        by_hand = SET_BY_HAND * (alike >= 0) / (alike >= 0).sum()
        started = jnp.where(start[alike].sum() > 0, start[alike], by_hand)
        joint = jnp.where(action == START, jnp.where(signal < 0, 1 / len(belief), started), moved)
        chance = joint.sum()
        return joint / jnp.where(chance > 0, chance, 1.0), chance

    belief = jnp.ones(index.states.shape[1])
    if has_hidden:
        return log_total(jax.lax.scan(step, belief, rows.T)[1], rows[3])
    return log_total(jax.vmap(partial(step, belief))(rows.T)[1], rows[3])
