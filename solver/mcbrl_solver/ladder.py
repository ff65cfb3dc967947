"""A search for the upper bound alone, which is read off at set amounts of counted work."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import DEFAULT, SolverConfig
from mcbrl_solver.lower.iteration import LowerBound
from mcbrl_solver.search import searched_space
from mcbrl_solver.upper.best_first import UpperBound
from mcbrl_solver.upper.revealed import Revealed, leaf_values

_LOWER_SHARE = 0.15  # of the work; the lower bound only shows the search where the gap is


class BoundsAtMark(NamedTuple):
    """Both bounds on the optimal value, once the search has done a set amount of work."""

    lower: float
    upper: float
    work: float  # so far, in counted nanoseconds


def climb(
    space: Space,
    revealed: Revealed,
    marks: Sequence[float],
    precision: float,
    memory: float,
    workers: Workers,
    config: SolverConfig = DEFAULT,
) -> Iterator[BoundsAtMark]:
    """The bounds after each of these amounts of work. No later mark changes an earlier result."""
    lower_rng, upper_rng = np.random.default_rng(0).spawn(2)
    searched = searched_space(space, config)
    if searched is not space:
        revealed = leaf_values(searched, precision, workers, config)
    lower = LowerBound(searched, precision, memory / 2, lower_rng, workers, config)
    upper = UpperBound(searched, revealed, lower.policy, memory / 2, upper_rng, workers, config)
    lower_work, round_work = 0.0, marks[0]
    for mark in marks:
        while upper.value - lower.value > precision and not workers.stopped:
            if lower_work + round_work > _LOWER_SHARE * mark:
                upper.improve(lower.policy, mark - upper.cost, lower.value + precision)
                break
            routes = upper.routes(lower.num_trials, lower.trial_length)
            lower.improve(revealed.q, routes, upper.value - lower.value)
            lower_work, round_work = lower_work + lower.cost, lower.cost
        yield BoundsAtMark(lower.value, upper.value, lower_work + upper.cost)
