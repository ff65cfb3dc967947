"""A regular grid of beliefs, and Freudenthal's triangulation of it (Lovejoy, 1991).

The points of a grid of resolution M are the beliefs whose probabilities are multiples of 1 / M.
"""

from itertools import combinations_with_replacement
from math import comb

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.jit import inline
from mcbrl_solver.problem import tolerances


def count_points(size: int, resolution: int) -> int:
    return comb(resolution + size - 1, resolution)


def grid_points(size: int, resolution: int) -> Floats:
    """[point, state], in the order in which `corners` numbers them."""
    rising = combinations_with_replacement(range(resolution + 1), size - 1)
    tails = np.array(sorted((resolution, *tail[::-1], 0) for tail in rising))
    return -np.diff(tails) / resolution


def binomials(size: int, resolution: int) -> Ints:
    """[n, r], all that `corners` needs for a grid that is no larger."""
    return np.array([[comb(n, r) for r in range(size + 1)] for n in range(resolution + size + 1)])


@inline
def corners(
    binomial: Ints, resolution: int, belief: Floats, size: int, points: Ints, weights: Floats
) -> None:
    """Write `belief`, of any total mass, as a weighted sum of the corners of its cell.

    A point is numbered by its tail sums x_i = M Σ_{j≥i} b_j, as Σ_i C(x_i + n − 1 − i, n − i).
    Both outputs need twice `size` places, the second half being scratch space.
    """
    mass = 0.0
    for i in range(size - 1, -1, -1):
        mass += belief[i]
        weights[size + i] = mass
    factor, point = resolution / (mass + tolerances.TINY), 0
    for i in range(1, size):
        tail = min(weights[size + i] * factor, float(resolution))
        whole = min(int(tail), resolution - 1)
        point += binomial[whole + size - 1 - i, size - i]
        # Insert by falling fraction; `points` holds for now what raising x_i adds to the number.
        at = i
        while at > 1 and weights[at - 1] < tail - whole:
            weights[at], points[at] = weights[at - 1], points[at - 1]
            at -= 1
        weights[at], points[at] = tail - whole, binomial[whole + size - 1 - i, size - i - 1]
    weights[0], weights[size], points[0] = 1.0, 0.0, point
    for i in range(size):
        weights[i] = mass * (weights[i] - weights[i + 1])
        if i:
            points[i] += points[i - 1]
