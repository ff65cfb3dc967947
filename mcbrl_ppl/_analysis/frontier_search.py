"""Finding a frontier: among given policies, or among all by solving at the price of each edge."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._analysis.frontier_result import Frontier, FrontierRow
from mcbrl_ppl._compile.momdp import MOMDP
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.kinds import AnyPolicy, ExactPolicy, prepared
from mcbrl_ppl._policies.metric_totals import metric_totals
from mcbrl_ppl._policies.objectives.columns import Column, PolicyKind, Scorer
from mcbrl_ppl._policies.objectives.goal import Goal, Limit
from mcbrl_ppl._policies.objectives.pricing import priced
from mcbrl_ppl._policies.objectives.solver import Solver
from mcbrl_ppl._policies.reading import read_rulebook
from mcbrl_ppl._policies.values import values_in
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.compress.graphs.fitting import constant_graph

_TIE = 1e-8  # of the largest figure
_NUDGE = 1e-3  # of the other quantity's scale, which breaks ties at either end of the frontier


class Axes(NamedTuple):
    """What a frontier trades. Its *cost* is the metric, or minus the metric if more is better."""

    metric: str
    value: str | None
    maximise: bool

    @property
    def sign(self) -> int:
        return -1 if self.maximise else 1

    def priced(self, problem: Problem, weight: float, price: float) -> Problem:
        """In which a policy is worth weight · value − price · cost."""
        charge = {self.metric: -self.sign * price}
        if self.value is None:
            return priced(problem, weight, charge)
        return priced(problem, 0.0, {self.value: weight, **charge})


class Point(NamedTuple):
    """A policy's mean cost and value."""

    cost: float
    value: float
    number: int


def efficient(points: Sequence[Point]) -> list[Point]:
    """The corners of the upper concave hull, from the least cost to the greatest value."""
    cost_tie, value_tie = _TIE * abs(np.array(points)[:, :2]).max(axis=0)
    hull: list[Point] = []
    for new in sorted(points, key=lambda own: (own.cost, -own.value)):
        if hull and new.value <= hull[-1].value + value_tie:
            continue
        while hull and (
            new.cost <= hull[-1].cost + cost_tie
            or (len(hull) > 1 and _height(hull[-1], hull[-2], new) <= value_tie)
        ):
            hull.pop()
        hull.append(new)
    return hull


def _slope(left: Point, right: Point) -> float:
    return (right.value - left.value) / (right.cost - left.cost)


def _height(point: Point, left: Point, right: Point) -> float:
    """Of a point above the line through two others."""
    return point.value - left.value - _slope(left, right) * (point.cost - left.cost)


def among_given(
    problem: Problem, axes: Axes, policies: Mapping[str, AnyPolicy | Path], seed: int
) -> Frontier:
    points, simulated, names = [], [], [axes.metric, *filter(None, [axes.value])]
    named: list[tuple[str, AnyPolicy]] = []
    for number, (name, given) in enumerate(policies.items()):
        try:
            policy = read_rulebook(given, MOMDP(problem)) if isinstance(given, Path) else given
            named.append((name, policy))
            ready = prepared(policy, problem)
            totals = metric_totals(ready, problem, names, seed=seed)
            value = (
                totals[axes.value].by_world
                if axes.value
                else values_in(policy, problem, problem, None, seed)
            )
        except MCBRLError as error:
            raise MCBRLError(f"In the policy {name!r}: {error}") from error.__cause__
        cost = axes.sign * float(totals[axes.metric].by_world @ problem.weights)
        points.append(Point(cost, float(value @ problem.weights), number))
        simulated += [] if isinstance(ready, ExactPolicy) else [name]
    hull = efficient(points)
    rest = [
        FrontierRow(
            named[own.number][0], own.value, axes.sign * own.cost, None, named[own.number][1]
        )
        for own in sorted(set(points) - set(hull))
    ]
    scope = _scope(problem)
    if simulated:
        scope += f" Those of {', '.join(simulated)} are estimates, from simulated runs."
    rows = _rows(hull, axes, [named[own.number] for own in hull])
    return Frontier(rows, tuple(rest), *axes, None, scope)


class FrontierSearch:
    """Solves at the slope of the edge that could hide the most, until none could hide much."""

    def __init__(self, problem: Problem, axes: Axes, kind: PolicyKind, solver: Solver) -> None:
        self.problem, self.axes, self.kind, self.solver = problem, axes, kind, solver
        limits = [
            Limit(axes.metric, 0, axes.sign),
            *[Limit(axes.value or "", 0, 1)] * bool(axes.value),
        ]
        self.scorer = Scorer(problem, Goal(limits=tuple(limits)))
        self.columns: list[Column] = []
        self.points: list[Point] = []
        self.lines: list[tuple[float, float]] = []  # λ, and a bound on value − λ · cost

    def run(self, max_rows: int) -> Frontier:
        solver, problem, solved = self.solver, self.problem, set[tuple[int, int]]()
        cost, *value = (own.tables.value_scale for own in self.scorer.measured)
        scale, count = (value[0] if value else problem.tables.value_scale) / cost, 2 * max_rows
        with progress_bar("Tracing the frontier", count) as update:
            self._solve(1.0, 0.0, 2 / count)
            with solver.until_interrupted():
                for action in range(0 if self.kind.is_small else problem.tables.num_actions):
                    self._add(self.scorer.column(constant_graph(problem.space, action)))
                for weight, price in (_NUDGE, scale), (1.0, _NUDGE * scale):
                    if not solver.was_interrupted:
                        self._solve(weight, price, 1 / count)
                while len(solved) + 3 < count and not solver.was_interrupted:
                    edges = {
                        (left.number, right.number): (self._room(left, right), _slope(left, right))
                        for left, right in _edges(efficient(self.points))
                        if (left.number, right.number) not in solved
                    }
                    edge = max(edges, key=edges.__getitem__, default=None)
                    if edge is None or edges[edge][0] <= solver.settings["precision"]:
                        break
                    self._solve(1.0, edges[edge][1], 1 / (count - 3 - len(solved)))
                    solved.add(edge)
                    update(completed=len(solved) + 3)
        return self._result(max_rows)

    def _solve(self, weight: float, price: float, share: float) -> None:
        problem = self.axes.priced(self.problem, weight, price)
        solution = self.solver.solve(problem, share, is_extreme=weight < 1)
        self._add(self.scorer.column(*self.kind.found_in(solution, self.problem, self.solver.seed)))
        self.lines.append((price / weight, solution.upper / weight))

    def _add(self, column: Column) -> None:
        cost, *value = self.scorer.costs(column).tolist()
        own = value[0] if value else self.scorer.objective(column)
        self.points.append(Point(cost, own, len(self.columns)))
        self.columns.append(column)

    def _room(self, left: Point, right: Point) -> float:
        """The most that any policy can lie above this edge: under every line, it is at a corner."""
        slope, height = np.array(self.lines).T
        with np.errstate(divide="ignore", invalid="ignore"):
            crossings = (height[:, None] - height) / (slope - slope[:, None])
        inside = crossings[(left.cost < crossings) & (crossings < right.cost)]
        cost = np.append(inside, [left.cost, right.cost])
        ceiling = (height + slope * cost[:, None]).min(axis=1)
        return float((ceiling - left.value - _slope(left, right) * (cost - left.cost)).max())

    def _result(self, max_rows: int) -> Frontier:
        hull, precision = efficient(self.points), self.solver.settings["precision"]
        while len(hull) > 2:  # the corner that adds least goes first
            heights = [
                _height(hull[at], hull[at - 1], hull[at + 1]) for at in range(1, len(hull) - 1)
            ]
            if len(hull) <= max_rows and min(heights) > precision:
                break
            del hull[1 + int(np.argmin(heights))]
        rooms = [self.lines[0][1] - hull[-1].value, *(self._room(*edge) for edge in _edges(hull))]
        error = max(own.error + own.cost_errors[1:].sum() for own in self.columns)
        named = [
            (
                str(number if self.axes.sign > 0 else len(hull) - 1 - number),
                self.kind.labelled(self.columns[own.number], self.problem),
            )
            for number, own in enumerate(hull)
        ]
        scope = _scope(self.problem)
        if not self.problem.is_whole_prior:
            scope += " The policies were fitted to them. To certify one point, plan with a limit."
        scope += " Ctrl-C cut the search short." * self.solver.was_interrupted
        gap = float(max(*rooms, 0.0) + error)
        return Frontier(_rows(hull, self.axes, named), (), *self.axes, gap, scope)


def _edges(hull: list[Point]) -> list[tuple[Point, Point]]:
    return list(pairwise(hull))


def _rows(
    hull: list[Point], axes: Axes, named: list[tuple[str, AnyPolicy]]
) -> tuple[FrontierRow, ...]:
    """From the cheapest. Where the metric is the benefit, that is the end of the greatest value."""
    slopes = [_slope(*edge) for edge in _edges(hull)]
    prices = [*slopes, math.nan] if axes.maximise else [math.nan, *(1 / own for own in slopes)]
    rows = [
        FrontierRow(name, own.value, axes.sign * own.cost, None if math.isnan(at) else at, policy)
        for own, at, (name, policy) in zip(hull, prices, named, strict=True)
    ]
    return tuple(rows[:: axes.sign])


def _scope(problem: Problem) -> str:
    if problem.num_worlds == 1:
        return "The figures are expected totals."
    return f"The figures are means over {problem.num_worlds:,} {problem.provenance.noun}."
