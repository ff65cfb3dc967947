"""Warnings about worlds that are valid, but seldom mean what their writer thought."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mcbrl_ppl._model.cells import Shape
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.table_reader import TableReader, with_axes
from mcbrl_solver.base.arrays import Floats, Ints, first_members, group_numbers, members
from mcbrl_solver.problem.outcomes import Outcomes
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables

_ROUNDING = 1e-11
_PAIRS_TRIED_FIRST = 100
_Check: TypeAlias = Callable[[TableReader], str | None]


def learning_warnings(spec: ModelSpec, tables: Tables) -> Iterator[str]:
    """Why the agent of a step function may have nothing to learn from."""
    if spec.has_joint_outcomes and _is_blind(tables):
        yield (
            "The worlds differ, but nothing that the agent sees can tell them apart, so it cannot "
            "learn. It does not see rewards, or the sites in a step. Return what it should see as "
            "Step(…, observation=outcome)."
        )
    if tables.num_worlds > 1 and spec.variables and spec.variables.size > 1 == len(spec.states):
        yield (
            f"No run ever leaves the start, {spec.states[0]!r}. Each variable starts at its first "
            "value, unless Dynamics is given start=."
        )


def _is_blind(tables: Tables) -> bool:
    """True only if the worlds differ, and yet surely look alike. Sensors may not use a draw."""
    pairs, start = tables.pairs, tables.start

    def digests(part: Ints) -> tuple[Floats, Floats]:
        """The digests of each pair and of the start, if the agent saw `part[state]`."""
        steps = _pair_digests(tables.outcomes, part, np.arange(pairs.size))
        return steps, _digests(start, 0 * start.column, part[start.column])

    # In most problems nearly any pair tells the worlds apart, and all pairs need much memory.
    some = np.arange(0, pairs.size, 1 + pairs.size // _PAIRS_TRIED_FIRST)
    if _varies(_pair_digests(tables.outcomes, tables.visible, some)):
        return False
    shown = digests(tables.visible)
    if any(map(_varies, shown)):
        return False
    if not any(map(_varies, digests(np.arange(tables.num_states)))):
        return _varies(tables.mean_reward.values() / tables.value_scale)
    # Hidden states move differently, which shows later unless all of them look alike.
    kind = group_numbers(tables.visible[pairs.state], pairs.action)
    return bool(np.abs(shown[0][:, 0] - shown[0][first_members(kind)[kind], 0]).max() < _ROUNDING)


def _pair_digests(outcomes: Outcomes, part: Ints, pairs: Ints) -> Floats:
    """[pair, world], the digests of what follows these pairs, if the agent saw `part[state]`."""
    prob, arrivals, seen = outcomes.prob, outcomes.arrivals, outcomes.arrivals.observation
    entry, pair = members(prob.start, pairs)
    obs_entry, place = members(seen.start, prob.column[entry])
    entry, arrival = entry[place], prob.column[entry[place]]
    told = 2 * seen.column[obs_entry] + arrivals.ends[arrival]
    prob = prob._replace(source=prob.source[entry], scale=prob.scale[entry] * seen.scale[obs_entry])
    return _digests(prob, pair[place], group_numbers(part[arrivals.state[arrival]], told))


def _digests(prob: Table, row: Ints, event: Ints) -> Floats:
    """[row, world], a number that changes with the row's distribution of events."""
    weights = prob.scale * np.cos(1.0 + event), (row, prob.source)
    return sparse.csr_array(weights, (row.max() + 1, len(prob.pool))) @ prob.pool


def _varies(values: Floats) -> bool:
    return bool(np.ptp(values, axis=1).max() > _ROUNDING)


def reward_warnings(reader: TableReader, checks: list[_Check]) -> Iterator[str]:
    """A check that gives a warning is removed from the list, so that it gives only one."""
    for check in checks.copy():
        if message := check(reader):
            checks.remove(check)
            yield message


def _unpaid_terminal_reward(reader: TableReader) -> str | None:
    """A terminal state's row holds a reward that no other row does, and arriving pays nothing."""
    spec = reader.spec
    if not spec.terminal:
        return None
    shape, state, arrival, value = _stated_rewards(reader)
    ended = spec.is_terminal[state] & (shape[0] > 1)
    if not ended.any():
        return None
    # One number for each cell, equal for cells that are equal in every world.
    with np.errstate(invalid="ignore", over="ignore"):
        digest = (value * (2 + np.cos(np.arange(value.shape[1])))).sum(axis=1)
    ending = ~ended & np.isin(arrival, spec.terminal) & (shape[2] > 1)
    paid_on_arrival = arrival[ending & ~np.isin(digest, digest[~ended & ~ending])]
    unpaid = ended & np.isfinite(digest) & ~np.isin(digest, digest[~ended])
    for label in (spec.states[at] for at in state[unpaid & ~np.isin(state, paid_on_arrival)]):
        return (
            f"The reward of the terminal state {label!r} is never paid, since a run ends on "
            "arriving there. To pay on arrival, give reward the axes [state, action, next state], "
            "as reward[None, None] does for a reward of each state. Otherwise set that row to 0."
        )
    return None


def _repeated_sparse_reward(reader: TableReader) -> str | None:
    """A `Sparse` reward lists a next state twice, so that two outcomes' rewards add up."""
    spec = reader.spec
    if "reward index" not in reader.arrays:
        return None
    index, value = _sparse_reward(reader)
    padding = -1 - np.arange(max(index.shape[-1], value.shape[-1]))
    arrival = np.sort(np.where(value != 0, index.astype(np.int64), padding), axis=-1)
    repeats = (arrival[..., 1:] == arrival[..., :-1]) & spec.is_pair[..., None]
    if not repeats.any():
        return None
    place = np.unravel_index(repeats.argmax(), repeats.shape)
    twice = np.broadcast_to(arrival[..., 1:], repeats.shape)[place]
    return (
        f"The Sparse reward at state {spec.states[place[1]]!r} and action "
        f"{spec.actions[place[2]]!r} lists the next state {spec.states[twice]!r} more than once, "
        "so that move pays the sum of those values. If each is one outcome's reward, give their "
        "mean once and 0 for the repeats, or give the mean reward by [state, action]."
    )


def _sparse_reward(reader: TableReader) -> tuple[Any, Any]:
    """The index and the value, [world, state, action, place], where any axis may be shared."""
    arrays = reader.arrays
    return with_axes(np.asarray(arrays["reward index"]), 4), with_axes(arrays["reward"], 4)


def _stated_rewards(reader: TableReader) -> tuple[Shape, Ints, Ints, Floats]:
    """The state, next state and `value[cell, world]` of each reward, before any repeats add up."""
    if "reward index" not in reader.arrays:
        shape, (key, value) = reader.written_rewards()
        state, _, arrival = np.unravel_index(key, shape)
        return shape, state, arrival, value
    index, values = np.broadcast_arrays(*_sparse_reward(reader))
    cells = np.nonzero((values != 0).any(axis=0))
    shape = values.shape[1], values.shape[2], len(reader.spec.states)
    return shape, cells[0], index[0][cells], np.moveaxis(values, 0, -1)[cells]


REWARD_CHECKS: tuple[_Check, ...] = (_unpaid_terminal_reward, _repeated_sparse_reward)
