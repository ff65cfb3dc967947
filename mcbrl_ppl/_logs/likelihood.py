"""`log_likelihood`, and the check of whether any world could have given the records."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._logs.log import AnyLog, records_of
from mcbrl_ppl._logs.steps import UNSTATED, Steps
from mcbrl_ppl._problem.face import MOMDP, record_of
from mcbrl_ppl._problem.record import Problem
from mcbrl_ppl._support.errors import warn
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_ppl._worlds.world import World
from mcbrl_solver.acting.chances import Forward, Where
from mcbrl_solver.base.arrays import Bools, Floats, Ints, first_members, group_numbers

_BLOCK_ENTRIES = 1 << 23  # chances that are held at once
_FALSE_ALARM = 1e-3  # the most often that each of two tests warns of records from the prior
_LEAST_MISFIT = 0.01  # in the logarithm of a step's chance, that is put down to sampling worlds
_NAMED_ROWS = 3


class Fit(NamedTuple):
    logs: Floats  # [world], over the entries that the world allows
    misses: Ints  # [world], how many it does not
    chance: Floats  # [entry], in the worlds as the records weigh them

    @property
    def exact(self) -> Floats:
        return np.where(self.misses > 0, -np.inf, self.logs)

    def posterior(self, prior: Floats) -> Floats:
        """If no world allows every entry, then among those that miss the fewest."""
        is_kept = (prior > 0) & (self.misses == self.misses[prior > 0].min())
        weights = prior * np.exp(np.where(is_kept, self.logs - self.logs[is_kept].max(), -np.inf))
        return weights / weights.sum()


def log_likelihood(log: AnyLog, problem: MOMDP | World) -> Floats:
    """How likely the records are in each world, given their actions.

    It warns if they are very unlikely in all the worlds together, and names the most surprising
    rows. That is a sign of a wrong model, a prior that is too narrow, or a slip in the records.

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
    steps = records_of(log).steps(record.frame)
    fit = fit_of(steps, record)
    if text := misfit(steps, record, fit):
        warn(text)
    return fit.exact


def fit_of(steps: Steps, problem: Problem, is_counted: Bools | None = None) -> Fit:
    count = problem.num_worlds
    fit = Fit(np.zeros(count), np.zeros(count, np.int64), np.ones(len(steps.action)))
    is_counted = steps.is_evidence if is_counted is None else is_counted & steps.is_evidence
    for entries, kind, chances in _blocks(steps, problem, is_counted):
        times = np.bincount(kind, minlength=len(chances))
        fit.logs[:] += times @ np.log(np.where(chances > 0, chances, 1))
        fit.misses[:] += times @ (chances == 0)
        fit.chance[entries] = (chances @ fit.posterior(problem.weights))[kind]
    return fit


def endings(steps: Steps) -> Ints:
    """A step that another follows did not end its episode."""
    return np.where(np.append(~steps.is_start[1:], False)[: len(steps.ended)], 0, steps.ended)


def followed(forward: Forward, steps: Steps, entries: range) -> Iterator[tuple[Where, Floats]]:
    """The belief after each entry, and its chance. The first is a start."""
    own = slice(entries.start, entries.stop)
    marks = steps.ended[own].copy()
    marks[:-1][~steps.is_start[own][1:]] = 0
    for action, signal, ended in zip(
        steps.action[own].tolist(), steps.signal[own].tolist(), marks.tolist(), strict=True
    ):
        if action < 0:
            where, chance = _start(forward, signal)
        else:
            where, chance = forward.step(where, action, signal, ended)
        yield where, chance


def _start(forward: Forward, visible: int) -> tuple[Where, Floats]:
    """A start that no world has was set by hand, and tells nothing."""
    where, chance = forward.start(visible)
    return where, chance if chance.any() and visible != UNSTATED else np.ones_like(chance)


def _blocks(
    steps: Steps, problem: Problem, is_counted: Bools
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Some entries, the kind of each, and `[kind, world]` its chance."""
    tables, forward = problem.tables, Forward(problem.tables)
    size, entries = max(_BLOCK_ENTRIES // problem.num_worlds, 1), np.flatnonzero(is_counted)
    if not len(entries):
        return
    if tables.num_visible < tables.num_states:
        count = len(steps.action)
        chances = (chance for _, chance in followed(forward, steps, range(count)))
        with progress_bar("Following the records", count) as update:
            for first in range(0, count, size):
                block = np.array([next(chances) for _ in range(min(size, count - first))])
                kept = np.flatnonzero(is_counted[first : first + size])
                yield first + kept, kept, block
                update(completed=first + size)
        return
    # Where the state is seen, equal steps have equal chances.
    parts = np.stack([steps.before(problem.frame), steps.action, steps.signal, endings(steps)])[
        :, entries
    ]
    kind = group_numbers(*(parts + 1))
    examples = parts[:, first_members(kind)].T.tolist()

    def chance_of(before: int, action: int, signal: int, ended: int) -> Floats:
        if action < 0:
            return _start(forward, signal)[1]
        where = forward.start(before)[0] if before < 0 else forward.anywhere(before)
        return forward.step(where, action, signal, ended)[1]

    for first in range(0, len(examples), size):
        inside = (first <= kind) & (kind < first + size)
        block = np.array([chance_of(*own) for own in examples[first : first + size]])
        yield entries[inside], kind[inside] - first, block


def misfit(steps: Steps, problem: Problem, fit: Fit, is_counted: Bools | None = None) -> str | None:
    """Words on records that the worlds do not explain.

    Either one step is far too rare, or plain counting predicts the steps far better than the prior
    does. The ratio of two predictors has mean 1 under the true one, so Markov's inequality applies.
    """
    frame = problem.frame
    is_counted = (
        steps.is_evidence
        & ((steps.signal >= 0) | ~steps.is_start)
        & (True if is_counted is None else is_counted)
    )
    if not (count := int(is_counted.sum())):
        return None
    width = len(frame.signals) * (1 + frame.can_end)
    previous = np.where(steps.is_start, -1, steps.before(frame))
    case = group_numbers(previous[is_counted] + 1, steps.action[is_counted] + 1)
    outcome = group_numbers(case, steps.signal[is_counted] + 1, steps.ended[is_counted].clip(0))
    # Counting, from a Dirichlet prior of total weight 1 in each case.
    by_counting = _log_rising(1 / width, np.bincount(outcome)) - _log_rising(1, np.bincount(case))
    is_held = problem.weights > 0
    by_prior = np.logaddexp.reduce(fit.exact[is_held] + np.log(problem.weights[is_held]))
    excess = by_counting - by_prior - count * _allowance(problem)
    chance = fit.chance[is_counted]
    if excess < -math.log(_FALSE_ALARM) and chance.min() > _FALSE_ALARM / (count * width):
        return None

    entries = np.flatnonzero(is_counted)
    worst = np.argsort(chance, kind="stable")
    worst = worst[np.sort(np.unique(outcome[worst], return_index=True)[1])][:_NAMED_ROWS]
    worst = worst[chance[worst] <= max(math.sqrt(chance[worst[0]]), 1e-3)]
    times = np.bincount(outcome)[outcome[worst]]
    rows = "; ".join(
        _row(steps, problem, *own) for own in zip(entries[worst], chance[worst], times, strict=True)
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


def _allowance(problem: Problem) -> float:
    """For each step. The nearest of K draws of d numbers is about K^(−1/d) from the truth."""
    if problem.is_whole_prior:
        return 0.0
    numbers = max(sum(values[0].size for values in problem.draws.values()), 1)
    return max(numbers / 2 * problem.num_worlds ** (-2 / numbers), _LEAST_MISFIT)


def _row(steps: Steps, problem: Problem, at: int, chance: float, times: int) -> str:
    frame, signal = problem.frame, steps.signal[at]
    if steps.is_start[at]:
        event = f"a start in {steps.quoted(frame.visible_states[signal])}"
    else:
        seen = "an ending" if signal < 0 else steps.quoted(frame.signals[signal])
        event = f"{seen} after the action {steps.quoted(frame.actions[steps.action[at]])}"
    again = f", seen {times:,} times" * bool(times > 1)
    return f"{steps.place(at)} ({event}, with a chance of {chance:.2g}{again})"
