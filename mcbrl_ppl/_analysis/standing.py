"""What a plan's own policy does in the situations that advice is about."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._logs.forward import Belief
from mcbrl_ppl._logs.steps import LogSteps
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._policies.agents.base import allowing_unplanned_starts
from mcbrl_ppl._policies.agents.graph_agent import GraphAgent
from mcbrl_ppl._policies.situations import Chooser, Situations
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.acting.filtering import Filters
from mcbrl_solver.base.arrays import Floats

_MOST_ALONE = 32  # situations that are answered one by one, which loads no kernel


class Situation(NamedTuple):
    """What a policy that reads the posterior knows in one run."""

    joint: Belief  # over states and worlds together
    visible: int
    stage: int  # the steps that its clock has counted
    seen: Sequence[int]  # the entries of the steps that it has seen
    # [world], the logarithm of a factor that `joint` lacks. A policy with a posterior for each
    # group of unknowns needs even the least likely worlds.
    log_scale: Floats | float = 0.0


def chosen_actions(chooser: Chooser, steps: LogSteps, cases: list[Situation]) -> list[Label]:
    batches = [[case] for case in cases] if len(cases) <= _MOST_ALONE else [cases]
    return [
        chooser.problem.spec.actions[action]
        for batch in batches
        for action in chooser.choose(situations_of(chooser, steps, batch), np.arange(len(batch)))
    ]


def situations_of(chooser: Chooser, steps: LogSteps, cases: list[Situation]) -> Situations:
    problem, room = chooser.problem, max(len(case.joint.state) for case in cases)
    filters = Filters.of_prior(problem.tables, len(cases), room)
    visible = np.array([case.visible for case in cases])
    now = Situations(problem, filters, visible, np.zeros_like(visible))
    for run, ((state, mass), _, stage, seen, log_scale) in enumerate(cases):
        filters.counts[run] = count = len(state)
        filters.state[run, :count], filters.mass[run, :count] = state, mass
        filters.log_scale[run], filters.scale[run] = log_scale, np.exp(log_scale)
        now.steps[run], now.steps_since[run] = stage, len(seen) or stage
        taken = steps.action[np.asarray(seen, np.int64)].tolist()
        for since, action in zip(range(len(taken), 0, -1), taken, strict=True):
            if action >= 0:
                now.steps_since[run, action] = since
        if taken:
            now.last_action[run] = max(taken[-1], -1)
            now.observation[run] = steps.observation[seen[-1]]
    return now


def graph_standing(
    agent: GraphAgent, spec: ModelSpec, steps: LogSteps, start: int, seen: Sequence[int]
) -> dict[str, Any]:
    """Fields of `Advice`, for a graph that begins in the visible state `start` and sees these."""
    left_at = None
    try:
        with allowing_unplanned_starts():
            agent.reset(None if start < 0 else spec.visible_states[start])
        for at in seen:
            planned = _policy_action(agent)
            action = planned if steps.action[at] < 0 else spec.actions[steps.action[at]]
            if left_at is None and action != planned:
                left_at = steps.place(at)
            if steps.full_obs[at] < 0:  # so the edge that it took is not known
                return {"left_path_at": left_at}
            agent.observe(action, spec.full_observations[steps.full_obs[at]])
    except MCBRLError:  # it has no edge for what another action led to
        return {"left_path_at": left_at}
    return {"node": agent.node, "policy_action": _policy_action(agent), "left_path_at": left_at}


def _policy_action(agent: GraphAgent) -> Label:
    """The label of the agent's action. `act` may give an array, which does not compare as one."""
    return agent.graph.nodes[agent.node]["action"]
