"""What work costs, in rough nanoseconds, as measured on one core.

Effort is shared out by such counts and never by the clock, so that a solve repeats exactly. They
decide how soon a bound tightens, never whether it holds.
"""

from mcbrl_solver.base.arrays import Floats, Ints

_CALL = 30  # of any kernel's step, however small
_LINK, _LINK_ENTRY = 1.0, 0.2  # to find a link, and for each world on it
_BRANCH = 40  # to set up the scoring of one branch
_ROUNDED_ENTRY, _SCORED_ENTRY = 1.2, 0.04  # for each number of a belief; and for each vector too
_COMPARISON = 0.7  # for each vector's score


def step(operations: Ints, num_worlds: int) -> Floats:
    return _CALL + operations * (_LINK + _LINK_ENTRY * num_worlds)


def scoring(entries: Ints, num_vectors: Ints) -> Floats:
    """The cost of finding the best vector at one belief."""
    per_entry = _ROUNDED_ENTRY + _SCORED_ENTRY * num_vectors
    return entries * per_entry + _COMPARISON * num_vectors + _BRANCH
