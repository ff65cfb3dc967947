"""How hard small policies are searched for. Whatever is found is then evaluated exactly.

Tolerances and prices are shares of the tables' `value_spread`. Costs and budgets count work in
rough nanoseconds, but no clock is read, so results repeat.
"""

import sys
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class OptimiserConfig:
    """The settings that the searches for graphs and for rules have in common."""

    fewest_worlds: int = 48  # with fewer, a policy overfits them

    # Local search.
    tolerance: float = 1e-6
    occupancy_tolerance: float = 0.05
    mass_residual: float = 1e-9  # of an occupancy that is solved for, and not pushed along
    python_cost: float = 5e5  # of one evaluation
    edge_cost: float = 20  # and for each of its edges

    # Gradient ascent.
    steps: tuple[int, int, int] = 200, 50, 1100  # so many, so many more for each node, at most
    sweep_share: float = 0.15  # sweeps after a step, as a share of the effective horizon
    sweeps: tuple[int, int] = 2, 20  # at least and at most
    first_sweeps: int = 20  # times as many at the first step, which has no values to start from
    mixing_cost: tuple[float, float] = 0.3, 0.08  # of an entry, and more for each node
    learning_rate: float = 0.7
    moment_updates: tuple[float, float] = 0.2, 0.3  # Adam's 1 − β₁ and 1 − β₂
    epsilon: float = 1e-12  # Adam's
    heat: float = 0.06  # shrinks the logits, which keeps every node in use
    cooling_share: float = 0.9  # of the steps, over which the heat falls to 0
    freezing: float = 1.03  # then grows the logits, so that rounding loses less
    least_logit: float = -25


@dataclass(frozen=True)
class GraphConfig(OptimiserConfig):
    """The settings for evaluating, shrinking and fitting policy graphs."""

    value_tolerance: float = 1e-8
    use_tolerance: float = 0.01
    ranking_digits: int = 7  # of the values that candidates are compared by

    # A graph is unfolded stage by stage while it stays within the first two, or within the third.
    unfolded_entries: int = 1 << 24
    unfolded_rows: int = 50_000
    unfolded_growth: int = 10  # times its own size, as for a graph that is itself in stages

    # From vectors to a total graph.
    linking_passes: int = 6  # over bare vectors; more seldom change the best
    idle_loss: float = 1e-7  # the value that dropping idle nodes may cost in all
    idle_passes: int = 4  # that share it
    worthwhile_shrinking: float = 0.9  # a pass that leaves more of the nodes is the last
    most_edges: int = 200_000  # up to which every node gets an edge for every full observation
    edges_per_node: tuple[int, int] = 100, 1000  # but always up to the first, and never beyond
    affordable_edges: int = 300_000  # what a plan's graph is cut to, if it has over twice as many

    # Fitting.
    most_cut: float = 0.25  # of the nodes, in one pass of thinning
    largest_fitted: int = 32  # nodes; larger graphs are only thinned copies of the full one
    restarts: tuple[tuple[int, int], ...] = (  # (nodes, ascents); other sizes get none
        (1, 1), (2, 4), (3, 4), (4, 6), (6, 6), (8, 4), (12, 4), (16, 2), (24, 4), (32, 2),
    )  # fmt: skip
    ascent_budget: float = 1e8  # for each restart and node
    ascent_overrun: float = 2  # times the budget, to have the fewest worlds
    most_failures: int = 3  # sizes in a row at which ascents lose, after which there are no more
    failure_margin: float = 1e-4  # by which they must lose
    allotment_power: float = 0.65  # nodes go to actions a little more evenly than these are used
    logit_cost: float = 40
    seed_noise: float = 0.3  # scales the random logits, when an ascent starts from a graph
    seed_lead: float = 3  # is added to the logits of that graph's edges
    regrowings: int = 4  # short ascents from the best graph of a size, while it has nodes to spare
    regrowing: tuple[float, float, float] = 0.45, 8, 0.08  # their share of steps, lead and heat

    # Local search, at every size.
    budget: float = 1e8
    evaluation_sweeps: int = 50  # that one evaluation is expected to take
    wanted_evaluations: int = 15  # within the budget, which sets the number of worlds
    fewest_evaluations: int = 20  # at a size that has restarts
    costliest_evaluation: float = 1e8
    tries: int = 3  # changes of each kind

    def for_regrowing(self) -> "GraphConfig":
        share, lead, heat = self.regrowing
        fewest, per_node, most = (int(share * count) for count in self.steps)
        return replace(self, steps=(fewest, per_node, most), seed_lead=lead, heat=heat)


@dataclass(frozen=True)
class RuleConfig(OptimiserConfig):
    """The settings for the search for rulebooks."""

    price: float = 8e-6  # the value that a rule has to add
    price_of_learning: float = 4e-3  # with several modes, at least this share of what they can add
    usual_rules: int = 20  # a higher limit lowers that share in proportion
    least_gain: float = 0.01  # of the price; less may be the error of evaluation
    tie: float = 1e-9  # actions whose values differ by less do equally well
    rough_tolerance: float = 1e-5
    shortfall_weight: float = 10  # of value below that of the best rule without memory
    exploring_starts: float = 3e-3  # mass over all nodes, beside the 1 of the true start
    evaluation_budget: float = 4e6  # for one mode's value, which sets the number of worlds
    case_cost: float = 60

    # Local search.
    budget: float = 2e9  # for each number of modes
    costly: float = 8e6  # beyond this cost of one evaluation, the budget grows with it
    most_work: float = 1.2e10  # of a search with up to three modes, but for its ascents
    fewest_evaluations: int = 40  # that the search may make, however costly they are
    passes: int = 12  # over fresh gains, that a budget should allow
    starts_edited: int = 4
    outcomes_tried: int = 6  # for one place in a list
    rules_offered: int = 2  # of those
    variant_outcomes: int = 12  # that a rule's outcome may be changed to
    cases_for_sums: int = 6  # the busiest, whose best actions suggest sums
    defaults_tried: int = 3
    urgent_shares: tuple[float, ...] = 0.02, 0.25, 0.6  # of the steps, that a first rule is for
    longest_copy: int = 100  # rules that do exactly as the best rule without memory does
    departure_penalty: float = 2e-3  # for a step that departs from the table that rules imitate
    longest_list: tuple[int, int] = 10, 24  # that imitates a table, under a low and a high limit
    annealing_moves: int = 300_000  # of one list of thresholds, if the budget allows
    annealing_runs: int = 4
    annealed_rules: int = 40  # at most
    temperatures: tuple[float, float] = (
        0.25,
        0.005,
    )  # first and last, of the shortfall for each rule
    range_share: float = 0.03  # of that shortfall, which a range with two ends must then make up
    move_cost: tuple[float, float] = 200, 0.7  # and more for each case and rule
    fitting_edits: int = 15  # cost as much as fitting one

    # A further mode.
    directions: int = 2  # the principal components of the worlds' losses
    cluster_share: float = 0.35  # of the worlds, at either end of one
    loss_quantile: float = 0.5  # worlds are compared by their smaller losses, up to this
    switching_shares: tuple[float, ...] = 0.05, 0.3  # of a mode's steps, that a first switch is for
    cycles_tried: int = 3  # actions, for a mode that lasts one step
    opening_share: float = 0.02  # of the budget, for rules that start in the new mode

    # Gradient ascent.
    steps: tuple[int, int, int] = 150, 50, 600
    ascent_budget: float = 1e9  # for each mode
    ascent_python_cost: float = 1e8
    link_cost: float = 800
    wanted_restarts: int = 8  # within the budget, which sets the number of worlds
    most_restarts: int = 12
    most_links: int = 1500
    least_closed: float = 0.1  # of the gap to the bound, or else short ascents follow the edits
    short_steps: int = 100
    short_overrun: float = 3.5  # times the budget, for short ascents
    action_lead: float = 6.0  # the logit of the action that an ascent starts from
    action_noise: float = 0.3
    action_heat: float = 0.02
    held_share: float = 0.6  # of the steps, for which actions may be held
    staying: float = 1.0  # a bias of the logits, since staying in a mode takes no rule

    def for_short_ascents(self) -> "RuleConfig":
        """Ascents from no particular policy, for problems where the usual ones cost too much."""
        return replace(
            self, steps=(self.short_steps, 0, self.short_steps), most_links=sys.maxsize,
            ascent_budget=self.short_overrun * self.ascent_budget, action_lead=0.0, held_share=0.0,
            staying=0.0,
        )  # fmt: skip


GRAPH_DEFAULTS = GraphConfig()
