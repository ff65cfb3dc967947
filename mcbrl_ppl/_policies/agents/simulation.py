"""Running an agent in many worlds at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.agents.base import Agent, Setting, checked_actions, runner_of
from mcbrl_ppl._support.errors import counted, expect, seed_number, whole_number
from mcbrl_ppl._support.machine import require_memory, single_threaded_blas
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_ppl._support.rounding import decimals, fixed
from mcbrl_solver.acting.stepping import sample_starts, sample_step
from mcbrl_solver.base.arrays import Floats, Ints

_ROUNDING = 1e-12  # of a mean; a smaller standard error is left over from adding up equal scores


class Units(NamedTuple):
    """Independent scores, and how much each counts."""

    scores: Floats  # [unit, ...]
    weights: Floats  # [unit], above 0
    is_stratified: bool = False  # the units are all the worlds there are: [world, run, ...]


class Estimate(NamedTuple):
    """A mean, as `Comparison.mean` returns. It prints with ± two standard errors.

    Attributes:
        mean: the estimate.
        standard_error: NaN if there was only one unit to estimate it from.

    Example:
        >>> import mcbrl_ppl as mc
        >>> mc.Estimate(12.5, 0.2)
        12.50 ± 0.40
    """

    mean: float
    standard_error: float

    def __repr__(self) -> str:
        margin = 2 * self.standard_error
        is_real = margin > _ROUNDING * abs(self.mean)  # then it must not print as 0
        places = max(decimals([self.mean], 1, least=2), decimals([margin], 1) if is_real else 0)
        return fixed(self.mean, places) + f" ± {fixed(margin, places)}" * (not np.isnan(margin))


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Arrays over `[world, run, step]`. After a run has ended, rewards are 0 and the rest -1.

    Attributes:
        rewards: what each step earned.
        actions, observations: positions in the problem's `actions` and `observations`.
        states: positions in its `states`, with the start first, so one longer than the others.
        discount: the worlds'.
        weights: `[world]`, each one's weight in its problem, which the printed means use.
        is_whole_prior: whether the worlds are all that there are. The printed errors then come
            from the spread of the runs within each world, and need at least two runs in each.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> agent, rival = mc.GraphAgent(mcbrl_models.pavlov()), mcbrl_models.ipd_world([1] * 4)
        >>> mc.simulate(agent, rival, steps=3).rewards
        array([[[3., 3., 3.]]])
    """

    rewards: Floats
    actions: Ints
    observations: Ints
    states: Ints
    discount: float
    weights: Floats | None = None
    is_whole_prior: bool = False

    @property
    def totals(self) -> Floats:
        """[world, run], not discounted."""
        return self.rewards.sum(axis=2)

    @property
    def returns(self) -> Floats:
        """[world, run], discounted."""
        return self.rewards @ self.discount ** np.arange(self.rewards.shape[2])

    def __repr__(self) -> str:
        worlds, runs, steps = self.rewards.shape
        total, discounted = (estimate(units_of(self, s)) for s in (self.totals, self.returns))
        note = "" if np.isnan(total.standard_error) else " (± two standard errors)"
        return (
            f"{counted(worlds * runs, 'run')} of {counted(steps, 'step')}: "
            f"total {total}, discounted {discounted}{note}"
        )


def world_shares(runs: Runs) -> Floats:
    return np.ones(len(runs.rewards)) if runs.weights is None else runs.weights


def units_of(runs: Runs, scores: Floats) -> Units:
    """The independent units of `scores[world, run, ...]`: the worlds' means, or else the runs."""
    kept = np.flatnonzero(world_shares(runs))
    if len(kept) == 1:
        return Units(scores[kept[0]], np.ones(scores.shape[1]))
    if runs.is_whole_prior:
        return Units(scores[kept], world_shares(runs)[kept], is_stratified=True)
    return Units(scores.mean(axis=1)[kept], world_shares(runs)[kept])


def estimate(units: Units) -> Estimate:
    return Estimate(*map(float, mean_and_error(units)))


def mean_and_error(units: Units) -> tuple[Floats, Floats]:
    """The error is that of a ratio of sums, which with equal weights is the usual s / √n."""
    if units.is_stratified:  # no world was drawn, so only the runs within each add error
        shares, by_run = units.weights / units.weights.sum(), units.scores.swapaxes(0, 1)
        means, errors = mean_and_error(Units(by_run, np.ones(len(by_run))))
        return np.tensordot(shares, means, 1), np.sqrt(np.tensordot(shares**2, errors**2, 1))
    scores, weights = units.scores, units.weights / units.weights.max()
    count, mean = len(weights), np.average(scores, axis=0, weights=weights)
    squares = np.tensordot((weights / weights.sum()) ** 2, (scores - mean) ** 2, axes=1)
    return mean, np.sqrt(squares * (count / (count - 1) if count > 1 else np.nan))


def simulate(
    agent: Agent, worlds: MOMDP | World, *, steps: int, runs: int = 1, seed: int = 0
) -> Runs:
    """Run copies of an agent in some worlds.

    Args:
        agent: any `Agent`. It is not changed.
        worlds: one world, or a problem such as `problem.fresh(1000)`. Each world counts by its
            weight in the printed means.
        steps: the most in a run. A run also ends at a terminal state, or at the worlds' horizon.
        runs: in each world.
        seed: with the same one, different agents meet the same random numbers.

    Returns:
        `Runs`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> agent, rival = mc.GraphAgent(mcbrl_models.pavlov()), mcbrl_models.ipd_world([1] * 4)
        >>> mc.simulate(agent, rival, steps=10, runs=2).totals
        array([[30., 30.]])
    """
    expect("agent", agent, Agent, "an Agent, such as GraphAgent(graph) or BeliefAgent(solution)")
    problem = record_of(worlds)
    steps = whole_number("steps", steps, 0)
    runs = whole_number("runs", runs)
    tables, count = problem.tables, problem.num_worlds * runs
    require_memory(
        36.0 * count * steps,
        f"{counted(count, 'run')} of {counted(steps, 'step')}",
        "Simulate fewer at a time.",
    )
    rng = np.random.default_rng(seed_number(seed))
    world, agent_seeds = np.arange(count) // runs, rng.integers(1 << 32, size=count)
    states, actions, full_observations = (
        np.full((count, steps + extra), -1, np.int32) for extra in (1, 0, 0)
    )
    states[:, 0] = sample_starts(tables, world, rng.random(count))
    rewards, luck = np.zeros((count, steps)), rng.random((steps, 2, count))

    start, size, *_ = runner_of(agent)
    with progress_bar("Simulating", count * steps) as update, single_threaded_blas():
        for first in range(0, count, size):
            own = slice(first, first + size)
            state: Ints = states[own, 0].astype(np.int64)
            batch = start(Setting(problem, world[own], tables.visible[state], agent_seeds[own]))
            going, lives = np.arange(len(state)), ~tables.terminal[state]
            for step in range(min(steps, problem.spec.horizon or steps)):
                going, state = going[lives], state[lives]
                if not len(going):
                    break
                action = checked_actions(problem.spec, batch, going, tables.visible[state], step)
                at = first + going
                state, full_obs, reward, ends = sample_step(
                    tables.at_step(step), world[at], state, action, luck[step][:, at]
                )
                actions[at, step], full_observations[at, step] = action, full_obs
                states[at, step + 1], rewards[at, step] = state, reward
                lives = ~ends & (step + 1 != problem.spec.horizon)
                batch.update(going[lives], action[lives], full_obs[lives], reward[lives])
                update(completed=first * steps + step * len(world[own]))
    arrays = (
        array.reshape(problem.num_worlds, runs, array.shape[1])
        for array in (rewards, actions, full_observations, states)
    )
    return Runs(*arrays, problem.spec.discount, problem.weights.copy(), problem.is_whole_prior)  # type: ignore[call-arg,arg-type]
