"""How the lower bound spends its effort. Whatever these numbers are, it is a real policy's value.

Tolerances and noise are shares of the tables' `tolerance_scale`.
"""

# The opening.
EVALUATION_WORLDS = 64  # enough to rank a few simple policies, at a cost that does not grow with K
RULE_BUDGET = 5e6  # nanoseconds for an evaluation of every choice, within which more worlds judge
MEAN_WORLD_SHARE = 1e-3  # of the rough tolerance; one world is cheap to solve well
MEAN_WORLD_ROUNDS, MEAN_WORLD_BUDGET = 12, 1e9  # the most, where it has hidden states
ROUGH_TOLERANCE = 1e-4  # of values, in the opening and at the most later

# Evaluating a round's result.
NOISE = 1e-11  # a smaller gain may be rounding
PRECISION_SHARE = 0.02  # of the precision asked for, that evaluation may use up
GAIN_SHARE = 0.02  # of the gain that a round expects, likewise
OCCUPANCY_TOLERANCE = 0.2  # occupancy only says where to look, so it may be rough
COPIES = 9  # arrays the size of the policy's vectors that a round holds at its peak
ROW_OVERHEAD = 4  # numbers of bookkeeping beside each row of K values

# Growing.
GROWTH = 0.3  # new nodes in a round, as a share of the old; faster growth adds idle ones
FEWEST_NEW_NODES = 16
EDGES_PER_NODE, FEWEST_EDGES = 2, 64  # whose beliefs are backed up in a round
EDGES_AT_ONCE = 1024
SOLE_FEEDER = 0.999  # the share of a node's inflow above which an edge has it to itself
REVISIONS = 10  # times that a proposal may be cut back
TOLERATED_HARM = 0.3  # of a proposal's gains; cutting back further costs more than it saves
GAIN_MEMORY = 0.3  # how much of the recent gain still counts after a poor round
STALLED = 0.05  # a round that gains this share of the recent gain has come to nothing

# Trials.
TRIALS = 6, 256  # the fewest and the most in a round
MORE_TRIALS, FEWER_TRIALS = 1.5, 0.7  # from one round to the next
SLOW_GAIN = 1e-3  # of the gap; below it other means have run dry, and trials are worth more
TRIALS_ROUND_SHARE, TRIALS_TOTAL_SHARE = 0.6, 0.08  # of the effort, that they may take
WORTHY_GAIN = 0.3  # of the recent gain, for a trial's node to be offered
TRIAL_BATCH_ENTRIES = 1 << 18  # numbers in the beliefs that are backed up together
ROUND_COST = 5e6  # nanoseconds in Python
SMALL_BATCH_FACTOR = 2  # by which a trial's few backups cost more than counted
LONGEST_TRIAL = 100
TRIAL_REACH = 2  # in units of the steps that the objective looks ahead
RANDOM_ACTION_RATES = 0.0, 0.1, 0.3, 0.9  # each trial takes one
HABIT_CHANGE = 0.1  # a random action is kept up for a while, as learning takes repeats
BELIEF_FLOOR = 1e-60  # keeps a trial's belief proper, and clear of slow subnormal numbers

# Thinning.
FIRST_THINNING = 64  # nodes
THINNING_GROWTH = 1.3  # by which the controller grows before it is thinned again
THINNING_BUDGETS = 0.1, 0.01  # shares of the recent gain to give up, tried in turn
THINNING_TOLERANCE = 0.2  # of the budget, for evaluating the result
THINNING_OVERRUN = 3  # times the budget, since losses are estimated one node at a time
THINNING_BATCH = 512  # nodes scored in one matrix product

# Long horizons.
LONG_HORIZON = 100  # steps; a trial no longer spans them, so memory spreads slowly through stages
FIRST_REACH, REACH_GROWTH = 20, 2  # steps that the endless task looks ahead; few make quick rounds
FEWEST_ROUNDS = 4  # at one reach
SPENT_REACH = 0.02  # of the gap; once a round gains less, it is time to look further
TRAILING_SHARE = 0.1  # of the effort, for whichever controller is behind

# Refining.
REFINING_RANK = 48  # of the sketch
REFINING_REVISIONS = 4
REFINING_TOLERANCE = 2e-4  # of values; what sweeps leave undone is much alike in two graphs
REFINING_WITH_TRIALS = 200  # nodes, at the most
