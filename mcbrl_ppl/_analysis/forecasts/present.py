"""The outset of a forecast that goes on from where a unit's records end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._analysis.followed_log import FollowedLog, LogInWorlds, UnitRun
from mcbrl_ppl._analysis.forecasts.outset import Outset
from mcbrl_ppl._analysis.log_weights import log_weights
from mcbrl_ppl._analysis.standing import Situation, situations_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._logs.forward import Belief
from mcbrl_ppl._logs.log import AnyLog
from mcbrl_ppl._logs.steps import LogSteps
from mcbrl_ppl._policies.agents.base import AgentBatch, Runner, Setting, runner_of
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.agents.graph_agent import GraphAgent
from mcbrl_ppl._policies.kinds import AnyPolicy, ExactPolicy, SimulatedPolicy, agent_of, prepared
from mcbrl_ppl._policies.situations import Chooser
from mcbrl_ppl._support.errors import MCBRLError, counted, unknown, warn
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.compress.graphs.automaton import Automaton, MissingEdge


class _Today(NamedTuple):
    """Where one unit stands at the end of a log."""

    log: FollowedLog
    followed: LogInWorlds
    run: UnitRun
    joint: Belief  # over states and worlds together
    stage: int  # the steps that the plan's clock has counted


def outset_after(problem: Problem, policy: AnyPolicy, records: AnyLog, unit: str | None) -> Outset:
    """If the unit's last episode is over, a new run begins, under the posterior."""
    log = FollowedLog(problem, records)
    followed, number = LogInWorlds(log, problem), _unit_number(log, unit)
    found = log_weights(problem, log, followed)
    for text in (*found.faults, *found.cautions):
        warn(text)
    weights = found.shared if found.by_unit is None else found.by_unit[number]
    run = log.last_run(number)
    joint = _joint(followed.belief(run), weights)
    is_spent = run.steps_left is not None and run.steps_left <= 0
    if is_spent or log.steps.is_cut[run.entries[-1]] or not len(joint.state):
        warn("The records' last episode is over, so the forecast is of a new run.")
        run = log.new_run(number)
        joint = _joint(followed.belief(run), weights)
    stage = (problem.spec.horizon or 0) - (run.steps_left or 0)
    if stage < 0:
        raise MCBRLError(
            f"This run has {counted(run.steps_left or 0, 'step')} left, and the plan is for "
            f"{problem.spec.horizon:,}. Plan again for it."
        )
    if problem.units and log.is_for_one_unit and run.present is None:
        raise MCBRLError("The plan is for the present run of one unit. Plan again for this one.")
    today = _Today(log, followed, run, joint, stage)
    return Outset(problem, _resumed(policy, problem, today), *joint, stage)


def _joint(belief: Belief, weights: Floats) -> Belief:
    """Normalised, unless the run has ended in every world. Then it is empty."""
    mass = belief.mass * weights
    is_held = mass.any(axis=1)
    return Belief(belief.state[is_held], mass[is_held] / (mass.sum() or 1))


def _unit_number(log: FollowedLog, unit: str | None) -> int:
    names = log.steps.unit_names
    if unit is None:
        own = log.present and log.present.unit
        return names.index(own) if own in names else [*log.episodes][-1]
    if not names:
        raise MCBRLError(f"The log names no units, so it has no unit {unit!r}.")
    if str(unit) not in names:
        raise unknown("unit", unit, names)
    return names.index(str(unit))


def _seen(today: _Today, problem: Problem, is_chooser: bool) -> list[int]:
    """The entries of the steps that a policy has seen. Its memory begins where the plan does."""
    run = today.run
    if run.present is not None:
        return list(range(run.present + 1, run.entries.stop))
    is_all = is_chooser or problem.spec.horizon or problem.units
    return [at for at in run.entries[1:] if is_all or today.log.is_new[at]]


def _resumed(policy: AnyPolicy, problem: Problem, today: _Today) -> ExactPolicy | SimulatedPolicy:
    """The policy, with the memory that the episode leaves it."""
    ready, agent, steps = prepared(policy, problem), agent_of(policy, problem), today.log.steps
    own = _seen(today, problem, type(agent) is ChooserAgent)
    first = today.followed.visible_after(own[0] - 1) if own else -1
    # Any policy but a chooser counts the steps that it has seen.
    is_on_time = problem.spec.horizon is None or today.stage == len(own)
    if isinstance(ready, ExactPolicy):
        automaton = ready.automaton
        has_memory = len(automaton.tail) or (automaton.start != automaton.fallback).any()
        if not has_memory or (is_on_time and not own):
            return ready
        node, left_at = _node_after(automaton, steps, first, own) if is_on_time else (None, None)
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
        situation = _situation(agent.chooser, problem, today, own)
        start = partial(_ChosenOnward, agent.chooser, steps, situation)
    elif not (is_on_time and steps.is_complete[own].all() and (first >= 0 or not own)):
        raise MCBRLError("An Agent must be shown its start and every step, and the log lacks some.")
    else:
        start = partial(_shown, runner, steps, first, own)
    return SimulatedPolicy(runner._replace(start=start), runner.is_users_agent)


def _situation(chooser: Chooser, problem: Problem, today: _Today, seen: list[int]) -> Situation:
    """What a chooser knows, over its own worlds. Each run adds the visible state."""
    stage = today.stage if problem.spec.horizon else len(seen)
    if (own := chooser.problem).tables is problem.tables:
        return Situation(today.joint, -1, stage, seen)
    log, there = today.log, LogInWorlds(today.log, own)
    if problem.units:
        logs = there.unit_logs(log.is_new | (not log.is_for_one_unit))[0][today.run.unit]
        logs = np.where(own.weights > 0, logs, -np.inf)
        logs -= logs.max()
    else:
        logs = there.fit().log_ratios(own.weights)
    joint = _joint(there.belief(today.run), own.weights * (logs > -np.inf))
    return Situation(joint, -1, stage, seen, logs)


def _node_after(
    automaton: Automaton, steps: LogSteps, start: int, entries: Sequence[int]
) -> tuple[int | None, int | None]:
    """The graph's node, if it is known, and the first entry whose action was not the graph's."""
    left_at = None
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
    runner: Runner, steps: LogSteps, first: int, entries: list[int], setting: Setting
) -> AgentBatch:
    """Agents that have been shown these steps. Records have no rewards, so each is given as 0."""
    if not entries:
        return runner.start(setting)
    runs = np.arange(len(setting.start))
    agents = runner.start(setting._replace(start=0 * runs + first))
    for at in entries:
        agents.update(runs, 0 * runs + steps.action[at], 0 * runs + steps.full_obs[at], 0.0 * runs)
    return agents


class _ChosenOnward:
    """A chooser's runs, which begin with the posterior and the history of some records."""

    def __init__(
        self, chooser: Chooser, steps: LogSteps, known: Situation, setting: Setting
    ) -> None:
        (state, mass), cases = known.joint, {}
        for visible in np.unique(setting.start).tolist():  # which the records may leave open
            fits = chooser.problem.tables.visible[state] == visible
            if not fits.any():
                raise MCBRLError("No world that the policy believes in allows these records.")
            joint = Belief(state[fits], mass[fits] / mass[fits].sum())
            cases[visible] = known._replace(joint=joint, visible=visible)
        self._chooser = chooser
        self._now = situations_of(chooser, steps, [cases[own] for own in setting.start.tolist()])
        self._now.seed = setting.seed

    def act(self, runs: Ints) -> Ints:
        return self._chooser.choose(self._now, runs)

    def update(self, runs: Ints, action: Ints, full_obs: Ints, reward: Floats) -> None:
        self._now.update(runs, action, full_obs)
