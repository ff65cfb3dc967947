"""`log_likelihood`, and the check of whether any world could have given the records."""

from __future__ import annotations

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._logs.forward import Forward
from mcbrl_ppl._logs.log import AnyLog, records_of
from mcbrl_ppl._logs.segments import Segments
from mcbrl_ppl._logs.steps import UNSTATED, LogSteps
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import warn
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.arrays import Bools, Floats, Ints, group_numbers

_BLOCK_ENTRIES = 1 << 23  # probabilities that are held at once
FALSE_ALARM = 1e-3  # the most often that each of two tests warns of records from the prior
_LEAST_MISFIT = 0.01  # in a step's log probability, that is put down to sampling worlds
_NAMED_ROWS = 3


class Fit(NamedTuple):
    """How well each world explains a log."""

    logs: Floats  # [world], over the entries that the world allows
    misses: Ints  # [world], how many it does not
    prob: Floats  # [entry], in the worlds as the records weigh them
    is_impossible: Bools  # [entry], whether no world allows it after those before it

    @property
    def exact(self) -> Floats:
        return np.where(self.misses > 0, -np.inf, self.logs)

    def posterior(self, prior: Floats) -> Floats:
        """The worlds' weights. If none allows every entry, those that miss fewest count."""
        weights = prior * np.exp(self.log_ratios(prior))
        return weights / weights.sum()

    def log_ratios(self, prior: Floats) -> Floats:
        """[world], the logarithm of its likelihood over that of the likeliest that counts."""
        is_kept = (prior > 0) & (self.misses == self.misses[prior > 0].min())
        return np.where(is_kept, self.logs - self.logs[is_kept].max(), -np.inf)


def log_likelihood(log: AnyLog, problem: MOMDP | World) -> Floats:
    """How likely the records are in each world, given their actions.

    A state, a variable or an observation that was not recorded is summed over.

    It warns if the records are very unlikely in all the worlds together, and names the most
    surprising rows. That is a sign of a wrong model, a prior that is too narrow, or a slip.

    Args:
        log: the result of `read_log`, or a list of episodes, as for `condition_on`.
        problem: a compiled problem, or one world.

    Returns:
        `[world]`, natural logarithms. Minus infinity where a world cannot give the records.

    Example:
        >>> import mcbrl_ppl as mc
        >>> coin = mc.MDP([[[0.5, 0.5]], [[0.5, 0.5]]], [[0], [1]], 0.9, actions=["toss"])
        >>> mc.log_likelihood([[("toss", 1), ("toss", 0)]], coin).round(3)
        array([-1.386])
    """
    record = record_of(problem)
    steps = records_of(log).steps(record.spec)
    fit = fit_of(steps, record)
    if text := misfit(steps, record, fit):
        warn(text)
    return fit.exact


def fit_of(steps: LogSteps, problem: Problem, is_counted: Bools | None = None) -> Fit:
    """Follows the log in every world. Equal segments of it are followed only once."""
    tables, width, length = problem.tables, problem.num_worlds, len(steps.action)
    fit = Fit(np.zeros(width), np.zeros(width, np.int64), np.ones(length), np.zeros(length, bool))
    is_counted = steps.is_evidence if is_counted is None else is_counted & steps.is_evidence
    if not len(entries := np.flatnonzero(is_counted)):
        return fit
    examples, copy = Segments(steps, tables.num_visible < tables.num_states).distinct(is_counted)
    size, count, copy = max(_BLOCK_ENTRIES // width, 1), len(examples.action), copy[entries]
    followed = Forward(tables, examples).follow(range(count))
    with progress_bar("Following the records", count) as update:
        for first in range(0, count, size):
            probs = np.array([prob for _, prob in islice(followed, size)])  # [example, world]
            is_inside = (first <= copy) & (copy < first + size)
            own, example = entries[is_inside], copy[is_inside] - first
            times = np.bincount(example, minlength=len(probs))
            fit.logs[:] += times @ np.log(np.where(probs > 0, probs, 1))
            fit.misses[:] += times @ (probs == 0)
            fit.prob[own] = (probs @ fit.posterior(problem.weights))[example]
            fit.is_impossible[own] = (probs.max(axis=1) == 0)[example]
            update(completed=first + size)
    return fit


def misfit(
    steps: LogSteps, problem: Problem, fit: Fit, is_counted: Bools | None = None
) -> str | None:
    """The text of a warning, if the worlds do not explain the records.

    Either one step is far too rare, or plain counting predicts the steps far better than the prior
    does. The ratio of two predictors has mean 1 under the true one, so Markov's inequality applies.
    """
    spec = problem.spec
    is_counted = (
        steps.is_evidence
        & ((steps.visible != UNSTATED) | ~steps.is_start)
        & (True if is_counted is None else is_counted)
    )
    if not (count := int(is_counted.sum())):
        return None
    width = len(spec.full_observations) * (1 + spec.can_end)
    action, before, visible, seen = (
        own[is_counted] - own.min()
        for own in (steps.action, steps.before, steps.visible, steps.observation)
    )
    # Steps that recorded more, or less, of their outcome are counted apart.
    case = group_numbers(
        before, action, steps.visible[is_counted].clip(-2, 0) + 2, steps.full_obs[is_counted] < 0
    )
    outcome = group_numbers(case, visible, seen, steps.ended[is_counted].clip(0))
    # Counting, from a Dirichlet prior of total weight 1 in each case.
    by_counting = _log_rising(1 / width, np.bincount(outcome)) - _log_rising(1, np.bincount(case))
    is_held = problem.weights > 0
    by_prior = np.logaddexp.reduce(fit.exact[is_held] + np.log(problem.weights[is_held]))
    excess = by_counting - by_prior - count * allowance(problem)
    prob = fit.prob[is_counted]
    if excess < -math.log(FALSE_ALARM) and prob.min() > FALSE_ALARM / (count * width):
        return None

    entries = np.flatnonzero(is_counted)
    worst = np.argsort(prob, kind="stable")
    worst = worst[np.sort(np.unique(outcome[worst], return_index=True)[1])][:_NAMED_ROWS]
    worst = worst[prob[worst] <= max(math.sqrt(prob[worst[0]]), 1e-3)]
    times = np.bincount(outcome)[outcome[worst]]
    rows = "; ".join(
        _row(steps, problem, *own) for own in zip(entries[worst], prob[worst], times, strict=True)
    )
    is_impossible = fit.misses[problem.weights > 0].min() > 0
    if problem.num_worlds == 1:
        verdict = f"{'impossible' if is_impossible else 'very unlikely'} in this world"
    else:
        verdict = "impossible in all" if is_impossible else "very unlikely under the prior's"
        verdict += f" {problem.num_worlds:,} worlds"
    return (
        f"The records are {verdict}. Check them, and whether the model is wrong or its "
        f"prior too narrow. The most surprising: {rows}."
    )


def _log_rising(start: float, counts: Ints) -> float:
    """Σ ln(start · (start + 1) ⋯ (start + count − 1))"""
    return sum(math.lgamma(start + count) - math.lgamma(start) for count in counts.tolist())


def allowance(problem: Problem) -> float:
    """For each step. The nearest of K draws of d numbers is about K^(−1/d) from the truth."""
    if problem.is_whole_prior:
        return 0.0
    numbers = max(sum(values[0].size for values in problem.draws.values()), 1)
    return max(numbers / 2 * problem.num_worlds ** (-2 / numbers), _LEAST_MISFIT)


def outcome_text(steps: LogSteps, spec: ModelSpec, at: int) -> str:
    """What a step recorded, in the world's labels."""
    if steps.full_obs[at] >= 0:
        return steps.quoted(spec.full_observations[steps.full_obs[at]])
    if steps.visible[at] >= 0 and len(spec.visible_states) > 1:
        return steps.quoted(spec.visible_states[steps.visible[at]])
    if steps.visible[at] < UNSTATED or steps.observation[at] >= 0:
        return "what the row shows"
    return "an ending" if steps.ended[at] == 1 else "a run that goes on"


def _row(steps: LogSteps, problem: Problem, at: int, prob: float, times: int) -> str:
    spec = problem.spec
    if steps.is_start[at]:
        event = f"a start in {steps.quoted(spec.visible_states[steps.visible[at]])}"
    else:
        action = steps.quoted(spec.actions[steps.action[at]])
        event = f"{outcome_text(steps, spec, at)} after the action {action}"
    again = f", seen {times:,} times" * bool(times > 1)
    return f"{steps.place(at)} ({event}, with a probability of {prob:.2g}{again})"
