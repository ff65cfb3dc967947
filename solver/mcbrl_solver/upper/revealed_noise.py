"""A bound on the optimal policy's loss that needs no search: show the agent all the noise.

If the worlds differ only in the law of a noise that no state or action affects, such as demand,
an agent that sees the noise has a belief that does not depend on what it does. Given a whole
sequence of noise, the least loss is then a shortest path (an information relaxation, after Brown,
Smith and Sun, 2010). docs/regret-bounds.md has the proof.
"""

from __future__ import annotations

import heapq
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcbrl_solver.base.arrays import Floats, Ints, owners
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.problem.tables import Tables

_FAINT_STEP, _MOST_STEPS = 0.02, 1000  # a path ends at this discount, or after so many steps
_MOST_NODES = 1 << 24  # of steps × states
_EXPANSIONS = 60  # for each step, after which a path counts at the length that it has so far
_NODE_COST, _ACTION_COST, _WORLD_COST = 150, 30, 0.3  # counted nanoseconds
_SAME = 1e-9


class NoiseMoves(NamedTuple):
    """Where each pair leads, given the noise's value. It is the same in every world."""

    start: Ints  # [pair × value + 1]
    state: Ints  # [move], or the number of states if the run ends
    prob: Floats  # [move], summing to 1 for each pair and value

    def fits(self, tables: Tables, law: Floats) -> bool:
        """Whether these moves, with `law[value, world]`, give the tables' own transitions.

        Every pair is compared in every world, by its mean of one irregular function of the state.
        """
        marks, moves, arrivals = (
            np.cos(np.arange(tables.num_states + 1)),
            tables.moves,
            tables.outcomes.arrivals,
        )
        if len(self.start) != tables.pairs.size * len(law) + 1:
            return False
        by_value = np.bincount(
            owners(self.start), self.prob * marks[self.state], len(self.start) - 1
        )
        onward = np.where(arrivals.ends, tables.num_states, arrivals.state)[moves.column]
        shape = tables.pairs.size, len(moves.pool)
        by_source = sparse.csr_array(
            (moves.scale * marks[onward], moves.source, moves.start), shape
        )
        difference = by_source @ moves.pool - by_value.reshape(-1, len(law)) @ law
        return bool(max(np.abs(difference).max(), np.abs(law.sum(axis=0) - 1).max()) < _SAME)


def least_losses(
    tables: Tables, gaps: Floats, moves: NoiseMoves, law: Floats, rng: np.random.Generator
) -> tuple[Floats, float]:
    """[world], one sample with each world as the true one; and the counted work.

    Under the tables' weights, their mean is on average at most any policy's mean sum of
    `gaps[stage, pair, world]`.
    """
    objective, count = tables.objective, tables.num_worlds
    steps = min(objective.horizon or _MOST_STEPS, max(_MOST_NODES // tables.num_states, 1))
    if objective.discount < 1:
        faint = math.log(_FAINT_STEP) / math.log(max(objective.discount, _FAINT_STEP))
        steps = min(steps, math.ceil(faint))
    first = tables.start.values()  # [entry, world]
    entry, value = (
        _drawn(first, rng.random((count, 1)))[:, 0],
        _drawn(law, rng.random((count, steps))),
    )
    lengths, nodes = _shortest_paths(
        gaps, tables.pairs.start, moves, law, float(objective.discount),
        tables.start.column[entry], first[entry] * tables.weights, value, rng.random(value.shape),
    )  # fmt: skip
    each = _NODE_COST + tables.pairs.counts.max() * (_ACTION_COST + _WORLD_COST * count)
    return lengths, float(nodes * each)


def _drawn(probs: Floats, uniform: Floats) -> Ints:
    """[world, draw], from `probs[value, world]`. No value without probability is drawn."""
    edges = np.cumsum(probs, axis=0).T
    drawn = [np.searchsorted(e, u * e[-1], "right") for e, u in zip(edges, uniform, strict=True)]
    return np.array(drawn, np.int64)


@kernel
def _shortest_paths(
    gaps: Floats,
    pair_start: Ints,
    moves: NoiseMoves,
    law: Floats,
    discount: float,
    first_state: Ints,
    first_belief: Floats,
    value: Ints,
    uniform: Floats,
) -> tuple[Floats, int]:
    """Dijkstra's search over (step, state), where a step costs γᵗ Σ_k bₜ(k) gap_k(s, a)."""
    (count, steps), states, width = value.shape, len(pair_start) - 1, law.shape[1]
    lengths, belief, expanded = np.zeros(count), np.empty((steps, width)), 0
    reached, distance = np.full(steps * states, -1), np.empty(steps * states)
    for sample in range(count):
        for step in range(steps):
            total = 0.0
            for k in range(width):
                before = belief[step - 1, k] * law[value[sample, step - 1], k]
                belief[step, k] = before if step else first_belief[sample, k]
                total += belief[step, k]
            for k in range(width):
                belief[step, k] /= total
        waiting, left = [(0.0, first_state[sample])], _EXPANSIONS * steps
        while True:
            length, node = heapq.heappop(waiting)
            step, state = node // states, node % states
            if step == steps or not left or pair_start[state] == pair_start[state + 1]:
                break
            if step and length > distance[node]:
                continue
            left, expanded, weight = left - 1, expanded + 1, discount**step
            for pair in range(pair_start[state], pair_start[state + 1]):
                own, mean = gaps[min(step, len(gaps) - 1), pair], 0.0
                for k in range(width):
                    mean += own[k] * belief[step, k]
                row = pair * len(law) + value[sample, step]
                move, remaining = moves.start[row], uniform[sample, step]
                while move + 1 < moves.start[row + 1] and remaining >= moves.prob[move]:
                    move, remaining = move + 1, remaining - moves.prob[move]
                further, following = length + weight * mean, (step + 1) * states + moves.state[move]
                if moves.state[move] == states or step + 1 == steps:
                    heapq.heappush(waiting, (further, steps * states))
                elif reached[following] != sample or further < distance[following]:
                    reached[following], distance[following] = sample, further
                    heapq.heappush(waiting, (further, following))
        lengths[sample] = length
    return lengths, expanded
