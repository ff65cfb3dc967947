"""A few evenly spread worlds that stand for a problem's own, while rules are searched for."""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import site_columns
from mcbrl_ppl._policies.estimates.config import EstimateConfig
from mcbrl_solver.acting.filtering import support_size
from mcbrl_solver.acting.rule_runs import GapWorlds, running_sums
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.compress.scale import value_spread
from mcbrl_solver.upper.informed import informed_values
from mcbrl_solver.upper.state_revealed import with_state_revealed

_MOST_COORDINATES = 64
_MOST_TILT = 0.5  # of a world's weight
_MOST_GAPS = 1 << 24  # numbers
_USUAL_SWEEPS, _SWEEP_COST = 100, 0.4  # counted nanoseconds for an outcome in one world
_TOLERANCE = 1e-8  # of the range of values


class SearchWorlds(NamedTuple):
    """Some of a problem's worlds, each with the weight of those that it stands for."""

    chosen: Ints  # [world], its number in the whole problem
    problem: Problem
    arrays: GapWorlds
    known_value: float  # of knowing the world and the state
    error: float  # of a gap
    work: float  # that it took to solve them

    @staticmethod
    def of(
        whole: Problem, config: EstimateConfig, rng: np.random.Generator, workers: Workers
    ) -> SearchWorlds:
        tables, places = whole.tables, support_size(whole.tables)
        objective = tables.objective
        sweeps = objective.horizon or min(5 * objective.total(1.0), _USUAL_SWEEPS)
        work = _SWEEP_COST * sweeps * len(tables.moves.column)
        count = min(
            config.most_worlds,
            config.world_work / work,
            config.belief_entries / places,
            _MOST_GAPS / (objective.num_stages * tables.pairs.size),
        )
        chosen, weights = spread_worlds(whole, max(int(count), config.fewest_worlds), rng)
        problem = whole.select(chosen).reweighted(weights)
        tables = problem.tables
        scale = value_spread(tables)
        q, error = informed_values(with_state_revealed(tables), _TOLERANCE * scale, workers)
        workers.raise_if_stopped()
        start = tables.start
        known = (start.values() * tables.best_of_states(q[0])[start.column]).sum(axis=0) @ weights
        for stage in q:
            stage[:] = tables.best_of_states(stage)[tables.pairs.state] - stage
        arrays = GapWorlds(
            tables.moves, running_sums(tables.moves), tables.outcomes.arrivals, start,
            tables.visible, tables.terminal, tables.pairs.number, weights, q, places,
        )  # fmt: skip
        error = max(error, _TOLERANCE * scale, tables.rounding)
        return SearchWorlds(chosen, problem, arrays, float(known), error, work * len(chosen))


def spread_worlds(problem: Problem, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """A stratified sample of at most `count` worlds, and the weights of their strata.

    The stratum with the most weighted variance is split each time, so tails get worlds too.
    """
    live = np.flatnonzero(problem.weights > 0)
    weights = problem.weights[live]
    if len(live) <= count:
        return live, weights
    points = _coordinates(problem, rng)[live]

    def stratum(own: Ints) -> tuple[float, int, Ints, Floats]:
        offset = points[own] - weights[own] @ points[own] / weights[own].sum()
        spread = weights[own] @ offset**2
        return -spread.sum(), int(own[0]), own, offset[:, spread.argmax()]

    strata, whole = [stratum(np.arange(len(live)))], list[Ints]()
    while strata and len(strata) + len(whole) < count:
        *_, own, offset = heapq.heappop(strata)
        if (offset > 0).all() or (offset <= 0).all():
            whole.append(own)
            continue
        for side in (offset > 0, offset <= 0):
            heapq.heappush(strata, stratum(own[side]))
    whole += [own for *_, own, _ in strata]
    mass = np.array([weights[own].sum() for own in whole])
    picks = np.array([rng.choice(own, p=weights[own] / weights[own].sum()) for own in whole])
    order = np.argsort(picks)
    picks, mass = picks[order], mass[order] / mass.sum()
    return live[picks], _calibrated(mass, points[picks] - weights @ points)


def _calibrated(weights: Floats, offsets: Floats) -> Floats:
    """Nearby weights under which `offsets[world, coordinate]` have the mean 0, if there are any.

    A threshold then has the same side at the start, in these worlds and in all.
    """
    centred = offsets - weights @ offsets
    tilt = np.linalg.lstsq((centred.T * weights) @ centred, -weights @ offsets, rcond=1e-9)[0]
    change = centred @ tilt
    return weights * (1 + change * min(_MOST_TILT / (np.abs(change).max() or 1), 1))


def _coordinates(problem: Problem, rng: np.random.Generator) -> Floats:
    """[world, coordinate], standardised: the sites, or else the numbers in which worlds differ."""
    prob, reward, arrivals = problem.tables.outcomes
    rows = np.vstack(
        [*site_columns(problem.draws).values()]
        or [prob.pool, arrivals.observation.pool, problem.tables.start.pool, reward.pool]
    )
    rows = np.nan_to_num(rows, posinf=0, neginf=0)
    rows = rows[np.ptp(rows, axis=1) > 0]
    rows = rows[np.sort(rng.permutation(len(rows))[:_MOST_COORDINATES])]
    return np.vstack([rows / rows.std(axis=1, keepdims=True), np.zeros(rows.shape[1])]).T
