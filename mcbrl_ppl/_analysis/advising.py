"""`advise`: from a plan and the records so far, to the next action."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from mcbrl_ppl._analysis.advice import Advice
from mcbrl_ppl._analysis.results import PlanResults
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import belief_texts, beliefs
from mcbrl_ppl._logs.forward import Forward
from mcbrl_ppl._logs.likelihood import fit_of, misfit
from mcbrl_ppl._logs.log import AnyLog, Log, records_of
from mcbrl_ppl._logs.overlap import already_used
from mcbrl_ppl._logs.steps import UNSTATED, Episodes, LogSteps
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._policies.agents.base import allowing_unplanned_starts
from mcbrl_ppl._policies.agents.graph_agent import GraphAgent
from mcbrl_ppl._policies.belief_policy import BeliefPolicy
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.kinds import ChoosingPolicy
from mcbrl_ppl._policies.situations import Situations
from mcbrl_ppl._policies.vectors import nodes_of
from mcbrl_ppl._support.errors import MCBRLError, expect
from mcbrl_solver.acting.filtering import Filters
from mcbrl_solver.acting.lookahead import choice_values
from mcbrl_solver.base.arrays import Bools, Floats, owners

_FEWEST_WORLDS, _LEAST_SHARE = 30, 0.2  # that still carry weight, whichever is less
_SHOWN_PARAMETERS = 12
_POLICY_NAMES = {EstimateRules: "the first rule that holds", BeliefPolicy: "the belief policy"}
_TIE = 1e-9  # of the values' scale


def advise(plan: PlanResults, log: AnyLog = ()) -> Advice:
    """Follow the records, and say what to do now. It needs neither the prior's code nor JAX.

    All units share one world, so each learns from the others. The action is the best under the
    posterior over the plan's worlds, whatever was done before. The plan's own policy is shown
    beside it. Records that the plan was conditioned on are not counted again.

    Args:
        plan: the result of `plan` or of `load_plan`.
        log: the result of `read_log`, or a list of episodes, as for `condition_on`.

    Returns:
        An `Advice`, which prints as a few lines.

    Example:
        >>> import mcbrl_ppl as mc
        >>> def arms(p):
        ...     rows = [[0.4, 0.6], [1 - p, p]]
        ...     return mc.MDP([rows, rows], [[[0, 1]]], 0.9, actions=["known", "new"])
        >>> plan = mc.plan({"poor": arms(0.2), "good": arms(0.9)})
        >>> mc.advise(plan, []).action, mc.advise(plan, [[("new", 0), ("new", 0)]]).action
        ('new', 'known')
    """
    expect("plan", plan, PlanResults, "the result of plan or load_plan")
    problem = record_of(plan.problem)
    steps = records_of(log).steps(problem.spec)
    if not len(steps.action):
        steps = Episodes([[(None, None)]]).steps(problem.spec)
    is_new = ~already_used(steps, problem.records)
    fit = fit_of(steps, problem, is_new)
    weights = fit.posterior(problem.weights)
    effective = float(1 / np.sum(weights**2))
    least = min(_FEWEST_WORLDS, _LEAST_SHARE * problem.num_worlds)
    faults = [misfit(steps, problem, fit, is_new)]
    if effective < least and not problem.is_whole_prior:
        faults.append(
            f"Too few worlds are left: about {effective:.0f} of {problem.num_worlds:,} "
            f"{_carry(effective)} the weight. It is time to plan again, with condition_on or "
            "mcbrl run --log."
        )
    shared: dict[str, Any] = {
        "posterior": beliefs(problem, weights[None])[0], "weights": weights,
        "effective_hypotheses": effective, "should_plan_again": any(faults),
        "notes": (*filter(None, faults), *_about_earlier_records(problem, steps, is_new)),
        "_words": _words(plan, log, weights, effective),
        "_policy_name": _POLICY_NAMES.get(type(plan.policy)),
        "_action_name": problem.spec.variables and problem.spec.variables.action,
    }  # fmt: skip

    adviser, units = _Adviser(plan, steps, is_new, weights), {}
    starts = np.flatnonzero(steps.is_start)
    episodes = map(range, starts, [*starts[1:], len(steps.action)])
    for unit, entries in dict(zip(steps.unit[starts].tolist(), episodes, strict=True)).items():
        name = steps.unit_names[unit] if steps.unit_names else None
        units[name] = Advice(unit=name, **adviser.after(entries), **shared)
    return replace(units[name], units=units)


def _carry(effective: float) -> str:
    return "carries" if round(effective) == 1 else "carry"


def _words(plan: PlanResults, log: AnyLog, weights: Floats, effective: float) -> dict[str, str]:
    problem, words = record_of(plan.problem), {}
    if believed := belief_texts(problem, weights[None], _SHOWN_PARAMETERS)[0]:
        words["Believed"] = ", ".join(believed)
    if not problem.is_whole_prior:
        share = f"{effective:,.0f} of {problem.num_worlds:,}"
        words["Worlds"] = f"about {share} {_carry(effective)} the weight"
    return words | ({"Records": log.describe(plan.problem)} if isinstance(log, Log) else {})


def _about_earlier_records(problem: Problem, steps: LogSteps, is_new: Bools) -> list[str]:
    if count := (~is_new & ~steps.is_start).sum():
        verb = "was" if count == 1 else "were"
        return [f"The plan was made from {count:,} of these steps, which {verb} not counted again."]
    if not problem.records:
        return []
    if steps.is_start.all():
        return [
            "This is about the start of a new run. To go on from where the plan's records end, "
            "give them again: they are not counted twice."
        ]
    text = "The plan was made from records that this log does not begin with, so all of it was "
    text += "taken as new. If those records were corrected since, plan again."
    if problem.spec.horizon or len(problem.spec.visible_states) < len(problem.spec.states):
        text += " If it goes on from them, give the whole log: the steps left and what is hidden "
        text += "were taken as at the start of a run."
    return [text]


class _Adviser:
    """Works out the advice for each unit of one log."""

    def __init__(self, plan: PlanResults, steps: LogSteps, is_new: Bools, weights: Floats) -> None:
        self.problem, self.steps, self.is_new = record_of(plan.problem), steps, is_new
        self.vectors, self.policy = nodes_of(plan.solution.alpha_vectors), plan.policy
        self.forward, self.weights = Forward(self.problem.tables, steps), weights
        self.agent = None if plan.graph is None else GraphAgent(plan.graph)
        self.has_modes = plan.rulebook is not None
        if isinstance(self.policy, ChoosingPolicy):
            self.chooser = self.policy.__chooser__()
            own = self.chooser.problem
            self.own_forward = Forward(own.tables, steps)
            self.own_logs = fit_of(steps, own, is_new).log_ratios(own.weights)

    def after(self, entries: range) -> dict[str, Any]:
        """One unit's fields of `Advice`, from its last episode."""
        spec, tables, steps = self.problem.spec, self.problem.tables, self.steps
        joint = self._joint(entries, self.forward, self.weights)
        is_spent = spec.horizon is not None and len(entries) - 1 >= spec.horizon
        has_ended = bool(is_spent or steps.is_cut[entries[-1]] or not joint.any())
        if has_ended:
            entries, joint = range(0), self._joint(range(0), self.forward, self.weights)
        taken, states = max(len(entries) - 1, 0), np.flatnonzero(joint.any(axis=1))
        found: dict[str, Any] = dict.fromkeys(
            ("action", "state", "node", "mode", "policy_action", "left_path_at")
        )
        found |= {"action_values": {}, "hidden": {}, "has_ended": has_ended}
        found["steps_left"] = spec.horizon and spec.horizon - taken
        if len(visible := np.unique(tables.visible[states])) != 1:
            return found
        joint /= joint.sum()
        # The plan has values only for beliefs over the states that one observation leaves.
        supports = self.problem.space_of(self.vectors).supports
        held = np.bincount(owners(supports.start), joint.sum(axis=1)[supports.state])  # [support]
        if taken and steps.full_obs[entries[-1]] < 0 and held.max(initial=0) < 1 - _TIE:
            return found
        found |= (self._standing if self.agent else self._chosen)(entries, int(visible[0]))
        values = self._values(joint, held, int(visible[0]), taken)
        best = max(values, key=lambda action: values[action])
        is_tie = (
            values.get(found["policy_action"], -np.inf) >= values[best] - _TIE * tables.value_scale
        )
        # A belief policy knows all that the look-ahead does, and is the one that was certified.
        if is_tie or isinstance(self.policy, BeliefPolicy):
            best = found["policy_action"]
        state, hidden = spec.visible_states[visible[0]], self._hidden(joint.sum(axis=1))
        return found | {"action": best, "action_values": values, "state": state, "hidden": hidden}

    def _joint(self, entries: range, forward: Forward, weights: Floats) -> Floats:
        """[state, world] after these entries, without the mass of runs that have ended."""
        tables, steps = self.problem.tables, self.steps
        is_seen = tables.num_visible == tables.num_states and not self.problem.spec.may_end
        if not entries:
            where = forward.start(UNSTATED)[0]
        elif is_seen and len(entries) > 1 and steps.visible[entries[-1]] >= 0:
            where = forward.anywhere(steps.visible[entries[-1]])
        else:
            where = deque(forward.follow(entries), maxlen=1)[0][0]
        joint = np.zeros((tables.num_states, len(weights)))
        is_live = ~np.append(tables.terminal, True)[np.minimum(where.state, tables.num_states)]
        joint[where.state[is_live]] = where.mass[is_live] * weights
        return joint

    def _values(self, joint: Floats, held: Any, visible: int, taken: int) -> dict[Label, float]:
        space, spec = self.problem.space_of(self.vectors), self.problem.spec
        if not held.any():
            raise MCBRLError(
                f"The plan has no values for {spec.visible_states[visible]!r}, which no run from "
                "its start reaches. Plan again, with that state as start=."
            )
        # Of the supports that hold the belief, the smallest has the vectors that were made for it.
        fitting = np.flatnonzero(held >= held.max() * (1 - _TIE))
        smallest = fitting[[np.diff(space.supports.start)[fitting].argmin()]]
        support = space.at_stage(smallest, np.array([taken]))
        belief = joint[space.states_of(support)[0]] / held.max()
        actions = space.choice_action[slice(*space.layout.choice_start[support[0] :][:2])]
        values = choice_values(space, self.vectors, support[0], belief)
        return {spec.actions[at]: value for at, value in zip(actions, values, strict=True)}

    def _hidden(self, probs: Floats) -> dict[str, dict[Label, float]]:
        spec, states = self.problem.spec, np.flatnonzero(probs)
        if len(spec.visible_states) == len(spec.states) and not (
            spec.variables and spec.variables.hidden
        ):
            return {}
        found: dict[str, dict[Label, float]] = {}
        for name in spec.variables.hidden if spec.variables else ["state"]:
            own = found[name] = {}
            for state in states:
                label = getattr(spec.states[state], name) if spec.variables else spec.states[state]
                own[label] = own.get(label, 0.0) + float(probs[state])
        return found

    def _visible_before(self, at: int) -> int:
        """An unstated start is known if the worlds have only one."""
        steps, tables = self.steps, self.problem.tables
        if not steps.is_start[at - 1]:
            return max(steps.visible[at - 1], UNSTATED)
        starts = np.unique(tables.visible[self.forward.start(steps.visible[at - 1])[0].state])
        return starts[0] if len(starts) == 1 else UNSTATED

    def _chosen(self, entries: range, present: int) -> dict[str, Any]:
        """What a policy that reads the posterior does after this episode."""
        problem, steps = self.chooser.problem, self.steps
        joint = self._joint(entries, self.own_forward, problem.weights * (self.own_logs > -np.inf))
        filters = Filters.of_belief(problem.tables, joint)
        # A policy with a posterior for each group of unknowns needs even the least likely worlds.
        filters.log_scale[0], filters.scale[0] = self.own_logs, np.exp(self.own_logs)
        now = Situations(problem, filters, np.array([present]), np.zeros(1, np.int64))
        if taken := steps.action[entries[1:]].tolist():
            now.steps[0] = now.steps_since[0] = len(taken)
            for since, action in zip(range(len(taken), 0, -1), taken, strict=True):
                if action >= 0:
                    now.steps_since[0, action] = since
            now.last_action[0] = max(taken[-1], -1)
            now.observation[0] = steps.observation[entries[-1]]
        action = self.chooser.choose(now, np.zeros(1, np.int64))[0]
        return {"policy_action": problem.spec.actions[action]}

    def _standing(self, entries: range, present: int) -> dict[str, Any]:
        """The plan's own policy, after it has seen this episode."""
        spec, steps, agent, left_at = self.problem.spec, self.steps, self.agent, None
        # A policy that was planned from the earlier steps begins where they end, clock allowing.
        own = [at for at in entries[1:] if self.is_new[at] or spec.horizon]
        assert agent is not None
        start = self._visible_before(own[0]) if own else present
        try:
            with allowing_unplanned_starts():
                agent.reset(None if start < 0 else spec.visible_states[start])
            for at in own:
                planned = _policy_action(agent)
                action = planned if steps.action[at] < 0 else spec.actions[steps.action[at]]
                if left_at is None and action != planned:
                    left_at = steps.place(at)
                if steps.full_obs[at] < 0:  # so the edge that it took is not known
                    return {"left_path_at": left_at}
                agent.observe(action, spec.full_observations[steps.full_obs[at]])
        except MCBRLError:  # it has no edge for what another action led to
            return {"left_path_at": left_at}
        mode = agent.graph.nodes[agent.node].get("mode") if self.has_modes else None
        return {
            "node": agent.node,
            "mode": mode,
            "policy_action": _policy_action(agent),
            "left_path_at": left_at,
        }


def _policy_action(agent: GraphAgent) -> Label:
    """The label of the agent's action. `act` may give an array, which does not compare as one."""
    return agent.graph.nodes[agent.node]["action"]
