"""`PolicySearch`: the searches for graphs, rules and baselines, and what they have found."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from copy import copy
from functools import cache
from typing import NamedTuple

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import AlphaVectors, nodes_of
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import expect, seed_number, warn
from mcbrl_ppl._support.rounding import figure, round_up
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.compress.config import GraphConfig, RuleConfig
from mcbrl_solver.compress.graphs import closing
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.availability import fewest_actions
from mcbrl_solver.compress.graphs.baselines import BaselineGraphs, baseline_graphs
from mcbrl_solver.compress.graphs.fitting import GraphCandidate, GraphFitter
from mcbrl_solver.compress.graphs.measures import mean_value
from mcbrl_solver.compress.graphs.merging import minimised
from mcbrl_solver.compress.rules.language import MOST_EDGES, RulePolicy, num_rules
from mcbrl_solver.compress.rules.scoring import Scoring
from mcbrl_solver.compress.rules.search import RuleSearch
from mcbrl_solver.compress.scale import value_spread

DEFAULT_MODES, DEFAULT_RULES = 3, 20
_NEGLIGIBLE, _SHORTFALL, _NOTICEABLE = 1e-5, 5e-5, 1e-4  # of the tables' `value_spread`


class RuleCandidate(NamedTuple):
    """A policy of decision lists, with its graph and its mean value on the problem's worlds."""

    vocabulary: RuleVocabulary
    policy: RulePolicy
    automaton: Automaton
    value: float

    def or_better(self, other: RuleCandidate, scoring: Scoring) -> RuleCandidate:
        """The one that reaches the baseline, or else that scores higher."""

        def rank(own: RuleCandidate) -> tuple[bool, float]:
            score = scoring.score(own.value, own.policy, own.vocabulary.language)
            return own.value >= scoring.baseline, score

        return max(self, other, key=rank)


class FoundRules(NamedTuple):
    """The results of one search for rules."""

    candidates: list[RuleCandidate]  # the best with one mode, and then with up to more
    floor: float  # a lower value falls short of the best rule without memory
    without_memory: float  # that rule's value
    enough: int | None = None  # rules, for one mode of that value, if the first candidate has less
    is_complete: bool = True  # or else the time ran out


class PolicySearch:
    """Finds small policies for one solution, or for one set of alpha-vectors.

    It keeps what it finds, so that callers who share it do no work twice. Each answer depends only
    on the policy, the seed, the configs and the question, and never on earlier questions.
    """

    def __init__(self, policy: Solution | AlphaVectors, seed: int) -> None:
        expect("The policy", policy, (Solution, AlphaVectors), "a Solution or AlphaVectors")
        self.policy, self.problem, self.seed = policy, record_of(policy.problem), seed_number(seed)
        self.graph_config, self.rule_config = config_of(GraphConfig), config_of(RuleConfig)
        self._upper = policy.upper if isinstance(policy, Solution) else math.inf
        self._scale = value_spread(self.problem.tables)
        self._goal = self._upper - _NEGLIGIBLE * self._scale
        self._baselines: BaselineGraphs | None = None
        self._fitters: dict[int, GraphFitter] = {}  # by seed
        self._rules: dict[tuple[int, int, int], FoundRules] = {}  # by seed and limits

    def with_seed(self, seed: int) -> PolicySearch:
        """A search with this seed, which also knows what has been found so far."""
        other = copy(self)
        other.seed = seed
        return other

    def baselines(self, workers: Workers) -> BaselineGraphs:
        if self._baselines is None:
            found = baseline_graphs(self.problem.space, self.graph_config, workers)
            if workers.stopped:  # they may be unfinished, so they are not kept
                return found
            self._baselines = found
        return self._baselines

    def rules(
        self, modes: int, rules: int, workers: Workers, seconds: float = math.inf
    ) -> FoundRules:
        """The best policies within these limits. A search that ran out of time is not kept."""
        # A search for the default number of modes begins with the searches for fewer.
        if modes <= DEFAULT_MODES and (known := self._rules.get((self.seed, DEFAULT_MODES, rules))):
            return known._replace(candidates=known.candidates[:modes])
        if known := self._rules.get(key := (self.seed, modes, rules)):
            return known
        deadline = time.monotonic() + seconds
        found = self._search_rules(modes, rules, workers, lambda: time.monotonic() >= deadline)
        if found.is_complete:
            self._rules[key] = found
        return found

    def graphs(
        self, limits: Iterable[int | None], workers: Workers, *, warns: bool = False
    ) -> Iterator[Automaton]:
        """The best graph within each number of nodes, with edges only for what can occur.

        If it `warns`, it says when a limit costs much of the value.
        """
        policy, config = self.policy, self.graph_config
        vectors = nodes_of(policy.alpha_vectors if isinstance(policy, Solution) else policy)
        space = self.problem.space_of(vectors)
        if isinstance(policy, Solution) and vectors.entry_nodes is not None:
            roots = vectors.entry_nodes[: len(space.start_visible)]
            closed = closing.measured(space, vectors.nodes, roots, workers, vectors.values, config)
        else:
            closed = closing.link_vectors(space, vectors, config, workers)
        closed = closing.without_idle_nodes(space, closed, config, workers)
        full = closing.partial_graph(space, closed)
        full_size = full.size + len(fewest_actions(space.tables.available, full.action))
        is_optimal = isinstance(policy, Solution) and policy.lower >= self._goal
        for limit in limits:
            if limit is None or (is_optimal and full_size <= limit):
                yield full
                continue
            if self.seed not in self._fitters:
                self._fitters[self.seed] = GraphFitter(
                    self.problem.space, space, closed, self.baselines(workers), self._goal,
                    self.seed, config, workers,
                )  # fmt: skip
            best = self._best_graph(limit, workers)
            if warns:
                self._warn_if_costly(limit, best.value, workers)
            yield best.graph

    def affordable_graph(self, workers: Workers) -> Automaton | None:
        """A thinned graph if the whole one would take minutes to build and to use, or else None."""
        policy, config = self.policy, self.graph_config
        if not isinstance(policy, Solution):
            return None
        vectors = nodes_of(policy.alpha_vectors)
        if vectors.entry_nodes is None or len(vectors.nodes.child) <= 2 * config.affordable_edges:
            return None
        space = self.problem.space_of(vectors)
        roots = vectors.entry_nodes[: len(space.start_visible)]
        thinned = closing.within_edges(space, vectors, roots, config, workers)
        # Thinning so far can lose more than all that memory gains.
        simple = self.baselines(workers).without_memory
        kept = (
            thinned.guaranteed(space.roots),
            mean_value(self.problem.space, simple, config, workers),
        )
        cost = policy.lower - max(kept)
        if cost > _NOTICEABLE * self._scale:
            warn(
                f"The solver's policy has {len(vectors.nodes.child):,} edges, so its graph was "
                f'thinned, which costs {figure(cost, 3)}. With policy="belief" nothing is lost, '
                'and policy="estimates" gives a few rules. policy_graph builds the whole graph.'
            )
        return closing.partial_graph(space, thinned) if kept[0] >= kept[1] else simple

    def _best_graph(self, limit: int, workers: Workers) -> GraphCandidate:
        """The graphs of rulebooks compete too. Each has at least a node for each mode."""
        fitter = self._fitters[self.seed]
        if (best := fitter.best(limit, workers)).value >= self._goal:
            return best
        found = self.rules(min(limit, DEFAULT_MODES), DEFAULT_RULES, workers).candidates
        rivals = [fitter.candidate(own.automaton, workers, own.value) for own in found]
        return max([best, *(own for own in rivals if own.size <= limit)], key=lambda own: own.value)

    def _warn_if_costly(self, limit: int, kept: float, workers: Workers) -> None:
        fitter = self._fitters[self.seed]
        candidates = fitter.candidates(limit, workers)
        top = max(own.value for own in candidates)
        gain = top - fitter.candidate(self.baselines(workers).without_memory, workers).value
        allowed = max(gain / 10, _NOTICEABLE * self._scale)
        if top - kept > allowed:
            enough = min(own.size for own in candidates if top - own.value <= allowed)
            warn(
                f"max_nodes={limit} costs {figure(top - kept, 3)} of a value of "
                f"{figure(top, 5)}, which is {figure(max(gain, 0), 3, [top - kept])} above the "
                f"best rule found without memory. With max_nodes={enough} the cost would be at "
                f"most {round_up(allowed, 2)}."
            )

    def _search_rules(
        self, modes: int, rules: int, workers: Workers, is_late: Callable[[], bool]
    ) -> FoundRules:
        space, config = self.problem.space, self.rule_config
        baseline = self.baselines(workers).without_memory
        value = mean_value(space, baseline, self.graph_config, workers)
        floor = value - _SHORTFALL * self._scale
        if self.problem.tables.num_full_obs > MOST_EDGES:
            return FoundRules([], floor, value)
        vocabulary = RuleVocabulary.of(self.problem)
        search = RuleSearch(
            space, vocabulary.language, rules, baseline, self._upper, self.seed, config, workers,
            is_late,
        )  # fmt: skip

        @cache
        def candidate(found: RulePolicy) -> RuleCandidate:
            policy = tuple(map(vocabulary.language.without_idle_sums, found))
            automaton, _ = minimised(*vocabulary.language.automaton(policy))
            own = mean_value(space, automaton, self.graph_config, workers)
            return RuleCandidate(vocabulary, policy, automaton, own)

        candidates, enough = list[RuleCandidate](), None
        with suppress(OverflowError):
            for policy in search.policies(modes):
                own = candidate(policy)
                if not candidates and own.value < floor and not is_late():
                    copies = (one for one in map(candidate, search.copies) if one.value >= floor)
                    if matching := next(copies, None):
                        enough = num_rules(matching.policy)
                        own = matching if enough <= rules else own
                scoring = search.scoring._replace(baseline=floor)
                candidates.append(candidates[-1].or_better(own, scoring) if candidates else own)
        return FoundRules(candidates, floor, value, enough, not is_late())
