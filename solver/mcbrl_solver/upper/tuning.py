"""How the upper bound spends its effort. Whatever these numbers are, it stays above the optimum."""

# Leaves. Tolerances are shares of the tables' `tolerance_scale`, or of the precision asked for.
LEAF_TOLERANCE, LEAF_PRECISION_SHARE = 1e-5, 0.1
SLOW_INFORMED = 5  # MacQueen's bounds keep sweeps quick for this much longer than in evaluation
POLICY_ITERATIONS = 20
FINEST_GRID = 64  # divisions of a probability
MOST_GRID_POINTS = 170  # in one belief support
MOST_GRID_BRANCHES = 30_000  # over all points, actions and full observations
GRID_WORLDS = 40  # with fewer worlds than this, each can afford a finer grid

# Expanding.
LEAST_BUDGET = 5e6  # nanoseconds in a round; otherwise a share of what the lower bound spent
FEW_BUDGETS = 4  # times as much among few worlds, where so little often closes the gap
GROWTH = 0.15  # nodes worked on in a batch, as a share of the graph
SMALLEST_BATCH = 16
CANDIDATES = 4  # leaves considered for each node of a batch
BATCH_WORTH = 4  # a batch may cost this many times the passes over the graph that come with it
FIRST_FERTILITY = 2.0  # nodes that come of a leaf, for its priority; it is then measured
FERTILITY_STEP, FERTILITY_RANGE = (0.5, 2.0), (0.05, 1e3)
DEEPEST_STACK = 4096
GUIDE_ENTRIES = 16_000  # numbers in the lower bound's vectors that estimate the gap at a leaf
GUIDES = 8, 128  # the fewest and the most such vectors in a belief support

# Merging equal beliefs.
HASH_RESOLUTION = 1e-9
SAME_BELIEF = 1e-10  # the L1 distance within which two beliefs merge, at a charge
MERGE_EAGERNESS = 8  # merging costs less than expanding, so it is done at this much less priority
FLUSHED_SHARE = 1e-120  # of a belief; avoids subnormal numbers, and is far within rounding

# Storing beliefs.
STORED_FREELY = 1 << 22  # belief entries, after which most beliefs are replayed instead
STORED_BYTES_SHARE = 1 / 8  # of the memory limit, likewise
LONGEST_REPLAY = 24
UNNORMALISED_STEPS = 4  # of a replay; so few cannot underflow
MOST_RESERVED = 1 << 22  # belief entries set aside for a batch in a small graph
NODE_BOOKKEEPING = 64  # bytes for a node's slot in the hash table, its reach and its priority

# Interpolating.
FEW_WORLDS = 16  # among more, a mix closes little that expanding would not close for less
MIX_WIDTH = 4  # nodes in a mix
MOST_POINTS = 20_000
FEWEST_INTERPOLATED, MOST_NEW_MIXES = 64, 1 << 18
FIRST_INTERPOLATING = 0.04  # its share of the effort, until it has been tried
INTERPOLATING_REWARD, INTERPOLATING_RANGE = 5, (0.02, 0.75)  # then, times the gap that it closes
INTERPOLATED_PRIORITY = 0.1  # of the median, below which a leaf is passed over
DISTRUST = 0.1  # floors go stale, so this share of a gap is never left to a mix

# Passes over the graph.
FEWEST_SWEEPS, SWEPT_NODES = 3, 1_000_000  # a small graph can afford more sweeps
SPENT_SWEEP = 0.02  # of the first sweep's fall
REACH_CUTOFF, REACH_LEFT = 0.1, 0.01  # reach only ranks leaves, so it may be rough
ROUTE_FLOOR = 1e-12  # gives a closed edge a faint probability in a route

# Costs, in rough nanoseconds, as in `beliefs/costs.py`. Most come as (fixed, for each number).
PYTHON_COST = 200_000  # of a batch
NEW_NODE_COST, STORED_ENTRY_COST, ACTIONS_IN_A_COST = 200, 4, 4
LEAF_COST, LEAF_ENTRY_COST, LEAF_ACTION_COST, GRID_ENTRY_COST = 100, 1.2, 0.15, 16
GUIDE_COST, GUIDE_ENTRY_COST = 4, 0.07
MERGE_COST, REPLAY_COST = 200, 20
SWEEP_COST, PRIORITY_COST, REACH_COST, REACH_EDGE_COST = 30, 40, 20, 6
POINT_COST, POINT_ENTRY_COST, GUIDES_IN_A_COST = 150, 3, 10
TRIED_POINT_COST, MIX_COST, MIX_ENTRY_COST = 6, 100, 2
