"""The likelihood of the parts of a log that leave something unrecorded, in JAX.

It is the forward algorithm of `_logs/forward.py`, for one world whose numbers may be traced.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._inference.log_rows import SET_BY_HAND, log_total
from mcbrl_ppl._logs.steps import START, UNKNOWN_ACTION, UNSTATED, Steps
from mcbrl_solver.base.arrays import Ints


class Incomplete(NamedTuple):
    """Episodes as arrays over entries, named as in `Steps`, but for `subsets`."""

    action: Any
    visible: Any
    observation: Any
    ended: Any
    may_be_over: Any
    count: Any  # how often the entry is evidence in the log
    subsets: Any  # [subset, visible state], never empty

    @staticmethod
    def of(steps: Steps, count: Ints) -> Incomplete:
        columns = steps.action, steps.visible, steps.observation, steps.endings, steps.may_be_over
        subsets = steps.subsets if len(steps.subsets) else np.ones((1, 1), bool)
        # JAX remembers an int64 constant's width, and fails if it meets it in the other precision.
        return Incomplete._make([*(own.astype(np.int32) for own in (*columns, count)), subsets])


def summed_log_likelihood(
    move: Callable[[Any, Any, Any], Any], start: Any, is_pair: Any, visible: Any, log: Incomplete
) -> Any:
    """The sum over every series of states, observations and actions that fits the log.

    Args:
        move: from `[state]` a mass, an action and an observation or `UNSTATED`, it gives
            `[has ended, state]` the mass after the step.
        start: `[state]`, probabilities.
        is_pair: `[state, action]`, whether a run can take that action there.
        visible: `[state]`, its visible state.
        log: the episodes.
    """

    def by_any_action(mass: Any, _: Any, observation: Any) -> Any:
        share = mass / is_pair.sum(axis=1).clip(1)
        each = jax.vmap(move, (None, 0, None))(share, jnp.arange(is_pair.shape[1]), observation)
        return each.sum(axis=0)

    @jax.checkpoint  # so that a gradient keeps one belief for each step, and not every move
    def step(belief: Any, entry: Any) -> tuple[Any, Any]:
        action, shown, observation, ended, may_be_over = entry
        subset = log.subsets[(UNSTATED - 1 - shown).clip(0), visible]
        fits = jnp.where(shown < UNSTATED, subset, (shown == UNSTATED) | (visible == shown))
        moved = jax.lax.cond(
            action == UNKNOWN_ACTION, by_any_action, move, belief[0], action.clip(0), observation
        )
        moved = moved.at[1].add(belief[1] * may_be_over)
        moved *= ((ended < 0) | (jnp.arange(2) == ended))[:, None]
        is_live = jnp.arange(2)[:, None] == 0
        joint = jnp.where(action == START, is_live * start, moved) * fits
        total = joint.sum()
        uniform = (is_live & fits) / fits.sum()
        after = jnp.where(total > 0, joint / jnp.where(total > 0, total, 1.0), uniform)
        return after, jnp.where((action == START) & (total == 0), SET_BY_HAND, total)

    first = jnp.zeros((2, len(start)))
    return log_total(jax.lax.scan(step, first, log[:5])[1], log.count)
