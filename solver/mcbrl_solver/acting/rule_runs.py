"""Runs of a decision list over estimates, which score it by its expected action gaps.

A search for rules scores hundreds of lists, so this does in one kernel what `filtering.py` and
`stepping.py` do for agents. Each run's world is among those that its belief covers. So a gap can
be averaged under the belief, which counts a rare disaster by its probability, and runs with the
same history can share one belief. No reported value or bound comes from here.
"""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.acting.noise import OBSERVATION, OUTCOME, START
from mcbrl_solver.base.arrays import Bools, Floats, Ints, owners
from mcbrl_solver.base.jit import helper, kernel
from mcbrl_solver.problem.outcomes import Arrivals
from mcbrl_solver.problem.table import Table

KINDS = "visible", "observation", "steps", "since", "world", "state"
_VISIBLE, _OBSERVATION, _STEPS, _SINCE, _WORLD, _STATE = range(len(KINDS))
_NEGLIGIBLE = 1e-100  # mass below this is dropped, since arithmetic near underflow is slow
_STRIDE, _MOST_MARKED = 16, 1 << 26
# Counted nanoseconds: a run's step, an outcome looked at, a long row, and a pass over the worlds.
_STEP_COST, _OUTCOME_COST, _SKIP_COST, _PASS_COST, _WORLD_COST = 60.0, 1.5, 400.0, 25.0, 0.3


class GapWorlds(NamedTuple):
    """Some worlds, and what each action gives up in each."""

    moves: Table  # row pair, column arrival
    marks: Floats  # from `running_sums`
    arrivals: Arrivals
    start: Table
    visible: Ints  # [state]
    terminal: Bools  # [state]
    pair_of: Ints  # [state, action]
    weights: Floats  # [world]
    gaps: Floats  # [stage, pair, world], V*(s) − Q*(s, a)
    places: int  # the most states in a belief


class FlatRules(NamedTuple):
    """A decision list as arrays."""

    kind: Ints  # [input], a position in KINDS
    value_start: Ints  # [input + 1]
    values: Floats
    test_start: Ints  # [rule + 1]
    test_input: Ints  # [test]
    test_range: Floats  # [test, 2]
    is_negated: Bools  # [test]
    action: Ints  # [rule], or -1 for a formula
    formula: Floats  # [rule, input + 1], with the constant last
    available: Bools  # [visible state, action]; it and the rest say which action is nearest
    amounts: Floats
    ordered: Floats
    below: Ints
    above: Ints
    margin: float


class Runs(NamedTuple):
    """The world, the random key and the number of steps of each run."""

    world: Ints  # [run]
    key: Ints  # [run]
    length: Ints  # [run]
    step_weight: Floats  # [step]


class Histories(NamedTuple):
    """Where each run is at its last step. With no room for beliefs, they are not kept."""

    observation: Ints  # [run], -1 at the first step
    taken_at: Ints  # [run, action], the latest step that took it, or 0
    counts: Ints  # [run], the states in its belief, or 0 if it ended before its last step
    state: Ints  # [run, place]
    mass: Floats  # [run, place, world]

    @staticmethod
    def empty(worlds: GapWorlds, runs: int, keeps_beliefs: bool) -> "Histories":
        shape = runs * keeps_beliefs, worlds.places, len(worlds.weights)
        return Histories(
            np.full(runs, -1), np.zeros((runs, worlds.pair_of.shape[1]), np.int64),
            np.zeros(shape[0], np.int64), np.zeros(shape[:2], np.int64), np.zeros(shape),
        )  # fmt: skip


def running_sums(moves: Table) -> Floats:
    """[world, mark], a row's probability before every 16th entry. Short rows need none."""
    count, width = len(moves.column), moves.pool.shape[1]
    if count < 4 * _STRIDE * (len(moves.start) - 1) or count * width > _MOST_MARKED:
        return np.zeros((width, 0))
    marked = np.arange(0, count, _STRIDE)
    first, marks = moves.start[owners(moves.start)[marked]], np.empty((width, len(marked)))
    for k in range(width):
        total = np.append(0, np.cumsum(moves.scale * moves.pool[moves.source, k]))
        marks[k] = total[marked] - total[first]
    return marks


@kernel
def run_rules(
    worlds: GapWorlds, rules: FlatRules, runs: Runs, batch: int, last: Histories, stop_flag: Ints
) -> tuple[Floats, float]:
    """[run], Σ_t step_weight[t] · E[gap | history], and the counted nanoseconds."""
    total, width, places = len(runs.world), len(worlds.weights), worlds.places
    score, work = np.zeros(total), 0.0
    pass_cost = _PASS_COST + _WORLD_COST * width
    # A group is the runs that have one history. These have a side for each of two steps.
    mass, states = np.empty((2, batch, places, width)), np.empty((2, batch, places), np.int64)
    counts, action = np.ones((2, batch), np.int64), np.zeros((2, batch), np.int64)
    sums, gap = np.ones((2, batch)), np.zeros(batch)
    child, sibling = np.empty(batch, np.int64), np.empty(batch, np.int64)
    shown, group = np.empty(batch, np.int64), np.zeros(total, np.int64)
    state, place_of = np.zeros(total, np.int64), np.full(len(worlds.visible), -1)
    weights, prob, readings = np.empty(width), np.empty(places), np.empty(len(rules.kind))
    for first in range(0, total, batch):
        going = np.arange(first, min(first + batch, total))
        mass[1, 0, 0], counts[1, 0], sums[1, 0], step = worlds.weights, 1, 1.0, 0
        while len(going) and not stop_flag[0]:
            new, old, groups, kept = step % 2, 1 - step % 2, 0, 0
            child[:] = -1
            for run in going:
                parent, key = group[run], runs.key[run]
                taken = action[old, parent] if step else -1
                table = worlds.moves if step else worlds.start
                row = worlds.pair_of[state[run], taken] if step else 0
                begin, end = table.start[row], table.start[row + 1]
                left = _uniform(key, step - 1, OUTCOME) if step else _uniform(key, 0, START)
                if step and worlds.marks.shape[1]:
                    begin, left = _skip(worlds.marks[runs.world[run]], begin, end, left)
                    work += _SKIP_COST
                entry = _draw(table, begin, end, runs.world[run], left)
                work += _STEP_COST + _OUTCOME_COST * (entry - begin)
                arrival, seen = table.column[entry], -1
                state[run] = worlds.arrivals.state[arrival] if step else arrival
                if worlds.terminal[state[run]] or (step and worlds.arrivals.ends[arrival]):
                    continue
                if step:
                    noticed = worlds.arrivals.observation
                    begin, end = noticed.start[arrival], noticed.start[arrival + 1]
                    left = _uniform(key, step - 1, OBSERVATION)
                    seen = noticed.column[_draw(noticed, begin, end, runs.world[run], left)]
                    last.observation[run], last.taken_at[run, taken] = seen, step - 1
                part = worlds.visible[state[run]]
                full_obs, own = part + len(worlds.visible) * seen, child[parent]
                while own >= 0 and shown[own] != full_obs:
                    own = sibling[own]
                if own < 0:
                    own, groups = groups, groups + 1
                    shown[own], sibling[own], child[parent] = full_obs, child[parent], own
                    count, passes = _update(
                        worlds, states[old, parent, : counts[old, parent]], mass[old, parent],
                        1 / sums[old, parent], taken, entry, part, seen, place_of,
                        states[new, own], mass[new, own],
                    )  # fmt: skip
                    held, belief = states[new, own, :count], mass[new, own]
                    counts[new, own], sums[new, own] = count, _sum(belief, count, weights, prob)
                    passes += _read(
                        rules, held, weights, prob, sums[new, own], part, seen, step,
                        last.taken_at[run], readings,
                    )  # fmt: skip
                    action[new, own], gap[own] = _decide(rules, readings, part), 0.0
                    stage = worlds.gaps[min(step, len(worlds.gaps) - 1)]
                    for place in range(count):
                        pair = worlds.pair_of[held[place], action[new, own]]
                        gap[own] += _dot(belief[place], stage[pair]) / sums[new, own]
                    work += _STEP_COST + pass_cost * (passes + 3 * count)
                group[run] = own
                score[run] += runs.step_weight[step] * gap[own]
                if step + 1 < runs.length[run]:
                    going[kept], kept = run, kept + 1
                elif len(last.counts):
                    last.counts[run] = count = counts[new, own]
                    for place in range(count):
                        last.state[run, place] = states[new, own, place]
                        for k in range(width):
                            last.mass[run, place, k] = mass[new, own, place, k] / sums[new, own]
            going, step = going[:kept], step + 1
    return score, work


@helper
def _uniform(key: int, step: int, use: int) -> float:
    """`noise.uniforms` for one run."""
    place = np.uint64(step * 8 + use + 1) * np.uint64(0x9E3779B97F4A7C15)
    return float(_mixed(_mixed(np.uint64(key)) + place) >> np.uint64(11)) * 2.0**-53


@helper
def _mixed(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@helper
def _skip(marks: Floats, begin: int, end: int, uniform: float) -> tuple[int, float]:
    """Pass over the entries before the one that `uniform` picks, a stride at a time."""
    passed = 0.0
    for mark in range(begin // _STRIDE + 1, (end - 1) // _STRIDE + 1):
        if marks[mark] > uniform:
            break
        begin, passed = mark * _STRIDE, marks[mark]
    return begin, uniform - passed


@helper
def _draw(table: Table, begin: int, end: int, world: int, uniform: float) -> int:
    chosen = begin
    for entry in range(begin, end):
        prob = table.scale[entry] * table.pool[table.source[entry], world]
        if prob > 0:
            chosen, uniform = entry, uniform - prob
            if uniform < 0:
                break
    return int(chosen)


@helper
def _update(
    worlds: GapWorlds,
    origins: Ints,
    old: Floats,
    factor: float,
    action: int,
    drawn: int,
    part: int,
    seen: int,
    place_of: Ints,
    states: Ints,
    mass: Floats,
) -> tuple[int, int]:
    """Bayes' rule, given that the run goes on. It returns the places in use, and the passes made.

    Action -1 starts a run. `drawn` is the entry that one of the group's runs took.
    """
    arrivals, noticed, count, passes = worlds.arrivals, worlds.arrivals.observation, 0, 0
    table = worlds.start if action < 0 else worlds.moves
    for place in range(len(origins)):
        row = 0 if action < 0 else worlds.pair_of[origins[place], action]
        begin, end = table.start[row], table.start[row + 1]
        if action >= 0 and worlds.places == 1:
            # No other state shows the same, and arrivals are in the order of their states.
            low, high, state = drawn, drawn + 1, arrivals.state[table.column[drawn]]
            while low > begin and arrivals.state[table.column[low - 1]] == state:
                low -= 1
            while high < end and arrivals.state[table.column[high]] == state:
                high += 1
            begin, end = low, high
        for move in range(begin, end):
            arrival = table.column[move]
            state = arrival if action < 0 else arrivals.state[arrival]
            if worlds.visible[state] != part or worlds.terminal[state]:
                continue
            scale, source = factor * table.scale[move], 0
            if action >= 0:
                entry = noticed.start[arrival]
                while entry < noticed.start[arrival + 1] and noticed.column[entry] != seen:
                    entry += 1
                if arrivals.ends[arrival] or entry == noticed.start[arrival + 1]:
                    continue
                scale, source = scale * noticed.scale[entry], noticed.source[entry]
            if place_of[state] < 0:
                place_of[state], states[count] = count, state
                for k in range(mass.shape[1]):
                    mass[count, k] = 0.0
                count += 1
            before, moved, likely = old[place], table.pool[table.source[move]], noticed.pool[source]
            target, passes = mass[place_of[state]], passes + 1
            for k in range(len(target)):
                target[k] += scale * before[k] * moved[k] * likely[k]
    for place in range(count):
        place_of[states[place]] = -1
    return count, passes


@helper
def _sum(mass: Floats, count: int, weights: Floats, prob: Floats) -> float:
    """The total mass. It also fills in that of each world and of each place."""
    total = 0.0
    for k in range(len(weights)):
        weights[k] = 0.0
    for place in range(count):
        own, row = 0.0, mass[place]
        for k in range(len(weights)):
            value = row[k] if row[k] > _NEGLIGIBLE else 0.0
            row[k] = value
            weights[k] += value
            own += value
        prob[place], total = own, total + own
    return max(total, _NEGLIGIBLE)


@helper
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@helper
def _read(
    rules: FlatRules,
    states: Ints,
    weights: Floats,
    prob: Floats,
    total: float,
    part: int,
    seen: int,
    step: int,
    taken_at: Ints,
    readings: Floats,
) -> int:
    """Fill in each input's value, and return the passes made over the worlds."""
    passes = 0
    for at in range(len(rules.kind)):
        kind, values = rules.kind[at], rules.values[rules.value_start[at] :]
        if kind == _VISIBLE:
            readings[at] = values[part]
        elif kind == _OBSERVATION:
            readings[at] = values[seen] if seen >= 0 else np.nan
        elif kind == _STEPS:
            readings[at] = values[0] - step
        elif kind == _SINCE:
            readings[at] = step - taken_at[int(values[0])]
        elif kind == _WORLD:
            readings[at], passes = _dot(weights, values) / total, passes + 1
        else:
            readings[at] = 0.0
            for place in range(len(states)):
                readings[at] += prob[place] * values[states[place]] / total
    return passes


@helper
def _decide(rules: FlatRules, readings: Floats, part: int) -> int:
    for rule in range(len(rules.action)):
        holds = True
        for test in range(rules.test_start[rule], rules.test_start[rule + 1]):
            value = readings[rules.test_input[test]]
            is_inside = rules.test_range[test, 0] <= value <= rules.test_range[test, 1]
            holds = holds and is_inside != rules.is_negated[test] and not np.isnan(value)
        if holds and rules.action[rule] >= 0 and rules.available[part, rules.action[rule]]:
            return int(rules.action[rule])
        if holds and rules.action[rule] < 0:
            wanted, place = rules.formula[rule, -1], 0
            for at in range(len(readings)):
                if rules.formula[rule, at]:
                    wanted += rules.formula[rule, at] * readings[at]
            while place < len(rules.ordered) and rules.ordered[place] < wanted:
                place += 1
            below, above = rules.below[part, place], rules.above[part, place]
            is_above = 2 * (wanted + rules.margin) >= rules.amounts[below] + rules.amounts[above]
            if not np.isnan(wanted):
                return int(above if is_above else below)
    action = 0
    while not rules.available[part, action]:
        action += 1
    return action
