"""The yardstick: an agent that is told which world it is in."""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._agents.base import Agent, Batch, Setting, batch_of
from mcbrl_ppl._agents.belief_agent import BeliefAgent
from mcbrl_ppl._problem.face import MOMDP
from mcbrl_ppl._solving import solve
from mcbrl_ppl._support.errors import MCBRLError, whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._worlds.labels import Label
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.upper.informed import informed_values


class KnownWorldAgent(Agent):
    """In `simulate` or `compare`, it is told each true world and plans for that one alone.

    Args:
        max_iterations: for the solve of each world's POMDP. MDPs are solved exactly.
    """

    def __init__(self, *, max_iterations: int = 10) -> None:
        self._max_iterations = whole_number("max_iterations", max_iterations, 0)

    def reset(self, start: Label = None, *, seed: int = 0) -> None:
        raise _untold()

    def act(self) -> Label:
        raise _untold()

    def observe(self, action: Label, observation: Label, reward: float = 0.0) -> None:
        raise _untold()

    def _batch_size(self) -> int:
        return 4096

    def _batch(self, setting: Setting) -> Batch:
        if len(setting.worlds.frame.visible_states) == len(setting.worlds.frame.states):
            return _Lookups(setting)
        return _Specialists(setting, self._max_iterations)


def _untold() -> MCBRLError:
    return MCBRLError(
        "Only simulate and compare can tell this agent its world. Elsewhere use "
        "BeliefAgent(solve(world))."
    )


class _Lookups:
    def __init__(self, setting: Setting) -> None:
        worlds, self._world = np.unique(setting.world, return_inverse=True)
        tables, self._state = setting.worlds.tables.select(worlds), setting.start.copy()
        with all_cores() as workers:
            q = informed_values(tables, 1e-9 * tables.tolerance_scale, workers).q
        self._best = np.empty((len(q), tables.num_states, len(worlds)), np.int32)
        by_action = np.full((*tables.pairs.number.shape, len(worlds)), -np.inf)
        for stage, values in enumerate(q):
            by_action[tables.pairs.state, tables.pairs.action] = values
            self._best[stage] = by_action.argmax(axis=1)
        self._stage, self._num_observations = 0, tables.num_observations

    def act(self, runs: Ints) -> Ints:
        return self._best[self._stage, self._state[runs], self._world[runs]].astype(np.int64)

    def observe(self, runs: Ints, action: Ints, signal: Ints, reward: Floats) -> None:
        self._state[runs] = signal // self._num_observations
        self._stage = min(self._stage + 1, len(self._best) - 1)


class _Specialists:
    """Runs come sorted by world."""

    def __init__(self, setting: Setting, max_iterations: int) -> None:
        worlds, self._first = np.unique(setting.world, return_index=True)
        self._batches = []
        for world, runs in zip(
            worlds, np.split(np.arange(len(setting.world)), self._first[1:]), strict=True
        ):
            agent = BeliefAgent(
                solve(MOMDP(setting.worlds.alone(world)), max_iterations=max_iterations)
            )
            self._batches.append(
                batch_of(agent, Setting(setting.worlds, *(part[runs] for part in setting[1:])))
            )

    def _parts(self, runs: Ints) -> list[tuple[Batch, Ints, slice]]:
        ends = [*np.searchsorted(runs, self._first), len(runs)]
        places = map(slice, ends, ends[1:])
        return [
            (batch, runs[at] - first, at)
            for batch, first, at in zip(self._batches, self._first, places, strict=True)
            if len(runs[at])
        ]

    def act(self, runs: Ints) -> Ints:
        return np.concatenate([batch.act(own) for batch, own, _ in self._parts(runs)])

    def observe(self, runs: Ints, action: Ints, signal: Ints, reward: Floats) -> None:
        for batch, own, at in self._parts(runs):
            batch.observe(own, action[at], signal[at], reward[at])
