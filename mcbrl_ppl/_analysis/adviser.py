"""Each unit's action and action values, worked out for many units at a time."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcbrl_ppl._analysis.followed_log import FollowedLog, LogInWorlds, UnitRun
from mcbrl_ppl._analysis.hidden_values import HiddenValues
from mcbrl_ppl._analysis.log_weights import LogWeights
from mcbrl_ppl._analysis.results import PlanResults
from mcbrl_ppl._analysis.standing import Situation, chosen_actions, graph_standing
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._logs.forward import Belief
from mcbrl_ppl._logs.stated import StatedState
from mcbrl_ppl._policies.agents.graph_agent import GraphAgent
from mcbrl_ppl._policies.belief_policy import BeliefPolicy
from mcbrl_ppl._policies.kinds import ChoosingPolicy
from mcbrl_ppl._policies.vectors import nodes_of
from mcbrl_ppl._support.errors import MCBRLError, counted
from mcbrl_solver.acting.filtering import support_size
from mcbrl_solver.acting.lookahead import many_choice_values
from mcbrl_solver.base.arrays import Floats, owners

_TIE = 1e-9  # of the values' scale
_BATCH_ENTRIES = 1 << 21  # numbers in the beliefs of a batch of units


@dataclass
class _Case:
    """One unit on its way to its advice."""

    run: UnitRun
    joint: Belief
    visible: int
    support: int  # at its stage
    stage: int
    fields: dict[str, Any] = field(default_factory=dict)


class Adviser:
    """Works out the advice for each unit of one log. `state` and `steps_left` replace the log's."""

    def __init__(
        self, plan: PlanResults, log: FollowedLog, followed: LogInWorlds, weights: LogWeights,
        state: StatedState | None, steps_left: int | None,
    ) -> None:  # fmt: skip
        self._plan, self._problem, self._log = plan, record_of(plan.problem), log
        self._followed, self._weights = followed, weights
        self._state, self._steps_left = state, steps_left
        self._vectors = nodes_of(plan.solution.alpha_vectors)
        self._space = self._problem.space_of(self._vectors)
        self._slot_support = owners(self._space.supports.start)
        self._hidden = HiddenValues(self._problem.spec)
        self._agent = None if plan.graph is None else GraphAgent(plan.graph)
        self._known_values: dict[tuple[int, bytes], Floats] = {}
        policy = plan.policy
        self._chooser = policy.__chooser__() if isinstance(policy, ChoosingPolicy) else None
        # A policy's own other worlds, and [unit or all, world] their relative log likelihoods.
        self._believed: tuple[LogInWorlds, Floats] | None = None
        if self._chooser and (own := self._chooser.problem).tables is not self._problem.tables:
            there = LogInWorlds(log, own)
            if self._problem.units:  # a policy for a new unit has seen none of a unit's records
                logs = there.unit_logs(log.is_new | (not log.is_for_one_unit))[0]
                logs = np.where(own.weights > 0, logs, -np.inf)
                self._believed = there, logs - logs.max(axis=1, keepdims=True)
            else:
                self._believed = there, there.fit().log_ratios(own.weights)[None]

    def fields(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each unit's number, with its own fields of `Advice` and any "obstacle" to advice."""
        units, tables = list(self._log.episodes), self._problem.tables
        size = max(_BATCH_ENTRIES // (support_size(tables) * tables.num_worlds), 1)
        for first in range(0, len(units), size):
            cases = [self._case(unit) for unit in units[first : first + size]]
            known = [case for case in cases if case.support >= 0]
            self._add_policy(known)
            self._add_values(known)
            yield from ((case.run.unit, case.fields) for case in cases)

    def _joint(self, run: UnitRun, followed: LogInWorlds, weights: Floats) -> Belief:
        """Normalised, unless the run has ended in every world. Then it is empty."""
        belief = followed.belief(run)
        if self._state and (belief.mass @ weights).any():
            weights, belief = weights * belief.mass.sum(axis=0), self._state.set_in(belief)
        mass = belief.mass * weights
        is_held = mass.any(axis=1)
        return Belief(belief.state[is_held], mass[is_held] / (mass.sum() or 1))

    def _case(self, unit: int) -> _Case:
        log, problem, by_unit = self._log, self._problem, self._weights.by_unit
        weights = self._weights.shared if by_unit is None else by_unit[unit]
        run = log.last_run(unit)
        joint, left = self._joint(run, self._followed, weights), run.steps_left
        is_spent = left is not None and left <= 0
        has_ended = bool(is_spent or log.steps.is_cut[run.entries[-1]] or not len(joint.state))
        if has_ended:
            run = log.new_run(unit)
            joint = self._joint(run, self._followed, weights)
        left, horizon = self._steps_left or run.steps_left, problem.spec.horizon
        found: dict[str, Any] = dict.fromkeys(
            ("action", "state", "node", "mode", "policy_action", "left_path_at")
        )
        found |= {"action_values": {}, "hidden": {}, "has_ended": has_ended, "steps_left": left}
        visible = np.unique(problem.tables.visible[joint.state])
        case = _Case(run, joint, int(visible[0]), -1, (horizon or 0) - (left or 0), found)
        if case.stage < 0:
            found["obstacle"] = (
                f"not known: this run has {counted(left or 0, 'step')} left, and the plan is for "
                f"{horizon:,}. Plan again for it."
            )
        elif len(visible) == 1:
            self._place(case)
        return case

    def _place(self, case: _Case) -> None:
        """The plan has values only for beliefs over the states that one observation leaves."""
        spec, supports, entries = self._problem.spec, self._space.supports, case.run.entries
        probs = np.zeros(len(spec.states))
        probs[case.joint.state] = case.joint.mass.sum(axis=1)
        held = np.bincount(self._slot_support, probs[supports.state])  # [support]
        is_unseen = len(entries) > 1 and self._log.steps.full_obs[entries[-1]] < 0
        if is_unseen and not self._state and held.max(initial=0) < 1 - _TIE:
            return
        state = spec.visible_states[case.visible]
        if not held.any() or (self._state and held.max() < 1 - _TIE):
            text = (
                f"no values for {state!r}{' with this hidden state' * bool(held.any())}, which no "
                "run from its start reaches. Plan again, with that state as start=."
            )
            if len(self._log.episodes) == 1 and not (self._log.present and not entries):
                raise MCBRLError(f"The plan has {text}")
            case.fields["obstacle"] = f"not known: the plan has {text}"
            return
        # Of the supports that hold the belief, the smallest has the vectors that were made for it.
        fitting = np.flatnonzero(held >= held.max() * (1 - _TIE))
        smallest = fitting[[np.diff(supports.start)[fitting].argmin()]]
        case.support = int(self._space.at_stage(smallest, case.stage)[0])
        case.fields |= {"state": state, **self._hidden.fields(probs)}

    def _seen(self, run: UnitRun) -> Sequence[int]:
        """The steps that the plan's policy has seen. Its memory begins where the plan does."""
        if run.present is not None:
            return range(run.present + 1, run.entries.stop)
        if self._chooser or self._problem.spec.horizon or self._problem.units:
            return run.entries[1:]
        return [at for at in run.entries[1:] if self._log.is_new[at]]

    def _add_policy(self, cases: list[_Case]) -> None:
        log, spec, is_stated = self._log, self._problem.spec, self._state or self._steps_left
        if self._problem.units and log.is_for_one_unit:  # the policy has that unit's posterior
            cases = [case for case in cases if case.run.present is not None]
        if self._chooser:
            actions = chosen_actions(self._chooser, log.steps, list(map(self._situation, cases)))
            for case, action in zip(cases, actions, strict=True):
                case.fields["policy_action"] = action
        for case in cases if self._agent else ():
            seen = () if is_stated else self._seen(case.run)
            if self._agent is None or (spec.horizon and case.stage != len(seen)):
                continue  # a graph counts steps from the plan's start
            start = self._followed.visible_after(seen[0] - 1) if seen else case.visible
            case.fields |= graph_standing(self._agent, spec, log.steps, start, seen)
            if self._plan.rulebook and case.fields["node"] is not None:
                case.fields["mode"] = self._agent.graph.nodes[case.fields["node"]].get("mode")

    def _situation(self, case: _Case) -> Situation:
        seen = self._seen(case.run)
        stage = case.stage if self._problem.spec.horizon else len(seen)
        if self._believed is None:
            return Situation(case.joint, case.visible, stage, seen)
        followed, logs = self._believed
        own = logs[case.run.unit % len(logs)]
        weights = followed.first.weights * (own > -np.inf)
        joint = self._joint(case.run, followed, weights)
        if not len(joint.state):  # in these worlds the run should have ended
            joint = Belief(case.joint.state, np.outer(case.joint.mass.sum(axis=1), weights))
        return Situation(joint, case.visible, stage, seen, own)

    def _add_values(self, cases: list[_Case]) -> None:
        space, problem, known = self._space, self._problem, self._known_values
        wanted: dict[int, dict[bytes, Floats]] = {}  # by support, the distinct beliefs
        keys = []
        for case in cases:
            (state, mass), states = case.joint, space.states_of(np.array([case.support]))[0]
            keys.append((case.support, hashlib.sha256(state.tobytes() + mass.tobytes()).digest()))
            if keys[-1] not in known:
                belief, is_inside = np.zeros((len(states), mass.shape[1])), np.isin(state, states)
                belief[np.searchsorted(states, state[is_inside])] = mass[is_inside]
                wanted.setdefault(case.support, {})[keys[-1][1]] = belief / belief.sum()
        for support, beliefs in wanted.items():
            found = many_choice_values(space, self._vectors, support, np.stack([*beliefs.values()]))
            known.update(((support, key), row) for key, row in zip(beliefs, found, strict=True))
        tie = _TIE * problem.tables.value_scale
        for case, key in zip(cases, keys, strict=True):
            actions = space.choice_action[slice(*space.layout.choice_start[case.support :][:2])]
            labels = (problem.spec.actions[at] for at in actions)
            values, own = (
                dict(zip(labels, known[key].tolist(), strict=True)),
                case.fields["policy_action"],
            )
            best = max(values, key=values.__getitem__)
            # A belief policy knows all that the look-ahead does, and is the one that was certified.
            is_trusted = isinstance(self._plan.policy, BeliefPolicy)
            if own in values and (is_trusted or values[own] >= values[best] - tie):
                best = own
            case.fields |= {"action": best, "action_values": values}
