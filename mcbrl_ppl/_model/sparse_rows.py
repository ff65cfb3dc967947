"""Finding the rows of a large sparse matrix that are multiples of each other."""

import numpy as np
from scipy import sparse

from mcbrl_solver.base.arrays import Floats, Ints, first_members
from mcbrl_solver.problem.table import proportional_rows


def rows_up_to_scale(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Ints, Floats]:
    """The result of `proportional_rows`, in far less time and memory if most rows have one entry.

    Such rows are multiples of each other just if they have the same column, so one stands for all.
    """
    matrix.sum_duplicates()
    stand_in = np.arange(matrix.shape[0])
    single = np.flatnonzero(np.diff(matrix.indptr) == 1)
    column = matrix.indices[matrix.indptr[single]].astype(np.int64)
    stand_in[single] = single[first_members(column)[column]]
    is_kept = stand_in == np.arange(len(stand_in))
    rows, which, _ = proportional_rows(matrix[np.flatnonzero(is_kept)])
    total = np.add.reduceat(matrix.data, matrix.indptr[:-1])
    return rows, which[np.cumsum(is_kept)[stand_in] - 1], total
