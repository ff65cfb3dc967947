"""Column generation: the loop around the solver that serves every limit and objective.

A linear program over the policies so far gives weights on the worlds and prices on the limits. The
solver answers with a policy for those, and with a bound on all policies. docs/limits.md has more.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.objectives.columns import Column, PolicyKind, Scorer
from mcbrl_ppl._policies.objectives.goal import Goal
from mcbrl_ppl._policies.objectives.master import Dual, Lottery, best_lottery
from mcbrl_ppl._policies.objectives.pricing import Factor, priced
from mcbrl_ppl._policies.objectives.solver import Solver
from mcbrl_ppl._policies.objectives.splicing import diverted, spliced
from mcbrl_ppl._policies.solving import Solution
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.compress.graphs.automaton import TooLarge

_LEAST_WEIGHT = 1e-7  # of its probability, that a world keeps, so that the policy allows for it
_SPLICE_COST = 2e7  # counted nanoseconds, for each total, whatever the sizes


class GoalSearch:
    """The policies and the bounds that have been found for one goal."""

    def __init__(self, problem: Problem, goal: Goal, kind: PolicyKind, solver: Solver) -> None:
        self.problem, self.goal, self.kind, self.solver = problem, goal, kind, solver
        self.scorer, self.precision = Scorer(problem, goal), solver.settings["precision"]
        self.columns: list[Column] = []
        self.small: list[Column] = []  # those of the kind asked for, if that is small
        # Each dual that was tried, with a bound on q · score − λ · cost for every policy.
        self.tried: list[tuple[Dual, float]] = []
        self._rounds = solver.config.first_rounds
        self.bayes = solver.solve(problem, 0.25)
        self._note(Dual(problem.weights, np.zeros(len(goal.limits))), self.bayes)

    @property
    def candidates(self) -> list[Column]:
        """The policies that the plan may take."""
        return self.small if self.kind.is_small else self.columns

    def upper(self) -> float:
        """No policy or lottery within the limits has a higher objective on these worlds."""
        return min(most + float(dual.prices @ self.goal.bounds) for dual, most in self.tried)

    def lottery(self, bounds: Floats) -> Lottery:
        return best_lottery(self.columns, self.scorer, bounds)

    def centre(self, bounds: Floats) -> tuple[Dual, float]:
        """The dual at which the best policy so far is worth least, and that worth."""
        scores = np.array([own.score for own in self.columns])
        excess = np.array([self.scorer.costs(own) - bounds for own in self.columns])
        worth = [(scores @ q - excess @ prices).max() for (q, prices), _ in self.tried]
        return self.tried[int(np.argmin(worth))][0], float(min(worth))

    def best(self, bounds: Floats) -> Column:
        """The best candidate within the bounds, or else the one that is nearest to them.

        Of those that tie in the objective, it has the best mean.
        """
        scorer, own = self.scorer, self.candidates
        excess = np.array([scorer.costs(one) - bounds - one.cost_errors for one in own])
        unit = np.maximum(abs(excess).max(axis=0), 1e-300)
        distance = (np.maximum(excess, 0) / unit).sum(axis=1)
        nearest = [own[at] for at in np.flatnonzero(distance == distance.min())]
        enough = max(map(scorer.objective, nearest)) - self.precision
        tied = (one for one in nearest if scorer.objective(one) >= enough)
        return max(tied, key=lambda one: float(one.value @ scorer.weights))

    def least_cost(self, number: int) -> float:
        """Add a policy that minimises one limit's cost, and return a bound below every policy's."""
        limit = self.goal.limits[number]
        # The solver's precision is in units of the reward, so the cost gets the reward's scale.
        scale = self.problem.tables.value_scale / self.scorer.measured[number].tables.value_scale
        problem = priced(self.problem, 0.0, {limit.metric: -limit.sign * scale})
        for share, rounds in (0.15, 2 * self._rounds), (0.5, None):
            solution = self.solver.solve(problem, share, rounds, is_extreme=True)
            self._add(solution, PolicyKind())
            if self.scorer.costs(self.columns[-1])[number] <= self.goal.bounds[number]:
                break
        return -solution.upper / scale

    def improve(self, bounds: Floats, share: float) -> None:
        """The loop, with this share of the time that is left."""
        solver, config = self.solver, self.solver.config
        floor, count = (
            (1 - share) * solver.left if solver.left < math.inf else 0,
            config.most_solves,
        )
        if solver.iterations is not None:
            count = min(count, config.solves_per_iteration * solver.iterations)
        most_rounds, is_steady = min(config.most_rounds, solver.iterations or math.inf), True
        for number in range(count):
            if solver.was_interrupted or (number and solver.left <= floor):
                return
            with solver.timed():
                lottery, (centre, worth) = self.lottery(bounds), self.centre(bounds)
                if worth - lottery.value <= self.precision:  # only a better solve can add more
                    is_plain = self.goal.level == 1 and not lottery.dual.prices.any()
                    is_solved = self._slack(centre, worth, bounds) <= self.precision
                    if is_plain or is_solved or self._rounds >= most_rounds:
                        return
                    self._rounds *= 2
                dual = lottery.dual.towards(centre, config.smoothing * is_steady)
                self._note(*self._solved(dual, share / 4, self._rounds))
                # A policy that does not move the program came from too much smoothing.
                gain = lottery.dual.worth(self.columns[-1], self.scorer, bounds) - lottery.value
                is_steady = gain > self.precision

    def tighten(self, bounds: Floats) -> None:
        """Give the rest of the time to the dual that is likely to give the best bound."""
        centre, worth = self.centre(bounds)
        if not self.solver.was_interrupted and self._slack(centre, worth, bounds) > self.precision:
            self._note(*self._solved(centre, 1.0, None))

    def settle(self, bounds: Floats) -> None:
        """Look for a single policy of the plan's kind that comes close to the best lottery."""
        if self.kind.is_small:
            self._search_small(bounds)
        else:
            self._splice(bounds)

    def add_small(self, solution: Solution) -> None:
        self._add(solution, self.kind)
        self.small.append(self.columns[-1])

    def _search_small(self, bounds: Floats) -> None:
        dual = self.centre(bounds)[0]
        for number in range(self.solver.config.small_tries):
            if self.solver.was_interrupted:
                return
            self.add_small(self._solved(dual, 0.1, self._rounds)[1])
            own = best_lottery(self.small, self.scorer, bounds).dual
            is_met = any(self.scorer.meets(column, bounds) for column in self.small)
            if not is_met and number < self.solver.config.small_tries - 2:
                # The program would now ask for its highest prices. Smaller steps come first.
                raised = np.where(dual.prices > 0, 2 * dual.prices, 1e-3 * own.prices)
                dual = Dual(dual.weights, np.where(own.prices > 0, raised, dual.prices))
                continue
            following = dual.towards(own, 0.5 if self.goal.level < 1 or is_met else 1.0)
            if all(map(np.allclose, following, dual)):
                return
            dual = following

    def _splice(self, bounds: Floats) -> None:
        scorer, config, lottery = self.scorer, self.solver.config, self.lottery(bounds)
        # The lottery's own policies come first, and then those that it nearly took.
        worth = [lottery.dual.worth(own, scorer, bounds) for own in self.columns]
        order = np.lexsort([-np.array(worth), -lottery.shares.round(6)])
        figures = [[scorer.objective(own), *scorer.costs(own)] for own in self.columns]
        first = np.unique(np.array(figures, np.float32)[order], True, axis=0)[1]
        ranked = [self.columns[at] for at in order[np.sort(first)]]
        done, work = set[tuple[bool, int, int]](), 0.0
        # Only a limit that binds gives a policy a direction to be diverted in.
        ways = (True, False) if lottery.dual.prices.any() else (False,)
        for _ in range(config.splices):
            best = self.best(bounds)
            value = scorer.objective(best) if scorer.meets(best, bounds) else -math.inf
            tries = (
                (diverts, one, other)
                for other in ranked
                for diverts in ways
                for one in (*ranked[:2], best)
                if one is not other and (diverts, id(one), id(other)) not in done
            )
            is_over = work > config.splice_work or value >= lottery.value - self.precision
            if is_over or self.solver.was_interrupted or not (chosen := next(tries, None)):
                return
            diverts, one, other = chosen
            done.add((diverts, id(one), id(other)))
            work += (1 + len(bounds)) * (_SPLICE_COST + 6 * (one.work + other.work))
            with suppress(TooLarge):
                given = one, other, scorer, bounds
                found = diverted(*given, lottery.dual) if diverts else spliced(*given)
                if found and found[0] > value + self.precision:
                    self.columns.append(scorer.column(found[1]))

    def _slack(self, dual: Dual, worth: float, bounds: Floats) -> float:
        """What the solver may have missed at this dual."""
        most = min(most for own, most in self.tried if all(map(np.allclose, own, dual)))
        return most + float(dual.prices @ bounds) - worth

    def _solved(self, dual: Dual, share: float, rounds: int | None) -> tuple[Dual, Solution]:
        dual = dual.towards(Dual(self.problem.weights, dual.prices), _LEAST_WEIGHT)
        return dual, self.solver.solve(at_dual(self.problem, self.goal, dual), share, rounds)

    def _note(self, dual: Dual, solution: Solution) -> None:
        self._add(solution, PolicyKind())
        offset = float(dual.weights @ self.scorer.offset) - self.scorer.offset_error
        self.tried.append((dual, solution.upper - offset))

    def _add(self, solution: Solution, kind: PolicyKind) -> None:
        found = kind.found_in(solution, self.problem, self.solver.seed, self.solver.rule_seconds)
        self.columns.append(self.scorer.column(*found))


def at_dual(problem: Problem, goal: Goal, dual: Dual) -> Problem:
    """The problem in which a policy's mean value is q · value − λ · (its mean cost)."""
    if not dual.prices.any():
        return problem.reweighted(dual.weights)
    if goal.level == 1:
        return priced(problem, 1.0, charges(goal, dual.prices))
    # The value is weighed by q and the costs by the prior, so each world's reward is rescaled.
    weights = (dual.weights + problem.weights) / 2
    safe = np.where(weights > 0, weights, 1)
    factors: dict[str, Factor] = {
        name: own * problem.weights / safe for name, own in charges(goal, dual.prices).items()
    }
    return priced(problem, dual.weights / safe, factors).reweighted(weights)


def charges(goal: Goal, prices: Floats) -> dict[str, float]:
    """What a unit of each metric adds to the reward at these prices."""
    found = dict.fromkeys((limit.metric for limit in goal.limits), 0.0)
    for limit, price in zip(goal.limits, prices.tolist(), strict=True):
        found[limit.metric] -= limit.sign * price
    return found
