"""The outset of a forecast that goes on from where a unit's records end."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._analysis.forecasts.outset import Outset
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._logs.forward import Forward
from mcbrl_ppl._logs.likelihood import fit_of, misfit
from mcbrl_ppl._logs.overlap import already_used
from mcbrl_ppl._logs.steps import UNSTATED, LogSteps
from mcbrl_ppl._policies.agents.base import AgentBatch, Runner, Setting, runner_of
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.agents.graph_agent import GraphAgent
from mcbrl_ppl._policies.kinds import AnyPolicy, ExactPolicy, SimulatedPolicy, agent_of, prepared
from mcbrl_ppl._policies.situations import Chooser, Situations
from mcbrl_ppl._support.errors import MCBRLError, unknown, warn
from mcbrl_solver.acting.filtering import Filters
from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.compress.graphs.automaton import Automaton, MissingEdge

_FEWEST_WORLDS, _LEAST_SHARE = 30, 0.2  # that still carry weight, whichever is less


class _Records(NamedTuple):
    """A log, and the episode that is going on. That is empty if the next step begins a new one."""

    steps: LogSteps
    is_new: Bools  # [entry], whether the problem's worlds were not yet weighed by it
    episode: range

    def belief(self, problem: Problem) -> Floats:
        """[state, world], given that the run goes on. It is not normalised."""
        tables, forward = problem.tables, Forward(problem.tables, self.steps)
        weights = fit_of(self.steps, problem, self.is_new).posterior(problem.weights)
        where = forward.start(UNSTATED)[0]
        if self.episode:
            where = deque(forward.follow(self.episode), maxlen=1)[0][0]
        is_live = ~np.append(tables.terminal, True)[np.minimum(where.state, tables.num_states)]
        joint = np.zeros((tables.num_states, len(weights)))
        joint[where.state[is_live]] = where.mass[is_live] * weights
        return joint


def outset_after(problem: Problem, policy: AnyPolicy, steps: LogSteps, unit: str | None) -> Outset:
    """If the unit's last episode is over, a new run begins, under the posterior."""
    records = _Records(steps, ~already_used(steps, problem.records), _last_episode(steps, unit))
    horizon, joint = problem.spec.horizon, records.belief(problem)
    is_spent = horizon is not None and len(records.episode) > horizon
    if is_spent or steps.is_cut[records.episode[-1]] or not joint.any():
        warn("The records' last episode is over, so the forecast is of a new run.")
        records = records._replace(episode=range(0))
        joint = records.belief(problem)
    joint /= joint.sum()
    _warn_of_doubts(problem, records, joint.sum(axis=0))
    state = np.flatnonzero(joint.any(axis=1))
    taken = max(len(records.episode) - 1, 0)
    return Outset(problem, _resumed(policy, problem, records), state, joint[state], taken)


def _last_episode(steps: LogSteps, unit: str | None) -> range:
    starts = np.flatnonzero(steps.is_start)
    episodes = map(range, starts, [*starts[1:], len(steps.action)])
    last = dict(zip(steps.unit[starts].tolist(), episodes, strict=True))
    if unit is None:
        return [*last.values()][-1]
    if not steps.unit_names:
        raise MCBRLError(f"The log names no units, so it has no unit {unit!r}.")
    if str(unit) not in steps.unit_names:
        raise unknown("unit", unit, steps.unit_names)
    return last[steps.unit_names.index(str(unit))]


def _warn_of_doubts(problem: Problem, records: _Records, weights: Floats) -> None:
    steps, is_new = records.steps, records.is_new
    if fault := misfit(steps, problem, fit_of(steps, problem, is_new), is_new):
        warn(fault)
    effective = 1 / np.sum(weights**2)
    least = min(_FEWEST_WORLDS, _LEAST_SHARE * problem.num_worlds)
    if effective < least and not problem.is_whole_prior:
        warn(
            f"After these records the forecast rests on about {effective:.0f} of the plan's "
            f"{problem.num_worlds:,} worlds, so it is too sure. Plan again, with the log."
        )


def _resumed(
    policy: AnyPolicy, problem: Problem, records: _Records
) -> ExactPolicy | SimulatedPolicy:
    """The policy, with the memory that the episode leaves it."""
    ready, agent = prepared(policy, problem), agent_of(policy, problem)
    steps, episode = records.steps, records.episode
    # A policy that was planned from the earlier steps begins where they end, clock allowing.
    own = [at for at in episode[1:] if records.is_new[at] or problem.spec.horizon]
    if isinstance(ready, ExactPolicy):
        automaton = ready.automaton
        if not own or (not len(automaton.tail) and (automaton.start == automaton.fallback).all()):
            return ready
        node, left_at = _node_after(automaton, problem, steps, own)
        is_graph = isinstance(agent, GraphAgent)
        if node is not None and (is_graph or left_at is None):
            if left_at is not None:
                warn(
                    f"From {steps.place(left_at)} on, the recorded actions differ from the "
                    "policy's. Its graph goes by the observations alone, so it may act on a wrong "
                    'belief. A plan with policy="belief" does not.'
                )
            return ready._replace(automaton=replace(automaton, start=0 * automaton.start + node))
        if is_graph:
            raise MCBRLError(
                "The graph cannot follow these records, since a step is missing, or showed what "
                "its own action could not. Plan again with the log, or give a policy that reads "
                'the posterior, such as policy="passive".'
            )
    runner = runner_of(agent)
    start: Callable[[Setting], AgentBatch]
    if type(agent) is ChooserAgent:
        chooser = agent.chooser
        start = partial(_ChosenOnward, chooser, records, records.belief(chooser.problem))
    elif not steps.is_complete[own].all():
        raise MCBRLError("An Agent must be shown every step, and the last episode lacks some.")
    else:
        start = partial(_shown, runner, problem, steps, own)
    return SimulatedPolicy(runner._replace(start=start), runner.is_users_agent)


def _visible_before(problem: Problem, steps: LogSteps, at: int) -> int:
    """An unstated start is known if the worlds have only one."""
    if not steps.is_start[at - 1]:
        return max(steps.visible[at - 1], UNSTATED)
    state = Forward(problem.tables, steps).start(steps.visible[at - 1])[0].state
    starts = np.unique(problem.tables.visible[state])
    return starts[0] if len(starts) == 1 else UNSTATED


def _node_after(
    automaton: Automaton, problem: Problem, steps: LogSteps, entries: list[int]
) -> tuple[int | None, int | None]:
    """The graph's node, if it is known, and the first entry whose action was not the graph's."""
    start, left_at = _visible_before(problem, steps, entries[0]), None
    if (start < 0 and np.ptp(automaton.start)) or (steps.full_obs[entries] < 0).any():
        return None, None
    node = automaton.start[[start]]
    for at in entries:
        if left_at is None and 0 <= steps.action[at] != automaton.action[node[0]]:
            left_at = at
        try:
            node = automaton.successors(node, steps.full_obs[[at]])
        except MissingEdge:
            return None, left_at
    return int(node[0]), left_at


def _shown(
    runner: Runner, problem: Problem, steps: LogSteps, entries: list[int], setting: Setting
) -> AgentBatch:
    """Agents that have been shown these steps. Records have no rewards, so each is given as 0."""
    if not entries:
        return runner.start(setting)
    if (first := _visible_before(problem, steps, entries[0])) < 0:
        raise MCBRLError("An Agent must be shown its start, and the last episode lacks that.")
    runs = np.arange(len(setting.start))
    agents = runner.start(setting._replace(start=0 * runs + first))
    for at in entries:
        agents.update(runs, 0 * runs + steps.action[at], 0 * runs + steps.full_obs[at], 0.0 * runs)
    return agents


class _ChosenOnward:
    """A chooser's runs, which begin with the posterior and the history of some records."""

    def __init__(
        self, chooser: Chooser, records: _Records, belief: Floats, setting: Setting
    ) -> None:
        tables, steps, episode = chooser.problem.tables, records.steps, records.episode
        seen, kind = np.unique(setting.start, return_inverse=True)
        filters = Filters.of_prior(tables, len(kind), int(belief.any(axis=1).sum()))
        for number, visible in enumerate(seen):  # the agent sees its state, if the records do not
            own = belief * (tables.visible == visible)[:, None]
            one = Filters.of_belief(tables, own / own.sum())
            filters.counts[kind == number], size = one.counts[0], one.state.shape[1]
            filters.state[kind == number, :size] = one.state[0]
            filters.mass[kind == number, :size] = one.mass[0]
        self._chooser = chooser
        self._now = now = Situations(chooser.problem, filters, setting.start, setting.seed)
        if taken := steps.action[episode[1:]].tolist():
            now.steps[:] = now.steps_since[:] = len(taken)
            for since, action in zip(range(len(taken), 0, -1), taken, strict=True):
                if action >= 0:
                    now.steps_since[:, action] = since
            now.last_action[:], now.observation[:] = (
                max(taken[-1], -1),
                steps.observation[episode[-1]],
            )

    def act(self, runs: Ints) -> Ints:
        return self._chooser.choose(self._now, runs)

    def update(self, runs: Ints, action: Ints, full_obs: Ints, reward: Floats) -> None:
        self._now.update(runs, action, full_obs)
