"""How finely values are resolved. Only `ROUNDING` enters a bound; the rest set effort."""

# Float64 rounding in a value, as a share of the largest: so much for each step that counts, and
# for `ROUNDING_STEPS` more. That is about 45 units in the last place for a step.
ROUNDING = 1e-14
ROUNDING_STEPS = 100
SWEEP_NOISE = 4e-15  # a change in a sweep that is only rounding, and so may never settle
FORGOTTEN = 50  # an iteration has run its course once γ^n is e^-this
LARGEST_USUAL_PENALTY = 10  # times the usual reward; a larger one marks what is never done
NO_MASS = 1e-100  # a smaller probability is not worth following, and gives slow subnormals
TINY = 1e-300  # keeps a division from 0 / 0
FLOAT32_SHARE = 1e-14  # a smaller share of a belief is flushed, as float32 subnormals are slow
