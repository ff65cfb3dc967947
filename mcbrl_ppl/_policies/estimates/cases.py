"""Situations that rules meet, and what each action would lose in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.estimates.config import EstimateConfig
from mcbrl_ppl._policies.estimates.inputs import (
    Input,
    read_inputs,
)
from mcbrl_ppl._policies.estimates.lists import Readings, Rules
from mcbrl_ppl._policies.estimates.trials import Trials
from mcbrl_ppl._policies.situations import Situations
from mcbrl_solver.acting.filtering import Filters, support_beliefs
from mcbrl_solver.acting.rule_runs import Histories
from mcbrl_solver.base.arrays import Floats, Ints, members
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.policies.backup import back_up, backup_costs
from mcbrl_solver.policies.vectors import Vectors

_RARE = 0.2  # of an even share of the visits
_GROSS, _MILD_WEIGHT = 0.5, 0.03  # an error is gross at this share of the worst action's loss
_FEWEST_CASES, _MOST_ENTRIES = 100, 1 << 23
# Counted nanoseconds for one number of a case's belief, and for one world in an estimate.
_ENTRY_COST, _INPUT_COST = 25, 0.5


class Cases(NamedTuple):
    """Situations, each with a weight such that a weighted sum stands for a whole run.

    Two *teachers* say what an action loses. The first looks one step ahead to the solver's
    vectors. The second expects to be told the world next, so it needs no good solution.
    """

    readings: Readings
    visible: Ints  # [case]
    weight: Floats  # [case]
    losses: Floats  # [teacher, case, action]; 0 for the best, and for one that is not available

    def content_with(self, action: Ints) -> Cases:
        """The same cases, where `action[case]` is best, and a better one loses its gain."""
        own = np.take_along_axis(self.losses, action[None, :, None], axis=2)
        return self._replace(losses=np.abs(self.losses - own))

    @staticmethod
    def joined(parts: list[tuple[float, Cases]]) -> Cases:
        """Each part has a factor for its weights."""
        cases = [own for _, own in parts]
        return Cases(
            {
                key: np.concatenate([own.readings[key] for own in cases])
                for key in cases[0].readings
            },
            np.concatenate([own.visible for own in cases]),
            np.concatenate([factor * own.weight for factor, own in parts]),
            np.concatenate([own.losses for own in cases], axis=1),
        )


class CaseSource:
    """Draws cases in the search's worlds."""

    def __init__(
        self,
        whole: Problem,
        vectors: Vectors,
        inputs: list[Input],
        trials: Trials,
        config: EstimateConfig,
        workers: Workers,
    ) -> None:
        self._trials, self._workers, chosen = trials, workers, trials.worlds.chosen
        self._inputs = [own.select(chosen) for own in inputs]
        self._space = whole.space_of(vectors).select(chosen)
        values = np.ascontiguousarray(vectors.values[:, chosen])
        self._vectors = vectors._replace(values=values).searchable(self._space)
        self._costs = backup_costs(self._space, self._vectors)
        self._entries = trials.worlds.arrays.places * len(chosen)
        count = min(
            config.cases, config.case_work / self._costs.mean(), _MOST_ENTRIES / self._entries
        )
        self._count = max(int(count), _FEWEST_CASES)

    def of_runs(self, rules: Rules, share: float = 1.0) -> Cases:
        """Cases from the discounted occupancy of these rules. `share` scales their number."""
        return self._cases(*self._situations(rules, share))

    def of_rare_states(self, rules: Rules, usual: Ints, rng: np.random.Generator) -> Cases | None:
        """Cases with these rules' beliefs about the world, in states that are seldom `usual`.

        The solver's vectors are least sure there, so every loss is the second teacher's. It counts
        little unless the action is among the worst.
        There are none where states are hidden, since no belief about those would be typical.
        """
        tables, supports = self._space.tables, self._space.supports
        shown = np.flatnonzero(supports.of_full_obs >= 0)
        state = supports.state[supports.start[supports.of_full_obs[shown]]]
        visits = np.bincount(usual, minlength=tables.num_visible)[tables.visible[state]]
        is_rare = tables.reachable()[state] & (visits <= _RARE * len(usual) / tables.num_visible)
        if tables.class_sizes.max() > 1 or not is_rare.any() or len(self._trials.discounts) == 1:
            return None
        now, weight = self._situations(rules, 1.0)
        picks = rng.choice(np.flatnonzero(is_rare), len(now.visible))
        now.visible, now.observation = np.divmod(shown[picks], tables.num_observations)
        now.filters.state[:, 0], now.steps = state[picks], np.maximum(now.steps, 1)
        cases = self._cases(now, is_rare.mean() * weight)
        loss = cases.losses[1]
        loss *= np.where(loss > _GROSS * loss.max(axis=1, keepdims=True), 1, _MILD_WEIGHT)
        return cases._replace(losses=np.array([loss, loss]))

    def _situations(self, rules: Rules, share: float) -> tuple[Situations, float]:
        """Run to a random step. The result has the runs that lasted, and the weight of each."""
        trials, count = self._trials, max(int(share * self._count), 1)
        problem, reach = trials.worlds.problem, np.cumsum(trials.discounts)
        while True:
            steps = np.searchsorted(reach, trials.evenly(count) * reach[-1])
            steps[steps.argmin()] = 0
            last = Histories.empty(trials.worlds.arrays, count, keeps_beliefs=True)
            trials.run(rules, trials.runs(steps + 1, trials.discounts), last)
            live = np.flatnonzero(last.counts)
            # Where most runs have ended by then, earlier steps are drawn instead.
            longest = max(2 * steps[live].max(initial=0) + 2, len(reach) // 8)
            if 3 * len(live) > count or longest >= len(reach):
                break
            reach = reach[:longest]
        scale = np.ones((len(live), problem.num_worlds))
        filters = Filters(
            last.counts[live], last.state[live], last.mass[live], 0 * scale, scale, 0 * live
        )
        now = Situations(problem, filters, problem.tables.visible[filters.state[:, 0]], live)
        now.steps, now.observation = steps[live], last.observation[live]
        now.steps_since = now.steps[:, None] - last.taken_at[live]
        return now, reach[-1] / count

    def _cases(self, now: Situations, weight: float) -> Cases:
        space, tables, gaps = self._space, self._space.tables, self._trials.worlds.arrays.gaps
        runs, supports = np.arange(len(now.visible)), space.supports
        full_obs = now.visible * tables.num_observations + now.observation
        support = np.where(
            now.steps > 0, supports.of_full_obs[full_obs], supports.of_start[now.visible]
        )
        beliefs = support_beliefs(space, now.filters, runs, space.at_stage(support, now.steps))
        backups = back_up(space, self._vectors, beliefs, self._workers, self._costs)
        choice, case = members(space.layout.choice_start, beliefs.support)
        losses = np.full((2, len(runs), tables.num_actions), np.inf)
        option = choice - space.layout.choice_start[beliefs.support[case]]
        losses[0, case, space.choice_action[choice]] = -backups.action_values[case, option]

        state, case = space.states_of(beliefs.support)
        stage = np.minimum(now.steps[case], len(gaps) - 1)
        for action in range(tables.num_actions):
            own = gaps[stage, tables.pairs.number[state, action]]
            losses[1, :, action] = beliefs.dot(own)
        available = tables.available[now.visible]
        losses -= np.where(available, losses, np.inf).min(axis=2, keepdims=True)
        each = _ENTRY_COST * self._entries + _INPUT_COST * len(self._inputs) * tables.num_worlds
        self._trials.work += backups.cost + each * len(runs)
        readings = read_inputs(self._inputs, now, runs)
        return Cases(
            readings, now.visible, np.full(len(runs), weight), np.where(available, losses, 0)
        )
