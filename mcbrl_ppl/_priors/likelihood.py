"""The likelihood of a log, in JAX: counts for an MDP, and the forward algorithm for a POMDP."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from mcbrl_ppl._priors.logs import Log
from mcbrl_ppl._problem import MOMDP
from mcbrl_ppl._support.errors import MCBRLError, warn
from mcbrl_ppl._worlds.labels import Frame
from mcbrl_ppl._worlds.world import Sparse, World
from mcbrl_solver.arrays import owners
from mcbrl_solver.filtering import Filters, advance

_START, _PADDING = -1, -2  # in place of an action
_SMALLEST_LOG = 64


class Conditioned:
    """A model with a log as its data."""

    def __init__(self, model: Callable[..., Any], log: Log) -> None:
        self.model, self.log = model, log
        self._site: str = f"{getattr(model, '_site', '')}_log"  # apart from that of an earlier log
        self._encoded: tuple[Frame, Any] | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        world = self.model(*args, **kwargs)
        if isinstance(world, World):
            if self._encoded is None or self._encoded[0] != world._frame:
                self._encoded = world._frame, encode_log(self.log, world._frame)
            observe_log(world, self._encoded[1], self._site)
        return world

    def require_possible(self, worlds: MOMDP) -> None:
        """Name the first step that none of these worlds of the prior allows."""
        steps, run = self.log.numbered(worlds._frame), np.zeros(1, np.int64)
        tables, filters, unseen_start = worlds._tables, Filters.of_prior(worlds._tables, 1), False
        for row, (action, signal) in zip(self.log.rows, steps, strict=True):
            if row.ended:
                continue
            if action == _START:
                possible = worlds._model.start_visible
                unseen_start = signal < 0 and len(possible) != 1
                signal = (signal if signal >= 0 else int(possible[0])) * tables.num_observations
            before = int(filters.surprises[0])
            advance(tables, filters, run, np.array([action]), np.array([signal]))
            if filters.surprises[0] > before and action != _START and not unseen_start:
                raise MCBRLError(
                    f"{row.place}: {row.observation!r} cannot follow the action {row.action!r} "
                    f"here, in any of {worlds.num_samples:,} worlds of the prior. Check the log, "
                    "or widen the prior."
                )

    def warn_of_unmarked_endings(self, worlds: MOMDP) -> None:
        tables = worlds._tables
        state = owners(tables.observation.start) // tables.num_actions
        signal = tables.visible[state] * tables.num_observations + tables.observation.column
        ends = tables.terminal[state]
        unmarked = all(row.ended is None for row in self.log.rows)
        if unmarked and np.isin(signal[ends], signal[~ends]).any():
            warn(
                "Observations do not show whether this world has reached a terminal state, and the "
                "log does not say, so the posterior will underrate the chance of ending. Mark the "
                "steps that ended: (action, observation, True), or a CSV column 'ended'."
            )


def encode_log(log: Log, frame: Frame) -> Any:
    marks = [-1 if row.ended is None else int(row.ended) for row in log.rows]
    return encode(log.numbered(frame), frame, marks)


def encode(steps: Sequence[tuple[int, int]], frame: Frame, ended: Sequence[int] | int = -1) -> Any:
    """[5, row]: action, signal, previous state, count, and whether it ended (-1 if unstated).

    Rows are padded, so that shapes seldom change.
    """
    action, signal = np.array(steps, np.int64).reshape(-1, 2).T
    marks = np.broadcast_to(-1 if frame.is_mdp else np.array(ended, np.int64), action.shape)
    rows = np.stack([action, signal, np.roll(signal, 1), np.ones_like(action), marks])
    room = np.inf
    if frame.is_mdp:
        # An unstated start is a previous state of -1, which stands for the start distribution.
        rows[2, action == _START] = 0
        rows, counts = np.unique(
            rows[:, (action != _START) | (signal >= 0)], axis=1, return_counts=True
        )
        rows[3] = counts
        room = (len(frame.states) + 1) * len(frame.states) * (len(frame.actions) + 1)
    length = int(min(max(_SMALLEST_LOG, 1 << (rows.shape[1] - 1).bit_length()), room))
    padding = np.tile([[_PADDING], [0], [0], [0], [-1]], length - rows.shape[1])
    return np.concatenate([rows, padding], axis=1)


def observe_log(world: World, rows: Any, name: str = "log") -> None:
    chances = _mdp_chances if world._frame.is_mdp else _pomdp_chances
    chance, counted = chances(world, jnp.asarray(rows)), rows[3] > 0
    possible = counted & (chance > 0)
    logs = jnp.where(
        possible, jnp.log(jnp.where(possible, chance, 1.0)), jnp.where(counted, -jnp.inf, 0.0)
    )
    numpyro.factor(name, jnp.sum(logs * rows[3]))


def _columns(table: Any, num_states: int, num_actions: int) -> tuple[Any, Any]:
    """(index, value), each [state, action, place], for a dense table too."""
    index, value = (
        (table.index, table.value)
        if isinstance(table, Sparse)
        else (jnp.arange(table.shape[-1]), table)
    )
    shape = (num_states, num_actions, table.shape[-1])
    return jnp.broadcast_to(index, shape), jnp.broadcast_to(value, shape)


def _mdp_chances(world: World, rows: Any) -> Any:
    action, arrival, state, *_ = rows
    start = jnp.asarray(world.start, float)
    index, value = _columns(world.transition, len(start), len(world.actions))
    taken = jnp.maximum(action, 0)
    known = jnp.sum(value[state, taken] * (index[state, taken] == arrival[:, None]), axis=1)
    first = jnp.zeros((len(world.actions), len(start)))
    first = first.at[jnp.arange(len(first))[:, None], index].add(start[:, None, None] * value)
    # A stated start counts as evidence only where the world could have drawn it.
    started = jnp.where(start[arrival] > 0, start[arrival], 1.0)
    return jnp.where(action == _START, started, jnp.where(state < 0, first[taken, arrival], known))


def _pomdp_chances(world: Any, rows: Any) -> Any:
    frame, start = world._frame, jnp.asarray(world.start, float)
    sizes = len(start), len(frame.actions)
    (arrivals, moves) = _columns(world.transition, *sizes)
    (seen, sightings) = _columns(world.observation, *sizes)
    visible, ended = jnp.asarray(frame.visible_of_state), jnp.asarray(frame.is_terminal)

    def step(belief: Any, row: Any) -> tuple[Any, Any]:
        action, signal = jnp.maximum(row[0], 0), row[1]
        flow = jnp.where(ended, 0, belief)[:, None] * moves[:, action]
        moved = jnp.zeros_like(belief).at[arrivals[:, action]].add(flow)
        noticed = jnp.sum(
            sightings[:, action] * (seen[:, action] == signal % frame.num_observations), axis=1
        )
        moved *= jnp.where(signal < 0, 1, noticed * (visible == signal // frame.num_observations))
        moved *= (row[4] < 0) | (ended == (row[4] == 1))
        inside = (signal < 0) | (visible == signal)
        started = jnp.where(
            jnp.sum(start * inside) > 0, start * inside, inside / inside.sum().clip(1)
        )
        joint = jnp.where(row[0] == _START, started, moved)
        chance = joint.sum()
        return joint / jnp.where(chance > 0, chance, 1.0), chance

    return jax.lax.scan(step, start, rows.T)[1]
