"""A list of outcomes whose numbers may differ between worlds, and the check of those numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from mcbrl_ppl._model.metric_names import metric_key
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.table_reader import NEGLIGIBLE
from mcbrl_ppl._support.errors import AssumptionError, MCBRLError
from mcbrl_solver.base.arrays import Bools, Floats, Ints


class Scaled(NamedTuple):
    """Outcome e has the number `scale[e] * pool[source[e]]`, and `pool[0]` is 1."""

    source: Ints
    scale: Floats

    def of(self, pool: Any) -> Any:
        return self.scale * pool[self.source]


@dataclass(frozen=True, eq=False)
class Pattern:
    """The outcomes that some worlds share, sorted by row, next state, observation and ending.

    A row is `state * actions + action`, and one more row, the last, lists the start. Where a step
    function fails, a *faulty* outcome stays in its state. That is an error only in a world that
    can get there.
    """

    row: Ints
    state: Ints
    observation: Ints
    ends: Bools
    is_faulty: Bools
    prob: Scaled
    reward: Scaled
    limits: tuple[float, float]  # no reward with the source 0 is less, or more
    explain: Callable[[Mapping[str, Any], int], str | None] | None = None  # (arrays, row): a fault
    must_be_last: Bools | None = None  # whether it is a fault on any but a horizon's last step
    metrics: Mapping[str, Scaled] = field(default_factory=dict)  # each has a pool of its own


class Pools(NamedTuple):
    """The numbers that fill a pattern in each of some worlds."""

    prob: Floats  # [source, world]
    reward: Floats  # [source, world]
    metrics: tuple[Floats, ...] = ()  # the same for each of the pattern's, in their order


def metric_pool(arrays: Mapping[str, Any], name: str) -> Any:
    """[source], or [world, source] in a batch. A metric that no draw affects has no array."""
    return arrays.get(metric_key(name), np.ones((1,) * np.ndim(arrays["prob"])))


def checked_pools(
    spec: ModelSpec,
    pattern: Pattern,
    arrays: dict[str, Any],
    size: int,
    name_of: Callable[[int], str],
) -> Pools:
    """The pools of `size` worlds. A fault counts only in a world where a run can reach it.

    `arrays` and `name_of` are as for a `TableReader`.
    """
    given = arrays["prob"], arrays["reward"], *(metric_pool(arrays, n) for n in pattern.metrics)
    prob, reward, *metrics = (np.broadcast_to(own, (size, own.shape[1])).T for own in given)
    prob = np.where(prob > NEGLIGIBLE, prob, 0.0)
    low, high = spec.reward_range or (-np.inf, np.inf)
    is_odd = ~np.isfinite(reward) | (reward < low) | (reward > high)
    is_odd[0] = False
    paid = pattern.reward
    is_wrong = pattern.is_faulty | (paid.source == 0) & ((paid.scale < low) | (paid.scale > high))
    is_wrong &= pattern.is_faulty | (pattern.row < spec.mask.size)  # the start pays nothing
    is_possible = (prob.max(axis=1) > 0)[pattern.prob.source]
    must_be_last = np.zeros_like(is_wrong) if pattern.must_be_last is None else pattern.must_be_last
    # For the reward and each metric, the outcomes' sources and `[source, world]` what is invalid.
    oddities = [(paid.source, is_odd)]
    for metric, pool in zip(pattern.metrics.values(), metrics, strict=True):
        oddities.append((metric.source, ~np.isfinite(pool)))
    is_suspect = is_wrong | must_be_last
    for source, is_invalid in oddities:
        is_suspect |= is_invalid.any(axis=1)[source]
    suspects = np.flatnonzero(is_possible & is_suspect)
    checked = set()  # worlds with the same possible outcomes and odd rewards fare alike
    for world in range(size if len(suspects) else 0):
        taken = suspects[prob[pattern.prob.source[suspects], world] > 0]
        is_fault = is_wrong[taken] | np.any([odd[of[taken], world] for of, odd in oddities], axis=0)
        taken, is_fault = (own[is_fault | must_be_last[taken]] for own in (taken, is_fault))
        key = np.packbits(
            np.hstack([prob[:, world] > 0, *(odd[:, world] for _, odd in oddities)])
        ).tobytes()
        if len(taken) and key not in checked:
            checked.add(key)
            steps = _steps_before(spec, pattern, prob[pattern.prob.source, world] > 0)[taken]
            steps += ~is_fault  # a next value that is lacking matters only for the step after
            if steps.min() < (spec.horizon or np.inf):
                own = {name: values[world % len(values)] for name, values in arrays.items()}
                raise _error(spec, pattern, own, taken[steps.argmin()], name_of(world))
    filling = np.clip(0.0, *(spec.reward_range or pattern.limits))
    finite = tuple(np.where(np.isfinite(pool), pool, 0.0) for pool in metrics)
    return Pools(prob, np.where(is_odd, filling, reward), finite)


def _steps_before(spec: ModelSpec, pattern: Pattern, is_possible: Bools) -> Floats:
    """[outcome], the fewest steps that a run takes before it; -1 for a start."""
    origin, tail = len(spec.states), pattern.row // len(spec.actions)
    onward = is_possible & ~pattern.ends
    arcs = np.ones(onward.sum()), (tail[onward], pattern.state[onward])
    graph = sparse.csr_array(arcs, shape=(origin + 1,) * 2)
    return dijkstra(graph, indices=origin, unweighted=True)[tail] - 1


def _error(
    spec: ModelSpec, pattern: Pattern, arrays: dict[str, Any], outcome: int, place: str
) -> MCBRLError:
    row = int(pattern.row[outcome])
    reward = pattern.reward.of(arrays["reward"])[outcome]
    where = step_text(spec, *divmod(row, len(spec.actions))) if row < spec.mask.size else "start"
    low, high = spec.reward_range or (-np.inf, np.inf)
    if np.isfinite(reward) and not low <= reward <= high and not pattern.is_faulty[outcome]:
        return AssumptionError(
            f"In {place}, {where} pays {reward:.9g}, outside reward_range ({low:g}, {high:g}). "
            "Widen the range or, if the prior has no limit, truncate it."
        )
    cause = pattern.explain and pattern.explain(arrays, row)
    return MCBRLError(f"In {place}, {cause or f'{where} gives no valid outcome.'}")


def step_text(spec: ModelSpec, state: int, action: int) -> str:
    return f"the step from {spec.states[state]!r} with {spec.action_text(spec.actions[action])}"
