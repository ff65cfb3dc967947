"""The search for rules over estimates.

Two teachers propose rules, by the action values of situations that the rules so far lead to.
Simulation then chooses among them, tunes their numbers, and drops what does not earn its place.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.estimates.cases import Cases, CaseSource
from mcbrl_ppl._policies.estimates.changes import Changes
from mcbrl_ppl._policies.estimates.config import EstimateConfig
from mcbrl_ppl._policies.estimates.fitting import Fit
from mcbrl_ppl._policies.estimates.improving import Improver
from mcbrl_ppl._policies.estimates.lists import Rule, Rules, with_rule
from mcbrl_ppl._policies.estimates.offering import offered_inputs
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.estimates.shortfall import shortfall_warning
from mcbrl_ppl._policies.estimates.trials import Trials
from mcbrl_ppl._policies.estimates.wording import tie_notes, tied_actions, worded
from mcbrl_ppl._policies.estimates.worlds import SearchWorlds
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import nodes_of
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import expect, not_negative, seed_number, warn, whole_number
from mcbrl_ppl._support.machine import default_threads, single_threaded_blas
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.workers import Stopped, Workers
from mcbrl_solver.running.driver import run_for

DEFAULT_ESTIMATE_RULES = 8
_MOST_CONSTANTS = 6  # actions that are tried as the whole policy
_SHORTLISTS = 3, 1  # of each teacher's new rules
_CASE_SHARES = 1.0, 0.5, 0.25  # of the latest lists' cases
_FIRST_SHARE = 0.1  # of the constant actions' cases
_REBUILDING_ROUND = 2  # in vain, after which lists are grown from nothing
_KEPT_PART = 0.25  # of its price; a piece that earns this may earn more beside later rules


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
    began = time.perf_counter()
    with progress_bar("Writing the rules", 1) as update, single_threaded_blas():

        def progress(share: float) -> float:
            """With a time limit the stages also share the time, so that the last is reached."""
            share = max(share, (time.perf_counter() - began) / seconds if seconds else 1)
            update(completed=share)
            return share

        search = _Search(solution, most, seed_number(seed), config, progress)
        warning, _ = run_for(seconds, search.run, default_threads())
    if warning:
        warn(warning)
    return search.result()


class _Search:
    """One search, which has a usable result at every moment."""

    def __init__(
        self,
        solution: Solution,
        most: int,
        seed: int,
        config: EstimateConfig,
        progress: Callable[[float], float],
    ) -> None:
        self._problem = problem = record_of(solution.problem)
        self._vectors = vectors = nodes_of(solution.alpha_vectors)
        self._most, self._config, self._progress = most, config, progress
        self._rng, self._vocabulary = np.random.default_rng(seed), RuleVocabulary.of(problem)
        self._inputs = offered_inputs(problem, self._vocabulary)
        actions = vectors.nodes.actions(problem.space_of(vectors))
        first = actions[0 if vectors.entry_nodes is None else vectors.entry_nodes[0]]
        self._best: Rules = (Rule((), int(first)),)
        self._ties: list[str] = []  # [rule], once the search is complete
        self._recent: list[tuple[float, Cases]] = []
        self._rare: Cases | None = None

    def result(self) -> EstimateRules:
        return EstimateRules(self._problem, worded(self._best, self._inputs), self._ties)

    def run(self, workers: Workers) -> str | None:
        """The result is a warning, if one is due."""
        config, rng = self._config, self._rng
        try:
            worlds = SearchWorlds.of(self._problem, config, rng, workers)
            self._trials = Trials(worlds, config, rng, workers, self._progress)
            self._source = CaseSource(
                self._problem, self._vectors, self._inputs, self._trials, config, workers
            )
            self._begin()
            with suppress(Stopped):  # the work may run out
                self._grow()
                self._finish()
            return shortfall_warning(self._best, self._trials, self._price, workers)
        except Stopped:
            return None

    def _begin(self) -> None:
        """Find the best single rule. Constant actions give the first cases, and a rule's price."""
        trials, count = self._trials, self._problem.tables.num_actions
        spread = np.linspace(0, count - 1, min(count, _MOST_CONSTANTS)).round().astype(int).tolist()
        constants = list(dict.fromkeys([self._best, *((Rule((), own),) for own in spread)]))
        trials.size_blocks(*constants)
        constants.sort(key=trials.rough_loss)
        self._best, self._constant_loss = constants[0], trials.rough_loss(constants[0])
        self._set_price(self._best)
        firsts = Cases.joined([(0.5, self._source.of_runs(own, 0.3)) for own in constants[:2]])
        self._recent = [(_FIRST_SHARE, firsts)]
        for _ in range(2):
            singles = [self._best, *(fit.single() for fit in self._fits())]
            self._best = self._improver.winner(singles)
            self._set_price(self._best)
            self._add_cases(self._best)
        for size in (1, 0.4):
            self._best = self._improver.tuned(self._best, size, self._config.growing_share)

    def _grow(self) -> None:
        """Add a rule at a time. At the limit, each new rule must push out another."""
        config, trials, rules, in_vain = self._config, self._trials, self._best, 0
        while self._most > 1 and in_vain < config.patience and trials.has(config.growing_share):
            if trials.rough_loss(self._best) < self._price and not self._rare:
                return
            proposed = [own for own in self._proposals(rules, in_vain) if own != rules]
            in_vain += 1
            if not proposed:
                continue
            trials.size_blocks(rules, proposed[0], proposed[-1])
            rules = self._improver.lenient(_KEPT_PART).winner(proposed)
            rules = self._improver.tuned(rules, 1, config.growing_share)
            rules = self._improver.tuned(rules, 0.5, config.growing_share / 2)
            trials.renew()
            self._set_price(rules)
            rules = self._improver.lenient(_KEPT_PART).pruned(rules, self._most)
            short = self._improver.pruned(rules, self._most)
            if self._improver.is_better(short, self._best):
                self._best, in_vain = short, 0
            elif in_vain > 1 and self._improver.is_better(self._best, rules, 0):
                rules = self._best
            self._add_cases(rules)

    def _proposals(self, rules: Rules, in_vain: int) -> list[Rules]:
        """Longer lists. After rounds in vain, they are sought in other ways."""
        fits = self._fits()
        if in_vain == _REBUILDING_ROUND:
            found = [fit.rebuilt(self._most) for fit in fits]
            found += self._improver.promising_splits(rules, self._rng)
        else:
            found = fits[0].grown(rules, _SHORTLISTS[0])
            # An experiment seems to gain at every step of runs that never make it. The cases of
            # the list that does make it show when it should stop.
            if in_vain and found:
                self._add_cases(found[0])
                fits = self._fits()
                found = [fits[0].refitted(found[0]), *fits[0].grown(rules, _SHORTLISTS[0])]
            found += fits[1].grown(rules, _SHORTLISTS[1])
        return [own for own in dict.fromkeys(found) if len(own) > 1]

    def _finish(self) -> None:
        self._add_cases(self._best)
        self._trials.size_blocks(self._best)
        for size in (1, 0.5, 0.25):
            self._best = self._improver.tuned(self._best, size, self._config.tuning_share)
        self._trials.renew()
        self._best = self._improver.pruned(self._best, self._most)
        self._mend_rare_states()
        self._best = self._improver.ending_in(self._best, idle := self._idle_action())
        self._best = self._improver.pruned(self._improver.rounded(self._best), self._most)
        self._add_cases(self._best)
        cases, worlds = self._cases, self._trials.worlds
        is_tied = tied_actions(self._best, cases, self._trials.actions, 4 * worlds.error)
        for at in np.flatnonzero(is_tied[:, idle]).tolist():
            tried = with_rule(self._best, at, self._best[at]._replace(outcome=idle))
            self._best = (
                tried if self._improver.is_better(tried, self._best, 0, 0.01) else self._best
            )
        self._ties = tie_notes(self._best, is_tied, self._vocabulary, self._problem)

    def _mend_rare_states(self) -> None:
        """Change or add rules for the rare cases, where the usual ones want no change."""
        if not self._rare:
            return
        usual, trials = self._recent[0][1], self._trials
        kept = usual.content_with(
            trials.actions.decide(self._best, usual.readings, usual.visible)[0]
        )
        cases = Cases.joined([(1, kept), (1, self._rare)])
        fit = Fit(cases, 1, trials, self._config.most_estimates, self._price)
        longer = fit.grown(self._best, _SHORTLISTS[0]) if len(self._best) < self._most else []
        self._best = self._improver.winner([self._best, fit.refitted(self._best), *longer])

    def _idle_action(self) -> int:
        """The action that does nothing, or else the one that usually pays most at once."""
        if self._vocabulary.idle is not None:
            return self._vocabulary.idle
        tables = self._trials.worlds.problem.tables
        reward = tables.mean_reward.values() @ tables.weights
        rewards = np.append(reward, -np.inf)[tables.pairs.number[~tables.terminal]]
        return int(np.quantile(rewards, 0.5, axis=0, method="lower").argmax())

    def _add_cases(self, rules: Rules) -> None:
        latest, (*earlier, firsts) = self._source.of_runs(rules), self._recent
        kept = [latest, *(cases for _, cases in earlier)]
        self._recent = [*zip(_CASE_SHARES, kept, strict=False), firsts]
        if len(earlier) < 2 or len(rules) > len(self._best):
            self._rare = self._source.of_rare_states(rules, latest.visible, self._rng)
            if self._rare:
                self._rare = Cases.joined([(self._config.rare_share, self._rare)])

    @property
    def _cases(self) -> Cases:
        total = sum(share for share, _ in self._recent)
        parts = [(share / total, cases) for share, cases in self._recent]
        return Cases.joined([*parts, (1, self._rare)] if self._rare else parts)

    @property
    def _improver(self) -> Improver:
        changes = Changes(self._recent[0][1], self._trials.actions)
        return Improver(self._trials, changes, self._rare, self._price)

    def _fits(self) -> list[Fit]:
        cases, most = self._cases, self._config.most_estimates
        return [Fit(cases, teacher, self._trials, most, self._price) for teacher in range(2)]

    def _set_price(self, rules: Rules) -> None:
        config, trials = self._config, self._trials
        loss = min(trials.rough_loss(rules), trials.rough_loss(self._best))
        gain = max(self._constant_loss - loss, 0) or loss
        least, most = config.price_limits
        price = min(max(config.price * loss, least * gain), most * gain)
        self._price = max(float(price), 4 * trials.worlds.error * trials.discounts.sum())
