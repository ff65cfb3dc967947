"""How backups and sweeps are cut up. These numbers change speed, and never a result's truth."""

BATCH_ENTRIES = 1 << 17  # numbers in a batch of beliefs, so that it stays in cache
BATCH_BELIEFS = 16, 128  # the fewest that make a matrix product pay, and the most that help
TASK_COST = 2e6  # nanoseconds of work that are worth handing to a thread
FEWEST_IN_A_TASK = 8  # beliefs
ANCHOR_WEIGHT = 1e-6  # of all anchors together, beside the 1 of the true start

RULE_TRIES = 12  # evaluations in the search for a rule without memory
NUDGING_BUDGET, PYTHON_COST = 1e8, 3e5  # nanoseconds
RULE_OCCUPANCY = 0.1  # its tolerance

SKETCH_CHUNK, SKETCH_BATCH = 256, 64  # worlds and beliefs at a time
FAINT_DIRECTION = 1e-10  # of the strongest one's square; below it there is only float32's noise
