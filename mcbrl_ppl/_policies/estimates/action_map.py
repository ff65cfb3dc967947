"""The action of a decision list over the two inputs that matter most, for a picture."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.estimates.inputs import Input, read_inputs
from mcbrl_ppl._policies.estimates.lists import ListChooser, inputs_of
from mcbrl_ppl._policies.simulated_values import RunDesign
from mcbrl_ppl._policies.situations import Situations
from mcbrl_solver.acting.filtering import support_size
from mcbrl_solver.acting.stepping import sample_starts, sample_step
from mcbrl_solver.base.arrays import Floats, Ints

_MOST_RUNS, _MOST_STEPS, _MOST_ENTRIES = 64, 60, 1 << 20
_POINTS = 240  # along an estimate's axis
_NEAR_ZERO = 0.02  # a probability with a threshold below this gets a logarithmic axis


class MapAxis(NamedTuple):
    """The values of one input at which the action is shown."""

    input: Input
    points: Floats
    is_logarithmic: bool = False


class InputMap(NamedTuple):
    """The action on a grid of at most two inputs, with the others held at usual values."""

    axes: list[MapAxis]
    action: Ints  # [point of each axis], or -1 where no state has those values
    held: dict[Input, float]


def map_of(chooser: ListChooser) -> InputMap:
    """An input matters by how often another run's value of it would change the action."""
    problem, rules, actions = chooser.problem, chooser.rules, chooser.actions
    rng = np.random.default_rng(0)
    readings, visible = _usual_situations(chooser, rng)

    def decide(plain: dict[Input, Floats], state: Ints) -> Ints:
        sums = {
            own: np.sum([sign * plain[part] for sign, part in own.parts], axis=0)
            for own in inputs_of(rules)
            if own.parts
        }
        return actions.decide(rules, plain | sums, state)[0]

    action, other = decide(readings, visible), rng.permutation(len(visible))

    def effect(own: Input) -> int:
        state = visible[other] if own.kind == "visible" else visible
        changed = decide({**readings, own: readings[own][other]}, state)
        return int((changed != action).sum())

    shown = sorted(readings, key=lambda own: -effect(own))[:2]
    axes = [
        _axis(own, chooser, readings[own]) for own in sorted(shown, key=lambda x: x.is_estimate)
    ]
    held = [own for own in readings if own not in shown]
    distance = np.zeros(len(visible))
    for own in held:
        value = np.nan_to_num(readings[own], nan=-1)
        distance += np.abs(value - np.median(value)) / (value.std() or 1)
    usual = int(distance.argmin())
    values = {own: _short(own, readings[own][usual]) for own in held}
    grid = np.meshgrid(*(axis.points for axis in axes), indexing="ij")
    count = grid[0].size if axes else 1
    cells = {own: np.full(count, value) for own, value in values.items()}
    cells |= {axis.input: own.ravel() for axis, own in zip(axes, grid, strict=True)}
    state = _states_with(
        problem, {own: cells[own] for own in shown}, int(visible[usual]), held, count
    )
    found = np.where(state < 0, -1, decide(cells, state))
    return InputMap(axes, found.reshape(grid[0].shape if axes else ()), values)


def _usual_situations(
    chooser: ListChooser, rng: np.random.Generator
) -> tuple[dict[Input, Floats], Ints]:
    """The inputs, with sums taken apart, and the visible state in the first steps of some runs."""
    problem, tables = chooser.problem, chooser.problem.tables
    inputs = [part for own in inputs_of(chooser.rules) for _, part in own.parts or [(1, own)]]
    count = int(np.clip(_MOST_ENTRIES // (support_size(tables) * tables.num_worlds), 4, _MOST_RUNS))
    world = RunDesign.spread(tables.weights, count, rng).world
    state = sample_starts(tables, world, rng.random(count))
    now = Situations.starting(problem, tables.visible[state], world)
    runs, found = np.arange(count), []
    for _ in range(problem.spec.horizon or int(2 * tables.objective.total(1.0))):
        found.append((read_inputs(inputs, now, runs), now.visible[runs]))
        runs, state = runs[~tables.terminal[state]], state[~tables.terminal[state]]
        action = chooser.choose(now, runs)
        moved = sample_step(tables, world[runs], state, action, rng.random((2, len(runs))))
        now.update(runs, action, moved.full_obs)
        runs, state = runs[~moved.ends], moved.state[~moved.ends]
        if not len(runs) or len(found) == _MOST_STEPS:
            break
    readings = {own: np.concatenate([step[own] for step, _ in found]) for own in inputs}
    return readings, np.concatenate([visible for _, visible in found])


def _axis(own: Input, chooser: ListChooser, usual: Floats) -> MapAxis:
    """It covers the values that runs meet, and every threshold."""
    tests = [test for rule in chooser.rules for test in rule.conditions if test.input == own]
    cuts = [value for test in tests for value in test.values]
    if own.kind in ("visible", "observation"):
        return MapAxis(own, np.unique(own.values[~np.isnan(own.values)]))
    known = np.r_[usual[np.isfinite(usual)], cuts]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    if not own.is_estimate:
        first, last = (1, own.values[0]) if own.kind == "steps" else (0, high + 2)
        return MapAxis(own, np.unique(np.linspace(first, last, _POINTS).round()))
    if own.is_probability and 0 < min(cuts, default=0) < _NEAR_ZERO:
        return MapAxis(own, np.geomspace(min(cuts) / 10, 1, _POINTS), True)
    margin = 0.05 * (high - low) or 0.1 * abs(high) or 1.0
    least, most = min(np.nanmin(own.values), low), max(np.nanmax(own.values), high)
    ends = (0, 1) if own.is_probability else (max(low - margin, least), min(high + margin, most))
    left, right = ends if least < most else (low - 1, low + 1)
    return MapAxis(own, np.linspace(left, right, _POINTS))


def _short(own: Input, value: float) -> float:
    return float(f"{value:.2g}") if own.is_estimate else float(value)


def _states_with(
    problem: Problem, shown: dict[Input, Floats], usual: int, held: list[Input], count: int
) -> Ints:
    """[cell], a visible state with the cell's variables, or -1. It says what is available.

    Among several, it is the one that shares the most held variables with the usual state.
    """
    variables = [own for own in shown if own.kind == "visible"]
    likeness = 0.5 * (np.arange(problem.tables.num_visible) == usual)
    for own in held:
        likeness += own.kind == "visible" and own.values == own.values[usual]
    order = np.argsort(likeness, kind="stable").tolist()
    state_of = {tuple(own.values[at] for own in variables): at for at in order}
    keys = (tuple(shown[own][cell] for own in variables) for cell in range(count))
    return np.array([state_of.get(key, -1) for key in keys])
