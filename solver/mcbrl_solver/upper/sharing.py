"""How much work the upper bound gets beside the lower. The clock has no say in it."""

import numpy as np

_MEMORY = 0.6  # how much of the earlier rounds' gains still counts
_SHARES = 0.15, 1.0  # of the lower bound's work; more would leave that bound's cores idle
_CACHED_ENTRIES = 1 << 16  # a larger belief makes the search slower than counted
_UNCACHED_SHARE = 0.6


class Sharing:
    """The two bounds' recent gains. A bound that has stalled leaves its core to the other."""

    def __init__(self, belief_size: int) -> None:
        self._scale = 1.0 if belief_size <= _CACHED_ENTRIES else _UNCACHED_SHARE
        self._gains, self._values = np.zeros(2), np.full(2, np.nan)

    def note(self, lower: float, upper: float) -> None:
        values = np.array([lower, -upper])
        self._gains = _MEMORY * self._gains + np.nan_to_num(values - self._values)
        self._values = values

    @property
    def upper_share(self) -> float:
        """The upper bound's work for each unit of the lower's: the ratio of their recent gains."""
        lower, upper = self._gains
        return self._scale * float(np.clip(upper / lower if lower > 0 else 1.0, *_SHARES))
