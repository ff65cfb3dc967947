"""Decision lists as tables that can be evaluated, and what each outcome gains in each case."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, largest, members, offsets
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import without_stages
from mcbrl_solver.beliefs.flow import branch_masses
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.config import RuleConfig
from mcbrl_solver.compress.evaluator import DecisionPoints, Evaluation, Evaluator, TabularPolicy
from mcbrl_solver.compress.rules.language import MOST_CASES, Language, RulePolicy
from mcbrl_solver.compress.rules.lists import Cases, Gains


def space_for_rules(space: Space, language: Language) -> Space:
    """Rules that cannot read the steps left are fitted to a like task without a horizon."""
    has_clock = language.num_stages == space.tables.objective.num_stages
    return space if has_clock else without_stages(space.tables)


def decision_points(space: Space, language: Language) -> tuple[DecisionPoints, Ints, Cases]:
    """The possible pairs of a case and a belief support; their cases; and those of the links."""
    layout, count = space.layout, space.num_supports
    full_obs = space.full_observations_of(np.arange(len(layout.branch_support)))
    stage = space.stage_of(layout.branch_support)[0]
    starts = language.case_of(0, space.tables.num_full_obs + space.start_visible)
    cases = np.append(starts, language.case_of(stage, full_obs))
    supports = np.append(space.starts.support, layout.branch_support)
    keys, place = np.unique(cases * count + supports, return_inverse=True)
    (case, support), (roots, target) = np.divmod(keys, count), np.split(place, [len(starts)])
    choice, point = members(layout.choice_start, support)
    branch, option = members(layout.branch_start, choice)
    points = DecisionPoints(
        support, roots, offsets(np.bincount(point)), choice,
        offsets(np.bincount(option, minlength=len(choice))), target[branch], np.arange(len(branch)),
    )  # fmt: skip
    taken = space.choice_action[choice[option]]
    return points, case, language.steps(case[point[option]], taken, full_obs[branch])


class RuleEvaluator(Evaluator):
    """An evaluator whose decision points are what the rules of a language can tell apart.

    Attributes:
        case: [point], what the rules for actions read there.
        links: [link], what the rules for switches read there.
    """

    def __init__(
        self, space: Space, language: Language, config: RuleConfig, workers: Workers
    ) -> None:
        points, self.case, self.links = decision_points(space, language)
        super().__init__(space, points, config, workers)
        self.language, self.config = language, config

    def options(self, choice: Ints) -> Ints:
        """[point], the option that makes this choice there."""
        first = self.points.option_start[:-1]
        return first + choice - self.points.choice[first]

    def shortfalls(self, values: Floats) -> Floats:
        """[option, ...], each value less that of its point's best option."""
        best = np.maximum.reduceat(values, self.points.option_start[:-1])
        return values - best[self.option_point]

    def tabulated(self, policy: RulePolicy) -> TabularPolicy | None:
        """The policy as a table, or None if some rule gives an action that is not available."""
        actions = [self.language.actions(mode.actions) for mode in policy]
        if min(action.min() for action in actions) < 0:
            return None
        choices = [self.space.choice_of(self.points.support, own[self.case]) for own in actions]
        following = [self.links.outcomes(mode.switches) for mode in policy]
        options = [self.options(choice) for choice in choices]
        return TabularPolicy(np.column_stack(options), np.column_stack(following))

    def gains(
        self, present: Evaluation, policy: RulePolicy = (), penalty: float = 0.0
    ) -> list[tuple[Gains, Gains]]:
        """For each mode, the gains of actions and of switches. They cover the policy's outcomes.

        With a `penalty`, a step that departs from the present tables never gains, and pays that.
        """
        space, (table, controller, _, _), modes = self.space, present, present.table.num_modes
        # Exploring starts give rules that make sense also where runs seldom go.
        occupancy = self.occupancy(present, self.config.exploring_starts)
        by_edge, link, tail = self.edge_values(present, occupancy)
        flow = branch_masses(space, occupancy, controller.choice, controller.edge_start)
        if penalty:
            is_own = controller.child[:, None] % modes == np.arange(modes)
            lead = np.minimum(by_edge - by_edge[is_own][:, None], 0)
            by_edge = lead - penalty * flow[:, None] * ~is_own
        found = []
        for mode in range(modes):
            values = self.option_values(present, occupancy, mode)
            if penalty:
                own = table.option[self.option_point, mode]
                visits = occupancy.totals()[self.option_point * modes + mode]
                values = np.minimum(values - values[own], 0)
                values -= penalty * visits * (np.arange(len(own)) != own)
            used = [rule.outcome for rule in policy[mode].actions] if policy else []
            edges = np.flatnonzero(tail == mode)
            edges = edges[largest(flow[edges] * (modes > 1), MOST_CASES)]
            cases = self.links.take(link[edges])
            switches = Gains(cases, by_edge[edges], np.arange(modes), flow[edges])
            actions = self.action_gains(self.shortfalls(values), used)
            steps = np.bincount(self.case, occupancy.totals()[mode::modes], len(actions.cases))
            found.append((actions._replace(flow=steps.astype(float)), switches))
            self.cost += self.config.python_cost + 3 * space.step_cost[self.points.choice].sum()
            self.cost += 2 * self.config.edge_cost * len(self.links)
        return found

    def editing_cost(self, gains: Gains) -> float:
        """The work of finding the best rules for one place in a list."""
        codes = gains.cases.codes
        return self.config.python_cost + self.config.case_cost * codes.size * codes.shape[1]

    def action_gains(self, shortfalls: Floats, used: list[int]) -> Gains:
        """The gains of every action, of the outcomes `used`, and of some promising sums."""
        language, tables, count = self.language, self.space.tables, self.space.tables.num_actions
        table = np.zeros((len(language.cases), count + 1))
        places = self.case[self.option_point], self.space.choice_action[self.points.choice]
        np.add.at(table, places, shortfalls)
        stakes = -table.min(axis=1)
        table[:, count] = -2 * stakes.sum() - self.scale  # not available
        busiest = largest(stakes, self.config.cases_for_sums)
        visible = language.case_visible[busiest]
        best = np.where(tables.available[visible], table[busiest, :count], -np.inf)
        outcomes = np.unique([*range(count), *used, *language.sums_giving(visible, best.argmax(1))])
        actions = np.array([language.actions_of(outcome) for outcome in outcomes.tolist()]).T
        columns = np.take_along_axis(table, actions[language.case_visible] % (count + 1), axis=1)
        return Gains(language.cases, columns, outcomes)
