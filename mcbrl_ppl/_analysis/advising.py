"""`advise`: from a plan and the records so far, to the next action."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from mcbrl_ppl._analysis.advice import Advice
from mcbrl_ppl._analysis.adviser import Adviser
from mcbrl_ppl._analysis.followed_log import FollowedLog, LogInWorlds
from mcbrl_ppl._analysis.goal_summary import for_goal
from mcbrl_ppl._analysis.log_weights import LogWeights, carry, effective, log_weights
from mcbrl_ppl._analysis.results import PlanResults
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import belief_texts, beliefs
from mcbrl_ppl._logs.log import AnyLog, Log
from mcbrl_ppl._logs.stated import StatedState
from mcbrl_ppl._policies.belief_policy import BeliefPolicy
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._support.errors import MCBRLError, counted, expect, whole_number

_SHOWN_PARAMETERS = 12
_POLICY_NAMES = {EstimateRules: "the first rule that holds", BeliefPolicy: "the belief policy"}


def advise(
    plan: PlanResults, log: AnyLog = (), *, state: Any = None, steps_left: int | None = None
) -> Advice:
    """Follow the records, and say what to do now. It needs neither the prior's code nor JAX.

    All units share one world, unless the plan has `per_unit` sites. The action is the best under
    the posterior over the plan's worlds, whatever was done before. The plan's own policy is shown
    beside it. Records that the plan was made from are not counted again.

    Args:
        plan: the result of `plan` or of `load_plan`.
        log: the result of `read_log`, or a list of episodes, as for `condition_on`.
        state, steps_left: the present, stated by hand, as `start` and `steps_left` are for `plan`.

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
    followed_log = FollowedLog(problem, log)
    stated = None if state is None else StatedState(problem.spec, state, "state")
    if steps_left is not None:
        _require_planned_steps(problem, whole_number("steps_left", steps_left))
    if (stated or steps_left) and (count := len(followed_log.episodes)) > 1:
        raise MCBRLError(f"state and steps_left are about one unit, but the log has {count:,}.")
    followed = LogInWorlds(followed_log, problem)
    found = log_weights(problem, followed_log, followed)
    weights = found.shared[None] if found.by_unit is None else found.by_unit
    about_worlds = [
        {"posterior": posterior, "weights": own, "effective_hypotheses": float(effective(own))}
        for posterior, own in zip(beliefs(problem, weights), weights, strict=True)
    ]
    words = _words(problem, found)
    if isinstance(log, Log):
        words["Records"] = log.describe(MOMDP(followed.first))
    shared: dict[str, Any] = {
        "should_plan_again": bool(found.faults), "_words": words, "_obstacles": {},
        "notes": (*found.faults, *found.cautions, *_about_earlier_records(problem, followed_log)),
        "_policy_name": _POLICY_NAMES.get(type(plan.policy)),
        "_action_name": problem.spec.action_name,
        "_own_sites": problem.units.sites if problem.units else (),
    }  # fmt: skip
    adviser, units = Adviser(plan, followed_log, followed, found, stated, steps_left), {}
    for unit, fields in adviser.fields():
        name = followed_log.steps.unit_names[unit] if followed_log.steps.unit_names else None
        if obstacle := fields.pop("obstacle", None):
            shared["_obstacles"][name] = obstacle
        units[name] = Advice(unit=name, **fields, **about_worlds[unit % len(weights)], **shared)
    return for_goal(replace(units[name], units=units), plan.certificate, shared["_obstacles"])


def _require_planned_steps(problem: Problem, steps_left: int) -> None:
    if steps_left > (horizon := problem.spec.horizon or 0):
        own = f"is for {counted(horizon, 'step')}" if horizon else "has no horizon"
        raise MCBRLError(
            f"steps_left is {steps_left:,}, but the plan {own}. Plan again, with that steps_left."
        )


def _words(problem: Problem, found: LogWeights) -> dict[str, str]:
    words, left = {}, float(effective(found.shared))
    if believed := belief_texts(problem, found.shared[None], _SHOWN_PARAMETERS)[0]:
        words["New unit" if problem.units else "Believed"] = ", ".join(believed)
    if not problem.is_whole_prior and not problem.units:
        words["Worlds"] = f"about {left:,.0f} of {problem.num_worlds:,} {carry(left)} the weight"
    return words


def _about_earlier_records(problem: Problem, log: FollowedLog) -> list[str]:
    steps, notes = log.steps, []
    if count := (~log.is_new & ~steps.is_start).sum():
        verb = "was" if count == 1 else "were"
        notes = [
            f"The plan was made from {count:,} of these steps, which {verb} not counted again."
        ]
    if log.is_whole or (steps.is_start.all() and (log.presents or problem.units)):
        return notes
    if steps.is_start.all():
        return [
            "This is about the start of a new run. To go on from where the plan's records end, "
            "give them again: they are not counted twice."
        ]
    if problem.units:
        text = "This log lacks some of the plan's records, so it was not used for the shared sites."
        return [*notes, text] if problem.units.group.any() else notes
    if count:
        return [*notes, "This log lacks others of the plan's records. The rest was taken as new."]
    text = "The plan was made from records that this log does not begin with, so all of it was "
    text += "taken as new. If those records were corrected since, plan again."
    if log.presents:
        text += " It was taken to go on from where the plan starts."
    elif problem.spec.horizon or len(problem.spec.visible_states) < len(problem.spec.states):
        text += " If it goes on from them, give the whole log: the steps left and what is hidden "
        text += "were taken as at the start of a run."
    return [text]
