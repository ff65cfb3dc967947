"""The analyses that a report adds to a plan. Each is made once, and only if it is cheap."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcbrl_ppl._analysis.baselines import Baseline, baseline_rows
from mcbrl_ppl._analysis.forecasts.config import ForecastConfig
from mcbrl_ppl._analysis.forecasts.laws import Laws
from mcbrl_ppl._analysis.forecasts.outset import Outset
from mcbrl_ppl._analysis.forecasts.result import Forecast
from mcbrl_ppl._analysis.results import PlanResults
from mcbrl_ppl._analysis.tradeoff import Tradeoff, tradeoff_of
from mcbrl_ppl._bounds.certify import with_ceiling
from mcbrl_ppl._bounds.objectives.certificate import GoalCertificate
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.site_values import site_columns
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.gaps import step_cost
from mcbrl_ppl._policies.graphs.analysis import Settling, annotate, settling
from mcbrl_ppl._policies.graphs.convert import Graph
from mcbrl_ppl._policies.graphs.evaluation import evaluated
from mcbrl_ppl._policies.graphs.losses import (
    WorldLosses,
    ceiling_tolerance,
    has_hidden_states,
    world_losses,
)
from mcbrl_ppl._policies.kinds import ExactPolicy, prepared
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.rules.writing import best_rulebook
from mcbrl_ppl._policies.search import PolicySearch
from mcbrl_ppl._report.page import Amounts
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.compress.graphs.automaton import TooLarge, unfold


@dataclass(frozen=True)
class ReportConfig:
    """What a report may spend. Work is counted in rough nanoseconds, so the page repeats."""

    share: float = 7e8  # for each optional part
    edge_cost: float = 6e3  # to read one edge of a graph in Python
    export_passes: float = 12  # as many readings write the graph in all formats
    branch_cost: float = 300  # to list one move of an unfolded graph
    step_cost: float = 5e5  # of Python, for one step of a batch of runs
    sweeps_per_step: float = 5  # that an evaluation takes, for each step of the effective horizon
    search_evaluations: tuple[float, float] = 150, 3  # of all actions, and of the plan's graph
    restarts: tuple[tuple[int, int], ...] = (1, 1), (2, 1), (4, 1), (8, 1)  # as in `GraphConfig`
    search_effort: float = 0.1  # of the usual budgets of a search
    use_cost: float = 2.5  # evaluations of the graph, to measure how it is used
    settling_cost: float = 10  # and to find where its runs settle
    outcome_cost: float = 800  # to set up the drawn runs, for each entry of the tables
    drawn_run_cost: float = 100  # other runs, since a drawn one also tracks the belief
    weighty_steps: float = 3  # effective horizons, which hold 95% of the discounted weight
    steps: tuple[int, int] = 10, 120  # of a forecast or a run: at least, and at most
    runs: tuple[int, int] = 100, 4000  # of a forecast


class Findings:
    """A plan, with what its report finds out about it. Whatever would cost too much is None."""

    def __init__(self, plan: PlanResults) -> None:
        self.plan, self.config = plan, config_of(ReportConfig)
        self.problem = record_of(plan.problem)
        # With limits or an objective, what concerns the best plain mean does not apply.
        self.goal = plan.certificate if isinstance(plan.certificate, GoalCertificate) else None

    @cached_property
    def amounts(self) -> Amounts:
        plan, own = self.plan, self.plan.certificate
        values = [own.sample_value, own.fresh_value, *(row.value for row in plan.yardsticks)]
        noise = ceiling_tolerance(self.problem)
        return Amounts.suiting([value for value in values if value and abs(value) > noise])

    @cached_property
    def reading_cost(self) -> float:
        """Of one pass over the edges of the plan's graph."""
        graph = self.plan.graph
        return 0.0 if graph is None else self.config.edge_cost * graph.number_of_edges()

    @property
    def can_export(self) -> bool:
        return self.config.export_passes * self.reading_cost <= self.config.share

    @cached_property
    def outset(self) -> Outset | None:
        """The start of a run, with the policy ready to be followed."""
        if self.reading_cost > self.config.share:
            return None
        problem = self.problem.without_source() if self.plan.graph is None else self.problem
        return Outset.at_start(problem, prepared(self.plan.policy, problem))

    @cached_property
    def _sweeps(self) -> float:
        """That one evaluation takes. With a horizon, one sweep covers all stages."""
        objective = self.problem.tables.objective
        return 1.0 if objective.horizon else self.config.sweeps_per_step * objective.total(1.0)

    @cached_property
    def _space_cost(self) -> float:
        """Of evaluating every action in every state and world."""
        return self._sweeps * float(self.problem.space.step_cost.sum())

    @cached_property
    def _evaluation_cost(self) -> float:
        """Of the graph's value in every world. Counting stops once it is beyond a share."""
        if self.outset is None or not isinstance(policy := self.outset.policy, ExactPolicy):
            return math.inf
        space, config = self.problem.space, self.config
        if not len(space.step_cost):  # every run has ended at its start
            return self.reading_cost
        listing = config.branch_cost * np.diff(space.layout.branch_start).mean()
        row_cost = (listing + self._sweeps * space.step_cost.mean()) / space.sizes.mean()
        try:
            controller = unfold(space, policy.automaton, most_rows=config.share / row_cost)[0]
        except TooLarge:
            return math.inf
        listed = config.branch_cost * len(controller.child)
        return self.reading_cost + listed + self._sweeps * controller.step_cost(space)

    def can_measure_use(self, times: int) -> bool:
        return times * self.config.use_cost * self._evaluation_cost <= self.config.share

    @cached_property
    def annotated(self) -> Graph | None:
        """The graph with its use and its beliefs, which means copying it."""
        if not self.can_export or not self.can_measure_use(1):
            return None
        return annotate(self.plan.graph, self.plan.problem)

    @cached_property
    def losses(self) -> WorldLosses | None:
        # With hidden states, a world's bound looks at every next action too.
        looks = self.problem.tables.num_actions if has_hidden_states(self.problem) else 0.5
        if self._evaluation_cost + looks * self._space_cost > self.config.share:
            return None
        return world_losses(self.plan.graph, self.plan.problem)

    @cached_property
    def parameters(self) -> list[str]:
        """The few unknowns that are shown."""
        if self.losses is None:
            return list(site_columns(self.problem.draws))[:4]
        return self.losses.telling_parameters(4)

    @cached_property
    def settled(self) -> tuple[Settling, int] | None:
        """Where runs settle, and in how many of the first worlds that was worked out."""
        problem, config = self.problem, self.config
        if self.annotated is None:
            return None
        share = config.share / (config.settling_cost * self._evaluation_cost or 1.0)
        if not (count := int(problem.num_worlds * min(share, 1.0))):
            return None
        if count < problem.num_worlds:
            if problem.is_whole_prior or not problem.weights[:count].any():
                return None
            problem = problem.select(np.arange(count))
        return settling(self.annotated, MOMDP(problem)), count

    @cached_property
    def _search(self) -> PolicySearch | None:
        """A short search for small policies, in the plan's own worlds."""
        config, effort = self.config, self.config.search_effort
        cost = np.dot(config.search_evaluations, (self._space_cost, self._evaluation_cost))
        if self.goal or self.annotated is None or cost > config.share:
            return None
        search = PolicySearch(self.plan.solution, self.plan.settings.get("seed") or 0)
        search.problem = self.problem.without_source()  # the model's code may be slow
        rules, graphs = search.rule_config, search.graph_config
        search.rule_config = replace(
            rules, budget=effort * rules.budget, most_work=effort * rules.most_work,
            ascent_budget=effort * rules.ascent_budget,
        )  # fmt: skip
        search.graph_config = replace(
            graphs, budget=effort * graphs.budget, ascent_budget=effort * graphs.ascent_budget,
            restarts=config.restarts, regrowings=0,
        )  # fmt: skip
        return search

    @cached_property
    def rules(self) -> Rulebook | EstimateRules | None:
        """The plan's own rules, or else some that could stand in for its graph."""
        if isinstance(self.plan.policy, Rulebook | EstimateRules):
            return self.plan.policy
        with suppress(MCBRLError):
            return best_rulebook(self._search) if self._search else None
        return None

    @cached_property
    def tradeoff(self) -> Tradeoff | None:
        if self.plan.rulebook or self._search is None:
            return None
        return tradeoff_of(self._search, (1, 2, 4, 8), 2, self.plan.certificate.tau)

    @cached_property
    def yardsticks(self) -> tuple[Baseline, ...]:
        """The plan's own. One of format version 1, or one that ran out of time, has none."""
        plan = self.plan
        if plan.yardsticks or self._search is None:
            return plan.yardsticks
        own = evaluated(plan.graph, self.problem).values, plan.certificate.sample_value, 0.0
        return baseline_rows(*own, *with_ceiling(plan.solution), self._search)

    @cached_property
    def steps(self) -> int:
        """How far a forecast looks: to the horizon, or as far as the discount does."""
        tables, (fewest, most) = self.problem.tables, self.config.steps
        usual = max(math.ceil(round(tables.objective.total(self.config.weighty_steps), 6)), fewest)
        return min(self.problem.spec.horizon or usual, most)

    @property
    def can_draw_runs(self) -> bool:
        config = self.config
        setting_up = config.outcome_cost * len(self.problem.tables.outcomes.pair)
        is_small = self.can_export and setting_up <= config.share
        return is_small and self._affordable_runs() >= config.drawn_run_cost

    def _affordable_runs(self) -> float:
        """The simulated runs that fit in one share."""
        if self.outset is None:
            return 0.0
        for_a_step = self.config.share / (self.steps + 1) - self.config.step_cost
        return for_a_step / step_cost(self.outset.runner, self.problem.tables)

    @cached_property
    def forecast(self) -> Forecast | None:
        config, (fewest, most) = self.config, self.config.runs
        if self.outset is None or (runs := int(min(self._affordable_runs(), most))) < fewest:
            return None
        # An exact forecast follows the graph once for each figure, and a page has about 20.
        exact = config.share / 20
        effort = replace(config_of(ForecastConfig), most_products=exact)
        laws = Laws(self.outset, self.steps, runs, 0, effort)
        if self._evaluation_cost > exact or self._space_cost > config.share:
            laws.exact = None
        return Forecast(laws)
