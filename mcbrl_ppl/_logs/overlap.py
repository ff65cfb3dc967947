"""Which of a log's steps a posterior has already taken in, so that none counts twice."""

import hashlib
import zlib
from collections import Counter
from itertools import pairwise

import numpy as np

from mcbrl_ppl._compile.problem import Digests
from mcbrl_ppl._logs.steps import UNSTATED, LogSteps
from mcbrl_solver.base.arrays import Bools, Ints


def digests_of(steps: LogSteps) -> Digests:
    kept = (
        rows[: recorded_steps(steps, range(first, first + len(rows) + 1))]
        for first, rows in _episodes(steps)
    )
    own = Counter((len(rows), _digest(rows)) for rows in kept if len(rows))
    return tuple((length, digest, count) for (length, digest), count in own.items())


def recorded_steps(steps: LogSteps, entries: range) -> int:
    """An episode's steps, but for last ones with no outcome, which a longer log may fill in."""
    for at in reversed(entries[1:]):
        if steps.visible[at] != UNSTATED or steps.observation[at] >= 0 or steps.ended[at] == 1:
            return at - entries.start
    return 0


def digest_of(steps: LogSteps, entries: range) -> str:
    """Of the steps among these entries, of which the first is a start."""
    [(_, rows)] = _episodes(steps.take(slice(entries.start, entries.stop)))
    return _digest(rows)


def already_used(steps: LogSteps, digests: Digests) -> Bools:
    """[entry]. None are, unless every earlier episode is the beginning of one of these."""
    is_used = np.zeros(len(steps.action), bool)
    wanted: Counter[tuple[int, str]] = Counter()
    for length, digest, count in digests:
        wanted[length, digest] += count
    lengths = sorted({length for length, _ in wanted}, reverse=True)
    for first, rows in _episodes(steps) if digests else ():
        for length in (own for own in lengths if own <= len(rows)):
            if wanted[key := (length, _digest(rows[:length]))]:
                wanted[key] -= 1
                is_used[first : first + 1 + length] = True
                break
    return is_used & (not wanted.total())


def _episodes(steps: LogSteps) -> list[tuple[int, np.ndarray]]:
    rows = np.stack([steps.action, _outcomes(steps)], axis=1).astype("<i8")
    ends = [*np.flatnonzero(steps.is_start).tolist(), len(rows)]
    return [(first, rows[first + 1 : last]) for first, last in pairwise(ends)]


def _outcomes(steps: LogSteps) -> Ints:
    """[entry], the full observation, or a negative code for a part. A longer log keeps them."""
    subsets = np.array([zlib.crc32(own.tobytes()) for own in steps.subsets] + [0])
    is_subset = steps.visible < UNSTATED
    shown = subsets[np.where(is_subset, UNSTATED - 1 - steps.visible, -1)] + steps.visible.clip(-1)
    part = ((steps.observation + 1) << 33) + shown + 1
    return np.where(steps.full_obs >= 0, steps.full_obs, UNSTATED - part)


def _digest(rows: np.ndarray) -> str:
    return hashlib.sha256(rows.tobytes()).hexdigest()[:16]
