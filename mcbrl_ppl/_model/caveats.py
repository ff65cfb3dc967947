"""Where a world that we rebuilt has less than the whole of its original's rewards."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Ints

# Caveats reach the compiler among a world's arrays, under these names.
KNOWN, LIMITS = "known moves", "limits of all rewards"
STALE = {table: f"mean over {table} is stale" for table in ("transition", "observation")}


class Caveats(NamedTuple):
    """What a rebuilt world's rewards lack, and so what `replace` may change only with them."""

    known: Ints | None = None  # [move], rising flat keys; None if every move's reward is known
    limits: tuple[float, float] = (0.0, 0.0)  # with `known`, of the original's whole table
    means_over: tuple[str, ...] = ()  # the tables that the rewards were averaged over
    stale: tuple[str, ...] = ()  # those of them that have been replaced since
    has_partial_metrics: bool = False  # which are known only for the possible moves

    def after(self, replaced: Collection[str]) -> Caveats:
        if "metrics" in replaced:
            self = self._replace(has_partial_metrics=False)
        if self.has_partial_metrics and "transition" in replaced:
            raise MCBRLError(
                "This world came from a problem that kept only the metrics of the moves that it "
                "could make. Give replace the metrics= that go with the new transition, or None."
            )
        if "reward" in replaced:
            return Caveats(has_partial_metrics=self.has_partial_metrics)
        stale = (name for name in self.means_over if name in replaced or name in self.stale)
        return self._replace(stale=tuple(stale))

    def arrays(self) -> dict[str, Any]:
        flags = {STALE[name]: np.array(int(name in self.stale)) for name in self.means_over}
        if self.known is None:
            return flags
        return {**flags, KNOWN: self.known, LIMITS: np.array(self.limits, float)}


def averaged_tables(arrays: Mapping[str, Any]) -> list[str]:
    return [table for table, flag in STALE.items() if flag in arrays]
