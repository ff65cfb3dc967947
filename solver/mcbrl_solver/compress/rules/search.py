"""The best rulebooks that we can find, with one mode and then with more."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, first_largest, group_numbers, owners
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import without_stages
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.rules import tuning
from mcbrl_solver.compress.rules.editing import Editor, Entry, renumbered
from mcbrl_solver.compress.rules.evaluation import RuleEvaluator, Situations, Tabled
from mcbrl_solver.compress.rules.language import DecisionLists, Language, Mode
from mcbrl_solver.compress.rules.lists import Rule
from mcbrl_solver.compress.rules.relaxing import Ties, relaxed, relaxing_cost
from mcbrl_solver.policies.reactive import improved_rule, mean_world_rule
from mcbrl_solver.upper.informed import informed_values


class RuleSearch:
    """No policy is worth more than `goal`. Counted work limits every step."""

    def __init__(
        self, space: Space, language: Language, most_rules: int, goal: float, seed: int,
        workers: Workers,
    ) -> None:  # fmt: skip
        if language.num_stages < space.tables.objective.num_stages:
            space, goal = without_stages(space.tables), np.nan
        self._workers, self._rng = workers, np.random.default_rng(seed)
        sweeps = (
            1 if space.tables.objective.horizon else min(space.tables.objective.total(2.0), 200)
        )
        situations, _ = Situations.of(space, language)
        cost = sweeps * space.step_cost[space.layout.choice_start[situations.support]].sum()
        self._whole, self._space = (
            space,
            space.heaviest(tuning.EVALUATION_BUDGET / cost, tuning.FEWEST_WORLDS),
        )
        self._evaluator = RuleEvaluator(self._space, language, workers)
        self._tolerance = tuning.ROUGH_TOLERANCE * space.tables.tolerance_scale
        self._editor = Editor(
            self._evaluator, tuning.PRICE * space.tables.tolerance_scale, most_rules
        )
        cost *= self._space.tables.num_worlds / space.tables.num_worlds
        self._goal, self._budget = goal, tuning.BUDGET * max(1, cost / tuning.COSTLY)
        self._outgrown: set[DecisionLists] = set()  # those that a further mode has been tried on
        self._q = informed_values(self._space.tables, self._tolerance, workers).q

    def first(self) -> Entry | None:
        """With one mode; None if no rules within the limit give an available action everywhere."""
        space, evaluator, editor = self._space, self._evaluator, self._editor
        mean = mean_world_rule(space, self._tolerance, self._workers)
        rule = improved_rule(space, mean, self._tolerance, self._workers)
        evaluated = evaluator.evaluated(
            self._one_mode(evaluator.options(rule[evaluator.situations.support]))
        )
        starts = [editor.written(evaluated)]
        for action in np.flatnonzero(space.tables.available.all(axis=0))[: tuning.CONSTANTS_TRIED]:
            starts.append(editor.entry((Mode((Rule((), int(action)),), (Rule((), 0),)),)))
        return self._best(starts, self._budget / 2)

    def grown(self, entry: Entry, modes: int) -> Entry:
        """With up to so many modes."""
        if self._goal - entry.evaluated.value < self._editor.price and self._space is self._whole:
            return entry
        if len(entry.book) == 1 and np.isfinite(self._goal):
            share = tuning.PRICE_OF_LEARNING * (self._goal - entry.evaluated.value)
            self._editor.price = max(self._editor.price, share)
            entry = self._editor.entry(entry.book, entry) or entry
        starts, best = list(self._relaxed(entry, modes)), entry
        for _ in range(0 if starts and modes > len(entry.book) + 1 else modes - len(entry.book)):
            if best.book in self._outgrown:
                break
            self._outgrown.add(best.book)
            budget = self._budget / (2 if starts else 1)
            grown = self._best(list(self._with_another_mode(best)), budget)
            if grown is None or grown.score <= best.score:
                break
            best = grown
        found = self._best(starts, self._budget * (1 + modes / 4))
        return found if found and found.score > best.score else best

    def _best(self, starts: list[Entry | None], budget: float) -> Entry | None:
        """Successive halving: a little work on each, and more on the better ones."""
        editor, entries = self._editor, sorted(filter(None, starts), key=lambda e: -e.score)
        share = budget / 4 / min(max(len(entries), 1), tuning.STARTS_EDITED)
        shortened = (editor.shortened(entry, share) for entry in entries[: tuning.STARTS_EDITED])
        entries = list(filter(None, shortened))
        for count in (len(entries), 2, 1):
            entries = sorted(entries, key=lambda entry: -entry.score)[:count]
            entries = [editor.improved(entry, budget / 4 / len(entries)) for entry in entries]
        return editor.tidied(entries[0]) if entries else None

    def _relaxed(self, entry: Entry, modes: int) -> Iterator[Entry | None]:
        """Tables that climbed from the best rules of clusters of worlds, put into words."""
        evaluator = self._evaluator
        cost = relaxing_cost(self._space, evaluator.situations, modes)
        budget = tuning.RELAXING_BUDGET * modes
        space = self._space.heaviest(budget / tuning.FEWEST_RELAXED / cost, tuning.FEWEST_WORLDS)
        cost = relaxing_cost(space, evaluator.situations, modes) + tuning.RELAXING_PYTHON_COST
        count = min(int(budget / cost), tuning.MOST_RELAXED)
        if count < 2 or len(evaluator.situations.target) > tuning.MOST_RELAXED_LINKS:
            return
        # Tables that read the clock are better, but seldom by enough to pay for their rules.
        families, found = {True, evaluator.language.num_stages == 1}, []
        for has_clock in sorted(families):
            ascend = partial(relaxed, space, evaluator.situations, self._ties(has_clock))
            rngs = self._rng.spawn(count // len(families))
            jobs = [partial(ascend, self._cluster_options(entry, modes), rng) for rng in rngs]
            tables = map(evaluator.evaluated, self._workers.map(lambda job: job(), jobs))
            found += sorted(tables, key=lambda j: -j.value)[: tuning.STARTS_EDITED // len(families)]
        for evaluated in found:
            if evaluated.value > entry.evaluated.value + self._editor.price:
                written = self._editor.written(evaluated)
                yield written and self._editor.tidied(written)

    def _ties(self, has_clock: bool) -> Ties:
        evaluator, features = self._evaluator, None if has_clock else -1
        cases = evaluator.language.cases.codes[evaluator.situations.case]
        visible = evaluator.language.case_visible[evaluator.situations.case]
        return Ties(
            group_numbers(visible, *(cases.T[:features] + 1)),
            group_numbers(*(evaluator.links.codes.T[:features] + 1)),
        )

    def _cluster_options(self, entry: Entry, modes: int) -> Ints:
        """[situation, mode]: the first mode's, and the best ones of worlds that want others."""
        q, start = self._option_values(), self._evaluator.situations.option_start
        columns, weights = [entry.evaluated.tabled.option[:, 0]], self._space.tables.weights
        for _ in range(modes - 1):
            wanting = -weights * q[columns[self._rng.integers(len(columns))]].sum(axis=0)
            if self._evaluator.language.reads_observation or wanting.sum() <= 0:
                action = self._rng.integers(self._space.tables.num_actions, size=1)
                support = self._evaluator.situations.support
                columns.append(
                    self._evaluator.options(self._space.choice_or_first(support, action))
                )
            else:
                world = self._rng.choice(len(weights), p=wanting / wanting.sum())
                columns.append(first_largest(q[:, world], start))
        return np.column_stack(columns)[:, self._rng.permutation(modes)]

    def _with_another_mode(self, entry: Entry) -> Iterator[Entry | None]:
        """Modes for the worlds at either end of the directions in which their needs differ most."""
        evaluator, editor, book = self._evaluator, self._editor, entry.book
        situation = owners(evaluator.situations.option_start)
        use = evaluator.occupancy(entry.evaluated).totals().reshape(-1, len(book)).sum(axis=1)
        losses = use[situation, None] * self._option_values()
        weights = self._space.tables.weights
        centred = np.maximum(losses, np.quantile(losses, tuning.LOSSES_THAT_MATTER))
        centred = centred - centred @ weights[:, None]
        directions = np.linalg.svd(centred, full_matrices=False)[2][: tuning.DIRECTIONS]
        for direction in np.vstack([directions, -directions]):
            is_far = direction >= np.quantile(direction, 1 - tuning.CLUSTER_SHARE)
            worth = evaluator.action_worth(losses @ (weights * is_far) / tuning.CLUSTER_SHARE, [])
            worth = worth._replace(table=worth.table - worth.table.max(axis=1, keepdims=True))
            mode = Mode(editor.actions_for(worth), (Rule((), len(book)),))
            apart = editor.entry((*book, mode))
            for share in tuning.SWITCHING_SHARES if apart else ():
                if apart and (joined := editor.joined(apart, share)):
                    # As a twin of the first it loses nothing, and can then find its own actions.
                    twin = (*joined[:-1], mode._replace(actions=book[0].actions))
                    for own in filter(None, (editor.entry(b, apart) for b in (joined, twin))):
                        yield editor.acting_better(own, len(book))
            # The new mode as the start: a safe old one may never see what would call for it.
            if apart and len(book) == 1 and (first := editor.entry(renumbered(apart.book, [1, 0]))):
                first = editor.improved(first, self._budget * tuning.OPENING_SHARE)
                yield first if first.score > entry.score else None

    def _option_values(self) -> Floats:
        """[option, world], what it falls short of the best with the world revealed."""
        space, situations = self._space, self._evaluator.situations
        cells = self._q[:, space.cell_pair].reshape(-1, space.tables.num_worlds)
        sizes = np.diff(space.layout.cell_start)[:, None]
        q = (np.add.reduceat(cells, space.layout.cell_start[:-1]) / sizes)[situations.choice]
        best = np.maximum.reduceat(q, situations.option_start[:-1])
        return q - best[owners(situations.option_start)]

    def _one_mode(self, option: Ints) -> Tabled:
        return Tabled(option[:, None], np.zeros((len(self._evaluator.links), 1), np.int64))


def books(rule_search: RuleSearch, most_modes: int) -> Iterator[DecisionLists]:
    """Ever better ones. The first few are the same whatever the limit."""
    if (entry := rule_search.first()) is None:
        return
    yield entry.book
    for modes in sorted({min(modes, most_modes) for modes in (2, 3, most_modes)} - {1}):
        entry = rule_search.grown(entry, modes)
        yield entry.book
