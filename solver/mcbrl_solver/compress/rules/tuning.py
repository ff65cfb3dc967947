"""How hard rulebooks are searched for. Whatever is found is then measured exactly.

Tolerances and prices are shares of the tables' `tolerance_scale`, and costs are rough nanoseconds.
"""

# The language.
MOST_CONDITIONS = 4  # in one rule
LONGEST_CLOCK = 100  # steps; over a longer horizon rules do not read the steps left
MOST_CASES = 20_000  # that one list is fitted to
MOST_EDGES = 3_000_000  # of a rulebook's graph
DIGITS = 9  # after the point, within which a sum is an action

# What a rule has to earn.
PRICE = 8e-6
PRICE_OF_LEARNING = 4e-3  # with several modes, at least this share of all that they could add
CONDITION_LENGTH = 0.15  # in rules
LEAST_GAIN = 0.01  # of the price; less may be the error of evaluation

# Judging.
TOLERANCE, ROUGH_TOLERANCE, OCCUPANCY = 1e-6, 1e-5, 0.05
FAINT_STARTS = 1e-3  # in all, beside the 1 of the true start
EVALUATION_BUDGET = 4e6  # for one mode's value; it sets the number of worlds
FEWEST_WORLDS = 48
PYTHON_COST, CASE_COST = 5e5, 60

# Editing.
BUDGET = 2e9  # for each number of modes
COSTLY = 8e6  # beyond this cost of one value, the budget grows with it
OUTCOMES_TRIED, RULES_OFFERED = 6, 2  # for one place in a list
OUTCOMES_NUDGED = 12
CASES_FOR_SUMS = 6  # the busiest, whose best actions suggest sums
DEFAULTS_TRIED, CONSTANTS_TRIED = 3, 12
LOYALTY = 2e-3  # for a step that departs from a table which is being put into words
LONGEST_LIST = 10  # when written from a table
FITTING_EDITS = 15  # what writing one costs
PASSES = 12  # over fresh gains that a budget should allow
STARTS_EDITED = 4

# A further mode.
DIRECTIONS, CLUSTER_SHARE = 2, 0.35
LOSSES_THAT_MATTER = 0.5  # worlds are compared by their smaller losses, up to this quantile
SWITCHING_SHARES = 0.05, 0.3  # of a mode's steps, that a first switch to it is for
OPENING_SHARE = 0.02  # of the budget, for a rulebook that starts in it

# Relaxing.
RELAXING_BUDGET, RELAXING_PYTHON_COST, LINK_COST = 1e9, 1e8, 800  # the first for each mode
FEWEST_RELAXED, MOST_RELAXED, MOST_RELAXED_LINKS = 8, 12, 1500
STEPS, STEPS_PER_MODE, MOST_STEPS = 150, 50, 600
ACTION_LEAD, ACTION_NOISE, HELD_SHARE = 6.0, 0.3, 0.6
HEAT, ACTION_HEAT = 0.06, 0.02
STAYING = 1.0  # a bias of the logits, since staying in a mode takes no rule
