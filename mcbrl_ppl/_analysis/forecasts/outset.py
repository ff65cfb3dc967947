"""Where a forecast begins: a belief about the world and the state, and the policy's memory."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.base import Runner, Setting
from mcbrl_ppl._policies.kinds import ExactPolicy, SimulatedPolicy
from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.problem.tables import Tables

_GRAPH_STEP_COST = 100  # counted nanoseconds


class Outset(NamedTuple):
    """A moment of a run, with a policy that starts from there."""

    problem: Problem
    policy: ExactPolicy | SimulatedPolicy
    state: Ints  # [place], distinct
    mass: Floats  # [place, world], summing to 1
    taken: int = 0  # the steps that lie behind

    @staticmethod
    def at_start(problem: Problem, policy: ExactPolicy | SimulatedPolicy) -> Outset:
        start = problem.tables.start
        return Outset(problem, policy, start.column, start.values() * problem.weights)

    @property
    def steps_left(self) -> int | None:
        horizon = self.problem.spec.horizon
        return horizon and horizon - self.taken

    @property
    def tables(self) -> Tables:
        """The problem's, with the horizon counted from here."""
        tables = self.problem.tables
        if not self.taken:
            return tables
        return replace(tables, objective=replace(tables.objective, horizon=self.steps_left))

    @property
    def runner(self) -> Runner:
        if isinstance(self.policy, SimulatedPolicy):
            return self.policy.runner
        return Runner(partial(_AutomatonRuns, self.policy.automaton), 1 << 20, _GRAPH_STEP_COST)

    def given(self, is_true: Bools) -> Outset:
        """The same moment, if the true world is one of these. The policy is not told."""
        mass = self.mass * is_true
        kept = mass.any(axis=1)
        return self._replace(state=self.state[kept], mass=mass[kept] / mass.sum())


class _AutomatonRuns:
    """The node of a graph at which each run stands."""

    def __init__(self, automaton: Automaton, setting: Setting) -> None:
        self._automaton, self._node = automaton, automaton.start[setting.start]

    def act(self, runs: Ints) -> Ints:
        return self._automaton.action[self._node[runs]]

    def update(self, runs: Ints, action: Ints, full_obs: Ints, reward: Floats) -> None:
        self._node[runs] = self._automaton.successors(self._node[runs], full_obs)
