"""The numbers that decide how the solver spends its effort. Its bounds hold whatever they are.

Tolerances and noise are shares of the tables' `tolerance_scale`, and costs and budgets are counted
nanoseconds, as in `beliefs/costs.py`. Numbers that kernels compile in stay beside those kernels.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PolicyConfig:
    """How backups are batched, and how long the search for a rule without memory goes on."""

    batch_entries: int = 1 << 17  # numbers in a batch of beliefs, so that it stays in cache
    batch_beliefs: tuple[int, int] = 16, 128  # the fewest and the most in a matrix product
    task_cost: float = 2e6  # of work that is worth handing to a thread
    fewest_in_a_task: int = 8  # beliefs
    anchor_weight: float = 1e-6  # of all anchors together, beside the 1 of the true start
    rule_tries: int = 12  # evaluations in the policy iteration on a rule
    rule_occupancy: float = 0.1  # the tolerance of its occupancy
    nudging_budget: float = 1e8  # for trying single changes to a rule
    nudge_cost: float = 3e5  # of one such try, in Python
    sketch_chunk: int = 256  # worlds at a time
    faint_direction: float = 1e-10  # of the strongest one's square; the rest is float32's noise


@dataclass(frozen=True)
class LowerConfig:
    """How the lower bound finds its first controller, and how it improves one in a round."""

    # The first controller.
    evaluation_worlds: int = 64  # enough to rank a few simple policies, however large K is
    blind_worlds: int = 8  # likewise, for constant actions where every state is visible
    opening_share: float = 0.1  # of a memory limit that allows no search, for those worlds
    rule_budget: float = 5e6  # for an evaluation of every choice; within it, more worlds are used
    mean_world_share: float = 1e-3  # of the rough tolerance; one world is cheap to solve well
    mean_world_rounds: int = 12  # the most, where it has hidden states
    mean_world_budget: float = 1e9  # likewise
    rough_tolerance: float = 1e-4  # of the first values, and at the most of later ones
    warm_start_tolerance: float = 1e-10  # far below what bounds are printed to

    # Evaluating a round's result.
    noise: float = 1e-11  # a smaller gain may be rounding
    precision_share: float = 0.02  # of the precision asked for, that evaluation may use up
    gain_share: float = 0.02  # of the gain that a round expects, likewise
    occupancy_tolerance: float = 0.2  # occupancy only says where to look, so it may be rough
    copies: int = 9  # arrays the size of the policy's vectors that a round holds at its peak
    row_overhead: int = 4  # numbers of bookkeeping beside each row of K values

    # Growing.
    growth: float = 0.3  # new nodes in a round, as a share of the old; faster growth adds idle ones
    fewest_new_nodes: int = 16
    edges_per_node: int = 2  # whose beliefs are backed up in a round
    fewest_edges: int = 64
    edges_at_once: int = 1024
    sole_feeder: float = 0.999  # the share of a node's inflow above which an edge has it to itself
    revisions: int = 10  # times that a proposal may be cut back
    tolerated_harm: float = 0.3  # of a proposal's gains; cutting back further does not pay
    gain_memory: float = 0.3  # how much of the recent gain still counts after a poor round
    stalled: float = 0.05  # a round that gains this share of the recent gain has come to nothing

    # Ruling out choices by their upper bounds, which pays only where they are many and costly.
    pruned_choices: int = 3  # in a belief support
    pruned_branches: float = 4  # of the mean choice

    # Trials.
    trials: tuple[int, int] = 6, 256  # the fewest and the most in a round
    more_trials: float = 1.5  # the factor from one round to the next, while gains are slow
    fewer_trials: float = 0.7  # and otherwise
    slow_gain: float = 1e-3  # of the gap
    trials_round_share: float = 0.6  # of a round's effort, that they may take
    trials_total_share: float = 0.08  # or else of all rounds' effort
    worthy_gain: float = 0.3  # of the recent gain, for a trial's node to be offered
    round_cost: float = 5e6  # in Python
    small_batch_factor: float = 2  # by which a trial's few backups cost more than counted
    longest_trial: int = 100
    trial_reach: float = 2  # in units of the steps that the objective looks ahead
    random_action_rates: tuple[float, ...] = 0.0, 0.1, 0.3, 0.9  # each trial takes one
    habit_change: float = 0.1  # a random action is kept up for a while, as learning takes repeats

    # Thinning.
    first_thinning: int = 64  # nodes
    thinning_growth: float = 1.3  # by which the controller grows before it is thinned again
    thinning_budgets: tuple[float, ...] = 0.1, 0.01  # shares of the recent gain, tried in turn
    thinning_tolerance: float = 0.2  # of the budget, for evaluating the result
    thinning_overrun: float = 3  # times the budget, since losses are estimated one node at a time
    thinning_batch: int = 512  # nodes scored in one matrix product

    # Long horizons.
    long_horizon: int = 100  # steps; a trial spans no more, so memory spreads slowly through stages
    first_reach: float = 20  # steps that the endless task looks ahead; few make quick rounds
    reach_growth: float = 2
    fewest_rounds: int = 4  # at one reach
    spent_reach: float = 0.02  # of the gap; once a round gains less, it is time to look further
    trailing_share: float = 0.1  # of the effort, for whichever controller is behind

    # Refining.
    refining_rank: int = 48  # of the sketch
    refining_revisions: int = 4
    refining_tolerance: float = 2e-4  # what sweeps leave undone is much alike in two graphs
    refining_with_trials: int = 200  # nodes, at the most


@dataclass(frozen=True)
class UpperConfig:
    """How finely the upper bound values its leaves, and how it grows its graph of beliefs."""

    # Leaves.
    leaf_tolerance: float = 1e-5
    leaf_precision_share: float = 0.1  # of the precision asked for, if that is less
    slow_informed: float = 5  # MacQueen's bounds keep sweeps quick for this much longer than usual
    policy_iterations: int = 20
    finest_grid: int = 64  # divisions of a probability
    most_grid_points: int = 170  # in one belief support
    most_grid_branches: int = 30_000  # over all points, actions and full observations
    grid_worlds: int = 40  # with fewer worlds than this, each can afford a finer grid

    # Expanding.
    least_budget: float = 5e6  # in a round; otherwise a share of what the lower bound spent
    few_budgets: float = 4  # times as much among few worlds, where so little often closes the gap
    batch_growth: float = 0.15  # nodes worked on in a batch, as a share of the graph
    smallest_batch: int = 16
    candidates: int = 4  # leaves considered for each node of a batch
    batch_cost: int = 200_000  # in Python
    batch_worth: int = 4  # a batch may cost this many times the passes over the graph beside it
    first_subtree: float = 2.0  # nodes added below a leaf, for its priority; it is then measured
    subtree_step: tuple[float, float] = 0.5, 2.0  # the factors by which a batch may change that
    subtree_range: tuple[float, float] = 0.05, 1e3
    guide_entries: int = 16_000  # numbers in the lower bound's vectors that estimate a leaf's gap
    guides: tuple[int, int] = 8, 128  # the fewest and the most such vectors in a belief support
    fewest_sweeps: int = 3  # over the graph, after a batch
    swept_nodes: int = 1_000_000  # a small graph can afford more sweeps

    # Storing beliefs.
    hash_resolution: float = 1e-9  # beliefs that are closer are candidates for merging
    stored_freely: int = 1 << 22  # belief entries, after which most beliefs are replayed instead
    stored_bytes_share: float = 1 / 8  # of the memory limit, likewise
    longest_replay: int = 24
    most_reserved: int = 1 << 22  # belief entries set aside for a batch in a small graph

    # Interpolating.
    few_worlds: int = 16  # among more, a mix closes little that expanding would not close for less
    most_points: int = 20_000
    fewest_interpolated: int = 64
    most_new_mixes: int = 1 << 18
    first_interpolating: float = 0.04  # its share of the effort, until it has been tried
    interpolating_reward: float = 5  # then, times the share of the gap that it closes
    interpolating_range: tuple[float, float] = 0.02, 0.75
    interpolated_priority: float = 0.1  # of the median, below which a leaf is passed over


@dataclass(frozen=True)
class GridConfig:
    """When a search among few worlds opens on grids of beliefs, and how well it solves them."""

    # Which grids.
    grid_budget: float = 100  # for the finest, in evaluations of a node for every choice
    least_grid_budget: float = 1e9  # with less, the search's own rounds are quick
    least_grid_branches: float = 16  # of the mean choice; with fewer, those rounds go deep enough
    grid_entry_cost: float = 200  # of solving a grid, for each corner that a cell can lead to
    grid_bytes_share: float = 1 / 8  # of the memory limit
    coarser_grids: float = 4  # the factor in points between grids, up to the controller's
    finer_grids: float = 1.7  # and beyond it
    grid_parts: int = 8  # that threads share

    # The upper bound.
    left_out: float = 1e-4  # of a run's probability, and so about this share of the loss
    grid_iterations: int = 12
    grid_tolerance: float = 1e-2  # of the loss
    grid_residual: float = 1e-2  # the share that solving for a policy's losses leaves

    # The controller.
    controller_share: float = 0.4  # of the finest grid's points, that its grid may have
    most_controller_points: int = 200
    most_grid_edges: int = 3_200_000  # whatever is done with it later costs as much as these
    most_grid_nodes: int = 12  # for each support, on average
    edge_bytes: int = 80  # at the peak of building it
    unvisited_weight: float = 1e-3  # of the mean cell's visits
    least_emphasis: float = 0.02  # on a world that a cell's belief rules out
    full_residual: float = 1e-3  # as `grid_residual`, with a node for every cell
    thinned_residual: float = 1e-6


@dataclass(frozen=True)
class LimitConfig:
    """By how much a search may overrun its limits, so that a small problem is always solved."""

    free_bytes: float = 5e7  # that any memory limit allows
    free_seconds: float = 0.5  # beyond any time limit


@dataclass(frozen=True)
class SolverConfig(PolicyConfig, LowerConfig, UpperConfig, GridConfig, LimitConfig):
    """All of these in one object. A function that needs only one of them asks for only that."""


DEFAULT = SolverConfig()
