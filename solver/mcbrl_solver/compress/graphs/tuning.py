"""How hard graphs are shrunk and fitted. A graph's value is always measured afterwards.

Tolerances are shares of the tables' `tolerance_scale`.
"""

# Closing.
VALUE_TOLERANCE, USE_TOLERANCE = 1e-8, 0.01
LAYOUT_PASSES = 6  # over bare vectors; more seldom change the best
IDLE_LOSS = 1e-7  # the value that dropping idle nodes may cost in all
IDLE_PASSES = 4  # that share it
WORTHWHILE_SHRINKING = 0.9  # a pass that leaves more of the nodes is the last
FULL_OBSERVATIONS_WITH_EDGES = (
    100,
    1000,
)  # every node has every edge: always up to here, and never beyond
MOST_EDGES = 200_000

# Merging.
MOST_MERGING_CELLS = 30_000_000  # of the table of successors
MOST_MERGING_STEPS = 1_000_000_000
MERGING_STEP_COST = 20

# Fitting.
RANKING_DIGITS = 7  # of the values that candidates are compared by
MOST_CUT = 0.25  # of the nodes, in one pass of thinning; stand-ins go stale in a larger one
LARGEST_LEVEL = 32  # nodes; beyond it, only copies of the full graph are cut down
STARTS = {1: 1, 2: 4, 3: 4, 4: 6, 6: 6, 8: 4, 12: 4, 16: 2, 24: 4, 32: 2}  # ascents at some sizes
ASCENT_BUDGET = 1e8  # nanoseconds for each start and node
MOST_VAIN_ASCENTS, VAIN = 3, 1e-4  # sizes in a row at which they lose by so much, and then no more
ASCENT_OVERRUN = 2  # times the budget, to have the fewest worlds
FEWEST_WORLDS = 48  # with fewer, a graph learns them by heart
ALLOTMENT_POWER = 0.65  # nodes go to actions a little more evenly than the actions are used

# Polishing, at every size.
POLISH_BUDGET, PYTHON_COST = 1e8, 5e5  # nanoseconds
POLISH_SWEEPS = 50  # that one value takes
POLISH_VALUES, FEWEST_VALUES = 15, 20  # within the budget, by fewer worlds; where ascents are due
COSTLIEST_POLISH = 1e8  # for one value
POLISH_TOLERANCE, POLISH_OCCUPANCY = 1e-6, 0.05
TRIES = 3  # changes of each kind

# An ascent.
STEPS, STEPS_PER_NODE, MOST_STEPS = 200, 50, 1100
TRACKING, SWEEPS = 0.15, (2, 20)  # sweeps after a step, as a share of the steps looked ahead
FIRST_SWEEPS = 20  # times as many at the first step, which has no values to go on from
MIXING_COST, MIXING_NODE_COST, LOGIT_COST = 0.3, 0.08, 40  # rough nanoseconds
SEED_NOISE, SEED_LEAD = 0.3, 3  # of the logits, when starting from a graph
LEARNING_RATE = 0.7
SLOPE_UPDATE, SQUARE_UPDATE = 0.2, 0.3  # Adam's, with a short memory
FLAT_SLOPE = 1e-12
HEAT = 0.06  # shrinks the logits, which keeps every node in play
COOLING_SHARE, FREEZING = 0.9, 1.03  # then growing them leaves less for rounding to spoil
LEAST_LOGIT = -25

# Settling.
UNKNOWNS_AT_ONCE = 20_000  # in one sparse factorisation

# Measuring over a horizon. A graph is unfolded stage by stage while that stays within one of these.
UNFOLDED_ENTRIES, UNFOLDED_ROWS = 1 << 24, 50_000  # both of them
UNFOLDED_GROWTH = 10  # or times the graph's own size, as for a graph that is itself in stages
