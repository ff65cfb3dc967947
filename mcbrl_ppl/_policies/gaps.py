"""Estimating an agent's value from what each of its actions gives up against knowing the world.

With V* and Q* of the run's own world, whose state is revealed,

    V*(start) − v = E Σ γᵗ (V*(sₜ) − Q*(sₜ, aₜ)).

Each term is an *action gap*. Their sum is far less noisy than the return.
docs/regret-bounds.md has the proof, and the rule by which a run is stopped.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.base import Runner, Setting, checked_actions
from mcbrl_ppl._policies.graphs.losses import has_hidden_states
from mcbrl_solver.acting import noise
from mcbrl_solver.acting.hidden_states import first_beliefs, next_beliefs
from mcbrl_solver.acting.stepping import sample_starts, sample_step
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Stopped, Workers
from mcbrl_solver.problem.tables import Tables
from mcbrl_solver.upper.informed import InformedValues
from mcbrl_solver.upper.state_revealed import values_with_state_revealed

# Once γᵗ is this small, a run keeps that weight and goes on only with probability γ. The mean is
# the same, and a run takes 2.4 / (1 − γ) steps.
_LEAST_WEIGHT = 0.25
_BELIEF_ENTRIES = 1 << 22  # in a batch's beliefs about hidden states
_STEP_COST, _OUTCOME_COST = 250, 1.5  # counted nanoseconds


class KnownValues(NamedTuple):
    """Some worlds, with the optimal values of an agent that is told the world and the state."""

    worlds: Problem
    q: Floats  # [stage, pair, world], never below Q*
    v: Floats  # [stage, state, world]
    error: float  # of each, above the exact one

    @staticmethod
    def of(worlds: Problem, digits: int, workers: Workers) -> KnownValues:
        found = values_with_state_revealed(worlds.tables, digits, workers)
        workers.raise_if_stopped()
        return KnownValues.from_values(worlds, found)

    @staticmethod
    def from_values(worlds: Problem, found: InformedValues) -> KnownValues:
        q, error = found
        v = np.array([worlds.tables.best_of_states(stage) for stage in q])
        return KnownValues(worlds.without_source(), q, v, error)

    @property
    def at_start(self) -> Floats:
        """[world], the mean of V* over the first state."""
        start = self.worlds.tables.start
        return (start.values() * self.v[0, start.column]).sum(axis=0)

    @property
    def sum_error(self) -> float:
        """How far the mean of a sum of gaps, or of a value made from it, can be from the truth."""
        return self.error * (1 + self.worlds.tables.objective.total(1.0))


class GapLimits(NamedTuple):
    """When a run is stopped early, so that its score has a known upper limit."""

    span: float = math.inf  # W: from any state, no policy gives up more than this
    most: float = math.inf  # C ≥ W: no score is larger


NO_LIMITS = GapLimits()


class RunScores(NamedTuple):
    """Each run's sum of gaps."""

    gaps: Floats  # [run], up to where it stopped. Their mean is never too high
    charged: Floats  # [run], with the most that the rest could add. Their mean is never too low
    steps: Ints  # [run]
    digest: Ints  # [run], of its actions, to tell whether a repeat took the same


def usual_steps(tables: Tables) -> float:
    """About the most steps that a run takes on average."""
    objective = tables.objective
    if objective.discount == 1:
        return objective.horizon or objective.longest_run
    steps = (1 - math.log(_LEAST_WEIGHT)) / (1 - objective.discount)
    return min(steps, objective.horizon or math.inf)


def step_cost(runner: Runner, tables: Tables) -> float:
    """Counted nanoseconds for one step of one run."""
    outcomes = len(tables.outcomes.prob.column) / max(tables.pairs.size, 1)
    hidden = tables.class_sizes.max()
    filtering = (hidden > 1) * (10 * tables.num_states + 3 * hidden * outcomes)
    return float(runner.step_cost + _STEP_COST + _OUTCOME_COST * outcomes + filtering)


def score_runs(
    runner: Runner,
    known: KnownValues,
    world: Ints,
    key: Ints,
    limits: GapLimits = NO_LIMITS,
    stop_flag: Ints | None = None,
) -> RunScores:
    """Run a new agent in each `world[run]`. All of a run's randomness comes from `key[run]`."""
    size = runner.batch_size
    if has_hidden_states(known.worlds):
        size = min(size, max(_BELIEF_ENTRIES // known.worlds.tables.num_states, 1))
    batches = [slice(first, first + size) for first in range(0, len(world), size)]
    parts = [_score_batch(runner, known, world[at], key[at], limits, stop_flag) for at in batches]
    return RunScores(*map(np.concatenate, zip(*parts, strict=True)))


def _score_batch(
    runner: Runner,
    known: KnownValues,
    world: Ints,
    key: Ints,
    limits: GapLimits,
    stop_flag: Ints | None,
) -> RunScores:
    problem, tables = known.worlds, known.worlds.tables
    horizon, discount = tables.objective.horizon, tables.objective.discount
    scores = RunScores(*np.zeros((2, len(world))), *np.zeros((2, len(world)), np.int64))
    state = sample_starts(tables, world, noise.uniforms(key, 0, noise.START))
    agent_seed = (noise.uniforms(key, 0, noise.CHOICE) * 2**32).astype(np.int64)
    agents = runner.start(Setting(problem, world, tables.visible[state], agent_seed))
    going = np.flatnonzero(~tables.terminal[state])
    state, belief = state[going], None
    # An agent that sees no rewards acts on its observations alone, so the gap may be averaged over
    # the hidden state. That removes the noise of rare states.
    if has_hidden_states(problem) and not runner.is_users_agent:
        belief = first_beliefs(tables, world[going], tables.visible[state])
    step, weight = 0, 1.0
    while len(going):
        if stop_flag is not None and stop_flag[0]:
            raise Stopped
        action = checked_actions(problem.spec, agents, going, tables.visible[state], step)
        gap = _gaps(known, step if horizon else 0, world[going], state, belief, action)
        next_weight = max(discount * weight, _LEAST_WEIGHT) if discount else 0.0
        ahead = 0.0 if step + 1 == horizon or not discount else next_weight * limits.span
        # This keeps sum + weight · W ≤ C, which holds at the start.
        is_cut = scores.gaps[going] + weight * gap + ahead > limits.most
        scores.charged[going[is_cut]] = weight * limits.span
        scores.gaps[going] += weight * gap * ~is_cut
        scores.steps[going] += 1
        scores.digest[going] = scores.digest[going] * 1_000_003 + action + 1

        uses = noise.OUTCOME, noise.OBSERVATION, noise.SURVIVAL
        luck = np.array([noise.uniforms(key[going], step, use) for use in uses])
        state, full_obs, reward, ends = sample_step(tables, world[going], state, action, luck[:2])
        lives = ~is_cut & ~ends & (luck[2] * next_weight < discount * weight)
        lives &= step + 1 != horizon
        going, state, action, full_obs = going[lives], state[lives], action[lives], full_obs[lives]
        if len(going):
            agents.update(going, action, full_obs, reward[lives])
        if belief is not None:
            belief = next_beliefs(tables, belief[lives], world[going], action, full_obs)
        step, weight = step + 1, next_weight
    return scores._replace(charged=scores.gaps + scores.charged)


def _gaps(
    known: KnownValues, stage: int, world: Ints, state: Ints, belief: Floats | None, action: Ints
) -> Floats:
    """[run], V*(s) − Q*(s, a), or its mean under `belief[run, state]`."""
    q, v, number = known.q[stage], known.v[stage], known.worlds.tables.pairs.number
    if belief is None:
        return v[state, world] - q[number[state, action], world]
    run, state = np.nonzero(belief)
    gap = v[state, world[run]] - q[number[state, action[run]], world[run]]
    return np.bincount(run, belief[run, state] * gap, len(world)).astype(float)
