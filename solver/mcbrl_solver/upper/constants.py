"""The numbers that the upper bound's kernels compile in. It holds whatever they are."""

DEEPEST_STACK = 4096
SAME_BELIEF = 1e-10  # the L1 distance within which two beliefs merge, at a charge
MERGE_EAGERNESS = 8  # merging costs less than expanding, so it is done at this much less priority
FLUSHED_SHARE = 1e-120  # of a belief; avoids subnormal numbers, and is far within rounding
UNNORMALISED_STEPS = 4  # of a replay; so few cannot underflow
NODE_BOOKKEEPING = 64  # bytes for a node's slot in the hash table, its reach and its priority
MIX_WIDTH = 4  # nodes in a mix
DISTRUST = 0.1  # floors go stale, so this share of a gap is never left to a mix
SPENT_SWEEP = 0.02  # of the first sweep's fall
REACH_CUTOFF, REACH_LEFT = 0.1, 0.01  # reach only ranks leaves, so it may be rough
ROUTE_FLOOR = 1e-12  # gives a closed edge a faint probability in a route

# Costs, in rough nanoseconds, as in `beliefs/costs.py`. Most come as (fixed, for each number).
NEW_NODE_COST, STORED_ENTRY_COST, ACTIONS_IN_A_COST = 200, 4, 4
LEAF_COST, LEAF_ENTRY_COST, LEAF_ACTION_COST, GRID_ENTRY_COST = 100, 1.2, 0.15, 16
GUIDE_COST, GUIDE_ENTRY_COST = 4, 0.07
MERGE_COST, REPLAY_COST = 200, 20
SWEEP_COST, PRIORITY_COST, REACH_COST, REACH_EDGE_COST = 30, 40, 20, 6
POINT_COST, POINT_ENTRY_COST, GUIDES_IN_A_COST = 150, 3, 10
TRIED_POINT_COST, MIX_COST, MIX_ENTRY_COST = 6, 100, 2
