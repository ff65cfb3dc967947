"""The likelihood of a log, in JAX: counts for an MDP, and the forward algorithm for a POMDP."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from mcbrl_ppl._compile.problem import Digests, Problem
from mcbrl_ppl._inference.listed_likelihood import (
    listed_log_likelihood,
    listed_summed_log_likelihood,
)
from mcbrl_ppl._inference.log_rows import SET_BY_HAND, START, encode, is_counted, log_total
from mcbrl_ppl._inference.programs import resolved
from mcbrl_ppl._inference.summed_likelihood import Incomplete, summed_log_likelihood
from mcbrl_ppl._logs.likelihood import first_impossible, fit_of, misfit, outcome_text
from mcbrl_ppl._logs.log import Records
from mcbrl_ppl._logs.overlap import digests_of
from mcbrl_ppl._logs.segments import Segments
from mcbrl_ppl._logs.steps import Episodes, Steps
from mcbrl_ppl._model.listed import Listed
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.world import World, arrays_of, spec_of
from mcbrl_ppl._support.errors import MCBRLError, warn
from mcbrl_solver.acting.filtering import surprises

_EVALUATED_STEPS = 5000  # of a log with hidden states, each of which is a step of a Python loop


class Conditioned:
    """A model with a log as its data."""

    def __init__(self, model: Callable[..., Any], log: Records | Episodes) -> None:
        self.model, self.log = model, log
        self._site: str = f"{getattr(model, '_site', '')}_log"  # apart from that of an earlier log
        self._steps: tuple[ModelSpec, Steps] | None = None
        self._encoded: tuple[ModelSpec, Any, Incomplete | None] | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        world = resolved(self.model(*args, **kwargs))
        if isinstance(world, World):
            if self._encoded is None or self._encoded[0] != spec_of(world):
                spec = spec_of(world)
                self._encoded = spec, *_encoded(self._steps_in(spec), spec)
            _, rows, incomplete = self._encoded
            observe_log(world, rows, self._site, incomplete)
        return world

    def require_possible(self, worlds: Problem) -> None:
        """Name the first step that none of these worlds of the prior allows."""
        spec, steps = worlds.spec, self._steps_in(worlds.spec)
        if steps.is_complete.all():
            at = _first_surprise(steps, worlds)
        else:
            at = first_impossible(self._evaluated_steps(worlds), worlds)
        if at is not None:
            where = f"any of {worlds.num_worlds:,} worlds" if worlds.num_worlds > 1 else "the world"
            raise MCBRLError(
                f"{steps.place(at)}: {outcome_text(steps, spec, at)} cannot follow the "
                f"action {steps.quoted(spec.actions[steps.action[at]])} here, in {where} of the "
                "prior. Check the log, or widen the prior."
            )

    def warn_of_misfit(self, worlds: Problem) -> None:
        steps = self._evaluated_steps(worlds)
        if text := misfit(steps, worlds, fit_of(steps, worlds)):
            warn(text)

    def _evaluated_steps(self, worlds: Problem) -> Steps:
        has_hidden = worlds.tables.num_visible < worlds.tables.num_states
        return self._steps_in(worlds.spec).take(slice(_EVALUATED_STEPS if has_hidden else None))

    def digests(self, spec: ModelSpec) -> Digests:
        earlier = self.model.digests(spec) if isinstance(self.model, Conditioned) else ()
        return (*earlier, *digests_of(self._steps_in(spec)))

    def _steps_in(self, spec: ModelSpec) -> Steps:
        """Kept, since a long log is slow to look up."""
        if self._steps is None or self._steps[0] != spec:
            self._steps = spec, self.log.steps(spec)
        return self._steps[1]

    def warn_of_unmarked_endings(self, worlds: Problem) -> None:
        tables = worlds.tables
        arrival, full_obs = tables.obs_entries()
        ends = tables.outcomes.arrivals.ends[arrival]
        unmarked = (self._steps_in(worlds.spec).ended < 0).all()
        if unmarked and np.isin(full_obs[ends], full_obs[~ends]).any():
            warn(
                "Observations do not show whether this world has reached a terminal state, and the "
                "log does not say, so the posterior will underrate the probability of ending. Mark the "
                "steps that ended: (action, observation, True), or a CSV column 'ended'."
            )


def _first_surprise(steps: Steps, worlds: Problem) -> int | None:
    """As `first_impossible`, for a complete log of any length."""
    tables, is_start, possible = worlds.tables, steps.is_start, worlds.space.start_visible
    # After a start that was not stated, and might be any of several, a surprise proves nothing.
    is_unseen = (is_start & (steps.full_obs < 0) & (len(possible) != 1))[is_start]
    is_evaluated = ~is_start & ~is_unseen[is_start.cumsum() - 1]
    first = np.where(steps.full_obs >= 0, steps.full_obs, possible[0] if len(possible) else 0)
    full_obs = np.where(is_start, first * tables.num_observations, steps.full_obs)
    taken = np.flatnonzero(steps.ended != 1)
    is_surprise = surprises(tables, steps.action[taken], full_obs[taken])
    return next(iter(taken[is_surprise & is_evaluated[taken]].tolist()), None)


def _encoded(steps: Steps, spec: ModelSpec) -> tuple[Any, Incomplete | None]:
    """The segments that record everything, which are the quicker to weigh, and the others."""
    segments, incomplete = Segments(steps, not is_counted(spec)), None
    is_summed = segments.holding(~steps.is_complete)
    if (is_wanted := is_summed & steps.is_evidence).any():
        examples, copy = segments.distinct(is_wanted)
        count = np.bincount(copy[is_wanted], minlength=len(examples.action))
        incomplete = Incomplete.of(examples, count)
    # A step that is summed over still says where the next began.
    known = steps.visible * spec.num_observations + steps.observation.clip(0)
    pairs = np.stack([steps.action, np.where(steps.is_start, steps.visible, known)], axis=1)
    kept = ~is_summed | is_counted(spec)
    is_evidence = steps.is_evidence & ~is_summed
    return encode(pairs[kept], spec, steps.ended[kept], is_evidence[kept]), incomplete


def observe_log(
    world: World, rows: Any, name: str = "log", incomplete: Incomplete | None = None
) -> None:
    if isinstance(world, Listed):
        total = listed_log_likelihood(world, rows)
        if incomplete is not None:
            total += listed_summed_log_likelihood(world, incomplete)
        numpyro.factor(name, total)
        return
    spec, arrays = spec_of(world), arrays_of(world)
    start, moves = arrays["start"], (arrays.get("transition index"), arrays["transition"])
    if spec.is_mdp:
        obs_entries = None, np.ones((1, 1, 1))
        total = _mdp_log_likelihood(start, moves, spec.is_pair, rows)
    else:
        obs_entries = arrays.get("observation index"), arrays["observation"]
        total = _pomdp_log_likelihood(
            start, moves, obs_entries, spec.is_pair, spec.visible_of_state, rows,
            spec.num_observations,
        )  # fmt: skip
    if incomplete is not None:
        total += _summed_log_likelihood(
            start, moves, obs_entries, spec.is_pair, spec.visible_of_state, incomplete
        )
    numpyro.factor(name, total)


def _columns(table: tuple[Any, Any], rows: tuple[int, ...] = ()) -> tuple[Any, Any]:
    """(index, probability), each [state, action, place], for a dense table too. Rows sum to 1."""
    index, value = jnp.arange(table[1].shape[-1]) if table[0] is None else table[0], table[1]
    shape = jnp.broadcast_shapes(index.shape, value.shape, (*rows, 1))
    value = jnp.broadcast_to(value, shape).astype(float)
    value = jnp.where(value > 0, value, 0.0)  # rows that are ignored may hold anything
    sums = value.sum(axis=-1, keepdims=True)
    return jnp.broadcast_to(index, shape), value / jnp.where(sums > 0, sums, 1.0)


@jax.jit
def _mdp_log_likelihood(start: Any, moves: Any, is_pair: Any, rows: Any) -> Any:
    action, arrival, state, counts, _ = rows
    (index, value), taken = _columns(moves), jnp.maximum(action, 0)
    start, value = start / start.sum(), jnp.where(is_pair[..., None], value, 0.0)
    known = jnp.sum(value[state, taken] * (index[state, taken] == arrival[:, None]), axis=1)
    first = jnp.zeros((index.shape[1], len(start)))
    first = first.at[jnp.arange(len(first))[:, None], index].add(start[:, None, None] * value)
    moved = jnp.where(state < 0, first[taken, arrival], known)
    return log_total(jnp.where(action == START, start[arrival] + SET_BY_HAND, moved), counts)


@jax.jit
def _summed_log_likelihood(
    start: Any, moves: Any, obs_entries: Any, is_pair: Any, visible: Any, log: Incomplete
) -> Any:
    arrivals, moves = _columns(moves, is_pair.shape)
    seen, obs_entries = _columns(obs_entries, is_pair.shape)
    moves, has_ended = jnp.where(is_pair[..., None], moves, 0.0), ~is_pair.any(axis=1)

    def move(mass: Any, action: Any, observation: Any) -> Any:
        moved = jnp.zeros_like(mass).at[arrivals[:, action]].add(mass[:, None] * moves[:, action])
        noticed = jnp.sum(obs_entries[:, action] * (seen[:, action] == observation), axis=1)
        return moved * jnp.where(observation < 0, 1, noticed) * jnp.stack([~has_ended, has_ended])

    return summed_log_likelihood(move, start / start.sum(), is_pair, visible, log)


@partial(jax.jit, static_argnums=6)
def _pomdp_log_likelihood(
    start: Any, moves: Any, obs_entries: Any, is_pair: Any, visible: Any, rows: Any, num_seen: int
) -> Any:
    arrivals, moves = _columns(moves)
    seen, obs_entries = _columns(obs_entries, moves.shape[:2])
    start, moves = start / start.sum(), jnp.where(is_pair[..., None], moves, 0.0)
    ended = ~is_pair.any(axis=1)

    def step(belief: Any, row: Any) -> tuple[Any, Any]:
        action, full_obs = jnp.maximum(row[0], 0), row[1]
        flow = belief[:, None] * moves[:, action]
        moved = jnp.zeros_like(belief).at[arrivals[:, action]].add(flow)
        noticed = jnp.sum(obs_entries[:, action] * (seen[:, action] == full_obs % num_seen), axis=1)
        moved *= jnp.where(full_obs < 0, 1, noticed * (visible == full_obs // num_seen))
        moved *= (row[4] < 0) | (ended == (row[4] == 1))
        inside = (full_obs < 0) | (visible == full_obs)
        by_hand = SET_BY_HAND * inside / inside.sum().clip(1)
        started = jnp.where(jnp.sum(start * inside) > 0, start * inside, by_hand)
        joint = jnp.where(row[0] == START, started, moved)
        prob = joint.sum()
        return joint / jnp.where(prob > 0, prob, 1.0), prob

    return log_total(jax.lax.scan(step, start.astype(float), rows.T)[1], rows[3])
