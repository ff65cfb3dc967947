"""A rulebook's exact value in some worlds, and what each change to it would be worth to first order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, largest, members, offsets, owners
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.flow import branch_masses
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.compress.rules import tuning
from mcbrl_solver.compress.rules.language import DecisionLists, Language
from mcbrl_solver.compress.rules.lists import Cases, Worth
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import (
    edge_worth,
    one_step_worth,
    solve_occupancy,
    solve_values,
)


class Situations(NamedTuple):
    """The cases that these worlds can come to. Node `situation * modes + mode` has its values.

    An *option* is a situation and one of its choices, and a *link* adds one of its branches.
    """

    case: Ints  # [situation]
    support: Ints  # [situation]
    roots: Ints  # [root], situations
    option_start: Ints  # [situation + 1]
    choice: Ints  # [option]
    link_start: Ints  # [option + 1]
    target: Ints  # [link], a situation

    @staticmethod
    def of(space: Space, language: Language) -> tuple[Situations, Cases]:
        """And the links, as rules for switches see them."""
        layout, count = space.layout, space.num_supports
        full_obs = space.full_observations_of(np.arange(len(layout.branch_support)))
        stage = space.stage_of(layout.branch_support)[0]
        starts = language.case_of(0, space.tables.num_full_obs + space.start_visible)
        cases = np.append(starts, language.case_of(stage, full_obs))
        supports = np.append(space.starts.support, layout.branch_support)
        keys, place = np.unique(cases * count + supports, return_inverse=True)
        case, support = np.divmod(keys, count)
        choice, situation = members(layout.choice_start, support)
        branch, option = members(layout.branch_start, choice)
        situations = Situations(
            case, support, place[: len(starts)], offsets(np.bincount(situation)), choice,
            offsets(np.bincount(option, minlength=len(choice))), place[len(starts) :][branch],
        )  # fmt: skip
        taken = space.choice_action[choice[option]]
        return situations, language.steps(case[situation[option]], taken, full_obs[branch])


class Tabled(NamedTuple):
    """A rulebook's decisions, or any others."""

    option: Ints  # [situation, mode]
    following: Ints  # [link, mode], the next mode


class EvaluatedRules(NamedTuple):
    tabled: Tabled
    controller: Controller
    vectors: Floats
    value: float


class RuleEvaluator:
    """
    Attributes:
        cost: of all its work so far, in rough nanoseconds.
    """

    def __init__(self, space: Space, language: Language, workers: Workers) -> None:
        self.space, self.language, self._workers = space, language, workers
        self.situations, self.links = Situations.of(space, language)
        self.cost, self._tolerance = 0.0, tuning.TOLERANCE * space.tables.tolerance_scale

    def options(self, choice: Ints) -> Ints:
        """[situation], from a choice for each."""
        first = self.situations.option_start[:-1]
        return first + choice - self.situations.choice[first]

    def tabled(self, book: DecisionLists) -> Tabled | None:
        """None if some rule gives an action where that is not available."""
        actions = [self.language.actions(mode.actions) for mode in book]
        if min(action.min() for action in actions) < 0:
            return None
        case, support = self.situations[:2]
        options = [self.options(self.space.choice_of(support, own[case])) for own in actions]
        following = [self.links.outcomes(mode.switches) for mode in book]
        return Tabled(np.column_stack(options), np.column_stack(following))

    def evaluated(self, tabled: Tabled, like: EvaluatedRules | None = None) -> EvaluatedRules:
        """`like` may spare sweeps."""
        space, modes = self.space, tabled.option.shape[1]
        controller = self._nodes(
            tabled, tabled.option.ravel(), np.arange(tabled.option.size) % modes
        )
        guess = like.vectors if like and like.controller.size == controller.size else None
        values = solve_values(space, controller, self._tolerance, self._workers, guess)
        self.cost += tuning.PYTHON_COST + (values.sweeps + 2) * controller.step_cost(space)
        starts = values.vectors[controller.rows(self.situations.roots * modes)]
        return EvaluatedRules(
            tabled, controller, values.vectors, float(np.sum(space.roots.mass * starts))
        )

    def occupancy(self, evaluated: EvaluatedRules) -> Beliefs:
        """With a faint start in every node, so that rules make sense where runs seldom go."""
        space, controller = self.space, evaluated.controller
        faint = space.empty_beliefs(controller.support)
        faint.mass[:] = space.tables.weights * tuning.FAINT_STARTS / len(faint.mass)
        roots = self.situations.roots * evaluated.tabled.option.shape[1]
        entries = space.roots.join(faint), np.append(roots, np.arange(controller.size))
        found = solve_occupancy(space, controller, *entries, tuning.OCCUPANCY, self._workers)
        self.cost += found.sweeps * controller.step_cost(space)
        return found.beliefs

    def worths(
        self, evaluated: EvaluatedRules, book: DecisionLists = (), loyalty: float = 0.0
    ) -> list[tuple[Worth, Worth]]:
        """For each mode, of its actions and of its switches. The rulebook's outcomes are among them.

        With `loyalty`, a step that departs from the judged tables never gains, and pays that much.
        """
        space, (tabled, controller, vectors, _) = self.space, evaluated
        situations, modes = self.situations, tabled.option.shape[1]
        occupancy, situation = self.occupancy(evaluated), owners(situations.option_start)
        by_edge = edge_worth(space.layout, controller, modes, occupancy, vectors)
        link, node = members(situations.link_start, tabled.option.ravel())
        flow = branch_masses(space, occupancy, controller.choice, controller.edge_start)
        if loyalty:
            is_own = controller.child[:, None] % modes == np.arange(modes)
            lead = np.minimum(by_edge - by_edge[is_own][:, None], 0)
            by_edge = lead - loyalty * flow[:, None] * ~is_own
        found = []
        for mode in range(modes):
            options = self._nodes(tabled, np.arange(len(situation)), 0 * situation + mode)
            beliefs = occupancy.take(situation * modes + mode)
            worth = one_step_worth(space.layout, options, controller.row_start, vectors, beliefs)
            if loyalty:
                own = tabled.option[situation, mode]
                worth = np.minimum(worth - worth[own], 0)
                worth -= loyalty * beliefs.totals() * (np.arange(len(own)) != own)
            worth -= np.maximum.reduceat(worth, situations.option_start[:-1])[situation]
            used = [rule.outcome for rule in book[mode].actions] if book else []
            edges = np.flatnonzero(node % modes == mode)
            edges = edges[largest(flow[edges] * (modes > 1), tuning.MOST_CASES)]
            switches = Worth(
                self.links.take(link[edges]), by_edge[edges], np.arange(modes), flow[edges]
            )
            found.append((self.action_worth(worth, used), switches))
            self.cost += tuning.PYTHON_COST + 3 * options.step_cost(space)
        return found

    def action_worth(self, by_option: Floats, used: list[int]) -> Worth:
        """From what each option falls short of its situation's best."""
        language, count = self.language, self.space.tables.num_actions
        case = self.situations.case[owners(self.situations.option_start)]
        table = np.zeros((len(language.cases), count + 1))
        np.add.at(table, (case, self.space.choice_action[self.situations.choice]), by_option)
        stakes = -table.min(axis=1)
        table[:, count] = -2 * stakes.sum() - self.space.tables.tolerance_scale  # not available
        busiest = largest(stakes, tuning.CASES_FOR_SUMS)
        visible = language.case_visible[busiest]
        best = np.where(self.space.tables.available[visible], table[busiest, :count], -np.inf)
        outcomes = np.unique([*range(count), *used, *language.sums_giving(visible, best.argmax(1))])
        actions = np.array([language.actions_of(outcome) for outcome in outcomes.tolist()]).T
        columns = np.take_along_axis(table, actions[language.case_visible] % (count + 1), axis=1)
        return Worth(language.cases, columns, outcomes)

    def _nodes(self, tabled: Tabled, option: Ints, mode: Ints) -> Controller:
        link, owner = members(self.situations.link_start, option)
        child = self.situations.target[link] * tabled.option.shape[1]
        child += tabled.following[link, mode[owner]]
        return Controller.build(self.space, self.situations.choice[option], child)
