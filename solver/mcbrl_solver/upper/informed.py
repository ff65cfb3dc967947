"""Each world's optimal values if the agent were told the world, and more about its state.

Told the state at once, it has the world's MDP. Told the state one step late, it has Hauskrecht's
fast informed bound, which is lower. Both are fixed points, and so functions of the world alone.
"""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.arrays import Bools, Floats, Ints
from mcbrl_solver.jit import helper, kernel
from mcbrl_solver.steps import most_sweeps
from mcbrl_solver.tables import Table, Tables
from mcbrl_solver.workers import Workers, hypothesis_blocks


class InformedValues(NamedTuple):
    q: Floats  # [state, action, hypothesis], never below the fixed point
    error: float  # and no further than this above it


def informed_values(
    tables: Tables, tolerance: float, workers: Workers, *, sign: float = 1.0
) -> InformedValues:
    """With `sign` -1 the rewards are negated, which bounds the worst policy instead."""
    q = np.empty((tables.num_states, tables.num_actions, tables.num_hypotheses))
    reward = tables.mean_reward._replace(scale=sign * tables.mean_reward.scale)
    # States that no run reaches keep a valid value, but are not worth sweeping.
    active = ~tables.terminal & (tables.reachable() if tables.class_sizes.max() > 1 else True)
    tolerance = max(tolerance, tables.rounding)

    def solve_block(block: slice) -> float:
        rewards = reward.select(block).values().reshape(tables.num_states, tables.num_actions, -1)
        local = np.zeros_like(rewards)
        transition, observation = tables.transition.select(block), tables.observation.select(block)
        # The MDP's values are cheap, and a good start for the informed bound.
        for hidden in (False, True) if tables.class_sizes.max() > 1 else (False,):
            error = _iterate(
                transition, observation, rewards, tables.visible, tables.num_observations,
                tables.terminal, active, tables.discount, hidden, local, tolerance,
                workers.stop_flag,
            )  # fmt: skip
        q[:, :, block] = local
        return error

    error = max(
        workers.map(solve_block, hypothesis_blocks(tables.num_hypotheses, 3 * q[..., 0].size))
    )
    ceiling = max(sign * limit for limit in tables.value_limits)
    q[~active & ~tables.terminal] = ceiling
    np.minimum(q, ceiling, out=q)
    return InformedValues(q + tables.rounding, error + 2 * tables.rounding)


@kernel
def _iterate(
    transition: Table,
    observation: Table,
    rewards: Floats,
    visible: Ints,
    num_observations: int,
    terminal: Bools,
    active: Bools,
    discount: float,
    hidden: bool,
    q: Floats,
    tolerance: float,
    stop_flag: Ints,
) -> float:
    """Value iteration on `q`, ended by MacQueen's bounds, which close as fast as the world mixes:

    min(Tq − q) ≤ (q* − Tq)(1 − γ)/γ ≤ max(Tq − q)
    """
    num_states, num_actions, width = q.shape
    fresh, best = np.zeros_like(q), np.zeros((num_states, width))
    least, most, future = np.empty(width), np.empty(width), np.empty(width)
    slot_of_signal = np.full((visible.max() + 1) * num_observations, -1)
    signals = np.empty(len(slot_of_signal), np.int64)
    by_signal = np.empty((len(slot_of_signal) if hidden else 0, num_actions, width))
    horizon, ends = discount / (1 - discount), terminal.any()
    sweeps_left = most_sweeps(discount)
    while True:
        sweeps_left -= 1
        for k in range(width):
            least[k], most[k] = (0.0, 0.0) if ends else (np.inf, -np.inf)
        for state in range(num_states):
            if not active[state]:
                continue
            for action in range(num_actions):
                row = state * num_actions + action
                if hidden:
                    _informed_future(
                        transition, observation, row, visible, num_observations, terminal, q,
                        slot_of_signal, signals, by_signal, future,
                    )  # fmt: skip
                else:
                    _observed_future(transition, row, best, future)
                for k in range(width):
                    value = rewards[state, action, k] + discount * future[k]
                    least[k] = min(least[k], value - q[state, action, k])
                    most[k] = max(most[k], value - q[state, action, k])
                    fresh[state, action, k] = value
        error = 0.0
        for k in range(width):
            error = max(error, horizon * (most[k] - least[k]))
        done = error <= tolerance or stop_flag[0] != 0 or sweeps_left < 0
        for state in range(num_states):
            if active[state]:
                for action in range(num_actions):
                    for k in range(width):
                        value = fresh[state, action, k] + (horizon * most[k] if done else 0.0)
                        q[state, action, k] = value
                        best[state, k] = max(best[state, k], value) if action else value
        if done:
            return error


@helper
def _observed_future(transition: Table, row: int, best: Floats, future: Floats) -> None:
    """Σ_s' T(s, a, s') max_a' Q(s', a')"""
    for k in range(len(future)):
        future[k] = 0.0
    for move in range(transition.start[row], transition.start[row + 1]):
        chance, value = transition.pool[transition.source[move]], best[transition.column[move]]
        scale = transition.scale[move]
        for k in range(len(future)):
            future[k] += scale * chance[k] * value[k]


@helper
def _informed_future(
    transition: Table,
    observation: Table,
    row: int,
    visible: Ints,
    num_observations: int,
    terminal: Bools,
    q: Floats,
    slot_of_signal: Ints,
    signals: Ints,
    by_signal: Floats,
    future: Floats,
) -> None:
    """Σ_o max_a' Σ_s' T(s, a, s') O(s', a, o) Q(s', a')"""
    _, num_actions, width = q.shape
    count = 0
    for move in range(transition.start[row], transition.start[row + 1]):
        arrival = transition.column[move]
        if terminal[arrival]:
            continue
        moved = transition.pool[transition.source[move]]
        seen_row = arrival * num_actions + row % num_actions
        for sighting in range(observation.start[seen_row], observation.start[seen_row + 1]):
            signal = visible[arrival] * num_observations + observation.column[sighting]
            seen = observation.pool[observation.source[sighting]]
            scale = transition.scale[move] * observation.scale[sighting]
            is_new = slot_of_signal[signal] < 0
            if is_new:
                slot_of_signal[signal], signals[count] = count, signal
                count += 1
            for action in range(num_actions):
                target, value = by_signal[slot_of_signal[signal], action], q[arrival, action]
                for k in range(width):
                    term = scale * moved[k] * seen[k] * value[k]
                    target[k] = term if is_new else target[k] + term
    for k in range(width):
        future[k] = 0.0
    for slot in range(count):
        slot_of_signal[signals[slot]] = -1
        best = by_signal[slot, 0]
        for action in range(1, num_actions):
            value = by_signal[slot, action]
            for k in range(width):
                best[k] = max(best[k], value[k])
        for k in range(width):
            future[k] += best[k]
