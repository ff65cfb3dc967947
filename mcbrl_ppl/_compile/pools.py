"""From a batch of listed worlds to the checked numbers of their possible outcomes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from mcbrl_ppl._compile.batch import Batch, Noun, called
from mcbrl_ppl._compile.entries import NEGLIGIBLE
from mcbrl_ppl._model.listed import Pattern, Scaled
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import AssumptionError, MCBRLError
from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.problem.table import Table


class Pools(NamedTuple):
    prob: Floats  # [source, world]
    reward: Floats  # [source, world]


def checked_pools(batch: Batch, pattern: Pattern, noun: Noun, first: int) -> Pools:
    """A fault counts only in a world where some actions can lead to it."""
    spec = batch.spec
    prob, reward = (
        np.broadcast_to(batch.arrays[name], (batch.size, batch.arrays[name].shape[1])).T
        for name in Pools._fields
    )
    prob = np.where(prob > NEGLIGIBLE, prob, 0.0)
    low, high = spec.reward_range or (-np.inf, np.inf)
    is_odd = ~np.isfinite(reward) | (reward < low) | (reward > high)
    is_odd[0] = False
    paid = pattern.reward
    is_wrong = pattern.is_faulty | (paid.source == 0) & ((paid.scale < low) | (paid.scale > high))
    is_wrong &= pattern.is_faulty | (pattern.row < spec.mask.size)  # the start pays nothing
    is_possible = (prob.max(axis=1) > 0)[pattern.prob.source]
    must_be_last = np.zeros_like(is_wrong) if pattern.must_be_last is None else pattern.must_be_last
    is_suspect = is_wrong | must_be_last | is_odd.any(axis=1)[paid.source]
    suspects = np.flatnonzero(is_possible & is_suspect)
    checked = set()  # worlds with the same possible outcomes and odd rewards fare alike
    for world in range(batch.size if len(suspects) else 0):
        taken = suspects[prob[pattern.prob.source[suspects], world] > 0]
        is_fault = is_wrong[taken] | is_odd[paid.source[taken], world]
        taken, is_fault = (own[is_fault | must_be_last[taken]] for own in (taken, is_fault))
        key = np.packbits(np.append(prob[:, world] > 0, is_odd[:, world])).tobytes()
        if len(taken) and key not in checked:
            checked.add(key)
            steps = _steps_before(spec, pattern, prob[pattern.prob.source, world] > 0)[taken]
            steps += ~is_fault  # a next value that is lacking matters only for the step after
            if steps.min() < (spec.horizon or np.inf):
                outcome, place = taken[steps.argmin()], called(noun, first + world)
                raise _error(batch, pattern, world, outcome, place)
    filling = np.clip(0.0, *(spec.reward_range or pattern.limits))
    return Pools(prob, np.where(is_odd, filling, reward))


def possible_outcomes(spec: ModelSpec, pattern: Pattern, pools: Pools) -> tuple[Ints, Table, Table]:
    """Those that one of these worlds has, and their probabilities and rewards, in a single row."""
    largest = pattern.prob.of(pools.prob.max(axis=1))
    kept = np.flatnonzero(largest > NEGLIGIBLE)
    prob = _shared(pattern.prob, kept, pools.prob)
    reward = _shared(pattern.reward, kept, pools.reward)
    if spec.reward_range:  # one that lies outside is in a state that no run reaches
        scale = np.where(reward.source > 0, 1.0, np.clip(reward.scale, *spec.reward_range))
        reward = reward._replace(scale=scale)
    return kept, prob, reward


def _shared(numbers: Scaled, kept: Ints, pool: Floats) -> Table:
    used, source = np.unique(numbers.source[kept], return_inverse=True)
    rows = Table.from_entries(1, 0 * used, used, pool[used])
    scale = numbers.scale[kept] * rows.scale[source]
    return Table(np.array([0, len(kept)]), kept, rows.source[source], scale, rows.pool)


def _steps_before(spec: ModelSpec, pattern: Pattern, is_possible: Bools) -> Floats:
    """[outcome], the fewest steps that a run takes before it; -1 for a start."""
    origin, tail = len(spec.states), pattern.row // len(spec.actions)
    onward = is_possible & ~pattern.ends
    arcs = np.ones(onward.sum()), (tail[onward], pattern.state[onward])
    graph = sparse.csr_array(arcs, shape=(origin + 1,) * 2)
    return dijkstra(graph, indices=origin, unweighted=True)[tail] - 1


def _error(batch: Batch, pattern: Pattern, world: int, outcome: int, place: str) -> MCBRLError:
    spec, row = batch.spec, int(pattern.row[outcome])
    arrays = {name: values[world % len(values)] for name, values in batch.arrays.items()}
    reward = pattern.reward.of(arrays["reward"])[outcome]
    where = step_text(spec, *divmod(row, len(spec.actions))) if row < spec.mask.size else "start"
    low, high = spec.reward_range or (-np.inf, np.inf)
    if np.isfinite(reward) and not low <= reward <= high and not pattern.is_faulty[outcome]:
        return AssumptionError(
            f"In {place}, {where} pays {reward:.9g}, outside reward_range "
            f"({low:g}, {high:g}). Widen the range or, if the "
            "prior has no limit, truncate it."
        )
    cause = pattern.explain and pattern.explain(arrays, row)
    return MCBRLError(f"In {place}, {cause or f'{where} gives no valid outcome.'}")


def step_text(spec: ModelSpec, state: int, action: int) -> str:
    return f"the step from {spec.states[state]!r} with {spec.action_text(spec.actions[action])}"
