"""A function that reads no estimate is a finite graph, which can be evaluated exactly."""

from __future__ import annotations

import math
import time
from functools import partial
from typing import Any

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._policies.agents.base import PolicyFault, action_number, has_memory
from mcbrl_ppl._policies.functions import (
    PARTS,
    Now,
    PolicyFunction,
    given_or_none,
    no_part,
    state_parts,
)
from mcbrl_ppl._support.errors import listing
from mcbrl_ppl._support.progress import progress_bar, progress_setting
from mcbrl_solver.base.arrays import Ints, distinct, members
from mcbrl_solver.compress.graphs.automaton import Automaton

_MOST_CASES, _MOST_EDGES = 200_000, 3_000_000
_MOST_SECONDS = 10.0  # for one pass over the cases; a slower function is simulated instead
_FEWEST_CALLS, _REPEATING_SECONDS = 1000, 2.0  # that check it for memory, unless it is slow
_FAILED = -1


class _ReadsMore(BaseException):
    """The function read a part of `now` that the cases do not vary. Its own `except` lets it by."""


class _WatchedNow(Now):
    """A `now` that lacks the parts that the function has not been seen to read."""

    __slots__ = ("_missed", "_parts")

    def __init__(self, parts: dict[str, Any], missed: set[str]) -> None:
        self._parts, self._missed = parts, missed

    def __getattr__(self, name: str) -> Any:
        if name in self._parts:
            return self._parts[name]
        if name not in PARTS:
            raise no_part(name, self._parts)
        self._missed.add(name)
        raise _ReadsMore

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        """`vars`, `dir`, `repr` and copying read every part at once."""
        self._missed.update(PARTS)
        raise _ReadsMore


class _CaseTable:
    """A function's action in every case, over the axes [stage, last action, observation, visible].

    An axis that the function does not read has length 1. Otherwise, the last place among the
    actions and among the observations is that before the first step.
    """

    def __init__(self, function: PolicyFunction, spec: ModelSpec, reads: set[str]) -> None:
        self.function, self.spec, self.reads, self.missed = function, spec, reads, set[str]()
        self.shape = (
            (spec.horizon or 1) if "steps_left" in reads else 1,
            len(spec.actions) + 1 if "last_action" in reads else 1,
            spec.num_observations + 1 if "observation" in reads else 1,
            len(spec.visible_states),
        )
        is_live = np.zeros(len(spec.visible_states), bool)
        is_live[spec.visible_of_state[~spec.is_terminal]] = True
        self._is_live = is_live

    def call(self, case: tuple[int, ...]) -> int:
        spec, (stage, action, observation, visible) = self.spec, case
        is_first = action == self.shape[1] - 1, observation == self.shape[2] - 1
        parts = {
            "steps_left": spec.horizon and spec.horizon - stage,
            "last_action": given_or_none(spec.actions, -1 if is_first[0] else action),
            "observation": given_or_none(
                spec.observation_labels, -1 if is_first[1] else observation
            ),
        }
        shown = {name: parts[name] for name in self.reads} | state_parts(spec, visible)
        chosen = action_number(spec, 0, partial(self.function, _WatchedNow(shown, self.missed)))
        if not spec.visible_mask[visible, chosen]:
            raise PolicyFault(0, _unavailable(spec, visible, chosen))
        return chosen

    def actions(self, is_reversed: bool) -> Ints | None:
        """None if the function reads another part, or is too slow."""
        table, began = np.zeros(self.shape, np.int64), time.perf_counter()
        cases = [case for case in np.ndindex(self.shape) if self._is_live[case[-1]]]
        is_long = None if len(cases) > _FEWEST_CALLS else False
        with progress_setting(is_long), progress_bar("Calling the policy", len(cases)) as update:
            for done, case in enumerate(cases[:: -1 if is_reversed else 1], 1):
                try:
                    table[case] = self.call(case)
                except (PolicyFault, _ReadsMore):
                    table[case] = _FAILED
                seconds = time.perf_counter() - began
                if self.missed or seconds > max(1, _MOST_SECONDS * done / len(cases)):
                    return None
                if not done % 256:
                    update(completed=done)
        return table


def _unavailable(spec: ModelSpec, visible: int, action: int) -> str:
    allowed = listing(spec.actions[at] for at in np.flatnonzero(spec.visible_mask[visible]))
    return f"returned {spec.actions[action]!r}, which is not available. Choose from: {allowed}."


def automaton_of(function: PolicyFunction, problem: Problem, is_all: bool) -> Automaton | None:
    """The function as a graph, or None if it has to be simulated.

    `is_all` says that the graph is for this problem's worlds alone. A case in which the function
    fails then does no harm if they never reach it.
    """
    from mcbrl_ppl._model.tracing.randomness import Generators  # which loads JAX

    spec, reads, generators = problem.spec, set[str](), Generators(function)
    while True:
        cases = _CaseTable(function, spec, reads)
        edges = cases.shape[0] * len(spec.actions) * problem.tables.num_full_obs * bool(reads)
        if "estimate" in reads or math.prod(cases.shape) > _MOST_CASES or edges > _MOST_EDGES:
            return None
        table, has_drawn = generators.draws_in(partial(cases.actions, False))
        if not cases.missed:
            break
        reads = reads | cases.missed
    if table is None:
        return None
    if has_drawn and generators.always_draws(partial(cases.actions, False)):
        raise has_memory()
    began = time.perf_counter()
    for repeat in range(math.ceil(_FEWEST_CALLS / table.size)):  # a bandit has only one case
        if (again := cases.actions(not repeat % 2)) is None:
            return None
        if (table != again).any():
            raise has_memory()
        if time.perf_counter() - began > _REPEATING_SECONDS:
            break
    if (table == _FAILED).any():
        _raise_if_reached(cases, table, problem)
        if not is_all:
            return None
    return _automaton(np.where(table == _FAILED, spec.visible_mask.argmax(axis=1), table), spec)


def _automaton(table: Ints, spec: ModelSpec) -> Automaton:
    """A node is a stage with an action."""
    stages, count, none = len(table), len(spec.actions), np.zeros(0, np.int64)
    start, action = table[0, -1, -1], np.tile(np.arange(count), stages)
    if table.size == len(start):
        return Automaton(spec.num_observations, action, none, none, none, start, start)
    full_obs = np.arange(len(start) * spec.num_observations)
    tail, full_obs = (
        np.repeat(np.arange(len(action)), len(full_obs)),
        np.tile(full_obs, len(action)),
    )
    stage = np.minimum(tail // count + 1, stages - 1)
    head = stage * count + table[_case(table, stage, tail % count, full_obs, spec)]
    return Automaton(spec.num_observations, action, tail, full_obs, head, start, 0 * start - 1)


def _case(table: Ints, stage: Ints, action: Ints, seen: Ints, spec: ModelSpec) -> tuple[Ints, ...]:
    visible, observation = np.divmod(seen, spec.num_observations)
    places = zip((stage, action, observation), table.shape, strict=False)
    return *(np.minimum(place, size - 1) for place, size in places), visible


def _raise_if_reached(cases: _CaseTable, table: Ints, problem: Problem) -> None:
    """Follow the policy through all that can happen, step by step, to its first failure."""
    spec, tables, seen = problem.spec, problem.tables, set[int]()
    moves, arrivals = tables.moves, tables.outcomes.arrivals
    state = tables.start.column[~tables.terminal[tables.start.column]]
    first = (np.full(len(state), size - 1) for size in table.shape[1:3])
    case = np.ravel_multi_index((0 * state, *first, tables.visible[state]), table.shape)
    step = 0
    while len(state) and step != spec.horizon:
        for at in case[table.flat[case] == _FAILED][:1]:
            place = tuple(map(int, np.unravel_index(at, table.shape)))
            try:
                cases.call(place)
            except PolicyFault as fault:
                raise fault.at(spec, place[-1], step) from fault.__cause__
            raise has_memory()
        action, step = table.flat[case], step + 1
        move, owner = members(moves.start, tables.pairs.number[state, action])
        goes_on = ~arrivals.ends[moves.column[move]]
        arrival, action = moves.column[move][goes_on], action[owner][goes_on]
        entry, owner = members(arrivals.observation.start, arrival)
        state = arrivals.state[arrival[owner]]
        shown = tables.visible[state] * spec.num_observations + arrivals.observation.column[entry]
        after = _case(table, np.full(len(state), step), action[owner], shown, spec)
        keys = distinct(np.ravel_multi_index(after, table.shape) * tables.num_states + state)
        new = set(keys.tolist()) - seen
        seen |= new
        case, state = np.divmod(np.array(sorted(new), np.int64), tables.num_states)
