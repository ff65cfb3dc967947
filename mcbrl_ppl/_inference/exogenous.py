"""Finding the exogenous noise of a step function: sites whose laws ignore the state and action."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from mcbrl_ppl._compile.problem import Noise
from mcbrl_ppl._model.steps.assembly import Assembly
from mcbrl_solver.base.arrays import Floats, members, offsets
from mcbrl_solver.problem.pairs import Pairs
from mcbrl_solver.upper.revealed_noise import NoiseMoves

_MOST_CASES = 5_000_000  # of a pair and a value of the noise
_SAME = 1e-12


def exogenous_noise(
    made: Assembly, products: Callable[[Mapping[str, Any]], Floats]
) -> Noise | None:
    """None unless every step draws the same noise, or none, apart from sites that no draw affects.

    An outcome's probability is a sum of products of drawn terms, with constant factors. Each
    product is then one value of the noise, and the factors say where it leads.
    `products(draws)` gives `[product, world]`.
    """
    spec, pattern = made.spec, made.pattern
    pairs = Pairs.where(spec.is_pair)
    pair = np.append(pairs.number.ravel(), -1)[pattern.row]  # the last row lists the start
    outcome = np.flatnonzero(pair >= 0)
    used = np.unique(sparse.csr_array(made.sums[np.unique(pattern.prob.source[outcome])]).indices)
    values = used[used > 0]  # product 0 is the number 1
    if not 0 < pairs.size * len(values) <= _MOST_CASES:
        return None
    entry, owner = members(made.sums.indptr.astype(np.int64), pattern.prob.source[outcome])
    outcome, product = outcome[owner], made.sums.indices[entry]
    factor = pattern.prob.scale[outcome] * made.sums.data[entry]
    is_valid = np.isin(values, product[~pattern.is_faulty[outcome]])
    # What needs no drawn site can follow any value of the noise.
    copies = np.where(product > 0, 1, len(values))
    if copies.sum() > 4 * _MOST_CASES:
        return None
    move = np.repeat(np.arange(len(product)), copies)
    value = np.searchsorted(values, product)[move] + np.arange(len(move)) - offsets(copies)[move]
    row = pair[outcome[move]] * len(values) + value
    if np.abs(np.bincount(row, factor[move], pairs.size * len(values)) - 1).max() > _SAME:
        return None
    move = move[np.argsort(row, kind="stable")]
    state = np.where(pattern.ends, len(spec.states), pattern.state)[outcome[move]]
    moves = NoiseMoves(offsets(np.bincount(row)), state.astype(np.int64), factor[move])
    is_fixed = not pattern.prob.source[pattern.row == pairs.number.size].any()
    return Noise(
        moves, lambda draws: np.ascontiguousarray(products(draws)[values]), is_fixed, is_valid
    )
