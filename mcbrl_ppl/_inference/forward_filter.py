"""The likelihood of a log in one world, by the forward filter in JAX, so that it has a gradient."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from mcbrl_ppl._inference.belief_moves import BeliefMoves
from mcbrl_ppl._inference.log_rows import LogRow
from mcbrl_ppl._logs.steps import START, UNKNOWN_ACTION, UNSTATED

# The probability of a logged start in a world that cannot produce it. Worlds that can, if there are
# any, so get all the weight. If there are none, the start was set by hand and tells nothing.
_SET_BY_HAND = 1e-30


@jax.jit
def filtered_log_likelihood(read: Callable[[], BeliefMoves], rows: Any, subsets: Any = None) -> Any:
    """The logarithm of the sum over all series of states, observations and actions that fit.

    Args:
        read: from a `MoveReader`.
        rows: `[field of a LogRow, row]`.
        subsets: as in `LogSteps`, for a log that leaves something unrecorded. Otherwise None.
    """
    world, records = read(), LogRow(*rows)
    step, size = partial(_step, world, subsets), world.start.shape[1]
    if subsets is not None:  # so that a gradient keeps a belief for each step, and not every move
        prob = jax.lax.scan(jax.checkpoint(step), jnp.zeros((2, size)), records)[1]
    elif size > 1:
        prob = jax.lax.scan(step, jnp.zeros((1, size)), records)[1]
    else:  # the state is seen, so no row depends on another
        prob = jax.vmap(lambda record: step(jnp.ones((1, 1)), record)[1])(records)
    logs = records.times * jnp.log(jnp.where(prob > 0, prob, 1.0))
    return jnp.sum(jnp.where((prob > 0) | (records.times == 0), logs, -jnp.inf))


def _step(world: BeliefMoves, subsets: Any, belief: Any, record: LogRow) -> tuple[Any, Any]:
    """Bayes' rule for `belief[has ended, place]`. Also gives the record's probability.

    In a complete log no step follows an ending, so its belief needs only one row.
    """
    block, has_ended = world.block(record.visible), jnp.arange(2)[:, None]
    fits = (record.visible == UNSTATED) | (world.visible[block] == record.visible)
    is_allowed = (record.ended == UNSTATED) | (has_ended == record.ended)
    known = record._replace(action=record.action.clip(0))
    if subsets is None:
        moved = world.move(known, belief[0])
        moved = jnp.sum(moved * is_allowed[: len(moved)], axis=0, keepdims=True)
    else:
        subset = subsets[(UNSTATED - 1 - record.visible).clip(0), world.visible[block]]
        fits = jnp.where(record.visible < UNSTATED, subset, fits)
        moves = partial(_by_any_action, world), world.move
        moved = jax.lax.cond(record.action == UNKNOWN_ACTION, *moves, known, belief[0])
        moved = moved.at[1].add(belief[1] * record.may_be_over) * is_allowed
    is_start, is_live = record.action == START, has_ended[: len(belief)] == 0
    joint = jnp.where(is_start, is_live * world.start[block], moved)
    if len(world.start) == 1:  # otherwise the block holds only states that fit
        joint *= fits
    prob = joint.sum()
    uniform = (is_live & fits) / fits.sum()
    after = jnp.where(prob > 0, joint / jnp.where(prob > 0, prob, 1.0), uniform)
    return after, jnp.where(is_start & (prob == 0), _SET_BY_HAND, prob)


def _by_any_action(world: BeliefMoves, record: LogRow, mass: Any) -> Any:
    """Each action that is available is taken to be equally likely."""
    share = mass / world.is_pair.sum(axis=1).clip(1)
    each = jax.vmap(lambda action: world.move(record._replace(action=action), share))
    return each(jnp.arange(world.is_pair.shape[1])).sum(axis=0)
