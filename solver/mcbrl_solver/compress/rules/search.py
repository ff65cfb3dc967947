"""The best rulebooks that we can find, with one mode and then with more."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain, takewhile

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, first_largest, group_numbers
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.config import RuleConfig
from mcbrl_solver.compress.evaluator import Evaluation, TabularPolicy
from mcbrl_solver.compress.graphs.automaton import Automaton, unfold
from mcbrl_solver.compress.rules import openings
from mcbrl_solver.compress.rules.ascent import ParameterGroups, ascend, ascent_cost
from mcbrl_solver.compress.rules.evaluation import RuleEvaluator, decision_points, space_for_rules
from mcbrl_solver.compress.rules.language import Language, Mode, RulePolicy, num_rules
from mcbrl_solver.compress.rules.lists import Rule
from mcbrl_solver.compress.rules.local_search import RuleLocalSearch, ScoredRules, renumbered
from mcbrl_solver.compress.rules.scoring import Scoring
from mcbrl_solver.lower.opening import mean_world_rule
from mcbrl_solver.upper.informed import informed_values


class RuleSearch:
    """One search for policies of decision lists.

    `baseline` is the best graph without memory that is known, and no policy has a value above
    `goal`. The search ends early, with the best so far, once `is_late` says so.
    """

    def __init__(
        self, space: Space, language: Language, most_rules: int, baseline: Automaton, goal: float,
        seed: int, config: RuleConfig, workers: Workers, is_late: Callable[[], bool],
    ) -> None:  # fmt: skip
        whole, space = space, space_for_rules(space, language)
        self._config, self._workers, self._rng = config, workers, np.random.default_rng(seed)
        objective, supports = space.tables.objective, decision_points(space, language)[0].support
        sweeps = 1 if objective.horizon else min(objective.total(2.0), 200)
        cost = sweeps * space.step_cost[space.layout.choice_start[supports]].sum()
        self._space = space.heaviest(config.evaluation_budget / cost, config.fewest_worlds)
        self._has_all_worlds = self._space is space
        self._evaluator = evaluator = RuleEvaluator(self._space, language, config, workers)
        self._tolerance = config.rough_tolerance * evaluator.scale
        cost *= self._space.tables.num_worlds / space.tables.num_worlds
        self._goal = goal if space is whole else np.nan
        self._budget = config.budget * max(1, cost / config.costly)
        self._outgrown: set[RulePolicy] = set()  # those that a further mode has been tried on
        self._baseline = self._without_memory(whole, baseline)
        self._most_work = max(config.most_work, config.fewest_evaluations * evaluator.cost)
        self._budget = min(self._budget, self._most_work / 2)
        self._is_late, price = is_late, config.price * evaluator.scale
        # To fall short by less than a rule's price is no reason for a further rule.
        floor = self._baseline.value - max(self._tolerance, price)
        scoring = Scoring(price, floor, config.shortfall_weight)
        self._local = RuleLocalSearch(evaluator, scoring, most_rules, self._is_over)

    def policies(self, most_modes: int) -> Iterator[RulePolicy]:
        """Yield the best with one mode, two, three and `most_modes`, as far as that limit allows.

        Those with up to three modes are the same whatever the limit. Call this only once.
        """
        if (best := self._first()) is None:
            return
        yield best.policy
        for modes in sorted({min(modes, most_modes) for modes in (2, 3, most_modes)} - {1}):
            self._most_work *= max(modes / 3, 1)
            best = self._grown(best, modes)
            yield best.policy

    @property
    def scoring(self) -> Scoring:
        """The prices that the search has come to, and the baseline's value in its worlds."""
        return self._local.scoring

    @cached_property
    def copies(self) -> list[RulePolicy]:
        """Single modes that do as the baseline does, or nearly, whatever the limit; short first."""
        config, evaluator = self._config, self._evaluator
        scoring = self.scoring._replace(price=config.price * evaluator.scale)
        unlimited = RuleLocalSearch(evaluator, scoring, config.longest_copy, self._is_late)
        near = unlimited.imitating(self._baseline)
        found = openings.exact_copy(evaluator, self._baseline), near and near.policy
        return sorted(filter(None, found), key=num_rules)

    @cached_property
    def _q(self) -> Floats:
        return informed_values(self._space.tables, self._tolerance, self._workers).q

    def _is_over(self) -> bool:
        return self._evaluator.cost > self._most_work or self._is_late()

    def _without_memory(self, whole: Space, baseline: Automaton) -> Evaluation:
        """The baseline as a table. Where it never goes, it takes the mean world's action."""
        space, evaluator = self._space, self._evaluator
        controller = unfold(whole, baseline).controller
        support, action = controller.support, controller.actions(whole)
        rule = np.full(space.num_supports, -1)
        if space.num_supports < whole.num_supports:  # without stages, the earliest one's counts
            order = np.argsort(-support, kind="stable")
            support, action = whole.stage_of(support[order])[1], action[order]
        rule[support] = space.choice_of(support, action)
        if (rule < 0).any():
            rule = np.where(rule < 0, mean_world_rule(space, self._tolerance, self._workers), rule)
        option = evaluator.options(rule[evaluator.points.support])[:, None]
        return evaluator.evaluate(
            TabularPolicy(option, np.zeros((len(evaluator.links), 1), np.int64))
        )

    def _first(self) -> ScoredRules | None:
        """The best with one mode; None if no rules that we find always give an available action."""
        local, budget = self._local, self._budget / 2
        starts = [
            local.imitating(self._baseline),
            *(blind := openings.constants(local, budget / 2)),
        ]
        if self._evaluator.language.reads_observation:
            starts += openings.responses(local, blind, 2 * budget)
        best = self._best(starts, budget)
        if best is None:  # the available actions may leave little choice
            fitting = [own for own in self.copies if num_rules(own) <= local.most_rules]
            return self._best(list(map(local.scored, fitting)), budget)
        if joined := openings.gaps_filled(best.policy, self._evaluator.language):
            best = self._best([best, *map(local.scored, joined)], budget) or best
        if (shortfall := local.scoring.baseline - best.evaluation.value) <= 0 or self._is_over():
            return best
        lists = openings.thresholds(local, self._baseline, shortfall, 2 * budget, self._rng)
        if num_rules(best.policy) == local.most_rules:
            worth = local.scoring.shortfall_weight * self._config.range_share * shortfall
            local.scoring = local.scoring._replace(range_price=worth)
        return self._best([local.scored(best.policy, best), *lists], budget)

    def _grown(self, rules: ScoredRules, modes: int) -> ScoredRules:
        """The best that we find from these rules, with up to so many modes."""
        local, config, gap = self._local, self._config, self._goal - rules.evaluation.value
        if (gap < local.scoring.price and self._has_all_worlds) or self._is_over():
            return rules
        if len(rules.policy) == 1 and np.isfinite(gap):
            share = config.price_of_learning * min(config.usual_rules / local.most_rules, 1)
            local.scoring = local.scoring._replace(price=max(local.scoring.price, share * gap))
            rules = local.scored(rules.policy, rules) or rules
        starts, best = list(self._ascended(rules, modes, config)), rules
        for _ in range(
            0 if starts and modes > len(rules.policy) + 1 else modes - len(rules.policy)
        ):
            if best.policy in self._outgrown or self._is_over():
                break
            self._outgrown.add(best.policy)
            longer = chain(openings.cycles(local, best), self._with_another_mode(best))
            found = list(takewhile(lambda _: not self._is_over(), longer))
            grown = self._best(found, self._budget / (2 if starts else 1))
            if grown is None or grown.score <= best.score:
                break
            best = grown
        # Edits often miss the use of memory where states are hidden, so there we spend more.
        has_failed = not best.evaluation.value - rules.evaluation.value > config.least_closed * gap
        is_hidden = self._evaluator.language.reads_observation
        if modes == 2 and is_hidden and has_failed and not starts:
            starts = list(self._ascended(rules, modes, config.for_short_ascents()))
        ascended = self._best(starts, self._budget * (1 + modes / 4))
        return ascended if ascended and ascended.score > best.score else best

    def _best(self, starts: list[ScoredRules | None], budget: float) -> ScoredRules | None:
        """Successive halving: a little work on each, and more on the better ones."""
        local, most = self._local, self._config.starts_edited
        found = sorted(filter(None, starts), key=lambda rules: -rules.score)[:most]
        share = budget / 4 / max(len(found), 1)
        found = list(filter(None, (local.shortened(rules, share) for rules in found)))
        for count in (len(found), 2, 1):
            found = sorted(found, key=lambda rules: -rules.score)[:count]
            found = [local.improved(rules, budget / 4 / len(found)) for rules in found]
        return local.tidied(local.rewritten(found[0])) if found else None

    def _ascended(
        self, rules: ScoredRules, modes: int, config: RuleConfig
    ) -> Iterator[ScoredRules | None]:
        """Rules that imitate each table from gradient ascent that beats `rules`."""
        evaluator, points = self._evaluator, self._evaluator.points
        budget = config.ascent_budget * modes
        share = budget / config.wanted_restarts / ascent_cost(self._space, points, modes, config)
        space = self._space.heaviest(share, config.fewest_worlds)
        cost = ascent_cost(space, points, modes, config) + config.ascent_python_cost
        count = min(int(budget / cost), config.most_restarts)
        if count < 2 or len(points.target) > config.most_links or self._is_over():
            return

        def run(start: tuple[ParameterGroups, Ints, np.random.Generator]) -> TabularPolicy | None:
            return None if self._is_late() else ascend(space, points, *start, config, self._workers)

        # Tables that read the clock are better, but seldom by enough to pay for their rules.
        families, found = {True, evaluator.language.num_stages == 1}, []
        for groups in map(self._parameter_groups, sorted(families)):
            rngs = self._rng.spawn(count // len(families))
            starts = [(groups, self._cluster_options(rules, modes), rng) for rng in rngs]
            tables = map(evaluator.evaluate, filter(None, self._workers.map(run, starts)))
            ranked = sorted(tables, key=lambda table: -table.value)
            found += ranked[: config.starts_edited // len(families)]
        for table in found:
            if (
                table.value > rules.evaluation.value + self._local.scoring.price
                and not self._is_over()
            ):
                imitation = self._local.imitating(table)
                yield imitation and self._local.tidied(imitation)

    def _parameter_groups(self, has_clock: bool) -> ParameterGroups:
        evaluator, features = self._evaluator, None if has_clock else -1
        cases = evaluator.language.cases.codes[evaluator.case]
        visible = evaluator.language.case_visible[evaluator.case]
        return ParameterGroups(
            group_numbers(visible, *(cases.T[:features] + 1)),
            group_numbers(*(evaluator.links.codes.T[:features] + 1)),
        )

    def _cluster_options(self, rules: ScoredRules, modes: int) -> Ints:
        """[point, mode]: the first mode's options, and the best in worlds where those lose."""
        q, start = self._option_values(), self._evaluator.points.option_start
        columns, weights = [rules.evaluation.table.option[:, 0]], self._space.tables.weights
        for _ in range(modes - 1):
            regret = -weights * q[columns[self._rng.integers(len(columns))]].sum(axis=0)
            if self._evaluator.language.reads_observation or regret.sum() <= 0:
                action = self._rng.integers(self._space.tables.num_actions, size=1)
                choice = self._space.choice_or_first(self._evaluator.points.support, action)
                columns.append(self._evaluator.options(choice))
            else:
                world = self._rng.choice(len(weights), p=regret / regret.sum())
                columns.append(first_largest(q[:, world], start))
        return np.column_stack(columns)[:, self._rng.permutation(modes)]

    def _with_another_mode(self, rules: ScoredRules) -> Iterator[ScoredRules | None]:
        """Modes for the worlds at either end of the directions in which their needs differ most."""
        evaluator, local, config, policy = self._evaluator, self._local, self._config, rules.policy
        occupancy = evaluator.occupancy(rules.evaluation, config.exploring_starts)
        use = occupancy.totals().reshape(-1, len(policy)).sum(axis=1)
        losses = use[evaluator.option_point, None] * self._option_values()
        weights = self._space.tables.weights
        centred = np.maximum(losses, np.quantile(losses, config.loss_quantile))
        centred = centred - centred @ weights[:, None]
        directions = np.linalg.svd(centred, full_matrices=False)[2][: config.directions]
        for direction in np.vstack([directions, -directions]):
            is_far = direction >= np.quantile(direction, 1 - config.cluster_share)
            gains = evaluator.action_gains(losses @ (weights * is_far) / config.cluster_share, [])
            gains = gains._replace(table=gains.table - gains.table.max(axis=1, keepdims=True))
            mode = Mode(local.actions_for(gains), (Rule((), len(policy)),))
            if (apart := local.scored((*policy, mode))) is None:
                continue
            for share in config.switching_shares:
                if joined := local.joined(apart, share):
                    # As a copy of the first it loses nothing, and can then find its own actions.
                    copy = (*joined[:-1], mode._replace(actions=policy[0].actions))
                    for own in filter(None, (local.scored(new, apart) for new in (joined, copy))):
                        yield local.with_new_actions(own, len(policy))
            # The new mode as the start: a safe old one may never see what would call for it.
            if len(policy) == 1 and (first := local.scored(renumbered(apart.policy, [1, 0]))):
                first = local.improved(first, self._budget * config.opening_share)
                yield first if first.score > rules.score else None

    def _option_values(self) -> Floats:
        """[option, world], its value less the best option's, if the world were revealed."""
        space = self._space
        cells = self._q[:, space.cell_pair].reshape(-1, space.tables.num_worlds)
        sizes = np.diff(space.layout.cell_start)[:, None]
        q = np.add.reduceat(cells, space.layout.cell_start[:-1]) / sizes
        return self._evaluator.shortfalls(q[self._evaluator.points.choice])
