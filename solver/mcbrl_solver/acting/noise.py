"""Random numbers that depend on a run's key alone, and not on which runs share its batch."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints

# What a number is used for at one step.
START, OUTCOME, OBSERVATION, SURVIVAL, CHOICE = range(5)
_USES = 8


def uniforms(key: Ints, step: Ints | int, use: int) -> Floats:
    """[run], uniform on [0, 1): SplitMix64, seeded by a hash of the key, at this step and use."""
    place = np.atleast_1d(step).astype(np.uint64) * np.uint64(_USES) + np.uint64(use + 1)
    bits = _mixed(_mixed(key.astype(np.uint64)) + place * np.uint64(0x9E3779B97F4A7C15))
    return (bits >> np.uint64(11)) * 2.0**-53


def _mixed(bits: np.ndarray[tuple[int, ...], np.dtype[np.uint64]]) -> np.ndarray:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
