"""The likelihood of a log in a listed world, where what is seen may depend on a step's luck."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._inference.log_rows import SET_BY_HAND, START, log_total
from mcbrl_ppl._inference.summed_likelihood import Incomplete, summed_log_likelihood
from mcbrl_ppl._model.listed import Listed
from mcbrl_ppl._model.pattern import Pattern
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.world import spec_of
from mcbrl_solver.base.arrays import ranks


class _Index(NamedTuple):
    """Outcomes by their *key*: the visible state before, the action and the full observation.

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
        _INDEXES[world.pattern] = _indexed(spec_of(world), world.pattern)
    index = _INDEXES[world.pattern]
    return _log_likelihood(index, world.arrays["prob"], rows, index.states.shape[1] > 1)


def listed_summed_log_likelihood(world: Listed, log: Incomplete) -> Any:
    spec, pattern = spec_of(world), world.pattern
    state, action = np.divmod(pattern.row, len(spec.actions))
    is_start = pattern.row == spec.mask.size
    entry = np.flatnonzero(~is_start)
    place = ranks(action[entry])
    by_action = np.full((len(spec.actions), _round_up(int(place.max(initial=0)) + 1)), -1)
    by_action[action[entry], place] = entry
    after = pattern.state + len(spec.states) * pattern.ends
    columns = state, after, pattern.observation, pattern.prob.source
    start = pattern.state[is_start], pattern.prob.source[is_start]
    return _summed_log_likelihood(
        world.arrays["prob"],
        np.where(by_action >= 0, np.stack(columns)[:, by_action], 0).astype(np.int32),
        np.where(by_action >= 0, pattern.prob.scale[by_action], 0),
        (*np.array(start, np.int32), pattern.prob.scale[is_start]),
        spec.is_pair,
        spec.visible_of_state.astype(np.int32),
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


def _indexed(spec: ModelSpec, pattern: Pattern) -> _Index:
    visible, place = spec.visible_of_state, ranks(spec.visible_of_state)
    state, action = np.divmod(pattern.row, len(spec.actions))
    is_start = pattern.row == spec.mask.size
    entry = np.flatnonzero(~is_start)
    before = visible[state[entry]]
    full_obs = visible[pattern.state[entry]] * spec.num_observations + pattern.observation[entry]
    again = np.isin(state[entry], pattern.state[is_start])
    entry, full_obs = np.append(entry, entry[again]), np.append(full_obs, full_obs[again])
    before = np.append(before, np.full(again.sum(), -1))
    again = pattern.ends[entry]
    entry, before = np.append(entry, entry[again]), np.append(before, before[again])
    full_obs = np.append(full_obs, np.full(again.sum(), -1))
    shape = len(spec.visible_states) + 1, len(spec.actions) + 1, len(spec.full_observations) + 1
    key = np.ravel_multi_index((before + 1, action[entry] + 1, full_obs + 1), shape)
    order = np.argsort(key, kind="stable")
    # Worlds that are listed one by one differ a little in size, and each would be compiled anew.
    spare = _round_up(len(order)) - len(order)
    entry = np.pad(entry[order], (0, spare))
    key = np.pad(key[order], (0, spare), constant_values=np.prod(shape))
    states = np.full((len(spec.visible_states), place.max() + 1), -1)
    states[visible, place] = np.arange(len(place))
    source, scale = pattern.prob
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
        action, full_obs, before, _, ended = row
        key = ((before + 1) * index.shape[1] + action + 1) * index.shape[2] + full_obs + 1
        at = jnp.searchsorted(index.key, key) + index.window
        fits = (at < len(index.key)) & (index.key[at] == key)
        fits &= (ended < 0) | (index.ends[at] == (ended == 1))
        state = index.state[at]
        flow = jnp.where(before < 0, start[state], belief[index.place[state]])
        flow = jnp.where(fits, flow * index.scale[at] * pool[index.source[at]], 0.0)
        moved = jnp.zeros_like(belief).at[index.place_after[at]].add(flow)
        alike = index.states[full_obs]
        by_hand = SET_BY_HAND * (alike >= 0) / (alike >= 0).sum()
        started = jnp.where(start[alike].sum() > 0, start[alike], by_hand)
        joint = jnp.where(action == START, jnp.where(full_obs < 0, 1 / len(belief), started), moved)
        prob = joint.sum()
        return joint / jnp.where(prob > 0, prob, 1.0), prob

    belief = jnp.ones(index.states.shape[1])
    if has_hidden:
        return log_total(jax.lax.scan(step, belief, rows.T)[1], rows[3])
    return log_total(jax.vmap(partial(step, belief))(rows.T)[1], rows[3])
