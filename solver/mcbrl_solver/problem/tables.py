"""K worlds over the same states, actions and observations."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from mcbrl_solver.base.arrays import Bools, Floats, Ints, first_members, group_numbers, owners
from mcbrl_solver.problem import tolerances
from mcbrl_solver.problem.objective import Objective
from mcbrl_solver.problem.outcomes import Outcomes
from mcbrl_solver.problem.pairs import Pairs
from mcbrl_solver.problem.run_length import MOST_STEPS, Transitions
from mcbrl_solver.problem.table import Table

_OUTCOMES_AT_ONCE = 1 << 20  # over the worlds whose runs are measured together


@dataclass(frozen=True, eq=False)
class Tables:
    """K worlds as sparse tables, with their weights and the objective.

    After each step the agent gets a *full observation*, `visible[s'] * num_observations + o`.
    An MDP is the case of one observation and every state visible. States that have the same
    visible part have the same actions, unless they are terminal.
    """

    pairs: Pairs
    outcomes: Outcomes
    objective: Objective
    num_observations: int
    start: Table  # one row, column state
    visible: Ints  # [state]
    weights: Floats  # [world], summing to 1
    # One row, with an entry for every state: what a run gets that is there at the horizon, and has
    # not ended. It is discounted as one more step's reward would be.
    final_reward: Table | None = None

    def __post_init__(self) -> None:
        if self.objective.needs_ending and self.objective.longest_run == math.inf:
            steps = max(float(own.most_steps.max(initial=1.0)) for _, own in self.transitions())
            object.__setattr__(self, "objective", replace(self.objective, longest_run=steps))

    @property
    def num_states(self) -> int:
        return len(self.visible)

    @property
    def num_actions(self) -> int:
        return self.pairs.number.shape[1]

    @property
    def num_worlds(self) -> int:
        return len(self.weights)

    @cached_property
    def num_visible(self) -> int:
        return int(self.visible.max()) + 1

    @property
    def num_full_obs(self) -> int:
        return self.num_visible * self.num_observations

    @cached_property
    def terminal(self) -> Bools:
        """[state]"""
        return self.pairs.counts == 0

    @cached_property
    def can_end(self) -> bool:
        """Whether a run can end before the horizon."""
        return bool(self.terminal.any() or self.outcomes.arrivals.ends.any())

    @cached_property
    def available(self) -> Bools:
        """[visible state, action]. Where runs have ended any action will do, as none is taken."""
        available, live = np.ones((self.num_visible, self.num_actions), bool), ~self.terminal
        available[self.visible[live]] = self.pairs.number[live] >= 0
        return available

    @cached_property
    def class_sizes(self) -> Ints:
        """[visible state], the number of states in it that are not terminal."""
        return np.bincount(self.visible[~self.terminal], minlength=self.num_visible)

    def obs_entries(self) -> tuple[Ints, Ints]:
        """The arrival and the full observation of each entry of the arrivals' observations."""
        arrivals = self.outcomes.arrivals
        arrival = owners(arrivals.observation.start)
        part = self.visible[arrivals.state[arrival]]
        return arrival, part * self.num_observations + arrivals.observation.column

    @cached_property
    def moves(self) -> Table:
        """The outcomes' probabilities, without regard to their rewards."""
        return self.outcomes.prob.summed()

    @cached_property
    def valued_moves(self) -> Table:
        """The `moves` that values are computed with.

        Where values need an ending, a world may still have an endless cycle that none of its runs
        can reach. Those pairs lead nowhere, so that every state has a finite value.
        """
        if not self.objective.needs_ending:
            return self.moves
        is_endless = np.concatenate([own.is_endless for _, own in self.transitions()])
        return self.moves.with_zero_rows(is_endless.reshape(self.num_worlds, -1).T)

    def transitions(self) -> Iterator[tuple[slice, Transitions]]:
        """Yield the worlds a few at a time, without their rewards and observations."""
        outcomes = self.outcomes
        places = self.pairs.state, outcomes.pair, outcomes.next_state, outcomes.ends
        width = max(1, _OUTCOMES_AT_ONCE // (1 + len(outcomes.prob.column)))
        for first in range(0, self.num_worlds, width):
            block = slice(first, first + width)
            probability = outcomes.prob.select(block).values()
            yield block, Transitions.of(self.num_states, *places, probability)

    @cached_property
    def mean_reward(self) -> Table:
        return self.outcomes.mean_reward()

    @cached_property
    def at_last_step(self) -> Tables:
        """The tables for a horizon's last step, whose outcomes pay r + γ f(s') unless they end."""
        if (final := self.final_reward) is None:
            return self
        reward, state = self.outcomes.reward, self.outcomes.next_state
        goes_on = ~self.outcomes.ends
        amount = np.unique(reward.scale, return_inverse=True)[1]
        kind = group_numbers(reward.source, amount, goes_on * (1 + state))
        first = first_members(kind)
        ahead = self.objective.discount * goes_on[first, None] * final.values(state[first])
        kinds = Table.from_entries(1, 0 * first, 0 * first, reward.values(first) + ahead)
        reward = reward._replace(
            source=kinds.source[kind], scale=kinds.scale[kind], pool=kinds.pool
        )
        return replace(self, outcomes=self.outcomes._replace(reward=reward), final_reward=None)

    def at_step(self, step: int) -> Tables:
        """The tables whose rewards this step pays. The first step is 0."""
        return self.at_last_step if step + 1 == self.objective.horizon else self

    def final_values(self, states: Ints, worlds: slice = slice(None)) -> Floats:
        """[place, world], the value of these states when no step is left."""
        if self.final_reward is None:
            return np.zeros((len(states), len(self.weights[worlds])))
        return self.final_reward.select(worlds).values(states)

    @cached_property
    def final_limits(self) -> tuple[float, float]:
        """The least and the most that `final_reward` pays in these worlds."""
        if self.final_reward is None:
            return 0.0, 0.0
        values = self.final_reward.values()
        return float(values.min()), float(values.max())

    @cached_property
    def value_limits(self) -> tuple[float, float]:
        """No policy is worth less, or more, from any state of these worlds, at any step."""
        reward = self.mean_reward
        least = reward.scale * reward.pool.min(axis=1)[reward.source]
        most = reward.scale * reward.pool.max(axis=1)[reward.source]
        # Near the horizon a run is as short as one that ends.
        is_short = self.can_end or self.objective.horizon is not None
        low, high = float(least.min(initial=np.inf)), float(most.max(initial=-np.inf))
        return self.objective.value_range(low, high, is_short, self.final_limits)

    @property
    def value_scale(self) -> float:
        """The largest size of a value."""
        return max(abs(limit) for limit in self.value_limits) or 1.0

    @cached_property
    def tolerance_scale(self) -> float:
        """`value_scale`, but for huge penalties, which mark what a sensible policy never does."""
        reward = self.mean_reward
        mean = reward.scale * reward.pool.mean(axis=1)[reward.source]
        best = self.best_of_states(mean)
        usual = max(abs(best.max()), np.median(np.abs(best)))
        usual = usual or np.abs(mean[mean != 0]).min(initial=np.inf)
        largest = self.objective.total(tolerances.LARGEST_USUAL_PENALTY * usual)
        return float(min(self.value_scale, largest))

    @property
    def rounding(self) -> float:
        """A generous allowance for float64 rounding in a value, added to every bound."""
        steps = tolerances.ROUNDING_STEPS + self.objective.total(1.0)
        return tolerances.ROUNDING * self.value_scale * steps

    def best_of_states(self, values: Floats) -> Floats:
        """[state, ...], the largest of `values[pair, ...]`, or 0 in a terminal state."""
        best = np.zeros((self.num_states, *values.shape[1:]))
        if self.pairs.size:
            best[~self.terminal] = np.maximum.reduceat(
                values, self.pairs.start[:-1][~self.terminal]
            )
        return best

    def reachable(self) -> Bools:
        """[state], whether a run can be going on there, by some actions in some mix of worlds."""
        outcomes, goes_on = self.outcomes, ~self.outcomes.ends
        arcs = self.pairs.state[outcomes.pair[goes_on]], outcomes.next_state[goes_on]
        return reached(self.num_states, *arcs, self.start.column) & ~self.terminal

    def equals(self, other: Tables) -> bool:
        """Whether every number is exactly the same, so that the optimal value is too."""

        def same(own: Any, theirs: Any) -> bool:
            if own is None or theirs is None:
                return own is theirs
            is_tuple = isinstance(own, tuple)
            return all(map(same, own, theirs)) if is_tuple else np.array_equal(own, theirs)

        return all(same(getattr(self, f.name), getattr(other, f.name)) for f in fields(self))

    def mean(self) -> Tables:
        """One world, with the mean of each probability, and the mean reward of each pair."""

        def averaged(table: Table) -> Table:
            return table._replace(pool=table.pool @ self.weights[:, None])

        prob, _, arrivals = self.outcomes
        paid = averaged(self.mean_reward).values()[self.outcomes.pair, 0]
        reward = prob._replace(source=0 * prob.source, scale=paid, pool=np.ones((1, 1)))
        arrivals = arrivals._replace(observation=averaged(arrivals.observation))
        outcomes = Outcomes(averaged(prob), reward, arrivals)
        # Runs can last far longer in the mean world than in any of these.
        objective = self.objective
        if objective.needs_ending:
            objective = replace(objective, longest_run=math.inf)
        start, weights = averaged(self.start), np.ones(1)
        mean = replace(
            self,
            outcomes=outcomes,
            objective=objective,
            start=start,
            weights=weights,
            final_reward=self.final_reward and averaged(self.final_reward),
        )
        if objective.needs_ending and mean.objective.longest_run > MOST_STEPS:
            return replace(mean, objective=self.objective.discounted())
        return mean

    def select(self, worlds: Ints | slice) -> Tables:
        """Some of the worlds, on the same pattern."""
        weights = self.weights[worlds]
        total = weights.sum()
        return replace(
            self,
            outcomes=self.outcomes.select(worlds),
            start=self.start.select(worlds),
            final_reward=self.final_reward and self.final_reward.select(worlds),
            weights=weights / total if total > 0 else np.full(len(weights), 1 / len(weights)),
        )


def reached(size: int, tails: Ints, heads: Ints, origins: Ints) -> Bools:
    """[state], whether these arcs lead there from any of the origins."""
    tails, heads = np.append(tails, np.full(len(origins), size)), np.append(heads, origins)
    arcs = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(size + 1,) * 2)
    found = np.zeros(size + 1, bool)
    found[breadth_first_order(arcs, size, return_predecessors=False)] = True
    return found[:size]
