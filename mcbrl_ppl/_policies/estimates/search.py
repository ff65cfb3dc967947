"""The search for rules over estimates.

Teachers propose rules, by the action values of situations that the rules so far lead to.
Simulation then chooses among them, tunes their numbers, and drops what does not earn its place.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.estimates.cases import Cases, CaseSource
from mcbrl_ppl._policies.estimates.changes import Changes
from mcbrl_ppl._policies.estimates.config import EstimateConfig
from mcbrl_ppl._policies.estimates.fitting import Fit, length_of
from mcbrl_ppl._policies.estimates.lists import Linear, Rule, Rules
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.estimates.trials import Trials
from mcbrl_ppl._policies.estimates.worlds import SearchWorlds
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import nodes_of
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import expect, not_negative, seed_number, whole_number
from mcbrl_ppl._support.machine import default_threads, single_threaded_blas
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.workers import Stopped, Workers
from mcbrl_solver.running.driver import run_for

DEFAULT_ESTIMATE_RULES = 8
_MOST_CONSTANTS = 6  # actions that are tried as the whole policy
_DIGIT_PRICE = 0.05  # of a rule's
DEBUG = False


def best_estimate_rules(
    solution: Solution,
    max_rules: int = DEFAULT_ESTIMATE_RULES,
    seed: int = 0,
    time_limit: float | None = None,
) -> EstimateRules:
    """The best list that we find. After Ctrl-C or `time_limit` seconds, it is the best so far."""
    expect("solution", solution, Solution, "the result of solve")
    seconds = math.inf if time_limit is None else not_negative("time_limit", time_limit)
    most, config = whole_number("max_rules", max_rules), config_of(EstimateConfig)
    rng, problem = np.random.default_rng(seed_number(seed)), record_of(solution.problem)
    with progress_bar("Writing the rules", config.work) as update, single_threaded_blas():

        def work(workers: Workers) -> Rules:
            search = None
            with suppress(Stopped):
                search = _Search(
                    solution, config, rng, workers, lambda done: update(completed=done)
                )
                search.run(most)
            return search.best if search else (Rule((), _first_action(solution)),)

        rules = run_for(seconds, work, default_threads())[0]
    return EstimateRules(problem, rules)


def _first_action(solution: Solution) -> int:
    vectors = nodes_of(solution.alpha_vectors)
    actions = vectors.nodes.actions(record_of(solution.problem).space_of(vectors))
    return int(actions[0 if vectors.entry_nodes is None else vectors.entry_nodes[0]])


class _Search:
    """One search. `best` is always a usable list."""

    def __init__(
        self,
        solution: Solution,
        config: EstimateConfig,
        rng: np.random.Generator,
        workers: Workers,
        report: Callable[[float], None],
    ) -> None:
        self._config, self._rng, self._report = config, rng, report
        self._whole = problem = record_of(solution.problem)
        self._trials = Trials(SearchWorlds.of(problem, config, rng, workers), config, rng, workers)
        vectors = nodes_of(solution.alpha_vectors)
        self._source = CaseSource(problem, vectors, self._trials, config, workers)
        self._best: Rules = (Rule((), _first_action(solution)),)
        self._rare: Cases | None = None

    @property
    def best(self) -> Rules:
        """The best list so far, with inputs over all the problem's worlds."""
        from mcbrl_ppl._policies.estimates.cases import offered_inputs

        whole = {own: own for own in offered_inputs(self._whole)}

        def restored(rule: Rule) -> Rule:
            outcome = rule.outcome
            if isinstance(outcome, Linear):
                outcome = outcome._replace(terms=tuple((f, whole[own]) for f, own in outcome.terms))
            return Rule(
                tuple(own._replace(input=whole[own.input]) for own in rule.conditions), outcome
            )

        return tuple(map(restored, self._best))

    def log(self, what, rules):
        if DEBUG:
            import time

            from mcbrl_ppl._policies.estimates.text import rule_texts

            w = self._trials.work
            t = rule_texts(rules, "a", list(map(str, self._whole.spec.actions)))
            print(
                f"{what} w={w / 1e9:.1f} t={time.process_time() - DEBUG:.1f} v={self._trials.worlds.known_value - self._trials.loss(rules):.3f} p={self._price:.3f} n={self._trials._size}",
                "; ".join(f"{a[0]}: {a[1]}" for a in t),
            )
            self._trials.work = w

    def run(self, max_rules: int) -> None:
        config, trials = self._config, self._trials
        self._begin()
        rules = self._best = self._tuned(
            self._winner([self._best, *self._proposals(None)]), (1, 0.4)
        )
        self.log("one", rules)
        in_vain = 0
        while (
            len(rules) < max_rules and in_vain < config.patience and self._has(config.growing_share)
        ):
            self._add_cases(rules)
            if not (proposed := self._proposals(rules)):
                break
            trials.size_blocks(proposed[0])
            rules = self._winner(proposed)
            self.log("  won", rules)
            rules = self._tuned(rules, (1,), config.growing_share)
            self.log("  tuned", rules)
            trials.renew()
            self._set_price(rules)
            short = self._pruned(rules)
            in_vain += 1
            if self._is_better(short, self._best):
                self._best, in_vain = short, 0
                rules = short if len(short) == len(rules) else rules
                self.log("best", short)
        self._add_cases(self._best)
        self._best = self._tuned(self._best, (1, 0.5, 0.25), config.tuning_share)
        self.log("tuned", self._best)
        self._best = self._rounded(self._pruned(self._best))
        self.log("final", self._best)

    def _begin(self) -> None:
        """Score constant actions, which give the first cases and the scale of a rule's price."""
        trials, count = self._trials, self._whole.tables.num_actions
        spread = np.linspace(0, count - 1, min(count, _MOST_CONSTANTS)).round().astype(int).tolist()
        constants = list(dict.fromkeys([self._best, *((Rule((), own),) for own in spread)]))
        trials.size_blocks(self._best)
        constants.sort(key=lambda own: trials.loss(own, self._config.blocks[0]))
        self._best, self._constant_loss = constants[0], trials.loss(constants[0])
        self._set_price(self._best)
        firsts = [(0.5, self._source.of_runs(own, 0.3)) for own in constants[:2]]
        self._recent = [Cases.joined(firsts)]
        self._join_cases()
        self._add_cases(self._winner([self._best, *self._proposals(None)]))

    def _add_cases(self, rules: Rules) -> None:
        self._recent = [self._source.of_runs(rules), *self._recent[:2]]
        if len(self._recent) == 2:
            self._rare = self._source.of_rare_states(rules, self._rng)
        self._join_cases()

    def _join_cases(self) -> None:
        shares = np.array([1, 0.5, 0.25][: len(self._recent)])
        if len(self._recent) == 2:
            shares[1] = 0.1
        parts = list(zip(shares / shares.sum(), self._recent, strict=True))
        self._changes = Changes(Cases.joined(parts[:2]), self._trials.actions)
        self._cases = Cases.joined(
            parts + [(self._config.rare_share, self._rare)] * bool(self._rare)
        )

    def _proposals(self, rules: Rules | None) -> list[Rules]:
        """Each teacher's lists with one more rule."""
        found = []
        for teacher in range(2):
            fit = Fit(
                self._cases, teacher, self._trials.actions, self._config.most_estimates, self._price
            )
            found += [fit.single()] if rules is None else fit.grown(rules)[: 4 - 2 * teacher]
            self._trials.work += fit.work
        return list(dict.fromkeys(found))

    def _winner(self, lists: list[Rules]) -> Rules:
        blocks = self._config.blocks[0]
        best, *others = sorted(
            lists, key=lambda own: self._trials.loss(own, blocks) + self._charge(own)
        )
        for own in others:
            best = own if self._is_better(own, best, 0.0) else best
        return best

    def _tuned(self, rules: Rules, sizes: tuple[float, ...], share: float = 1.0) -> Rules:
        """Move each number either way, for as long as that gains."""
        for size in sizes:
            for at, place in self._changes.numbers(rules):
                for move in (size, -size):
                    before = rules
                    while self._has(share):
                        tried = self._changes.moved(rules, at, place, move)
                        if tried == rules or not self._is_better(tried, rules):
                            break
                        rules = tried
                    if rules != before:
                        break
        return rules

    def _pruned(self, rules: Rules) -> Rules:
        while own := next(
            (own for own in self._changes.shorter(rules) if self._is_better(own, rules, 0.0)), None
        ):
            rules = own
        return rules

    def _rounded(self, rules: Rules) -> Rules:
        allowed = -_DIGIT_PRICE * self._price
        for at, place in reversed(self._changes.numbers(rules)):
            options = self._changes.rounder(rules, at, place)
            good = (
                own
                for own in options
                if self._has(1) and self._trials.gains(own, rules, allowed, 0)
            )
            rules = next(good, rules)
        return rules

    def _is_better(self, new: Rules, old: Rules, errors: float = 1.0) -> bool:
        needed = self._charge(new) - self._charge(old) + 1e-3 * self._price
        return self._trials.gains(new, old, needed, errors)

    def _charge(self, rules: Rules) -> float:
        """The price of a list's length, and a little of what it loses in rare states."""
        charge = self._price * length_of(rules)
        if (rare := self._rare) is not None:
            action = self._trials.actions.decide(rules, rare.readings, rare.visible)[0]
            losses = rare.losses[:, np.arange(len(action)), action].min(axis=0)
            charge += self._config.rare_share * float(rare.weight @ losses)
        return charge

    def _set_price(self, rules: Rules) -> None:
        config, trials = self._config, self._trials
        loss = min(trials.loss(rules), trials.loss(self._best))
        gain = max(self._constant_loss - loss, 0) or loss
        price = np.clip(config.price * loss, *(share * gain for share in config.price_limits))
        self._price = max(float(price), trials.worlds.error * trials.discounts.sum())

    def _has(self, share: float) -> bool:
        """Whether less than this share of the work is spent."""
        self._report(self._trials.work)
        return self._trials.work < share * self._config.work
