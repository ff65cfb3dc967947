"""The baseline: an agent that is told which world it is in."""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.agents.base import Agent, AgentBatch, Runner, Setting, runner_of
from mcbrl_ppl._policies.agents.belief_agent import BeliefAgent
from mcbrl_ppl._policies.solving import solve
from mcbrl_ppl._support.errors import MCBRLError, expect, whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.upper.informed import informed_values

# Counted nanoseconds. A look-up takes far less, but each batch first solves its worlds.
_STEP_COST = 2_000


class KnownWorldAgent(Agent):
    """The oracle: it knows the world, and plans for that one alone.

    Args:
        world: the one that it believes in, wherever it is run. Without one it works only in
            `simulate` and `compare`, which tell it each true world.
        max_iterations: for the solve of each world's POMDP. MDPs are solved exactly.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.KnownWorldAgent(mcbrl_models.chain_world(slip=0.9)).act()
        'b'
    """

    def __init__(self, world: World | None = None, *, max_iterations: int = 10) -> None:
        self._max_iterations = whole_number("max_iterations", max_iterations, 0)
        expect("world", world, (World, type(None)), "one world, such as problem.world(0)")
        solution = None if world is None else solve(world, max_iterations=max_iterations)
        self._believer = None if solution is None else BeliefAgent(solution)

    def reset(self, start: Label = None, *, seed: int = 0) -> None:
        self._told().reset(start, seed=seed)

    def act(self) -> Label:
        return self._told().act()

    def observe(self, action: Label, observation: Label, reward: float = 0.0) -> None:
        self._told().observe(action, observation, reward)

    def _told(self) -> BeliefAgent:
        if self._believer is None:
            raise MCBRLError(
                "Only simulate and compare can tell this agent its world. Elsewhere give it one: "
                "KnownWorldAgent(world)."
            )
        return self._believer

    def __runner__(self) -> Runner:
        if self._believer is not None:
            return runner_of(self._believer)
        return Runner(self._start, 4096, _STEP_COST, is_told_the_world=True)

    def _start(self, setting: Setting) -> AgentBatch:
        if len(setting.worlds.spec.visible_states) == len(setting.worlds.spec.states):
            return _Lookups(setting)
        return _Specialists(setting, self._max_iterations)


class _Lookups:
    """The optimal action in each state of each true world, where the state is seen."""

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

    def update(self, runs: Ints, action: Ints, full_obs: Ints, reward: Floats) -> None:
        self._state[runs] = full_obs // self._num_observations
        self._stage = min(self._stage + 1, len(self._best) - 1)


class _Specialists:
    """A `BeliefAgent` for each true world, planned for it alone. Runs come sorted by world."""

    def __init__(self, setting: Setting, max_iterations: int) -> None:
        worlds, self._first = np.unique(setting.world, return_index=True)
        self._batches = []
        for world in worlds:
            solution = solve(MOMDP(setting.worlds.alone(world)), max_iterations=max_iterations)
            own = Setting(setting.worlds, *(part[setting.world == world] for part in setting[1:]))
            self._batches.append(runner_of(BeliefAgent(solution)).start(own))

    def _parts(self, runs: Ints) -> list[tuple[AgentBatch, Ints, slice]]:
        ends = [*np.searchsorted(runs, self._first), len(runs)]
        places = map(slice, ends, ends[1:])
        return [
            (batch, runs[at] - first, at)
            for batch, first, at in zip(self._batches, self._first, places, strict=True)
            if len(runs[at])
        ]

    def act(self, runs: Ints) -> Ints:
        return np.concatenate([batch.act(own) for batch, own, _ in self._parts(runs)])

    def update(self, runs: Ints, action: Ints, full_obs: Ints, reward: Floats) -> None:
        for batch, own, at in self._parts(runs):
            batch.update(own, action[at], full_obs[at], reward[at])
