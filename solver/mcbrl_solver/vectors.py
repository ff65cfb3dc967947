"""Alpha-vectors on their own, without a controller."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_solver.arrays import Floats, Ints, offsets
from mcbrl_solver.backup import VectorSet
from mcbrl_solver.model import Model


class Vectors(NamedTuple):
    context: Ints  # [vector]
    action: Ints  # [vector]
    values: Floats  # [row, hypothesis], each vector's rows end to end

    def completed(self, model: Model) -> Vectors:
        """With a vector of the least possible value in each context that has none."""
        missing = np.setdiff1d(np.arange(len(model.sizes)), self.context)
        filler = model.empty_beliefs(missing).mass + model.tables.value_limits[0]
        return Vectors(
            np.concatenate([self.context, missing]),
            np.concatenate([self.action, np.zeros_like(missing)]),
            np.concatenate([self.values, filler]),
        )

    def searchable(self, model: Model) -> VectorSet:
        row_start, everything = offsets(model.sizes[self.context]), np.arange(len(self.context))
        return VectorSet.of(model, self.context, row_start, self.values, everything)
